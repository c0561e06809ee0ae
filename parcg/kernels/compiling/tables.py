"""Write a table of calls for `kernels/table.py`, with the arguments laid out as compiled code takes them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from struct import Struct
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling import internals
from parcg.kernels.table import ARGUMENTS, END, INPUTS, REALS, WORDS

_CELLS = 32
_DISCARDED = _CELLS - 1  # the cell for the result of a kernel that has none
_ARGUMENTS = int(ARGUMENTS)
_pack, _unpack = Struct("d").pack, Struct("q").unpack


class Cell(NamedTuple):
    """A number that is known only when the table runs: an input, or the result of an earlier call."""

    number: int
    kind: Any = types.float64


class GivenVector:
    """A vector that is given each time the table runs. It has the length and the type of `like`."""

    def __init__(self, number: int, like: Vector) -> None:
        self.cell = Cell(number, types.int64)
        self.dtype, self.shape, self.itemsize = like.dtype, like.shape, like.itemsize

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
        self._next_cell = INPUTS
        self._words: list[Any] = [clock, 0, len(like), like.itemsize]

    def add_kernel(self, kernel: Any, *arguments: Any) -> Any:
        """Returns a cell for each of the kernel's results, as it returns them."""
        if isinstance(kernel, partial):
            kernel, arguments = kernel.func, (*kernel.args, *arguments)
        reals: list[Any] = []
        words: list[Any] = [0, 0]  # where to put the result, and where an exception
        address, results = _compiled(kernel, self._flatten(arguments, reals, words))
        cells = [self.new_cell(kind) for kind in results]
        words[0] = self.address(cells[0] if cells else Cell(_DISCARDED))
        words[1] = self.address(Cell(_DISCARDED))
        self._add(address, reals, words, None, is_checked=True)
        return cells[0] if len(cells) == 1 else cells

    def add_function(
        self, address: int, *arguments: Any, timer: Vector | None = None, is_checked: bool = True
    ) -> None:
        """A C function of integers and arrays, whose result is a status. Its time is added to timer[0]."""
        self._add(address, [], [self._pointer(each) for each in arguments], timer, is_checked)

    def new_cell(self, kind: Any = types.float64) -> Cell:
        """Cells are consecutive, and start as zero."""
        if self._next_cell == _DISCARDED or kind not in (types.float64, types.int64, types.uint64):
            raise TypeError(f"a table has no cell for this {kind}")
        self._next_cell += 1
        return Cell(self._next_cell - 1, kind)

    def address(self, cell: Cell) -> int:
        return self._first_cell + 8 * cell.number

    def finished(self) -> Indices:
        self._words[END] = len(self._words)
        return np.array(self._words + [0] * (REALS + WORDS), np.int64)  # the last call reads that far

    def _pointer(self, argument: Any) -> Any:
        if isinstance(argument, np.ndarray):
            self.kept.append(argument)
            return self._address_of(argument)
        return argument.cell if isinstance(argument, GivenVector) else argument

    def _flatten(self, arguments: Sequence[Any], reals: list[Any], words: list[Any]) -> tuple[Any, ...]:
        """Append the arguments to the two lists. Returns a key for their types."""
        key: list[Any] = []
        for each in arguments:
            kind = type(each)
            if kind is np.ndarray or kind is GivenVector:
                words += internals.array_words(self._pointer(each), len(each), each.itemsize)
                if kind is np.ndarray and (each.ndim != 1 or not each.flags.c_contiguous):
                    raise TypeError("a table takes only contiguous vectors")
                key.append((_array_type, each.dtype, kind is GivenVector or each.flags.writeable))
            elif kind is Cell:
                (reals if each.kind is types.float64 else words).append(each)
                key.append((_same, each.kind))
            elif kind is tuple:
                key.append((_tuple_type, self._flatten(each, reals, words)))
            elif isinstance(each, float):
                reals.append(_unpack(_pack(each))[0])
                key.append((_same, types.float64))
            elif each is None or kind is int or kind is bool:
                words.append(each or 0)
                key.append((_scalar_type, kind))
            else:
                raise TypeError(f"a table takes no {kind.__name__}")
        return tuple(key)

    def _add(
        self, address: int, reals: list[Any], words: list[Any], timer: Vector | None, is_checked: bool
    ) -> None:
        if len(reals) > REALS or len(words) > WORDS:
            raise TypeError("a call in a table has too many arguments")
        arguments = reals + [0] * (REALS - len(reals)) + words
        first = len(self._words) + _ARGUMENTS
        moves: list[int] = []
        for k in [k for k, each in enumerate(arguments) if type(each) is Cell]:
            moves += first + k, arguments[k].number
            arguments[k] = 0
        end = first + len(arguments)
        timed = 0 if timer is None else self._pointer(timer)
        self._words += [address, timed, -is_checked, end, end + len(moves), *arguments, *moves]


@cache
def _compiled(kernel: Any, key: tuple[Any, ...]) -> tuple[int, list[Any]]:
    """The address of a kernel and the types of its results, for the argument types that `key` stands for."""
    address, result = internals.native_function(kernel, _types(key))
    kinds = result.types if isinstance(result, types.BaseTuple) else [result]
    return address, [kind for kind in kinds if kind != types.none]


def _types(key: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(make(*details) for make, *details in key)


def _array_type(dtype: np.dtype, is_writeable: bool) -> Any:
    return types.Array(numba.from_dtype(dtype), 1, "C", readonly=not is_writeable)


def _tuple_type(key: tuple[Any, ...]) -> Any:
    return types.BaseTuple.from_types(_types(key))


def _scalar_type(kind: type) -> Any:
    return {int: types.int64, bool: types.boolean}.get(kind, types.none)


def _same(kind: Any) -> Any:
    return kind
