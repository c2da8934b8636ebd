// The vectorised loops. Each is written once, as plain C++, and compiled for every SIMD form;
// the caller names the form at run time, so one binary serves every CPU.
#pragma once

#include <bitset>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>

namespace simd {

using Size = std::ptrdiff_t;

enum Form { BASELINE, AVX2, AVX512 };

#if defined(__x86_64__) && defined(__GNUC__)

inline Form widest_form() {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return BASELINE;
    return __builtin_cpu_supports("avx512f") ? AVX512 : AVX2;
}

// `flatten` inlines the loop, which is thereby compiled for the wrapper's target.
template <class Loop>
__attribute__((flatten, target("avx2,fma"))) auto as_avx2(Loop loop) { return loop(); }

template <class Loop>
__attribute__((flatten, target("avx512f,avx2,fma"))) auto as_avx512(Loop loop) { return loop(); }

template <class Loop>
auto dispatch(int form, Loop loop) {
    if (form == AVX512) return as_avx512(loop);
    if (form == AVX2) return as_avx2(loop);
    return loop();
}

#else

inline Form widest_form() { return BASELINE; }

template <class Loop>
auto dispatch(int, Loop loop) { return loop(); }

#endif

#if defined(_MSC_VER) && !defined(__clang__)
#define SIMD_LOOP(clauses)
#else
#define SIMD_PRAGMA(text) _Pragma(#text)
#define SIMD_LOOP(clauses) SIMD_PRAGMA(omp simd clauses)
#endif

inline void prefetch([[maybe_unused]] const void* address) {
#if defined(__GNUC__)
    __builtin_prefetch(address);
    asm volatile("");  // or GCC drops every call of a function that only prefetches
#endif
}

template <class T> struct Exp;

// `lowest` keeps results, and their squares, clear of the slow subnormal range.
template <> struct Exp<double> {
    using Bits = std::uint64_t;
    static constexpr int mantissa = 52, bias = 1023, degree = 12;
    static constexpr double lowest = -300, ln2_high = 0x1.62e42feep-1,
                            ln2_low = 0x1.a39ef35793c76p-33;
};

template <> struct Exp<float> {
    using Bits = std::uint32_t;
    static constexpr int mantissa = 23, bias = 127, degree = 7;
    static constexpr float lowest = -30, ln2_high = 0x1.62ep-1f, ln2_low = 0x1.0bfbe8p-15f;
};

constexpr double inverse_factorial(int k) { return k < 2 ? 1 : inverse_factorial(k - 1) / k; }

// The Taylor terms of degree k, k + 2, ..., divided by r^k. Two such chains run side by side.
template <class T, int k>
inline T alternate_terms(T r_squared) {
    constexpr T coefficient = T(inverse_factorial(k));
    if constexpr (k + 2 > Exp<T>::degree) return coefficient;
    else return coefficient + r_squared * alternate_terms<T, k + 2>(r_squared);
}

// exp(min(x, 0)), or 0 below `lowest`, as 2^k exp(r) with |r| <= ln(2) / 2, without a branch.
template <class T>
inline T exp_negative(T x) {
    using E = Exp<T>;
    x = x < 0 ? x : 0;
    x = x > E::lowest ? x : E::lowest;
    // Adding this rounds to a whole number, and leaves k + bias in the lowest bits.
    constexpr T shifter = T(3) * T(typename E::Bits(1) << (E::mantissa - 1)) + E::bias;
    T power = x * T(1.4426950408889634) + shifter;
    const T k = power - shifter;
    const T r = x - k * E::ln2_high - k * E::ln2_low;
    typename E::Bits bits;
    std::memcpy(&bits, &power, sizeof bits);
    bits <<= E::mantissa;
    std::memcpy(&power, &bits, sizeof bits);
    const T series = 1 + r * (alternate_terms<T, 1>(r * r) + r * alternate_terms<T, 2>(r * r));
    return x > E::lowest ? power * series : 0;
}

// log(x) for a positive x, as k ln(2) + 2 atanh(s), where x = 2^k (1 + s) / (1 - s). Near 1 it
// reads `excess`, which is x - 1 before rounding.
inline float log_of(float x, float excess) {
    std::int32_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    const std::int32_t k = (bits - 0x3f3504f3) >> 23;  // that is the root of 1/2
    bits -= k * (1 << 23);
    std::memcpy(&x, &bits, sizeof bits);
    const float rest = k == 0 ? excess : x - 1;
    const float s = rest / (2 + rest), q = s * s;
    const float series = 1 + q * (1.f / 3 + q * (1.f / 5 + q * (1.f / 7 + q * (1.f / 9))));
    return float(k) * 0.69314718056f + 2 * s * series;
}

// Turn one sample's dot products with others into exp(-squared distance).
template <class T>
void dots_to_kernel(int form, T* row, T norm, const T* norms, Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size j = 0; j < count; ++j) row[j] = exp_negative<T>(2 * row[j] - norm - norms[j]);
    });
}

