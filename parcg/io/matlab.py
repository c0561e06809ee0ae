"""MATLAB's .mat files, of versions 5 to 7. Rank 0 reads the whole file."""

import io
import struct
import warnings
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.io.source import ALL, Source
from parcg.io.unpacking import require_plausible
from parcg.io.whole import matrix_from_first, require_sound, vector_from_first
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory

_HEADER_BYTES = 128
_COMPRESSED = 15
_HDF5_VERSION = 2


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB ") and head[126:_HEADER_BYTES] in (b"IM", b"MI")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    def load() -> Any:
        found = _variables(source, "A")
        sparse = {name: array for name, array in found.items() if sp.issparse(array)}
        dense = {name: array for name, array in found.items() if min(array.shape) > 1}
        return _single_candidate(source, found, found if source.variable else sparse or dense, "matrix")

    return matrix_from_first(source, load)


def read_vector(source: Source, layout: Layout | None) -> Vector:
    def load() -> Vector:
        found = _variables(source, "b")
        dense = {name: array for name, array in found.items() if not sp.issparse(array) and array.size > 1}
        vectors = {name: array for name, array in found.items() if min(array.shape) == 1 < max(array.shape)}
        is_named = source.variable is not None or "Problem.b" in found
        if is_named:
            candidates = found
        elif source.column is not None:
            candidates = dense or found
        else:
            candidates = vectors or dense
        array = _single_candidate(source, found, candidates, "vector")
        if source.wants_all(array.shape, by_default=layout is not None and not sp.issparse(array)):
            require_local_memory(16 * array.shape[0] * array.shape[1], source.path)
            return array.toarray() if sp.issparse(array) else array
        if source.column not in (None, ALL):
            array = array[:, [source.column_among(array.shape[1])]]
        source.length_of(array.shape)
        return np.ravel(array.toarray() if sp.issparse(array) else array)

    return vector_from_first(source, load, layout)


def _single_candidate(source: Source, found: dict[str, Any], candidates: dict[str, Any], kind: str) -> Any:
    names = list(candidates)
    if len(names) > 1:
        raise source.error(f"each of {', '.join(names)} could be the {kind}: name one with variable=")
    if not names:
        raise source.error(f"this holds no {kind}; its arrays of numbers are {', '.join(found) or 'none'}")
    return found[names[0]]


def _variables(source: Source, field: str) -> dict[str, Any]:
    """The numeric arrays by name: the one the caller named, or SuiteSparse's Problem.`field`, or all."""
    found: dict[str, Any] = {}
    for name, value in _load(source).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            found |= {f"{name}.{each}": value[each].item() for each in value.dtype.names}
        else:
            found[name] = value
    found = {name: value for name, value in found.items() if _holds_numbers(value)}
    wanted = source.variable or (f"Problem.{field}" if "Problem.A" in found else None)
    if wanted is not None and wanted not in found:
        raise source.error(
            f"this holds no {wanted!r}; its arrays of numbers are {', '.join(found) or 'none'}"
        )
    found = found if wanted is None else {wanted: found[wanted]}
    try:
        for value in filter(sp.issparse, found.values()):
            require_sound(value)
    except ValueError as error:
        raise source.error(f"this .mat file is damaged: {error}") from error
    return found


def _holds_numbers(value: Any) -> bool:
    return (
        (sp.issparse(value) or isinstance(value, np.ndarray))
        and value.ndim == 2
        and value.dtype.kind in "biufc"
    )


def _load(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat  # slow to import

    order = "<" if source.head[126:_HEADER_BYTES] == b"IM" else ">"
    if struct.unpack_from(f"{order}H", source.head, 124)[0] >> 8 == _HDF5_VERSION:
        raise source.error("this is version 7.3 of the .mat format, which is HDF5: save it with -v7")
    try:
        require_local_memory(3 * source.size, "this file")
        content = source.read(0, source.size)
        _require_intact(content, order)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # SciPy only warns of a duplicate variable name
            return dict(loadmat(io.BytesIO(content)))
    except InputError as error:
        raise source.error(str(error)) from error
    except Exception as error:  # zlib, NumPy and SciPy each raise their own types
        raise source.error(f"this .mat file is damaged: {error}") from error


def _require_intact(content: bytes, order: str) -> None:
    """Check each variable's length, checksum and decompressed size, before SciPy relies on them."""
    at = _HEADER_BYTES
    unpacked = 0
    while at < len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        rest = content[at + 8 : at + 8 + length]
        at = at + 8 + length
        stream = zlib.decompressobj()
        if at > len(content):
            raise InputError("the file ends too early")
        while kind == _COMPRESSED and rest and not stream.eof:
            unpacked += len(stream.decompress(rest, 2**26))
            rest = stream.unconsumed_tail
            require_plausible(unpacked, len(content))
