"""A file that the ranks read together."""

import os
import re
import stat
from collections.abc import Sequence
from typing import Any

import numpy as np

from parcg.arrays import Vector, as_array
from parcg.errors import InputError, file_errors
from parcg.io.unpacking import is_wrapped, unwrap
from parcg.parallel.communicator import Communicator
from parcg.parallel.files import checked_path
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory, require_memory
from parcg.parallel.mpi import MPI

_HEAD_BYTES = 4096
_BLOCK_BYTES = 2**24
# Lower bounds on the memory needed to read a matrix and solve with it.
BYTES_PER_ROW = 64
_BYTES_PER_ENTRY = 24

ALL = "all"

FilePath = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class Source:
    """An input file, and the caller's options for reading it.

    If the file is `plain`, every rank reads its own part. If it is compressed, archived or needs decoding,
    rank 0 alone unpacks it in memory. All ranks know `head`, the first bytes of the content. A reader may set
    `block_size` if the caller has left it None.
    """

    def __init__(
        self,
        path: FilePath,
        comm: MPI.Intracomm | None,
        block_size: int | None = None,
        scalar: str | None = None,
        variable: str | None = None,
        column: int | str | None = None,
    ) -> None:
        self.comm = comm
        self.mpi = Communicator.of(comm)
        self.block_size = block_size
        self.scalar = scalar
        self.path = checked_path(path, self.mpi)
        self.variable = variable
        self.column = column
        self._content: bytes | None = None
        self.head, self.size, self.plain = self.mpi.on_first(self._inspect)

    def _inspect(self) -> tuple[bytes, int, bool]:
        """The head and the size of the content, and whether the file is plain. Runs on rank 0."""
        with file_errors(self.path, "read"):
            status = os.stat(self.path)
            if not stat.S_ISREG(status.st_mode):
                raise self.error("this is not an ordinary file")
            with open(self.path, "rb") as file:
                head = file.read(_HEAD_BYTES)
                if not is_wrapped(head):
                    return head, status.st_size, True
                try:
                    self._content = unwrap(file)
                except InputError as error:
                    raise self.error(str(error)) from error
        return self._content[:_HEAD_BYTES], len(self._content), False

    def own_range(self, count: int) -> tuple[int, int]:
        """The start and stop of this rank's share of `count` items. Rank 0 gets all of an unpacked file."""
        rank = self.mpi.rank
        readers = self.mpi.size if self.plain else 1
        return count * min(rank, readers) // readers, count * min(rank + 1, readers) // readers

    def read(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes."""
        count = max(0, min(count, self.size - offset))
        if self._content is not None or not count:
            return (self._content or b"")[offset : offset + count]
        with file_errors(self.path, "read"), open(self.path, "rb") as file:
            file.seek(offset)
            data = file.read(count)
        if len(data) < count:
            raise self.error("the file is shorter than it was a moment ago, or than rank 0 sees it")
        return data

    def text_lines(self) -> list[tuple[int, str]]:
        """All the lines, stripped, with their numbers."""
        require_local_memory(20 * self.size, self.path)
        raw = self.read(0, self.size)
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeError:
            text = raw.decode("latin-1")  # whichever code page it is, the digits are ASCII
        text = text.replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
        return [(number, line.strip()) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)]

    def column_among(self, width: int, names: Sequence[str] = ()) -> int:
        """The index of the column that the caller asked for, among `width` columns. The default is 0."""
        if self.column == ALL and ALL not in names:
            return 0
        if isinstance(self.column, str):
            matches = [k for k, name in enumerate(names) if name == self.column]
            matches = matches or [k for k, name in enumerate(names) if name.lower() == self.column.lower()]
            count = len(matches)
            if count != 1:
                known = f"its columns are {', '.join(names)}" if names else "it names none, so give a number"
                raise self.error(f"this has {count or 'no'} columns called {self.column!r}; {known}")
            return matches[0]
        if (self.column or 0) >= width:
            raise self.error(f"there is no column {self.column}: this has {width}, counted from 0")
        return self.column or 0

    def array(self, offset: int, dtype: Any, start: int, stop: int) -> Vector:
        """Entries start … stop − 1 of the array at `offset`, in native byte order."""
        dtype = np.dtype(dtype)
        data = self.read(offset + start * dtype.itemsize, (stop - start) * dtype.itemsize)
        if len(data) < (stop - start) * dtype.itemsize:
            raise self.error("the file ends too early")
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))

    def vector(
        self, offset: int, dtype: Any, shape: tuple[int, ...], layout: Layout | None, by_columns: bool = False
    ) -> Vector:
        """This rank's entries of the binary vector or columns at `offset`. Collective."""
        all_columns = self.wants_all(shape, by_default=layout is not None)
        width = shape[1] if (all_columns or self.column not in (None, ALL)) and len(shape) == 2 else 1
        wanted = list(range(width)) if all_columns else [self.column_among(width)]
        layout = self.vector_layout(shape[:1] if width > 1 else shape, layout, len(wanted))
        start, stop = self.own_range(layout.size)
        with self.mpi.together():
            if by_columns:
                ranges = ((k * layout.size + start, k * layout.size + stop) for k in wanted)
                entries = np.column_stack([self.array(offset, dtype, *each) for each in ranges])
            else:
                entries = self.array(offset, dtype, width * start, width * stop).reshape(-1, width)[:, wanted]
            entries = as_array(entries if all_columns else entries[:, 0], self.path)
        return layout.redistribute(entries, start)

    def wants_all(self, shape: tuple[int, ...], by_default: bool) -> bool:
        """Whether an array of this shape is to be read as several columns."""
        is_asked = self.column == ALL or (self.column is None and by_default)
        return is_asked and len(shape) == 2 and min(shape) > 1

    def newlines(self, start: int, stop: int) -> int:
        """The number of line ends between two offsets."""
        blocks = range(start, stop, _BLOCK_BYTES)
        return sum(self.read(at, min(_BLOCK_BYTES, stop - at)).count(b"\n") for at in blocks)

    def error(self, message: str, offset: int | None = None, line: int | None = None) -> InputError:
        """An error that names the file and, if `line` or a byte `offset` is given, the line.

        An offset costs a read of the file up to there.
        """
        if offset is not None:
            line = 1 + self.newlines(0, offset)
        return InputError(f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}")

    def matrix_rows(self, height: int, width: int, entries: int) -> Layout:
        """An even layout for the rows. Raises `InputError` if the matrix cannot fit in memory."""
        needed = BYTES_PER_ROW * max(height, width) + _BYTES_PER_ENTRY * entries
        require_memory(self.mpi, needed, f"{self.path}: a {height}×{width} matrix of {entries} entries")
        self.block_size = 1 if self.block_size is None else self.block_size
        return Layout.even(height, block_size=self.block_size, comm=self.comm)

    def length_of(self, shape: tuple[int, ...]) -> int:
        """The length of a vector with this shape. Raises `InputError` if the shape is not a vector's."""
        if not shape or sum(side != 1 for side in shape) > 1:
            advice = ""
            if len(shape) == 2 and self.column is None:
                advice = ': name one with column=, or take them all with column="all"'
            raise self.error(f"this holds an array of shape {shape}, where one vector is expected{advice}")
        return next((side for side in shape if side != 1), 1)

    def vector_layout(self, shape: tuple[int, ...], layout: Layout | None, width: int = 1) -> Layout:
        """The layout for `width` vectors of this shape: `layout`, if the length matches, or an even one."""
        length = self.length_of(shape)
        if layout is None or width > 1:
            require_memory(
                self.mpi, 16 * length * width, f"{self.path}: a vector of {length * width} entries"
            )
        if layout is None:
            return Layout.even(length, comm=self.comm)
        if length != layout.size:
            raise self.error(f"this vector has {length} entries, where {layout.size} are expected")
        return layout
