"""Run a table of calls to compiled functions, each by its address. `compiling/tables.py` writes the table.

Every function is called with `WORDS` integers and `REALS` doubles. In the C convention of x86-64, the two
kinds are passed apart and the caller clears them away, so a function with fewer parameters ignores the rest.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numba.extending import intrinsic

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, inline, waiting_kernel

WORDS, REALS = 80, 4
# A table starts with these,
CLOCK, END, SIZE, ITEM_SIZE, FIRST_CALL = map(np.uint64, range(5))
# and each call with these. Its doubles, its integers and its moves follow.
FUNCTION, TIMER, STATUS_MASK, MOVES_FROM, MOVES_TO, ARGUMENTS = map(np.uint64, range(6))
INPUTS = 5
"""The first cells hold the addresses of three vectors, and two scalars."""
UNSUITED = -1000
"""The status for vectors that are not like those for which the table was made."""

_WORD, _REAL = ir.IntType(64), ir.DoubleType()
_TWO = np.uint64(2)


@intrinsic
def _call(typing: Any, function: Any, table: Any, first: Any) -> Any:
    """Call `function` with the arguments that start at table[first]."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        start = builder.gep(context.make_array(table)(context, builder, operands[1]).data, [operands[2]])
        values = [builder.load(builder.gep(start, [_WORD(k)])) for k in range(REALS + WORDS)]
        values[:REALS] = [builder.bitcast(each, _REAL) for each in values[:REALS]]
        kind = ir.FunctionType(ir.IntType(32), [each.type for each in values])
        return builder.call(builder.inttoptr(operands[0], kind.as_pointer()), values)

    return types.int32(function, table, first), emit


@intrinsic
def _read(typing: Any, clock: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.call(builder.inttoptr(operands[0], ir.FunctionType(_REAL, []).as_pointer()), [])

    return types.float64(clock), emit


@intrinsic
def _add_at(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        place = builder.inttoptr(operands[0], _REAL.as_pointer())
        builder.store(builder.fadd(builder.load(place), operands[1]), place)

    return types.void(address, value), emit


@intrinsic
def _bits(typing: Any, value: Any) -> Any:
    return types.int64(value), lambda context, builder, _, operands: builder.bitcast(operands[0], _WORD)


@inline
def _suits(v: Vector, size: int, item_size: int) -> bool:
    return len(v) == size and v.itemsize == item_size and (size < 2 or v.strides[0] == item_size)


@waiting_kernel
def run_table(table: Indices, cells: Indices, u: Vector, v: Vector, w: Vector, a: float, b: float) -> int:
    """Make the calls in turn. Returns the first status that is not zero, or else zero."""
    size, item_size = table[SIZE], table[ITEM_SIZE]
    if not (_suits(u, size, item_size) and _suits(v, size, item_size) and _suits(w, size, item_size)):
        return UNSUITED
    cells[0], cells[1], cells[2] = int64(u.ctypes.data), int64(v.ctypes.data), int64(w.ctypes.data)
    cells[3], cells[4] = _bits(a), _bits(b)
    call = FIRST_CALL
    while call < uint64(table[END]):
        following = uint64(table[call + MOVES_TO])
        for move in range(uint64(table[call + MOVES_FROM]), following, _TWO):
            table[uint64(table[move])] = cells[uint64(table[move + ONE])]
        timer = table[call + TIMER]
        started = _read(table[CLOCK]) if timer else 0.0
        status = _call(table[call + FUNCTION], table, call + ARGUMENTS) & table[call + STATUS_MASK]
        if timer:
            _add_at(timer, _read(table[CLOCK]) - started)
        if status:
            return status
        call = following
    return 0
