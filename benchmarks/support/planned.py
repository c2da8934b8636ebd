"""Run a fit from its plan, so that a benchmark can change a stage's settings first."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from cdmafs import CDMAFS
from cdmafs._core.arrays import largest
from cdmafs._core.types import Indices, Matrix
from cdmafs._fit.pipeline import run
from cdmafs._fit.plan import make_plan
from cdmafs._input.containers import split
from cdmafs._input.views import read_views


def select_with(
    kind: type,
    changes: dict[str, Any],
    views: Sequence[Matrix],
    budgets: Sequence[Sequence[int]],
    selector: CDMAFS | None = None,
) -> list[list[Indices]]:
    """Select for each row of budgets, with these settings in every part of this kind."""
    study = read_views(split(list(views)))
    stages, algorithm = make_plan((selector or CDMAFS()).get_params(), study, budgets, 0)
    if isinstance(algorithm, kind):
        vars(algorithm).update(changes)
    results = run(study, _changed(stages, kind, changes), algorithm, budgets).results
    return [[np.sort(largest(result.scores, result.count)) for result in row] for row in results]


def _changed(part: Any, kind: type, changes: dict[str, Any]) -> Any:
    if isinstance(part, list):
        return [_changed(item, kind, changes) for item in part]
    if isinstance(part, kind):
        return replace(part, **changes)
    if not is_dataclass(part) or isinstance(part, type):
        return part
    inner = {field.name: getattr(part, field.name) for field in fields(part)}
    return replace(part, **{name: _changed(item, kind, changes) for name, item in inner.items()})
