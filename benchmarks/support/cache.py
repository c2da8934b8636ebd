"""Results saved one by one, so that an interrupted benchmark resumes."""

import hashlib
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks" / "results"
_CODE = ("cdmafs/**/*.py", "src_cython/**/*.*", "benchmarks/**/*.py", "tests/*.py")


class Cache:
    """One JSON file per key in ``benchmarks/results/<name>/``, dropped when any code changes.

    A quick run only checks that a benchmark works, so it never resumes. Results that do not depend
    on this project's code are kept with `outlives_code`.
    """

    def __init__(self, name: str, *, quick: bool = False, outlives_code: bool = False) -> None:
        self.folder = RESULTS / (f"{name}-quick" if quick else name)
        stamp = self.folder / ("any-code" if outlives_code else f"code-{_fingerprint()}")
        if quick or not stamp.exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir(parents=True)
            stamp.touch()

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return the value saved under `key`, first saving ``compute()`` if there is none."""
        path = self.folder / f"{quote(key, safe='=,')}.json"
        if not path.exists():
            # Renaming is atomic, so an interruption leaves no half-written result.
            draft = path.with_suffix(".draft")
            draft.write_text(json.dumps(compute()))
            draft.replace(path)
        return json.loads(path.read_text())


def _fingerprint() -> str:
    files = sorted(file for pattern in _CODE for file in ROOT.glob(pattern))
    sources = (file.read_bytes() for file in files if RESULTS not in file.parents)
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]
