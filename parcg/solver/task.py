"""What the stages of the solve for one right-hand side share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.auto.stage import Stage
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.row_scaled import RowScaled
from parcg.matrix.scaling import Scaling
from parcg.methods import METHODS
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.reproducible import system_for
from parcg.methods.system import Iterate, System
from parcg.preconditioners.jacobi import column_squares
from parcg.solver.checkpoint import Checkpoint
from parcg.solver.coefficients import Estimates
from parcg.solver.keywords import Keywords
from parcg.solver.problem import Problem
from parcg.solver.state import Callback, State


@dataclass
class Task:
    """Vectors are in the working numbering."""

    problem: Problem
    b: Vector
    x0: Vector | None
    keywords: Keywords
    options: dict[str, Any]
    """The method's own."""
    callback: Callback | None
    checkpoint: Checkpoint | None
    wrap: Callable[[Preconditioner], Preconditioner] | None
    runs_only_kernels: bool
    min_iterations: int = 0
    correction: Vector | None = None
    """M⁻¹r for exact factors, if it was found together with those of other columns."""

    share: float = 1.0
    """Of what its iterations would cost alone, if it is one of a block's columns."""

    history: list[float] = field(default_factory=list)
    estimates: Estimates = field(default_factory=Estimates)
    product_seconds: float = 0.0
    preconditioner_seconds: float = 0.0
    has_changed_stage: bool = False
    shown: State | None = None
    """What the callback was last given."""
    maxiter: int = 0
    default_maxiter: int = 0

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def system_of(self, stage: Stage) -> tuple[System, Scaling, Scaling | None]:
        """What the stage solves, the sizes of its rows, and for least squares those of its columns."""
        method, problem = METHODS[stage.method], self.problem
        A, b, rows = problem.A, self.b, problem.row_scaling(stage.kind)
        columns = problem.column_scaling if stage.kind is ProblemKind.LEAST_SQUARES else None
        if stage.equilibrates_rows:
            weights = A.rows.norm(b) / rows.norm(b) / abs(rows.sizes)  # so that the history starts at ‖b‖
            if isinstance(A, ParMatrix):
                columns = Scaling(column_squares(A, weights), A.columns)
            A, b, rows = RowScaled(A, weights), b * weights, Scaling(np.ones(len(b)), A.rows)
        M = stage.M if self.wrap is None else self.wrap(stage.M)
        system = system_for(A, M, b, problem.memory, self.runs_only_kernels)
        if method.balanced and (M.runs_users_code or self.wrap is not None or rows.is_extreme):
            system.balance()
        if method.weighs_rows and rows.is_uneven:
            system.row_weights = rows.weights()
        return system, rows, columns

    def show(self, x: Iterate) -> None:
        """Call the user's callback."""
        assert self.callback is not None
        self.shown = state = State(self.iterations, self.history[-1], lambda: x.values)
        with self.problem.A.rows.mpi.users_code():
            self.callback(state)
        state.source = None

    def count_time(self, system: System) -> None:
        self.product_seconds += system.product_seconds
        self.preconditioner_seconds += system.preconditioner_seconds
