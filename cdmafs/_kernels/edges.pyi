from cdmafs._compute.packing import Weighted
from cdmafs._core.types import Floats, Indices, Sparse

def edge_distances(view: Weighted, graph: Sparse, bounds: Indices, n_threads: int) -> Floats: ...
