"""Delimited text, workbooks and Parquet files."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from cdmafs._cli._output import as_text, write_csv
from cdmafs._cli._sources.source import Source
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Indices
from cdmafs.io._table import TableOptions, read_parquet, read_table, read_workbook
from cdmafs.io._view import StoredView


def text(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a text table, which is written as plain CSV or TSV."""
    view = read_table(path, _options(arguments))
    suffix, delimiter = (".tsv", "\t") if kind == ".tsv" else (".csv", ",")

    def write(target: Path, columns: list[Indices]) -> None:
        rows = _rows(view, columns[0])
        write_csv(target, (map(_format, row) for row in rows), delimiter)

    return Source(path, {"": view}, {suffix: write})


def workbook(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a view from each sheet."""
    views = read_workbook(path, _options(arguments), arguments.views)

    def write(target: Path, columns: list[Indices]) -> None:
        book = import_extra("openpyxl", "Writing a workbook").Workbook()
        book.remove(book.active)
        for (name, view), kept in zip(views.items(), columns, strict=True):
            sheet = book.create_sheet(name)
            for line, row in enumerate(_rows(view, kept), start=1):
                for column, value in enumerate(row, start=1):
                    cell = sheet.cell(line, column, "NA" if value != value else value)
                    if isinstance(value, str):
                        cell.data_type = "s"  # never a formula
        book.save(target)

    named = views if len(views) > 1 or arguments.views else {"": next(iter(views.values()))}
    return Source(path, named, {kind: write})


def parquet(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a Parquet file."""
    view = read_parquet(path, _options(arguments))

    def write(target: Path, columns: list[Indices]) -> None:
        values, down, across, corner = _oriented(view, columns[0])
        frame = import_extra("pandas", "Writing Parquet").DataFrame(values, down, across)
        frame.rename(columns=str).rename_axis(corner if down else None).to_parquet(target)

    return Source(path, {"": view}, {kind: write})


def _options(arguments: argparse.Namespace) -> TableOptions:
    return TableOptions(**{f.name: getattr(arguments, f.name) for f in fields(TableOptions)})


def _oriented(
    view: StoredView, columns: Indices
) -> tuple[np.ndarray, list[str] | None, list[str] | None, str]:
    """Return the kept values as the input had them, the names down and across, and the corner's."""
    names = view.feature_names and [view.feature_names[j] for j in columns]
    if view.features_in_rows:
        return view.values[:, columns].T, names, view.sample_ids, "feature"
    return view.values[:, columns], view.sample_ids, names, "sample"


def _rows(view: StoredView, columns: Indices) -> list[list[Any]]:
    values, down, across, corner = _oriented(view, columns)
    rows = values.tolist()
    if down:
        rows = [[name, *row] for name, row in zip(down, rows, strict=True)]
    return [[corner] * bool(down) + across, *rows] if across else rows


def _format(value: str | float) -> str:
    if isinstance(value, str):
        return as_text(value)
    return "NA" if np.isnan(value) else repr(value).removesuffix(".0")
