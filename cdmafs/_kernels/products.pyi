from cdmafs._core.types import Floats, Indices, Sparse

def panel_product(
    matrix: Sparse, panels: Floats, is_transposed: bool, n_threads: int
) -> Floats: ...
def blas_product(
    left: Floats, right: Floats, step: int, cuts_inner: bool, n_threads: int
) -> Floats: ...
def add_product(
    out: Floats, left: Sparse, rows: Indices, right: Sparse, n_threads: int
) -> None: ...
