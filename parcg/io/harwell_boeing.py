"""Harwell-Boeing and Rutherford-Boeing files: CSC in Fortran text formats. Rank 0 reads the whole file."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io.numbers import decimal
from parcg.io.source import Source
from parcg.io.triangle import completed
from parcg.io.whole import vector_from_first
from parcg.matrix.assembly import Triplets
from parcg.parallel.layout import Layout

_KIND = re.compile(r"\s*([rcpiq])([suhzr])([ae])\s+(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\b", re.I | re.A)
_FORMAT = re.compile(
    r"\((?:(-?\d{1,2})P,?)?(\d{0,4})\(?(?:I|E[SN]?|[DFG])(\d{1,3})(?:\.(\d{1,2}))?(?:E\d)?\)+"
)
_REAL = re.compile(r"([+-]?[\d.]+)(?:[EDQ]([+-]?\d{1,4})|([+-]\d{1,4}))?", re.I | re.A)
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def recognises(source: Source) -> bool:
    lines = source.opening.split("\n")
    return len(lines) > 3 and _KIND.match(lines[2]) is not None


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    mpi = source.mpi
    with mpi.together():
        file = _File(source) if mpi.rank == 0 else None
        i, j, values = file.entries() if file else (np.empty(0, int), np.empty(0, int), np.empty(0))
    shape, count, symmetry = mpi.broadcast(file and (file.shape, file.count, file.symmetry))
    rows = source.matrix_rows(shape[0], shape[1], count)
    return completed(source, rows, shape[1], symmetry, i, j, values), rows


def read_vector(source: Source, layout: Layout | None) -> Vector:
    source.column_among(1)  # rejects a request for any column but the first
    return vector_from_first(source, lambda: _File(source).right_hand_side(), layout)


class _File:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._lines = source.text(8).split("\n")
        kind = _KIND.match(self._lines[2].lower())
        assert kind is not None
        self._field = kind[1]
        self.symmetry = _SYMMETRIES.get(kind[2], "general")
        self.shape = (int(kind[4]), int(kind[5]))
        self.count = int(kind[6])
        if kind[3] == "e":
            name = kind[0].split()[0].upper()
            raise source.error(f"this holds finite elements (type {name}), not an assembled matrix")
        if self._field == "q":
            raise source.error("this holds only a pattern, whose values are in another file")
        self._formats = re.findall(r"\((?:[^()]|\([^()]*\))*\)", self._lines[3].upper().replace(" ", ""))
        cards = self._lines[1].split()
        self._has_right_hand_side = len(cards) > 4 and cards[4].strip("0") != ""
        self._line = 5 if self._has_right_hand_side else 4  # the next line to read

    def entries(self) -> Triplets:
        height, width = self.shape
        error = self._source.error
        starts = self._numbers(0, width + 1, _integer) - 1
        if starts[0] != 0 or starts[-1] != self.count or (np.diff(starts) < 0).any():
            raise error(f"the column pointers do not rise from 1 to {self.count + 1}, as the header promises")
        i = self._numbers(1, self.count, _integer).astype(np.int64) - 1
        if len(i) and not 0 <= i.min() <= i.max() < height:
            raise error(f"a row index is outside 1 … {height}")
        j = np.repeat(np.arange(width), np.diff(starts))
        values = np.ones(self.count) if self._field == "p" else self._values(2, self.count)
        if self.symmetry != "general" and np.isin((i * width + j)[i > j], j * width + i).any():
            message = f"this is marked {self.symmetry}, yet lists both triangles; it is read as listed"
            warnings.warn(str(error(message)), stacklevel=2)
            self.symmetry = "general"
        return i, j, values

    def right_hand_side(self) -> Vector:
        self.entries()  # skips the matrix, which comes first
        if not self._has_right_hand_side or not self._lines[4].lstrip().upper().startswith("F"):
            raise self._source.error("this holds no right-hand side in full storage")
        return self._values(3, self.shape[0])

    def _values(self, which: int, count: int) -> Vector:
        if self._field == "c":
            return self._numbers(which, 2 * count, _real).astype(np.float64).view(np.complex128)
        return self._numbers(which, count, _real).astype(np.float64)

    def _numbers(self, which: int, count: int, convert: Callable[..., Any]) -> Vector:
        """The next `count` numbers, in the header's format number `which`."""
        descriptor = _FORMAT.fullmatch(self._formats[which]) if which < len(self._formats) else None
        if descriptor is None or not int(descriptor[3]) or not int(descriptor[2] or 1):
            raise self._error(3, f"format number {which + 1} is missing, or is not like (16I5) or (4E20.12)")
        per_line = int(descriptor[2] or 1)
        width = int(descriptor[3])
        scale = int(descriptor[1] or 0)
        decimals = int(descriptor[4] or 0)
        numbers: list[Any] = []
        while len(numbers) < count:
            if self._line >= len(self._lines):
                raise self._source.error(f"the file ends {count - len(numbers)} numbers too early")
            line = self._lines[self._line].rstrip()
            wanted = min(per_line, count - len(numbers))
            words = line.split()
            # Fields may have no space between them. Where they have, some writers ignore the stated width.
            if line and (len(words) != wanted or max(map(len, words)) > width):
                words = [line[k * width : (k + 1) * width].strip() for k in range(wanted)]
            elif len(line) % width and len(line) < wanted * width and self._line == len(self._lines) - 1:
                raise self._error(self._line, "the last number is cut short")
            for word in words:
                numbers.append(convert(word, scale, decimals))
                if numbers[-1] is None:
                    raise self._error(self._line, f"{word!r} is not a number in the format {descriptor[0]}")
            self._line += 1
        return np.array(numbers)

    def _error(self, line: int, message: str) -> Exception:
        return self._source.error(message, line=line + 1)


def _integer(word: str, scale: int, decimals: int) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 19 else None


def _real(word: str, scale: int, decimals: int) -> float | None:
    """Parse as Fortran does: a missing point is implied, and `scale` applies if there is no exponent."""
    match = _REAL.fullmatch(word.replace(" ", ""))
    if not match:
        return None
    mantissa = match[1]
    power = int(match[2] or match[3] or -scale)
    if "." not in mantissa:
        power -= decimals
    return decimal(f"{mantissa}e{power}")
