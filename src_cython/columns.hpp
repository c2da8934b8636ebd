// The vectorised loops over a block: a few neighbouring columns of a dense matrix.
#pragma once

#include <algorithm>
#include <cfloat>

#include "products.hpp"

namespace simd {

constexpr int BLOCK = 128;

template <class T> struct Columns {
    const T* values;
    Size n_rows, count, row_stride, stride;
    int form;
};

// Call body(i, k, value) for each entry in the rows [top, bottom). Memory serves a row's few lines
// slowly unless it is asked ahead.
template <class T, class Body>
inline void each_entry(Columns<T> block, Size top, Size bottom, Body body) {
    const auto visit = [=](auto stride) {
        for (Size i = top; i < bottom; ++i) {
            const T* row = block.values + i * block.row_stride;
            if (stride == 1 && i + 8 < block.n_rows) {
                for (Size k = 0; k < block.count; k += 64 / sizeof(T))
                    prefetch(row + 8 * block.row_stride + k);
            }
            SIMD_LOOP()
            for (Size k = 0; k < block.count; ++k) body(i, k, row[k * stride]);
        }
    };
    if (block.stride == 1) visit(std::integral_constant<Size, 1>());
    else visit(block.stride);
}

inline double clip(double x, double low, double high) {
    x = x < low ? low : x;
    return x > high ? high : x;
}

template <class T>
inline void find_means(Columns<T> block, double* means) {
    const double share = 1.0 / double(block.n_rows);
    std::fill_n(means, block.count, 0);
    each_entry(block, 0, block.n_rows, [=](Size, Size k, T x) { means[k] += share * x; });
}

// Clip each column at its limit, in mean absolute deviations from its mean. `fitted` gets rows, of
// this width, with the two ends and with the mean and standard deviation between them.
template <class T>
void fit_z_scores(Columns<T> block, const double* limits, double* fitted, Size width) {
    dispatch(block.form, [=] {
        double low[BLOCK], high[BLOCK], mean[BLOCK];
        bool is_done[BLOCK] = {};
        const double share = 1.0 / double(block.n_rows);
        const auto gap = [&](Size k, double x) { return clip(x, low[k], high[k]) - mean[k]; };
        find_means(block, mean);
        std::fill_n(low, BLOCK, -HUGE_VAL), std::fill_n(high, BLOCK, HUGE_VAL);
        // Each round shrinks a lone outlier by about n / 8, so six tame any code for "missing".
        for (int round = 0; round < 6 && std::memchr(is_done, false, block.count); ++round) {
            double spread[BLOCK] = {}, scale[BLOCK], sum[BLOCK] = {}, squares[BLOCK] = {};
            each_entry(block, 0, block.n_rows,
                       [&](Size, Size k, T x) { spread[k] += share * std::fabs(gap(k, x)); });
            for (Size k = 0; k < block.count; ++k) {
                spread[k] = spread[k] > DBL_MIN ? spread[k] : 1, scale[k] = 1 / spread[k];
                low[k] = std::max(low[k], mean[k] - limits[k] * spread[k]);
                high[k] = std::min(high[k], mean[k] + limits[k] * spread[k]);
            }
            each_entry(block, 0, block.n_rows, [&](Size, Size k, T x) {
                const double z = gap(k, x) * scale[k];
                sum[k] += z, squares[k] += z * z;
            });
            for (Size k = 0; k < block.count; ++k) {
                if (is_done[k]) continue;
                const double shift = share * sum[k], variance = share * squares[k] - shift * shift;
                fitted[k] = low[k], fitted[width + k] = high[k];
                fitted[2 * width + k] = mean[k] += shift * spread[k];
                fitted[3 * width + k] = variance > 0 ? spread[k] * std::sqrt(variance) : 1;
                // A gross outlier drags its column's mean, and sets its own limit. The other values
                // then lie together, to one side, and the column is clipped again about them.
                is_done[k] = !(std::fabs(shift) > 0.25);
            }
        }
    });
}

// Write each value's z-score between its column's ends, to rows of this width.
template <class T>
void write_z_scores(Columns<T> block, const double* fitted, Size width, float* out) {
    dispatch(block.form, [=] {
        double low[BLOCK], high[BLOCK], mean[BLOCK], scale[BLOCK];
        for (Size k = 0; k < block.count; ++k) {
            low[k] = fitted[k], high[k] = fitted[width + k], mean[k] = fitted[2 * width + k];
            scale[k] = 1 / std::max(fitted[3 * width + k], DBL_MIN);
        }
        each_entry(block, 0, block.n_rows, [&](Size i, Size k, double x) {
            out[i * width + k] = float((clip(x, low[k], high[k]) - mean[k]) * scale[k]);
        });
    });
}

// Rows are multiplied this many at a time, from a copy that stays in cache.
constexpr int BLOCK_DEPTH = 128;

// out = the block's transpose times a matrix that is stored as panels, `width` columns in all. It
// has a row for each column, up to a multiple of four. With `squares`, each value x counts as
// (x - its column's mean)^2. Unless `sums` is null, it gets the values' sums, and `stride` further
// on those of their squares.
template <class T>
void multiply_block(Columns<T> block, bool squares, const float* panels, Size width, float* out,
                    double* sums, Size stride, float* copy) {
    dispatch(block.form, [=] {
        double mean[BLOCK];
        if (squares) find_means(block, mean);
        for (Size top = 0; top < block.n_rows; top += BLOCK_DEPTH) {
            const Size depth = std::min<Size>(BLOCK_DEPTH, block.n_rows - top);
            const auto stage = [=](auto value) {
                each_entry(block, top, top + depth, [=](Size i, Size k, T x) {
                    copy[(i - top) * BLOCK + k] = float(value(k, x));
                });
            };
            if (squares) stage([&](Size k, T x) { return (x - T(mean[k])) * (x - T(mean[k])); });
            else stage([](Size, T x) { return x; });
            if (sums) {
                const Columns<float> staged{copy, depth, block.count, BLOCK, 1, block.form};
                each_entry(staged, 0, depth, [=](Size, Size k, double x) {
                    sums[k] += x, sums[stride + k] += x * x;
                });
            }
            multiply_packed<true>(block.form, {copy, block.count, depth, BLOCK},
                                  panels + top * PANEL, block.n_rows * PANEL, width, top > 0, out);
        }
    });
}

}  // namespace simd
