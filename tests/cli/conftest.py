import csv
import io
from typing import NamedTuple

import numpy as np
import pytest

from cdmafs._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    def features(self, view):
        return [row["feature"] for row in self.rows if row["view"] == view]

    @property
    def error(self):
        """The message of a failure, which is one line and all that is printed."""
        assert (self.status, self.out, self.err.count("\n")) == (1, "", 1)
        return self.err


@pytest.fixture
def select(tmp_path, monkeypatch, capsys):
    """Run ``cdmafs select`` in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(words, *paths):
        status = main(["select", *map(str, paths), *words.split()])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def views(rng):
    """Two views of three clusters."""
    centres = np.repeat(rng.normal(size=(3, 14)), 10, axis=0)
    return np.hsplit((3 * centres + rng.normal(size=centres.shape)).round(3), [8])


@pytest.fixture
def frames(views, tmp_path):
    """The views with names and IDs, also saved as rna.csv and protein.csv."""
    pd = pytest.importorskip("pandas")
    index = pd.Index([f"s{i:02}" for i in range(30)], name="sample")
    named = {
        name: pd.DataFrame(view, index).add_prefix(name[0])
        for name, view in zip(["rna", "protein"], views, strict=True)
    }
    for name, frame in named.items():
        frame.to_csv(tmp_path / f"{name}.csv")
    return named
