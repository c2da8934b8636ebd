"""``cdmafs demo``: design a panel for simulated cells, and see which types it recognises."""

import numpy as np
from sklearn.metrics import recall_score
from sklearn.neighbors import KNeighborsClassifier

from cdmafs import CDMAFS
from cdmafs._core.arrays import largest
from cdmafs.datasets import make_cells

_BUDGET = 20


def run(arguments: object) -> None:
    """Print the demonstration."""
    data = make_cells(4000)
    counts, half = data.views["rna"].toarray(), len(data.labels) // 2
    print(
        f"{len(counts):,} simulated cells, with {counts.shape[1]:,} genes and 20 proteins.\n"
        f"Two sets of {_BUDGET} genes are chosen on half of the cells, without their types:\n"
        f"CDMAFS.panel({_BUDGET}), and the genes of highest variance.\n"
    )
    logs = np.log1p(counts * np.median(counts.sum(axis=1)) / counts.sum(axis=1, keepdims=True))
    selector = CDMAFS.panel([_BUDGET, 1.0]).fit([view[:half] for view in data.views.values()])
    choices = selector.selected_[0], largest(logs[:half].var(axis=0), _BUDGET)

    types, sizes = np.unique(data.labels, return_counts=True)
    columns = []
    for genes in choices:
        classifier = KNeighborsClassifier().fit(logs[:half, genes], data.labels[:half])
        found = classifier.predict(logs[half:, genes])
        recalls = recall_score(data.labels[half:], found, average=None)
        markers = (data.markers["rna"][genes] == types[:, None]).sum(axis=1)
        columns.append(list(map("{:>10}{:>12.0%}".format, markers, recalls)))
    print(f"{'':15}{'The panel':>22}{'Highest variance':>22}")
    print(f"{'Type':8}{'Cells':>7}" + f"{'Markers':>10}{'Recognised':>12}" * 2)
    for name, size, *cells in zip(types, sizes, *columns, strict=True):
        print(f"{name:8}{size / len(counts):>7.0%}{''.join(cells)}")
    print("\nRecognised: cells of the other half whose 5 nearest neighbours vote for their type.")
