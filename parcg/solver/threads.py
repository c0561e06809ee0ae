"""One BLAS thread a rank: the ranks already fill the cores."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS for the duration, unless the user has chosen a number of threads."""
    if any(os.environ.get(name) for name in VARIABLES):
        return nullcontext()
    return _controller(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    # The search for libraries is slow, so it is repeated only after an import.
    return ThreadpoolController()
