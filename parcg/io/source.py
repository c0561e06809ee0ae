"""A file that the ranks read together."""

import math
import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.arrays import Vector, as_array
from parcg.errors import InputError, file_errors
from parcg.io.unpacking import decode, unpack
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory, require_memory
from parcg.parallel.mpi import MPI

_HEAD_BYTES = 2**14
_OPENING_CHARACTERS = 2**12
_ESCAPED_BYTE = re.compile(r"\\x[89a-f][0-9a-f]")
# Lower bounds on the memory needed to read a matrix and solve with it.
BYTES_PER_ROW = 64
_BYTES_PER_ENTRY = 24

ALL = "all"

FilePath = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Lines = list[tuple[int, str]]
"""Pieces of text, each with the number of its line."""


@dataclass
class Source:
    """An input file, and the caller's options for reading it.

    If the file is `plain`, every rank reads its own part. Otherwise rank 0 alone holds the content in memory.
    All ranks know `head`, the first bytes of the content, and `opening`, their text. A reader may set
    `block_size` if the caller has left it None.
    """

    path: str
    comm: MPI.Intracomm | None
    block_size: int | None = None
    scalar: str | None = None
    variable: str | None = None
    column: int | str | None = None

    def __post_init__(self) -> None:
        self.mpi = Communicator.of(self.comm)
        self._content: bytes | None = None
        self.head, self.size, self.plain = self.mpi.on_first(self._inspect)
        self.opening = decode(self.head)[:_OPENING_CHARACTERS]

    def _inspect(self) -> tuple[bytes, int, bool]:
        """The head and the size of the content, and whether the file is plain. Runs on rank 0."""
        with file_errors(self.path, "read"):
            status = os.stat(self.path)
            if not stat.S_ISREG(status.st_mode):
                raise self.error("this is not an ordinary file")
            with open(self.path, "rb") as file:
                head = file.read(_HEAD_BYTES)
                with self.library_errors("this is damaged or cut short"):
                    content = unpack(file, head)
        return (head, status.st_size, True) if content is None else self._hold(content)

    def _hold(self, content: bytes) -> tuple[bytes, int, bool]:
        self._content = content
        return content[:_HEAD_BYTES], len(content), False

    def convert_to_utf8(self) -> None:
        """Replace the content with its text in UTF-8, with LF line ends, held by rank 0. Collective."""
        self.head, self.size, self.plain = self.mpi.on_first(lambda: self._hold(self.text(3).encode()))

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

    def text(self, memory_factor: int) -> str:
        """The whole text, if this rank has memory for that multiple of the file's size."""
        require_local_memory(memory_factor * self.size, self.path)
        return decode(self.read(0, self.size))

    def text_lines(self) -> Lines:
        """All the lines, stripped."""
        # Spreadsheets write a no-break space between thousands. In Windows' code pages, it is the byte A0.
        text = self.text(20).replace(r"\xa0", "\N{NO-BREAK SPACE}").replace("\N{MINUS SIGN}", "-")
        text = _ESCAPED_BYTE.sub("\N{REPLACEMENT CHARACTER}", text)  # its digits could pass for a number's
        return [(number, line.strip()) for number, line in enumerate(text.rstrip("\x1a").split("\n"), 1)]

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
                if "\N{REPLACEMENT CHARACTER}" in known:
                    known += ". Save the file as UTF-8, or give a number"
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
        length, width, columns = self.select(shape, all_by_default=layout is not None)
        layout = self.vector_layout(length, layout, len(columns))
        start, stop = self.own_range(length)
        with self.mpi.together():
            if by_columns:
                ranges = ((k * length + start, k * length + stop) for k in columns)
                entries = np.column_stack([self.array(offset, dtype, *each) for each in ranges])
            else:
                entries = self.array(offset, dtype, width * start, width * stop).reshape(-1, width)[
                    :, columns
                ]
            entries = as_array(vector_or_columns(entries), self.path)
        return layout.redistribute(entries, start)

    def select(self, shape: tuple[int, ...], all_by_default: bool) -> tuple[int, int, range]:
        """The length and width of an array of this shape, and the columns to read. A vector has width 1."""
        if len(shape) == 2:
            length, width = shape
            if self.column not in (None, ALL):
                k = self.column_among(width)
                return length, width, range(k, k + 1)
            if min(shape) > 1 and (self.column == ALL or all_by_default):
                return length, width, range(width)
        self.column_among(1)
        if not shape or sum(side != 1 for side in shape) > 1:
            advice = ""
            if len(shape) == 2 and self.column is None:
                advice = ': name one with column=, or take them all with column="all"'
            raise self.error(f"this holds an array of shape {shape}, where one vector is expected{advice}")
        return math.prod(shape), 1, range(1)

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that names the file, and the line if it is given."""
        return InputError(f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}")

    @contextmanager
    def library_errors(self, description: str) -> Iterator[None]:
        """Turn what a library raises on a damaged file, which may be of any type, into an `InputError`."""
        try:
            yield
        except MemoryError:
            raise
        except InputError as error:
            raise self.error(str(error).removeprefix(f"{self.path}: ")) from error
        except Exception as error:
            raise self.error(f"{description}: {error}") from error

    def matrix_rows(self, height: int, width: int, entries: int) -> Layout:
        """An even layout for the rows. Raises `InputError` if the matrix cannot fit in memory."""
        needed = BYTES_PER_ROW * max(height, width) + _BYTES_PER_ENTRY * entries
        require_memory(self.mpi, needed, f"{self.path}: a {height}×{width} matrix of {entries} entries")
        self.block_size = 1 if self.block_size is None else self.block_size
        return Layout.even(height, block_size=self.block_size, comm=self.comm)

    def vector_layout(self, length: int, layout: Layout | None, width: int = 1) -> Layout:
        """The layout for `width` vectors of this length: `layout`, if it matches, or an even one."""
        if layout is None or width > 1:
            require_memory(
                self.mpi, 16 * length * width, f"{self.path}: a vector of {length * width} entries"
            )
        if layout is None:
            return Layout.even(length, comm=self.comm)
        if length != layout.size:
            raise self.error(f"this vector has {length} entries, where {layout.size} are expected")
        return layout


def vector_or_columns(array: Vector) -> Vector:
    """A two-dimensional array as it is, or as a vector if it has one column."""
    return array[:, 0] if array.shape[1] == 1 else array
