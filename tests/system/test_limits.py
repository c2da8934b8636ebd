import sys

import pytest

from cdmafs import CDMAFS, runtime_info
from cdmafs._system.limits import available_bytes
from tests.synthetic import planted

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs control groups")
MIB = 2**20
JOB = "slurm/uid_7/job_9"
NESTED_V1 = {"proc/self/cgroup": f"5:cpu,cpuacct:/{JOB}/step_0\n4:memory:/{JOB}/step_0\n0::/"}
NESTED_V2 = {"proc/self/cgroup": f"0::/{JOB}/step_0"}


def group(folder, **files):
    return {
        f"sys/fs/cgroup/{folder}/{name.replace('_', '.', 1)}": text for name, text in files.items()
    }


def cache(**mebibytes):
    return "\n".join(f"{name} {size * MIB}" for name, size in mebibytes.items())


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Return a function that lays out the kernel's files."""
    monkeypatch.setattr("cdmafs._system.limits.ROOT", tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def lay_out(files):
        for name, text in ({"proc/self/cgroup": "0::/"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


V1 = {"memory_limit_in_bytes": 100 * MIB, "memory_usage_in_bytes": 90 * MIB}
TREES = {
    "version 1, nested, with the cache of groups below": (
        NESTED_V1
        | group(
            f"memory/{JOB}",
            **V1,
            memory_stat=cache(inactive_file=0, total_inactive_file=30, total_active_file=20),
        )
        | group(
            f"memory/{JOB}/step_0", memory_limit_in_bytes=2**63 - 4096, memory_usage_in_bytes=0
        ),
        60,
    ),
    "version 1, in a container that sees only its own group": (
        NESTED_V1 | group("memory", **V1),
        10,
    ),
    "version 1, under a limit that cannot be seen": (
        NESTED_V1
        | group("memory", memory_limit_in_bytes=2**63 - 4096, memory_usage_in_bytes=MIB)
        | group("memory", memory_stat=f"hierarchical_memory_limit {9 * MIB}"),
        8,
    ),
    "version 2, with a soft limit": (
        NESTED_V2 | group(JOB, memory_max="max", memory_high=50 * MIB, memory_current=10 * MIB),
        40,
    ),
    "version 2, full of cache": (
        group(
            "",
            memory_max=90 * MIB,
            memory_current=90 * MIB,
            memory_stat=cache(file=85, shmem=5, active_file=80),
        ),
        80,
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_memory_limit_counts_and_cache_does_not(tree, name):
    tree(TREES[name][0])
    assert available_bytes() == TREES[name][1] * MIB


@pytest.mark.parametrize(
    "files",
    [
        NESTED_V1 | group(f"cpu/{JOB}", cpu_cfs_quota_us=50_000, cpu_cfs_period_us=100_000),
        NESTED_V2
        | group(JOB, cpu_max="100000 100000")
        | group(f"{JOB}/step_0", cpu_max="max 100000"),
    ],
)
def test_a_nested_quota_limits_the_threads(tree, files):
    tree(files)
    assert runtime_info()["n_threads"] == 1


def test_no_limit_and_damaged_files_change_nothing(tree):
    before = runtime_info()["n_threads"]
    tree(
        {"proc/self/cgroup": "?\n1:cpu:/\n0::/"}
        | group("", memory_max="max", memory_current=0, cpu_max="?")
        | group("cpu", cpu_cfs_quota_us=-1, cpu_cfs_period_us=100_000)
    )
    assert runtime_info()["n_threads"] == before
    assert available_bytes() > 100 * MIB


def test_a_fit_that_memory_turns_approximate_says_so_in_a_unit_that_shows(tree):
    tree(group("", memory_max=MIB, memory_current=MIB - 2048))
    with pytest.warns(
        UserWarning, match=r"about [1-9][\d.]* [KM]iB .* 2 KiB .* approximate"
    ) as caught:
        assert CDMAFS(5).fit(planted()[0]).algorithm_ == "approximate"
    assert caught[0].filename == __file__
