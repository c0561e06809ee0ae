"""Limits on memory, from mock files of the kernel's and mock cgroups."""

import os
import resource

import pytest

import parcg
from parcg.parallel import cgroups, memory
from parcg.parallel.communicator import Communicator

GIB = 2**30
UNLIMITED = 9223372036854771712  # as version 1 writes it
V1 = "sys/fs/cgroup/memory"
CASES = {
    "version 2, nested": (
        {
            "proc/self/cgroup": "0::/job/step/task",
            "sys/fs/cgroup/job/step/task/memory.max": "max",
            "sys/fs/cgroup/job/step/memory.max": 5,
            "sys/fs/cgroup/job/memory.max": 3,
            "sys/fs/cgroup/other/memory.max": 1,
        },
        [3, 5],
    ),
    "version 1, nested, beside an empty version 2": (
        {
            "proc/self/cgroup": "6:cpu:/other\n5:memory:/job/task\n1:name=systemd:/other\n0::/",
            f"{V1}/job/task/memory.limit_in_bytes": UNLIMITED,
            f"{V1}/job/memory.limit_in_bytes": 3,
            f"{V1}/other/memory.limit_in_bytes": 1,
        },
        [3, UNLIMITED],
    ),
    "version 2 in a container": ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": 3}, [3]),
    "version 1 in a container that mounts its own group": (
        {
            "proc/self/cgroup": "5:memory:/docker/id/inner",
            "proc/self/mountinfo": f"40 36 0:36 /docker/id /{V1} rw - cgroup cgroup rw,memory",
            f"{V1}/memory.limit_in_bytes": 5,
            f"{V1}/inner/memory.limit_in_bytes": 3,
        },
        [3, 5],
    ),
    "version 1 under a hidden limit": (
        {
            "proc/self/cgroup": "5:memory:/",
            f"{V1}/memory.limit_in_bytes": UNLIMITED,
            f"{V1}/memory.stat": "cache 1\nhierarchical_memory_limit 3",
        },
        [3],
    ),
    "two controllers mounted elsewhere": (
        {
            "proc/self/cgroup": "5:cpu,memory:/a:b",
            "proc/self/mountinfo": "40 36 0:36 / /cgroup/both rw shared:9 - cgroup none rw,cpu,memory",
            "cgroup/both/a:b/memory.limit_in_bytes": 3,
        },
        [3],
    ),
    "rubbish": ({"proc/self/cgroup": "\nrubbish\n0::/", "proc/self/mountinfo": "1 - \n"}, []),
    "no cgroups": ({}, []),
}


@pytest.mark.parametrize("case", CASES)
def test_the_limits_of_cgroups_are_found(case, tmp_path):
    files, expected = CASES[case]
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert sorted(cgroups.memory_limits(tmp_path).values()) == expected


@pytest.mark.parametrize("limit", ["node", "job", "task", "rlimit"])
def test_a_limit_is_divided_among_the_ranks_that_share_it(limit, monkeypatch):
    mpi = Communicator.of(None)
    groups = {"job": {"job": GIB}, "task": {f"task_{mpi.rank}": GIB}}.get(limit, {})
    node = {"SC_PAGE_SIZE": 1, "SC_PHYS_PAGES": GIB if limit == "node" else 100 * GIB}
    rlimit = GIB if limit == "rlimit" else resource.RLIM_INFINITY
    monkeypatch.setattr(cgroups, "memory_limits", lambda: groups)
    monkeypatch.setattr(os, "sysconf", node.get)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (rlimit, rlimit))
    total = GIB if limit in ("node", "job") else mpi.size * GIB
    assert memory.memory_limit() == GIB
    memory.require_memory(mpi, 0.99 * total, "this")
    with pytest.raises(parcg.InputError, match="this needs at least"):
        memory.require_memory(mpi, 1.01 * total, "this")


def test_a_limit_on_one_rank_is_an_error_on_all(monkeypatch):
    mpi = Communicator.of(None)
    monkeypatch.setattr(cgroups, "memory_limits", lambda: {"task": 2**20} if mpi.rank == mpi.size - 1 else {})
    with pytest.raises(parcg.InputError, match="needs at least"):
        parcg.gallery.poisson2d(1000)
