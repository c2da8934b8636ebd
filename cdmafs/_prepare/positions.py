"""Give positions in a space of few dimensions the coordinates that other views get from a PCA."""

from dataclasses import replace
from functools import partial

import numpy as np

from cdmafs._compute.subspace import center, principal_axes
from cdmafs._core.arrays import to_dense, unit_rows
from cdmafs._core.records import Prepared, Structure
from cdmafs._core.types import Floats, Matrix


def embed_positions(view: Prepared, structure: Structure, count: int, n_threads: int) -> Structure:
    """Replace the components by those of an RBF kernel, approximated by random Fourier features.

    A tissue's layers and regions are smooth functions of the position, but not linear ones.
    """
    points = to_dense(view.values)
    sizes, axes = principal_axes(center(points), n_threads)
    if not len(sizes):
        return structure
    axes *= np.sign((np.power(points @ axes, 3)).sum(axis=0) + np.finfo(float).tiny)
    radius = np.sqrt(sizes.sum() / len(points))
    frequencies = np.random.default_rng(0).standard_normal((len(sizes), 2 * count)) * np.pi / radius
    waves = partial(_waves, axes @ frequencies)
    features = waves(points)
    leading = principal_axes(center(features), n_threads)[1][:, :count]
    project = partial(_project, waves, features.mean(axis=0), leading)
    return replace(structure, coordinates=unit_rows(project(points)), project=project)


def _waves(frequencies: Floats, points: Floats) -> Floats:
    phases = np.einsum("ij,jk->ik", points, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)])


def _project(waves: partial[Floats], mean: Floats, axes: Floats, points: Matrix) -> Floats:
    # Unlike BLAS, einsum rounds a row alike wherever it stands among the others.
    return np.einsum("ij,jk->ik", waves(to_dense(points)) - mean, axes).astype(np.float32)
