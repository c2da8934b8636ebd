"""Results saved one by one, so that an interrupted benchmark resumes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

RESULTS = Path(__file__).parent / "results"


class Cells:
    """One JSON file per key in ``benchmarks/results/<name>/``. Delete a file to compute it anew."""

    def __init__(self, name: str) -> None:
        self.folder = RESULTS / name
        self.folder.mkdir(parents=True, exist_ok=True)

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return the value saved under `key`, first saving ``compute()`` if there is none."""
        path = self.folder / f"{quote(key, safe='=,')}.json"
        if not path.exists():
            # Renaming is atomic, so an interruption leaves no half-written cell.
            draft = path.with_suffix(".draft")
            draft.write_text(json.dumps(compute()))
            draft.replace(path)
        return json.loads(path.read_text())
