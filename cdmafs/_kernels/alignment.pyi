from cdmafs._compute.packing import Packed, Tiling, Weighted
from cdmafs._core.types import Floats, Indices, Sparse

def moments(
    view: Weighted, tiling: Tiling, tasks: Indices, graph: tuple[Sparse, Floats], n_threads: int
) -> tuple[Floats, Floats]: ...
def products(
    view: Weighted,
    tiling: Tiling,
    tasks: Indices,
    graph: tuple[Sparse, Floats],
    coefficients: tuple[float, Floats],
    n_threads: int,
) -> tuple[Floats, Floats]: ...
def weighted_squares(packed: Packed, row_sums: Floats, n_threads: int) -> Floats: ...
def add_rows(rows: Floats, bounds: Indices, n_threads: int) -> Floats: ...
