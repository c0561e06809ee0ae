"""mpi4py's abort status: if it is set, mpi4py calls MPI_Abort at exit instead of MPI_Finalize.

mpi4py has no public call that reads it, so its private setter is wrapped. This is the only use of mpi4py's
private members, and nothing here raises if they have changed.
"""

import re
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

from parcg.parallel.mpi import MPI

_setter: Any = vars(MPI).get("_set_abort_status")
_is_set = False


def _set_and_record(*arguments: Any, **keywords: Any) -> Any:
    global _is_set
    result = _setter(*arguments, **keywords)
    _is_set = any([*arguments, *keywords.values()])
    return result


if callable(_setter):
    vars(MPI)["_set_abort_status"] = _set_and_record


def is_set() -> bool:
    """Whether mpi4py is known to abort the job when this rank exits."""
    return _is_set


def may_be_set_unseen() -> bool:
    """Whether `python -m mpi4py` runs this program, and may set the status without `is_set` showing it."""
    return not callable(_setter) and bool(re.search(r" -\w*m ?mpi4py\b", " ".join(sys.orig_argv)))


def try_to_set(status: int) -> bool:
    """Ask mpi4py to abort the job when this rank exits. Returns whether it is known to do so."""
    with suppress(Exception):
        import_module("mpi4py.run").set_abort_status(status)
    return _is_set


def why_unavailable() -> str | None:
    """What has changed in mpi4py, or None if the status can be set and read."""
    try:
        import_module("mpi4py.run").set_abort_status(0)
        vars(MPI)["_set_abort_status"](int(_is_set))
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None
