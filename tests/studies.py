"""Simulated studies whose informative columns are known.

A study takes a generator, and returns a list of (view, count): the view's first `count` columns
are its markers, and that many features are asked of it.
"""

import numpy as np


def assign(rng, n, n_groups, decay=0.0):
    """Group labels in random order. Each group is exp(decay) times the size of the next."""
    ends = np.cumsum(np.exp(-decay * np.arange(n_groups)))
    return rng.permutation(np.digitize(np.linspace(0, ends[-1], 2 * n + 1)[1::2], ends))


def effects(labels, width, count):
    """1 where a column marks the sample's group. The markers take the groups in turn."""
    columns = np.arange(width)
    return (labels[:, None] == columns % (labels.max() + 1)) & (columns < count)


def normal(rng, labels, width, count, shift):
    return shift * effects(labels, width, count) + rng.standard_normal((len(labels), width))


def reads(rng, labels, width, count, level, log_depths, log_fold=2.0):
    """Negative binomial counts around exp(level), with markers a little above the rest."""
    is_marker = np.arange(width) < count
    levels = level + is_marker + np.where(is_marker, 0.5, 1.5) * rng.standard_normal(width)
    means = np.exp(np.add.outer(log_depths, levels) + log_fold * effects(labels, width, count))
    return rng.negative_binomial(4, 4 / (4 + means)).astype(float)


def per_total(X, total=1.0):
    return total * X / X.sum(axis=1, keepdims=True).clip(1)


def log_normalize(X):
    return np.log1p(per_total(X, 10_000))


def gaussians(n, n_groups, widths, count, shift, decay=0.0, change=lambda rng, X: X):
    def study(rng):
        labels = assign(rng, n, n_groups, decay)
        return [(change(rng, normal(rng, labels, w, count, shift)), count) for w in widths]

    return study


def cells(level, change=np.asarray, n_groups=4, decay=0.0):
    def study(rng):
        labels, log_depths = assign(rng, 600, n_groups, decay), 0.5 * rng.standard_normal(600)
        return [(change(reads(rng, labels, 2000, 60, level, log_depths)), 60)]

    return study


def bulk_of_uneven_depth(rng):
    labels, log_depths = assign(rng, 100, 4), 0.4 * rng.standard_normal(100)
    return [(reads(rng, labels, 1000, 40, 4, log_depths, 1.2), 40) for _ in "ab"]


def rna_and_peaks(rng):
    labels, log_depths = assign(rng, 800, 5, 0.3), 0.5 * rng.standard_normal(800)
    rna = log_normalize(reads(rng, labels, 2000, 60, -2.3, log_depths))
    return [(rna, 60), (np.sign(reads(rng, labels, 5000, 200, -4, log_depths, 1.5)), 200)]


def clear_beside_methylation(rng):
    labels = assign(rng, 100, 3)
    logits = 0.6 * normal(rng, labels, 5000, 30, 2.5) + 3 * rng.integers(-1, 2, 5000)
    return [(normal(rng, labels, 500, 30, 2.5), 30), ((1 + np.tanh(logits / 2)) / 2, 30)]


def clear_beside_noise(rng):
    clear = normal(rng, assign(rng, 200, 4), 300, 20, 2.0)
    return [(clear, 20), (rng.lognormal(size=(200, 3000)), 0)]


def replicated(times):
    return lambda rng, X: rng.normal(X.repeat(times, axis=0), 0.2)


def skewed_intensities(rng):
    labels, amounts = assign(rng, 120, 3), rng.lognormal(0, 0.4, (120, 1))
    return [
        (amounts * rng.lognormal(10, 2, width) * np.exp(normal(rng, labels, width, 24, 2.0)), 24)
        for width in (600, 400)
    ]


def with_outlying_samples(rng, X):
    return X * np.where(rng.permutation(len(X)) < 4, 30, 1)[:, None]


def copied_marker(rng):
    """The copies count as misses."""
    (first, count), second = gaussians(300, 6, (200, 200), 12, 3.0)(rng)
    return [(first[:, [*range(200), *[0] * 30]], count), second]


def unrelated_view(rng):
    """The third view has clear groups of its own."""
    return gaussians(240, 4, (300, 200), 20, 2.0)(rng) + gaussians(240, 3, [300], 21, 3.0)(rng)


def two_unrelated_views(rng):
    return gaussians(200, 4, [300], 20, 2.0)(rng) + gaussians(200, 5, [500], 100, 3.0)(rng)


def private_batches(rng):
    """In each view, more columns follow a stronger grouping that the other view lacks."""
    return [
        (np.hstack([X, normal(rng, assign(rng, 300, 2), 40, 40, 3.0)]), count)
        for X, count in gaussians(300, 3, (200, 200), 18, 2.5)(rng)
    ]


def complementary_views(rng):
    labels = assign(rng, 300, 6)
    merged = np.minimum(labels, 3), np.maximum(labels - 2, 0)
    return [(normal(rng, own, 300, 20, 2.2), 20) for own in merged]


