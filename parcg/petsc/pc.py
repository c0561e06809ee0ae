"""parcg's preconditioners, for any of PETSc's Krylov solvers."""

import ctypes
from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.ctypeslib import as_array, as_ctypes_type

from parcg.arrays import Vector
from parcg.auto.first import block_preconditioner, standalone_preconditioner
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.requirements import require_suitable
from parcg.parallel.communicator import Communicator
from parcg.petsc.convert import communicator_of, has_entries
from parcg.petsc.hints import hints_of
from parcg.petsc.leaving import alive
from parcg.petsc.library import PETSc, call, require_double_precision
from parcg.petsc.mat_view import MatView
from parcg.preconditioners import Schur, choice
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions
from parcg.solver import spelling
from parcg.solver.threads import one_blas_thread

_INTEGER = as_ctypes_type(PETSc.IntType)
# The methods that need neither a definite preconditioner nor its transpose.
_TAKE_A_TRIANGLE = frozenset(
    {"gmres", "fgmres", "lgmres", "dgmres", "pgmres", "pipefgmres", "gcr", "pipegcr", "richardson"}
    | {"bcgs", "bcgsl", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs", "cgs", "tfqmr"}
)
_coordinates: dict[int, Vector] = {}  # by the handle of the PC


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, _INTEGER, _INTEGER, ctypes.POINTER(ctypes.c_double))
def _set_coordinates(handle: int, dimensions: int, count: int, points: Any) -> int:
    """What `PCSetCoordinates` calls. PETSc keeps no copy, and has no such call for a Python PC."""
    _coordinates[handle] = (
        as_array(points, (count, dimensions)).copy() if count else np.empty((0, dimensions))
    )
    return 0


class _Built:
    """M⁻¹ for a PC's operator, or for its transpose. Collective."""

    options: Any
    preconditioner: Preconditioner | None = None
    """A block preconditioner waits for `finish`: PETSc sets a PC up before it shows it the outer method."""
    problem: ProblemKind | None = None
    """What it was set up for."""
    copies: list[Matrix | None]
    """Of Pmat, and of Amat if that is used too."""
    shapes: list[Any]

    def __init__(
        self, pc: Any, data: "_Data", transposed: bool, previous: "_Built | None", like: Any = None
    ) -> None:
        """`like` is a vector of the solve, from which those for a shell's products are made."""
        Amat, Pmat = pc.getOperators()
        given = spelling.preconditioner(data.given) if isinstance(data.given, str) else data.given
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
            P.fields, P.near_nullspace = A.fields, A.near_nullspace = hints
            P.coordinates = A.coordinates = _coordinates.get(pc.handle, _coordinates_of_mesh(pc, P))
            require_suitable(P, "richardson")
            if self._is_auto:
                chosen = block_preconditioner(A, ProblemKind.GENERAL) or standalone_preconditioner(P)
                self.options = chosen.options
            else:
                self.options = choice.resolve(given, P, ProblemKind.STATIONARY)
            self._source: tuple[ParOperator, ParOperator, _Built | None] | None = A, P, previous
            if data.is_triangle is not None or not isinstance(self.options, Schur):
                self.finish(bool(data.is_triangle))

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
            try:
                M = self._build(A, P, previous, is_triangle)
            except InputError:
                if not (self._is_auto and isinstance(self.options, Schur)):
                    raise
                self.options = standalone_preconditioner(P).options
                M = self._build(A, P, previous, is_triangle)
        self._source = None
        self.preconditioner = M
        self.has_adjoint = (A if self.is_block else P).asymmetry is None or getattr(
            self.options, "has_adjoint", True
        )

    def _build(
        self, A: ParOperator, P: ParOperator, previous: "_Built | None", is_triangle: bool
    ) -> Preconditioner:
        self.problem = _block_problem(is_triangle) if self.is_block else ProblemKind.STATIONARY  # A's sign
        if self.is_block and P is not A and isinstance(A, ParMatrix) and isinstance(P, ParMatrix):
            P = copy(P)
            P.preconditions = A
        is_same = previous is not None and (previous.options, previous.problem) == (
            self.options,
            self.problem,
        )
        return choice.build(
            self.options, P, self.problem, previous.preconditioner if previous and is_same else None
        )

    @property
    def is_block(self) -> bool:
        return isinstance(self.options, Schur)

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


@dataclass
class _Data:
    """Stored on the PETSc object, since that makes a new Python context at each `setFromOptions`."""

    given: Any = "auto"
    built: dict[bool, _Built] = field(default_factory=dict)
    """By whether the operator is transposed."""
    is_triangle: bool | None = None
    """Whether the latest outer method takes a block triangle. None before the first solve."""
    solving: int | None = None
    """The handle of the outermost KSP that is using the PC."""


