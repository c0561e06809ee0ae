"""Parse numbers in text files."""

import math
import re

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.io.source import Source
from parcg.kernels import text
from parcg.matrix.assembly import number_type

CHUNK_BYTES = 2**22
LONGEST_LINE = 2**20

# Fortran may write D or Q for E, and omits the letter before a three-digit exponent.
_DECIMAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|(?<=\d)([+-]\d{3}))?", re.I | re.A)
_WORD = re.compile(rb"\S{0,5000}")


def decimal(word: str) -> float | None:
    """The value of `word`, or None if it is not a finite number."""
    match = _DECIMAL.fullmatch(word) if len(word) < 2000 else None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    return value if math.isfinite(value) else None


def not_a_number(word: str) -> str:
    hint = "; write a decimal point, not a comma" if re.fullmatch(r"[+-]?\d*,\d+[^\s.]*", word) else ""
    return f"{word[:40]!r} is not a finite number{hint}"


def line_start(source: Source, offset: int) -> int:
    """The offset of the first line that starts at or after `offset`."""
    for count in (256, LONGEST_LINE):
        found = source.read(offset - 1, count).find(b"\n")
        if found >= 0 or offset - 1 + count >= source.size:
            return offset + found if found >= 0 else source.size
    raise source.error(f"this line is longer than {LONGEST_LINE} bytes", offset)


def read_lines(
    source: Source, body: int, limits: tuple[int, ...], reals: int, max_lines: int, promised: int
) -> tuple[Indices, Vector]:
    """Parse this rank's share of the lines after the offset `body`. More than `max_lines` is an error.

    A line holds one index for each upper bound in `limits`, and then `reals` real numbers. `promised` is the
    header's count of lines, for the error message. Returns the zero-based indices, of shape (indices, lines),
    and the real numbers, of shape (lines, reals).
    """
    first, last = (body + offset for offset in source.own_range(source.size - body))
    at, end = (line_start(source, first), line_start(source, last)) if first < last else (0, 0)
    capacity = min(max_lines, (end - at + 1) // (2 * (len(limits) + reals)) + 1)
    indices = np.empty((len(limits), capacity), number_type(0, *limits))
    values = np.empty((capacity, reals))
    count = 0
    bounds = np.array(limits, np.int64)
    while at < end:
        stop = end if end - at <= CHUNK_BYTES else line_start(source, at + CHUNK_BYTES)
        chunk = source.read(at, stop - at)
        chunk += b"" if chunk.endswith(b"\n") else b"\n"
        starts = np.empty(len(chunk) // 2 + 1, np.int64)
        before = count
        status, count, place = text.parse_lines(
            np.frombuffer(chunk, np.uint8), bounds, *text.powers_of_ten(), indices, values, count, starts
        )
        parsed = values[before:count].reshape(-1)
        # The kernel writes NaN for each number that it cannot convert, and lists its offset in `starts`.
        for k, start in zip(np.flatnonzero(np.isnan(parsed)).tolist(), map(int, starts), strict=False):
            word = _word(chunk, start)
            value = decimal(word)
            if value is None:
                raise source.error(not_a_number(word), at + start)
            parsed[k] = value
        if status != text.DONE:
            raise source.error(_error_message(status, chunk, place, limits, reals, promised), at + place)
        at = stop
    return indices[:, :count], values[:count]


def _word(chunk: bytes, start: int) -> str:
    match = _WORD.match(chunk, start)
    return match[0].decode(errors="replace") if match else ""


def _error_message(
    status: int, chunk: bytes, place: int, limits: tuple[int, ...], reals: int, promised: int
) -> str:
    if status == text.NO_ROOM:
        return f"the header promises {promised} entries, and here is one more"
    line = chunk[chunk.rfind(b"\n", 0, place) + 1 : chunk.find(b"\n", place)].strip()
    shown = line[:60].decode(errors="replace")
    if status == text.BAD_INDEX:
        ranges = " and ".join(f"from 1 to {limit}" for limit in limits)
        return f"{_word(chunk, place)[:40]!r} in {shown!r} is no index: they are whole numbers {ranges}"
    return f"{len(limits) + reals} number(s) are expected on a line, and this one is {shown!r}"
