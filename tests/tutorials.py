"""Run a tutorial as a reader would. `python -m tests.tutorials` draws their pictures anew."""

import contextlib
import doctest
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
# Each tutorial, and the folder of the data that it reads.
DATA = {"cite-seq.md": "single_cell", "tumours.md": "tables/breast_tcga"}


def run_tutorial(name, data_dir):
    """Run its commands and then its Python in the current folder, and check what they print."""
    for file in (data_dir / DATA[name]).glob("*.*"):
        shutil.copy(file, ".")
    text = (DOCS / "tutorials" / name).read_text("utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
    for command, expected in re.findall(r"(?m)^\$ (.*)\n((?:[^$`].*\n)*)", text):
        options = {"shell": True, "text": True, "env": environment, "stderr": subprocess.STDOUT}
        assert subprocess.check_output(command, **options) == expected
    examples = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
    pictures = re.findall(r"\(\.\./images/(.*)\)", text)
    assert sorted(pictures) == sorted(path.name for path in Path().glob("*.png"))
    return pictures


if __name__ == "__main__":
    for tutorial in DATA:
        source = Path(os.environ["CDMAFS_DATA"]).resolve()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for picture in run_tutorial(tutorial, source):
                shutil.copy(picture, DOCS / "images")
