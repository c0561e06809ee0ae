"""Text with no standard header: detect its format. Rank 0 reads the whole file."""

from typing import Any

import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io import column, hypre, mfem, octave, petsc_text, triplets, workspace
from parcg.io.source import Source
from parcg.io.whole import matrix_from_first, vector_from_first
from parcg.parallel.layout import Layout


def recognises(source: Source) -> bool:
    return "\0" not in source.opening


def names_variables(source: Source) -> bool:
    return petsc_text.recognises(source) or octave.recognises(source)


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    if not source.opening.strip():
        raise source.error("the file is empty")
    return matrix_from_first(source, lambda: _matrix(source))


def read_vector(source: Source, layout: Layout | None) -> Vector:
    return vector_from_first(source, lambda: _vector(source, layout), layout)


def _matrix(source: Source) -> Any:
    if petsc_text.recognises(source):
        return workspace.matrix(source, petsc_text.variables(source))
    if octave.recognises(source):
        variables = octave.variables(source)
        if not _is_one_table(source, variables, widths=(3, 4)):
            return workspace.matrix(source, variables)
    if mfem.recognises(source):
        return mfem.matrix(source)
    if hypre.recognises_matrix(source):
        return hypre.matrix(source)
    return triplets.load(source)


def _vector(source: Source, layout: Layout | None) -> Vector:
    if petsc_text.recognises(source):
        return workspace.vector(source, petsc_text.variables(source), layout)
    if octave.recognises(source):
        variables = octave.variables(source)
        if not _is_one_table(source, variables, widths=(2,)):
            return workspace.vector(source, variables, layout)
    if hypre.recognises_vector(source):
        source.column_among(1)
        return hypre.vector(source)
    return column.load(source, layout)


def _is_one_table(source: Source, variables: dict[str, Any], widths: tuple[int, ...]) -> bool:
    """Whether the only variable is a real table, whose first columns may be indices as in any other text."""
    if source.variable is not None or len(variables) != 1:
        return False
    (array,) = variables.values()
    return not sp.issparse(array) and array.dtype.kind == "f" and array.shape[1] in widths
