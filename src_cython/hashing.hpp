// The signs of 64 values, as the bits of one word.
#pragma once

#include "simd.hpp"

namespace simd {

// The first value gives the highest bit, which is set if it is positive.
inline std::uint64_t sign_bits(int form, const float* values) {
    return dispatch(form, [=] {
        std::uint64_t bits = 0;
        SIMD_LOOP(reduction(| : bits))
        for (std::uint64_t k = 0; k < 64; ++k) bits |= std::uint64_t(values[k] > 0) << (63 - k);
        return bits;
    });
}

inline int count_ones(std::uint64_t bits) { return int(std::bitset<64>(bits).count()); }

}  // namespace simd
