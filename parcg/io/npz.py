"""SciPy's .npz files. Rank 0 reads the whole matrix."""

import io
import zipfile

import numpy as np
import scipy.sparse as sp

from parcg.io.source import Source
from parcg.io.unpacking import require_plausible
from parcg.io.whole import matrix_from_first, require_valid
from parcg.matrix.intake import as_rows
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory


def recognises(source: Source) -> bool:
    return source.head.startswith(b"PK\x03\x04")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    return matrix_from_first(source, lambda: _load(source))


def read_vector(source: Source, layout: Layout | None) -> None:
    raise source.error("a .npz file holds a matrix here; save a vector with numpy.save")


def _stored_entries(matrix: sp.dia_array) -> sp.coo_array:
    """The nonzeros of a DIA matrix. SciPy's conversion costs rows × diagonals, however little is stored."""
    diagonals, j = np.nonzero(matrix.data)
    i = j - matrix.offsets[diagonals]
    inside = (i >= 0) & (i < matrix.shape[0]) & (j < matrix.shape[1])
    return sp.coo_array((matrix.data[diagonals, j][inside], (i[inside], j[inside])), matrix.shape)


def _load(source: Source) -> sp.csr_array:
    with source.library_errors("this .npz file is damaged"):
        require_local_memory(3 * source.size, "this file")
        file = io.BytesIO(source.read(0, source.size))
        with zipfile.ZipFile(file) as archive:
            require_plausible(sum(member.file_size for member in archive.infolist()), source.size)
            if "format.npy" not in archive.namelist():
                raise source.error("this archive holds no matrix from scipy.sparse.save_npz")
        file.seek(0)
        matrix = sp.load_npz(file)  # never unpickles
        require_valid(source, matrix)
        if matrix.format == "dia" and 2 * matrix.data.shape[1] < matrix.shape[0]:
            matrix = _stored_entries(matrix)
        return as_rows(matrix, "the matrix")
