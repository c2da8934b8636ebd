from cdmafs._compute.packing import Packed, Tiling, Weighted
from cdmafs._core.types import Floats

BYTES_PER_STRIP_COLUMN: int

def weigh(
    packed: Packed, dense_weights: Floats, sparse_weights: Floats, n_threads: int
) -> tuple[Floats, Floats]: ...
def kernel_matrix(view: Weighted, tiling: Tiling, n_threads: int) -> Floats: ...
