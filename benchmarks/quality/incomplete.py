"""Compare keeping the samples that some view lacks with dropping them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from benchmarks.quality.score import budgets_of, prepare, score
from benchmarks.support.datasets import data_folder
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs.io import load_mat

FILES = ["3sources_incomplete_mask", "bbcsport_incomplete_nan"]


def rows(files: Sequence[str]) -> Iterator[list[object]]:
    """Score both selections on the complete samples, and view by view on the others."""
    for file in files:
        data = load_mat(data_folder() / "layouts" / f"{file}.mat")
        raw = [view.toarray() if sparse.issparse(view) else view for view in data.views]
        present = [~np.isnan(view).all(axis=1) for view in raw]
        complete = np.all(present, axis=0)
        views = [view.astype(float) for view in raw]
        for view, has in zip(views, present, strict=True):
            view[has] = prepare(view[has]).toarray()
        whole = [view[complete] for view in views]
        on_complete, on_others = [], []
        for given in views, whole:
            selected = CDMAFS(budgets_of(views)).fit(given).selected_
            on_complete.append(score(whole, data.labels[complete], selected))
            by_view = [
                score([view[has & ~complete]], data.labels[has & ~complete], [columns])
                for view, has, columns in zip(views, present, selected, strict=True)
            ]
            on_others.append(np.mean(by_view))
        pairs = ("{:.1f} / {:.1f}".format(*scores) for scores in (on_complete, on_others))
        yield [file, f"{complete.sum()} of {len(complete)}", *pairs]


def main() -> None:
    """Print the table."""
    files = FILES[:1] if parse_options(__doc__).quick else FILES
    header = ["Set", "Complete samples", "Score on those", "Score on the others"]
    print_table("Keeping / dropping incomplete samples", header, rows(files))


if __name__ == "__main__":
    main()