def trajectory(rng):
    time, peaks = rng.random((400, 1)), np.linspace(0, 1, 30)
    bumps = 3 * np.exp(-(((time - peaks) / 0.15) ** 2))
    return [(rng.normal(np.pad(bumps, [(0, 0), (0, rest)])), 30) for rest in (500, 200)]


def subtypes(rng):
    """Two strong groups, each with three fainter ones inside."""
    labels = assign(rng, 360, 6)
    return [
        (np.hstack([normal(rng, labels // 3, 16, 16, 4.0), normal(rng, labels, 300, 24, 2.0)]), 40)
        for _ in "ab"
    ]


def words(rng):
    labels, lengths = assign(rng, 500, 5), rng.lognormal(4, 0.6, (500, 1))
    frequencies = np.append(np.full(75, 1 / 300), 1 / np.arange(1, 2926))
    rates = per_total(frequencies * (1 + 9 * effects(labels, 3000, 75)))
    return [(rng.poisson(lengths * rates), 75)]


def mutations(rng):
    labels = assign(rng, 300, 4)
    rates = rng.uniform(0.02, 0.3, 400) + 0.5 * effects(labels, 400, 32)
    return [(rng.random(rates.shape) < rates, 32)]


def rna_and_few_proteins(rng):
    labels, log_depths = assign(rng, 700, 6, 0.4), 0.5 * rng.standard_normal((2, 700))
    rna = reads(rng, labels, 3000, 60, -2.5, log_depths[0])
    return [(rna, 60), (reads(rng, labels, 14, 6, 4, log_depths[1]), 6)]


def missing_samples(rng):
    views = gaussians(300, 4, (300, 200, 100), 16, 2.0)(rng)
    for part, (X, _) in enumerate(views):
        X[part::3] = np.nan
    return views


def noise_views(rng):
    """One clear view among four without structure."""
    noise = [(rng.standard_normal((150, width)), 0) for width in (5, 40, 400, 2000)]
    return gaussians(150, 3, [200], 15, 2.0)(rng) + noise


def rings(width, n_markers=0):
    """Two columns hold concentric rings, whose radii are the groups of a second view."""

    def study(rng):
        labels, others = assign(rng, 400, 2), assign(rng, 400, 3)
        circle = np.where(labels, 2, 0.3) * np.exp(2j * np.pi * rng.random(400))
        first = np.column_stack(
            [circle.real, circle.imag, normal(rng, others, width - 2, n_markers, 3.0)]
        )
        second = np.hstack(
            [normal(rng, labels, 8, 8, 3.0), normal(rng, others, 40, n_markers, 3.0)]
        )
        return [(first, 2 + n_markers), (second, 8 + n_markers)]

    return study


def with_copied_noise(rng, X):
    """Ten noise columns have twenty near copies each, in other units."""
    copies = rng.normal(X[:, -10:].repeat(20, axis=1), 0.05)
    return np.hstack([X, copies * rng.normal(size=200)])


def with_spikes(rng, X):
    return X + 50 * rng.standard_normal(X.shape) * (rng.random(X.shape) < 0.01)


def in_mixed_units(rng, X):
    return (X + rng.uniform(5, 100, X.shape[1])) * rng.lognormal(0, 4, X.shape[1])


def below_detection(rng, X):
    intensities = np.exp(X + rng.normal(0, 1, X.shape[1]))
    return intensities * (intensities > 0.7)


def without_depth(X):
    """Log-normalise, regress the total out, and scale, as scanpy's first tutorial does."""
    covariates, logged = np.c_[np.ones(len(X)), X.sum(axis=1)], log_normalize(X)
    return np.minimum(z_scores(logged - covariates @ np.linalg.pinv(covariates) @ logged), 10)


def log_ratios(X):
    return np.log1p(X) - np.log1p(X).mean(axis=1, keepdims=True)


def z_scores(X):
    return (X - X.mean(axis=0)) / X.std(axis=0).clip(1e-9)


COMMON = {
    "cells, raw, sparse": cells(-3.0),
    "cells, raw, fuller": cells(-1.5),
    "cells, logged, 12%": cells(-2.9, log_normalize),
    "cells, logged, 17%": cells(-2.4, log_normalize),
    "cells, logged, 30%": cells(-1.5, log_normalize),
    "bulk, uneven depth": bulk_of_uneven_depth,
    "RNA and peaks": rna_and_peaks,
    "clear beside weak": clear_beside_methylation,
    "clear beside noise": clear_beside_noise,
    "replicates": gaussians(90, 3, (30, 20), 6, 3.0, change=replicated(6)),
    "needles": gaussians(150, 3, (10_000, 1000), 45, 2.0),
    "rare groups": gaussians(1000, 8, (600, 300), 40, 3.0, decay=0.5),
    "skewed intensities": skewed_intensities,
    "outlying samples": gaussians(200, 4, (400, 300), 20, 2.0, change=with_outlying_samples),
    "copied columns": copied_marker,
    "six samples": gaussians(6, 2, (30, 20), 6, 6.0),
}
FURTHER = {
    "an unrelated third view": unrelated_view,
    "two unrelated views": two_unrelated_views,
    "four views of noise": noise_views,
    "private batches": private_batches,
    "complementary views": complementary_views,
    "missing samples": missing_samples,
    "trajectory": trajectory,
    "rings among 30": rings(30),
    "rings among 300": rings(300),
    "rings beside markers": rings(100, 6),
    "subtypes": subtypes,
    "forty small groups": gaussians(400, 40, (400, 300), 120, 4.0),
    "twenty replicates": gaussians(45, 3, (60, 40), 9, 3.0, change=replicated(20)),
    "copied noise": gaussians(200, 4, [200], 20, 2.0, change=with_copied_noise),
    "spikes": gaussians(200, 4, (300, 200), 20, 2.0, change=with_spikes),
    "mixed units": gaussians(150, 3, [40], 9, 2.5, change=in_mixed_units),
    "below detection": gaussians(150, 3, (500, 300), 24, 2.0, change=below_detection),
    "words": words,
    "mutations": mutations,
    "proportions": cells(-1.0, per_total),
    "cells, z-scores": cells(-2.0, lambda X: z_scores(log_normalize(X))),
    "cells, depth regressed out": cells(-2.0, without_depth),
    "cells, centred log-ratios": cells(-2.0, log_ratios),
    "cells, log of raw": cells(-1.0, np.log1p),
    "cells, rare types": cells(-2.0, n_groups=6, decay=0.6),
    "RNA and few proteins": rna_and_few_proteins,
}


def draw(study, seed):
    """Return a study's views with their columns shuffled, the budgets, and masks of the markers."""
    rng = np.random.default_rng(seed)
    views, budgets, masks = [], [], []
    for X, count in study(rng):
        order = rng.permutation(X.shape[1])
        views.append(X[:, order])
        budgets.append(count or 2)
        masks.append(order < count)
    return views, budgets, masks


def recall(selected, masks):
    """The percentage of markers that were selected, averaged over the views that have any."""
    found = [
        mask[kept].sum() / mask.sum()
        for kept, mask in zip(selected, masks, strict=True)
        if mask.any()
    ]
    return 100 * float(np.mean(found))


# Views that share a nuisance and no structure. Each gives the views, and the batches to declare.


def sharing_depth(level, change=np.asarray, n=600):
    def study(rng):
        log_depths, labels = 0.5 * rng.standard_normal(n), np.zeros(n, int)
        views = [reads(rng, labels, width, 0, level, log_depths) for width in (1000, 200)]
        return list(map(change, views)), None

    return study


def sharing_amounts(change):
    def study(rng):
        amounts = rng.lognormal(0, 0.5, (200, 1))
        levels = [rng.normal(10, 2, width) for width in (500, 100)]
        return [
            change(amounts * rng.lognormal(level, 0.5, (200, len(level)))) for level in levels
        ], None

    return study


def sharing_batches(n_batches, *, as_counts):
    def study(rng):
        batches = assign(rng, 300, n_batches)
        shifts = [rng.standard_normal((n_batches, width))[batches] for width in (500, 100)]
        if as_counts:
            return [rng.poisson(np.exp(shift - 1.5)) for shift in shifts], batches
        return [rng.normal(3 * shift, 1 + batches[:, None] % 3) for shift in shifts], batches

    return study


UNRELATED = {
    "depth, sparse counts": sharing_depth(-3),
    "depth, fuller counts": sharing_depth(1),
    "depth, logged counts": sharing_depth(-2, log_normalize),
    "depth, centred log-ratios": sharing_depth(-1, log_ratios),
    "depth, 3,000 cells": sharing_depth(-2, n=3000),
    "depth, intensities": sharing_amounts(np.asarray),
    "depth, log ratios": sharing_amounts(lambda X: np.log(X) - np.log(X).mean(axis=0)),
    "3 batches, counts": sharing_batches(3, as_counts=True),
    "3 batches, measurements": sharing_batches(3, as_counts=False),
    "50 batches, measurements": sharing_batches(50, as_counts=False),
}


def shared_and_private(rng, *, as_counts):
    """Two views whose columns 0 to 19 mark shared groups, and 20 to 39 groups of their own."""
    labels, log_depths, views = assign(rng, 400, 4, 0.3), 0.4 * rng.standard_normal(400), []
    for width in (500, 300):
        shifts = effects(labels, width, 20) + np.roll(
            effects(assign(rng, 400, 2, 0.5), width, 20), 20, 1
        )
        levels = np.where(np.arange(width) < 40, -1, rng.normal(-1.5, 1, width))
        counts = rng.poisson(np.exp(levels + 2 * shifts + log_depths[:, None]))
        views.append(counts if as_counts else rng.normal(2 * shifts))
    return views
