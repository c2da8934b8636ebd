"""Read one view from a Parquet file."""

from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import Any

from cdmafs._core.arrays import to_dense
from cdmafs._core.extras import import_extra
from cdmafs._input.frames import frame_values
from cdmafs._input.samples import are_row_numbers
from cdmafs.io._guards import FileError, SizeLimit, reading
from cdmafs.io._table.formats import find_format
from cdmafs.io._table.layout import TableOptions, assign_columns
from cdmafs.io._table.rows import MIN_HEAD_CELLS, MIN_HEAD_ROWS, parse_rows
from cdmafs.io._table.text import Row
from cdmafs.io._table.view import make_view
from cdmafs.io._view import StoredView


def read_parquet(path: Path, options: TableOptions) -> StoredView:
    """Read a table. Its IDs are the index that pandas stored, or are found as in a CSV file."""
    parquet = import_extra("pyarrow.parquet", "Reading a Parquet file")
    pandas = import_extra("pandas", "Reading a Parquet file")
    with reading(path, "a Parquet file"), parquet.ParquetFile(path) as file:
        shape = file.metadata.num_rows, file.metadata.num_columns
        SizeLimit(path).claim_array("the table", shape)
        frame = file.read().to_pandas()
        if frame.empty:
            raise FileError("the table is empty.")
        index, name = frame.index, str(frame.index.name or "")
        is_numbering = index.dtype.kind in "iu" and are_row_numbers(index.unique(), name)
        if has_index := name or not index.equals(pandas.RangeIndex(len(frame))):
            frame.insert(0, name, index.to_flat_index(), True)
            if options.id_column is None and not is_numbering:
                options = replace(options, id_column="1")
        if find_format([header := Row(0, list(map(str, frame.columns)))]):
            records = map(list, zip(*(_as_text(cells) for _, cells in frame.items()), strict=True))
            rows = chain([header], map(Row, count(1), records))
            return parse_rows(rows, ",", replace(options, decimal="."), str(path))
        head = frame.iloc[: max(MIN_HEAD_ROWS, MIN_HEAD_CELLS // frame.shape[1])]
        columns = [tuple(_as_text(column)) for _, column in head.items()]
        layout = assign_columns(header.cells, columns, 1, options)
        if has_index and is_numbering:
            layout = replace(layout, value_columns=[j for j in layout.value_columns if j])
        layout = layout.with_samples(options.sample_columns)
        try:
            values = to_dense(frame_values(frame.iloc[:, layout.value_columns], "the table"))
        except ValueError as error:
            raise FileError(error) from None
        ids = _as_text(frame.iloc[:, layout.id_column or 0])
        view = make_view(values, list(range(1, len(frame) + 1)), ids, layout, options, str(path))
        return replace(view, is_numbered=options.id_column is None and not view.features_in_rows)


def _as_text(column: Any) -> list[str]:
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    cells = ("" if is_missing else value for value, is_missing in pairs)
    return [c.decode(errors="backslashreplace") if isinstance(c, bytes) else str(c) for c in cells]
