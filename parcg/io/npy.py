"""NumPy's .npy files, for vectors. Each rank reads or writes its own entries."""

import io
import warnings

import numpy as np
from numpy.lib import format as npy_format

from parcg.arrays import Vector
from parcg.io.source import Source
from parcg.parallel.files import write_in_order
from parcg.parallel.layout import Layout


def recognises(source: Source) -> bool:
    return source.head.startswith(npy_format.MAGIC_PREFIX)


def read_matrix(source: Source) -> None:
    raise source.error("a .npy file holds a vector here; save a matrix with scipy.sparse.save_npz")


def read_vector(source: Source, layout: Layout | None) -> Vector:
    shape, dtype, offset, by_columns = source.mpi.on_first(lambda: _read_header(source))
    return source.vector(offset, dtype, shape, layout, by_columns)


def _read_header(source: Source) -> tuple[tuple[int, ...], np.dtype, int, bool]:
    """The shape, the type, the offset of the data, and whether that is in Fortran order."""
    file = io.BytesIO(source.read(0, 2**16))
    with source.library_errors("the .npy header is damaged"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first_version = npy_format.read_magic(file)[0] == 1
        read = npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
        shape, by_columns, dtype = read(file)
    if dtype.kind not in "biufc":
        raise source.error(f"this holds {dtype} instead of numbers (and is never unpickled)")
    expected = file.tell() + dtype.itemsize * np.prod(shape, dtype=object)
    if min(shape, default=0) < 0 or expected != source.size:
        raise source.error(
            f"the header's shape {shape} needs {expected} bytes, and the file has {source.size}"
        )
    return shape, dtype, file.tell(), by_columns


def write_vector(path: str, x: Vector, layout: Layout) -> None:
    header = io.BytesIO()
    description = {"descr": x.dtype.str, "fortran_order": False, "shape": (layout.size, *x.shape[1:])}
    npy_format.write_array_header_1_0(header, description)
    write_in_order(path, layout.mpi, header.getvalue(), [x.reshape(-1)])
