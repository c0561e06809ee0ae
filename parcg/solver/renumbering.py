"""The matrix that a solver works on: the user's, or a renumbered or reproducible form of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from parcg.arrays import Vector
from parcg.copies import changed
from parcg.matrix.adjoint import Adjoints
from parcg.matrix.fields import given_fields
from parcg.matrix.linear_map import AdjointOperator, LinearMap, ParOperator
from parcg.matrix.ordered import reproducible
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.partition import Partition
from parcg.parallel.bases import given_vectors
from parcg.preconditioners import AMG, BlockJacobi
from parcg.preconditioners.amg.modes import near_nullspace_of
from parcg.preconditioners.function import Functions
from parcg.solver.state import State

_LARGEST_NODE = 32  # larger blocks of BlockJacobi are subdomains, which gain from being cut in the new order


class Renumbering:
    """Vectors pass `inward` from the user's numbering, and `outward` back to it."""

    def __init__(
        self, A: LinearMap, partition: str | None, is_reproducible: bool, preconditioner: Any
    ) -> None:
        self._given, self._is_reproducible = A, is_reproducible
        self._adjoints = Adjoints()
        if partition == "boxes" and getattr(A.operator, "is_in_boxes", False):
            partition = None
        # The search for a block size uses products whose rounding depends on the rank count.
        block_size = 1 if is_reproducible else _block_size_of(preconditioner, A.rows.size)
        self._partition = (
            None if partition is None else Partition(self._with_entries(), partition, block_size)
        )
        self._source: ParOperator | None = None

    def _with_entries(self) -> Any:
        A = self._given.operator
        is_view = isinstance(A, AdjointOperator) and isinstance(A.original, ParMatrix)
        return self._adjoints.of(A.original) if is_view else A  # type: ignore[attr-defined]

    def for_adjoint(self) -> "Renumbering":
        """The same numbering, for Aᴴ."""
        return changed(self, _OfAdjoint, forward=self, _adjoints=Adjoints())

    def current(self, with_modes: bool = False) -> ParOperator:
        """The user's matrix as it is now, in the working numbering. Collective."""
        source = self._with_entries()
        if source is not self._source:
            A = source if self._partition is None else self._partition.renumbered(source)
            self._A = reproducible(A) if self._is_reproducible else A
            self._source = source
        if with_modes and self._A is not source:
            self._A.near_nullspace = self.vectors(near_nullspace_of(source), "near_nullspace")
            fields = given_fields(source)
            self._A.fields = None if fields is None else self.inward(fields.astype(float))
        return self._A

    def inward(self, v: Vector) -> Vector:
        return v if self._partition is None else self._partition.inward(v)

    def outward(self, v: Vector) -> Vector:
        return v if self._partition is None else self._partition.outward(v)

    def vectors(self, given: Any, name: str) -> Any:
        """A null space or the like, in the working numbering."""
        if self._partition is None or self._given.rows.mpi.any(given is None):
            return given
        return [self.inward(v) for v in given_vectors(given, self._given.columns, name)]

    def preconditioner(self, given: Any) -> Any:
        if self._partition is None or given is None or isinstance(given, str):
            return given
        if isinstance(given, AMG):
            return replace(given, near_nullspace=self.vectors(given.near_nullspace, "near_nullspace"))
        functions = Functions.of(given)
        return given if functions is None else Functions(*map(self._renumbered, functions))

    def _renumbered(self, apply: Callable[[Vector], Any]) -> Callable[[Vector], Vector]:
        def renumbered(r: Vector) -> Vector:
            z = r = self.outward(r)
            with self._given.rows.mpi.users_code():
                z = apply(r)
            return self.inward(z)

        return renumbered

    def callback(self, given: Callable[[State], Any] | None) -> Callable[[State], Any] | None:
        """All ranks renumber x before the call, since any one of them might read it."""
        reads_x = given is not None and not getattr(given, "ignores_x", False)
        if self._partition is None or not self._given.rows.mpi.any(reads_x):
            return given

        def renumbered(state: State) -> None:
            x = self.outward(state.x)
            if given is not None:
                given(State(state.iteration, state.residual_norm, lambda: x))

        return renumbered


class _OfAdjoint(Renumbering):
    forward: Renumbering

    def current(self, with_modes: bool = False) -> ParOperator:
        A = self._adjoints.of(self.forward.current(with_modes))
        return reproducible(A) if self._is_reproducible else A


def _block_size_of(preconditioner: Any, rows: int) -> int | None:
    """The size of the blocks that the preconditioner's options ask a partition to keep whole, if any."""
    if isinstance(preconditioner, AMG):
        return preconditioner.block_size
    size = preconditioner.size if isinstance(preconditioner, BlockJacobi) else None
    return size if size and size <= _LARGEST_NODE and rows % size == 0 else None
