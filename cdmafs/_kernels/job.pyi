from collections.abc import Callable, Sequence
from typing import Any

from cdmafs._core.types import Floats

HAS_OPENMP: bool
SIMD_FORMS: tuple[str, ...]
observers: list[Callable[[str, int, float], None]]

def aligned_zeros(shape: Sequence[int], dtype: Any) -> Floats: ...
def simd_form() -> str: ...
