"""What the command writes: its tables, and a summary of what was read."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cdmafs import CDMAFS
from cdmafs._core.files import starts_with
from cdmafs._input.covariates import is_continuous
from cdmafs._input.labels import in_sample_order
from cdmafs._input.samples import Samples
from cdmafs.io._reading import StoredView

is_result = starts_with(rb"view,feature,rank,score,gain\r?\n")
is_evidence = starts_with(rb"view,feature,selected,own,")


def escaped(name: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if isinstance(name, str) and name.startswith(tuple("=+-@\t\r")) else name


def as_csv(table: pd.DataFrame) -> bytes:
    """Return a table of results as UTF-8, whatever the locale."""
    layout = {"index": False, "float_format": "%.6g", "na_rep": "NA", "lineterminator": "\n"}
    return table.map(escaped).to_csv(**layout).encode()


def result_table(views: dict[str, StoredView], selector: CDMAFS) -> pd.DataFrame:
    """List each view's selected features by rank."""
    rows, measures = [], (selector.ranking_, selector.scores_, selector.gains_)
    for i, (name, view) in enumerate(views.items()):
        for j in sorted(selector.selected_[i], key=selector.ranking_[i].__getitem__):
            rows.append((name, view.feature_name(j), *(measure[i][j] for measure in measures)))
    return pd.DataFrame(rows, columns=["view", "feature", "rank", "score", "gain"])


def evidence_table(views: dict[str, StoredView], selector: CDMAFS, table: Any) -> pd.DataFrame:
    """Name the views and features in the table of `explain` as in the command's result."""
    parts = []
    for (name, view), known in zip(views.items(), selector.feature_names_, strict=True):
        own, table = table[: len(known)], table[len(known) :]
        shown = list(map(view.feature_name, range(len(known))))
        renamed = dict(zip(known, shown, strict=True))
        others = {column: own[column].map(renamed) for column in ("represented_by", "stand_in")}
        parts.append(own.assign(view=name, feature=shown, **others))
    return pd.concat(parts)


def write_tables(sheets: list[str], views: Any, columns: list[Any], target: Path) -> None:
    """Write these columns of each view, the way that its table lay."""
    tables = []
    for view, kept in zip(views, columns, strict=True):
        names = view.feature_names and [view.feature_names[j] for j in kept]
        frame = pd.DataFrame(view.values[:, kept], view.sample_ids, names).rename_axis("sample")
        frame = frame.T.rename_axis("feature") if view.features_in_rows else frame
        index, header = (not isinstance(axis, pd.RangeIndex) for axis in frame.axes)
        tables.append((frame, {"index": index, "header": header, "na_rep": "NA"}))
    if target.suffix == ".xlsx":
        with pd.ExcelWriter(target, engine="openpyxl") as book:
            for sheet, (frame, layout) in zip(sheets, tables, strict=True):
                frame.to_excel(book, sheet_name=sheet, **layout)
                for cell in (c for row in book.sheets[sheet] for c in row if c.data_type in "fe"):
                    cell.data_type = "s"  # a name is never a formula
    elif target.suffix == ".parquet":
        frame.rename(columns=str).to_parquet(target, index=index)
    else:
        layout = tables[0][1] | {"sep": "\t" if target.suffix == ".tsv" else ","}
        frame = frame.rename(index=escaped, columns=escaped)
        frame.to_csv(target, float_format=lambda x: repr(float(x)).removesuffix(".0"), **layout)


def summarize(samples: Samples, views: dict, selector: CDMAFS, annotations: dict) -> Iterator[str]:
    """Yield a line on the samples, a few on each view, and one on each list or annotation."""
    if len(views) > 1 and samples.is_by_id:
        in_all = len(set.intersection(*(set(own.tolist()) for own in samples.positions)))
        yield f"matched {in_all:,} samples by ID in every view, of {samples.count:,} in all."
    else:
        verb, how = ("matched", " by position") if len(views) > 1 else ("read", "")
        yield f"{verb} {samples.count:,} samples{how}."
    for (name, view), kind in zip(views.items(), selector._descriptions, strict=True):
        layout = ", with features in rows" * view.features_in_rows
        origin = f", read as {view.format or 'a table'}{layout}" if view.format or layout else ""
        yield f"  View {name!r} holds {kind or 'values'}{origin}."
        for axis, names in enumerate([view.sample_ids, view.feature_names]):
            shown = _first([repr(name) for name in (names or [])[:4]], 3) or "without names"
            yield f"    {view.shape[axis]:,} {('samples', 'features')[axis]}: {shown}"
        if view.omitted:
            yield f"    left out: {_first(view.omitted)}"
    for key, title in ("include", "Included"), ("exclude", "Excluded"), ("candidates", "Candidate"):
        if listed := selector.get_params()[key]:
            counts = (
                f"{len(set(own or ())):,} of {n!r}"
                for n, own in zip(views, listed, strict=True)
                if own or key != "candidates"
            )
            yield f"  {title} features: {', '.join(counts)}"
    for key, title in ("graph", "Labels"), ("batches", "Batches"):
        if key in annotations:
            sizes = Counter(_of_samples(annotations[key], samples))
            groups = [f"{name!r} ({size:,})" for name, size in sizes.most_common()]
            without = samples.count - sizes.total()
            rest = f"; {without:,} sample(s) have none" * bool(without)
            yield f"  {title}, {len(sizes):,} in all: {_first(groups)}{rest}"
    kinds = []
    for name, column in annotations.get("covariates", {}).items():
        values = _of_samples(column, samples)
        kind = "a score" if is_continuous(column, values) else f"{len(set(values)):,} categories"
        kinds.append(f"{name!r} ({kind})")
    yield from [f"  Covariates: {', '.join(kinds)}"] * bool(kinds)


def _of_samples(column: Any, samples: Samples) -> list[Any]:
    """Return the entries that are given, less those about samples that no view has."""
    return in_sample_order(column, samples.ids, "", may_lack=True).iloc[:, 0].dropna().tolist()


def _first(items: Sequence[str], count: int = 8) -> str:
    return ", ".join([*items[:count], *["..."] * (len(items) > count)])
