from cdmafs._core.types import Floats, Indices

SKETCH_WIDTH: int

def match_parallel(
    vectors: Floats, rows: Indices, claims: Floats, least: float, n_hashes: int, n_threads: int
) -> Indices: ...
