"""Plain tables."""

from collections.abc import Sequence

_COLUMNS = 80


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, with the first column left-aligned and the others right-aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    gap = " " * max(1, min(3, (_COLUMNS - 2 - sum(widths)) // max(len(widths) - 1, 1)))
    return ["  " + gap.join(row) for row in cells]