// Replace each k by k (slope (k - 1) - shift - shifts[j]).
template <class T>
void weigh_kernel(int form, T* row, T slope, T shift, const T* shifts, Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size j = 0; j < count; ++j) row[j] *= slope * (row[j] - 1) - shift - shifts[j];
    });
}

// The same, with targets[j] added inside the brackets.
template <class T>
void weigh_kernel_toward(int form, T* row, const T* targets, T slope, T shift, const T* shifts,
                         Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size j = 0; j < count; ++j)
            row[j] *= targets[j] + slope * (row[j] - 1) - shift - shifts[j];
    });
}

// The sum of a b.
template <class T>
T dot(int form, const T* a, const T* b, Size count) {
    return dispatch(form, [=] {
        T total = 0;
        SIMD_LOOP(reduction(+ : total))
        for (Size j = 0; j < count; ++j) total += a[j] * b[j];
        return total;
    });
}

// List the samples that may be nearer than their own limit, or than `limit`, and return their count.
// The norms are shrunk by `keep`, to allow for rounding. `count` is at most SCANNED.
constexpr int SCANNED = 256;

template <class T>
Size find_within(int form, const T* dots, T norm, const T* norms, T keep, T limit, const T* limits,
                 Size count, std::int32_t* found) {
    return dispatch(form, [=] {
        std::uint8_t is_near[SCANNED] = {};
        SIMD_LOOP()
        for (Size j = 0; j < count; ++j) {
            const T distance = keep * (norm + norms[j]) - 2 * dots[j], own = limits[j];
            is_near[j] = distance <= (own > limit ? own : limit);
        }
        Size n_found = 0;
        for (int first = 0; first < count; first += 8) {  // most runs of eight have none
            std::uint64_t any;
            std::memcpy(&any, is_near + first, 8);
            if (!any) continue;
            for (int j = first; j < first + 8; ++j) found[n_found] = j, n_found += is_near[j];
        }
        return n_found;
    });
}

// Replace each k by k - 1, and return the sum of their squares.
template <class T>
double lower_and_square(int form, T* row, Size count) {
    return dispatch(form, [=] {
        T total = 0;
        SIMD_LOOP(reduction(+ : total))
        for (Size j = 0; j < count; ++j) {
            row[j] -= 1;
            total += row[j] * row[j];
        }
        return total;
    });
}

// Add a row to `totals`, and return its own sum.
template <class T>
double accumulate(int form, const T* row, double* totals, Size count) {
    return dispatch(form, [=] {
        double total = 0;
        SIMD_LOOP(reduction(+ : total))
        for (Size j = 0; j < count; ++j) {
            totals[j] += row[j];
            total += row[j];
        }
        return total;
    });
}

// totals += factor a b, elementwise.
template <class T>
void add_products(int form, double* totals, double factor, const T* a, const T* b, Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size p = 0; p < count; ++p) totals[p] += factor * a[p] * b[p];
    });
}

// out = x a + y b, elementwise. `out` may be `a` or `b`.
template <class T>
void combine(int form, T* out, double x, const T* a, double y, const T* b, Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size p = 0; p < count; ++p) out[p] = T(x) * a[p] + T(y) * b[p];
    });
}

// List, ascending, the places of the k highest of `count` values from `low` to `high`, and return
// how many there are. Values at `low` or below are left out, ties go to the first, and a short list
// ends in -1. Counting in vectors makes a bisection faster than a partial sort.
inline Size list_highest(int form, const float* row, Size count, Size k, float low, float high,
                         std::int32_t* found) {
    return dispatch(form, [=]() mutable {
        Size n_above = 0;  // `high`
        for (int step = 0; step < 32 && n_above < k; ++step) {
            const float middle = (low + high) / 2;
            std::int32_t n = 0;
            SIMD_LOOP(reduction(+ : n))
            for (Size j = 0; j < count; ++j) n += row[j] > middle;
            if (n <= k) high = middle, n_above = n;
            else low = middle;
        }
        Size n_found = 0, n_ties = k - n_above;
        for (Size first = 0; first < count && n_found < k; first += 32) {
            const std::uint32_t n_lanes = count - first < 32 ? count - first : 32;
            const float least = n_ties > 0 ? low : high;
            std::uint32_t bits = 0;
            SIMD_LOOP(reduction(| : bits))
            for (std::uint32_t lane = 0; lane < n_lanes; ++lane)
                bits |= std::uint32_t((row + first)[lane] > least) << lane;
            for (; bits && n_found < k; bits &= bits - 1) {
                const Size j = first + std::bitset<32>(~bits & (bits - 1)).count();
                if (row[j] > high || n_ties-- > 0) found[n_found++] = std::int32_t(j);
            }
        }
        if (n_found < k) found[n_found] = -1;
        return n_found;
    });
}

