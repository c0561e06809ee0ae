"""Write a table of calls for `kernels/table.py`, with the arguments laid out as compiled code takes them."""

from array import array
from collections.abc import Callable
from functools import cache, partial
from struct import Struct
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.internals import ARRAY_DATA, array_words, native_function
from parcg.kernels.table import ARGUMENTS, END, INPUTS, REALS, WORDS

_CELLS = 32
_DISCARDED = _CELLS - 1  # the cell for the result of a kernel that has none
_ARGUMENTS = int(ARGUMENTS)
_BLANK = (0,) * (_ARGUMENTS + REALS)
_CONTIGUOUS, _WRITEABLE = 0x1, 0x400  # among the flags of NumPy's C interface
_pack, _unpack = Struct("d").pack, Struct("q").unpack


class Cell(NamedTuple):
    """A number that is known only when the table runs: an input, or the result of an earlier call."""

    number: int
    kind: Any = types.float64


class GivenVector:
    """A vector that is given each time the table runs. It has the length and the type of `like`."""

    def __init__(self, number: int, like: Vector) -> None:
        self.number = number
        """Of the cell that holds its address."""
        self.dtype, self.shape, self.itemsize = like.dtype, like.shape, like.itemsize
        self.words = array_words(0, len(like), like.itemsize)
        self.key = _array_type, like.dtype, 1, _CONTIGUOUS | _WRITEABLE

    def __len__(self) -> int:
        return self.shape[0]


class Table:
    """`address_of` gives that of an array's first entry. `clock` is a C function that returns seconds."""

    def __init__(self, like: Vector, address_of: Callable[[Any], int], clock: int) -> None:
        self.inputs: tuple[Any, ...] = (*(GivenVector(k, like) for k in range(3)), Cell(3), Cell(4))
        """What stands for the three vectors and the two scalars of `run_table`."""
        self.cells = np.zeros(_CELLS, np.int64)
        self.kept: list[Any] = []
        """Everything to which the table points."""
        self._address_of = address_of
        self._first_cell = address_of(self.cells)
        self._discarded = self._first_cell + 8 * _DISCARDED
        self._next_cell = INPUTS
        self._words: list[Any] = [clock, 0, len(like), like.itemsize]

    def add_kernel(self, kernel: Any, *arguments: Any) -> Any:
        """Returns a cell for each of the kernel's results, as it returns them."""
        if type(kernel) is partial:
            kernel, arguments = kernel.func, kernel.args + arguments
        head = self._begin(arguments)
        result = len(self._words)
        self._words += self._discarded, self._discarded  # where to put the result, and where an exception
        self._next_real = result - REALS
        address, kinds = _compiled(kernel, self._flatten(arguments))
        if self._next_real > result or len(self._words) > result + WORDS:
            raise TypeError("a call in a table has too many arguments")
        self._end(head, address, 0, is_checked=True)
        if not kinds:
            return None
        cells = list(map(self.new_cell, kinds))
        self._words[result] = self.address(cells[0])
        return cells[0] if len(cells) == 1 else cells

    def add_function(
        self, address: int, *arguments: Any, timer: Vector | None = None, is_checked: bool = True
    ) -> None:
        """A C function of integers and buffers, whose result is a status. Its time is added to timer[0]."""
        head, words = self._begin((arguments, timer)), self._words
        for each in arguments:
            if type(each) is GivenVector:
                self._moves += len(words), each.number
                each = 0
            words.append(each if type(each) is int else self._address_of(each))
        self._end(head, address, 0 if timer is None else self._address_of(timer), is_checked)

    def new_cell(self, kind: Any = types.float64) -> Cell:
        """Cells are consecutive, and start as zero."""
        if self._next_cell == _DISCARDED:
            raise TypeError("a table has too many results")
        self._next_cell += 1
        return Cell(self._next_cell - 1, kind)

    def address(self, cell: Cell) -> int:
        return self._first_cell + 8 * cell.number

    def finished(self) -> Indices:
        self._words[END] = len(self._words)
        table = array("q", self._words)
        table.frombytes(bytes(8 * WORDS))  # the last call reads that far
        return np.frombuffer(table, np.int64)

    def _begin(self, kept: Any) -> int:
        """Start a call, up to its doubles. Returns its position."""
        self.kept.append(kept)
        self._moves: list[int] = []
        head = len(self._words)
        self._words += _BLANK
        return head

    def _end(self, head: int, address: int, timer: int, is_checked: bool) -> None:
        words, end = self._words, len(self._words)
        words += self._moves
        words[head : head + _ARGUMENTS] = address, timer, -is_checked, end, len(words)

    def _flatten(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """Add a kernel's arguments to the call. Returns a key for their types, which is quicker to make."""
        key: list[Any] = []
        words = self._words
        for each in arguments:
            kind = type(each)
            if kind is np.ndarray:
                words += array_words(self._address_of(each), each.size, each.itemsize)
                key.append((_array_type, each.dtype, each.ndim, each.flags.num))
            elif kind is GivenVector:
                self._moves += len(words) + ARRAY_DATA, each.number
                words += each.words
                key.append(each.key)
            elif kind is tuple:
                key.append((_tuple_type, self._flatten(each)))
            elif kind is Cell and each.kind is not types.float64:
                self._moves += len(words), each.number
                words.append(0)
                key.append((_scalar_type, int))  # as from Python, so that both ways run the same machine code
            elif kind is Cell or isinstance(each, float):
                if kind is Cell:
                    self._moves += self._next_real, each.number
                else:
                    (words[self._next_real],) = _unpack(_pack(each))
                self._next_real += 1
                key.append((_scalar_type, float))
            else:
                words.append(each or 0)
                key.append((_scalar_type, kind))
        return tuple(key)


@cache
def _compiled(kernel: Any, key: tuple[Any, ...]) -> tuple[int, list[Any]]:
    """The address of a kernel and the types of its results, for the argument types that `key` stands for."""
    address, result = native_function(kernel, _types(key))
    kinds = result.types if isinstance(result, types.BaseTuple) else [result]
    kinds = [kind for kind in kinds if kind != types.none]
    if not set(kinds) <= {types.float64, types.int64, types.uint64}:
        raise TypeError(f"a table has no cells for a result of {result}")
    return address, kinds


def _types(key: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(make(*details) for make, *details in key)


def _array_type(dtype: np.dtype, dimensions: int, flags: int) -> Any:
    if dimensions != 1 or not flags & _CONTIGUOUS:
        raise TypeError("a table takes only contiguous vectors")
    return types.Array(numba.from_dtype(dtype), 1, "C", readonly=not flags & _WRITEABLE)


def _tuple_type(key: tuple[Any, ...]) -> Any:
    return types.BaseTuple.from_types(_types(key))


def _scalar_type(kind: type) -> Any:
    return {int: types.int64, bool: types.boolean, float: types.float64, type(None): types.none}[kind]
