"""Read the fields and the near null space from Mats, and from the index sets of a nest or a field split."""

import ctypes
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.ctypeslib import as_ctypes_type

from parcg.arrays import Indices, Vector
from parcg.errors import InputError
from parcg.matrix.fields import MAX_FIELDS
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.saddle_point import second_field
from parcg.parallel.communicator import Communicator
from parcg.petsc.library import PETSc, call, silent_errors

_INTEGER = as_ctypes_type(PETSc.IntType)
_KEY = "parcg_index_set"


class _Field(NamedTuple):
    rows: Indices
    """Counted from this rank's first row."""
    block_size: int
    near_nullspace: Any
    """PETSc's, for these rows alone, or None."""


class Hints(NamedTuple):
    """What PETSc knows of a matrix besides its entries."""

    fields: Indices | None
    near_nullspace: list[Vector] | None
    is_by_field: bool
    """Whether that space is made of those of the fields."""

    def attach(self, A: ParOperator, P: ParOperator, is_split: bool = False) -> None:
        """Give them to the copies of Amat and Pmat. `is_split` if a split was asked for. Collective."""
        A.fields = P.fields = self.fields
        # Multigrid for the whole matrix does not know the fields' nodes, so their modes would slow it.
        is_useless = self.is_by_field and self.fields is not None and not is_split
        is_useless = is_useless and second_field(A if isinstance(A, ParMatrix) else P) is None
        A.near_nullspace = P.near_nullspace = None if is_useless else self.near_nullspace


def hints_of(mats: Sequence[Any], mpi: Communicator, pc: Any = None) -> Hints:
    """From the first to have each: the Mats themselves, a PC that is a field split, the nests. Collective."""
    rows, columns = mats[0].getLocalSize()
    divisions = _divisions(mats, mpi, pc)
    fields = _numbers(divisions, rows, mpi)
    spaces = (vectors_of(mat.getNearNullSpace(), columns) for mat in mats)
    modes = next(filter(None, spaces), None)
    if modes is not None or not divisions:
        return Hints(fields, modes, False)
    with mpi.together():
        modes = _modes_of_fields(divisions, rows)
    return Hints(fields, modes, modes is not None)


def _divisions(mats: Sequence[Any], mpi: Communicator, pc: Any) -> list[list[_Field]]:
    """The ways to divide the rows into fields, without those that give a rank the rows of another."""
    if mats[0].getSize()[0] != mats[0].getSize()[1]:
        return []
    start, stop = mats[0].getOwnershipRange()
    divisions = [[_field(each, None, start) for each in _splits(pc)]]
    for mat in mats:
        if mat.getType() == "nest" and len(set(mat.getNestSize())) == 1:
            sets = enumerate(mat.getNestISs()[0])
            divisions.append([_field(each, mat.getNestSubMatrix(i, i), start) for i, each in sets])
    return [
        fields
        for fields in divisions
        if 0 < len(fields) < MAX_FIELDS
        and not mpi.any(any(((each.rows < 0) | (each.rows >= stop - start)).any() for each in fields))
    ]


def _numbers(divisions: list[list[_Field]], rows: int, mpi: Communicator) -> Indices | None:
    """From the first division that has two fields. The rows that are in no set are the last field."""
    for fields in divisions:
        numbers = np.full(rows, len(fields), np.int8)
        for number, field in enumerate(fields):
            numbers[field.rows] = number
        if np.count_nonzero(mpi.sum_array(np.bincount(numbers, minlength=len(fields) + 1))) > 1:
            return numbers
    return None


def _modes_of_fields(divisions: list[list[_Field]], rows: int) -> list[Vector] | None:
    """The fields' near null spaces, padded with zeros, from the first division that has any.

    A field with none gets its constants, in case it shares a block with one that has some.
    """
    for fields in divisions:
        if any(field.near_nullspace for field in fields):
            return [_padded(mode, field, rows) for field in fields for mode in _modes(field)]
    return None


def vectors_of(space: Any, count: int) -> list[Vector] | None:
    """This rank's entries of the vectors of a PETSc null space, if there is one."""
    if not space:
        return None
    vectors = [v.getArray(readonly=True).copy() for v in space.getVecs()]
    if space.hasConstant():
        vectors.insert(0, np.ones(count))
    return vectors or None


def _modes(field: _Field) -> list[Vector]:
    components = np.arange(len(field.rows)) % field.block_size
    given = vectors_of(field.near_nullspace, len(field.rows))
    return given or [(components == k).astype(float) for k in range(field.block_size)]


def _padded(mode: Vector, field: _Field, rows: int) -> Vector:
    if len(mode) != len(field.rows):
        raise InputError(f"a field has {len(field.rows)} local rows, and its near null space has {len(mode)}")
    padded = np.zeros(rows, mode.dtype)
    padded[field.rows] = mode
    return padded


def _field(index_set: Any, block: Any, start: int) -> _Field:
    """`block` is the field's diagonal block. As in PETSc, a space that is composed on the set comes first."""
    space = index_set.query("nearnullspace") or (block.getNearNullSpace() if block else None)
    block_size = max(index_set.getBlockSize(), block.getBlockSizes()[0] if block else 1)
    return _Field(index_set.getIndices() - start, block_size, space or None)


def _splits(pc: Any) -> Iterator[Any]:
    """The index sets of a field split, which need not be set up. petsc4py finds them only by name."""
    if pc is None or pc.getType() != "fieldsplit":
        return
    for number in count():
        handle = ctypes.c_void_p()
        with silent_errors():  # only an error tells how many there are
            exists = call("PCFieldSplitGetISByIndex", pc.handle, _INTEGER(number), ctypes.byref(handle))
        # Composing it on an object is the way from a handle to petsc4py.
        if not (exists and handle and call("PetscObjectCompose", pc.handle, _KEY.encode(), handle)):
            return
        index_set = pc.query(_KEY)
        pc.compose(_KEY, None)
        yield index_set
