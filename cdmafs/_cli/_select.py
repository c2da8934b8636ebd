"""The ``cdmafs select`` command: read, fit, write."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from cdmafs import CDMAFS
from cdmafs._cli._lists import read_covariates, read_features, read_groups, read_id_columns
from cdmafs._cli._orientation import ask_for_orientation
from cdmafs._cli._output import as_text, check_outside_tenx, check_targets, write_csv
from cdmafs._cli._sources import Source, read_sources
from cdmafs._cli._summary import summarize, summarize_annotations, summarize_lists
from cdmafs._cli._views import check_blank_rows, name_views
from cdmafs._core.extras import import_extra
from cdmafs._core.files import checksum, starts_with, write_all
from cdmafs._fitted import descriptions_of
from cdmafs._input.containers import split
from cdmafs._input.samples import DisjointIdsError, Samples, UnequalRowsError, match_samples
from cdmafs._report import is_report, render, require_extra
from cdmafs.io._view import StoredView

_IS_RESULT = starts_with(rb"view,feature,rank,score,gain\r?\n")
_IS_EVIDENCE = starts_with(rb"view,feature,selected,own,")
# A reduced copy looks like any data file, so this file beside it lists the checksums of ours.
_RECORD = ".cdmafs-checksums"


def run(arguments: argparse.Namespace) -> str:
    """Select features from the files that `arguments` name, and say what was read."""
    if arguments.explain:
        import_extra("pandas", "--explain")
    if arguments.report:
        require_extra()
    named = arguments.labels, arguments.batches, arguments.covariates
    tables = [Path(name) for name in named if _is_file(name)]
    listed = [ids for path in tables for ids in read_id_columns(path, arguments.encoding)]
    sources = read_sources(arguments, listed)
    views, labels = name_views(sources)
    folder: Path | None = arguments.reduced
    reduced = [
        (folder / f"{name}{ending}", name, write)
        for name, source in sources.items()
        for ending, write in source.writers.items()
        if folder
    ]
    inputs = [path for source in sources.values() for path in (source.path, *source.companions)]
    inputs += filter(None, [arguments.include, arguments.exclude, *tables])
    targets = [path for path, *_ in reduced]
    record = folder / _RECORD if folder else None
    sums = record.read_text().split() if record and record.is_file() else []
    outputs = [
        *((path, lambda old: checksum(old) in sums) for path in targets),
        (record, Path.is_file),
        (arguments.output, _IS_RESULT),
        (arguments.explain, _IS_EVIDENCE),
        (arguments.report, is_report),
    ]
    check_targets([(path, is_ours) for path, is_ours in outputs if path], inputs)
    for source in sources.values():
        if source.companions:
            check_outside_tenx(targets, source.path)

    # Views go to the estimator under labels that name their files, and so do its errors.
    labelled = dict(zip(labels, views.values(), strict=True))
    with _naming(sources):
        check_blank_rows(labelled)
        samples = match_samples(split(labelled))
    ask_for_orientation(labelled)
    imputes = [source.impute for source in sources.values() for _ in source.views]
    selector = _build(views, imputes, arguments)
    annotations = _read_annotations(arguments, sources, samples)
    writers: dict[Path, Callable[[Path], object]] = {}
    verdicts = []
    with _naming(sources):
        selector.fit(labelled, **annotations)
        if arguments.explain:
            rows = list(_evidence_rows(views, selector, selector.explain(labelled)))
            writers[arguments.explain] = partial(write_csv, rows=rows)
        if arguments.report:
            page, verdict = render(
                selector, labelled, annotations.get("graph"), None, annotations, list(views)
            )
            writers[arguments.report] = partial(Path.write_bytes, data=page)
            verdicts.append(f"  The report's verdict: {verdict}.")

    selected = iter(selector.selected_)
    columns = {name: [next(selected) for _ in source.views] for name, source in sources.items()}
    writers |= {path: partial(_reduce, write, columns[name], sums) for path, name, write in reduced}
    if record:
        writers[record] = lambda draft: draft.write_text("\n".join(dict.fromkeys(sums)))
    rows = list(_result_rows(views, selector))
    if arguments.output:
        writers[arguments.output] = partial(write_csv, rows=rows)
    write_all(writers)
    if not arguments.output:
        write_csv(None, rows)
    lines = summarize(samples, views, descriptions_of(selector))
    lists = summarize_lists(list(views), selector.get_params())
    return "\n".join([*lines, *lists, *summarize_annotations(samples, annotations), *verdicts])


@contextmanager
def _naming(sources: dict[str, Source]) -> Iterator[None]:
    """Add the file to an error, where the views' labels do not name it."""
    first, *others = sources.values()
    place = "" if others or "" in first.views else f"{first.path}: "
    try:
        yield
    except UnequalRowsError as error:
        raise ValueError(
            f"{place}{error} Write NA for the values of a missing sample, or pass "
            "--features-in-rows if the samples are the columns."
        ) from error
    except DisjointIdsError as error:
        raise ValueError(
            f"{place}{error} If the samples are the columns, pass --features-in-rows, or --rows "
            "with a word for each file."
        ) from error
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{place}{error}") from error


