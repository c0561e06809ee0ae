"""Choose the matrix or the vector among a file's named, two-dimensional arrays."""

from typing import Any

import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io.source import Source, vector_or_columns
from parcg.io.whole import require_valid
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory


def add(variables: dict[str, Any], name: str, array: Any) -> None:
    """Add an array. A repeated name becomes name#2, name#3 and so on."""
    unique = name
    count = 1
    while unique in variables:
        count += 1
        unique = f"{name}#{count}"
    variables[unique] = array


def matrix(source: Source, variables: dict[str, Any]) -> Any:
    found = _wanted(source, variables, "A")
    matrices = {name: array for name, array in found.items() if min(array.shape) > 1}
    sparse = {name: array for name, array in found.items() if sp.issparse(array)}
    sparse_matrices = {name: array for name, array in sparse.items() if name in matrices}
    square = {name: array for name, array in matrices.items() if array.shape[0] == array.shape[1]}
    if source.variable:
        candidates = found
    elif sparse_matrices:
        candidates = sparse_matrices
        if not square.keys() & sparse.keys():  # they may be the right-hand sides of a dense matrix
            heights = {array.shape[0] for array in sparse_matrices.values()}
            candidates |= {name: array for name, array in square.items() if array.shape[0] in heights}
    else:
        candidates = matrices or sparse
    return _single_candidate(source, found, candidates, "matrix")


def vector(source: Source, variables: dict[str, Any], layout: Layout | None) -> Vector:
    found = _wanted(source, variables, "b")
    dense = {name: array for name, array in found.items() if not sp.issparse(array) and array.size > 1}
    vectors = {name: array for name, array in found.items() if min(array.shape) == 1 < max(array.shape)}
    is_one_number = [array.shape for array in found.values()] == [(1, 1)]
    if source.variable is not None or "Problem.b" in found or is_one_number:
        candidates = found
    elif source.column is not None:
        candidates = dense or vectors or found
    else:
        candidates = vectors or dense
    array = _single_candidate(source, found, candidates, "vector")
    all_by_default = layout is not None and not sp.issparse(array)
    length, width, columns = source.select(array.shape, all_by_default)
    require_local_memory(16 * length * len(columns), source.path)
    array = array.reshape(length, width)
    return vector_or_columns(array.tocsc()[:, columns].toarray() if sp.issparse(array) else array[:, columns])


def _wanted(source: Source, variables: dict[str, Any], field: str) -> dict[str, Any]:
    """The array that the caller named, or SuiteSparse's Problem.`field`, or else all."""
    wanted = source.variable or (f"Problem.{field}" if "Problem.A" in variables else None)
    if wanted is None:
        return variables
    if wanted not in variables:
        known = ", ".join(variables) or "none"
        raise source.error(f"this holds no {wanted!r}; its arrays of numbers are {known}")
    return {wanted: variables[wanted]}


def _single_candidate(source: Source, found: dict[str, Any], candidates: dict[str, Any], kind: str) -> Any:
    names = list(candidates)
    if len(names) > 1:
        raise source.error(f"each of {', '.join(names)} could be the {kind}: name one with variable=")
    if not names:
        raise source.error(f"this holds no {kind}; its arrays of numbers are {', '.join(found) or 'none'}")
    array = found[names[0]]
    if sp.issparse(array):
        with source.library_errors("this file is damaged"):
            require_valid(source, array)
    return array
