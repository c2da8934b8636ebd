// The vectorised loops of a panel: its softmax, and what a further column would do to a cosine.
#pragma once

#include "products.hpp"

namespace simd {

// totals += x a b, elementwise.
inline void add_scaled(int form, float* totals, float x, const float* a, const float* b,
                       Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size j = 0; j < count; ++j) totals[j] += x * a[j] * b[j];
    });
}

// The largest value.
template <class T>
T maximum(int form, const T* row, Size count) {
    return dispatch(form, [=] {
        T top = row[0];
        SIMD_LOOP(reduction(max : top))
        for (Size j = 0; j < count; ++j) top = row[j] > top ? row[j] : top;
        return top;
    });
}

// With g = row - top, set weights = exp(beta g), and sums to those of weights times 1, g and g^2.
template <class T>
void softmax_sums(int form, const T* row, T top, T beta, T* weights, double* sums, Size count) {
    dispatch(form, [=] {
        T total = 0, first = 0, second = 0;
        SIMD_LOOP(reduction(+ : total, first, second))
        for (Size j = 0; j < count; ++j) {
            const T gap = row[j] - top, weight = exp_negative<T>(beta * gap);
            weights[j] = weight;
            total += weight, first += weight * gap, second += weight * gap * gap;
        }
        sums[0] = total, sums[1] = first, sums[2] = second;
    });
}

// Two samples' rows of candidate columns, their squared lengths in the panel, and their cosine.
template <class T> struct Pair {
    const T *first, *second;
    T first_norm, second_norm, cosine;
};

// Call body(p, the pair's cosine if the panel gains column p) for each column.
template <class T, class Body>
void for_new_cosines(int form, Pair<T> pair, Size count, Body body) {
    dispatch(form, [=] {
        const T dot = pair.cosine * std::sqrt(pair.first_norm * pair.second_norm);
        SIMD_LOOP()
        for (Size p = 0; p < count; ++p) {
            const T a = pair.first[p], b = pair.second[p];
            const T norms = (pair.first_norm + a * a) * (pair.second_norm + b * b);
            body(p, (dot + a * b) / std::sqrt(norms));
        }
    });
}

// totals += how much the cosine rises.
template <class T>
void add_rises(int form, T* totals, Pair<T> pair, Size count) {
    const T before = pair.cosine;
    for_new_cosines(form, pair, count, [=](Size p, T cosine) { totals[p] += cosine - before; });
}

// totals += exp(min(beta rise - cap, 0)).
template <class T>
void add_exp_rises(int form, T* totals, Pair<T> pair, T beta, T cap, Size count) {
    const T offset = beta * pair.cosine + cap;
    for_new_cosines(form, pair, count, [=](Size p, T cosine) {
        totals[p] += exp_negative<T>(beta * cosine - offset);
    });
}

// Samples whose similarity to an anchor is the dot product of their rows in `embedding`.
struct Voters {
    const std::int32_t* samples;
    Size count;
    const float *cosines, *norms, *values, *embedding;  // of all samples
    Size depth;
};

// The sum of a b. GCC ends a marked loop by adding its lanes one by one, which takes longer.
template <class L>
inline float short_dot(L, const float* a, const float* b, Size count) {
    typedef typename L::Vector Vector;
    typedef Lanes<float, 16>::Vector Quarter;
    constexpr int n_lanes = sizeof(Vector) / sizeof(float), few = sizeof(Quarter) / sizeof(float);
    Vector sums = {};
    Size p = 0;
    for (; p + n_lanes <= count; p += n_lanes) sums += *(Vector*)(a + p) * *(Vector*)(b + p);
    Quarter folded = {};
    for (int c = 0; c < n_lanes / few; ++c) folded += ((Quarter*)&sums)[c];
    float total = 0;
    for (int lane = 0; lane < few; ++lane) total += ((float*)&folded)[lane];
    for (; p < count; ++p) total += a[p] * b[p];
    return total;
}

// With w = exp(beta (a voter's cosine with sample i if the panel gains column p - 1)), add w to
// weights[p] and w times the voter's similarity to votes[p].
inline void add_votes(int form, float* weights, float* votes, Size i, Voters voters, float beta,
                      Size count) {
    // The inner loops are short, so one dispatch covers them all.
    with_lanes<float>(form, [=](auto lanes) {
        const float* own = voters.embedding + i * voters.depth;
        for (Size k = 0; k < voters.count; ++k) {
            const Size j = voters.samples[k];
            const float similarity =
                short_dot(lanes, own, voters.embedding + j * voters.depth, voters.depth);
            const Pair<float> pair{voters.values + i * count, voters.values + j * count,
                                   voters.norms[i], voters.norms[j], voters.cosines[j]};
            for_new_cosines(BASELINE, pair, count, [=](Size p, float cosine) {
                const float weight = exp_negative<float>(beta * (cosine - 1));
                weights[p] += weight, votes[p] += weight * similarity;
            });
        }
    });
}

// totals += x a - log(y b + floor), elementwise.
inline void add_less_logs(int form, double* totals, float x, const float* a, float y,
                          const float* b, float floor, Size count) {
    dispatch(form, [=] {
        SIMD_LOOP()
        for (Size p = 0; p < count; ++p) {
            const float sum = y * b[p] + floor;
            totals[p] += x * a[p] - log_of(sum, sum - 1);
        }
    });
}

// Return how many weights, from `first` on, bring `passed` above `level`, and add them to it.
inline Size pass_weights(const float* weights, Size first, Size stop, double level,
                         double* passed) {
    Size j = first;
    for (; j + 16 <= stop; j += 16) {  // whole runs, while they stay below it
        float run = 0;
        SIMD_LOOP(reduction(+ : run))
        for (int lane = 0; lane < 16; ++lane) run += weights[j + lane];
        if (*passed + run > level) break;
        *passed += run;
    }
    for (; j < stop && *passed <= level; ++j) *passed += weights[j];
    return j - first;
}

}  // namespace simd
