"""Projected quasi-Newton minimisation over a convex set (Schmidt et al., AISTATS 2009).

Each iteration builds an L-BFGS model of the function, minimises the model over the set by a few
spectral projected gradient steps, and backtracks along the way there.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cdmafs._core.types import Floats

Function: TypeAlias = Callable[[Floats], tuple[float, Floats]]
Projection: TypeAlias = Callable[[Floats], Floats]

_CORRECTIONS = 10
_MODEL_STEPS = 10
_MAX_BACKTRACKS = 20
_ARMIJO = 1e-4


@dataclass(frozen=True)
class Solution:
    """Where a minimisation ended."""

    x: Floats
    gradient: Floats
    history: list[float]  # the value at the start and after each iteration
    converged: bool


def minimize(
    function: Function, start: Floats, project: Projection, max_iter: int = 200, tol: float = 1e-6
) -> Solution:
    """Minimise a smooth function over the set that `project` maps onto.

    It has converged when an iteration gains, and its model foresaw, at most `tol` times the
    function's size, or when no feasible step lowers the function. Nothing depends on its scale.
    """
    x = project(start)
    value, gradient = function(x)
    history = [value]
    model = _Model()
    for _ in range(max_iter):
        target = _minimize_model(model, x, gradient, project)
        found = _backtrack(function, x, value, gradient, target)
        if found is None:
            if not model.steps:
                return Solution(x, gradient, history, True)
            model = _Model()
            continue
        foreseen, had_model = float(gradient @ (x - found[0])), bool(model.steps)
        model.learn(found[0] - x, found[2] - gradient)
        x, value, gradient = found
        history.append(value)
        size = max(abs(value), history[0] - value)
        if had_model and max(history[-2] - value, foreseen) <= tol * size:
            return Solution(x, gradient, history, True)
    return Solution(x, gradient, history, False)


class _Model:
    """The L-BFGS matrix in compact form: B = scale I - basis' core basis (Byrd et al., 1994)."""

    def __init__(self) -> None:
        self.steps: deque[Floats] = deque(maxlen=_CORRECTIONS)
        self.changes: deque[Floats] = deque(maxlen=_CORRECTIONS)
        self.scale = 0.0

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in a step and the change that it made to the gradient."""
        curvature = float(step @ change)
        if curvature <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            # The function bends the wrong way here, so the next step can be bolder.
            self.steps.clear()
            self.changes.clear()
            self.scale /= 4
            return
        self.steps.append(step)
        self.changes.append(change)
        self.scale = float(change @ change) / curvature
        # In units of `scale`, the small system is as well conditioned for any size of function.
        self.basis = np.array([*self.steps, *self.changes])
        count = len(self.steps)
        self.basis[count:] /= self.scale
        middle = self.basis @ self.basis.T
        products = middle[:count, count:].copy()
        middle[:count, count:] = np.tril(products, -1)
        middle[count:, :count] = middle[:count, count:].T
        middle[count:, count:] = -np.diag(np.diag(products))
        try:
            self.core = self.scale * np.linalg.inv(middle)
        except np.linalg.LinAlgError:
            self.steps.clear()
            self.changes.clear()

    def times(self, vector: Floats) -> Floats:
        """Return B vector."""
        return self.scale * vector - self.core @ (self.basis @ vector) @ self.basis


def _minimize_model(model: _Model, x: Floats, gradient: Floats, project: Projection) -> Floats:
    """Lower the quadratic model from x by spectral projected gradient steps."""
    if not model.steps:
        # With no curvature known, the first step moves the steepest variable by up to 1.
        model.scale = model.scale or float(np.abs(gradient).max()) or 1.0
        return project(x - gradient / model.scale)
    point, slope, length = x, gradient, 1 / model.scale
    values = [0.0]
    for _ in range(_MODEL_STEPS):
        trial = project(point - length * slope)
        direction = trial - point
        descent = float(slope @ direction)
        if descent >= 1e-4 * min(values):
            break
        bend = model.times(direction)
        curvature = float(direction @ bend)
        if curvature <= 0:
            break
        # The search is non-monotone. Where it refuses the step, the best one is known exactly.
        fraction = 1.0
        if values[-1] + descent + curvature / 2 > max(values) + _ARMIJO * descent:
            fraction = -descent / curvature
        point = trial if fraction == 1 else point + fraction * direction
        slope = slope + fraction * bend
        values.append(values[-1] + fraction * descent + fraction**2 * curvature / 2)
        length = float(direction @ direction) / curvature
    return point


def _backtrack(
    function: Function, x: Floats, value: float, gradient: Floats, target: Floats
) -> tuple[Floats, float, Floats] | None:
    """Find a point between x and `target` that meets Armijo's condition, if there is one."""
    direction = target - x
    descent = float(gradient @ direction)
    length, point = 1.0, target
    for _ in range(_MAX_BACKTRACKS):
        if not -length * descent > 1e-14 * abs(value):
            break
        new_value, new_gradient = function(point)
        if new_value <= value + _ARMIJO * length * descent:
            return point, new_value, new_gradient
        ends = length * descent, length * float(new_gradient @ direction)
        length *= _cubic_minimum(new_value - value, *ends)
        point = x + length * direction
    return None


def _cubic_minimum(rise: float, start_slope: float, end_slope: float) -> float:
    """Minimise, within [0.1, 0.6], the cubic on [0, 1] that has this rise and these slopes."""
    if not np.isfinite([rise, end_slope]).all():
        return 0.1
    middle = start_slope + end_slope - 3 * rise
    root = np.sqrt(max(middle**2 - start_slope * end_slope, 0))
    denominator = end_slope - start_slope + 2 * root
    if denominator <= 0:
        return 0.5
    return float(np.clip(1 - (end_slope + root - middle) / denominator, 0.1, 0.6))
