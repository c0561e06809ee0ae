"""Arrays as the kernels want them: float64 or complex128, contiguous, with unsigned indices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from parcg.errors import InputError

Vector = NDArray[Any]
Indices = NDArray[Any]

REAL = np.dtype(np.float64)
COMPLEX = np.dtype(np.complex128)
EPSILON = float(np.finfo(np.float64).eps)


def working_type(dtype: Any, name: str) -> np.dtype:
    """The type in which values of `dtype` are worked on."""
    kind = np.dtype(dtype).kind
    if kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {np.dtype(dtype)}")
    return COMPLEX if kind == "c" else REAL


def index_type(count: int) -> type:
    """The unsigned type for local numbers up to `count`."""
    return np.uint32 if count < 2**32 else np.uint64


def as_array(values: Any, name: str) -> Vector:
    """`values` as an array of a working type, copied only if need be."""
    if values is None:
        raise InputError(f"{name} must be an array, not None")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    return np.require(array, working_type(array.dtype, name), "CAW")


def as_vector(values: Any, length: int, name: str) -> Vector:
    """`values` as a flat array of `length` entries; a single column is accepted too."""
    array = as_array(values, name)
    if array.shape not in ((length,), (length, 1)):
        raise InputError(f"{name} has shape {array.shape}, where {length} entries are expected")
    return array.reshape(length)


def require_finite(vector: Vector, name: str, start: int) -> None:
    """Name the first NaN or infinity, counting the entries from `start`."""
    finite = np.isfinite(vector)
    if not finite.all():
        first = int(np.argmin(finite))
        raise InputError(f"{name}[{start + first}] is {vector[first]}; every entry must be finite")


def pointers(lengths: Indices) -> Indices:
    """Where each run starts, and the last one ends, when runs of these lengths are put end to end."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
