import re

import numpy as np

from cdmafs._cli import main


def test_the_demo_finds_the_rare_types_that_variance_misses(capsys):
    assert main(["demo"]) == 0
    lines = re.findall(r"(?m)^rare \d +\d% +(\d+) +(\d+)% +(\d+) +(\d+)%", capsys.readouterr().out)
    markers, recognised, _, by_variance = np.array(lines, int).T
    assert len(markers) == 2
    assert markers[0] >= 1
    assert (recognised > np.maximum(50, by_variance)).all()
