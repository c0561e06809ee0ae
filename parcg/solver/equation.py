"""A matrix with its set-up, and what is kept from one right-hand side to the next."""

from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import WIDTH, Vector
from parcg.auto.policy import Policy
from parcg.auto.selection import Request
from parcg.copies import changed
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import advice_on_halo
from parcg.matrix.symmetry import ROUNDING
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.requirements import require_suitable
from parcg.parallel.files import checked_path
from parcg.preconditioners.function import Functions
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint
from parcg.solver.keywords import Keywords, require_compatible
from parcg.solver.options import checked_options, method_with
from parcg.solver.problem import FromMatrix, Problem
from parcg.solver.recycling import Recycled
from parcg.solver.renumbering import Renumbering
from parcg.solver.report import report
from parcg.solver.result import Result
from parcg.solver.stages import run_stages
from parcg.solver.task import Task
from parcg.solver.threads import one_blas_thread
from parcg.solver.together import FEWEST, HeadStart

_STALE = "the preconditioner is from the matrix's earlier values, which may be the cause: try refresh()"


class Call(NamedTuple):
    """What holds for one call of `Solver.solve`, on all ranks."""

    keywords: Keywords
    has_callback: bool
    min_iterations: int


class Equation:
    """Call `set_up` first. A and the vectors are in the user's numbering. All methods are collective."""

    problem: Problem
    policy: Policy

    checkpoint_is_spent = False
    """Whether it has nothing to resume, so that the next right-hand side may overwrite it."""

    _recycled: Recycled | None = None
    _adjoint: "tuple[Equation, Preconditioner] | None" = None
    """With this one's preconditioner at the time."""

    def __init__(self, A: LinearMap, keywords: Keywords) -> None:
        method, given, path = keywords["method"], keywords["preconditioner"], keywords["checkpoint"]
        method = method_with(keywords["method_options"]) if method == "auto" else method
        self.A, self.keywords, self.mpi = A, keywords, A.rows.mpi
        self._options, vectors = checked_options(method, keywords["method_options"], A.columns)
        self.path = None if path is None else checked_path(path, self.mpi)
        self.renumbering = renumbering = Renumbering(
            A, keywords["partition"], keywords["reproducible"], given
        )
        if keywords["backward_rtol"] and not isinstance(renumbering.current(), ParMatrix):
            raise InputError("backward_rtol needs the entries of a Matrix")
        self._vectors = {name: list(map(renumbering.inward, each)) for name, each in vectors.items()}
        self.callback = renumbering.callback(keywords["callback"])
        self._nullspace = renumbering.vectors(keywords["nullspace"], "nullspace")
        self.source = given if isinstance(given, FromMatrix) else None
        self._request = Request(
            method,
            self.source.preconditioner if self.source else renumbering.preconditioner(given),
            may_change_method=method == "auto"
            and keywords["error_rtol"] is None
            and not keywords["reproducible"],
            require_compatible=partial(require_compatible, keywords, self._options),
        )

    def set_up(self, started: float) -> None:
        """Nothing changes until all that can fail has succeeded."""
        if self._request.method != "auto":  # in the user's numbering, which its message quotes
            require_suitable(self.A.operator, self._request.method)
        A = self.renumbering.current(with_modes=True)
        with one_blas_thread():
            policy = Policy(self._request, A, self._source_of_m(A), getattr(self, "policy", None))
        self.adopt(self.current_problem(), policy)
        self._built_type = A.dtype
        self._halo_notes = advice_on_halo(A) if self.keywords["partition"] is None else []
        for text in self._halo_notes:
            policy.selection.log(text)
        self._setup_seconds = perf_counter() - started

    @property
    def is_behind(self) -> bool:
        """Whether the user's matrix has changed since. Local."""
        return self.problem.is_behind(self.A)

    def follow_update(self) -> None:
        """Take the matrix's new values, and keep the preconditioner."""
        if self.A.dtype != self._built_type:
            self.set_up(perf_counter())
            return
        problem = self.current_problem()
        self.policy.follow(self.A.operator, problem.A, self._source_of_m(problem.A))
        self.adopt(problem, self.policy)

    def current_problem(self) -> Problem:
        return Problem(self.A, self.renumbering, self._nullspace)

    def _source_of_m(self, A: ParOperator) -> ParOperator:
        return self.source.matrix.operator if self.source else A

    def adopt(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.policy = problem, policy
        if policy.stage.kind is ProblemKind.LEAST_SQUARES:  # recycling would lose the minimum-norm solution
            self._recycled = None
        if self._recycled is not None:
            self._recycled.follow_update()

    def adjoint(self) -> "Equation":
        """The equation with Aᴴ, with this one's preconditioner if it can be. This one must not be behind."""
        A, stage = self.problem.A, self.policy.stage
        if A.summary.defect <= ROUNDING or (stage.kind.is_hermitian and not isinstance(A, ParMatrix)):
            return self
        twin, M = self._adjoint or (None, None)
        if twin is not None and M is stage.M and not self.mpi.any(twin.is_behind):
            return twin
        path = self.path and f"{self.path}.adjoint"
        if stage.kind is ProblemKind.LEAST_SQUARES or not getattr(stage.options, "has_adjoint", True):
            given = "auto" if isinstance(stage.options, Functions) else self.keywords["preconditioner"]
            twin = Equation(self.A.H, {**self.keywords, "preconditioner": given, "checkpoint": path})
            twin.set_up(perf_counter())
        else:
            if twin is None:
                twin = changed(
                    self, A=self.A.H, renumbering=self.renumbering.for_adjoint(), path=path, _recycled=None
                )
                twin.checkpoint_is_spent = False
            problem = twin.current_problem()
            twin.adopt(problem, self.policy.for_adjoint(problem.A))
        self._adjoint = twin, stage.M
        return twin

    def solve(
        self, b: Vector, x0: Vector | None, call: Call, path: str | None, head_start: HeadStart
    ) -> Result:
        """For one right-hand side, with the checkpoint `path`."""
        mpi, renumbering, problem, policy = self.mpi, self.renumbering, self.problem, self.policy
        A, most_recycled = problem.A, call.keywords["recycle"]
        started, reductions_before, halo_before = perf_counter(), mpi.seconds[0], A.halo_seconds
        started -= policy.set_up_seconds + head_start.seconds
        checkpoint, saved = None, head_start.saved
        if path is not None:
            checkpoint = self._checkpoint(path, b)
            saved = None if self.checkpoint_is_spent else checkpoint.load()
        vectors = [v for each in self._vectors.values() for v in each]
        parts: list[Any] = [A, b, x0, saved and saved.x, problem.nullspace, *vectors]
        dtype = np.result_type(*(part.dtype for part in parts if part is not None))
        b = renumbering.inward(b).astype(dtype, copy=False)
        if most_recycled and (self._recycled is None or self._recycled.dtype != dtype):
            self._recycled = Recycled(most_recycled, A.columns, dtype)
        has_entries = isinstance(A, ParMatrix) and isinstance(self._source_of_m(A), ParMatrix)
        runs_users_code = call.has_callback or policy.stage.M.runs_users_code or not has_entries
        task = Task(
            problem,
            b if problem.nullspace is None else problem.nullspace.in_range(b),
            None if x0 is None else renumbering.inward(x0).astype(dtype, copy=False),
            call.keywords,
            self._options | self._vectors,
            self.callback if call.has_callback else None,
            checkpoint,
            self.source and self.source.wrap,
            runs_only_kernels=not runs_users_code and checkpoint is None,
            min_iterations=call.min_iterations,
            share=1.0 if head_start.saved is None else FEWEST / WIDTH,
            correction=head_start.correction,
            product_seconds=head_start.product_seconds,
            preconditioner_seconds=head_start.preconditioner_seconds,
        )
        reason, last = run_stages(task, policy, saved, self._recycled)
        timings = {
            "setup": self._setup_seconds + policy.set_up_seconds,
            "solve": perf_counter() - policy.set_up_seconds - started,
            "product": task.product_seconds,
            "halo": A.halo_seconds - halo_before,
            "preconditioner": task.preconditioner_seconds,
            "reductions": mpi.seconds[0] - reductions_before,
        }
        notes = [*policy.selection.notes, *last.stage.M.notes, *self._halo_notes]
        if policy.is_stale and not reason.converged and reason is not Reason.INTERRUPTED:
            notes.append(_STALE)
            policy.selection.log(_STALE)
        return report(last, reason, renumbering.outward(last.x.values), timings, notes)

    def _checkpoint(self, path: str, b: Vector) -> Checkpoint:
        # What a checkpoint must match for the recurrence to go on. Saved files hold this text.
        keywords, stage = self.keywords, self.policy.stage
        steps = f"{stage.method} {self._options}, {stage.name}, {keywords['error_rtol'] is None}"
        if keywords["partition"] or keywords["reproducible"]:
            steps += f", {keywords['partition']}, {keywords['reproducible']}"
        return Checkpoint(path, keywords["checkpoint_interval"], self.A, self.renumbering, b, steps)
