// The vectorised loops of products with a thin dense matrix.
#pragma once

#include <type_traits>

#include "simd.hpp"

namespace simd {

// The entries of a sparse row that are yet to be used.
struct Cursor {
    const std::int32_t *column, *end;
    const float* value;
};

// For the entries left of column `bound`, either add value times that column's row of `wide` to
// `own`, or the other way round. `own` stays in registers meanwhile.
template <bool spreads, int width, class L>
inline Cursor pass_entries(L, Cursor at, Size bound, float* own, float* wide, Size stride) {
    typedef typename L::Vector Vector;
    constexpr int n_vectors = width * sizeof(float) / sizeof(Vector);
    Vector held[n_vectors];
    for (int c = 0; c < n_vectors; ++c) held[c] = ((Vector*)own)[c];
    for (; at.column < at.end && *at.column < bound; ++at.column, ++at.value) {
        Vector* other = (Vector*)(wide + *at.column * stride);
        const float value = *at.value;
        for (int c = 0; c < n_vectors; ++c) {
            if constexpr (spreads) other[c] += value * held[c];
            else held[c] += value * other[c];
        }
    }
    if constexpr (!spreads) {
        for (int c = 0; c < n_vectors; ++c) ((Vector*)own)[c] = held[c];
    }
    return at;
}

// Advance some rows to column `bound`. The dense matrices are a whole number of panels wide.
template <bool spreads>
void pass_rows(int form, Cursor* rows, Size n_rows, Size bound, float* tall, float* wide,
               Size width) {
    with_lanes<float>(form, [=](auto lanes) {
        for (Size i = 0; i < n_rows; ++i) {
            const Cursor ahead = rows[(i + 2) % n_rows], start = rows[i];
            for (int line = 0; line < 4 && ahead.column + 16 * line < ahead.end; ++line) {
                prefetch(ahead.column + 16 * line), prefetch(ahead.value + 16 * line);
            }
            Size first = 0;
            const auto take = [&](auto panels) {
                constexpr int step = decltype(panels)::value * PANEL;
                rows[i] = pass_entries<spreads, step>(lanes, start, bound, tall + i * width + first,
                                                      wide + first, width);
                first += step;
            };
            while (first < width) {
                switch ((width - first) / PANEL) {
                    case 1: take(std::integral_constant<int, 1>()); break;
                    case 2: take(std::integral_constant<int, 2>()); break;
                    case 3: take(std::integral_constant<int, 3>()); break;
                    case 5: take(std::integral_constant<int, 5>()); break;
                    default: take(std::integral_constant<int, 4>());
                }
            }
        }
    });
}

inline void pass_rows(int form, bool spreads, Cursor* rows, Size n_rows, Size bound, float* tall,
                      float* wide, Size width) {
    if (spreads) pass_rows<true>(form, rows, n_rows, bound, tall, wide, width);
    else pass_rows<false>(form, rows, n_rows, bound, tall, wide, width);
}

// A dense matrix, whose stored rows or columns start `stride` apart.
struct Strided {
    const float* values;
    Size n_rows, depth, stride;
};

// out = a b, or += with `adds`, for a's rows up to a multiple of four. b has `count` columns, in
// panels that start `step` apart. On so small a part, BLAS spends longer packing than multiplying.
template <bool is_stored_by_columns = false>
void multiply_packed(int form, Strided a, const float* b, Size step, Size count, bool adds,
                     float* out) {
    with_lanes<float>(form, [=](auto lanes) {
        typedef typename decltype(lanes)::Vector Vector;
        constexpr int per_panel = PANEL * sizeof(float) / sizeof(Vector);
        Size j = 0;
        const auto multiply = [&](auto panels) {
            constexpr int n_vectors = decltype(panels)::value * per_panel;
            for (Size i = 0; i < a.n_rows; i += 4) {
                Vector sums[4][n_vectors] = {};
                for (Size p = 0; p < a.depth; ++p) {
                    Vector row[n_vectors];
                    for (int c = 0; c < n_vectors; ++c) {
                        const float* panel = b + (j / PANEL + c / per_panel) * step;
                        row[c] = ((const Vector*)(panel + p * PANEL))[c % per_panel];
                    }
                    for (int r = 0; r < 4; ++r) {
                        const float factor = a.values[
                            is_stored_by_columns ? p * a.stride + i + r : (i + r) * a.stride + p];
                        for (int c = 0; c < n_vectors; ++c) sums[r][c] += factor * row[c];
                    }
                }
                for (int r = 0; r < 4; ++r) {
                    Vector* row = (Vector*)(out + (i + r) * count + j);
                    for (int c = 0; c < n_vectors; ++c)
                        row[c] = adds ? row[c] + sums[r][c] : sums[r][c];
                }
            }
            j += decltype(panels)::value * PANEL;
        };
        // Four sums are too few to hide the latency of an addition.
        while (per_panel == 1 && j + 4 * PANEL <= count) multiply(std::integral_constant<int, 4>());
        while (j < count) multiply(std::integral_constant<int, 1>());
    });
}

}  // namespace simd
