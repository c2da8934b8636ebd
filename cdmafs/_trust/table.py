"""The comparison as users get it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cdmafs._base import given_to_fit
from cdmafs._core.exceptions import warn
from cdmafs._core.extras import import_extra
from cdmafs._system.pools import serial_blas
from cdmafs._trust.comparison import cross_validate
from cdmafs._trust.reference import build_reference
from cdmafs._trust.trial import open_trial

if TYPE_CHECKING:
    import pandas as pd


def compare(
    selector: Any, X: Any, labels: Any = None, panels: Any = None, **fit_params: Any
) -> "pd.DataFrame":
    """Score a selector on held-out samples, beside simple rivals. It needs no labels.

    A copy of the selector is fitted to half of the samples, and judged on the other half. With
    fewer than 100 samples it is fitted to four fifths, and fewer than 20 are refused. Needs the
    ``pandas`` extra.

    Parameters
    ----------
    selector : CDMAFS or a baseline
        Only its settings are read.
    X : list or dict of views, MuData, or one matrix
        As for `cdmafs.CDMAFS.fit`. Of more than 20,000 samples, that many are drawn.
    labels : array-like of shape (n_samples,), optional
        Known classes, given as for ``graph=``. They add ``accuracy``, and never reach the selector.
    panels : dict, optional
        Fixed sets of features to score too, by name. Each is given as `include` is. A set that was
        picked from these samples has seen the held-out ones, which gives it a small advantage.
    **fit_params
        The other arguments of `fit`, for all samples.

    Returns
    -------
    table : pandas.DataFrame
        One row for each view and selection, with these columns:

        - ``view``, ``n_features``.
        - ``selection``: "selected", "variance", "random", "all", or a key of `panels`.
        - ``preserved``: how well the features find a held-out sample's true neighbours, from 0
          (chance) to 1.
        - ``stability``: the share of features that two disjoint halves of the samples both select.
          It is NaN for a fixed set.
        - ``accuracy``, with `labels`: how often a held-out sample's neighbours have its label,
          averaged over the labels.

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs import CDMAFS
    >>> from cdmafs.evaluation import compare
    >>> X = np.random.default_rng(0).normal(size=(200, 100))
    >>> X[:100, :10] += 3
    >>> table = compare(CDMAFS(10), X).set_index("selection")
    >>> float(table.loc["selected", "stability"])
    1.0
    """
    pandas = import_extra("pandas", "compare")
    trial = open_trial(selector, X, labels, panels, fit_params)
    passed = {name for name, value in fit_params.items() if value is not None}
    for names in given_to_fit(selector):
        if passed.isdisjoint(names):
            warn(
                f"The selector was fitted with {' or '.join(names)}, but compare reads only its "
                "settings. Pass the arguments of fit again."
            )
    with serial_blas():
        reference = build_reference(trial)
    results = cross_validate(trial, reference, [trial.budgets], trial.labels)
    return pandas.DataFrame(
        {
            "view": trial.parts.names[view],
            "selection": name,
            "n_features": round(np.mean(result.n_features)),
            "preserved": np.mean(result.preserved),
            "stability": result.stability,
        }
        | ({} if labels is None else {"accuracy": result.accuracy})
        for (view, _, name), result in results.items()
    )
