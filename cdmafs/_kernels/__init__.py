"""The compiled kernels, built from src_cython/. They trust their arguments."""

from pathlib import Path

try:
    from cdmafs._kernels import job  # noqa: F401
except ImportError as error:
    _root = Path(__file__).parents[2]
    if not (_root / "src_cython").is_dir():
        raise
    raise ImportError(
        f"cdmafs was imported from its source folder, {_root}, where the kernels are not compiled. "
        "Run `pip install -e .` there, or use an installed copy from another folder."
    ) from error
