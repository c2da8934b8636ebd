"""The CDMAFS estimator."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import repeat
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from cdmafs._assay import Assay
from cdmafs._base import MultiViewSelector
from cdmafs._core.arrays import largest
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Prepared, Status, Study
from cdmafs._core.types import Indices
from cdmafs._fit.pipeline import Fit, extend_graphs, fit_study
from cdmafs._fit.route import choose_reading
from cdmafs._fit.settings import Settings, read_settings
from cdmafs._fuse.fusion import count_links
from cdmafs._input.constraints import count_budgets, read_constraints
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.views import read_study, warn_of_undetected
from cdmafs._select.selection import Result
from cdmafs._trust.evidence import explain_features

_PAPER = {
    "n_neighbors": 5,
    "n_fused_neighbors": 5,
    "weighting": "binary",
    "view_weights": 1.0,
    "alpha": 0.01,
    "n_diffusion_steps": 20,
    "sigma2": 1.0,
    "scaling": "unit",
    "objective": "unnormalized",
    "solver": "penalty",
}


@dataclass(eq=False, repr=False)  # which writes the plain constructor that scikit-learn asks for
class CDMAFS(MultiViewSelector):
    """Select the features of each view whose RBF kernel aligns best with the views' fused graph.

    Cross diffusion fuses the views' neighbour graphs into one graph G. Each view then keeps the d
    features that maximise ``Tr(HGH HKH) / (|HGH| |HKH|)``, where K is the RBF kernel of those
    features and H centres. `CDMAFS.panel` designs an assay to tell kinds of samples
    apart, rare ones too. `CDMAFS.paper` gives the published method, without the denominator.

    Most fits need only `n_features_to_select`, `scaling`, `impute`, `include` and `exclude`. The
    other parameters are listed in groups: the input, the graph (from `view_weights` on), the
    alignment (from `objective`) and how the fit runs (from `algorithm`).

    Parameters
    ----------
    n_features_to_select : int, float, "auto", or one for each view, default=None
        A count, or a fraction of the view. "auto" is the fewest that keep the view's structure,
        up to 500, and None is a fifth of it, up to 200. If one count serves all views, a view with
        fewer features keeps them all. A view with the count 0 only informs the graph.
        "One for each view" means, here and below, a list or a dict by view name.
    scaling : str or None, or one for each view, default="auto"
        "auto" recognises a view as "counts", "intensities", "measurements" or "coordinates", and
        each of these names sets the kind. Counts and intensities have any logarithm or pseudocount
        undone, and are then normalised for depth and logged. Measurements, each in its own unit,
        become clipped z-scores. Coordinates keep their distances. All four work in float32.
        The rest are fixed scalings. "unit" brings rows to unit length. Before that, "standard"
        takes z-scores and "tfidf" weighs columns by their rarity. None leaves the values alone.
    impute : {None, "mean", "min"}, or one for each view, default=None
        "mean" reads a scattered NaN as its column's mean, after any logarithm, which suits values
        that are missing at random. "min" reads it as its column's least value, which suits values
        below the limit of detection, and 0/1 tables such as mutations. None refuses it. Under a
        fixed `scaling`, they are the column's plain mean and the whole view's least value.
    include, exclude : list or dict, default=None
        Features that must be selected, and that are barred from the selection and the graph: names,
        compiled patterns, positions or a mask for each view, or one flat list with one matrix. A
        view that a dict does not name has none. Included features count towards
        `n_features_to_select`.
    candidates : list or dict, default=None
        The only features that may be selected, besides the included ones, given as those are. All
        features still inform the graph. A view that a dict does not name offers all of its own.
    assay : Assay, default=None
        For a panel: the technology to design for, and limits on load and cost.
    class_weight : dict, default=None
        For a panel with labels: how much a class, at any level, counts. Unnamed ones have 1.

    Other Parameters
    ----------------
    views : list or dict, default=None
        Divides one matrix into views, each given by its width or by its columns' names or
        positions. With None, one matrix is one view.
    strict_exclude : bool, default=True
        Whether a name in `exclude` or `candidates` that the data lacks is an error. With False, one
        stock list of names to exclude serves all views, as one of patterns always does.
    view_weights : "auto", float, or one for each view, default="auto"
        Each view's say in the fusion. "auto" follows its structure beyond chance, and may be 0.
    n_neighbors : int or "auto", default="auto"
        Neighbours of a sample in each view. "auto" is 7, or a tenth of the samples if fewer, and
        more in a view whose graph falls into small parts.
    weighting : {"binary", "gaussian", "dot"}, default="binary"
        Weight of a link between neighbours: 1, their RBF kernel, or their dot product.
    alpha : float, default=1.0
        Weight of the identity that each diffusion step adds.
    n_diffusion_steps : int, default=6
        Steps of cross diffusion.
    n_fused_neighbors : int or "auto", default="auto"
        Links of a sample in G. "auto" takes 8% of the samples, from a diffusion of low rank.
    objective : {"normalized", "unnormalized", "neighborhood"}, default="normalized"
        "normalized" divides the alignment by the norms, which charges for redundant features.
        "neighborhood" aligns the row-normalised kernel with the views' walk, as `panel` does. It
        ignores `alpha`, `n_diffusion_steps`, `n_fused_neighbors`, `max_iter` and `tol`.
    sigma2 : float, "auto", or one for each view, default="auto"
        The kernel is exp(-distance^2 / sigma2). "auto" follows the spread of the best features.
    solver : {"budget", "penalty"}, default="budget"
        "penalty" allows a fixed `penalty`. Otherwise the objective decides how to reach d features:
        "unnormalized" searches for a penalty on the sum of the weights, as the paper does.
    penalty : float, or one for each view, default=None
        A fixed lambda for the penalty solver. None searches for one that leaves about d features.
    max_iter : int, default=500
        Most iterations of the optimiser in one solve.
    tol : float or "auto", default="auto"
        A solve ends when an iteration gains less than this share of the objective. "auto" is 1e-5,
        or 1e-2 for the normalised objective on a budget, whose solution is rounded far more.
    algorithm : {"auto", "exact", "approximate"}, default="auto"
        "exact" visits every pair of samples. "approximate" works in float32, and fits at most
        20,000 samples that cover every kind. "auto" is exact up to 2,048 samples. The paper's
        solver, a fixed `scaling` and a set `n_fused_neighbors` need all pairs, so with them "auto"
        is exact up to 20,000 samples, and "approximate" fits 4,096.
    n_threads : int, default=None
        None or -1 honours ``OMP_NUM_THREADS``, CPU affinity and container quotas. The result does
        not depend on it.
    random_state : int, NumPy generator or None, default=0
        Seeds the approximate algorithm, and the draws of a panel. Nothing else depends on it.
    verbose : bool, default=False
        Show progress on standard error.

    Attributes
    ----------
    selected_ : list of ndarray of shape (d,)
        Each view's selected columns, ascending. All lists are in the order of the views.
    scores_, ranking_ : list of ndarray of shape (n_view_features,)
        Higher scores are better. Rank 1 is best, and ranks 1 to d are selected.
    gains_ : list of ndarray of shape (n_view_features,)
        What each selected feature added to those ranked before it, and 0 for the rest. A view's
        gains sum to its `alignment_`. Features that a panel adds in one step share its gain
        equally. They are NaN in a selector stored before they existed.
    weights_ : list of ndarray of shape (n_view_features,)
        The paper's s: where the penalty solver ended, or 0 and 1 after the budget solver.
        Columns that only fill up a count, such as constant ones, have 0 here and no part in
        `alignment_`.
    view_names_, feature_names_ : list
        The views' keys or positions, and an array of column names for each.
    sample_ids_ : ndarray of shape (n_samples,) or None
        If the views have sample IDs, the first view's and then the IDs that it lacks.
    sample_indices_ : ndarray of shape (n_fitted,)
        The samples that were fitted, ascending: those that are neither nearly empty nor replicates,
        and of very many only a sample that covers every kind.
    graph_ : sparse array of shape (n_samples, n_samples)
        The fused graph G, or the walk that a panel followed. Here and in `transitions_`, a sample
        that was not fitted links to three of the nearest that were, unless it is nearly empty.
    transitions_ : list of sparse arrays of shape (n_samples, n_samples)
        Each view's transition matrix. This and the next three are None if `fit` was given `graph`,
        except that a panel with labels has `n_neighbors_`. A panel has no `n_fused_neighbors_`.
    n_neighbors_, n_fused_neighbors_ : int
        How many links each sample asked for, in the view that took most and in G. These are not
        degrees: a link counts at both ends, and the approximate algorithm keeps a random share of
        a wide G's links.
    view_weights_ : ndarray of shape (n_views,)
        The weights that were used; the largest is 1.
    algorithm_, scaling_, sigma2_, penalty_
        The algorithm that ran, and each view's scaling, bandwidth and lambda (or None). For "auto",
        `scaling_` names the kind that was recognised.
    alignment_ : ndarray of shape (n_views,)
        The objective at each view's selected features. By default it is measured against G's
        leading eigenvectors, mixed with the views' principal components. For a panel it is
        the mean log-likelihood of a sample's true neighbours, above that of chance.
    alignment_path_ : list of {ndarray, None}
        For a view whose count was "auto", the alignment of its best 1, 2, ... features under a
        linear kernel, as a share of the highest among the counts that `include` allows. For a
        panel, its own objective takes that place.
    history_, n_iter_
        The objective by iteration, and the count of iterations, in the solve that gave each view's
        selection: the optimiser's, or else the steps that added features.
    n_features_in_, feature_names_in_
        As in scikit-learn, over the joined columns.

    Warns
    -----
    NoStructureWarning
        From `fit`, if no view has structure beyond chance.
    UserWarning
        From `fit`, if a view has structure but shares none, or has next to no say.

    References
    ----------
    Xiaokai Wei, Bokai Cao and Philip S. Yu, "Multi-view Unsupervised Feature Selection by
    Cross-diffused Matrix Alignment".

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs import CDMAFS
    >>> rng = np.random.default_rng(0)
    >>> text, image = rng.normal(size=(2, 200, 30))
    >>> group = np.repeat([[-2], [2]], 100, axis=0)
    >>> text[:, :3] += group
    >>> image[:, -3:] += group
    >>> CDMAFS(3).fit([text, image]).selected_
    [array([0, 1, 2]), array([27, 28, 29])]
    """

    n_features_to_select: Any = None
    _: KW_ONLY
    views: Any = None
    impute: Any = None
    scaling: Any = "auto"
    n_neighbors: int | str = "auto"
    weighting: str = "binary"
    view_weights: Any = "auto"
    alpha: float = 1.0
    n_diffusion_steps: int = 6
    n_fused_neighbors: int | str = "auto"
    sigma2: Any = "auto"
    objective: str = "normalized"
    solver: str = "budget"
    penalty: Any = None
    max_iter: int = 500
    tol: float | str = "auto"
    algorithm: str = "auto"
    n_threads: int | None = None
    random_state: Any = 0
    verbose: bool = False
    include: Any = None
    exclude: Any = None
    strict_exclude: bool = True
    candidates: Any = None
    assay: Assay | None = None
    class_weight: Any = None

    @classmethod
    def paper(cls, n_features_to_select: Any = None, **overrides: Any) -> Self:
        """Make a selector with the published settings.

        Those are rows at unit length, 5 neighbours with 0/1 weights, views of equal weight, 20
        diffusion steps with ``alpha=0.01``, 5 fused neighbours, ``sigma2=1``, the unnormalised
        alignment, and the search on the penalty.

        Parameters
        ----------
        n_features_to_select : int, float, or one for each view
            As for the constructor.
        **overrides
            Any of the constructor's keywords.

        Examples
        --------
        >>> from cdmafs import CDMAFS
        >>> CDMAFS.paper(300, alpha=1.0).n_diffusion_steps
        20
        """
        return cls(n_features_to_select, **{**_PAPER, **overrides})

    @classmethod
    def panel(cls, n_features_to_select: Any = None, **overrides: Any) -> Self:
        """Make a selector for an assay that must tell every kind of sample apart, rare ones too.

        It keeps each sample's neighbours near it (``objective="neighborhood"``). With one seed and
        no limits, a smaller panel is the start of a larger one.

        Parameters
        ----------
        n_features_to_select : int, float, "auto", or one for each view
            As for the constructor.
        **overrides
            Any of the constructor's keywords.

        Examples
        --------
        >>> import numpy as np
        >>> from cdmafs import CDMAFS
        >>> kind = np.repeat([0, 1, 2], [200, 190, 10])
        >>> marks = kind[:, None] == np.arange(60) // 20  # 20 markers for each kind
        >>> counts = np.random.default_rng(0).poisson(np.where(marks, 8, 0.5))
        >>> np.unique(CDMAFS.panel(6).fit(counts).selected_[0] // 20)
        array([0, 1, 2])
        """
        return cls(n_features_to_select, **{"objective": "neighborhood", **overrides})

    def fit(
        self,
        X: Any,
        y: Any = None,
        graph: Any = None,
        client: Any = None,
        *,
        batches: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Select each view's features.

        Parameters
        ----------
        X : list or dict of views, MuData, or one matrix
            A view has shape (n_samples, n_features). It is an array, a sparse matrix, a data frame,
            an AnnData object, an xarray, or a Dask array, and it may be backed by a file.
            One matrix is divided by `views`. A row of NaN is a sample that the view lacks.
        y : ignored
            Pass known labels as `graph`.
        graph : matrix of shape (n_samples, n_samples), or labels of shape (n_samples,), optional
            The graph to align with, in place of the fused one. Its symmetric part is used. Labels
            link the samples of each class. A Series or a dict is matched by sample ID, and a sample
            with None, NaN or no entry is unlabelled. A data frame gives labels at several levels.
        client : distributed.Client, optional
            A Dask cluster for the passes over lazy views, the alignment, the exact neighbour
            search, and the full diffusion of one or two views. The result is the same.
        batches : array-like of shape (n_samples,), optional
            Each sample's batch. Differences between batches then count for nothing, unless they
            are those of labels. A Series or a dict is matched by sample ID; an array follows
            `sample_ids_`.
        covariates : data frame, dict of columns, or array of shape (n_samples, k), optional
            What else to discount, matched as `batches` is. Scores, such as the cell cycle's, are
            regressed out. Text, booleans, categories and numbered donors act as batches.

        Returns
        -------
        self : CDMAFS
        """
        if y is not None and graph is None and self.objective == "neighborhood":
            warn("y is ignored. To steer a panel by known labels, pass them as graph=.")
        given = {"graph": graph, "client": client, "batches": batches, "covariates": covariates}
        self._fit_all([self], X, given)
        return self

    def fit_budgets(
        self,
        X: Any,
        budgets: Iterable[Any],
        *,
        graph: Any = None,
        client: Any = None,
        batches: Any = None,
        covariates: Any = None,
    ) -> list[Self]:
        """Fit a copy of this selector for each of several budgets, building the graph once.

        Parameters
        ----------
        X, graph, client, batches, covariates
            As for `fit`.
        budgets : iterable
            Values of `n_features_to_select`.

        Returns
        -------
        selectors : list of CDMAFS
            Each is what `fit` would give for its budget. This selector does not change.

        Examples
        --------
        >>> import numpy as np
        >>> from cdmafs import CDMAFS
        >>> X = np.random.default_rng(0).normal(size=(50, 10))
        >>> [len(fitted.selected_[0]) for fitted in CDMAFS().fit_budgets(X, [2, 4])]
        [2, 4]
        """
        is_many = isinstance(budgets, Iterable) and not isinstance(budgets, str)
        if not (is_many and (budgets := list(budgets))):
            raise ValueError(f"budgets must list at least one budget, but is {budgets!r}.")
        selectors = [clone(self).set_params(n_features_to_select=budget) for budget in budgets]
        given = {"graph": graph, "client": client, "batches": batches, "covariates": covariates}
        selectors[0]._fit_all(selectors, X, given)
        return selectors

    def explain(
        self,
        X: Any,
        labels: Any = None,
        *,
        batches: Any = None,
        client: Any = None,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """Tell which features hold real structure, what each marks, and what could replace it.

        Values are scaled by the recipe for their kind. Of more than 20,000 samples, that many are
        drawn.

        Parameters
        ----------
        X : list or dict of views, MuData, or one matrix
            The data of the fit, or other samples with the same columns.
        labels : array-like of shape (n_samples,), optional
            The groups of samples, given as for ``graph=``. By default, the graph's clusters.
        batches, covariates : optional
            As for `fit`. If neither is given, the fit's are used, and rows without IDs are taken to
            be those of the fit, in their order.
        client : distributed.Client, optional
            As for `fit`.

        Returns
        -------
        table : pandas.DataFrame
            One row per feature, by view and in the views' own order, with these columns:

            - ``view``, ``feature``, ``selected``.
            - ``own``: the share of its variance that its view's leading components explain.
            - ``shared``: the share that the other views' components explain, beyond batch,
              covariates and depth.
            - ``q_value``: the false discovery rate at which ``shared`` is more than chance, over
              all views' features. With one view, these two are NaN.
            - ``represented_by``, ``correlation``: the selected feature of its view that it
              correlates with most strongly, of either sign, and that correlation.
            - ``marks``, ``auc``, ``detected``: the group in which it stands out most, how well,
              and the share of that group's samples that have it.
            - ``load``: for counts, its highest share of a group's total.
            - ``stand_in``: for a selected feature, the best replacement.

            Excluded features lack the last five.

        Examples
        --------
        >>> import numpy as np
        >>> from cdmafs import CDMAFS
        >>> views = np.random.default_rng(0).normal(size=(2, 200, 30))
        >>> views[:, :100, :3] += 3
        >>> table = CDMAFS(2).fit(list(views)).explain(list(views))
        >>> table.query("view == 0 and q_value < 0.01")["feature"].tolist()
        ['x0', 'x1', 'x2']
        """
        given = {"batches": batches, "covariates": covariates, "client": client}
        return explain_features(self, X, labels, **given)

    def _fit_all(self, selectors: Sequence[Self], X: Any, given: dict) -> Sequence[Prepared]:
        """Fit selectors that differ from this one in their budget alone, and return the views."""
        parts, params = self._split(X), self.get_params()
        lists = read_constraints(params, parts)
        budgets = [count_budgets(s.n_features_to_select, parts.names, lists) for s in selectors]
        settings = read_settings(params, parts.names, given.get("client"))
        study, is_allowed = read_study(params, parts, lists, choose_reading(settings), given)
        for view in study.views:
            warn_of_undetected(view)
        fit = fit_study(settings, study, budgets)
        graphs = extend_graphs(fit, study)
        for selector, results in zip(selectors, fit.results, strict=True):
            widened = map(Result.widened, results, is_allowed, repeat(Status.EXCLUDED))
            selector._record_results(parts, list(widened))
            selector._record_graph(settings, study, fit)
            (selector.graph_, selector.transitions_), selector._is_allowed = graphs, is_allowed
        return fit.target.views

    def _select(self, study: Study, budgets: list, client: Any, n_threads: int) -> list[Indices]:
        """Return each view's selection from a study, best first. Nothing is stored."""
        params = self.get_params() | {"verbose": False, "n_threads": n_threads}
        settings = read_settings(params, [view.name for view in study.views], client)
        [results] = fit_study(settings, study, [budgets]).results
        return [largest(one.scores, one.count) for one in results]

    def _record_results(self, parts: Parts, results: Sequence[Result]) -> None:
        selections = [result.selection for result in results]
        for name, selection in zip(parts.names, selections, strict=True):
            if not selection.converged:
                warn(
                    f"{label_of(name)} may have a better selection than this: the optimiser did "
                    f"not converge in max_iter={self.max_iter}. Raise max_iter, or raise tol.",
                    ConvergenceWarning,
                )
        self._record(parts, [r.count for r in results], [r.scores for r in results])
        self.weights_ = [result.weights for result in results]
        self.gains_ = [result.gains for result in results]
        self.sigma2_ = np.array([selection.sigma2 for selection in selections])
        self.penalty_ = [selection.penalty for selection in selections]
        self.alignment_ = np.array([selection.alignment for selection in selections])
        self.alignment_path_ = [result.path for result in results]
        self.history_ = [selection.history for selection in selections]
        self.n_iter_ = np.array([max(1, len(history) - 1) for history in self.history_])

    def _record_graph(self, settings: Settings, study: Study, fit: Fit) -> None:
        self.sample_ids_, self._batches = study.sample_ids, study.batches
        self._covariates, self.sample_indices_ = study.covariates, np.sort(fit.fitted.order)
        self.algorithm_ = "exact" if fit.route.algorithm.is_exact else "approximate"
        forms = [view.recipe and view.recipe.form for view in fit.target.views]
        kinds = zip(forms, settings.scaling, strict=True)
        self.scaling_ = [form.kind if form else scaling for form, scaling in kinds]
        self._descriptions = [str(form or "") for form in forms]
        self.n_neighbors_, self.n_fused_neighbors_, self.view_weights_ = fit.n_neighbors, None, None
        if fit.route.graph in ("subspace", "full"):
            self.n_fused_neighbors_ = count_links(settings.n_fused_neighbors, fit.fitted.n_samples)
        if fit.route.graph not in ("given", "labels"):
            self.view_weights_ = fit.target.view_weights
