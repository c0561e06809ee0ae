"""A method, a preconditioner and a criterion, with none of a `Solver`'s checks, choices or restarts."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator
from parcg.methods.guards import Breakdown
from parcg.methods.preconditioner import Composite, Preconditioner
from parcg.methods.reproducible import system_for
from parcg.methods.system import Iterate, Step, System


@dataclass(frozen=True)
class Until:
    """A criterion: so many steps, or this share of the first residual."""

    steps: int
    rtol: float = 0.0

    def __call__(self, steps: list[Step], first_norm: float) -> bool:
        return len(steps) >= self.steps or steps[-1].residual_norm <= self.rtol * first_norm


class Krylov(Composite):
    """About A⁻¹. It can be a preconditioner, or a part of one, under a flexible method. Collective.

    `criterion` gets the steps so far and ‖b‖, and must give the same answer on all ranks.
    """

    def __init__(
        self,
        A: ParOperator,
        method: Callable[[System, Iterate, Vector], Iterator[Step]],
        M: Preconditioner,
        criterion: Callable[[list[Step], float], bool],
    ) -> None:
        super().__init__(M)
        self.dtype, self.from_matrix = A.dtype, False
        self._A, self._method, self._criterion = A, method, criterion

    def solve(self, b: Vector) -> tuple[Vector, list[Step]]:
        """From zero, until the criterion is met or the method can go no further."""
        system = system_for(self._A, self.parts[0], b)
        x, steps, norm = Iterate(system.vector()), list[Step](), system.norm(b)
        if 0 < norm < math.inf:
            x.unit = norm  # keeps the method's squares in range
            with suppress(Breakdown):
                for step in self._method(system, x, b / norm):
                    steps.append(Step(norm * step.residual_norm, step.coefficients))
                    if not step.residual_norm or self._criterion(steps, norm):
                        break
        return x.values, steps

    def apply(self, r: Vector, z: Vector) -> None:
        np.copyto(z, self.solve(r)[0])
