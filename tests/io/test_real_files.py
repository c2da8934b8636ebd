import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cdmafs.io import load_mat
from cdmafs.io._table import TableOptions, read_table

BBC_SPORT = (544, [3183, 3203], 5)
THREE_SOURCES = (169, [3560, 3631, 3068], 6)
SHAPES = {
    "benchmarks/3sources": THREE_SOURCES,
    "benchmarks/bbcsport_counts": BBC_SPORT,
    "benchmarks/bbcsport_tfidf": BBC_SPORT,
    "benchmarks/blogcatalog_network": (5196, [8189, 5196], 6),
    "benchmarks/cnn": (2107, [6262, 740], 7),
    "benchmarks/handwritten": (2000, [240, 76, 216, 47, 64, 6], 10),
    "benchmarks/hdigit": (10000, [784, 256], 10),
    "benchmarks/msrc": (210, [24, 576, 512, 256, 254], 7),
    "benchmarks/newsgroups": (500, [2000] * 3, 5),
    "benchmarks/orl": (400, [512, 59, 864, 254], 40),
    "benchmarks/reuters1200": (1200, [2000] * 5, 6),
    "layouts/3sources_cell_and_named": THREE_SOURCES,
    "layouts/3sources_incomplete_mask": (416, [3560, 3631, 3068], 6),
    "layouts/bbcsport_incomplete_nan": (737, [3183, 3203], 5),
    "layouts/bbcsport_namedvars": BBC_SPORT,
    "layouts/bbcsport_v73": BBC_SPORT,
    "layouts/bbcsport_x1x2": BBC_SPORT,
    "layouts/handwritten_hdf5_header70": (2000, [216, 76, 64, 6, 240, 47], 10),
    "layouts/reuters600_triplets": (600, [21526, 24892, 34121, 15487, 11539], 6),
}


@pytest.mark.parametrize("name", SHAPES)
def test_published_files_load_to_their_known_shapes(data_dir, name):
    n_samples, widths, n_classes = SHAPES[name]
    data = load_mat(data_dir / f"{name}.mat")
    assert [view.shape for view in data.views] == [(n_samples, width) for width in widths]
    assert (data.labels.shape, len(set(data.labels))) == ((n_samples,), n_classes)


def test_both_matlab_formats_give_the_same_values(data_dir):
    old = load_mat(data_dir / "benchmarks/bbcsport_counts.mat")
    new = load_mat(data_dir / "layouts/bbcsport_v73.mat")
    assert_array_equal(new.views[1], old.views[1].toarray())


@pytest.mark.parametrize(
    ("name", "n_present"),
    [("3sources_incomplete_mask", [352, 302, 294]), ("bbcsport_incomplete_nan", [644, 637])],
)
def test_missing_samples_are_rows_of_nan(data_dir, name, n_present):
    views = load_mat(data_dir / f"layouts/{name}.mat").views
    assert [(~np.isnan(view).all(axis=1)).sum() for view in views] == n_present


def test_stored_names_are_found(data_dir):
    data = load_mat(data_dir / "benchmarks/cnn.mat")
    assert data.view_names == ["text", "image"]
    assert list(map(len, data.feature_names)) == [6262, 740]


@pytest.mark.parametrize(
    ("name", "shape", "has_ids"),
    [
        ("breast_tcga/mrna", (150, 200), True),
        ("breast_tcga/mirna", (150, 184), True),
        ("breast_tcga/protein", (150, 142), True),
        ("nutrimouse/gene", (40, 120), False),
        ("nutrimouse/lipid", (40, 21), False),
        ("cll/cll_drugs", (200, 310), True),
        ("cll/cll_mutations", (200, 69), True),
    ],
)
def test_published_tables_load_to_their_known_shapes(data_dir, name, shape, has_ids):
    options = TableOptions(features_in_rows=name.startswith("cll"))
    view = read_table(data_dir / f"tables/{name}.csv", options).as_view()
    assert (view.values.shape, view.sample_ids is not None) == (shape, has_ids)
