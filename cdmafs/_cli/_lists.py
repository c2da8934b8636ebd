"""Make sense of the small tables that list features, or that annotate the samples."""

import re
from argparse import Namespace
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from cdmafs._cli._output import escaped
from cdmafs._core.exceptions import warn
from cdmafs._input.feature_lists import suggest
from cdmafs.io._reading import FileError, StoredView, reading
from cdmafs.io._table.layout import ID_NAME, is_index
from cdmafs.io._table.sheets import MISSING, is_text, looks_numeric, read_list, to_numbers

_HEADINGS = ("feature", "features", "gene", "genes", "marker", "markers", "name", "x", "0")


def read_features(flag: str, arguments: Namespace, views: dict[str, StoredView]) -> list[list[int]]:
    """Return each view's columns that the file of a flag such as --include lists."""
    path, places = getattr(arguments, flag), _places(views)
    listed: dict[str, list[int]] = {name: [] for name in views}
    absent: dict[str, int] = {}
    for line, own, feature in _entries(path, read_list(path, arguments.encoding), views, places):
        if own and own not in {*views, *map(escaped, views)}:
            fault = f"no view is called {own!r}; the views are {list(views)}"
            raise ValueError(f"{path}: line {line}: {fault}.")
        found = [(n, j) for n, j in places.get(feature, ()) if own in ("", n, escaped(n))]
        absent |= {} if found else {feature: line}
        for name, j in found:
            listed[name].append(j)
    first = next(iter(absent), "")
    if absent and (flag == "include" or not arguments.no_strict_exclude):
        fault = f"line {absent[first]}: there is no feature {', nor '.join(map(repr, absent))}"
        cure = "To pass over such names, add --no-strict-exclude." * (flag != "include")
        [hint] = suggest([first], places)
        raise ValueError(" ".join(f"{path}: {fault}. {hint} {cure}".split()))
    if absent:
        warn(f"{path}: {len(absent):,} name(s), such as {first!r}, are not in the data.")
    return list(listed.values())


def read_costs(arguments: Namespace, views: dict[str, StoredView]) -> list[Any]:
    """Return each view's costs by column, or None if the file of --costs has none for it."""
    path, places = arguments.costs, _places(views)
    costs: dict[str, Any] = dict.fromkeys(views)
    for at, (line, *cells) in enumerate(read_list(path, arguments.encoding).itertuples()):
        *keys, text = filter(None, cells)
        if not looks_numeric(text) and at == 0:  # a header
            continue
        cost = pd.to_numeric(text.replace(",", "."), errors="coerce")
        if len(keys) not in (1, 2) or pd.isna(cost) or re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
            raise ValueError(f"{path}: line {line}: expected a name and a plain number.")
        found = [(n, j) for n, j in places.get(keys[-1], ()) if keys[:-1] in ([], [n])]
        if keys[0] in views and len(keys) == 1:
            flat = dict.fromkeys(range(views[keys[0]].shape[1]), float(cost))
            costs[keys[0]] = flat | (costs[keys[0]] or {})
        elif not found:
            raise ValueError(f"{path}: line {line}: there is no feature {keys[-1]!r}.")
        for name, j in found:
            costs[name] = costs[name] or {}
            costs[name][j] = float(cost)
    return list(costs.values())


def _places(views: dict[str, StoredView]) -> dict[str, list[tuple[str, int]]]:
    """Return the view and the column of each way to spell a feature's name."""
    places = defaultdict(list)
    for name, view in views.items():
        names = list(map(view.feature_name, range(view.shape[1])))
        for j, second in enumerate(names if view.second_names is None else view.second_names):
            for spelling in {names[j], escaped(names[j]), second}:
                places[spelling].append((name, j))
    return places


