from cdmafs._core.types import Floats, Matrix

def survey_columns(matrix: Matrix, n_threads: int) -> Floats: ...
def column_sums(
    matrix: Matrix, n_threads: int, row_weights: Floats | None = None, *, sizes: bool = False
) -> Floats: ...
def row_sums(
    matrix: Matrix,
    column_weights: Floats,
    n_threads: int,
    *,
    sizes: bool = False,
    squares: bool = False,
) -> Floats: ...
def rescale(
    matrix: Matrix, row_weights: Floats | None, column_weights: Floats, n_threads: int
) -> None: ...
def log_ratios(matrix: Matrix, divisors: Floats, n_threads: int) -> Floats: ...
