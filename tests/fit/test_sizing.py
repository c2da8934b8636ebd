import pytest
from scipy import sparse

from cdmafs import CDMAFS, cross_diffuse, rbf_kernel
from tests.synthetic import peak_bytes, planted


def test_auto_turns_approximate_when_memory_is_short(free_memory):
    assert CDMAFS(5).fit(planted()[0]).algorithm_ == "exact"
    free_memory(0)
    with pytest.warns(UserWarning, match="The approximate algorithm runs instead"):
        assert CDMAFS(5).fit(planted()[0]).algorithm_ == "approximate"


@pytest.mark.parametrize(("make", "most"), [(CDMAFS, 2048), (CDMAFS.paper, 20_000)])
def test_auto_turns_approximate_for_many_samples(make, most):
    selector = make(1, n_diffusion_steps=1, solver="budget").fit(planted(most + 1, [5])[0])
    assert selector.algorithm_ == "approximate"


def test_settings_that_are_spelled_out_stay_exact_longer():
    assert CDMAFS.paper(1, n_diffusion_steps=1).fit(planted(2100, [5])[0]).algorithm_ == "exact"


def test_an_exact_fit_that_cannot_fit_is_refused_with_its_estimate(rng):
    with pytest.raises(MemoryError, match=r'about [\d,.]+ GiB .* algorithm="approximate"'):
        CDMAFS(1, algorithm="exact").fit([rng.random((2_000_000, 2))] * 3)


@pytest.mark.parametrize(("n_views", "k"), [(2, "auto"), (2, 250), (3, 250)])
def test_an_exact_fit_is_refused_below_its_peak_and_runs_at_three_times_that(
    free_memory, n_views, k
):
    selector, (views, _) = (
        CDMAFS(5, algorithm="exact", n_diffusion_steps=2, n_fused_neighbors=k),
        planted(2500, [20] * n_views),
    )
    peak = peak_bytes(selector.fit, views)
    free_memory(3 * peak)
    assert selector.fit(views).algorithm_ == "exact"
    free_memory(peak)
    with pytest.raises(MemoryError, match="An exact fit"):
        selector.fit(views)


@pytest.mark.parametrize(
    "call", [lambda m: rbf_kernel(m[:, [0]], [1]), lambda m: cross_diffuse([m])]
)
def test_a_result_too_large_to_hold_is_a_memory_error(call):
    with pytest.raises(MemoryError, match="GiB"):
        call(sparse.eye_array(3_000_000, format="csr"))


def test_a_view_too_large_to_make_dense_is_refused(free_memory):
    free_memory(2**28)
    with pytest.raises(MemoryError, match="another scaling"), pytest.warns(match="approximate"):
        CDMAFS(1, scaling="standard").fit(sparse.eye_array(1000, 100_000, format="csr"))
