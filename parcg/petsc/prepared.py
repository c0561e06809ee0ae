"""A solver for a KSP's operators, which sets up again only as much as has changed."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from parcg.arrays import Vector
from parcg.auto.method import first_method
from parcg.errors import InputError
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.matrix import Matrix
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods import METHODS, NAMES
from parcg.methods.guards import NULL
from parcg.methods.preconditioner import Composite, Preconditioner
from parcg.parallel.bases import orthonormal, project_out
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_vector
from parcg.petsc.convert import communicator_of, has_entries
from parcg.petsc.geometry import ams_of
from parcg.petsc.hints import Hints, hints_of
from parcg.petsc.lag import Lag
from parcg.petsc.mat_view import MatView
from parcg.petsc.stopping import Stopping
from parcg.solver import spelling
from parcg.solver.problem import FromMatrix
from parcg.solver.result import Result
from parcg.solver.solver import Solver
from parcg.solver.state import State


class Choices(NamedTuple):
    """The options under the KSP's prefix, not yet parsed."""

    method: str = "auto"
    preconditioner: str = "auto"
    recycle: str = "0"
    uses_initial_residual: bool = False


class Prepared:
    """For the solve, or for a transposed one that cannot share its set-up. All its methods are collective."""

    A: LinearMap
    P: LinearMap
    """The copy of Pmat, which is A itself unless the KSP has two operators."""
    solver: Solver
    one_sided: list[Vector]
    """A basis of vectors that A maps to zero and Aᴴ does not. They are to be removed from x."""

    _lag: Lag | None = None
    _is_refreshed = False

    def __init__(self, transposed: bool) -> None:
        self.amat, self._pmat = MatView(transposed), MatView(transposed)
        self.callbacks: list[Callable[[State], None]] = []
        """The callback of the solve in progress. `Solver` takes its own only once, at set-up."""
        self._fingerprints: dict[str, Any] = {}

    @contextmanager
    def holding(self, Amat: Any, Pmat: Any, x: Any, b: Any) -> Iterator[None]:
        """Refer to the operators for the length of one solve."""
        pmat = nullcontext() if Pmat == Amat else self._pmat.holding(Pmat, like=(x, b))
        with self.amat.holding(Amat, like=(x, b)), pmat:
            try:
                yield
            finally:
                self.callbacks.clear()

    def update(self, given: Choices, users_pc: Any, reuse: bool, is_out_of_date: bool) -> bool:
        """Bring the copies and the solver up to date. False, if an operator is not finite."""
        views = [view for view in (self.amat, self._pmat) if view.mat is not None]
        entries, are_finite = zip(*(view.fingerprint() for view in views), strict=True)
        shapes = [(view.mat.getSizes(), has_entries(view.mat)) for view in views]
        mpi = Communicator.of(communicator_of(self.amat.mat))
        hints = hints_of([view.mat for view in reversed(views)], mpi, users_pc)
        fields = None if hints.fields is None else [hints.fields]
        old = self._fingerprints
        new = {
            "problem": (given, shapes, _digest(self._nullspace())),
            "A": entries[0],
            "P": entries[-1],
            "hints": (
                [view.mat.getBlockSizes() for view in views],
                _digest(fields),
                _digest(hints.near_nullspace),
            ),
        }
        not_finite, *changes = mpi.sums(not all(are_finite), *(new[key] != old.get(key) for key in new))
        if not_finite:
            return False
        is_new, has_new_a, has_new_p, has_new_hints = map(bool, changes)
        has_new_a |= is_out_of_date
        has_new_p = not reuse and (has_new_p or (is_out_of_date and len(views) == 1))
        self._fingerprints = {}  # in case the set-up fails
        if is_new or (has_new_hints and not reuse) or not self._refresh(given, has_new_a, has_new_p):
            self._set_up(given, hints, users_pc)
        elif reuse:
            new |= {name: old[name] for name in ("P", "hints")}
        self._fingerprints = new
        return True

    def _refresh(self, given: Choices, has_new_a: bool, has_new_p: bool) -> bool:
        """Give the solver new values, and keep its recycled vectors. False if it must be set up anew."""
        is_separate = self.P is not self.A
        keeps_pattern = not (is_separate and has_new_p) or self._copy_again(self._pmat, self.P)
        if has_new_a or (has_new_p and not isinstance(self.A, Matrix)):  # a shell may borrow Pmat's diagonal
            keeps_pattern &= self._copy_again(self.amat, self.A)
            has_new_p |= not (keeps_pattern or is_separate)
            two_sided, one_sided = self._split_nullspace(given)
            if (two_sided is None) != (self._two_sided is None) or len(one_sided) != len(self.one_sided):
                return False
        if has_new_p and not (keeps_pattern and self._lag and self._lag.may_go_on(self.P.operator)):
            self.solver.refresh()
            self._lag, self._is_refreshed = None, True
        return True

    def adjoint(self) -> LinearMap:
        """Aᴴ with its entries."""
        equation = self.solver.equation
        if equation.mpi.any(equation.is_behind):
            equation.follow_update()
        return LinearMap(equation.adjoint().problem.A)

    def solve_unwatched(self, b: Vector, x0: Vector | None, stopping: Stopping) -> Result:
        """Without the callback, so that columns can go together."""
        solver = self.solver
        solver.is_watched, solver.min_iterations = False, 0
        try:
            return solver.solve(
                b, x0, rtol=stopping.target_rtol, atol=stopping.atol, maxiter=stopping.maxiter
            )
        finally:
            solver.is_watched = True

    def record(self, result: Result) -> None:
        """Count a solve towards the next refresh. A matrix that is never changed needs no account."""
        cost, P = self.solver.equation.policy.set_up_cost, self.P.operator
        if self._is_refreshed and cost is not None and isinstance(P, ParMatrix):
            self._lag = Lag(P, cost)
        if self._lag is not None:
            self._lag.record(result.history)

    def _copy_again(self, view: MatView, copy: LinearMap) -> bool:
        """Copy the Mat's entries again. False if the pattern has grown."""
        if isinstance(copy, Matrix) and view.update(copy):
            return True
        hints = copy.operator.fields, copy.operator.near_nullspace
        copy.operator = view.as_linear_map(None if copy is self.P else self.P.operator.diagonal).operator
        copy.operator.fields, copy.operator.near_nullspace = hints
        return not isinstance(copy, Matrix)

    def _set_up(self, given: Choices, hints: Hints, users_pc: Any) -> None:
        for name in ("A", "P", "solver"):  # frees the old copies before new ones are made
            vars(self).pop(name, None)
        self._lag, self._is_refreshed = None, False
        chosen = spelling.preconditioner(given.preconditioner)
        keywords = spelling.method_keywords(given.method)
        if not given.recycle.isdecimal():
            raise InputError(f"-parcg_recycle needs a number of vectors, such as 16, not {given.recycle!r}")
        if keywords["method"] not in NAMES:
            raise InputError(f"-parcg_method {given.method} is unknown: choose from {', '.join(NAMES)}")
        if self._pmat.mat is None:
            self.A = self.P = self.amat.as_linear_map()
        else:
            self.P = self._pmat.as_linear_map()
            self.A = self.amat.as_linear_map(self.P.operator.diagonal)
        hints.attach(self.A.operator, self.P.operator, getattr(chosen, "splits_fields", False))
        if chosen == "auto":
            chosen = ams_of(users_pc, self.P.operator) or chosen
        if given.uses_initial_residual and self._method(given) != "cgls":
            keywords["relative_to"] = "start"
        self._two_sided, self.one_sided = self._split_nullspace(given)
        if self.P is not self.A or self.one_sided:
            chosen = FromMatrix(self.P, chosen, partial(_Projected, self.one_sided, self.A.columns))
        callbacks = self.callbacks
        self.solver = Solver(
            self.A,
            preconditioner=chosen,
            nullspace=self._two_sided,
            callback=lambda state: callbacks[-1](state),  # not through self: a cycle would be freed late
            check=False,
            recycle=int(given.recycle),
            **keywords,
        )

    def null_vectors(self) -> list[Vector]:
        """An orthonormal basis of the null space that is to be removed from x."""
        if self._two_sided is None:
            return self.one_sided
        return orthonormal([v.astype(self.A.dtype) for v in self._two_sided], self.A.columns)

    def _method(self, given: Choices) -> str:
        name = spelling.method_keywords(given.method)["method"]
        return first_method(self.A.operator)[0] if name == "auto" else name

    def remove_by_function(self, x: Any) -> None:
        """Take out of a Vec a null space that has no vectors, as from `MatNullSpaceSetFunction`."""
        space = self._space()
        if space and self.amat.vectors(space) is None:
            space.remove(x)

    def _space(self) -> Any:
        mat = self.amat.mat
        return (mat.getTransposeNullSpace() if self.amat.transposed else None) or mat.getNullSpace()

    def _nullspace(self) -> list[Vector] | None:
        return self.amat.vectors(self._space())

    def _split_nullspace(self, given: Choices) -> tuple[list[Vector] | None, list[Vector]]:
        """The null vectors of both A and Aᴴ, and those of A alone. PETSc has already projected b."""
        A = self.A
        vectors = self._nullspace()
        if vectors is None:
            return None, []
        method = self._method(given)
        if method == "cgls":
            return None, []
        if METHODS[method].problem.is_hermitian or not (isinstance(A, Matrix) or self.amat.has_adjoint()):
            return vectors, []
        norm = A.rows.norm
        probe = random_vector(A.rows)
        small = NULL * norm(A @ probe) / norm(probe)
        right, left = ([norm(side @ v) <= small * norm(v) for v in vectors] for side in (A, A.H))
        if right == left:
            return vectors, []
        null = [v.astype(A.dtype) for v, is_null in zip(vectors, right, strict=True) if is_null]
        return None, orthonormal(null, A.rows)


class _Projected(Composite):
    """M⁻¹, and then removal of the `null` vectors, without which BiCG's shadow system is inconsistent."""

    def __init__(self, null: list[Vector], layout: Layout, inner: Preconditioner) -> None:
        super().__init__(inner)
        self._null, self._layout, self._inner = null, layout, inner
        self.from_matrix = False  # an indefinite Pmat says nothing of A

    def apply(self, r: Vector, z: Vector) -> None:
        self._inner.apply(r, z)
        project_out(self._null, z, self._layout)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        r = r.copy()
        project_out(self._null, r, self._layout)
        self._inner.apply_adjoint(r, z)


def _digest(vectors: list[Vector] | None) -> list[int]:
    return [zlib.crc32(vector.data) for vector in vectors or []]


def is_plain(Amat: Any, Pmat: Any) -> bool:
    """Whether the operators are one square Mat with entries, and no null space."""
    has_nullspace = Amat.getNullSpace() or Amat.getTransposeNullSpace()
    return Amat == Pmat and has_entries(Amat) and len(set(Amat.getSize())) == 1 and not has_nullspace
