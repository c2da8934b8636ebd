from collections.abc import Callable

HAS_OPENMP: bool
SIMD_FORMS: tuple[str, ...]
observers: list[Callable[[str, int, float], None]]

def simd_form() -> str: ...
