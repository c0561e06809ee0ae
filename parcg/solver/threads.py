"""One BLAS thread a rank: the ranks already fill the cores."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

# The limit is the whole process's: the first thread in sets it, and the last one out lifts it.
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for the duration, unless the user has chosen a number of threads."""
    global _users
    with _lock:
        if not _users and not any(os.environ.get(name) for name in VARIABLES):
            _limit.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    # The search for libraries is slow, so it is repeated only after an import.
    return ThreadpoolController()
