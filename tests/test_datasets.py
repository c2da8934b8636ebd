import dataclasses
import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import anndata
import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal
from rdata.conversion import to_r

from cdmafs import CDMAFS, datasets
from cdmafs.datasets import fetch_bone_marrow, fetch_tumours, make_cells

TABLE = pd.DataFrame(np.arange(6.0).reshape(3, 2), ["s1", "s2", "s3"], ["g1", "g2"])
SUBTYPES = ["Basal", "Her2", "Basal"]


def test_simulated_cells_repeat_and_their_markers_mark_their_types():
    data, again, other = (make_cells(500, 200, random_state=seed) for seed in (1, 1, 2))
    assert_array_equal(data.views["rna"].toarray(), again.views["rna"].toarray())
    assert (data.labels != other.labels).any()
    types, sizes = np.unique(data.labels, return_counts=True)
    assert sizes.tolist() == [200, 140, 90, 55, 10, 5]
    for name, view in data.views.items():
        means = np.array([view[data.labels == own].mean(axis=0) for own in types])
        is_marker = data.markers[name] != ""
        assert_array_equal(types[means.argmax(axis=0)][is_marker], data.markers[name][is_marker])


def test_a_panel_marks_every_simulated_type():
    data = make_cells()
    genes = CDMAFS.panel(20).fit(data.views).selected_[0]
    assert set(data.markers["rna"][genes]) >= set(data.labels)


@pytest.mark.parametrize("settings", [{"n_cells": 99}, {"n_genes": 91}, {"n_cells": 1e3}])
def test_too_small_a_simulation_is_refused(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be a whole number"):
        make_cells(**settings)


def as_r_matrix(frame, converter):
    names = [frame.index.to_numpy(str), frame.columns.to_numpy(str)]
    attributes = {"dim": np.array(frame.shape, np.int32), "dimnames": names}
    values = converter.convert_to_r_object(frame.to_numpy().ravel("F"))
    return dataclasses.replace(
        values,
        info=dataclasses.replace(values.info, attributes=True),
        attributes=converter.convert_to_r_attributes(attributes),
    )


def save_tumours(path, views, subtypes):
    parts = {**views, "subtype": pd.Categorical(subtypes)}
    constructors = {pd.DataFrame: as_r_matrix, pd.Categorical: to_r.categorical_constructor}
    rdata.write_rda(path, {"breast.TCGA": {"data.train": parts}}, constructor_dict=constructors)


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve small stand-ins from loopback. Its `files` are their paths, by their names."""
    served = HTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=tmp_path / "host"))
    served.files = {}
    for name, (address, checksum) in datasets._FILES.items():
        (path := tmp_path / "host" / address).parent.mkdir(parents=True, exist_ok=True)
        served.files[name.rpartition("/")[2]] = path
        if checksum:
            obs = pd.DataFrame({"cell_type": SUBTYPES, "batch": "b"}, TABLE.index)
            anndata.AnnData(-TABLE, obs, layers={"counts": TABLE.to_numpy()}).write_h5ad(path)
            checksum = hashlib.sha256(path.read_bytes()).hexdigest()
            monkeypatch.setitem(datasets._FILES, name, (address, checksum))
        else:
            save_tumours(path, dict.fromkeys(datasets._TUMOUR_VIEWS, TABLE), SUBTYPES)
    values = 3 * TABLE.to_numpy("<f4").tobytes()
    monkeypatch.setattr(datasets, "_TUMOUR_VALUES", hashlib.sha256(values).hexdigest())
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{served.server_port}")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("CDMAFS_DATA", raising=False)
    threading.Thread(target=served.serve_forever, args=[0.01], daemon=True).start()

    def stop():
        served.shutdown()
        served.server_close()

    served.stop = stop
    yield served
    stop()


def saved(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("folder", ["cache", "own"])
def test_files_are_downloaded_once(server, tmp_path, monkeypatch, folder):
    if folder == "own":
        monkeypatch.setenv("CDMAFS_DATA", str(tmp_path / "own"))
    for _ in range(2):
        cells, tumours = fetch_bone_marrow(), fetch_tumours()
        assert_array_equal(cells.views["protein"].X, TABLE)
        pd.testing.assert_frame_equal(tumours.views["mirna"], TABLE.rename_axis("sample"))
        assert list(cells.labels) == list(tumours.labels[TABLE.index]) == SUBTYPES
        server.stop()
    assert saved(tmp_path / folder) == sorted(server.files)


def test_a_broken_download_is_refused_and_not_kept(server, tmp_path):
    path = server.files["bmmc_rna.h5ad"]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(OSError, match=r"could not be fetched \(SHA256"):
        fetch_bone_marrow()
    assert saved(tmp_path / "cache") == []


@pytest.mark.parametrize("form", ["h5ad", "rda", "csv"])
def test_a_file_saved_by_hand_is_checked_and_left_alone(server, tmp_path, monkeypatch, form):
    monkeypatch.setenv("CDMAFS_DATA", str(own := tmp_path / "own"))
    fetch_bone_marrow(), fetch_tumours()
    if form == "h5ad":
        anndata.AnnData(TABLE).write_h5ad(own / "single_cell/bmmc_adt.h5ad")
    elif form == "rda":
        views = dict.fromkeys(datasets._TUMOUR_VIEWS, TABLE + 1)
        save_tumours(own / "tables/breast.TCGA.rda", views, SUBTYPES)
    else:
        (own / "tables/breast_tcga").mkdir()
        for name in *datasets._TUMOUR_VIEWS, "subtype":
            TABLE.assign(subtype=1).to_csv(own / f"tables/breast_tcga/{name}.csv")
    before = saved(own)
    with pytest.raises(ValueError, match="fails its checksum"):
        (fetch_bone_marrow if form == "h5ad" else fetch_tumours)()
    assert saved(own) == before


def test_tumours_with_other_values_are_refused_and_not_kept(server, tmp_path):
    path = server.files["breast.TCGA.rda"]
    save_tumours(path, dict.fromkeys(datasets._TUMOUR_VIEWS, TABLE + 1), SUBTYPES)
    for content, cause in (path.read_bytes(), "checksum"), (path.read_bytes()[:60], "damaged"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            fetch_tumours()
        assert saved(tmp_path / "cache") == []


@pytest.mark.parametrize("fetch", [fetch_bone_marrow, fetch_tumours])
def test_without_a_network_the_error_says_where_to_put_the_file(server, fetch):
    server.stop()
    with pytest.raises(OSError, match=r"save it as .*cache.*make_cells"):
        fetch()


def test_the_checksums_are_those_of_the_real_data(data_dir):
    cells, tumours = fetch_bone_marrow(), fetch_tumours()
    assert [view.shape for view in cells.views.values()] == [(600, 1000), (600, 134)]
    for name, (_, checksum) in datasets._FILES.items():
        assert (
            not checksum or hashlib.sha256((data_dir / name).read_bytes()).hexdigest() == checksum
        )
    values = b"".join(view.to_numpy("<f4").tobytes() for view in tumours.views.values())
    assert hashlib.sha256(values).hexdigest() == datasets._TUMOUR_VALUES
