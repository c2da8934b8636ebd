from cdmafs._compute.packing import Weighted
from cdmafs._compute.tiling import Tiling
from cdmafs._core.types import Floats, Indices

def search(
    view: Weighted, tiling: Tiling, tasks: Indices, k: int, needs_overlap: bool, n_threads: int
) -> tuple[Indices, Floats]: ...
def most_similar(
    points: Floats, bounds: Indices, windows: tuple[Indices, Indices, int], k: int, n_threads: int
) -> Indices: ...
def lowest(
    keys: Floats, k: int, n_threads: int, names: Indices | None = None
) -> tuple[Indices, Floats]: ...
def highest(keys: Floats, k: int, n_threads: int) -> tuple[Indices, Floats]: ...
