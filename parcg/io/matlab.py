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
from parcg.io import workspace
from parcg.io.source import Source
from parcg.io.unpacking import require_plausible
from parcg.io.whole import matrix_from_first, vector_from_first
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory

_HEADER_BYTES = 128
_COMPRESSED = 15
_HDF5_VERSION = 2
_ARRAY = 14
# The classes of cells, objects, characters, function handles and opaque objects.
_NOT_NUMERIC = (1, 3, 4, 16, 17)


def recognises(source: Source) -> bool:
    return source.head.startswith(b"MATLAB ") and source.head[126:_HEADER_BYTES] in (b"IM", b"MI")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    return matrix_from_first(source, lambda: workspace.matrix(source, _variables(source)))


def read_vector(source: Source, layout: Layout | None) -> Vector:
    return vector_from_first(source, lambda: workspace.vector(source, _variables(source), layout), layout)


def _variables(source: Source) -> dict[str, Any]:
    """The numeric arrays by name, with the fields of a struct as name.field."""
    found: dict[str, Any] = {}
    for name, value in _load(source).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            found |= {f"{name}.{each}": value[each].item() for each in value.dtype.names}
        else:
            found[name] = value
    return {name: value for name, value in found.items() if _holds_numbers(value)}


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
    with source.library_errors("this .mat file is damaged"):
        require_local_memory(3 * source.size, "this file")
        content = _numeric_part(source.read(0, source.size), order)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # SciPy only warns of a duplicate variable name
            # SciPy 1.18 warns that it will return sparse arrays for sparse matrices. Either will do.
            warnings.simplefilter("ignore", DeprecationWarning)
            return dict(loadmat(io.BytesIO(content)))


def _numeric_part(content: bytes, order: str) -> bytes:
    """The file without the variables that cannot be a matrix or a vector, some of which SciPy cannot read.

    Each variable's length, checksum and decompressed size are checked, before SciPy relies on them.
    """
    view = memoryview(content)
    kept = [view[:_HEADER_BYTES]]
    at = _HEADER_BYTES
    unpacked = 0
    while at < len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        variable = view[at : at + 8 + length]
        at = at + 8 + length
        if at > len(content):
            raise InputError("the file ends too early")
        start = bytes(variable[:64])
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(variable[8 : 2**12], 64)
            stream = zlib.decompressobj()
            rest: bytes | memoryview = variable[8:]
            while rest and not stream.eof:
                unpacked += len(stream.decompress(rest, 2**26))
                rest = stream.unconsumed_tail
                require_plausible(unpacked, len(content))
        if not _is_skipped(start, order):
            kept.append(variable)
    return content if sum(map(len, kept)) == len(content) else b"".join(kept)


def _is_skipped(start: bytes, order: str) -> bool:
    """From its first bytes, whether a variable is not numeric, or is the nameless store of objects' data."""
    if len(start) < 48:
        return False
    words = struct.unpack_from(f"{order}12I", start)
    kind, flags, dimension_bytes, name_tag = words[0], words[4], words[7], words[10:]
    is_nameless = dimension_bytes == 8 and name_tag == (1, 0)
    return kind == _ARRAY and (flags & 0xFF in _NOT_NUMERIC or is_nameless)
