"""Place every row of a large view by the principal components of its pilot sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cdmafs._compute.empty_columns import is_mostly_empty, used_columns
from cdmafs._core.arrays import unit_rows
from cdmafs._core.records import View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._prepare.components import PCA
from cdmafs._prepare.recipes import Recipe

_COMPONENTS = 32
#: Coordinates are whole numbers, and rows have this length. So they take a byte each, and their
#: dot products are exact in float32, in whatever order they are summed.
LENGTH = 127


def place_rows(view: View, recipe: Recipe, n_threads: int) -> Indices:
    """Return each row's coordinates, in one pass. They do not depend on the view's chunks."""
    lazy, pilot, structure = view.values, view.pilot, None
    if pilot and len(pilot.rows) > 1:
        if is_mostly_empty(pilot.values):
            take = partial(_take_columns, np.flatnonzero(used_columns(pilot.values, n_threads)))
            lazy, pilot = lazy.then(take), replace(pilot, values=take(pilot.values))
        scaled = recipe(pilot, np.float32, n_threads)
        structure = PCA(n_projected=_COMPONENTS)(scaled, n_threads).structure
    if structure is None or structure.project is None:
        return np.zeros((lazy.shape[0], 1), np.int8)
    return lazy.then(scaled.transform).visit("placing", partial(_place, structure.project))[1]


def _take_columns(columns: Indices, block: Matrix) -> Matrix:
    return block[:, columns]


def _place(project: Callable[[Matrix], Floats], block: Matrix, _: int) -> tuple[tuple, Indices]:
    return (), np.rint(LENGTH * unit_rows(project(block))).astype(np.int8)
