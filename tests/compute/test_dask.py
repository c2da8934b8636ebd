import os
import pickle
import signal

import pytest
from distributed import Client, LocalCluster

from cdmafs import CDMAFS
from tests.synthetic import assert_same_bits, planted, topics

VIEWS = [topics(900)[0][0], planted(900)[0][0]]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.mark.parametrize(
    "make",
    [
        CDMAFS,
        lambda d: CDMAFS.paper(d, penalty=1.0),
        lambda d: CDMAFS(d, algorithm="approximate", scaling="unit", n_fused_neighbors=90),
    ],
    ids=["default", "paper", "approximate"],
)
@pytest.mark.usefixtures("small_blocks")
def test_a_cluster_gives_the_local_bits_and_is_not_kept(client, make):
    selector = make(5).fit(VIEWS, client=client)
    assert_same_bits(selector, make(5).fit(VIEWS))
    assert b"distributed" not in pickle.dumps(selector)


def test_data_goes_to_the_workers_once_for_each_stage(client, monkeypatch):
    scattered, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *a, **k: scattered.append(1) or scatter(*a, **k))
    CDMAFS(5).fit(VIEWS, client=client)
    assert len(scattered) == 4  # two searches, two alignments


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("n_killed", [1, 2])
def test_the_fit_survives_the_death_of_workers(client, monkeypatch, n_killed):
    client.wait_for_workers(2, timeout=60)
    victims = list(client.run(os.getpid).values())[:n_killed]
    calls, gather = [], client.gather

    def kill_during_the_solve(*arguments, **options):
        calls.append(1)
        while len(calls) == 6 and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return gather(*arguments, **options)

    monkeypatch.setattr(client, "gather", kill_during_the_solve)
    assert_same_bits(CDMAFS(5).fit(VIEWS, client=client), CDMAFS(5).fit(VIEWS))
    assert not victims


def test_something_that_is_no_client_is_refused():
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        CDMAFS(5).fit(VIEWS, client="cluster")
