"""Value and gradient by automatic differentiation, and other libraries' selectors.

Each returns the call to time, and skips the benchmark if its library is not installed.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytest

from cdmafs._core.types import Matrix, Sparse
from tests import twins


def pytorch(X: Matrix, graph: Sparse) -> Callable[[], object]:
    """Differentiate the dense kernel with PyTorch."""
    torch = pytest.importorskip("torch")
    data, target = torch.tensor(twins.dense(X)), torch.tensor(twins.center(graph.toarray()))

    def evaluate() -> object:
        s = torch.ones(data.shape[1], dtype=data.dtype, requires_grad=True)
        scaled = data * s
        norms = (scaled * scaled).sum(dim=1)
        kernel = torch.addmm(-norms[:, None] - norms, scaled, scaled.T, alpha=2).exp()
        return torch.autograd.grad((target * kernel).sum(), s)

    return evaluate


def keops(X: Matrix, graph: Sparse) -> Callable[[], object]:
    """Differentiate the centring term with KeOps, and the graph's edges with PyTorch."""
    torch, lazy = pytest.importorskip("torch"), pytest.importorskip("pykeops.torch").LazyTensor
    data, n = torch.tensor(twins.dense(X)), X.shape[0]
    rows, columns = (torch.tensor(ends.astype(np.int64)) for ends in graph.nonzero())
    degrees = torch.tensor(graph.sum(axis=1))
    u = degrees / n - degrees.sum() / (2 * n * n)

    def evaluate() -> object:
        s = torch.ones(data.shape[1], dtype=data.dtype, requires_grad=True)
        scaled = data * s
        row_sums = (-lazy(scaled[:, None]).sqdist(lazy(scaled[None]))).exp().sum(dim=1)[:, 0]
        on_edges = (-(scaled[rows] - scaled[columns]).square().sum(dim=1)).exp().sum()
        return torch.autograd.grad(on_edges - 2 * u @ row_sums, s)

    return evaluate


def laplacian_score(views: Sequence[Matrix]) -> Callable[[], object]:
    """Rank each view with scikit-feature, which changes its input and so gets a copy."""
    module = pytest.importorskip("skfeature.function.similarity_based.lap_score")
    arrays = [twins.unit_rows(view) for view in views]
    return lambda: [module.lap_score(array.copy(), mode="index") for array in arrays]
