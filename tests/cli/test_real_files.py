import pytest


@pytest.mark.parametrize(
    ("folder", "files", "flags", "n_views"),
    [
        ("benchmarks", "msrc.mat", "", 5),
        ("layouts", "3sources_incomplete_mask.mat", "", 3),
        ("tables/breast_tcga", "mrna.csv mirna.csv protein.csv", "", 3),
        ("tables/nutrimouse", "gene.csv lipid.csv", "", 2),
        ("tables/cll", "cll_drugs.csv cll_mutations.csv", "--features-in-rows --impute mean", 2),
    ],
)
def test_published_files_give_a_selection(select, data_dir, folder, files, flags, n_views):
    paths = [data_dir / folder / name for name in files.split()]
    assert len(select(f"-d 5 {flags}", *paths).rows) == 5 * n_views


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("tables/cll/cll_mutations.csv", "--features-in-rows", "--impute mean"),
        ("tables/breast_tcga/subtype.csv", "", "of numbers"),
    ],
)
def test_published_files_that_cannot_be_used_say_why(select, data_dir, file, flags, message):
    assert message in select(f"-d 10 {flags}", data_dir / file).error


def test_one_count_keeps_the_whole_of_a_narrow_view(select, data_dir):
    outcome = select("-d 10", data_dir / "benchmarks/handwritten.mat")
    assert len(outcome.features("mor")) == 6
    assert "'mor' has only 6 features, but -d asks for 10" in outcome.err


def test_stray_bytes_after_the_last_variable_do_not_cost_the_file(select, data_dir):
    outcome = select("-d 10", data_dir / "layouts/bbc4view_unreadable.mat")
    assert len(outcome.rows) == 4 * 10
    assert "bytes are damaged" in outcome.err
