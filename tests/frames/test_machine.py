"""Limits on memory and cores, read from mock control groups."""

import math
import os

import pytest

import zijax as zj
from zijax.frames import limits, machine

resource = pytest.importorskip("resource")
MB = 2**20


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Writes a process's files, in which `@` is the folder of mounts, on a machine of 64 cores."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**20}.get)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("@", str(tmp_path)))

    return write


def version_2(group, root="/"):
    mounts = f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} @/c\\040g rw shared:4 - cgroup2 x rw"
    return {"self/cgroup": f"0::{group}", "self/mountinfo": mounts}


def version_1(group, root="/"):
    return {
        "self/cgroup": f"5:cpuset:/other\n4:memory:{group}\n3:cpu,cpuacct:{group}\n0::/",
        "self/mountinfo": f"2 1 0:2 {root} @/memory rw - cgroup cgroup rw,memory\n"
        f"3 1 0:3 {root} @/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
        "4 1 0:4 / @/unified rw - cgroup2 cgroup2 rw",
    }


def cpu_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("files", "megabytes", "cores"),
    [
        ({}, 4096, 64),
        (version_2("/") | {"c g/memory.max": "max", "c g/cpu.max": "max 100000"}, 4096, 64),
        (version_2("/") | {"c g/memory.max": 512 * MB, "c g/cpu.max": "150000 100000"}, 512, 2),
        (version_2("/") | {"c g/memory.max": "?", "c g/cpu.max": "5000 0"}, 4096, 64),
        (version_2("/../x") | {"c g/memory.max": 8 * MB, "x/memory.max": MB}, 8, 64),
        (
            version_2("/pod/job")
            | {"c g/pod/memory.max": 100 * MB, "c g/pod/job/memory.max": 200 * MB}
            | {"c g/pod/cpu.max": "800000 100000", "c g/pod/job/cpu.max": "300000 100000"}
            | {"c g/other/memory.max": MB},
            100,
            3,
        ),
        (
            version_1("/") | {"memory/memory.limit_in_bytes": 2**63 - 4096} | cpu_1("cpu", -1),
            4096,
            64,
        ),
        (
            version_1("/a/b")
            | {"memory/a/memory.limit_in_bytes": 64 * MB, "memory/a/b/memory.limit_in_bytes": 2**62}
            | cpu_1("cpu/a", 10_000)
            | cpu_1("cpu/a/b", -1),
            64,
            1,
        ),
        (
            version_1("/docker/1/job", root="/docker/1")
            | {"memory/job/memory.limit_in_bytes": 32 * MB}
            | cpu_1("cpu", 400_000),
            32,
            4,
        ),
    ],
)
def test_the_tightest_limit_holds(container, files, megabytes, cores):
    container(files)
    assert (machine.physical_memory(), machine.core_count()) == (megabytes * MB, cores)
    assert machine.free_address_space() == math.inf


def test_a_result_gets_half_of_a_container(container):
    container(version_2("/") | {"c g/memory.max": 48 * MB})
    limits.check_size(MB, "It", "Ask for less.", copies=3)
    with pytest.raises(zj.InputError, match=r"50% of this process's memory.*Ask for less"):
        limits.check_size(MB + 1, "It", "Ask for less.", copies=3)


def test_address_space_that_is_taken_does_not_count(container, monkeypatch):
    container({"self/statm": f"{900 * MB // 4096} 10 5 1 0 8 0"})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1000 * MB, resource.RLIM_INFINITY))
    assert (machine.physical_memory(), machine.free_address_space()) == (1000 * MB, 100 * MB)
    limits.check_memory(MB, [12], "")
    with pytest.raises(zj.InputError, match="ulimit -v"):
        limits.check_memory(MB, [13], "")
