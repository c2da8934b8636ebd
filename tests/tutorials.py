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
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))


def run_tutorial(page):
    """Run its Python and then its commands in the current folder, and check what they print."""
    text = page.read_text("utf-8")
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, page, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
    for command, expected in re.findall(r"(?m)^\$ (.*)\n((?:[^$`].*\n)*)", text):
        options = {"shell": True, "text": True, "env": environment, "stderr": subprocess.STDOUT}
        printed = subprocess.check_output(command, **options)
        assert doctest.OutputChecker().check_output(expected, printed, doctest.ELLIPSIS), printed
    return re.findall(r"\(\.\./images/(.*)\)", text)


def draw_overview():
    """Set the panel beside the top of its report, for the README. It needs Chromium."""
    import matplotlib.pyplot as plt

    flags = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=760,640"
    page = Path("panel.html").resolve().as_uri()
    subprocess.run(["chromium", *flags, "--screenshot=report.png", page], check=True)
    figure, axes = plt.subplots(1, 2, figsize=(11, 5.5), width_ratios=[2, 3], layout="constrained")
    for ax, name in zip(axes, ("panel.png", "report.png"), strict=True):
        ax.imshow(plt.imread(name))
        ax.set_axis_off()
    figure.savefig(DOCS / "images" / "overview.png", dpi=140)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for tutorial in TUTORIALS:
            for picture in run_tutorial(tutorial):
                shutil.copy(picture, DOCS / "images")
        draw_overview()
