"""Parse numbers in text files."""

import math
import re
from typing import NamedTuple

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


class Share(NamedTuple):
    """One rank's part of a file's lines, parsed as far as the first fault."""

    indices: Indices
    """Zero-based, of shape (indices, entries)."""
    reals: Vector
    """Of shape (entries, reals)."""
    lines: int
    """The lines before the fault, or before the next rank's part."""
    fault: str | None


class _BadLine(Exception):
    def __init__(self, message: str, offset: int) -> None:
        super().__init__(message)
        self.offset = offset


def decimal(word: str) -> float | None:
    """The value of `word`, or None if it is not a finite number."""
    match = _DECIMAL.fullmatch(word) if len(word) < 2000 else None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    return value if math.isfinite(value) else None


def real_or_complex(word: str) -> complex | None:
    """Like `decimal`, but `word` may also be complex, such as 1+2j or 1+2i."""
    if word.rstrip(")")[-1:] not in ("i", "j"):
        return decimal(word)
    try:
        value = complex(word.replace("i", "j").replace("+-", "-"))
    except ValueError:
        return None
    return value if np.isfinite(value) else None


def not_a_number(word: str) -> str:
    hint = "; write a decimal point, not a comma" if re.fullmatch(r"[+-]?\d*,\d+[^\s.]*", word) else ""
    return f"{word[:40]!r} is not a finite number{hint}"


def _line_start(source: Source, offset: int) -> int:
    """The offset of the first line that starts at or after `offset`."""
    for count in (256, LONGEST_LINE):
        found = source.read(offset - 1, count).find(b"\n")
        if found >= 0 or offset - 1 + count >= source.size:
            return offset + found if found >= 0 else source.size
    raise _BadLine(f"this line is longer than {LONGEST_LINE} bytes", offset)


def read_lines(
    source: Source, body: int, limits: tuple[int, ...], reals: int, max_lines: int, promised: int
) -> Share:
    """Parse this rank's share of the lines after the offset `body`. More than `max_lines` is a fault.

    A line holds one index for each upper bound in `limits`, and then `reals` real numbers. `promised` is the
    header's count of lines, for the error message.

    A kernel parses them, since SciPy's `mmread` silently reads 1,5 and 1.0D+03 as 1, and NumPy's `loadtxt`
    takes three times as long.
    """
    first, last = (body + offset for offset in source.own_range(source.size - body))
    lines = 0
    indices = np.empty((len(limits), 0), number_type(0, *limits))
    values = np.empty((0, reals))
    count = 0
    counted = first  # the offset up to which `lines` counts
    try:
        at = _line_start(source, first) if first < last else 0
        counted = at
        end = _line_start(source, last) if first < last else 0
        capacity = min(max_lines, (end - at + 1) // (2 * (len(limits) + reals)) + 1)
        indices = np.empty((len(limits), capacity), indices.dtype)
        values = np.empty((capacity, reals))
        while at < end:
            stop = end if end - at <= CHUNK_BYTES else _line_start(source, at + CHUNK_BYTES)
            chunk = source.read(at, stop - at)
            chunk += b"" if chunk.endswith(b"\n") else b"\n"
            count = _parse_chunk(chunk, at, limits, indices, values, count, promised)
            if end < source.size:  # so that a fault on a later rank is placed without reading this again
                lines += _newlines(chunk)
                counted = stop
            at = stop
    except _BadLine as fault:
        for at in range(counted, fault.offset, CHUNK_BYTES):
            lines += _newlines(source.read(at, min(CHUNK_BYTES, fault.offset - at)))
        return Share(indices[:, :count], values[:count], lines, str(fault))
    return Share(indices[:, :count], values[:count], lines, None)


def require_no_fault(source: Source, share: Share, header_lines: int) -> None:
    """Raise the first fault in any rank's share, with its line number. Collective."""
    earlier_lines = header_lines + source.mpi.before(share.lines)
    with source.mpi.together():
        if share.fault:
            raise source.error(share.fault, line=earlier_lines + share.lines + 1)


def _parse_chunk(
    chunk: bytes,
    at: int,
    limits: tuple[int, ...],
    indices: Indices,
    values: Vector,
    before: int,
    promised: int,
) -> int:
    """Parse the lines at the offset `at` into the arrays, after `before` entries. Returns the new count."""
    starts = np.empty(len(chunk) // 2 + 1, np.int64)
    bounds = np.array(limits, np.int64)
    status, count, place = text.parse_lines(
        np.frombuffer(chunk, np.uint8), bounds, *text.powers_of_ten(), indices, values, before, starts
    )
    parsed = values[before:count].reshape(-1)
    # The kernel writes NaN for each number that it cannot convert, and lists its offset in `starts`.
    for k, start in zip(np.flatnonzero(np.isnan(parsed)).tolist(), map(int, starts), strict=False):
        word = _word(chunk, start)
        value = decimal(word)
        if value is None:
            raise _BadLine(not_a_number(word), at + start)
        parsed[k] = value
    if status != text.DONE:
        raise _BadLine(_error_message(status, chunk, place, limits, values.shape[1], promised), at + place)
    return count


def _newlines(chunk: bytes) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))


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
