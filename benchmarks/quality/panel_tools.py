"""Published tools that design a panel, run from their own packages. Only scGIST reads the types.

They take minutes and need PyTorch and TensorFlow. So their genes and times are saved, and an
environment without those packages can score them again.
"""

import hashlib
import importlib
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from benchmarks.quality.panel_rivals import variable_candidates
from benchmarks.quality.panel_score import log_normalize
from benchmarks.support.cache import Cache
from cdmafs._core.types import Floats, Indices, Matrix, Sparse


def run_scmer(scmer: ModuleType, genes: Sparse, _: Indices, size: int) -> Indices:
    """Let SCMER search for the penalty that leaves `size` genes or a few more, and cut those."""
    candidates, X = _z_scores(genes)
    slack = max(size // 10, 1)
    model = scmer.UmapL1.tune(
        size + slack,
        X,
        X_teacher=PCA(20, random_state=0).fit_transform(X),  # as `n_pcs=20` does, but seeded
        tolerance=slack,
        min_lasso=1e-4,  # weaker penalties leave hundreds of genes, and each costs a whole fit
        smallest_log10_fold_change=0.01,
        n_threads=1,
        # On several threads, its default, SCMER takes the perplexity's logarithm to base 2, and on
        # one to base e. This value makes one thread match the default of 30.
        perplexity=np.exp(np.log2(30)),
    )
    return candidates[np.argsort(-model.w)[: min(size, model.get_mask().sum())]]


def run_genecover(genecover: ModuleType, genes: Sparse, _: Indices, size: int) -> Indices:
    """Run geneCover's greedy solver, and again on the other genes while the panel is short."""
    # Its tutorial keeps the genes of 100 spots in about 3,600.
    candidates = np.flatnonzero((genes > 0).mean(axis=0) >= 0.03)
    correlations = genecover.gene_gene_correlation(log_normalize(genes)[:, candidates].toarray())
    panel: list[int] = []
    while len(panel) < size:
        rest = np.delete(np.arange(len(candidates)), panel)
        markers = genecover.GeneCover(
            size - len(panel),
            correlations[np.ix_(rest, rest)],
            np.ones(len(rest)),
            lambdaMax=0.9,  # up to its default of 0.3, every threshold leaves far over 30 genes
            solver="Greedy",
        )
        if not markers:
            break
        panel.extend(rest[markers])
    return candidates[panel[:size]]


def run_scgist(scgist: ModuleType, genes: Sparse, types: Indices, size: int) -> Indices:
    """Train scGIST for 200 epochs, with the strictness of its example."""
    candidates, X = _z_scores(genes)
    is_kept = np.bincount(types)[types] > 1  # its stratified split refuses a type of one cell
    classes, codes = np.unique(types[is_kept], return_inverse=True)
    model = scgist.scGIST()
    model.create_model(len(candidates), len(classes), panel_size=size, alpha=1.5)
    model.compile_model()
    model.train_model(X=X[is_kept], y=codes, epochs=200, verbose=0)
    return candidates[model.get_markers_indices()]


def _start_torch() -> None:
    torch = importlib.import_module("torch")
    torch.set_num_threads(1)
    torch.optim.SGD([torch.zeros(1)])  # the first optimiser spends seconds on imports


def _start_tensorflow() -> None:
    tensorflow = importlib.import_module("tensorflow")
    tensorflow.config.threading.set_intra_op_parallelism_threads(1)
    tensorflow.config.threading.set_inter_op_parallelism_threads(1)
    tensorflow.keras.utils.set_random_seed(0)


def _z_scores(genes: Sparse) -> tuple[Indices, Floats]:
    """Return the highly variable genes, and their z-scores clipped at 10."""
    candidates, X = variable_candidates(genes)
    return candidates, scale(X.astype(float)).clip(-10, 10).astype(np.float32)


@dataclass
class Tool:
    """A `Designer` that runs a package once for each size, unless it has saved that panel."""

    package: str
    run: Callable[[ModuleType, Sparse, Indices, int], Indices]
    start: Callable[[], None] = lambda: None  # sets up its framework, which is not timed
    cpu_seconds: float = 0  # that the last panel took, when it was designed

    def __call__(self, views: list[Matrix], types: Indices, sizes: Sequence[int]) -> list[Indices]:
        """Return a panel for each size. Raise ModuleNotFoundError if that needs the package."""
        genes, cache = views[0], Cache("panel-tools", outlives_code=True)
        cells = hashlib.sha256(genes.toarray().tobytes() + types.tobytes()).hexdigest()[:16]
        panels = []
        for size in sizes:
            design = partial(self._design, genes, types, size)
            saved = cache.get(f"{self.package},{cells},{size}", design)
            if len(saved["genes"]) < size:
                print(f"{self.package} gave {len(saved['genes'])} of {size} genes", file=sys.stderr)
            self.cpu_seconds = saved["cpu_seconds"]
            panels.append(np.array(saved["genes"]))
        return panels

    def _design(self, genes: Sparse, types: Indices, size: int) -> dict[str, Any]:
        # Imports are not timed.
        package, _ = map(importlib.import_module, [self.package, "scanpy"])
        self.start()
        with threadpool_limits(1), redirect_stdout(sys.stderr):
            start = time.process_time()
            panel = self.run(package, genes, types, size)
            return {"genes": panel.tolist(), "cpu_seconds": time.process_time() - start}


TOOLS = {
    "SCMER": Tool("scmer", run_scmer, _start_torch),
    "geneCover": Tool("genecover", run_genecover),
    "scGIST, with labels": Tool("scgist", run_scgist, _start_tensorflow),
}
