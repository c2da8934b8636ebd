import datetime

import openpyxl
import pytest

from cdmafs.io._table import TableOptions, read_workbook


def read(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    return read_workbook(tmp_path / "book.xlsx", TableOptions(), None)["Sheet"].as_view()


def test_numbers_keep_their_value_beside_text_with_a_decimal_comma(tmp_path):
    view = read(
        tmp_path, [["id", "a", "b"], ["x", 1.234, "0,5"], ["y", 2.5, "1,25"], ["z", True, 3]]
    )
    assert view.values.tolist() == [[1.234, 0.5], [2.5, 1.25], [1, 3]]


def test_a_formula_without_a_saved_result_is_refused(tmp_path):
    with pytest.raises(ValueError, match="formula without a saved result"):
        read(tmp_path, [["id", "a", "b"], ["x", 1.5, 2], ["y", 2, "=B2*2"]])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "line 3, column 3 .* is not a number"),
        (datetime.date(2024, 1, 5), "'2024-01-05' is not a number"),
    ],
)
def test_a_cell_without_a_number_is_placed(tmp_path, cell, message):
    with pytest.raises(ValueError, match=f"sheet 'Sheet': .*{message}"):
        read(tmp_path, [["id", "a", "b"], ["x", 1.5, 2], ["y", 2, cell], ["z", 4, 3]])
