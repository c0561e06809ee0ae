"""Everything that imports petsc4py. `KSP` makes a petsc4py program solve with parcg."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parcg.petsc.ksp import KSP

__all__ = ["KSP"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: it starts PETSc, which a program may yet want to start with its own options.
    if name != "KSP":
        raise AttributeError(f"module 'parcg.petsc' has no attribute {name!r}")
    from parcg.petsc.ksp import KSP

    return KSP
