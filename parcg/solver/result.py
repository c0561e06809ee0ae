"""What a solve returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.levels import LevelSize
from parcg.reason import Reason
from parcg.solver.coefficients import Coefficients

_AS_GOOD_AS_DIRECT = 1e-14  # the backward error that a factorisation leaves, give or take
_SMALL_BACKWARD_ERROR = 1e-9  # up to which accepting x by it is suggested
_COLUMNS_SHOWN = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. It prints as a summary, and all but `x` is the same on every rank.

    For several right-hand sides, `columns` has a result for each. This one then has the columns of x, the sum
    of their iterations and times, their largest residuals, and the rest from the first that failed, or else
    from the last.

    Attributes
    ----------
    x : ndarray
        This rank's entries of the solution.
    reason : Reason
        Why the solve stopped.
    iterations : int
        How many were done.
    residual_norm : float
        ‖b − Ax‖₂, recomputed for the x returned.
    relative_residual : float
        `residual_norm` over ‖b‖₂.
    scaled_residual : float or None
        ‖D⁻¹r‖₂ over ‖D⁻¹b‖₂, for the sizes D of the rows. None for an `Operator` without a diagonal.
    backward_error : float or None
        The largest |rᵢ| / (|A||x| + |b|)ᵢ: how much the entries of A and b would have to change, each
        relative to itself, for x to be exact. None for an `Operator`.
    history : ndarray
        The residual norm at the start, and as the recurrence gave it after each iteration.
    timings : dict
        The slowest rank's seconds for `setup` and `solve`, and within the solve for `product`, `halo`,
        `preconditioner` and `reductions`. `setup` includes those that "auto" has made during solves.
    method, preconditioner : str
        Those used. The preconditioner is never "auto".
    shift : float
        The most by which the preconditioner raised a diagonal, as a fraction of it.
    hierarchy : str or None
        With AMG, a table of the levels.
    levels : tuple
        The same as data: the `rows`, `entries` and `ranks` of each level, finest first. Else it is empty.
    notes : tuple of str
        What "auto" chose and why, and anything else that is worth knowing of the set-up.
    attainable_tolerance
        Internal. A tolerance that x meets with room to spare, as a keyword.
    rank_timings
        Internal. This rank's own `timings`.
    coefficients
        Internal. CG's coefficients, from which the estimates are made.
    parts
        Internal. `columns`, if there are several.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> result = parcg.solve(A, np.ones(A.rows.count), preconditioner="jacobi")
    >>> result.reason.value, len(result.history) - result.iterations
    ('converged', 1)
    """

    x: Vector
    reason: Reason
    iterations: int
    residual_norm: float
    relative_residual: float
    scaled_residual: float | None
    backward_error: float | None
    history: Vector
    timings: dict[str, float]
    method: str
    preconditioner: str
    shift: float
    hierarchy: str | None
    notes: tuple[str, ...]
    attainable_tolerance: str | None
    rank_timings: dict[str, float]
    coefficients: Coefficients | None
    parts: tuple["Result", ...] = ()
    levels: tuple[LevelSize, ...] = ()

    @property
    def columns(self) -> tuple["Result", ...]:
        """The result for each column of b."""
        return self.parts or (self,)

    @property
    def eigenvalues(self) -> Vector | None:
        """From CG: estimates of eigenvalues of M⁻¹A, ascending, one an iteration. The outer ones are best."""
        return None if self.coefficients is None else self.coefficients.eigenvalues

    @cached_property
    def condition(self) -> float | None:
        """From CG: an estimate, from below, of the condition number of M⁻¹A."""
        if self.coefficients is None:
            return None
        least, greatest = sorted(self.coefficients.extremes)
        return greatest / least if least else math.inf

    @cached_property
    def error_estimate(self) -> float | None:
        """From CG: an estimate, not a bound, of ‖x* − x‖ over ‖x*‖ in the norm of A."""
        return None if self.coefficients is None else self.coefficients.final_error()

    @property
    def converged(self) -> bool:
        """Whether x met the tolerance."""
        return self.reason.converged

    def __str__(self) -> str:
        count = f"{self.iterations} iteration{'s' * (self.iterations != 1)}"
        outcome = f"converged in {count}" if self.converged else f"not converged after {count}"
        if self.parts:
            passed = sum(part.converged for part in self.parts)
            outcome = f"{passed} of {len(self.parts)} columns converged in {count}"
        shift = f", diagonal raised by {self.shift:g}" if self.shift else ""
        lines = [
            f"{outcome} ({self.method}, preconditioner {self.preconditioner}{shift})",
            f"  residual  {self.residual_norm:.3e}, relative {self.relative_residual:.3e} (recomputed)",
            f"  time      {self.timings['setup']:.3g} s set-up, {self.timings['solve']:.3g} s solve",
        ]
        if self.condition is not None:
            error = f"relative A-norm error {self.error_estimate:.1e}"
            lines.append(f"  estimates condition {self.condition:.3g}, {error}")
        shown = sorted(enumerate(self.parts), key=lambda pair: pair[1].converged)[:_COLUMNS_SHOWN]
        lines += [
            f"  column {k:<3}{it.reason}, {it.iterations} iterations, relative {it.relative_residual:.3e}"
            for k, it in shown
        ]
        lines += [f"  note      {note}" for note in self.notes]
        if self.reason is not Reason.CONVERGED:
            lines.append(f"  reason    {self.reason}. {self.reason.advice}")
        if self.reason is Reason.STAGNATED:
            lines += [f"  rounding  {sentence}" for sentence in self._on_rounding()]
        return "\n".join(lines)

    def _on_rounding(self) -> Iterator[str]:
        if self.backward_error is not None:
            error = self.backward_error
            verdict = ", so x is as good as a direct solve's" if error <= _AS_GOOD_AS_DIRECT else ""
            yield f"The backward error is {error:.1e}{verdict}."
            if error <= _SMALL_BACKWARD_ERROR:
                exponent = math.ceil(math.log10(max(10 * error, _AS_GOOD_AS_DIRECT)))
                yield f"backward_rtol=1e{exponent} would accept it."
        if self.attainable_tolerance is not None:
            yield f"{self.attainable_tolerance} can be met."

    def __repr__(self) -> str:
        return f"<Result: {self.reason}, {self.iterations} iterations, residual {self.residual_norm:.3e}>"


