"""The BLAS and OpenMP libraries that are loaded."""

import sys
from functools import lru_cache

from threadpoolctl import LibController, ThreadpoolController


def loaded_libraries(user_api: str) -> list[LibController]:
    """Return the controllers of "blas" or of "openmp"."""
    # Looking for them takes milliseconds, and a new one comes only with a new module.
    return [one for one in _find(len(sys.modules)) if one.user_api == user_api]


@lru_cache(maxsize=1)
def _find(n_modules: int) -> list[LibController]:
    return ThreadpoolController().lib_controllers
