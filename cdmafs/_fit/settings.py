"""The estimator's keywords, checked once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from cdmafs._assay import Assay
from cdmafs._compute.cluster import check_client
from cdmafs._compute.lazy import Scheduler
from cdmafs._core.types import Auto, Floats
from cdmafs._fuse.fusion import LEAST_SHARE
from cdmafs._input.constraints import check_assay
from cdmafs._input.keywords import check_choice, check_count, check_number, check_threads, per_view
from cdmafs._neighbors import WEIGHTINGS
from cdmafs._prepare.recipes import RECIPES
from cdmafs._prepare.scaling import FIXED_SCALINGS
from cdmafs._system.pools import count_threads

SCALINGS = (*RECIPES, *FIXED_SCALINGS)


@dataclass(frozen=True)
class Settings:
    """The keywords under the estimator's names. A list has an entry for each view."""

    scaling: list[str | None]
    sigma2: list[float | Auto]
    penalty: list[float | None]
    view_weights: Floats | Auto  # of which the largest is 1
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
    n_threads: int | None  # as given, for a cluster's workers
    assay: Assay  # without limits, if none was given
    seed: int
    scheduler: Scheduler  # with this process's count of threads, the client, and `verbose`


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _or_auto(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, v: v if _is_auto(v) else check(f'{name}, unless it is "auto",', v)


_check_size = partial(check_number, allow_zero=True)
_PER_VIEW: dict[str, Callable[[str, Any], Any]] = {
    "scaling": partial(check_choice, choices=SCALINGS),
    "view_weights": _or_auto(_check_size),
    "sigma2": _or_auto(check_number),
    "penalty": lambda name, value: None if value is None else _check_size(name, value),
}
_SHARED: dict[str, Callable[[str, Any], Any]] = {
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
    "n_threads": lambda _, value: check_threads(value),
}


def read_settings(params: dict, view_names: Sequence[Any], client: Any = None) -> Settings:
    """Check the keywords, before any view is read."""
    checked: dict[str, Any] = {
        name: [check(name, own) for own in per_view(name, params[name], view_names)]
        for name, check in _PER_VIEW.items()
    } | {name: check(name, params[name]) for name, check in _SHARED.items()}
    if params["penalty"] is not None and params["solver"] != "penalty":
        raise ValueError(
            f"penalty has no effect with solver={params['solver']!r}. "
            'Set solver="penalty", or leave penalty at None.'
        )
    if (params["objective"], params["solver"]) == ("neighborhood", "penalty"):
        raise ValueError('objective="neighborhood" has no penalty. Leave solver at "budget".')
    is_auto = _is_auto(params["view_weights"])
    checked["view_weights"] = "auto" if is_auto else _relative_weights(checked["view_weights"])
    checked["assay"] = check_assay(params)
    if client is not None:
        check_client(client)
    scheduler = Scheduler(count_threads(checked["n_threads"]), client, bool(params["verbose"]))
    return Settings(**checked, seed=_draw_seed(params["random_state"]), scheduler=scheduler)


def _relative_weights(weights: list[Any]) -> Floats:
    if "auto" in weights:
        raise ValueError('view_weights must be "auto" for all views, or a number for each.')
    if not any(weights):
        raise ValueError("view_weights are all 0. Give at least one view a weight above 0.")
    given = np.array(weights)
    return np.where(given > 0, np.maximum(given / given.max(), LEAST_SHARE), 0)


def _draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if random_state is None:  # NumPy's global generator belongs to the caller
        return _draw_seed(np.random.default_rng())
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            f"random_state must be None, a seed from 0 to 2**32 - 1 or a NumPy generator, "
            f"not {random_state!r}."
        ) from error
