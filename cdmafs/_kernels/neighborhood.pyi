from cdmafs._core.types import Floats, Indices

def softmax_moments(
    panel: tuple, anchors: Indices, beta: float, n_threads: int
) -> tuple[Floats, Floats, Floats]: ...
def gains(
    panel: tuple,
    values: Floats,
    draws: tuple[Indices, Indices, int, Floats],
    beta: float,
    n_threads: int,
) -> Floats: ...
def purities(
    panel: tuple,
    values: Floats,
    truth: tuple[Indices, Floats, int],
    beta: float,
    n_threads: int,
) -> Floats: ...
