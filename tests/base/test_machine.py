import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from ctcli.base import machine

GB = 2**30
V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "40 36 0:36 {0} /sys/fs/cgroup/{1} rw,relatime - cgroup cgroup rw,{1}\n"
NO_LIMIT = 9223372036854771712


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """It makes the /proc and /sys of a machine with 16 cores and 64 GB available."""
    for name in list(os.environ):
        if name.startswith(("SLURM", "OMP", "NSLOTS", "NCPUS")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))

    def make(cgroup="", mounts="", files=None):
        files = {f"sys/fs/cgroup/{name}": text for name, text in (files or {}).items()}
        for name, text in (
            files | {"proc/self/cgroup": cgroup, "proc/self/mountinfo": mounts}
        ).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return machine.granted_cores(tmp_path), machine.free_memory(tmp_path) / GB

    return make


def test_a_machine_with_no_proc_has_what_psutil_says(tree, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: 10)
    assert (machine.granted_cores(tmp_path), machine.free_memory(tmp_path)) == (10, 64 * GB)


def test_an_ancestors_limits_apply_and_file_cache_counts_as_free(tree):
    files = {
        "job/memory.max": 8 * GB,
        "job/memory.current": 7 * GB,
        "job/memory.stat": f"file {5 * GB}\nshmem {GB}\nactive_file {GB}\ninactive_file {3 * GB}",
        "job/cpu.max": "250000 100000",
        "job/step:0/memory.max": "max",
        "job/step:0/memory.current": GB,
        "job/step:0/cpu.max": "max 100000",
        "other/memory.max": GB,
    }
    assert tree("0::/job/step:0", V2.format("/"), files) == (3, 5)
    assert tree("0::/job/step:0", V2.format("/"), {"job/step:0/memory.high": 3 * GB}) == (3, 2)


def test_a_full_cgroup_has_nothing_free(tree):
    files = {"memory.max": GB, "memory.current": 2 * GB}
    assert tree("0::/", V2.format("/"), files) == (16, 0)


def test_version_1_is_followed_from_the_mounts_root(tree):
    top = r"/docker/a\040b"
    mounts = V1.format(top, "memory") + V1.format(top, "cpu,cpuacct") + V1.format("/", "cpuset")
    groups = "4:memory:/docker/a b/in\n3:cpuset:/x\n2:cpu,cpuacct:/docker/a b/in\n0::/"
    files = {
        "memory/memory.limit_in_bytes": NO_LIMIT,
        "memory/in/memory.limit_in_bytes": 4 * GB,
        "memory/in/memory.usage_in_bytes": 3 * GB,
        "memory/in/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/in/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/in/cpu.cfs_period_us": 100000,
    }
    assert tree(groups, mounts, files) == (1, 3)
    hidden = {"memory/memory.stat": f"hierarchical_memory_limit {2 * GB}"}
    assert tree(groups, mounts, hidden) == (1, 2)


@pytest.mark.parametrize(("group", "mounts"), [("0::/../x", V2.format("/")), ("junk", "junk")])
def test_a_group_that_cannot_be_found_has_the_containers_limits(tree, group, mounts):
    files = {"memory.max": 2 * GB, "cpu.max": "200000 100000", "../x/memory.max": GB}
    assert tree(group, mounts, files) == (2, 2)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("OMP_NUM_THREADS=1 SLURM_CPUS_PER_TASK=8 SLURM_MEM_PER_CPU=2048", (1, 16)),
        ("OMP_NUM_THREADS=1 SLURM_CPUS_ON_NODE=4 SLURM_MEM_PER_CPU=2048", (1, 8)),
        ("SLURM_CPUS_PER_TASK=3 SLURM_MEM_PER_NODE=4096", (3, 4)),
        ("SLURM_CPUS_PER_TASK=32 SLURM_MEM_PER_NODE=0 OMP_NUM_THREADS=", (16, 64)),
    ],
)
def test_slurm_grants_memory_by_its_cpus_and_not_by_threads(tree, monkeypatch, variables, expected):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    assert tree() == expected


def test_the_real_machine_is_measured_without_torch():
    code = (
        "import sys; from ctcli.base import machine as m; "
        "assert m.free_memory() > 0 and m.granted_cores() > 0 and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
