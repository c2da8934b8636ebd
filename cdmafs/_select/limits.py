"""What a panel may spend: places or money, and a share of each group's transcripts."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cdmafs._assay import Assay
from cdmafs._compute.lazy import Visited, visit
from cdmafs._core.arrays import membership, or_one, to_dense, with_entries
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._prepare.kinds import Form

_LEAST_GROUP = 5
_ROUNDING = 1e-9
_LOAD_PRICE = 0.3  # of a share of the load that is left, beside the same share of the places


def measure_loads(view: View, form: Form, groups: Indices, n_threads: int) -> Floats:
    """Return each column's share of each group's transcripts. `groups` has an entry for each row.

    The result has a row for every group, of zeros if that has under five samples.
    """
    sizes = np.bincount(groups + 1)[1:]
    if not (sizes >= _LEAST_GROUP).any():
        groups, sizes = np.zeros_like(groups), np.array([_LEAST_GROUP])

    def add_up(block: Matrix, own: Indices, _: int) -> Visited:
        X = form.restore(block)
        X = with_entries(X, np.fmax(X.data, 0)) if sparse.issparse(X) else np.fmax(X, 0)
        return [to_dense(membership(own, len(sizes)).astype(np.float64) @ X)], None

    [sums], _ = visit(view.values, "loads", add_up, n_threads, groups)
    return sums / or_one(sums.sum(axis=1))[:, None] * (sizes >= _LEAST_GROUP)[:, None]


class Allowance:
    """What is left to spend on some views' columns.

    Without a budget there is one view, each column costs a place, and all places must be filled.
    """

    def __init__(self, views: Sequence[Prepared], counts: Sequence[int], assay: Assay) -> None:
        self._views, self._assay, self._places = views, assay, list(counts)
        self._money = assay.budget or sum(counts)
        self._costs = [
            np.ones(len(v.status)) if v.source.costs is None else v.source.costs for v in views
        ]
        limit = (assay.max_load or np.inf) * (1 - _ROUNDING)
        self._loads = [np.zeros((1, len(v.status))) if v.loads is None else v.loads for v in views]
        self._left = [np.full(len(loads), limit) for loads in self._loads]
        self._peaks = [loads.max(axis=0) for loads in self._loads]
        are_light = (peaks <= (assay.max_feature_load or np.inf) for peaks in self._peaks)
        self._is_open = [v.candidates & ~v.is_included & next(are_light) for v in views]
        # The columns of least load, which are kept in reserve for the places that are left.
        order = np.argsort(self._peaks[0], kind="stable")
        self._lightest = order[self._is_open[0][order]][: self._places[0] * (not assay.budget)]

    def include(self) -> None:
        """Pay for the included columns."""
        for at, view in enumerate(self._views):
            for column in view.source.included:
                self.spend(at, column)
            if view.source.is_lenient:
                least = self._loads[at][:, self.reserve()].sum(axis=1)
                self._left[at] = np.maximum(self._left[at], least)
                self._peaks[at][view.source.included] = 0

    def prices(self, at: int, columns: Indices | slice = slice(None)) -> Floats:
        """Return the shares of what is left that some columns would take, or inf if too much."""
        costs, loads, left = self._costs[at][columns], self._loads[at][:, columns], self._left[at]
        is_open = self._is_open[at][columns] & (costs <= self._money * (1 + _ROUNDING))
        is_open &= self._places[at] > 0
        prices = costs / max(self._money, _ROUNDING)
        if self._assay.max_load:
            reserve = self.reserve()
            room = left - self._loads[at][:, reserve[:-1]].sum(axis=1)
            is_reserved = np.isin(np.arange(len(self._costs[at]))[columns], reserve)
            is_open &= (loads <= room[:, None]).all(axis=0) | is_reserved
            shares = loads / np.maximum(left, _ROUNDING)[:, None]
            prices = prices + _LOAD_PRICE * np.linalg.norm(shares, axis=0)
        return np.where(is_open, prices, np.inf)

    def reserve(self) -> Indices:
        """Return the lightest columns that could fill the places that are left."""
        return self._lightest[self._is_open[0][self._lightest]][: max(self._places[0], 0)]

    def spend(self, at: int, column: int, sign: int = 1) -> None:
        """Buy a column, or with a sign of -1 give it back. It is not on offer again."""
        self._money -= sign * self._costs[at][column]
        self._left[at] -= sign * self._loads[at][:, column]
        self._places[at] -= sign
        self._is_open[at][column] = False

    def check(self) -> None:
        """Refuse limits that cannot be met."""
        assay, most = self._assay, self._assay.max_feature_load or np.inf
        for at, view in enumerate(self._views):
            label, included, left = f"View {view.name!r}", view.source.included, self._left[at]
            if (is_over := self._peaks[at][included] > most).any():
                raise ValueError(
                    f"{label} includes features whose load is above max_feature_load={most:g}: "
                    f"{_blame(view, self._peaks[at][included] * is_over)}. Raise it, or drop them."
                )
            needed = self._loads[at][:, self.reserve()].sum(axis=1) - left
            if (excess := needed.max()) > 0:
                shares, most_load = self._loads[at][needed.argmax(), included], assay.max_load or 0
                raise ValueError(
                    f"{label} cannot keep max_load={assay.max_load:g}: its lightest panel has a "
                    f"load of {most_load + excess:.4g}, which is {excess:.3g} too much. "
                    + f"The included features take {_blame(view, shares)}. " * bool(shares.any())
                    + "Raise the limit, or ask for or include fewer features."
                )
        if not assay.budget and (short := self._places[0] - len(self._lightest)) > 0:
            raise ValueError(
                f"View {self._views[0].name!r} has {short} features too few whose load is within "
                f"max_feature_load={most:g}. Raise it, or ask for fewer."
            )
        if self._money < -_ROUNDING * (assay.budget or 1):
            pairs = zip(self._views, self._costs, strict=True)
            blamed = filter(None, (_blame(view, own[view.source.included]) for view, own in pairs))
            raise ValueError(
                f"The included features cost {-self._money:g} more than budget={assay.budget:g}: "
                f"{', '.join(blamed)}. Raise it, or include fewer."
            )


def _blame(view: Prepared, amounts: Floats) -> str:
    """List the included features that take most, with their amounts."""
    order = np.argsort(-amounts, kind="stable")[: min(np.count_nonzero(amounts), 10)]
    return ", ".join(f"{view.source.included_names[at]!r} ({amounts[at]:.3g})" for at in order)