def of_columns(results: list[Result], x: Vector) -> Result:
    """One result for several right-hand sides, whose solutions are the columns of x."""
    leading = next((result for result in results if not result.converged), results[-1])
    totals: dict[str, Any] = {
        name: None if getattr(leading, name) is None else float(np.max([getattr(r, name) for r in results]))
        for name in ("residual_norm", "relative_residual", "scaled_residual", "backward_error")
    }
    for name in ("timings", "rank_timings"):
        each = [getattr(result, name) for result in results]
        totals[name] = {part: sum(one[part] for one in each) for part in each[0]} | {
            "setup": each[0]["setup"]
        }
    iterations = sum(result.iterations for result in results)
    return replace(leading, x=x, iterations=iterations, parts=tuple(results), **totals)


class Ended(Protocol):
    """What a `Result` and a minimisation's `Minimum` have in common."""

    @property
    def x(self) -> Vector: ...
    @property
    def reason(self) -> Reason | None: ...


class NotConverged(RuntimeError):
    """The tolerance was not met. It is raised on every rank.

    Parameters
    ----------
    result : Result or Minimum
        What the call would have returned with `check=False`. It is kept as the attribute `result`.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> try:
    ...     parcg.solve(A, np.ones(A.rows.count), maxiter=1)
    ... except parcg.NotConverged as error:
    ...     print(error.result.reason)
    max-iterations
    """

    def __init__(self, result: "Result | Ended") -> None:
        super().__init__(result)
        self.result = result
