"""Make and check arrays for the kernels: float64 or complex128, contiguous, with unsigned indices."""

import ctypes
import math
import threading
from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parcg.errors import InputError

Vector = NDArray[Any]
Indices = NDArray[Any]
Arrays = tuple[Indices, Indices, Vector]
"""A sparse matrix as a kernel takes it: CSR (indptr, indices, values) or COO (rows, columns, values)."""

REAL = np.dtype(np.float64)
COMPLEX = np.dtype(np.complex128)
WIDTH = 8
COLUMNS = np.dtype([("columns", np.float64, WIDTH)])
"""The dtype of a vector that holds so many real columns. Each entry fills a cache line."""

EPSILON = float(np.finfo(np.float64).eps)


def working_type(dtype: Any, name: str) -> np.dtype:
    """The dtype that parcg computes in, float64 or complex128, for input of `dtype`."""
    kind = np.dtype(dtype).kind
    if kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {np.dtype(dtype)}")
    return COMPLEX if kind == "c" else REAL


def index_type(count: int) -> Any:
    """The unsigned type for local indices up to `count`."""
    return np.uint32 if count < 2**32 else np.uint64


_page_offsets = cycle(range(0, 64 * 576, 576))


def aligned(count: int, dtype: Any) -> Vector:
    """An empty array for a hot loop.

    It starts on a cache line, so that no SIMD load straddles two, and at a different offset within its page
    from the arrays made before it, so that their entries do not compete for the same cache sets.
    """
    size = count * np.dtype(dtype).itemsize
    period = 4096 if size > 2**16 else 64
    raw = np.empty(size + period, np.uint8)
    start = (next(_page_offsets) - ctypes.addressof(ctypes.c_char.from_buffer(raw.data))) % period
    return raw[start : start + size].view(dtype)


def zeros(count: int, dtype: Any) -> Vector:
    """A zero vector for a hot loop."""
    vector = aligned(count, dtype)
    vector.fill(0)
    return vector


def aligned_copy(vector: Vector, dtype: Any = None) -> Vector:
    copy = aligned(len(vector), dtype or vector.dtype)
    copy[:] = vector
    return copy


def as_table(vector: Vector) -> Vector:
    """A view of a vector of the dtype `COLUMNS` as a 2-D array. Any other is returned as it is."""
    return vector["columns"] if vector.dtype == COLUMNS else vector


def as_array(values: Any, name: str) -> Vector:
    """`values` as an array of float64 or complex128, copied only if necessary."""
    if values is None:
        raise InputError(f"{name} must be an array, not None")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype == REAL and array.flags.carray:  # the usual case, for which `require` is slow
        return array
    return np.require(array, working_type(array.dtype, name), ["C", "A", "W"])


def as_vector(values: Any, length: int, name: str, columns: bool = False) -> Vector:
    """`values` as a 1-D array of `length` entries. With `columns`, a 2-D array of several is allowed."""
    if hasattr(values, "toarray"):  # sparse, and so perhaps far too large to be made dense
        if math.prod(values.shape) != length:
            has_columns = columns and values.shape[0] == length
            advice = ". Give several columns as a dense array" if has_columns else ""
            raise InputError(f"{name} has shape {values.shape}, where {length} entries are expected{advice}")
        values = values.toarray().ravel() if length in values.shape else values.toarray()
    array = as_array(values, name)
    if columns and array.ndim == 2 and len(array) == length and array.shape[1] > 1:
        return array
    if array.shape not in ((length,), (length, 1)):
        raise InputError(f"{name} has shape {array.shape}, where {length} entries are expected")
    return array.reshape(length)


def require_finite(vector: Vector, name: str, start: int) -> None:
    """Raise InputError at the first NaN or infinity. `start` is the global index of the first row."""
    finite = np.isfinite(vector)
    if not finite.all():
        first = np.unravel_index(np.argmin(finite), finite.shape)
        row, *column = first
        place = ", ".join(map(str, [start + row, *column]))
        raise InputError(f"{name}[{place}] is {vector[first]}; every entry must be finite")


def checked_numbers(numbers: Any, size: int, name: str) -> Indices:
    """`numbers` as an array of global indices. Raises InputError unless each is from 0 to size − 1."""
    numbers = np.asarray(numbers)
    if not numbers.size:
        return numbers.astype(np.int64)
    if numbers.dtype.kind not in "iu":
        raise InputError(f"{name} must hold whole numbers, not {numbers.dtype}")
    if not 0 <= int(numbers.min()) <= int(numbers.max()) < size:
        k = int(np.argmax((numbers < 0) | (numbers >= size)))
        raise InputError(f"{name}[{k}] is {numbers.flat[k]}, outside 0 … {size - 1}")
    return numbers


def power_of_two(size: float) -> float:
    """The largest power of two that is at most `size`, but not so small that its inverse overflows."""
    return math.ldexp(1.0, max(math.frexp(size)[1] - 1, -1022))


def pointers(lengths: Indices) -> Indices:
    """The CSR row pointers for rows of these lengths."""
    ends = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=ends[1:])
    return ends


_FEW = 500  # numbers, which are sorted sooner than their range is found


def distinct(numbers: Indices) -> tuple[Indices, Indices]:
    """np.unique(numbers, return_inverse=True). It is quicker, by a table if their range is narrow."""
    if len(numbers) < _FEW or (span := int(numbers.max()) - int(least := numbers.min())) > 8 * len(numbers):
        order, is_first = numbers.argsort(), np.empty(len(numbers), bool)
        ascending, places = numbers.take(order), np.empty(len(numbers), np.intp)
        is_first[:1] = True
        np.not_equal(ascending[1:], ascending[:-1], out=is_first[1:])
        places[order] = is_first.cumsum() - 1
        return ascending[is_first], places
    offsets = (numbers - least).astype(np.intp, copy=False)
    is_used = np.zeros(span + 1, bool)
    is_used[offsets] = True
    used, places = is_used.nonzero()[0], np.empty(span + 1, np.intp)
    places[used] = np.arange(len(used))
    return used.astype(numbers.dtype) + least, places.take(offsets, out=offsets, mode="clip")


class ByParts(threading.local):
    """Apply a real, square linear map `f(x, out)` to the real and imaginary parts of a vector in turn."""

    def __init__(self) -> None:
        self._work = np.empty((2, 0))  # one for each thread

    def __call__(self, f: Callable[[Vector, Vector], Any], x: Vector, y: Vector) -> None:
        if self._work.shape[1] != len(x):
            self._work = np.empty((2, len(x)))
        part, result = self._work
        for source, target in ((x.real, y.real), (x.imag, y.imag)):
            part[:] = source
            f(part, result)
            target[:] = result
