"""The preconditioner that a PC holds, set up from copies of its operators."""

from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.auto.bid import Bid
from parcg.auto.contest import Contest
from parcg.auto.situation import Situation
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.par_matrix import as_pmat_of
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.requirements import require_suitable
from parcg.parallel.communicator import Communicator
from parcg.petsc.convert import communicator_of, has_entries
from parcg.petsc.geometry import ams_of, coordinates_of
from parcg.petsc.hints import hints_of
from parcg.petsc.library import PETSc
from parcg.petsc.mat_view import MatView
from parcg.preconditioners import Schur, choice
from parcg.solver import spelling
from parcg.solver.threads import one_blas_thread


class Built:
    """M⁻¹ for a PC's operator, or for its transpose. Collective."""

    options: Any
    preconditioner: Preconditioner | None = None
    """A block preconditioner waits for `finish`: PETSc sets a PC up before it shows it the outer method."""
    problem: ProblemKind | None = None
    """What it was set up for."""
    copies: list[Matrix | None]
    """Of Pmat, and of Amat if that is used too."""
    shapes: list[Any]
    _contest: Contest | None = None
    _bid: Bid | None = None
    """These two are for "auto", until the set-up is done."""

    def __init__(
        self,
        pc: Any,
        given: Any,
        transposed: bool,
        previous: "Built | None",
        like: Any = None,
    ) -> None:
        """The vectors for a shell's products are made from `like`."""
        Amat, Pmat = pc.getOperators()
        given = spelling.preconditioner(given) if isinstance(given, str) else given
        self._is_auto = given == "auto"
        is_separate = Amat != Pmat and all(has_entries(mat) and mat.isAssembled() for mat in (Amat, Pmat))
        mats = [Pmat, Amat] if is_separate and (self._is_auto or isinstance(given, Schur)) else [Pmat]
        self._view = MatView(transposed)
        self._is_shell = not has_entries(Pmat)
        self._mpi = Communicator.of(communicator_of(Pmat))
        self.shapes = [(mat.getSizes(), mat.getBlockSizes()) for mat in mats]
        is_alike = previous is not None and not self._mpi.any(previous.shapes != self.shapes)
        olds = previous.copies if previous is not None and is_alike else [None] * len(mats)
        with self._view.holding(Pmat, None if like is None else (like, like)), one_blas_thread():
            copies = [self._copy(mat, old) for mat, old in zip(mats, olds, strict=True)]
            # The copies are kept only from the second set-up on, when more are likely to follow.
            self.copies = [each if previous and isinstance(each, Matrix) else None for each in copies]
            P = copies[0].operator
            A = copies[-1].operator
            hints = hints_of([Pmat, Amat] if is_separate else [Pmat], self._mpi)
            hints.attach(A, P, getattr(given, "splits_fields", False))
            if self._is_auto and (ams := ams_of(pc, P)) is not None:
                given, self._is_auto = ams, False
            of_mesh, points = _coordinates_of_mesh(pc, P), coordinates_of(pc)
            P.coordinates = A.coordinates = of_mesh if points is None else points
            require_suitable(P, "richardson")
            if self._is_auto:
                self._contest = Contest(Situation(A, P, ProblemKind.GENERAL, is_standalone=True))
                self._take_lowest_bid()
            else:
                self.options = choice.resolve(given)
            if len(mats) > 1 and not self.is_block:  # Amat was copied only to be looked at
                self.copies[1] = None
            self._source: tuple[ParOperator, ParOperator, Built | None] | None = A, P, previous
            if not self.is_block:
                self.finish(is_triangle=False)

    def _take_lowest_bid(self) -> None:
        assert self._contest is not None
        self._bid = self._contest.first()
        self.options = self._bid and self._bid.options

    def _copy(self, mat: Any, old: Matrix | None) -> LinearMap:
        """The previous set-up's copy with the Mat's new entries if they fit its pattern, or a new one."""
        is_held = mat == self._view.mat
        view = self._view if is_held else MatView(self._view.transposed)
        with nullcontext() if is_held else view.holding(mat):
            return old if old is not None and view.update(old) else view.as_linear_map()

    def finish(self, is_triangle: bool) -> None:
        """Set the preconditioner up, unless that is done."""
        if self._source is None:
            return
        A, P, previous = self._source
        with one_blas_thread():
            while True:
                try:
                    M = self._build(A, P, previous, is_triangle)
                    break
                except InputError:
                    if self._bid is None or not self._bid.candidate.may_decline:
                        raise
                    self._bid.withdraw()
                    self._take_lowest_bid()
        self._source = self._contest = self._bid = None
        self.preconditioner = M
        is_hermitian = P.asymmetry is None and not (self.is_block and A.asymmetry is not None)
        self.has_adjoint = is_hermitian or getattr(self.options, "has_adjoint", True)

    def _build(
        self, A: ParOperator, P: ParOperator, previous: "Built | None", is_triangle: bool
    ) -> Preconditioner:
        # For a stationary iteration, M gets A's sign.
        self.problem = _block_problem(is_triangle) if self.is_block else ProblemKind.STATIONARY
        earlier = None
        if previous is not None and (previous.options, previous.problem) == (self.options, self.problem):
            earlier = previous.preconditioner
        return choice.build(self.options, as_pmat_of(P, A), self.problem, earlier)

    @property
    def is_block(self) -> bool:
        return getattr(self.options, "splits_fields", False)

    def suits(self, is_triangle: bool) -> bool:
        return not self.is_block or self.problem in (None, _block_problem(is_triangle))

    def summary(self) -> list[str]:
        M = self.preconditioner
        name = f"preconditioner {choice.name_of(self.options)}"
        if M is None:
            return [name]
        if self.is_block:
            name += ", as a block " + ("triangle" if self.problem is ProblemKind.GENERAL else "diagonal")
        return [name, *M.notes, *(M.table or "").splitlines()]

    def apply(self, pc: Any, x: Any, y: Any, transposed: bool = False) -> None:
        assert self.preconditioner is not None
        with self._view.holding(pc.getOperators()[1], like=(y, y)) if self._is_shell else nullcontext():
            r = x.getArray(readonly=True).copy()  # the kernels may write to r
            z = y.array
            if transposed:
                self.preconditioner.apply_adjoint(np.conjugate(r, out=r), z)
                np.conjugate(z, out=z)
            else:
                self.preconditioner.apply(r, z)
            if self._is_shell:
                self._mpi.sums()  # raises on all ranks any error from the shell's products


def _block_problem(is_triangle: bool) -> ProblemKind:
    return ProblemKind.GENERAL if is_triangle else ProblemKind.INDEFINITE


def _coordinates_of_mesh(pc: Any, P: Any) -> Vector | None:
    """The coordinates of the PC's DM, if it has one for each row of a vector problem. Collective."""
    points: Any = None
    size = getattr(P, "block_size", 1)
    with suppress(PETSc.Error):
        dm = pc.getDM() if size > 1 else None
        vector = dm.getCoordinates() if dm and dm.getType() != "shell" else None
        if vector:
            points = vector.getArray(readonly=True).real.copy()
    if P.rows.mpi.any(points is None or len(points) != P.rows.count):
        return None
    return np.reshape(points, (-1, size))