// row[places[k]] += factor values[k], for distinct places. No form has a scatter or a gather that
// beats four plain loads in flight, so these two loops are not dispatched.
template <class T>
void scatter_add(T* row, T factor, const std::int32_t* places, const T* values, Size count) {
    Size k = 0;
    for (; k + 4 <= count; k += 4) {
        const Size a = places[k], b = places[k + 1], c = places[k + 2], d = places[k + 3];
        const T at_a = row[a] + factor * values[k], at_b = row[b] + factor * values[k + 1];
        const T at_c = row[c] + factor * values[k + 2], at_d = row[d] + factor * values[k + 3];
        row[a] = at_a, row[b] = at_b, row[c] = at_c, row[d] = at_d;
    }
    for (; k < count; ++k) row[places[k]] += factor * values[k];
}

// The sum of row[places[k]] values[k].
template <class T>
T gather_dot(const T* row, const std::int32_t* places, const T* values, Size count) {
    T sums[4] = {};
    Size k = 0;
    for (; k + 4 <= count; k += 4) {
        for (int lane = 0; lane < 4; ++lane) sums[lane] += row[places[k + lane]] * values[k + lane];
    }
    for (; k < count; ++k) sums[0] += row[places[k]] * values[k];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// A panel is a few columns of a dense matrix, stored by rows. One row fits in registers.
constexpr int PANEL = 16;

// Spelled as vectors, sums stay in registers; GCC keeps a plain array in memory.
template <class T, int bytes> struct Lanes {
#if defined(__GNUC__)
    typedef T Vector __attribute__((vector_size(bytes), aligned(sizeof(T)), may_alias));
#else
    typedef T Vector;
#endif
};

// Dispatch a loop that takes its form's `Lanes`.
template <class T, class Loop>
void with_lanes(int form, Loop loop) {
    if (form == AVX512) dispatch(AVX512, [=] { loop(Lanes<T, 64>()); });
    else if (form == AVX2) dispatch(AVX2, [=] { loop(Lanes<T, 32>()); });
    else loop(Lanes<T, 16>());
}

// out = the sum of value(k) times row columns[k] of `dense`, over `width` columns.
template <int width, class L, class T, class Value>
inline void sum_rows(L, const std::int32_t* columns, Value value, Size count, const T* dense,
                     Size stride, T* out) {
    typedef typename L::Vector Vector;
    constexpr int n_vectors = width * sizeof(T) / sizeof(Vector);
    Vector sums[n_vectors] = {};
    for (Size k = 0; k < count; ++k) {
        const Vector* source = (const Vector*)(dense + columns[k] * stride);
        const T factor = value(k);
        for (int c = 0; c < n_vectors; ++c) sums[c] += factor * source[c];
    }
    for (int c = 0; c < n_vectors; ++c) ((Vector*)out)[c] = sums[c];
}

// out = A panel, for a CSR matrix A.
template <class T>
void multiply_panel(int form, const std::int64_t* starts, const std::int32_t* columns,
                    const T* values, const T* panel, T* out, Size n_rows) {
    with_lanes<T>(form, [=](auto lanes) {
        for (Size i = 0; i < n_rows; ++i) {
            const std::int64_t first = starts[i];
            const auto value = [=](Size k) { return values[first + k]; };
            sum_rows<PANEL>(lanes, columns + first, value, starts[i + 1] - first, panel, PANEL,
                            out + i * PANEL);
        }
    });
}

// A strip holds the sparse columns of a few samples densely, with this many bytes to a column. Each
// entry of another sample then meets all of them in a few vector operations.
constexpr int STRIP_BYTES = 256;
// A column's products with a strip are summed side by side, in at most this many bytes.
constexpr int SUM_BYTES = 64;

// out = the weighted dot products of one sparse row with a strip's samples.
template <class T>
void strip_dots(int form, const std::int32_t* columns, const T* values, Size count,
                const T* weights, const T* strip, T* out) {
    with_lanes<T>(form, [=](auto lanes) {
        constexpr int width = STRIP_BYTES / sizeof(T);
        const auto value = [=](Size k) { return values[k] * weights[columns[k]]; };
        sum_rows<width>(lanes, columns, value, count, strip, width, out);
    });
}

// For each entry of a sparse row, add its value times (row . its column of the strip) to `sums`.
template <class T>
void strip_products(int form, const std::int32_t* columns, const T* values, Size count,
                    const T* row, const T* strip, T* sums) {
    with_lanes<T>(form, [=](auto lanes) {
        typedef typename decltype(lanes)::Vector Vector;
        constexpr int n_vectors = STRIP_BYTES / sizeof(Vector);
        Vector held[n_vectors];
        for (int c = 0; c < n_vectors; ++c) held[c] = ((const Vector*)row)[c];
        for (Size k = 0; k < count; ++k) {
            const Vector* source = (const Vector*)strip + Size(columns[k]) * n_vectors;
            Vector total = held[0] * source[0];
            for (int c = 1; c < n_vectors; ++c) total += held[c] * source[c];
            *(Vector*)(sums + columns[k] * (SUM_BYTES / sizeof(T))) += values[k] * total;
        }
    });
}

}  // namespace simd
