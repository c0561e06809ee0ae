"""PETSc's binary files: big-endian objects, one after another. Each rank reads or writes its own rows.

A matrix is stored as its class ID, its numbers of rows, columns and entries, then the row lengths, the column
indices and the values. A vector is stored as its class ID, its length and the values.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector, as_array, pointers
from parcg.errors import InputError
from parcg.io import petsc_info
from parcg.io.petsc_scalars import SCALARS, eight_byte_scalar, sixteen_byte_scalar
from parcg.io.source import Source
from parcg.matrix.assembly import move_rows, number_type
from parcg.matrix.matrix import Matrix
from parcg.parallel.files import write_in_order
from parcg.parallel.layout import Layout

_MATRIX = 1211216
_VECTOR = 1211214
_CLASSES = range(1211211, 1211226)  # the class IDs of all PETSc objects
_MAX_OBJECTS = 1000
_DENSE = -1  # in place of the number of entries: the values follow, row by row
_INT_MAX = 2**31 - 1  # in place of a number of entries that 32 bits cannot hold
_SAMPLE_VALUES = 2**12
_BLOCK_ROWS = 2**20
_QUADRUPLE = "in quadruple precision, which parcg does not read: run PETSc with -binary_write_double"
_UNKNOWN_SCALAR = {
    8: "the values could be float64 or complex64, and PETSc's header does not say: give "
    'scalar="float64" or "complex64" (--scalar on the command line)',
    16: f'the values could be {_QUADRUPLE}. If they are complex doubles, give scalar="complex128" '
    "(--scalar on the command line)",
    32: f"the values are complex and {_QUADRUPLE}",
}


@dataclass(frozen=True)
class _Object:
    shape: tuple[int, ...]
    dense: bool
    count: int
    """The number of values."""
    integers: int
    """The offset of the row lengths."""
    values: int
    """The offset of the values."""


def _integer_type(head: bytes) -> np.dtype | None:
    """The file's integer type, of 32 or 64 bits, from its first class ID. None if it is not PETSc's."""
    classes = {size: int.from_bytes(head[:size], "big") for size in (4, 8) if len(head) >= size}
    return next((np.dtype(f">i{size}") for size in classes if classes[size] in (_MATRIX, _VECTOR)), None)


def recognises(source: Source) -> bool:
    return _integer_type(source.head) is not None


def _scan(source: Source, integer: np.dtype, scalar_bytes: int) -> list[_Object]:
    """List the file's objects, assuming scalars of this size.

    It stops at the first object that is not followed by another class ID or by the end of the file.
    """
    objects: list[_Object] = []
    at = 0
    size = integer.itemsize
    while at < source.size and len(objects) < _MAX_OBJECTS:
        header = source.read(at, 4 * size)
        kind, *numbers = np.frombuffer(header, integer, len(header) // size).tolist()
        if kind == _VECTOR and numbers and numbers[0] >= 0:
            found = _Object((numbers[0],), True, numbers[0], at + 2 * size, at + 2 * size)
        elif kind == _MATRIX and len(numbers) == 3 and min(numbers[:2]) >= 0 and numbers[2] >= _DENSE:
            height, width, count = numbers
            at = at + 4 * size
            if count == _INT_MAX and at + height * size <= source.size:
                count = _sum_of_lengths(source, at, integer, height)
            dense = count == _DENSE
            values = at if dense else at + (height + count) * size
            found = _Object((height, width), dense, height * width if dense else count, at, values)
        else:
            break
        at = found.values + found.count * scalar_bytes
        following = source.read(at, size)
        if at != source.size and (len(following) < size or int.from_bytes(following, "big") not in _CLASSES):
            break
        objects.append(found)
    return objects


def _sum_of_lengths(source: Source, offset: int, integer: np.dtype, height: int) -> int:
    """The number of entries, from the row lengths at `offset`."""
    total = 0
    for start in range(0, height, _BLOCK_ROWS):
        lengths = source.array(offset, integer, start, min(start + _BLOCK_ROWS, height))
        total += int(lengths.clip(min=0).sum(dtype=np.int64))
    return max(total, 0)


def _contents(source: Source) -> tuple[list[_Object], np.dtype, np.dtype]:
    """The objects, and the types of the integers and of the scalars, which no header states."""
    scalar = source.scalar
    if scalar is not None and scalar not in SCALARS:
        raise InputError(f"scalar must be one of {', '.join(SCALARS)}, not {scalar!r}")
    integer = _integer_type(source.head)
    assert integer is not None
    sizes = (np.dtype(scalar).itemsize,) if scalar else (8, 16, 4, 32)
    scans = {size: _scan(source, integer, size) for size in sizes}
    if not any(scans.values()):
        raise source.error(
            f"this PETSc file is damaged or cut short: its headers do not account for its {source.size} "
            f"bytes with {scalar or 'any'} scalars"
        )
    size, objects = max(scans.items(), key=lambda scan: len(scan[1]))
    scalar = scalar or petsc_info.scalar(source, size) or _plausible_scalar(source, objects, size)
    if scalar is None:
        raise source.error(_UNKNOWN_SCALAR[size])
    return objects, integer, np.dtype(scalar).newbyteorder(">")


def _plausible_scalar(source: Source, objects: list[_Object], size: int) -> str | None:
    """The type of this size that a sample of the first two objects suggests. None if it is unclear."""
    if size not in (8, 16):
        return "float32" if size == 4 else None
    positions = [(o, k * o.count // 8) for o in objects[:2] for k in range(8)]
    sample = b"".join(
        source.read(o.values + size * at, size * min(_SAMPLE_VALUES, o.count - at)) for o, at in positions
    )
    return eight_byte_scalar(sample) if size == 8 else sixteen_byte_scalar(sample)


def _first_matrix(source: Source, objects: list[_Object]) -> _Object:
    for each in objects:
        if len(each.shape) == 2:
            return each
    raise source.error("this PETSc file holds no whole matrix")


def _first_vector(source: Source, objects: list[_Object]) -> _Object:
    """The first Vec, or if there is none, a dense Mat of columns."""
    vectors = [each for each in objects if len(each.shape) == 1]
    # By default, MatView writes a dense Mat as a sparse one that has every entry.
    full = [each for each in objects if each.count == math.prod(each.shape)]
    candidates = vectors or [each for each in full if each.shape[0] != each.shape[1]]
    if not full:
        raise source.error("this PETSc file holds no whole vector")
    if len(full) > 1 and not candidates:
        raise source.error(
            "this is ambiguous: any of its square, dense matrices could be the columns. Save them in a file "
            "of their own"
        )
    return (candidates or full)[0]


def _require_columns_in_order(source: Source, matrix: _Object, integer: np.dtype) -> None:
    """Check that a Mat in the sparse format lists whole rows, as a dense one does. Collective."""
    height, width = matrix.shape
    start, stop = source.own_range(height)
    with source.mpi.together():
        lengths = source.array(matrix.integers, integer, start, stop)
        columns = source.array(matrix.integers, integer, height + start * width, height + stop * width)
        if (lengths != width).any() or (columns.reshape(stop - start, width) != np.arange(width)).any():
            raise source.error("this PETSc file is damaged: a dense Mat's rows are not whole and in order")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    mpi = source.mpi
    objects, integer, dtype = mpi.on_first(lambda: _contents(source))
    matrix = _first_matrix(source, objects)
    height, width = matrix.shape
    if source.block_size is None:
        source.block_size = mpi.on_first(lambda: petsc_info.block_size(source, height))
    rows = source.matrix_rows(height, width, matrix.count)
    start, stop = source.own_range(height)
    with mpi.together():
        if matrix.dense:
            lengths = np.full(stop - start, width)
        else:
            lengths = source.array(matrix.integers, integer, start, stop)
        if not 0 <= lengths.min(initial=0) <= lengths.max(initial=0) <= matrix.count:
            raise source.error("this PETSc file is damaged: a row's length is impossible")
        indptr = pointers(lengths)
    first = mpi.before(indptr[-1])
    total = mpi.total(indptr[-1])
    with mpi.together():
        if total != matrix.count:
            raise source.error(f"the header promises {matrix.count} entries, and the rows have {total}")
        span = first, first + int(indptr[-1])
        values = as_array(source.array(matrix.values, dtype, *span), source.path)
        if matrix.dense:
            local = sp.csr_array(values.reshape(stop - start, width))
        else:
            columns = source.array(matrix.integers + height * integer.itemsize, integer, *span)
            if len(columns) and not 0 <= columns.min() <= columns.max() < width:
                raise source.error(f"this PETSc file is damaged: a column is outside 0 … {width - 1}")
            indptr = indptr.astype(number_type(width, len(values)))
            local = sp.csr_array((values, columns, indptr), shape=(stop - start, width))
    if height == width and not matrix.dense:
        _warn_if_upper_triangular(source, local, start)
    return move_rows(rows, width, local, start), rows


def _warn_if_upper_triangular(source: Source, local: sp.csr_array, start: int) -> None:
    """An SBAIJ matrix is saved as its upper blocks, exactly as a block triangular one is. Collective."""
    mpi = source.mpi
    filled = np.flatnonzero(np.diff(local.indptr))
    firsts, lasts = (end.reduceat(local.indices, local.indptr[filled]) for end in (np.minimum, np.maximum))
    i = start + filled
    # The diagonal blocks are stored whole, which gives their size even if the .info file is lost.
    size = 1 + int(mpi.max(float((i - firsts).max(initial=0))))
    below, above = mpi.sums(
        float((firsts // size < i // size).any()), float((lasts // size > i // size).any())
    )
    with mpi.together():
        if above and not below and local.shape[1] % size == 0 and mpi.rank == 0:
            message = (
                f"this has only the upper triangle of its {size}×{size} blocks, and is read as listed. If it "
                "was SBAIJ, the lower triangle is missing: convert it to AIJ with MatConvert, and save that"
            )
            warnings.warn(str(source.error(message)), stacklevel=2)


def read_vector(source: Source, layout: Layout | None) -> Vector:
    objects, integer, dtype = source.mpi.on_first(lambda: _contents(source))
    vector = _first_vector(source, objects)
    if not vector.dense:
        _require_columns_in_order(source, vector, integer)
    return source.vector(vector.values, dtype, vector.shape, layout)


def write_matrix(path: str, A: Matrix, wide: bool = False) -> None:
    integer = ">i8" if wide or max(*A.shape, A.nnz) >= 2**31 else ">i4"
    with A.rows.mpi.together():
        local = A.to_local()
        sections = [
            np.diff(local.indptr).astype(integer),
            local.indices.astype(integer),
            _big_endian(local.data),
        ]
    blocks = A.block_size, A.block_size if A.rows == A.columns else 1
    _write(path, A.rows, np.array([_MATRIX, *A.shape, A.nnz], integer), sections, blocks)


def write_vector(path: str, x: Vector, layout: Layout, wide: bool = False) -> None:
    integer = ">i8" if wide or layout.size >= 2**31 else ">i4"
    header = [_VECTOR, layout.size] if x.ndim == 1 else [_MATRIX, layout.size, x.shape[1], _DENSE]
    _write(path, layout, np.array(header, integer), [_big_endian(x.reshape(-1))], (1, 1))


def _big_endian(values: Vector) -> Vector:
    return values.astype(values.dtype.newbyteorder(">"))


def _write(
    path: str, layout: Layout, header: Vector, sections: list[Vector], blocks: tuple[int, int]
) -> None:
    write_in_order(path, layout.mpi, header.tobytes(), sections)
    written = Source(path, layout.comm)

    def describe() -> None:
        """Write the .info file. It names the scalar type if a reader could not be sure of it."""
        dtype = sections[-1].dtype
        guess = _plausible_scalar(written, _scan(written, header.dtype, dtype.itemsize), dtype.itemsize)
        petsc_info.record(path, blocks, None if guess == dtype.name else dtype.name)

    layout.mpi.on_first(describe)
