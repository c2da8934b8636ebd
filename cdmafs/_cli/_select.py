"""The ``cdmafs select`` command: read, fit, write."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cdmafs import CDMAFS
from cdmafs._assay import Assay
from cdmafs._cli import ASSAY, _lists, _output
from cdmafs._cli._sources import Source, read_sources
from cdmafs._core.exceptions import import_extra
from cdmafs._core.files import Copies, check_targets, write_all
from cdmafs._input.containers import split
from cdmafs._input.samples import DisjointIdsError, Samples, UnequalRowsError, match_samples
from cdmafs._report import is_report, render
from cdmafs.io._reading import StoredView
from cdmafs.io._table.sheets import read_list

# The heading of each flag's column in a table. Covariates have several columns.
_LISTS = ("include", "exclude", "candidates")
_ANNOTATIONS = {"labels": "label", "batches": "batch", "covariates": ""}


def run(arguments: Namespace) -> str:
    """Select features from the files that `arguments` name, and say what was read."""
    if arguments.report:
        import_extra("jinja2", "A report")
    named = {flag: name for flag in _ANNOTATIONS if (name := getattr(arguments, flag)) is not None}
    files = {k: p for k, name in named.items() if (p := Path(name)).exists() and not p.is_dir()}
    tables = {k: read_list(path, arguments.encoding, of_samples=True) for k, path in files.items()}
    # Any column without repeats in a table about the samples could hold their IDs.
    listed = [set(c) for table in tables.values() for _, c in table[1:].items() if c.is_unique]
    sources = read_sources(arguments, listed)
    views, labels = _name_views(sources)
    copies = Copies(arguments.reduced, [name + source.suffix for name, source in sources.items()])
    targets = [(arguments.output, _output.is_result), (arguments.explain, _output.is_evidence)]
    inputs = [*arguments.files, *files.values(), *map(vars(arguments).get, [*_LISTS, "costs"])]
    check_targets([*copies.targets(), *targets, (arguments.report, is_report)], inputs)

    # Views go to the estimator under labels that name their files, and so do its errors.
    labelled = dict(zip(labels, views.values(), strict=True))
    with _naming(sources):
        samples = match_samples(split(labelled))
    selector = _build(views, labels, sources, arguments)
    annotations = _read_annotations(named, tables, sources, samples)
    contents, verdicts = {}, []
    with _naming(sources):
        selector.fit(labelled, **annotations)
        contents[arguments.output] = _output.as_csv(_output.result_table(views, selector))
        if arguments.explain:
            table = selector.explain(labelled, annotations.get("graph"))
            evidence = _output.evidence_table(views, selector, table)
            contents[arguments.explain] = _output.as_csv(evidence)
        if arguments.report:
            graph = annotations.get("graph")
            page, verdict = render(selector, labelled, graph, None, annotations, list(views))
            contents[arguments.report], verdicts = page, [f"  The report's verdict: {verdict}."]

    selected = iter(selector.selected_)
    reducers = [partial(s.write, [next(selected) for _ in s.views]) for s in sources.values()]
    writers = {path: partial(Path.write_bytes, data=contents[path]) for path in contents if path}
    with _naming(sources):  # the formats' libraries may refuse some data
        write_all(copies.writers(reducers) | writers)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(contents.get(None, b"").decode())
    return "\n".join([*_output.summarize(samples, views, selector, annotations), *verdicts])


def _name_views(sources: dict[str, Source]) -> tuple[dict[str, StoredView], list[str]]:
    """Return the views by their names in the output, and their labels in messages."""
    views, labels = {}, []
    for short, source in sources.items():
        for own, view in source.views.items():
            is_lone, end = own and len(sources) == 1, f":{own}" * (len(source.views) > 1)
            views[own if is_lone else short + end] = view
            labels.append(own if is_lone else f"{source.path}{end}")
    ids = {sample for view in views.values() for sample in view.sample_ids or ()}
    for name, view in views.items():
        # pandas' default index is taken for IDs, where the other views' IDs are among its numbers.
        if ids and view.is_numbered and ids <= set(numbers := list(map(str, range(view.shape[0])))):
            views[name] = replace(view, sample_ids=numbers)
    return views, labels


@contextmanager
def _naming(sources: dict[str, Source]) -> Iterator[None]:
    """Add the file to an error, where the views' labels do not name it."""
    first, *others = sources.values()
    try:
        yield
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        place = "" if others or "" in first.views else f"{first.path}: "
        cure = " If the samples are the columns, pass --features-in-rows or --rows."
        is_unmatched = isinstance(error, DisjointIdsError | UnequalRowsError)
        raise ValueError(f"{place}{error}{cure * is_unmatched}") from error


def _build(
    views: dict[str, Any], labels: list[str], sources: dict[str, Source], arguments: Namespace
) -> CDMAFS:
    pairs = zip(arguments.impute, sources.values(), strict=True)
    imputes = [how for how, source in pairs for _ in source.views]
    settings = {"impute": imputes if len(set(imputes)) > 1 else imputes[0]}
    settings |= {"algorithm": arguments.algorithm, "n_threads": arguments.threads}
    for flag in filter(vars(arguments).get, _LISTS):
        settings[flag] = [own or None for own in _lists.read_features(flag, arguments, views)]
    if assay := {f: value for f in ASSAY if (value := getattr(arguments, f)) is not None}:
        if arguments.costs:
            assay["costs"] = dict(zip(labels, _lists.read_costs(arguments, views), strict=True))
        settings["assay"] = Assay(**assay)
    given: Any = {name: value for name, value in settings.items() if value is not None}
    if scalings := arguments.scaling:
        given["scaling"] = scalings if scalings[1:] else scalings[0]
    if isinstance(counts := arguments.d, dict):
        if unknown := [name for name in counts if name not in views]:
            raise ValueError(f"-d names {unknown[0]!r}, but the views are {list(views)}.")
        counts = list(map(counts.get, views))  # a view without a count gets the default
    make = CDMAFS.paper if arguments.paper else CDMAFS.panel if arguments.panel else CDMAFS
    return make(counts, verbose=sys.stderr.isatty(), **given)


def _read_annotations(named: dict, tables: dict, sources: dict, samples: Samples) -> dict[str, Any]:
    """Take each flag's table or, if there is none, columns of the first annotated input."""
    read_obs, found = next((one.read_obs for one in sources.values() if one.read_obs), None), {}
    for flag, name in named.items():
        key, kind = "graph" if flag == "labels" else flag, _ANNOTATIONS[flag]
        if flag in tables and kind:
            found[key] = _lists.find_groups(name, tables[flag], kind, samples)
        elif flag in tables:
            found[key] = _lists.find_covariates(name, tables[flag], samples)
        elif read_obs is None:
            raise ValueError(f"{name}: No such file, and no input has obs.")
        elif kind:
            found[key] = read_obs(name, f"--{flag}")
        else:
            found[key] = {k: read_obs(k, f"--{flag}") for k in map(str.strip, name.split(","))}
    return found
