"""``cdmafs demo``: find real pixels among noise, and see what that does for clustering."""

import numpy as np
from sklearn.datasets import load_digits

from cdmafs import CDMAFS
from cdmafs.evaluation import clustering_scores

_NOISE_COLUMNS = 200
_BUDGET = 20


def run() -> None:
    """Print the demonstration."""
    digits = load_digits()
    rng = np.random.default_rng(0)
    # Alternate squares of a chessboard, so that each view sees the whole digit.
    is_dark = np.indices((8, 8)).sum(axis=0).ravel() % 2 == 0
    pixels = {"dark": np.flatnonzero(is_dark), "light": np.flatnonzero(~is_dark)}
    views = {}
    for name, columns in pixels.items():
        # The noise spans the pixels' range, and has more variance than many of them.
        noise = rng.integers(17, size=(len(digits.data), _NOISE_COLUMNS))
        views[name] = np.hstack([digits.data[:, columns], noise])
    print(
        f"{len(digits.data):,} handwritten digits in two views, like the squares of a chessboard.\n"
        f"Each view has 32 real pixels and {_NOISE_COLUMNS} columns of noise. "
        f"CDMAFS({_BUDGET}) sees no labels.\n"
    )

    selector = CDMAFS(_BUDGET).fit(views)
    board = np.full(64, ".")
    for (name, columns), selected in zip(pixels.items(), selector.selected_, strict=True):
        kept = selected[selected < len(columns)]
        board[columns[kept]] = "#"
        print(f"View {name!r}: kept {len(kept)} pixels and {_BUDGET - len(kept)} noise columns.")
    print("\nThe pixels kept (#):")
    for row in board.reshape(8, 8):
        print("   ", *row)

    print(f"\n{'Clustering on':<20}{'accuracy':>10}{'NMI':>7}")
    for label, data in ("all features", views), ("selected features", selector.transform(views)):
        scores = clustering_scores(list(data.values()), digits.target)
        print(f"{label:<20}{scores.accuracy:>10.3f}{scores.nmi:>7.3f}")
