"""Choose the views among the matrices of a MATLAB file."""

import re
from collections import defaultdict

import numpy as np

from cdmafs.io._dataset import describe
from cdmafs.io._guards import FileError
from cdmafs.io._mat import roles
from cdmafs.io._mat.roles import Arrays


def find_views(pool: Arrays, arrays: Arrays, n_samples: int) -> Arrays:
    """Choose between the file's cells, its structs and its loose matrices."""
    groups: dict[str, Arrays] = defaultdict(dict)
    cells = roles.by_cell(arrays)
    for name, array in pool.items():
        if name != (cell := roles.cell_of(name)):
            # A cell is taken whole, so that an entry that does not fit is reported, not lost.
            groups[cell] = _views_in_cell(cells[cell], arrays)
        elif (
            not roles.is_label_matrix(name, array, n_samples) and max(array.shape) >= n_samples / 2
        ):
            groups[name.rpartition(".")[0]][name] = array
    fitting = [g for g in groups.values() if any(n_samples in a.shape for a in g.values())]
    whole_cells = [g for g in fitting if any(name != roles.cell_of(name) for name in g)]
    if not whole_cells:
        fitting = [_without_copies(_in_natural_order(group)) for group in fitting]
        size = n_samples, sum(map(len, fitting)) - 1  # of a mask among the matrices
        fitting = [{k: v for k, v in g.items() if roles.as_mask(v, *size) is None} for g in fitting]
    distinct: list[Arrays] = []
    for group in sorted(whole_cells or fitting, key=len, reverse=True):
        if not all(
            any(roles.copy_in(other, array) for other in distinct) for array in group.values()
        ):
            distinct.append(group)
    if not distinct:
        raise FileError(f"no matrix looks like a view ({describe(pool)}). Name one with views=.")
    if whole_cells and len(distinct) > 1:
        options = " or ".join(roles.cell_of(next(iter(group))) for group in distinct)
        raise FileError(f"the views could be in {options}. Name one with views=.")
    return {name: array for group in distinct for name, array in group.items()}


def with_rest_of_series(
    views: Arrays, arrays: Arrays, n_samples: int, classes: np.ndarray | None
) -> Arrays:
    """Add the columns and one-hot matrices that are numbered like the views, but not the labels."""
    series, rest = _series(views), {}
    for name, array in arrays.items():
        is_sibling = name == roles.cell_of(name) and name not in views and _stem(name) == series
        values = roles.as_labels(array, n_samples) if is_sibling else None
        if values is None or roles.is_text(array):
            continue
        if classes is None:
            may_be_labels = array.ndim == 2 or roles.could_be_labels(name, array)
        else:
            may_be_labels = roles.same_classes(values, classes)
        if not may_be_labels:
            rest[name] = array
    return _in_natural_order(views | rest) if rest else views


def stored_order(views: Arrays, arrays: Arrays) -> list[str]:
    """Return the views in the order that a mask or a list of names follows.

    If they are part of a cell or of a numbered series, the rest of it is listed too.
    """
    if series := _series(views):
        siblings = {name: array for name, array in arrays.items() if _stem(name) == series}
        return list(_in_natural_order(_views_in_cell(siblings, arrays) | views))
    # The fields of a struct have an order, but a file's variables need not.
    structs = {name.rpartition(".")[0] for name in views}
    if len(structs) == 1 and "" not in structs:
        return list({name: None for name in arrays if name in views} | views)
    return list(views)


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _series(views: Arrays) -> str | None:
    """Return what the names have in common, if they differ only by a number."""
    first, *others = set(map(_stem, views))
    return first if "#" in first and not others else None


def _views_in_cell(cell: Arrays, arrays: Arrays) -> Arrays:
    """Drop text and labels. A column of integers is a view if the labels are elsewhere."""
    labels = [array for name, array in arrays.items() if roles.has_label_name(name)]
    return {
        name: array
        for name, array in cell.items()
        if not roles.is_text(array)
        and not (
            roles.could_be_labels(name, array)
            and (not labels or any(roles.is_equal(array, other) for other in labels))
        )
    }


def _in_natural_order(group: Arrays) -> Arrays:
    """Put X2 before X10. Names that differ by more than a number keep the file's order."""
    if len({re.sub(r"\d+", "", name) for name in group}) > 1:
        return group
    order = sorted(group, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    return {name: group[name] for name in order}


def _without_copies(group: Arrays) -> Arrays:
    kept: Arrays = {}
    for name, array in group.items():
        if not roles.copy_in(kept, array):
            kept[name] = array
    return kept
