import numpy as np
import pytest

from cdmafs._cli._views import check_blank_rows
from cdmafs.io._view import StoredView


def test_blank_rows_must_agree_where_rows_are_matched_by_position():
    first, second = (StoredView(np.eye(3), blank_rows=(row,)) for row in (1, 2))
    check_blank_rows({"x": first, "y": first})
    with pytest.raises(ValueError, match="blank rows are not where those of 'y' are"):
        check_blank_rows({"x": first, "y": second})
