from cdmafs._diffusion import Diffusion
from cdmafs._typing import Floats

PANEL_WIDTH: int

def chained_columns(diffusion: Diffusion, first: int, stop: int, n_threads: int) -> Floats: ...
def swept_matrix(diffusion: Diffusion, n_threads: int) -> Floats: ...
