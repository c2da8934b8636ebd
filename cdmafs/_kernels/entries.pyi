from cdmafs._core.types import Floats, Indices, Matrix, Sparse

def survey_columns(matrix: Matrix, n_threads: int) -> Floats: ...
def column_sums(
    matrix: Matrix,
    n_threads: int,
    row_weights: Floats | None = None,
    *,
    fitted: Floats | None = None,
    sizes: bool = False,
) -> Floats: ...
def row_sums(
    matrix: Matrix,
    column_weights: Floats,
    n_threads: int,
    *,
    sizes: bool = False,
    squares: bool = False,
) -> Floats: ...
def z_scores(dense: Floats, fitted: Floats, n_threads: int) -> Floats: ...
def rescale(
    matrix: Matrix, row_weights: Floats | None, column_weights: Floats, n_threads: int
) -> None: ...
def log_ratios(matrix: Matrix, divisors: Floats, n_threads: int) -> Floats: ...
def take_block(matrix: Sparse, rows: Indices, columns: Indices, n_threads: int) -> Floats: ...
