"""SciPy's .npz files. Rank 0 reads the whole matrix."""

import io
import zipfile

import numpy as np
import scipy.sparse as sp

from parcg.errors import InputError
from parcg.io.source import Source
from parcg.io.unpacking import require_plausible
from parcg.matrix.assembly import move_rows
from parcg.matrix.intake import as_rows
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    mpi = source.mpi
    with mpi.together():
        whole = _load(source) if mpi.rank == 0 else sp.csr_array((0, 0))
    height, width, entries = mpi.broadcast((*whole.shape, whole.nnz))
    rows = source.matrix_rows(height, width, entries)
    return move_rows(rows, width, whole, 0), rows


def read_vector(source: Source, layout: Layout | None) -> None:
    raise source.error("a .npz file holds a matrix here; save a vector with numpy.save")


def _load(source: Source) -> sp.csr_array:
    try:
        require_local_memory(3 * source.size, "this file")
        file = io.BytesIO(source.read(0, source.size))
        with zipfile.ZipFile(file) as archive:
            require_plausible(sum(member.file_size for member in archive.infolist()), source.size)
            if "format.npy" not in archive.namelist():
                raise InputError("this archive holds no matrix from scipy.sparse.save_npz")
        file.seek(0)
        matrix = sp.load_npz(file)  # never unpickles
        require_local_memory(16 * max(matrix.shape), f"a matrix of shape {matrix.shape}")
        if hasattr(matrix, "indptr"):  # SciPy's conversions trust these arrays
            if (np.diff(matrix.indptr) < 0).any():
                raise InputError("its pointers are not in order")
            matrix.check_format(full_check=True)
        return as_rows(matrix, "the matrix")
    except InputError as error:
        raise source.error(str(error)) from error
    except Exception as error:  # zipfile, zlib, NumPy and SciPy each have their own
        raise source.error(f"this .npz file is damaged: {error}") from error
