// The vectorised loops over a run of one row's entries, in a dense or a sparse matrix.
#pragma once

#include "simd.hpp"

namespace simd {

// Entry k has the value x[k], and lies in column columns[k] or, in a dense row, first + k.
struct Run {
    double* x;
    const std::int32_t* columns;
    Size first, count;
    int form;
};

// Fill a run from values of any type that lie `stride` bytes apart, aligned or not.
template <class T>
void load(Run run, const T* values, Size stride) {
    const auto copy = [=](auto step) {
        SIMD_LOOP()
        for (Size k = 0; k < run.count; ++k) {
            T value;
            std::memcpy(&value, (const char*)values + k * step, sizeof value);
            run.x[k] = double(value);
        }
    };
    if (stride == sizeof(T)) dispatch(run.form, [=] { copy(Size(sizeof(T))); });
    else copy(stride);
}

// Call body(k, column) for each entry.
template <class Body>
void each(Run run, Body body) {
    dispatch(run.form, [=] {
        if (run.columns) {
            for (Size k = 0; k < run.count; ++k) body(k, Size(run.columns[k]));
        } else {
            SIMD_LOOP()
            for (Size k = 0; k < run.count; ++k) body(k, run.first + k);
        }
    });
}

// The same, for a body that reads no column and so runs in vectors in a sparse row too.
template <class Body>
void each_value(Run run, Body body) {
    run.columns = nullptr;
    each(run, [=](Size k, Size) { body(k); });
}

// Replace each value by its size, and NaN by 0.
inline void take_sizes(Run run) {
    each_value(run, [=](Size k) { run.x[k] = run.x[k] == run.x[k] ? std::fabs(run.x[k]) : 0; });
}

inline void square(Run run) {
    each_value(run, [=](Size k) { run.x[k] *= run.x[k]; });
}

// The sum of the values times their columns' weights.
inline double weighted_sum(Run run, const double* weights) {
    if (run.columns) return gather_dot(weights, run.columns, run.x, run.count);
    return dot(run.form, weights + run.first, run.x, run.count);
}

// Call body(value, totals) for each entry, with its column's `count` totals. Those lie side by side
// for a sparse matrix, where one cache line then serves an entry, and in rows for a dense one.
template <int count, class Body>
void update(Run run, double* totals, Size width, Body body) {
    const auto visit = [=](Size k, double* own, Size step) {
        body(run.x[k], [=](int c) -> double& { return own[c * step]; });
    };
    if (run.columns) each(run, [=](Size k, Size p) { visit(k, totals + count * p, 1); });
    else each(run, [=](Size k, Size p) { visit(k, totals + p, width); });
}

// The totals are the counts of non-zero values and of NaN, the least value and the greatest.
inline void survey(Run run, double* totals, Size width) {
    update<4>(run, totals, width, [](double x, auto total) {
        const double least = total(2), greatest = total(3);
        total(0) += x != 0 ? 1.0 : 0.0;
        total(1) += x != x ? 1.0 : 0.0;
        total(2) = x < least ? x : least;
        total(3) = x > greatest ? x : greatest;
    });
}

// The totals are the sums of weight x, and of its square.
inline void add_powers(Run run, double weight, double* totals, Size width) {
    update<2>(run, totals, width, [=](double x, auto total) {
        x *= weight;
        total(0) += x, total(1) += x * x;
    });
}

// out = factor x, times the column's weight if there are any.
inline void store(Run run, double factor, const double* weights, float* out) {
    if (weights) each(run, [=](Size k, Size p) { out[k] = float(factor * weights[p] * run.x[k]); });
    else each_value(run, [=](Size k) { out[k] = float(factor * run.x[k]); });
}

// out = log(1 + |x| / divisor), with the sign of x. NaN stays NaN.
inline void store_logarithms(Run run, double divisor, float* out) {
    each_value(run, [=](Size k) {
        const double ratio = run.x[k] / divisor;
        out[k] = float(ratio > 1e30 ? 1e30 : ratio < -1e30 ? -1e30 : ratio);
    });
    each_value(run, [=](Size k) {
        const float x = out[k], logarithm = std::copysign(log_of(1 + std::fabs(x), std::fabs(x)), x);
        out[k] = x == x ? logarithm : x;
    });
}

// Return the first of a sparse row's ascending columns that is at least `column`, given a guess.
inline const std::int32_t* seek(const std::int32_t* begin, const std::int32_t* end, double share,
                                Size column) {
    const std::int32_t* at = begin + Size(share * double(end - begin));
    while (at > begin && at[-1] >= column) --at;
    while (at < end && *at < column) ++at;
    return at;
}

}  // namespace simd
