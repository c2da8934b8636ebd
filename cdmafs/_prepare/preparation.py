"""The first stage as a whole: scale a view, denoise it, and give each column its status."""

from dataclasses import dataclass

import numpy as np

from cdmafs._compute.algorithm import Algorithm
from cdmafs._core.records import Prepared, Status, View
from cdmafs._prepare.components import PCA
from cdmafs._prepare.kinds import KINDS
from cdmafs._prepare.recipes import Recipe
from cdmafs._prepare.scaling import FixedScaling

RECIPES = {"auto": Recipe()} | {kind: Recipe(kind) for kind in KINDS}
SCALINGS: dict[str | None, Recipe | FixedScaling] = {**RECIPES} | {
    name: FixedScaling(name) for name in ("unit", "standard", "tfidf", None)
}


def recipe_for(scaling: str | None) -> Recipe:
    """Return a kind's recipe, or for any other scaling the one that recognises the kind."""
    return Recipe(scaling if scaling in KINDS else None, warns=False)


@dataclass(frozen=True)
class Preparation:
    """How to prepare one view."""

    scaling: Recipe | FixedScaling
    pca: PCA | None

    def __call__(self, view: View, algorithm: Algorithm) -> Prepared:
        """Prepare a view. Being included gives a column no more say in its structure."""
        n_threads = algorithm.workers.n_threads
        prepared = self.scaling(view, algorithm.precision(view.values), n_threads)
        prepared = self.pca(prepared, n_threads) if self.pca else prepared
        prepared.status[view.included] = Status.INCLUDED
        is_copy = np.isin(prepared.originals, prepared.originals[view.included])
        return prepared.barring(is_copy, Status.COPY)
