import re

from cdmafs._cli import main


def test_the_demo_keeps_pixels_and_improves_the_clustering(capsys):
    assert main(["demo"]) == 0
    shown = capsys.readouterr().out
    assert [int(kept) for kept in re.findall(r"kept (\d+) pixels", shown)] == [20, 20]
    before, after = (float(nmi) for nmi in re.findall(r"features .* ([\d.]+)\n", shown))
    assert after > before + 0.05
