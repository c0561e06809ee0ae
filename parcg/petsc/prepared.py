"""A solver for a KSP's operators, which sets up again only as much as has changed."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.matrix import Matrix
from parcg.matrix.operator import Operator
from parcg.methods import METHODS, NAMES
from parcg.methods.guards import NULL
from parcg.parallel.bases import orthonormal, project_out
from parcg.parallel.communicator import Communicator
from parcg.parallel.noise import random_vector
from parcg.petsc.convert import communicator_of, has_entries
from parcg.petsc.live import Live
from parcg.preconditioners import auto, choice
from parcg.solver import spelling
from parcg.solver.checks import require_suitable, suggested_method
from parcg.solver.solver import Solver
from parcg.solver.state import State
from parcg.solver.threads import one_blas_thread


class Choices(NamedTuple):
    """As PETSc's options spell them."""

    method: str = "auto"
    preconditioner: str = "auto"
    recycle: str = "0"
    uses_initial_residual: bool = False


class Prepared:
    """For the solve, or for the transposed one. All its methods are collective."""

    A: LinearMap
    solver: Solver
    method: str
    """The one that it starts with."""
    _told: str
    one_sided: list[Vector]
    """A basis of null vectors that the solver cannot take, and that are to be removed from x."""

    def __init__(self, transposed: bool) -> None:
        self.live, self._live_second = Live(transposed), Live(transposed)
        self.callbacks: list[Callable[[State], None]] = []
        """Those of the solve that is under way."""
        self.wrapped: _Wrapped | None = None
        self._stamps: dict[str, Any] = {}

    @contextmanager
    def holding(self, Amat: Any, Pmat: Any) -> Iterator[None]:
        with self.live.holding(Amat), nullcontext() if Pmat == Amat else self._live_second.holding(Pmat):
            try:
                yield
            finally:
                self.callbacks.clear()

    def catch_up(self, given: Choices, reuse: bool, is_behind: bool) -> bool:
        """False, if an operator is not finite."""
        lives = [live for live in (self.live, self._live_second) if live.mat is not None]
        entries, are_finite = zip(*(live.stamp() for live in lives), strict=True)
        kinds = [(live.mat.getSizes(), has_entries(live.mat)) for live in lives]
        hints = [(live.mat.getBlockSizes(), _digest(live.modes())) for live in lives]
        old, new = self._stamps, {
            "choices": (given, kinds),
            "nullspace": _digest(self._nullspace()),
            "A": entries[0],
            "P": entries[-1],
            "hints": hints,
        }  # fmt: skip
        mpi = Communicator.of(communicator_of(self.live.mat))
        not_finite, *changes = mpi.sums(not all(are_finite), *(new[key] != old.get(key) for key in new))
        if not_finite:
            return False
        choices, nullspace, A, P, hinted = map(bool, changes)
        A, P = A or is_behind, choices or (not reuse and (P or hinted or (is_behind and len(lives) == 1)))
        self._stamps = {}  # in case the set-up fails
        has_new_values = (P or (A and len(lives) == 2)) and not (choices or nullspace or hinted)
        is_refreshed = has_new_values and self._refreshes(given.method, with_second=P)
        if not is_refreshed and (
            P or nullspace or (A and not (len(lives) == 1 and _update(self.A, self.live)))
        ):
            P = P or len(lives) == 1
            self._set_up(given, P, keeps_second=not (choices or hinted))
        self._stamps = new if P else new | {name: old[name] for name in ("P", "hints")}
        return True

    def _refreshes(self, method: str, with_second: bool) -> bool:
        """Keep the solver, and with it what it recycles, if only the values of stored operators are new."""
        if self.one_sided or not isinstance(self.A, Matrix):
            return False
        was_symmetric = self.A.operator.asymmetry is None
        if not self.live.update(self.A):
            return False
        if self._nullspace() is not None and not (was_symmetric and self.A.operator.asymmetry is None):
            return False  # it may have become one-sided
        if self.wrapped is not None and with_second and not self._refreshes_second():
            return False
        earlier, told = self.method, self._told
        self._choose_method(spelling.method_keywords(method)["method"])
        if self.wrapped is not None:
            if (earlier, told) != (self.method, self._told):
                return False
            self.wrapped.build(self.method)
        self.solver.refresh()
        return True

    def _choose_method(self, name: str) -> None:
        """Set `method`, and what the solver is told: it cannot see whether a second operator is symmetric."""
        self.method, self._told = suggested_method(self.A.operator)[0] if name == "auto" else name, name
        is_unsymmetric = self.wrapped is not None and self.wrapped.P.operator.asymmetry is not None
        if name == "auto" and self.method != "cgls" and is_unsymmetric:
            self.method = self._told = "gmres"

    def _refreshes_second(self) -> bool:
        wrapped, live = self.wrapped, self._live_second
        if (
            wrapped is None
            or live.mat is None
            or not isinstance(wrapped.P, Matrix)
            or not live.update(wrapped.P)
        ):
            return False
        wrapped.refresh()
        return True

    def _set_up(self, given: Choices, with_second: bool, keeps_second: bool) -> None:
        for name in ("A", "solver"):  # lowers the peak of memory
            vars(self).pop(name, None)
        chosen, recycle = spelling.preconditioner(given.preconditioner), given.recycle
        if not recycle.isdecimal():
            raise InputError(f"-parcg_recycle needs a number of vectors, such as 16, not {recycle!r}")
        if with_second and not (keeps_second and self._refreshes_second()):
            self.wrapped = None
            if (live := self._live_second).mat is not None:
                modes = live.modes() or self.live.modes()
                self.wrapped = _Wrapped(live.as_linear_map(), modes, chosen, "of the second operator")
        self.A = self.live.as_linear_map(self.wrapped.P.operator.diagonal if self.wrapped else None)
        self.A.operator.near_nullspace = self.live.modes()
        keywords, callbacks = spelling.method_keywords(given.method), self.callbacks
        if keywords["method"] not in NAMES:
            raise InputError(f"-parcg_method {given.method} is unknown: choose from {', '.join(NAMES)}")
        self._choose_method(keywords["method"])
        keywords["method"] = self._told
        if given.uses_initial_residual and self.method != "cgls":
            keywords["relative_to"] = "start"
        both_sides, self.one_sided = self._split_nullspace()
        if self.one_sided and self.wrapped is None:
            self.wrapped = _Wrapped(self.A, self.live.modes(), chosen, "without the null space")
        self.solver = Solver(
            self.A,
            preconditioner=self.wrapped.inverse(self.method, self.one_sided) if self.wrapped else chosen,
            nullspace=both_sides,
            callback=lambda state: callbacks[-1](state),  # not through self: a cycle would be freed late
            check=False,
            recycle=int(recycle),
            **keywords,
        )

    def _nullspace(self) -> list[Vector] | None:
        mat = self.live.mat
        return self.live.vectors((self.live.transposed and mat.getTransposeNullSpace()) or mat.getNullSpace())

    def _split_nullspace(self) -> tuple[list[Vector] | None, list[Vector]]:
        """What `nullspace=` takes, and `one_sided`. PETSc has projected b by the left null space."""
        A, vectors = self.A, self._nullspace()
        if vectors is None or self.method == "cgls":
            return None, []
        is_known = isinstance(A, Matrix)
        if METHODS[self.method].problem.is_hermitian or not (is_known or self.live.has_adjoint()):
            return vectors, []
        norm, probe = A.rows.norm, random_vector(A.rows)
        small = NULL * norm(A @ probe) / norm(probe)
        right, left = ([norm(side @ v) <= small * norm(v) for v in vectors] for side in (A, A.H))
        if right == left:
            return vectors, []
        null = [v.astype(A.dtype) for v, is_null in zip(vectors, right, strict=True) if is_null]
        return None, orthonormal(null, A.rows)


