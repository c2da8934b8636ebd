"""Regenerate the paper's accuracy and NMI tables, and its plot of NMI against alpha."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import ParameterGrid
from tqdm import tqdm

from benchmarks.paper.experiment import BUDGETS, SOURCES, Experiment, format_figures, prepare
from benchmarks.paper.published import PUBLISHED
from benchmarks.support.cache import Cache
from benchmarks.support.report import print_table

# Each row of the tables, with the settings that it searches.
METHODS = {
    "All features": (),
    "Random": ("seed",),
    "Variance": (),
    "LS": (),
    "UDFS": ("gamma", "ridge"),
    "RSFS": ("alpha", "beta", "nu"),
    "MVFS": ("alpha", "beta"),
    "MVUFS": ("alpha", "beta"),
    "CDMA-FS": (),
}
MEASURES = {"accuracy": "accuracy", "nmi": "NMI"}

# For each setting of a method, for each budget, the clustering scores.
Results = list[list[dict[str, float]]]


@dataclass(frozen=True)
class Plan:
    """How much of the experiment to run."""

    data_sets: tuple[str, ...] = tuple(SOURCES)
    n_samples: int | None = None
    budgets: tuple[int, ...] = BUDGETS
    grid: tuple[float, ...] = (0.1, 1.0, 10.0)
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)
    alphas: tuple[float, ...] = (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
    plotted_budget: int = 300

    def settings(self, method: str) -> list[dict[str, Any]]:
        """List the settings under which a method runs."""
        axes = {name: self.seeds if name == "seed" else self.grid for name in METHODS[method]}
        return list(ParameterGrid(axes))


QUICK = Plan(
    data_sets=("BBC Sport", "BlogCatalog"),
    n_samples=120,
    budgets=(100,),
    grid=(1.0,),
    seeds=(0, 1),
    alphas=(1e-5, 10.0),
    plotted_budget=100,
)


def measure(experiment: Experiment, method: str, plan: Plan) -> Results:
    """Score one method under each of its settings and each budget."""
    return [
        [experiment.score(experiment.select(method, d, **settings)) for d in plan.budgets]
        for settings in tqdm(plan.settings(method), f"{experiment.name}, {method}", leave=False)
    ]


def tabulate(name: str, key: str, results: dict[str, Results], plan: Plan) -> None:
    """Set one measure on one data set beside the published figures."""
    rows = []
    for method, by_setting in results.items():
        values = np.array([[scores[key] for scores in by_budget] for by_budget in by_setting])
        ours = np.c_[values.max(axis=0), np.median(values, axis=0)] if len(values) > 1 else values.T
        theirs = dict(zip(BUDGETS, PUBLISHED[name, key].get(method, ()), strict=False))
        entries = [
            format_figures(figures) + (f" ({format_figures(theirs[d])})" if theirs else "")
            for d, figures in zip(plan.budgets, ours, strict=True)
        ]
        rows.append([method, *entries])
    header = ["Method", *(f"d = {d}" for d in plan.budgets)]
    print_table(f"{name}, {MEASURES[key]}", header, rows)


def plot_alphas(experiments: list[Experiment], plan: Plan, path: Path) -> None:
    """Draw CDMA-FS's NMI against alpha, one panel per data set."""
    figure = Figure(figsize=(2.6 * len(experiments), 3), layout="constrained")
    panels = figure.subplots(ncols=len(experiments), sharey=True)
    for panel, experiment in zip(panels, experiments, strict=True):
        scores = [
            experiment.score(experiment.select("CDMA-FS", plan.plotted_budget, alpha=alpha))
            for alpha in tqdm(plan.alphas, f"{experiment.name}, alpha", leave=False)
        ]
        means, deviations = ([result[key] for result in scores] for key in ("nmi", "nmi_std"))
        label = f"CDMA-FS, d = {plan.plotted_budget} (mean and deviation over k-means runs)"
        panel.errorbar(plan.alphas, means, deviations, marker="o", markersize=4, label=label)
        unselected = experiment.score(experiment.select("All features", 0))["nmi"]
        panel.axhline(unselected, color="gray", linestyle="--", label="All features")
        panel.set(title=experiment.name, xscale="log", xlabel="alpha")
    panels[0].set(ylabel="NMI", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run the experiment, resuming from the saved results, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that checks the command")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--plot", type=Path, help="default: alpha.png beside the saved results")
    arguments = parser.parse_args()
    plan = QUICK if arguments.quick else Plan()
    cache = Cache("paper", quick=arguments.quick)
    experiments = [prepare(name, cache, plan.n_samples) for name in plan.data_sets]
    print("Ours, then (the paper's); best/median where there are several settings or draws.")
    for experiment in tqdm(experiments, "Data sets"):
        results = {method: measure(experiment, method, plan) for method in arguments.methods}
        for key in MEASURES:
            tabulate(experiment.name, key, results, plan)
    if "CDMA-FS" in arguments.methods:
        path = arguments.plot or cache.folder / "alpha.png"
        plot_alphas(experiments, plan, path)
        print(f"\nThe plot is in {path}.")


if __name__ == "__main__":
    main()