def _entries(path: Path, table: Any, views: Any, features: Any) -> list[tuple[int, str, str]]:
    """Return the line, the view if it is given, and the name of each feature in a list."""
    if table.shape[1] > 1 and table.iat[-1, 0] not in views and is_index("", [*table[0].iloc[1:]]):
        table = table.iloc[:, 1:]
    lines = {line: list(filter(None, cells)) for line, *cells in table.itertuples()}
    for mark in ",;":  # which a name, such as that of a protein group, may hold without quotes
        lines |= {n: [mark.join(row)] for n, row in lines.items() if mark.join(row) in features}
    top, header = next(iter(lines.items()))
    headed = [j for j, name in table.loc[top].items() if name.lower() in _HEADINGS]
    if any(row[1:] and row[0] in {"view", *views, *map(escaped, views)} for row in lines.values()):
        pairs = [(n, row[0], row[1]) if row[1:] else (n, "", row[0]) for n, row in lines.items()]
        return pairs[bool(headed) and header[0] not in views :]
    if headed and (header[1:] or header[0] not in features):  # perhaps beside notes or types
        return [(n, "", name) for n, name in table[headed[0]].iloc[1:].items() if name]
    if header[1:] and len(lines) > 1 and not all(name in features for name in header):
        warn(f"{path}: line {top} is read as the names of types, such as {lines.pop(top)[0]!r}.")
    return [(line, "", name) for line, row in lines.items() for name in row]


def find_groups(path: Path, table: pd.DataFrame, kind: str, samples: Any) -> Any:
    """Return each sample's "batch" or "label": by ID, or in order if either side has no IDs."""
    with reading(path, f"a table with each sample's {kind}"):
        named = [j for j in table if table[j].iloc[0].lower() == kind][:1]
        ids = _id_column(table.drop(columns=named), samples) if table.shape[1] > 1 else None
        left = named or [j for j in table if j != ids]
        if left[1:] and not left[0] and (ids is None or is_index("", [*table[0].iloc[1:]])):
            left = left[1:]
        if left[1:]:
            raise FileError(f"give the columns ID and {kind}, or call one of the columns {kind!r}.")
        body = table.iloc[1 if named or (ids is None and len(table) == samples.count + 1) else 0 :]
        return _by_id(body, ids, [None if c in MISSING else c for c in body[left[0]]], kind)


def find_covariates(path: Path, table: pd.DataFrame, samples: Any) -> dict[str, Any]:
    """Return a table's columns by name. One that holds numbers is a score."""
    with reading(path, "a table of the samples' covariates"):
        ids, names, body = _id_column(table, samples), table.iloc[0].tolist(), table.iloc[1:]
        if ids is not None and names[ids] in set(samples.ids) - set(body[ids]):
            raise FileError("the first line must name the columns.")
        covariates: dict[str, Any] = {}
        for j, name in enumerate(names):
            values: list[Any] = [None if cell in MISSING else cell for cell in body[j]]
            if j == ids or is_index(name, body[j].tolist()) or (not j and ID_NAME.fullmatch(name)):
                continue
            if not name or name in covariates:
                raise FileError(f"line {table.index[0]} must name every column once.")
            given = list(filter(None, values))
            if sum(map(looks_numeric, given)) > sum(map(is_text, given)):
                values = to_numbers(body[[j]], [name], None).ravel().tolist()
            elif len(set(given)) == len(given):
                warn(f"{path}: column {name!r} is text that never repeats, and is left out.")
                continue
            covariates[name] = _by_id(body, ids, values, name)
        if not covariates:
            raise FileError("there is no column beside the samples' IDs and names.")
        return covariates


def _id_column(table: pd.DataFrame, samples: Any) -> int | None:
    """Return the column with most of the IDs. Row numbers match by chance, so named columns win."""
    if samples.ids is None:
        return None

    def merit(j: int) -> tuple[bool, int, bool]:
        (name, *cells), count = table[j], len(set(samples.ids).intersection(table[j]))
        is_own = bool(name) and not is_index(name, cells)
        is_headed = is_own and count and ID_NAME.fullmatch(name) and table[j].is_unique
        return bool(is_headed), count, is_own

    if not merit(best := max(table, key=merit))[1]:
        raise FileError(f"no column holds the samples' IDs, such as {samples.ids[0]!r}.")
    return best


def _by_id(table: pd.DataFrame, ids: int | None, values: list[Any], kind: str) -> Any:
    if ids is None:
        return values
    by_id: dict[str, Any] = {}
    for (line, sample), value in zip(table[ids].items(), values, strict=True):
        if repr(by_id.setdefault(sample, value)) != repr(value):
            raise FileError(f"line {line} gives {sample!r} a second {kind}.")
    return by_id
