"""parcg's preconditioners, for any of PETSc's Krylov solvers."""

from dataclasses import dataclass, field
from typing import Any

from parcg.petsc.built import Built
from parcg.petsc.convert import has_entries
from parcg.petsc.geometry import listen, stop_listening
from parcg.petsc.leaving import alive
from parcg.petsc.library import PETSc, require_double_precision
from parcg.preconditioners.base import PreconditionerOptions

# The methods that need neither a definite preconditioner nor its transpose.
_TAKE_A_TRIANGLE = frozenset(
    {"gmres", "fgmres", "lgmres", "dgmres", "pgmres", "pipefgmres", "gcr", "pipegcr", "richardson"}
    | {"bcgs", "bcgsl", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs", "cgs", "tfqmr"}
)


@dataclass
class _Data:
    """Stored on the PETSc object, since that makes a new Python context at each `setFromOptions`."""

    given: Any = "auto"
    built: dict[bool, Built] = field(default_factory=dict)
    """By whether the operator is transposed."""
    is_triangle: bool | None = None
    """Whether the latest outer method takes a block triangle. None before the first solve."""
    solving: int | None = None
    """The handle of the outermost KSP that is using the PC."""


class PC:
    """A parcg preconditioner as PETSc's PC: `-pc_type python -pc_python_type parcg.petsc.PC`.

    It takes the option `-parcg_preconditioner` under the PC's prefix, and the block size, the near null
    space, the coordinates, a discrete gradient and a nest's fields from PETSc. "schur" is the block triangle
    under GMRES and its kin, and otherwise the definite block diagonal. Its methods are for PETSc to call.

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
        """Listen for the coordinates, and for the gradient of hypre's AMS."""
        require_double_precision()
        alive[pc.handle] = "PC"
        if self._given is not None:
            pc.setAttr("parcg", _Data(self._given))
        elif pc.getAttr("parcg") is None:
            pc.setAttr("parcg", _Data())
        listen(pc)

    def destroy(self, pc: PETSc.PC) -> None:
        """Stop listening. PETSc also calls this when the PC's type changes."""
        alive.pop(pc.handle, None)
        stop_listening(pc)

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
            data.built[False] = Built(pc, data.given, False, previous)
            if data.is_triangle is not None:
                data.built[False].finish(data.is_triangle)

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


def _built(pc: Any, transposed: bool, like: Any) -> Built:
    data = pc.getAttr("parcg")
    if transposed not in data.built:
        data.built[transposed] = Built(pc, data.given, transposed, None, like)
    data.built[transposed].finish(bool(data.is_triangle))
    return data.built[transposed]
