"""Whether another user could change a cached kernel, which is unpickled and run.

The trusted users are this one, root, and the owners of parcg's and Python's files, who could change the code
anyway. Each check returns the cause in words, or None if the path is safe.
"""

import grp
import os
import pwd
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

_MAX_LINKS = 40  # as in Linux


def check_folder(folder: Path) -> str | None:
    """Check an absolute folder, its parents and its files, as far as they exist."""
    cause = check_path(folder)
    if cause:
        return cause
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):  # another process may have renamed it
                cause = check_status(path, path.stat())
            if cause:
                return cause
    return None


def check_path(folder: Path) -> str | None:
    """Check an absolute folder, and each parent and symbolic link on the way to it, as far as they exist."""
    reached = Path("/")
    remaining = list(folder.parts)
    links = 0
    with suppress(OSError):
        while remaining and links <= _MAX_LINKS:
            path = reached / remaining.pop(0)
            status = path.lstat()
            cause = check_status(path, status, is_parent=bool(remaining))
            if cause:
                return cause
            if stat.S_ISLNK(status.st_mode):
                remaining = [*path.readlink().parts, *remaining]
                links += 1
            else:
                reached = path
    return None


def check_status(path: Path, status: os.stat_result, is_parent: bool = False) -> str | None:
    """Check the owner and the mode of one file, folder or link."""
    owner = status.st_uid
    mode = status.st_mode
    if owner not in _trusted_users() and not (is_parent and owner == _unmapped_user()):
        return f"{path} belongs to another user (uid {owner})"
    # A link's mode has no effect. In a sticky folder such as /tmp, nobody can replace another's entry.
    if stat.S_ISLNK(mode) or (is_parent and mode & stat.S_ISVTX):
        return None
    if mode & stat.S_IWOTH:
        return f"any user can write {path}"
    if mode & stat.S_IWGRP and (not _is_private_group(status.st_gid, owner) or _has_acl(path)):
        return f"a group can write {path}"
    return None


@cache
def _trusted_users() -> set[int]:
    owners = set()
    for installed in (__file__, os.__file__):
        with suppress(OSError):
            owners.add(os.stat(installed).st_uid)
    return {0, os.geteuid()} | {owner for owner in owners if owner != _unmapped_user()}


@cache
def _unmapped_user() -> int | None:
    """In a rootless container, the uid that stands for the host's other users. It owns /home and /tmp."""
    with suppress(OSError, ValueError):
        overflow = int(Path("/proc/sys/kernel/overflowuid").read_text())
        ranges = [map(int, line.split()) for line in Path("/proc/self/uid_map").read_text().splitlines()]
        if all(outside != 0 for _, outside, _ in ranges):  # the host's root has no uid here
            return overflow
    return None


@cache
def _is_private_group(gid: int, uid: int) -> bool:
    """Whether this is the user's own group, with no other member. Such systems often have a umask of 002."""
    try:
        group = grp.getgrgid(gid)
        user = pwd.getpwuid(uid)
    except KeyError:
        return False
    return user.pw_gid == gid and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


def _has_acl(path: Path) -> bool:
    """With an access control list, the group's bits also cover the users and groups that it names."""
    with suppress(OSError):
        return hasattr(os, "listxattr") and "system.posix_acl_access" in os.listxattr(path)
    return False
