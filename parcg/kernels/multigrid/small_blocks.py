"""Products with small dense blocks, in SIMD registers as wide as a block's row.

Each product has a scalar version, and for real blocks of several columns a SIMD version that emits LLVM
vector code. Blocks are stored row by row. `sides` gives the block dimensions, as in `block_rows`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from parcg.arrays import WIDTH
from parcg.kernels.compiling.columns import ENTRY
from parcg.kernels.compiling.jit import OVERLOAD_OPTIONS
from parcg.kernels.compiling.simd import vector_address

_LANE, _INDEX = ir.IntType(32), ir.IntType(64)
_OPTIONS = {"fastmath": {"contract"}} | OVERLOAD_OPTIONS


class _Rows:
    """Emits LLVM operations on rows of n numbers. A row is held in a vector, padded to a power of two."""

    def __init__(self, context: Any, builder: Any, n: int) -> None:
        self.context, self.builder, self.n = context, builder, n
        self.lanes = ir.VectorType(ir.DoubleType(), 1 << (n - 1).bit_length())

    def at(self, start: Any, step: int, offset: int = 0) -> Any:
        return self.builder.add(self.builder.mul(start, _INDEX(step)), _INDEX(offset))

    def _address(self, array: Any, at: Any, count: int) -> Any:
        return vector_address(self.context, self.builder, array[0], array[1], at, count)

    def _first(self, count: int, vector: Any) -> Any:
        """The first `count` lanes of `vector`, padded with zeros if it has fewer."""
        picks = [min(lane, vector.type.count) for lane in range(count)]
        return self.builder.shuffle_vector(vector, vector.type(None), ir.VectorType(_LANE, count)(picks))

    def load(self, array: Any, at: Any, readable: int = 0) -> Any:
        """Load a row. If enough entries are `readable`, load a whole vector, which is faster."""
        width = self.lanes.count
        row = self.builder.load(self._address(array, at, width if readable >= width else self.n), align=4)
        row = self._first(width, row)
        return row if array[0].dtype == types.float64 else self.builder.fpext(row, self.lanes)

    def block(self, array: Any, k: Any, m: int) -> list[Any]:
        return [self.load(array, self.at(k, m * self.n, a * self.n), (m - a) * self.n) for a in range(m)]

    def store(self, array: Any, at: Any, row: Any) -> None:
        self.builder.store(self._first(self.n, row), self._address(array, at, self.n), align=8)

    def entry(self, array: Any, at: Any) -> Any:
        return self.builder.extract_element(self.builder.load(self._address(array, at, 1), align=4), _LANE(0))

    def repeated(self, value: Any) -> Any:
        single = self.builder.insert_element(self.lanes(None), value, _LANE(0))
        return self.builder.shuffle_vector(single, single, ir.VectorType(_LANE, self.lanes.count)(None))

    def fma(self, a: Any, b: Any, total: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(a, b, flags=["contract"]), flags=["contract"])

    def add_combination(self, array: Any, at: Any, weights: list[Any], rows: list[Any]) -> None:
        total = self.load(array, at)
        for weight, row in zip(weights, rows, strict=True):
            total = self.fma(weight, row, total)
        self.store(array, at, total)


@contextmanager
def _loop(builder: Any, first: Any, end: Any) -> Iterator[Any]:
    """Emit `for k in range(first, end)` around the code that the block emits. Yields k."""
    before = builder.block
    test, body, after = (builder.append_basic_block(name) for name in ("test", "body", "after"))
    builder.branch(test)
    builder.position_at_end(test)
    k = builder.phi(_INDEX)
    k.add_incoming(first, before)
    builder.cbranch(builder.icmp_signed("<", k, end), body, after)
    builder.position_at_end(body)
    yield k
    k.add_incoming(builder.add(k, _INDEX(1), flags=["nsw"]), builder.block)
    builder.branch(test)
    builder.position_at_end(after)


def _with_simd(
    emit_simd: Callable[..., None], emit_columns: Any = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a scalar function callable from kernels, with `emit_simd` as its version for real blocks.

    `emit_simd` gets a `_Rows`, and then the function's arguments. Each array comes with its Numba type, and
    the block dimensions come as numbers, except the last, which is the length of the `_Rows`. `emit_columns`
    is the version for vectors of several columns.
    """

    @intrinsic
    def by_lanes(typing: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> None:
            given = [(arguments[k], builder.extract_value(operands[0], k)) for k in range(len(arguments) - 1)]
            values = [each if isinstance(each[0], types.Array) else each[1] for each in given]
            *others, n = (len(side) for side in arguments[-1])
            emitter = emit_columns if arguments[0].dtype == ENTRY else emit_simd
            emitter(_Rows(context, builder, n), *values, *others)

        return types.void(arguments), emit

    def register(plain: Callable[..., None]) -> Callable[..., None]:
        @wraps(plain)
        def choose(*arguments: Any) -> Any:
            is_real = arguments[0].dtype == types.float64
            has_simd = (is_real and len(arguments[-1][-1]) > 1) or arguments[0].dtype == ENTRY
            return emitted if has_simd else plain

        def emitted(out: Any, at: Any, sign: Any, left: Any, i: Any, j: Any, right: Any, sides: Any) -> None:
            by_lanes((out, np.uint64(at), sign, *left, np.uint64(i), np.uint64(j), right, sides))

        overload(plain, jit_options=_OPTIONS, strict=False)(choose)
        return plain

    return register


def _gather(
    rows: _Rows, out: Any, at: Any, sign: Any, indices: Any, values: Any, first: Any, end: Any, x: Any, m: int
) -> None:
    builder = rows.builder
    with builder.goto_entry_block():  # LLVM keeps only the entry block's variables in registers
        sums = [builder.alloca(rows.lanes) for _ in range(m)]
    for total in sums:
        builder.store(rows.lanes(None), total)
    with _loop(builder, first, end) as k:
        xj = rows.load(x, rows.at(builder.zext(rows.entry(indices, k), _INDEX), rows.n))
        for total, row in zip(sums, rows.block(values, k, m), strict=True):
            builder.store(rows.fma(row, xj, builder.load(total)), total)
    single = _Rows(rows.context, builder, 1)
    for a, total in enumerate(sums):
        terms = [builder.extract_element(builder.load(total), _LANE(c)) for c in range(rows.n)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        single.add_combination(out, rows.at(at, 1, a), [single.repeated(sign)], [single.repeated(terms[0])])


class _Columns:
    """Emits LLVM operations on the entries of vectors of several columns."""

    def __init__(self, rows: _Rows) -> None:
        self._rows, self.wide = rows, _Rows(rows.context, rows.builder, WIDTH)

    def address(self, array: Any, at: Any) -> Any:
        rows = self._rows
        return rows.builder.gep(
            rows.context.make_array(array[0])(rows.context, rows.builder, array[1]).data, [at]
        )

    def node(self, array: Any, at: Any, count: int) -> list[Any]:
        """The addresses of so many entries."""
        return [self.address(array, self._rows.at(at, 1, a)) for a in range(count)]

    def block(self, values: Any, k: Any, m: int) -> list[list[Any]]:
        """Each number of a block, for all columns."""
        rows = self._rows
        return [
            [self.wide.repeated(rows.builder.extract_element(row, _LANE(c))) for c in range(rows.n)]
            for row in rows.block(values, k, m)
        ]


def _gather_columns(
    rows: _Rows, out: Any, at: Any, sign: Any, indices: Any, values: Any, first: Any, end: Any, x: Any, m: int
) -> None:
    builder, columns = rows.builder, _Columns(rows)
    with builder.goto_entry_block():
        sums = [builder.alloca(columns.wide.lanes) for _ in range(m)]
    for total in sums:
        builder.store(columns.wide.lanes(None), total)
    with _loop(builder, first, end) as k:
        j = rows.at(builder.zext(rows.entry(indices, k), _INDEX), rows.n)
        xj = [builder.load(each, align=8) for each in columns.node(x, j, rows.n)]
        for total, row in zip(sums, columns.block(values, k, m), strict=True):
            term = builder.load(total)
            for value, entry in zip(row, xj, strict=True):
                term = rows.fma(value, entry, term)
            builder.store(term, total)
    for total, target in zip(sums, columns.node(out, at, m), strict=True):
        new = rows.fma(columns.wide.repeated(sign), builder.load(total), builder.load(target, align=8))
        builder.store(new, target, align=8)


@_with_simd(_gather, _gather_columns)
def add_row_times(out: Any, at: int, sign: float, left: Any, i: int, j: int, right: Any, sides: Any) -> None:
    """out[at : at + m] += sign·(a block row)·`right`.

    The block row consists of the m×n blocks i … j − 1 of `left`, which is (indices, values).
    """
    (indices, values), m, n = left, np.uint64(len(sides[0])), np.uint64(len(sides[1]))
    for a in range(m):
        total = 0.0
        for k in range(i, j):
            for c in range(n):
                total += values[(k * m + a) * n + c] * right[indices[k] * n + c]
        out[at + a] += sign * total


def _scatter(
    rows: _Rows, x: Any, at: Any, sign: Any, indices: Any, values: Any, first: Any, end: Any, y: Any, m: int
) -> None:
    builder = rows.builder
    weights = [rows.repeated(builder.fmul(sign, rows.entry(x, rows.at(at, 1, a)))) for a in range(m)]
    with _loop(builder, first, end) as k:
        target = rows.at(builder.zext(rows.entry(indices, k), _INDEX), rows.n)
        rows.add_combination(y, target, weights, rows.block(values, k, m))


def _scatter_columns(
    rows: _Rows, x: Any, at: Any, sign: Any, indices: Any, values: Any, first: Any, end: Any, y: Any, m: int
) -> None:
    builder, columns = rows.builder, _Columns(rows)
    sign = columns.wide.repeated(sign)
    weights = [builder.fmul(sign, builder.load(each, align=8)) for each in columns.node(x, at, m)]
    with _loop(builder, first, end) as k:
        j, block = rows.at(builder.zext(rows.entry(indices, k), _INDEX), rows.n), columns.block(values, k, m)
        for c, target in enumerate(columns.node(y, j, rows.n)):
            total = builder.load(target, align=8)
            for row, weight in zip(block, weights, strict=True):
                total = rows.fma(row[c], weight, total)
            builder.store(total, target, align=8)


@_with_simd(_scatter, _scatter_columns)
def add_column_times(
    out: Any, at: int, sign: float, left: Any, i: int, j: int, right: Any, sides: Any
) -> None:
    """The adjoint of `add_row_times`: it reads `out`, and adds to `right`."""
    (indices, values), m, n = left, np.uint64(len(sides[0])), np.uint64(len(sides[1]))
    for a in range(m):
        weight = sign * out[at + a]
        for k in range(i, j):
            for c in range(n):
                right[indices[k] * n + c] += values[(k * m + a) * n + c].conjugate() * weight


def _multiply(is_transposed: bool, rows: _Rows, *arguments: Any) -> None:
    out, at, sign, left, i, j, right, m, inside = arguments
    block = rows.block(right, j, inside)
    for a in range(m):
        places = [b * m + a if is_transposed else a * inside + b for b in range(inside)]
        weights = [rows.entry(left, rows.at(i, m * inside, place)) for place in places]
        weights = [rows.repeated(rows.builder.fmul(sign, weight)) for weight in weights]
        rows.add_combination(out, rows.at(at, m * rows.n, a * rows.n), weights, block)


@_with_simd(partial(_multiply, False))
def add_block_product(
    out: Any, at: int, sign: float, left: Any, i: int, j: int, right: Any, sides: Any
) -> None:
    """Block `at` of `out` += sign·(block i of left[0])·(block j of `right`)."""
    m, inside, n = np.uint64(len(sides[0])), np.uint64(len(sides[1])), np.uint64(len(sides[2]))
    for a in range(m):
        for b in range(inside):
            weight = sign * left[0][(i * m + a) * inside + b]
            for c in range(n):
                out[(at * m + a) * n + c] += weight * right[(j * inside + b) * n + c]


@_with_simd(partial(_multiply, True))
def add_adjoint_block_product(
    out: Any, at: int, sign: float, left: Any, i: int, j: int, right: Any, sides: Any
) -> None:
    """As `add_block_product`, with the adjoint of the left block. `sides` are those of that adjoint."""
    m, inside, n = np.uint64(len(sides[0])), np.uint64(len(sides[1])), np.uint64(len(sides[2]))
    for a in range(m):
        for b in range(inside):
            weight = sign * left[0][(i * inside + b) * m + a].conjugate()
            for c in range(n):
                out[(at * m + a) * n + c] += weight * right[(j * inside + b) * n + c]
