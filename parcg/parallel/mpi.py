"""Import mpi4py, with advice if it finds no MPI library."""

import threading

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise ImportError(
        "parcg found no MPI library. On a cluster, load the site's MPI (for instance `module load "
        "openmpi`). Elsewhere, run `pip install mpich`. "
        f"mpi4py said: {str(error).partition(chr(10))[0]}"
    ) from error

__all__ = ["LOCK", "MPI", "library"]

LOCK = threading.RLock()
"""Held by a thread while it makes or frees parcg's communicators."""


def library() -> str:
    """The name and version of the MPI library."""
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())
