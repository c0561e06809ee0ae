"""Multigrid for a `ParMatrix`: find its nodes and near null space, and apply a hierarchy to its vectors."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import COLUMNS, Vector, zeros
from parcg.copies import changed
from parcg.errors import InputError
from parcg.kernels.multigrid import cycle
from parcg.matrix.algebra.bsr import side
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import found_block_size, is_rescaled_diffusion
from parcg.methods.preconditioner import Composite, FusedPreconditioner, Preconditioner, apply_conjugate
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.adaptive import adapted
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.hierarchy import Hierarchy, Parts
from parcg.preconditioners.amg.modes import near_nullspace_of
from parcg.preconditioners.amg.realigned import Realigned, whole_nodes
from parcg.preconditioners.amg.wrapping import wrapped


class Settings(NamedTuple):
    """What `AMG`'s options come to."""

    parts: Parts
    block_size: int | None
    near_nullspace: Any
    coarsening: Any
    """As it was given: a name, a prolongator or the caller's own."""
    uses_phases: bool


def multigrid(settings: Settings, A: ParMatrix, earlier: "Multigrid | None" = None) -> Preconditioner:
    """Multigrid inside the wrappers that A needs. `earlier` was for other values. Collective."""

    def set_up(A: ParMatrix, is_complex_symmetric: bool) -> Preconditioner:
        nodes = find_nodes(settings, A)
        fitting = earlier if earlier is not None and earlier.layouts == (A.rows, nodes.rows) else None
        M = Multigrid(settings, A, nodes, is_complex_symmetric, fitting)
        return M if nodes.rows == A.rows else Realigned(M, A.rows, nodes.rows)

    return wrapped(set_up, A, settings.uses_phases)


class Nodes(NamedTuple):
    """How a matrix's unknowns form nodes."""

    block_size: int
    is_detected: bool
    """Whether the block size was found from the entries."""
    rows: Layout
    """The matrix's own layout, or if that splits a node between ranks, the nearest that does not."""
    near_nullspace: Any
    has_modes: bool
    """Whether any rank has one."""


def find_nodes(options: Settings, A: ParMatrix) -> Nodes:
    """Collective."""
    mpi = A.rows.mpi
    block_size = options.block_size or A.block_size
    has_prolongator = isinstance(options.coarsening, Matrix)
    with mpi.errors_deferred():
        if A.rows.count % block_size:
            raise InputError(f"{A.rows.count} rows are not a whole number of blocks of {block_size}")
        if has_prolongator and A.given_numbers is not None:
            raise InputError("a given prolongator is in your numbering, so it cannot go with partition=")
    given = options.near_nullspace, A.near_nullspace, A.coordinates
    has_modes, *hints = mpi.sums(*[each is not None for each in given])
    modes = options.near_nullspace
    if not has_modes and any(hints):
        modes = near_nullspace_of(A)
        has_modes = mpi.any(modes is not None)
    found = 1
    if block_size == 1 and options.block_size is None and not has_prolongator:
        found = found_block_size(A)
    splits_nodes = (A.rows.offsets % found).any()
    if found == 1 or (splits_nodes and has_modes):  # they are in A's layout, which must therefore stay
        return Nodes(block_size, False, A.rows, modes, bool(has_modes))
    return Nodes(found, True, whole_nodes(A.rows, found) if splits_nodes else A.rows, modes, bool(has_modes))


class Multigrid(FusedPreconditioner, Composite):
    """One cycle on the hierarchy of A, for vectors in the layout `nodes.rows`."""

    hierarchy: Hierarchy
    _mode: Vector | None = None
    """The near null vector, if it was found from the entries."""

    def __init__(
        self,
        options: Settings,
        A: ParMatrix,
        nodes: Nodes,
        is_complex_symmetric: bool,
        earlier: "Multigrid | None",
    ) -> None:
        self._options, parts = options, options.parts
        self._is_complex_symmetric, self._is_hermitian = is_complex_symmetric, A.asymmetry is None
        self.layouts = A.rows, nodes.rows
        # The caller's own coarsening or prolongator may depend on the numbering.
        locality = parts.locality if isinstance(options.coarsening, str) else None
        has_modes = nodes.has_modes
        finds_rotations = nodes.block_size > 1 and not has_modes
        finest = Finest(A.pattern, nodes.block_size, nodes.rows, locality, finds_rotations)
        self._finest: Finest = finest if earlier is None else finest.or_same(earlier._finest)  # noqa: SLF001

        if has_modes:
            A.rows.mpi.require_same(near_nullspace=nodes.near_nullspace is not None)
        level = self._finest.level(A, nodes.near_nullspace, is_complex_symmetric)
        self._scaling = level.S.reshape(-1), side(nodes.block_size), level.order
        self._renumbered = None if level.order is None else np.empty(nodes.rows.count, level.S.dtype)
        if level.is_real_scalar and not has_modes and self._must_find_mode(A, earlier):
            guess = earlier._mode if earlier and earlier._finest is self._finest else None  # noqa: SLF001
            self.hierarchy, self._mode = adapted(
                level, lambda each: Hierarchy([each], parts, []), guess, parts.adaptive
            )
        else:
            handed_over = [level]
            del level  # so that the hierarchy can free it once the next level is made
            self.hierarchy = Hierarchy(handed_over, parts, earlier.hierarchy.kept if earlier else [])

        super().__init__(self.hierarchy)
        if self._renumbered is not None:
            self.notes = ("multigrid has renumbered each rank's nodes to reduce the bandwidth", *self.notes)
        if self._finest.has_found_rotations:
            self.notes += ("the rotations were found from the entries; with coordinates, set-up is quicker",)
        if self._mode is not None:
            self.notes += ("the near null vector was found from the entries; given one, set-up is quicker",)
        if nodes.is_detected:
            self.notes += (f"the entries show a block size of {nodes.block_size}",)

    def _must_find_mode(self, A: ParMatrix, earlier: "Multigrid | None") -> bool:
        """Whether A is a rescaled diffusion matrix. A refresh does not test again. Collective."""
        if not isinstance(self._options.coarsening, str):
            return False
        return is_rescaled_diffusion(A) if earlier is None else earlier._mode is not None  # noqa: SLF001

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        b = z if self._renumbered is None else self._renumbered
        rr = cycle.enter(*self._scaling, r, alpha, z, b)
        return rr, cycle.leave(*self._scaling, self.hierarchy.cycle(b), b, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        if self._is_complex_symmetric:
            apply_conjugate(self, r, z)
        else:
            (self if self._is_hermitian else self._adjoint).apply(r, z)

    @cached_property
    def _adjoint(self) -> "Multigrid":
        """The coarse levels of Aᴴ are the adjoints of A's, so it has the same prolongators."""
        hierarchy = self.hierarchy
        smoothers, coarse = [each.adjoint() for each in hierarchy.smoothers], hierarchy.coarse_solver
        return changed(
            self, hierarchy=changed(hierarchy, smoothers=smoothers, coarse_solver=coarse and coarse.adjoint())
        )

    def for_columns(self, A: ParOperator) -> Preconditioner | None:
        if (hierarchy := self.hierarchy.for_columns(A)) is None:
            return None
        renumbered = None if self._renumbered is None else zeros(len(self._renumbered), COLUMNS)
        return changed(self, hierarchy=hierarchy, _renumbered=renumbered, dtype=COLUMNS)

    def update(self, A: ParOperator) -> Preconditioner | None:
        return (
            multigrid(self._options, A, self) if isinstance(A, ParMatrix) and A.has_full_diagonal() else None
        )
