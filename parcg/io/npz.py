"""SciPy's .npz files. Rank 0 reads the whole matrix."""

import io
import zipfile

import scipy.sparse as sp

from parcg.errors import InputError
from parcg.io.source import Source
from parcg.io.unpacking import require_plausible
from parcg.io.whole import matrix_from_first, require_sound
from parcg.matrix.intake import as_rows
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    return matrix_from_first(source, lambda: _load(source))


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
        require_sound(matrix)
        return as_rows(matrix, "the matrix")
    except InputError as error:
        raise source.error(str(error)) from error
    except Exception as error:  # zipfile, zlib, NumPy and SciPy each raise their own types
        raise source.error(f"this .npz file is damaged: {error}") from error
