import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import cdmafs
from cdmafs import CDMAFS, baselines
from cdmafs._base import FORMAT_VERSION
from tests.synthetic import assert_same_bits, planted

STORED = Path(__file__).parent / "stored"
MODULES = ["", ".baselines", ".datasets", ".evaluation", ".io", ".plot", ".scverse"]


def frames():
    first, second = (pd.DataFrame(view).add_prefix("f") for view in planted(30, (8, 7), 3)[0])
    return {"rna": first, "protein": second[5:]}


def test_a_selector_of_the_first_format_gains_the_new_settings_and_can_explain():
    stored = pickle.loads((STORED / "format1.pickle").read_bytes())[0]
    assert (stored.include, stored.exclude, stored.alignment_path_) == (None, None, [None, None])
    assert stored.explain(frames())["selected"].sum() == 6
    assert 7 in stored.set_params(include={"rna": ["f7"]}).fit(frames()).selected_[0]


def test_an_unfitted_selector_of_the_first_format_stays_unfitted():
    state = {k: v for k, v in vars(CDMAFS(3)).items() if k not in ("include", "exclude")}
    opened = CDMAFS.__new__(CDMAFS)
    opened.__setstate__(state | {"_format_version": 1})
    assert vars(opened) == vars(CDMAFS(3))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_selectors_of_every_format_open_whole(version):
    selectors = pickle.loads((STORED / f"format{version}.pickle").read_bytes())
    for stored in selectors:
        assert vars(stored).keys() == vars(clone(stored).fit(frames())).keys()
        kept = stored.transform(frames())["protein"].columns
        assert [f"protein__{name}" for name in kept] == stored.get_feature_names_out()[3:].tolist()
    assert selectors[0].selected_[1].tolist() == [0, 1, 2]
    assert selectors[0].graph_.shape == (30, 30)


def test_a_pickle_holds_only_plain_data(tmp_path):
    selector, modules = CDMAFS(3).fit(frames()), set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module if module.startswith("cdmafs") else module.partition(".")[0])
            return super().find_class(module, name)

    (tmp_path / "selector").write_bytes(pickle.dumps(selector))
    with (tmp_path / "selector").open("rb") as file:
        assert_same_bits(Recorder(file).load(), selector)
    assert modules == {"cdmafs._selector", "numpy", "scipy"}


def test_a_later_format_asks_for_an_upgrade():
    state = CDMAFS().__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade cdmafs"):
        CDMAFS().__setstate__(state)


def run_python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_a_fit_needs_no_extra(tmp_path):
    extras = ["anndata", "dask", "distributed", "faiss", "h5py", "matplotlib", "mudata", "openpyxl"]
    extras += ["polars", "pyarrow", "xarray", "zarr"]
    code = f"""if True:
        import sys
        from importlib.machinery import PathFinder
        find = PathFinder.find_spec
        PathFinder.find_spec = lambda name, *rest: None if name in {extras} else find(name, *rest)
        import cdmafs._cli._select, cdmafs.baselines, cdmafs.io, cdmafs.plot, cdmafs.scverse
        print(cdmafs.CDMAFS(1).fit({np.eye(3).tolist()}).n_features_in_)
        import anndata"""
    result = run_python(code, tmp_path)
    assert result.stdout == "3\n"
    assert "No module named 'anndata'" in result.stderr


def test_importing_an_uncompiled_clone_says_what_to_do(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(cdmafs.__file__).parent, tmp_path / "cdmafs", ignore=compiled)
    (tmp_path / "src_cython").mkdir()
    assert "Run `pip install -e .` there" in run_python("import cdmafs", tmp_path).stderr


@pytest.mark.parametrize("name", baselines.__all__)
def test_a_stored_baseline_opens_and_selects_what_a_new_fit_does(name):
    stored = pickle.loads((STORED / "format1-baselines.pickle").read_bytes())[name]
    fresh = clone(stored).fit(frames())
    assert type(stored) is getattr(baselines, name)
    assert vars(stored).keys() == vars(fresh).keys()
    assert stored.transform(frames())["rna"].equals(fresh.transform(frames())["rna"])


def test_a_selector_of_the_second_format_still_ignores_its_excluded_features():
    stored, views = pickle.loads((STORED / "format2.pickle").read_bytes())[0], frames()
    views["protein"] = views["protein"].assign(f6=np.inf)
    assert stored.transform(views)["protein"].shape == (25, 3)


@pytest.mark.parametrize("version", [1, 2])
def test_gains_that_were_never_measured_are_nan(version):
    stored = pickle.loads((STORED / f"format{version}.pickle").read_bytes())[0]
    for gains, selected in zip(stored.gains_, stored.selected_, strict=True):
        assert np.flatnonzero(gains).tolist() == selected.tolist()
        assert np.isnan(gains[selected]).all()
