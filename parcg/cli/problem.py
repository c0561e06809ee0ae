"""Build the linear system and the solver's keywords from the command's arguments."""

import os
from argparse import Namespace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from parcg import gallery
from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.io import read_matrix, read_vector
from parcg.matrix.boxes import Boxes
from parcg.matrix.fields import given_fields
from parcg.matrix.matrix import Matrix
from parcg.matrix.ordered import reproducible
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_entries, random_vector
from parcg.solver import spelling
from parcg.solver.keywords import DEFAULTS
from parcg.study.plan import split_source

_VECTOR_FILE_FLAGS = "x0", "output", "checkpoint", "nullspace", "near_nullspace", "coordinates", "fields"


class Problem(NamedTuple):
    A: Matrix
    b: Vector
    x0: Vector | None
    solution: Vector | None
    """The exact solution, if b was computed from it."""
    load_seconds: float


def load_matrix(arguments: Namespace) -> Matrix:
    """Read or build the matrix, and attach its coordinates and fields if they are given."""
    A = _read_or_build(arguments)
    paths = getattr(arguments, "coordinates", None)
    if paths:
        nodes = A.rows.scaled(1, A.block_size)
        if len(paths) > 1:
            A.coordinates = np.column_stack([read_vector(path, nodes) for path in paths])
        else:
            A.coordinates = read_vector(paths[0], nodes, column="all")
    if getattr(arguments, "fields", None) is not None:
        A.fields = read_vector(arguments.fields, A.rows)
        given_fields(A.operator)  # refuse a bad file before the set-up starts
    return A


def _read_or_build(arguments: Namespace) -> Matrix:
    source: str = arguments.source
    if Communicator.of(None).on_first(lambda: os.path.lexists(source)):
        return read_matrix(
            source,
            block_size=arguments.block_size,
            scalar=arguments.scalar,
            variable=getattr(arguments, "variable", None),
        )
    # Vector files use the grid's natural numbering. With any of them, build the matrix in that numbering too,
    # and let the solver's partition renumber it.
    has_files = any(getattr(arguments, name, None) for name in _VECTOR_FILE_FLAGS)
    has_files |= getattr(arguments, "rhs", None) not in (None, "ones", "random")
    return model_problem(source, boxes=arguments.partition == "boxes" and not has_files)


def model_problem(source: str, largest_side: int | None = None, boxes: bool = False) -> Matrix:
    name, sides, options = split_source(source)
    if name not in gallery.__all__:
        raise InputError(f"{source}: no such file, and no model problem ({', '.join(gallery.__all__)})")
    if not sides:
        box = "x".join(["50"] * int(name[-2]))
        raise InputError(f"a model problem needs a size, such as {name}:100 or {name}:{box}")
    build = getattr(gallery, name)
    sides = tuple(min(side, largest_side or side) for side in sides)
    return build(sides, **{"boxes": boxes} | spelling.keywords_for(build, name, options))


def random_load(A: Matrix) -> Vector:
    """A random right-hand side, whose value at a grid point does not depend on the numbering in boxes."""
    if not A.operator.is_in_boxes or A.operator.grid is None:
        return random_vector(A.rows)
    points = Boxes(A.operator.grid, A.rows.mpi.size).points_of(A.rows.mpi.rank)
    m = A.block_size
    return random_entries((m * points[:, None] + np.arange(m)).ravel())


def read_vectors(paths: list[str], layout: Layout) -> list[Vector]:
    """The columns of all these files, as one list of vectors."""
    return [column for path in paths for column in np.atleast_2d(read_vector(path, layout).T)]


def load_problem(arguments: Namespace) -> Problem:
    started = perf_counter()
    A = load_matrix(arguments)
    solution = None
    x0 = None
    if arguments.near_nullspace:
        A.near_nullspace = read_vectors(arguments.near_nullspace, A.columns)
    if arguments.rhs is None:
        solution = np.ones(A.columns.count)
        b = np.empty(A.rows.count, A.dtype)
        operator = reproducible(A.operator) if arguments.reproducible else A.operator
        operator.multiply(solution.astype(A.dtype), b, exactly=True)
    elif arguments.rhs == "random":
        b = random_load(A)
    elif arguments.rhs == "ones":
        b = np.ones(A.rows.count)
    else:
        try:
            b = read_vector(
                arguments.rhs,
                A.rows,
                scalar=arguments.scalar,
                variable=arguments.rhs_variable,
                column=arguments.column,
            )
        except InputError as error:
            raise InputError(str(error).replace(" variable=", " --rhs-variable")) from error
    if arguments.x0 is not None:
        x0 = read_vector(arguments.x0, A.columns, scalar=arguments.scalar)
        if x0.ndim > b.ndim and arguments.column is not None:
            x0 = read_vector(arguments.x0, A.columns, scalar=arguments.scalar, column=arguments.column)
    return Problem(A, b, x0, solution, A.rows.mpi.max(perf_counter() - started))


def solver_keywords(arguments: Namespace) -> dict[str, Any]:
    """Each flag becomes the keyword of the same name. Keywords without a flag keep their defaults."""
    plain = {name: getattr(arguments, name, default) for name, default in DEFAULTS.items()}
    chosen = {"preconditioner": spelling.preconditioner(arguments.preconditioner), "check": False}
    if getattr(arguments, "backward_rtol", None) is not None:
        chosen["backward_rtol"] = arguments.backward_rtol
    return plain | spelling.method_keywords(arguments.method) | chosen
