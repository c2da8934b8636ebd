"""Checks of scalar settings."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a setting that must be a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_threads(value: Any) -> int | None:
    """Return a count of threads, or None where the caller leaves it to us."""
    return None if value is None or value == -1 else check_count("n_threads", value)


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return a setting that must be a finite number above zero, or at zero if allowed."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return number
    bound = "of at least 0" if allow_zero else "above 0"
    raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> Any:
    """Return a setting that must be one of `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def per_view(name: str, value: Any, view_names: Sequence[Any]) -> list[Any]:
    """Spread a setting over the views: one value for all, a sequence, or a dict by view name."""
    if isinstance(value, Mapping):
        if set(value) != set(view_names):
            raise ValueError(
                f"{name} has the keys {list(value)}, but the views are {list(view_names)}. "
                "Give one entry for each view."
            )
        return [value[view] for view in view_names]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        if len(value) != len(view_names):
            raise ValueError(
                f"{name} has {len(value)} entries, but there are {len(view_names)} views. "
                "Give one value for all views, or one for each."
            )
        return list(value)
    return [value] * len(view_names)
