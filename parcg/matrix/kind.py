"""The kinds of linear problem."""

from enum import Enum, auto


class ProblemKind(Enum):
    """What a method solves, and so what it needs of A and of M."""

    DEFINITE = auto()
    INDEFINITE = auto()
    """A is Hermitian and may be indefinite. M must still be definite."""
    STATIONARY = auto()
    """A stationary iteration: M must approximate A, including its sign and scale."""
    UNSYMMETRIC = auto()
    """A is square, and the adjoints of A and of M are needed too."""
    GENERAL = auto()
    """A is square."""
    LEAST_SQUARES = auto()
    """M approximates AᴴA."""

    @property
    def is_hermitian(self) -> bool:
        return self in (ProblemKind.DEFINITE, ProblemKind.INDEFINITE)
