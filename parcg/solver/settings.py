"""A solver's plain keywords, checked and the same on all ranks."""

from dataclasses import dataclass
from typing import Any

from parcg.errors import InputError, real_number, whole_number
from parcg.matrix.partition import PARTITIONS
from parcg.methods import METHODS
from parcg.parallel.team import Team
from parcg.preconditioners.base import Problem
from parcg.preconditioners.choice import name_of


@dataclass(frozen=True)
class Settings:
    """Of `nullspace` and `checkpoint`, it holds only whether they are given."""

    method: str
    preconditioner: str
    rtol: float
    atol: float
    error_rtol: float | None
    maxiter: int
    check: bool
    partition: str | None
    reproducible: bool
    nullspace: bool
    checkpoint: bool

    @classmethod
    def agreed(cls, team: Team, unknowns: int, given: dict[str, Any]) -> "Settings":
        """From the keywords of `solve`. Collective."""
        method, partition, error_rtol, maxiter = (
            given[name] for name in ("method", "partition", "error_rtol", "maxiter")
        )
        with team.together():
            if not isinstance(method, str) or method not in METHODS:
                raise InputError(f"the method {method!r} is unknown: choose from {', '.join(METHODS)}")
            if given["callback"] is not None and not callable(given["callback"]):
                raise InputError(f"callback must be a function, not {given['callback']!r}")
            if partition not in (None, *PARTITIONS):
                raise InputError(
                    f"partition must be None or one of {', '.join(PARTITIONS)}, not {partition!r}"
                )
            real_number(given["checkpoint_interval"], "checkpoint_interval")
            settings = cls(
                method=method,
                preconditioner=name_of(given["preconditioner"]),
                rtol=real_number(given["rtol"], "rtol"),
                atol=real_number(given["atol"], "atol"),
                error_rtol=None if error_rtol is None else real_number(error_rtol, "error_rtol"),
                maxiter=max(10_000, 10 * unknowns) if maxiter is None else whole_number(maxiter, "maxiter"),
                check=bool(given["check"]),
                partition=partition,
                reproducible=bool(given["reproducible"]),
                nullspace=given["nullspace"] is not None,
                checkpoint=given["checkpoint"] is not None,
            )
        team.require_same(**vars(settings))
        return settings

    def require_compatible(self, options: dict[str, Any]) -> None:
        """Refuse a combination that cannot work, given the method's `options`."""
        method = METHODS[self.method]
        if self.error_rtol is not None and (not method.estimates_error or options.get("smoothed")):
            raise InputError('error_rtol needs the iterates and coefficients of plain CG: use method="cg"')
        if self.nullspace and method.problem is Problem.LEAST_SQUARES:
            raise InputError("cgls finds a least-squares solution by itself, and takes no nullspace")
        if self.reproducible and not method.can_be_reproducible:
            raise InputError(f"{self.method} cannot be reproducible: some of its sums depend on the split")
        if self.reproducible and self.partition in ("metis", "boxes"):
            raise InputError(
                f'partition="{self.partition}" depends on the rank count, so it cannot be reproducible'
            )
