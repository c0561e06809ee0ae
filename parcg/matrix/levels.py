"""The sizes of a multilevel preconditioner's levels, as data and as text."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple


class LevelSize(NamedTuple):
    """The size of one level of a multigrid hierarchy, over all ranks.

    Attributes
    ----------
    rows : int
        The rows of the level's matrix.
    entries : int
        Its stored entries.
    ranks : int
        The number of ranks that own rows of it.
    """

    rows: int
    entries: int
    ranks: int


def summed_levels(hierarchies: Iterable[tuple[LevelSize, ...]]) -> tuple[LevelSize, ...]:
    """The levels of several hierarchies, added up depth by depth."""
    totals = []
    for sizes in zip_longest(*hierarchies, fillvalue=LevelSize(0, 0, 0)):
        rows, entries, ranks = zip(*sizes, strict=True)
        totals.append(LevelSize(sum(rows), sum(entries), max(ranks)))
    return tuple(totals)


def level_table(levels: tuple[LevelSize, ...]) -> str:
    """A line for each level, and then the operator complexity."""
    lines = [f"{'level':>5} {'rows':>14} {'entries':>16} {'ranks':>7}"]
    for depth, size in enumerate(levels):
        lines.append(f"{depth:5} {size.rows:14,} {size.entries:16,} {size.ranks:7,}")
    complexity = sum(size.entries for size in levels) / (levels[0].entries or 1)
    return "\n".join([*lines, f"operator complexity {complexity:.2f}"])
