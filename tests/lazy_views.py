"""Views that are long enough to be read block by block, and a cluster to read them on."""

import dask.array as da
import numpy as np
from scipy import sparse

from tests import studies

N = 5000
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    "silence_logs": 50,
}


def long_views():
    """Sparse counts and dense measurements, whose first 12 columns are markers."""
    rng, labels = np.random.default_rng(0), np.arange(N) % 4
    counts = studies.reads(rng, labels, 200, 12, -2.5, 0.4 * rng.standard_normal(N))
    return [sparse.csr_array(counts.astype("f")), studies.normal(rng, labels, 40, 12, 1.5)]


def lazily(view, chunks=700):
    view = sparse.csr_matrix(view) if sparse.issparse(view) else view
    return da.from_array(view, chunks if isinstance(chunks, tuple) else (chunks, -1), asarray=False)
