"""Read the small files behind ``--include``, ``--exclude`` and ``--batches``."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cdmafs._cli._output import as_text
from cdmafs._input.panels import suggest
from cdmafs._input.samples import Samples
from cdmafs.io._guards import FileError, reading
from cdmafs.io._table.numbers import is_missing
from cdmafs.io._table.text import Row, read_text, split_lines
from cdmafs.io._view import StoredView

_HEADINGS = ("feature", "features", "gene", "genes", "name", "x")


def read_features(
    path: Path, views: Mapping[str, StoredView], encoding: str | None
) -> list[list[int]]:
    """Return each view's listed columns.

    A line is a feature, which counts in every view that has it, or a view and a feature. The
    command's own output is such a file.
    """
    columns = {name: _columns_by_name(view) for name, view in views.items()}
    view_of = {spelling: name for name in views for spelling in (name, as_text(name))}
    listed: dict[str, list[int]] = {name: [] for name in views}
    with reading(path, "a list of features"):
        rows, delimiter = _rows(path, encoding)
        for row in rows:
            whole, (first, *rest) = delimiter.join(row.cells), row.cells
            is_pair = any(rest) and not any(whole in known for known in columns.values())
            feature = rest[0] if is_pair else whole if any(rest) else first
            if is_pair and first not in view_of:
                if row is rows[0] and feature.lower() in _HEADINGS:
                    continue
                raise FileError(
                    f"line {row.line}: no view is called {first!r}. {suggest(first, views)} Write "
                    "one feature on a line, or a view and a feature."
                )
            searched = [view_of[first]] if is_pair else list(views)
            found = [name for name in searched if feature in columns[name]]
            if not found and not (row is rows[0] and feature.lower() in _HEADINGS):
                known = (one for name in searched for one in columns[name])
                raise FileError(
                    f"line {row.line}: there is no feature {feature!r}. {suggest(feature, known)}"
                )
            for name in found:
                listed[name] += columns[name][feature]
    return list(listed.values())


def read_batches(path: Path, samples: Samples, encoding: str | None) -> Any:
    """Return labels by sample ID, or in the samples' order if either side has no IDs."""
    with reading(path, "a table of batches"):
        rows, _ = _rows(path, encoding)
        if not rows:
            raise FileError("the file is empty.")
        width = len(rows[-1].cells)
        # R writes no name above the row names.
        header = [""] * (width - len(rows[0].cells)) + [cell.lower() for cell in rows[0].cells]
        if width > 2 and "batch" not in header:
            raise FileError("give the columns ID and batch, or call one of the columns 'batch'.")
        column = header.index("batch") if "batch" in header else width - 1
        is_by_id = column > 0 and samples.ids is not None
        if (
            header[column] == "batch"
            or len(rows[0].cells) < width
            or (not is_by_id and len(rows) == samples.count + 1)
        ):
            rows = rows[1:]
        for row in rows:
            if len(row.cells) != width:
                raise FileError(f"line {row.line} has {len(row.cells)} field(s), not {width}.")
        labels = [None if is_missing(row.cells[column]) else row.cells[column] for row in rows]
        if not is_by_id:
            return labels
        by_id: dict[str, str | None] = {}
        for row, label in zip(rows, labels, strict=True):
            if by_id.setdefault(row.cells[0], label) != label:
                raise FileError(f"line {row.line} gives {row.cells[0]!r} a second batch.")
        return by_id


def _rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    text = io.StringIO(read_text(path, encoding), newline=None)
    lines = ["" if line.startswith("# ") else line for line in text]
    delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
    return [row for row in split_lines(lines, delimiter) if any(row.cells)], delimiter


def _columns_by_name(view: StoredView) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for column in range(view.shape[1]):
        name = view.feature_name(column)
        for spelling in {name, as_text(name)}:
            columns.setdefault(spelling, []).append(column)
    return columns
