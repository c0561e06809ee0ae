"""The memory limits that Linux's control groups put on this process, as batch systems and containers do."""

from collections.abc import Iterator
from pathlib import Path

_LIMIT_FILES = {1: "memory.limit_in_bytes", 2: "memory.max"}
_USUAL_MOUNTS = {1: "sys/fs/cgroup/memory", 2: "sys/fs/cgroup"}


def memory_limits(root: Path = Path("/")) -> dict[str, int]:
    """The limit in bytes of this process's cgroup and of each above it, by folder. `root` holds /proc."""
    limits = {}
    for version, group in _memberships(root):
        for mount, mounted_group in _mounts(root, version):
            if ".." in group.parts or not group.is_relative_to(mounted_group):
                continue  # this mount does not show the group
            inner = group.relative_to(mounted_group)
            for level in (inner, *inner.parents):
                folder = mount / level
                values = _lines(folder / _LIMIT_FILES[version])
                if version == 1 and level == inner:
                    values += _inherited_limit(folder)
                numbers = [int(value) for value in values if value.isdecimal()]  # "max" means no limit
                if numbers:
                    limits[str(folder)] = min(numbers)
    return limits


def _memberships(root: Path) -> Iterator[tuple[int, Path]]:
    """The version and the path of each cgroup of this process that may control memory."""
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            yield 2, Path(group)
        elif "memory" in controllers.split(","):
            yield 1, Path(group)


def _mounts(root: Path, version: int) -> Iterator[tuple[Path, Path]]:
    """Each mount point of this version, and the cgroup at its top. A container mounts only its own."""
    yield root / _USUAL_MOUNTS[version], Path("/")
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not file_system:
            continue
        if version == 1:
            matches = file_system[0] == "cgroup" and "memory" in file_system[-1].split(",")
        else:
            matches = file_system[0] == "cgroup2"
        if matches:
            yield root / mount[4].lstrip("/"), Path(mount[3])


def _inherited_limit(folder: Path) -> list[str]:
    """Version 1 also reports the least limit above a cgroup, even where a container hides those levels."""
    statistics = (line.partition(" ") for line in _lines(folder / "memory.stat"))
    return [value for name, _, value in statistics if name == "hierarchical_memory_limit"]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
