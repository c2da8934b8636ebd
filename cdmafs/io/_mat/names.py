"""Find the names of views and features among the text in a MATLAB file."""

import re

from cdmafs.io._mat.roles import Arrays, by_cell, cell_of, copy_in, is_text

_NAMES_OF_OTHER_THINGS = re.compile(r"class|label|categor|sample|topic", re.IGNORECASE)


def _name_lists(arrays: Arrays) -> dict[str, list[str]]:
    return {
        name: array.tolist()
        for name, array in arrays.items()
        if is_text(array) and array.ndim == 1 and not _NAMES_OF_OTHER_THINGS.search(name)
    }


def _only(candidates: dict[str, list[str]], hint: str) -> list[str] | None:
    """Return the only candidate, or the only one with `hint` in its name, and otherwise None."""
    if len(candidates) > 1:
        candidates = {key: names for key, names in candidates.items() if hint in key.lower()}
    return next(iter(candidates.values())) if len(candidates) == 1 else None


def _variable_names(views: Arrays, arrays: Arrays) -> list[str]:
    """Name the entries of a cell after their copies outside it, if all have one."""
    loose = {k: v for k, v in arrays.items() if k == cell_of(k) and k not in views}
    copies = [name for view in views.values() if (name := copy_in(loose, view))]
    return copies if len(set(copies)) == len(views) else list(views)


def find_view_names(arrays: Arrays, views: Arrays, stored_order: list[str]) -> list[str]:
    """Return the stored names of the views, or else names made from their variables."""
    stored = {}
    for name, cell in by_cell(_name_lists(arrays)).items():
        # An array of structs holds the names one by one.
        names = [text for texts in cell.values() for text in texts]
        if len(names) == len(set(names) - {""}) == len(views) > 1:
            stored[name] = names
    full = [re.sub(r"[{}]", "", name) for name in _variable_names(views, arrays)]
    short = [name.rpartition(".")[2] for name in full]
    listed = _only(stored, "view")
    if not listed:
        return short if len(set(short)) == len(short) else full
    spelt = {name.lower(): name for name in listed}
    if sorted(spelt) == sorted(map(str.lower, short)):
        return [spelt[name.lower()] for name in short]
    order = [variable for variable in stored_order if variable in views]
    return [listed[order.index(variable)] for variable in views]


def _mentions(variable: str, view_name: str) -> bool:
    return re.search(rf"(^|[._])(?i:{re.escape(view_name)})($|[._A-Z])", variable) is not None


def find_feature_names(
    arrays: Arrays, views: Arrays, view_names: list[str]
) -> list[list[str] | None]:
    """Return for each view the list of strings that is as long as the view is wide."""
    lists = {k: v for k, v in _name_lists(arrays).items() if sorted(v) != sorted(view_names)}
    widths = {name: view.shape[1] for name, view in zip(view_names, views.values(), strict=True)}
    found = []
    for (variable, view), view_name in zip(views.items(), view_names, strict=True):
        n_samples, width = view.shape
        rivals = [name for name in view_names if widths[name] == width]
        fitting = {
            name: names
            for name, names in lists.items()
            # Beside a square view, a list outside a cell may as well name the samples.
            if len(names) == width
            and (width != n_samples or name != cell_of(name))
            and (_mentions(name, view_name) or not any(_mentions(name, v) for v in rivals))
        }
        position = re.search(r"\{\d+\}", variable)
        if position:
            fitting = {k: v for k, v in fitting.items() if position[0] in k or k == cell_of(k)}
        found.append(_only(fitting, position[0] if position else view_name.lower()))
    return found