class PC:
    """A parcg preconditioner as PETSc's PC: `-pc_type python -pc_python_type parcg.petsc.PC`.

    It takes the option `-parcg_preconditioner` under the PC's prefix, and the block size, the near null
    space, the coordinates and a nest's fields from PETSc. "schur" is the block triangle under GMRES and its
    kin, and otherwise the definite block diagonal. Its methods are for PETSc to call.

    Parameters
    ----------
    preconditioner : str or object, optional
        A name, or an object from `parcg.preconditioners`, for `pc.setPythonContext(PC(...))`. The default is
        "auto".

    Examples
    --------
    >>> import parcg
    >>> mat = parcg.gallery.poisson2d(4).to_petsc()
    >>> from petsc4py import PETSc
    >>> ksp = PETSc.KSP().create(mat.getComm())
    >>> ksp.setOperators(mat)
    >>> ksp.getPC().setType("python")
    >>> ksp.getPC().setPythonContext(parcg.petsc.PC(parcg.preconditioners.AMG(strength=0.2)))
    >>> x, b = mat.createVecs()
    >>> b.set(1.0)
    >>> ksp.solve(b, x)
    >>> ksp.getConvergedReason() > 0
    True
    """

    def __init__(self, preconditioner: str | PreconditionerOptions | None = None) -> None:
        self._given = preconditioner

    def create(self, pc: PETSc.PC) -> None:
        """Register the function that `setCoordinates` calls."""
        require_double_precision()
        alive[pc.handle] = "PC"
        points = pc.getAttr("parcg_coordinates")
        if points is not None:
            _coordinates[pc.handle] = points
        if self._given is not None:
            pc.setAttr("parcg", _Data(self._given))
        elif pc.getAttr("parcg") is None:
            pc.setAttr("parcg", _Data())
        call("PetscObjectComposeFunction_Private", pc.handle, b"PCSetCoordinates_C", _set_coordinates)

    def destroy(self, pc: PETSc.PC) -> None:
        """Remove that function. PETSc also calls this when the PC's type changes."""
        alive.pop(pc.handle, None)
        pc.setAttr("parcg_coordinates", _coordinates.pop(pc.handle, None))
        call("PetscObjectComposeFunction_Private", pc.handle, b"PCSetCoordinates_C", None)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read `-parcg_preconditioner`."""
        options = PETSc.Options(pc.getOptionsPrefix())
        given = options.getString("parcg_preconditioner", "")
        if given and given != pc.getAttr("parcg").given:
            pc.setAttr("parcg", _Data(given))

    def setUp(self, pc: PETSc.PC) -> None:
        """Copy the operator, and set the preconditioner up. PETSc calls this whenever the operator changes.

        For a shell the set-up waits for the first `apply`, which shows what vectors its products need. So
        does the first set-up of "schur", by when the outer method is known.

        Raises
        ------
        InputError
            If the option is invalid, or does not suit the matrix.
        """
        if self._given is None:
            self.setFromOptions(pc)
        data = pc.getAttr("parcg")
        previous = data.built.get(False)
        data.built = {}
        if has_entries(pc.getOperators()[1]):
            data.built[False] = _Built(pc, data, False, previous)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Note the outer method, which decides between the block triangle and the block diagonal."""
        data = pc.getAttr("parcg")
        if data.solving not in (None, ksp.handle):  # such as Chebyshev's estimate of the eigenvalues
            return
        data.solving = ksp.handle
        data.is_triangle = ksp.getType() in _TAKE_A_TRIANGLE
        data.built = {key: built for key, built in data.built.items() if built.suits(data.is_triangle)}

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Let the next KSP decide again."""
        data = pc.getAttr("parcg")
        if data.solving == ksp.handle:
            data.solving = None

    def reset(self, pc: PETSc.PC) -> None:
        """Free the preconditioner."""
        data = pc.getAttr("parcg")
        if data:
            data.built = {}

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Add the preconditioner's name and levels to `-ksp_view`."""
        built = pc.getAttr("parcg").built.get(False)
        if built and viewer.getType() == "ascii":
            for line in built.summary():
                viewer.printfASCII(f"  {line}\n")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹x."""
        _built(pc, False, y).apply(pc, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻ᵀx."""
        has_adjoint = _built(pc, False, y).has_adjoint
        _built(pc, not has_adjoint, y).apply(pc, x, y, transposed=has_adjoint)


def _built(pc: Any, transposed: bool, like: Any) -> _Built:
    data = pc.getAttr("parcg")
    if transposed not in data.built:
        data.built[transposed] = _Built(pc, data, transposed, None, like)
    data.built[transposed].finish(bool(data.is_triangle))
    return data.built[transposed]
