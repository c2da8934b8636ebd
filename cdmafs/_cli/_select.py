"""The ``cdmafs select`` command: read, fit, write."""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from cdmafs import CDMAFS
from cdmafs._cli._output import as_text, check_targets, write_all, write_csv
from cdmafs._cli._sources import Source, read_sources
from cdmafs._input.samples import UnequalRowsError
from cdmafs.io._view import StoredView, check_blank_rows


def run(arguments: argparse.Namespace) -> None:
    """Select features from the files that `arguments` name."""
    sources = read_sources(arguments)
    folder: Path | None = arguments.reduced
    reduced = {folder / f"{name}{s.suffix}": s for name, s in sources.items()} if folder else {}
    check_targets([*reduced, *filter(None, [arguments.output])], arguments.files)

    selector = _fit(list(sources.values()), arguments)

    views = {name: view for source in sources.values() for name, view in source.views.items()}
    columns = dict(zip(views, selector.selected_, strict=True))
    writers: dict[Path, Callable[[Path], None]] = {
        path: partial(source.write, columns=[columns[name] for name in source.views])
        for path, source in reduced.items()
    }
    rows = list(_result_rows(views, selector))
    if arguments.output:
        writers[arguments.output] = partial(write_csv, rows=rows)
    write_all(writers)
    if not arguments.output:
        write_csv(None, rows)


def _fit(sources: list[Source], arguments: argparse.Namespace) -> CDMAFS:
    """Fit the estimator so that every error about a view also names its file."""
    if sources[0].holds_all_views:
        views, place = sources[0].views, f"{sources[0].path}: "
    else:
        views, place = {str(s.path): view for s in sources for view in s.views.values()}, ""
    settings = {
        "impute": arguments.impute,
        "algorithm": arguments.algorithm,
        "n_threads": arguments.threads,
        "verbose": sys.stderr.isatty(),
    }
    build = CDMAFS.paper if arguments.paper else CDMAFS
    try:
        check_blank_rows(views)
        given = {name: value for name, value in settings.items() if value is not None}
        return build(arguments.n_features, **given).fit(views)
    except UnequalRowsError as error:
        raise ValueError(
            f"{place}{error} Write NA for the values of a missing sample, or pass "
            "--features-in-rows if the samples are the columns."
        ) from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}{error}") from error


def _result_rows(views: dict[str, StoredView], selector: CDMAFS) -> Iterator[tuple[object, ...]]:
    yield "view", "feature", "rank", "score"
    for i, (name, view) in enumerate(views.items()):
        ranks, scores = selector.ranking_[i], selector.scores_[i]
        for j in sorted(selector.selected_[i].tolist(), key=ranks.__getitem__):
            yield as_text(name), as_text(view.feature_name(j)), ranks[j], f"{scores[j]:.6g}"
