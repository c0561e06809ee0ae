"""Products with a Mat, and copies of its entries."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.matrix import Matrix
from parcg.matrix.operator import Operator
from parcg.petsc.convert import by_rows, communicator_of, copy_of, has_entries, layouts_of, rows_of
from parcg.petsc.hints import vectors_of
from parcg.petsc.library import PETSc


class MatView:
    """A Mat or its transpose. It is held only during a solve, so that the user's `destroy` frees it."""

    mat: Any = None

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    @contextmanager
    def holding(self, mat: Any, like: tuple[Any, Any] | None = None) -> Iterator[None]:
        """`like` is a solution and a right-hand side. A shell may rely on their ghosts, or on their DM."""
        self.mat = mat
        if like is None or has_entries(mat):
            right, left = mat.createVecs()
            vectors = (left, right) if self.transposed else (right, left)
        else:
            x, b = like
            # PETSc's methods for a square matrix make all their work vectors from x.
            is_square = np.array_equal(x.getOwnershipRanges(), b.getOwnershipRanges())
            vectors = x.duplicate(), (x if is_square else b).duplicate()
        self._x, self._y = vectors
        try:
            yield
        finally:
            self.mat = None
            for vector in vectors:
                vector.destroy()

    def apply(self, v: Vector) -> Vector:
        return self._product(self.transposed, v, self._x, self._y)

    def adjoint(self, v: Vector) -> Vector:
        return self._product(not self.transposed, v.conj(), self._y, self._x).conj()

    def _product(self, transposed: bool, v: Vector, x: Any, y: Any) -> Vector:
        x.array[:] = v
        (self.mat.multTranspose if transposed else self.mat.mult)(x, y)
        return y.getArray(readonly=True).copy()

    def has_adjoint(self) -> bool:
        try:
            self.adjoint(np.ones(self._y.getLocalSize()))
        except (PETSc.Error, NotImplementedError):
            return False
        return True

    def fingerprint(self) -> tuple[tuple[int, ...], bool]:
        """A value that changes with this rank's entries, and whether they are finite.

        A Mat's state misses some changes, which show in its product with a fixed random vector.
        """
        start, stop = self._x.getOwnershipRange()
        image = self.apply(np.random.default_rng(start).uniform(-1, 1, stop - start))
        return (self.mat.handle, self.mat.stateGet(), zlib.crc32(image.data)), bool(np.isfinite(image).all())

    def vectors(self, space: Any) -> list[Vector] | None:
        return vectors_of(space, self._x.getLocalSize())

    def update(self, A: Matrix) -> bool:
        """Give a copy of the Mat its new entries. False if the pattern no longer fits. Collective."""
        if not has_entries(self.mat):
            return False
        with by_rows(self.mat, self.transposed) as plain:
            try:
                A.update(rows_of(plain, A.rows))
            except InputError:
                return False
        return True

    def as_linear_map(self, diagonal: Vector | None = None) -> LinearMap:
        """A copy of the entries, or an operator for a shell. `diagonal` is used if the shell has none."""
        if has_entries(self.mat):
            if not self.mat.isAssembled():
                raise InputError("parcg needs an assembled Mat")
            with by_rows(self.mat, self.transposed) as plain:
                return copy_of(plain, communicator_of(self.mat))
        rows, columns = layouts_of(self.mat)
        if self.transposed:
            rows, columns = columns, rows
        if rows != columns:
            diagonal = None
        else:
            with suppress(PETSc.Error):
                diagonal = self.mat.getDiagonal(self._y).getArray(readonly=True).copy()
        return Operator(
            self.apply, rows, columns, adjoint=self.adjoint, diagonal=diagonal, dtype=PETSc.ScalarType
        )
