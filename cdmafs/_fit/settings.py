"""The estimator's keywords, checked, as each view sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from cdmafs._core.types import Auto
from cdmafs._input.keywords import check_choice, check_count, check_number, per_view
from cdmafs._prepare.preparation import SCALINGS

WEIGHTINGS = ("binary", "gaussian", "dot")


@dataclass(frozen=True)
class Settings:
    """One view's keywords, under the estimator's names. The first four may differ by view."""

    scaling: str | None
    view_weights: float | Auto
    sigma2: float | Auto
    penalty: float | None
    n_neighbors: int | Auto
    weighting: str
    alpha: float
    n_diffusion_steps: int
    n_fused_neighbors: int | Auto
    objective: str
    solver: str
    max_iter: int
    tol: float | Auto
    algorithm: str


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _or_auto(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, v: v if _is_auto(v) else check(f'{name}, unless it is "auto",', v)


_check_size = partial(check_number, allow_zero=True)
_PER_VIEW = ("scaling", "view_weights", "sigma2", "penalty")
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "scaling": partial(check_choice, choices=list(SCALINGS)),
    "view_weights": _or_auto(_check_size),
    "sigma2": _or_auto(check_number),
    "penalty": lambda name, value: None if value is None else _check_size(name, value),
    "n_neighbors": _or_auto(check_count),
    "weighting": partial(check_choice, choices=WEIGHTINGS),
    "alpha": _check_size,
    "n_diffusion_steps": partial(check_count, minimum=0),
    "n_fused_neighbors": _or_auto(check_count),
    "objective": partial(check_choice, choices=("normalized", "unnormalized", "neighborhood")),
    "solver": partial(check_choice, choices=("budget", "penalty")),
    "max_iter": check_count,
    "tol": _or_auto(_check_size),
    "algorithm": partial(check_choice, choices=("auto", "exact", "approximate")),
}


def read_settings(params: dict[str, Any], view_names: Sequence[Any]) -> list[Settings]:
    """Check the keywords, and return each view's."""
    by_view = {name: per_view(name, params[name], view_names) for name in _PER_VIEW}
    views = []
    for number in range(len(view_names)):
        own = params | {name: values[number] for name, values in by_view.items()}
        views.append(Settings(**{name: check(name, own[name]) for name, check in _CHECKS.items()}))
    if params["penalty"] is not None and params["solver"] != "penalty":
        raise ValueError(
            f"penalty has no effect with solver={params['solver']!r}. "
            'Set solver="penalty", or leave penalty at None.'
        )
    if (params["objective"], params["solver"]) == ("neighborhood", "penalty"):
        raise ValueError('objective="neighborhood" has no penalty. Leave solver at "budget".')
    weights = {view.view_weights for view in views}
    if "auto" in weights and not _is_auto(params["view_weights"]):
        raise ValueError('view_weights must be "auto" for all views, or a number for each.')
    if weights == {0}:
        raise ValueError("view_weights are all 0. Give at least one view a weight above 0.")
    return views
