import asyncio
import gc
import multiprocessing
import os
import pickle
import signal
import time
from multiprocessing import forkserver

import dask.array
import h5py
import pytest
from distributed import Client, LocalCluster

from cdmafs import CDMAFS
from tests.lazy_views import LOOPBACK, lazily, long_views
from tests.synthetic import assert_same_bits, planted, topics

VIEWS = [topics(900)[0][0], planted(900)[0][0]]


def two_workers():
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


client = pytest.fixture(two_workers, scope="module", name="client")


@pytest.fixture
def doomed():
    """A cluster for one test, since Dask now and then fails to restart a killed worker.

    Its workers are forks of a server that has done their imports, so they start at once.
    """
    multiprocessing.set_forkserver_preload(["cdmafs", "dask.array", "distributed"])
    forkserver.ensure_running()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield from two_workers()


@pytest.fixture
def idle():
    """A client of a cluster that has no workers."""
    with (
        LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def before_each_result(client, monkeypatch, action):
    """Call `action` with the count of the times that the client has fetched results."""
    calls, gather = [], client.gather

    def spy(*arguments, **options):
        calls.append(1)
        action(len(calls))
        return gather(*arguments, **options)

    monkeypatch.setattr(client, "gather", spy)


def is_left_empty(client):
    for _ in range(100):
        if not client.cluster.scheduler.tasks:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize(
    "make",
    [
        CDMAFS,
        lambda d: CDMAFS.paper(d, penalty=1.0),
        lambda d: CDMAFS(d, algorithm="approximate", scaling="unit", n_fused_neighbors=90),
    ],
    ids=["default", "paper", "approximate"],
)
def test_a_cluster_gives_the_local_bits_and_is_not_kept(client, make):
    selector = make(5).fit(VIEWS, client=client)
    assert_same_bits(selector, make(5).fit(VIEWS))
    assert b"distributed" not in pickle.dumps(selector)


def test_each_worker_keeps_its_data_through_a_stage_and_dask_knows_the_size(client, monkeypatch):
    held = {}

    def look(_):
        tasks = list(client.cluster.scheduler.tasks.values())
        held.update({t.key: t.nbytes for t in tasks if t.prefix.name == "keep" and t.who_has})

    before_each_result(client, monkeypatch, look)
    CDMAFS.paper(5).fit(VIEWS, client=client)
    # Two searches, the diffusion and two alignments each have a source and two copies, and no more.
    # Only the alignments are sure to be seen, since they fetch results again and again.
    assert 2 * 3 <= len(held) <= 5 * 3
    assert min(held.values()) > 900 * 4


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.usefixtures("short_passes")
@pytest.mark.parametrize(("when", "n_killed"), [(1, 1), (2, 1), (3, 2), (5, 1)])
def test_a_lazy_fit_survives_the_death_of_workers(doomed, monkeypatch, when, n_killed):
    victims, view = list(doomed.run(os.getpid).values())[:n_killed], lazily(long_views()[0])

    def kill(count):
        while count == when and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    before_each_result(doomed, monkeypatch, kill)
    assert_same_bits(CDMAFS(5).fit(view, client=doomed), CDMAFS(5).fit(view))
    assert not victims
    assert is_left_empty(doomed)


@pytest.mark.usefixtures("short_passes")
@pytest.mark.parametrize("when", [2, 5])
def test_an_interrupted_fit_leaves_nothing_behind(client, monkeypatch, when):
    def interrupt(count):
        if count == when:
            raise InterruptedError

    before_each_result(client, monkeypatch, interrupt)
    with pytest.raises(InterruptedError) as caught:
        CDMAFS(5).fit(lazily(long_views()[0]), client=client)
    assert caught.traceback  # its frames are still alive
    assert is_left_empty(client)


@pytest.mark.usefixtures("short_passes")
def test_a_slice_of_a_persisted_array_is_fitted_again_and_again(client):
    X = long_views()[1]
    whole = 2 * lazily(X, 500)
    held = client.persist(whole)
    assert client.compute(held.sum()).result() > 0
    for _ in range(2):
        assert_same_bits(CDMAFS(5).fit(whole[:2000], client=client), CDMAFS(5).fit(2 * X[:2000]))


def test_a_dask_array_over_an_open_hdf5_file_is_read_here(client, tmp_path):
    with h5py.File(tmp_path / "view.h5", "w") as file:
        lazy = dask.array.from_array(file.create_dataset("X", data=VIEWS[1]), (300, -1))
        assert_same_bits(CDMAFS(5).fit(lazy, client=client), CDMAFS(5).fit(VIEWS[1]))


def test_an_adaptive_cluster_gets_a_worker(idle):
    idle.cluster.adapt(minimum=0, maximum=1, interval="100ms")
    assert_same_bits(CDMAFS(5).fit(VIEWS, client=idle), CDMAFS(5).fit(VIEWS))


def test_a_cluster_without_workers_is_not_awaited_for_ever(idle, monkeypatch, caplog):
    monkeypatch.setattr("cdmafs._compute.cluster.PATIENCE_SECONDS", 0.5)
    with pytest.raises(TimeoutError, match="no running worker"):
        CDMAFS(5).fit(VIEWS, client=idle)
    assert is_left_empty(idle)
    gc.collect()  # an abandoned asyncio task logs its error when it is freed
    assert "never retrieved" not in caplog.text


def test_a_closed_client_is_refused(idle):
    idle.close()
    with pytest.raises(ConnectionError, match="closed"):
        CDMAFS(5).fit(VIEWS, client=idle)


def test_an_asynchronous_client_is_refused():
    async def fit():
        async with (
            LocalCluster(n_workers=0, processes=False, asynchronous=True, **LOOPBACK) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            CDMAFS(5).fit(VIEWS, client=client)

    with pytest.raises(ValueError, match="asynchronous"):
        asyncio.run(fit())


def test_something_that_is_no_client_is_refused():
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        CDMAFS(5).fit(VIEWS, client="cluster")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_client(client):
    def fit():
        CDMAFS(5).fit(lazily(long_views()[1]))
        with pytest.raises(ConnectionError, match="fork"):
            CDMAFS(5).fit(VIEWS, client=client)

    with Client(client.cluster):  # which is now the default
        child = multiprocessing.get_context("fork").Process(target=fit)
        child.start()
        child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0
