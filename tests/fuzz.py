"""Give the command damaged copies of valid files: `python -m tests.fuzz [cases per format]`.

Each case runs in a forked process under limits on time and memory. It must end in a result, or in
a refusal of one line.
"""

import contextlib
import gzip
import io
import os
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from cdmafs._cli import main
from cdmafs.io._tenx import Counts, write_tenx_folder, write_tenx_h5
from tests.io.matlab import save_v73
from tests.published import TABLES, as_text

SECONDS, EXTRA_BYTES = 30, 2 * 2**30
TOKENS = [
    b"",
    b"-1",
    b"0",
    b"1e999",
    b"nan",
    b"99999999999",
    b"3000000",
    b'"',
    b"\n",
    b",",
    b"\0",
    b"\xff",
]
PUBLISHED = {kind.replace(" ", "_"): rows for kind, rows in TABLES.items()}
# The file to damage, and the arguments that read it.
FORMATS = {
    "a.csv": "a.csv",
    "a.mtx": "a.mtx",
    "dense.mtx": "dense.mtx",
    "a.npy": "a.npy",
    "a.npz": "a.npz",
    "v5.mat": "v5.mat",
    "packed.mat": "packed.mat",
    "v73.mat": "v73.mat",
    "a.xlsx": "a.xlsx",
    "a.parquet": "a.parquet",
    "a.h5ad": "a.h5ad",
    "a.h5": "a.h5",
    "run/matrix.mtx.gz": "run",
    "run/features.tsv.gz": "run",
    "include.txt": "a.csv --include include.txt",
    "exclude.txt": "a.csv --exclude exclude.txt --no-strict-exclude",
    "batches.csv": "a.csv --batches batches.csv",
    "covariates.csv": "a.csv --covariates covariates.csv",
    **{name: name for name in PUBLISHED},
}


def write_valid_files():
    X = np.random.default_rng(0).poisson(2, (12, 5))
    frame = pd.DataFrame(X).add_prefix("g").add_prefix("s", axis=0).rename_axis("sample")
    frame.to_csv("a.csv")
    frame.to_excel("a.xlsx")
    frame.to_parquet("a.parquet")
    anndata.AnnData(sp.csr_matrix(X)).write_h5ad("a.h5ad")
    scipy.io.mmwrite("a.mtx", sp.coo_array(X))
    scipy.io.mmwrite("dense.mtx", X)
    np.save("a.npy", X)
    sp.save_npz("a.npz", sp.csr_array(X))
    variables = {"first": X, "second": sp.csc_matrix(X[:, :3] / 2), "Y": np.arange(12) % 2}
    scipy.io.savemat("v5.mat", variables)
    scipy.io.savemat("packed.mat", variables, do_compression=True)
    save_v73(Path("v73.mat"), variables)
    features = [(name, name, "Gene Expression") for name in frame]
    counts = Counts(sp.csr_array(X), list(frame.index), features)
    write_tenx_h5(Path("a.h5"), counts)
    write_tenx_folder(Path("run"), counts)
    for name, rows in PUBLISHED.items():
        Path(name).write_text(as_text(rows))
    Path("include.txt").write_text("view,feature\na,g1\n")
    Path("exclude.txt").write_text("g1\nMT-1\n")
    frame[["g0"]].assign(site=list("ab") * 6).to_csv("covariates.csv")
    (frame["g0"] % 2).to_csv("batches.csv")


def damage(content, rng):
    """Change a few bytes or numbers, inside the packing if there is any."""
    if content.startswith(b"\x1f\x8b") and rng.random() < 0.8:
        return gzip.compress(damage(gzip.decompress(content), rng))
    if content.startswith(b"PK") and rng.random() < 0.8:
        with (
            zipfile.ZipFile(io.BytesIO(content)) as old,
            zipfile.ZipFile(out := io.BytesIO(), "w") as new,
        ):
            victim = rng.choice(old.namelist() + [n for n in old.namelist() if "sheet" in n] * 9)
            for name in old.namelist():
                new.writestr(
                    name, damage(old.read(name), rng) if name == victim else old.read(name)
                )
        return out.getvalue()
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at, numbers = rng.randrange(len(content) + 1), list(re.finditer(rb"\d+", bytes(content)))
        if (kind := rng.random()) < 0.5:
            content[at : at + 1] = rng.randbytes(1)
        elif kind < 0.85 and numbers:
            content[slice(*rng.choice(numbers).span())] = rng.choice(TOKENS)
        else:
            del content[at : at + rng.choice([1, 8, 10**6])]
    return bytes(content)


def run(words):
    """Return the command's status, once it is clear that a failure took one line."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main(["select", *words.split(), "-d", "2"])
    assert status == 0 or (status, out.getvalue(), err.getvalue().count("\n")) == (1, "", 1)
    return status


def run_within_limits(words):
    """Return 0 for a result, 1 for a refusal, and anything else for a fault."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + EXTRA_BYTES,) * 2)
        signal.alarm(SECONDS)
        os._exit(run(words))
    except BaseException:
        traceback.print_exc()
        os._exit(2)


def fuzz(n_cases):
    """Print each format's counts of results and refusals, and return the faults."""
    faults = []
    write_valid_files()
    for name, words in FORMATS.items():
        assert run(words) == 0, name
        valid, statuses = Path(name).read_bytes(), []
        for seed in range(n_cases):
            Path(name).write_bytes(damage(valid, random.Random(f"{name} {seed}")))
            statuses.append(run_within_limits(words))
        Path(name).write_bytes(valid)
        print(f"{name}: {statuses.count(0)} results, {statuses.count(1)} refusals", flush=True)
        faults += [
            f"{name}, seed {i}: status {s}" for i, s in enumerate(statuses) if s not in (0, 1)
        ]
    return faults


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found = fuzz(int(sys.argv[1]) if sys.argv[1:] else 100)
    sys.exit("\n".join(found) or 0)