class _Wrapped:
    """A preconditioner that the solver takes as an `Operator`, and the P from which it is built."""

    def __init__(self, P: LinearMap, modes: list[Vector] | None, chosen: Any, label: str) -> None:
        self.P, self._choice, self._label = P, chosen, label
        self._problem: ProblemKind | None = None
        self._preconditioner: Any = None
        P.operator.near_nullspace = modes

    def refresh(self) -> None:
        """P has new values."""
        self._problem = None

    def build(self, method: str) -> None:
        """Set M⁻¹ up, unless it is still good."""
        P, problem = self.P.operator, METHODS[method].problem
        if problem is not self._problem:
            require_suitable(P, method)
            # A second operator is often definite where the first is not, and M cannot change later.
            is_free = self._choice == "auto" and (problem.is_hermitian or problem is ProblemKind.GENERAL)
            with one_blas_thread():
                resolved = (
                    choice.resolve(self._choice, P, problem) if not is_free else auto.lone_choice(P).options
                )
                self._preconditioner = choice.build(resolved, P, problem, self._preconditioner)
            self._problem, self.name = problem, f"{choice.name_of(resolved)} {self._label}"

    def inverse(self, method: str, null: list[Vector]) -> Operator:
        """M⁻¹, and then removal of `null`. Without that, BiCG's shadow system would be inconsistent."""
        self.build(method)
        columns = self.P.columns

        def apply(r: Vector) -> Vector:
            self._preconditioner.apply(r, z := np.empty_like(r))
            project_out(null, z, columns)
            return z

        def adjoint(r: Vector) -> Vector:
            project_out(null, r, columns)
            self._preconditioner.apply_adjoint(r, z := np.empty_like(r))
            return z

        return Operator(apply, columns, adjoint=adjoint, dtype=self.P.dtype)


def _update(A: LinearMap, live: Live) -> bool:
    """Take the new entries, if there are any to keep. False if the pattern no longer fits."""
    return not isinstance(A, Matrix) or live.update(A)


def _digest(vectors: list[Vector] | None) -> list[int]:
    return [zlib.crc32(vector.data) for vector in vectors or []]
