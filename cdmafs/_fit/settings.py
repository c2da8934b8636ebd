"""The estimator's keywords, checked and grouped by the stage that reads them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cdmafs._core.records import GraphSettings, SolveSettings
from cdmafs._core.types import Floats
from cdmafs._fuse.diffusion import LEAST_SHARE
from cdmafs._input.keywords import check_choice, check_count, check_number, per_view

WEIGHTINGS = ("binary", "gaussian", "dot")

_MOST_NEIGHBORS = 10


def graph_settings(params: dict[str, Any], view_names: Sequence[Any], n: int) -> GraphSettings:
    """Check the keywords, and settle those left to the data, for n samples."""
    n_neighbors = _unless_auto(check_count, "n_neighbors", params["n_neighbors"])
    n_fused = _unless_auto(check_count, "n_fused_neighbors", params["n_fused_neighbors"])
    return GraphSettings(
        n_neighbors=min(n_neighbors or min(_MOST_NEIGHBORS, max(2, n // 10)), n - 1),
        n_fused_neighbors=n_fused and min(n_fused, n - 1),
        widens_search=n_neighbors is None,
        weighting=check_choice("weighting", params["weighting"], WEIGHTINGS),
        alpha=check_number("alpha", params["alpha"], allow_zero=True),
        n_steps=check_count("n_diffusion_steps", params["n_diffusion_steps"], minimum=0),
        view_weights=_view_weights(params["view_weights"], view_names),
    )


def solve_settings(params: dict[str, Any], view_names: Sequence[Any]) -> list[SolveSettings]:
    """Check the keywords, and return each view's settings."""
    objective = check_choice("objective", params["objective"], ("normalized", "unnormalized"))
    solver = check_choice("solver", params["solver"], ("budget", "penalty"))
    if params["penalty"] is not None and solver != "penalty":
        raise ValueError(
            f"penalty has no effect with solver={solver!r}. "
            'Set solver="penalty", or leave penalty at None.'
        )
    tol = _unless_auto(partial(check_number, allow_zero=True), "tol", params["tol"])
    if tol is None:
        tol = 1e-2 if (objective, solver) == ("normalized", "budget") else 1e-5
    sigma2s = per_view("sigma2", params["sigma2"], view_names)
    penalties = per_view("penalty", params["penalty"], view_names)
    return [
        SolveSettings(
            objective,
            solver,
            _unless_auto(check_number, "sigma2", sigma2),
            None if penalty is None else check_number("penalty", penalty, allow_zero=True),
            check_count("max_iter", params["max_iter"]),
            tol,
        )
        for sigma2, penalty in zip(sigma2s, penalties, strict=True)
    ]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _unless_auto(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    return None if _is_auto(value) else check(f'{name}, unless it is "auto",', value)


def _view_weights(value: Any, view_names: Sequence[Any]) -> Floats | None:
    if _is_auto(value):
        return None
    given = per_view("view_weights", value, view_names)
    name = 'view_weights, unless it is "auto",'
    weights = np.array([check_number(name, weight, allow_zero=True) for weight in given])
    if not weights.any():
        raise ValueError("view_weights are all 0. Give at least one view a weight above 0.")
    return np.where(weights > 0, np.maximum(weights / weights.max(), LEAST_SHARE), 0)
