"""parcg's preconditioners, for any of PETSc's Krylov solvers."""

import ctypes
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.ctypeslib import as_array, as_ctypes_type

from parcg.arrays import Vector
from parcg.auto.first import standalone_preconditioner
from parcg.matrix.kind import ProblemKind
from parcg.matrix.matrix import Matrix
from parcg.methods.requirements import require_suitable
from parcg.petsc.convert import has_entries
from parcg.petsc.leaving import alive
from parcg.petsc.library import PETSc, call, require_double_precision
from parcg.petsc.mat_view import MatView
from parcg.preconditioners import choice
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions
from parcg.solver import spelling
from parcg.solver.threads import one_blas_thread

_INTEGER = as_ctypes_type(PETSc.IntType)
_coordinates: dict[int, Vector] = {}  # by the handle of the PC


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, _INTEGER, _INTEGER, ctypes.POINTER(ctypes.c_double))
def _set_coordinates(handle: int, dimensions: int, count: int, points: Any) -> int:
    """What `PCSetCoordinates` calls. PETSc keeps no copy, and has no such call for a Python PC."""
    _coordinates[handle] = (
        as_array(points, (count, dimensions)).copy() if count else np.empty((0, dimensions))
    )
    return 0


class _Built:
    """M⁻¹ for a PC's operator, or for its transpose."""

    options: Any
    preconditioner: Preconditioner
    copy: Matrix | None
    shape: tuple[Any, Any]

    def __init__(
        self, pc: Any, given: Any, transposed: bool, previous: "_Built | None", like: Any = None
    ) -> None:
        """`like` is a vector of the solve, from which those for a shell's products are made."""
        mat = pc.getOperators()[1]
        self._view = MatView(transposed)
        self.shape = mat.getSizes(), mat.getBlockSizes()
        with self._view.holding(mat, None if like is None else (like, like)):
            P = self._updated_copy(previous) or self._view.as_linear_map()
            self._is_shell = not isinstance(P, Matrix)
            # The copy is kept only from the second set-up on, when more are likely to follow.
            self.copy = P if previous is not None and isinstance(P, Matrix) else None
            A = P.operator
            A.near_nullspace = self._view.near_nullspace()
            A.coordinates = _coordinates.get(pc.handle, _coordinates_of_mesh(pc, A))
            problem = ProblemKind.STATIONARY  # so that M has A's sign
            require_suitable(A, "richardson")
            if isinstance(given, str):
                given = spelling.preconditioner(given)
            with one_blas_thread():
                if given == "auto":
                    options = standalone_preconditioner(A).options
                else:
                    options = choice.resolve(given, A, problem)
                earlier = previous.preconditioner if previous and previous.options == options else None
                M = choice.build(options, A, problem, earlier)
        self.options = options
        self.preconditioner = M
        self.has_adjoint = A.asymmetry is None or getattr(options, "has_adjoint", True)
        self.summary = "\n".join([f"preconditioner {choice.name_of(options)}", *M.notes, M.table or ""])
        self._mpi = A.rows.mpi

    def _updated_copy(self, previous: "_Built | None") -> Matrix | None:
        """The previous set-up's copy with the Mat's new entries, if they fit its pattern."""
        if (
            previous is None
            or previous.copy is None
            or previous.copy.rows.mpi.any(previous.shape != self.shape)
        ):
            return None
        return previous.copy if self._view.update(previous.copy) else None

    def apply(self, pc: Any, x: Any, y: Any, transposed: bool = False) -> None:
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


class PC:
    """A parcg preconditioner as PETSc's PC: `-pc_type python -pc_python_type parcg.petsc.PC`.

    It takes the option `-parcg_preconditioner` under the PC's prefix, and the block size, the near null space
    and the coordinates from PETSc. Its methods are for PETSc to call.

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

        For a shell the set-up waits for the first `apply`, which shows what vectors its products need.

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
            data.built[False] = _Built(pc, data.given, False, previous)

    def reset(self, pc: PETSc.PC) -> None:
        """Free the preconditioner."""
        data = pc.getAttr("parcg")
        if data:
            data.built = {}

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Add the preconditioner's name and levels to `-ksp_view`."""
        built = pc.getAttr("parcg").built.get(False)
        if built and viewer.getType() == "ascii":
            for line in built.summary.splitlines():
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
        data.built[transposed] = _Built(pc, data.given, transposed, None, like)
    return data.built[transposed]
