"""Check a table's values and names, and make a view of them with the samples in rows."""

import re
from itertools import compress

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._input.values import first_unusable
from cdmafs.io._guards import FileError
from cdmafs.io._table.formats import find_tallies
from cdmafs.io._table.layout import Layout, TableOptions
from cdmafs.io._table.orientation import lean_to_features
from cdmafs.io._view import StoredView

# Summaries and gene annotations lie where samples do, and would pass for samples.
_SUMMARY = r"(?i)(grand )?total|sum|mean|average|median|sd|std|stdev"
_ANNOTATION = _SUMMARY + r"|chr(om)?|start|end|strand|width|(\w+_)?length|entrez\w*|description"


def make_view(
    values: np.ndarray,
    lines: list[int],
    ids: list[str],
    layout: Layout,
    options: TableOptions,
    place: str,
) -> StoredView:
    """Return the view, given each row's line and ID. Warnings start with `place`."""
    header, known, notes = layout.header or [], layout.format, list(layout.notes)
    down = [] if layout.id_column is None else ids
    across = [str(header[j]) for j in layout.value_columns if header]
    counter, tallies = find_tallies(down + across)
    kind = known.name or counter
    is_stranded = "unstranded" in across or (values.shape[1] == 3 and not header and "STAR" in kind)
    if kind and (values.shape[1] == 1 or is_stranded):
        raise FileError(f"this is {kind} for one sample. Join the samples into one table.")

    corner = header[layout.id_column] if header and layout.id_column is not None else ""
    lean = lean_to_features(corner, down, across) + bool(known.name) if down else 0
    is_declared = options.sample_columns or known.shape or known.signature[1:]
    if (in_rows := options.features_in_rows) is None:
        is_turned = is_declared or lean >= 2 or not set(tallies).isdisjoint(down)
        in_rows = True if is_turned else False if lean < 0 else None

    dropped = [set(tallies), set(tallies)]  # among the rows, and among the columns
    is_total = bool(known.flags) and ids[-1].lower() == "total"  # which counts the flagged rows too
    if has_totals := (is_total or _ends_with_totals(values)) and ids[-1] not in tallies:
        notes.append(f"line {lines[-1]} holds the column totals, and is left out.")
    samples = across if in_rows else down[: len(down) - has_totals]
    for name in () if options.sample_columns or known.shape else samples:
        if re.fullmatch(_ANNOTATION if in_rows else _SUMMARY, name):
            cure = "pass --sample-columns ." if in_rows else "rename it."
            notes.append(f"{name!r} is no sample by its name, and is left out. To keep it, {cure}")
            dropped[bool(in_rows)].add(name)
    rows = [name not in dropped[0] for name in down] or [True] * len(lines)
    columns = [name not in dropped[1] for name in across] or [True] * values.shape[1]
    rows[-1] &= not has_totals
    values = values if all(rows + columns) else values[np.ix_(rows, columns)]
    down, across = list(compress(down, rows)), list(compress(across, columns))
    by_line = [f"line {line}" for line in compress(lines, rows)]
    by_column = list(map(layout.describe, compress(layout.value_columns, columns)))

    values, samples, features = (values.T, across, down) if in_rows else (values, down, across)
    if at := first_unusable(values, allow_missing_samples=True, allow_gaps=bool(options.impute)):
        fault = "infinite. Replace it with a finite number."
        if np.isnan(values[at]):
            fault = "missing. Fill gaps with --impute mean, or --impute min if too low to detect."
        i, j = at[::-1] if in_rows else at
        raise FileError(f"{by_line[i]}, {by_column[j]}: the value is {fault}")
    flag = "--no-header" if in_rows else "--no-id-column or --features-in-rows"
    _check_ids(samples, by_column if in_rows else by_line, flag)
    for note in notes:
        warn(f"{place}: {note}")
    omitted = (*layout.omitted, *map(repr, tallies))
    return StoredView(values, features or None, samples or None, (), in_rows, corner, kind, omitted)


def _ends_with_totals(values: np.ndarray) -> bool:
    given = np.isfinite(values[-1])
    if len(values) < 5 or np.count_nonzero(values[-1, given]) < 2:
        return False
    with np.errstate(all="ignore"):
        sums = np.nansum(values[:-1, given], axis=0)
        # The tolerance allows for a spreadsheet that rounds what it shows.
        return abs(sums - values[-1, given]).sum() <= 1e-3 * abs(sums).sum()


def _check_ids(ids: list[str], places: list[str], flag: str) -> None:
    seen: dict[str, str] = {}
    for name, place in zip(ids, places, strict=False):
        if not name:
            raise FileError(f"{place} has no sample ID.")
        if seen.setdefault(name, place) != place:
            raise FileError(
                f"{place} repeats the sample ID {name!r} of {seen[name]}. "
                f"If these are not IDs, pass {flag}."
            )
