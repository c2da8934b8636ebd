"""Run a fit in which a benchmark has changed a stage's settings."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any
from unittest import mock

from cdmafs._fit.plan import make_plan

from cdmafs import CDMAFS
from cdmafs._core.types import Indices, Matrix


def select_with(
    kind: type,
    changes: dict[str, Any],
    views: Sequence[Matrix],
    budgets: Sequence[Sequence[int]],
    selector: CDMAFS | None = None,
) -> list[list[Indices]]:
    """Select for each row of budgets, with these settings in every part of this kind."""

    def changed_plan(*arguments: Any) -> tuple[Any, Any]:
        stages, algorithm = make_plan(*arguments)
        if isinstance(algorithm, kind):
            vars(algorithm).update(changes)
        return _changed(stages, kind, changes), algorithm

    with mock.patch("cdmafs._fit.whole.make_plan", changed_plan):
        return [fit.selected_ for fit in (selector or CDMAFS()).fit_budgets(views, budgets)]


def _changed(part: Any, kind: type, changes: dict[str, Any]) -> Any:
    if isinstance(part, list):
        return [_changed(item, kind, changes) for item in part]
    if isinstance(part, kind):
        return replace(part, **changes)
    if not is_dataclass(part) or isinstance(part, type):
        return part
    inner = {field.name: getattr(part, field.name) for field in fields(part)}
    return replace(part, **{name: _changed(item, kind, changes) for name, item in inner.items()})
