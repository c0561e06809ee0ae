"""Everything that imports petsc4py. `KSP` and `PC` make a petsc4py program solve with parcg."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parcg.petsc.ksp import KSP
    from parcg.petsc.pc import PC

__all__ = ["KSP", "PC"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: it starts PETSc, which a program may yet want to start with its own options.
    if name not in __all__:
        raise AttributeError(f"module 'parcg.petsc' has no attribute {name!r}")
    return getattr(import_module(f"parcg.petsc.{name.lower()}"), name)
