"""Parse lines of text that each hold integer indices and then decimal values, with correct rounding."""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numba.extending import intrinsic

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel

DONE, NO_ROOM, BAD_INDEX, TOO_FEW, TOO_MANY = range(5)

_LOWEST_POWER, _HIGHEST_POWER = -330, 310
_NEWLINE, _SPACE, _PERCENT, _PLUS, _MINUS, _POINT, _DIGIT_0, _D, _E = b"\n %+-.0de"
_TEN, _NINETEEN_DIGITS = np.uint64(10), np.uint64(10**18)


@cache
def powers_of_ten() -> tuple[Indices, Indices]:
    """Each power of ten as m·2^e, where m is its leading 64 bits."""
    mantissas, exponents = [], []
    for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1):
        scaled = 10**power << 1200 if power >= 0 else (1 << 1200) // 10**-power
        excess = scaled.bit_length() - 64
        mantissas.append(scaled >> excess)
        exponents.append(excess - 1200)
    return np.array(mantissas, np.uint64), np.array(exponents, np.int64)


@intrinsic
def _high_product(typing: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(operand, wide) for operand in operands))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@intrinsic
def _leading_zeros(typing: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.ctlz(operands[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), emit


@intrinsic
def _as_float(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.bitcast(operands[0], ir.DoubleType())

    return types.float64(types.uint64), emit


high_product: Any = _high_product
leading_zeros: Any = _leading_zeros
as_float: Any = _as_float


@inline
def _rounded(digits: int, mantissa: int, exponent: int) -> float:
    """digits·mantissa·2^exponent to the nearest float64, or NaN if 64 bits do not decide the rounding."""
    shift = leading_zeros(digits)
    product = high_product(digits << shift, mantissa)
    spare = uint64(10) + (product >> uint64(63))
    remainder, half = product & ((ONE << spare) - ONE), ONE << (spare - ONE)
    biased = exponent + 64 - int64(shift) + int64(spare) + 1075
    # Truncating the digits and the mantissa makes the product too small by less than 20 units.
    if half - uint64(20) <= remainder <= half or not 0 < biased < 2046:
        return np.nan
    return as_float((uint64(biased - 1) << uint64(52)) + (product >> spare) + uint64(remainder > half))


@inline
def _is_blank(byte: int) -> bool:
    return byte == _SPACE or 9 <= byte <= 13


@inline
def _digit(byte: int) -> int:
    return uint64(int64(byte) - _DIGIT_0)


@kernel
def parse_lines(
    text: Vector,
    limits: Indices,
    mantissas: Indices,
    exponents: Indices,
    indices: Indices,
    values: Vector,
    count: int,
    starts: Indices,
) -> tuple[int, int, int]:
    """Parse text that ends in a newline into indices[:, count:] and values[count:].

    Indices in the text run from 1 to `limits`, and are stored zero-based. A value that is unusual or hard
    to round is stored as NaN, and its offset in the text is listed in `starts` for the caller to parse.
    Returns the status, the new count, and the offset reached in the text.
    """
    at, end, entry, deferred = ZERO, uint64(len(text)), uint64(count), ZERO
    index_count, fields = uint64(len(indices)), uint64(len(indices) + values.shape[1])
    while at < end:
        field = ZERO
        while True:
            while _is_blank(text[at]) and text[at] != _NEWLINE:
                at += ONE
            if text[at] == _PERCENT:
                while text[at] != _NEWLINE:
                    at += ONE
            if text[at] == _NEWLINE:
                break
            if field == fields or entry == len(values):
                return TOO_MANY if field == fields else NO_ROOM, entry, at
            start, negative = at, text[at] == _MINUS
            at += uint64(negative or text[at] == _PLUS)
            digits, power, first = ZERO, 0, at
            while _digit(text[at]) < _TEN:
                if digits < _NINETEEN_DIGITS:
                    digits = _TEN * digits + _digit(text[at])
                else:
                    power += 1
                at += ONE
            if field < index_count:
                if negative or power or not _is_blank(text[at]) or not ZERO < digits <= uint64(limits[field]):
                    return BAD_INDEX, entry, start
                indices[field, entry] = digits - ONE
                field += ONE
                continue
            is_valid = at > first
            if text[at] == _POINT:
                first = at = at + ONE
                while _digit(text[at]) < _TEN:
                    if digits < _NINETEEN_DIGITS:
                        digits, power = _TEN * digits + _digit(text[at]), power - 1
                    at += ONE
                is_valid |= at > first
            if text[at] | 32 == _E or text[at] | 32 == _D:
                negative_power = text[at + ONE] == _MINUS
                first = at = at + ONE + uint64(negative_power or text[at + ONE] == _PLUS)
                written = 0
                while _digit(text[at]) < _TEN:
                    written, at = min(10 * written + int64(_digit(text[at])), 10**9), at + ONE
                is_valid &= at > first
                power += -written if negative_power else written
            while not _is_blank(text[at]):
                is_valid, at = False, at + ONE
            value = 0.0 if is_valid and not digits else np.nan
            if is_valid and digits and _LOWEST_POWER <= power <= _HIGHEST_POWER:
                row = uint64(power - _LOWEST_POWER)
                value = _rounded(digits, mantissas[row], exponents[row])
            if value != value:
                starts[deferred], deferred = start, deferred + ONE
            values[entry, field - index_count] = -value if negative else value
            field += ONE
        if ZERO < field < fields:
            return TOO_FEW, entry, at
        entry, at = entry + uint64(field > ZERO), at + ONE
    return DONE, entry, at
