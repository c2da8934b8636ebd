from cdmafs._packing import Packed, Weighted
from cdmafs._tiling import Tiling
from cdmafs._typing import Floats, Indices, Sparse

def moments(
    view: Weighted, tiling: Tiling, tasks: Indices, graph: Sparse, n_threads: int
) -> tuple[Floats, Floats]: ...
def products(
    view: Weighted,
    tiling: Tiling,
    tasks: Indices,
    graph: Sparse,
    coefficients: tuple[float, Floats],
    n_threads: int,
) -> tuple[Floats, Floats]: ...
def weighted_squares(packed: Packed, row_sums: Floats, n_threads: int) -> Floats: ...
def add_rows(rows: Floats, bounds: Indices, n_threads: int) -> Floats: ...
