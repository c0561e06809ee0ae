"""Everything that imports petsc4py."""