def _build(
    views: dict[str, StoredView], imputes: list[str | None], arguments: argparse.Namespace
) -> CDMAFS:
    settings = {
        "impute": imputes if len(set(imputes)) > 1 else imputes[0],
        "algorithm": arguments.algorithm,
        "n_threads": arguments.threads,
        "verbose": sys.stderr.isatty(),
    }
    for name in ("include", "exclude"):
        if path := getattr(arguments, name):
            is_strict = name == "include" or arguments.strict_exclude
            settings[name] = read_features(
                path, views, arguments.encoding, name, is_strict=is_strict
            )
    given = {name: value for name, value in settings.items() if value is not None}
    if "scaling" in arguments:
        given["scaling"] = arguments.scaling
    make = CDMAFS.paper if arguments.paper else CDMAFS.panel if arguments.panel else CDMAFS
    return make(_counts(arguments.n_features, list(views)), **given)


def _counts(given: Any, names: list[str]) -> Any:
    """Put counts by name in the views' order. A view without one gets the default."""
    if not isinstance(given, dict):
        return given
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"-d names {unknown[0]!r}, but the views are {names}.")
    return [given.get(name) for name in names]


def _is_file(name: str | None) -> bool:
    return name is not None and Path(name).exists() and not Path(name).is_dir()


def _read_annotations(
    arguments: argparse.Namespace, sources: dict[str, Source], samples: Samples
) -> dict[str, Any]:
    """Read each flag's file or, if there is none, columns of the first annotated input."""
    read_column = next((s.read_column for s in sources.values() if s.read_column), None)
    found, encoding = {}, arguments.encoding
    for key, flag, kind in ("graph", "labels", "label"), ("batches", "batches", "batch"):
        if (name := getattr(arguments, flag)) is None:
            continue
        if read_column is None or _is_file(name):
            found[key] = read_groups(Path(name), kind, samples, encoding)
        else:
            found[key] = read_column(name, f"--{flag}")
    if (name := arguments.covariates) is None:
        return found
    if read_column is None or _is_file(name):
        return found | {"covariates": read_covariates(Path(name), samples, encoding)}
    keys = map(str.strip, name.split(","))
    return found | {"covariates": {key: read_column(key, "--covariates") for key in keys}}


def _reduce(write: Callable[..., None], columns: list[Any], sums: list[str], target: Path) -> None:
    try:
        write(target, columns)
        sums.append(checksum(target))
    except (KeyError, RuntimeError, TypeError) as error:  # how the formats' libraries refuse data
        raise ValueError(f"{target.name} could not be written ({error}).") from error


def _result_rows(views: dict[str, StoredView], selector: CDMAFS) -> Iterator[tuple[object, ...]]:
    yield "view", "feature", "rank", "score", "gain"
    for i, (name, view) in enumerate(views.items()):
        ranks, measures = selector.ranking_[i], (selector.scores_[i], selector.gains_[i])
        for j in sorted(selector.selected_[i].tolist(), key=ranks.__getitem__):
            yield (
                as_text(name),
                as_text(view.feature_name(j)),
                ranks[j],
                *(f"{own[j]:.6g}" for own in measures),
            )


def _evidence_rows(
    views: dict[str, StoredView], selector: CDMAFS, table: Any
) -> Iterator[tuple[object, ...]]:
    """Yield the table of `explain`, with views and features named as in the command's result."""

    def number(value: float) -> str:
        return "NA" if value != value else f"{value:.6g}"

    yield tuple(table.columns)
    rows = table.itertuples(index=False)
    for (name, view), known in zip(views.items(), selector.feature_names_, strict=True):
        shown = [as_text(view.feature_name(j)) for j in range(len(known))]
        rename = dict(zip(known, shown, strict=True))
        for feature, row in zip(shown, rows, strict=False):
            measures = map(number, (row.own, row.shared, row.q_value))
            stand_in = rename.get(row.represented_by, "NA"), number(row.correlation)
            yield as_text(name), feature, row.selected, *measures, *stand_in
