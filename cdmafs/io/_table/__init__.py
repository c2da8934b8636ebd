"""Read views from tables: delimited text, workbooks and Parquet files."""

from pathlib import Path

from cdmafs.io._guards import reading
from cdmafs.io._table.layout import TableOptions
from cdmafs.io._table.parquet import read_parquet
from cdmafs.io._table.rows import parse_rows
from cdmafs.io._table.text import read_rows
from cdmafs.io._table.workbook import read_workbook
from cdmafs.io._view import StoredView

__all__ = ["TableOptions", "read_parquet", "read_table", "read_workbook"]


def read_table(path: Path, options: TableOptions) -> StoredView:
    """Read a CSV or TSV file."""
    with reading(path, "a text table"):
        rows, delimiter, comments = read_rows(path, options.encoding)
        return parse_rows(rows, delimiter, options, str(path), comments)
