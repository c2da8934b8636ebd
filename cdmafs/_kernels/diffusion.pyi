from cdmafs._core.types import Floats
from cdmafs._fuse.fusion import Diffusion

PANEL_WIDTH: int

def chained_columns(diffusion: Diffusion, first: int, stop: int, n_threads: int) -> Floats: ...
def swept_matrix(diffusion: Diffusion, n_threads: int) -> Floats: ...
