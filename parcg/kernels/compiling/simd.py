"""Four float64 values in one SIMD register, for loops that LLVM will not vectorise by itself.

These are LLVM's portable vectors, so they work on any processor. A value of this type is called `lanes`,
and supports +, − and ×.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from parcg.kernels.compiling.jit import inline

FOUR: Any = np.uint64(4)
LINE: Any = np.uint64(8)
"""The float64 values in a cache line."""
_PREFETCH_BYTES = 4096
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
_BYTE_POINTER = ir.IntType(8).as_pointer()


class _LanesType(types.Type):
    pass


_lanes = _LanesType("parcg.lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def type_it(context: Any) -> Any:
        return lambda a, b: _lanes if a == b == _lanes else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return getattr(builder, instruction)(*operands, flags=["contract"])


for _operation, _instruction in {
    operator.add: "fadd", operator.iadd: "fadd", operator.sub: "fsub", operator.isub: "fsub",
    operator.mul: "fmul",
}.items():  # fmt: skip
    _define(_operation, _instruction)


def _entry_address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def vector_address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, count: int = 4
) -> Any:
    """Emit a pointer to array[index : index + count] as an LLVM vector."""
    vector = ir.VectorType(context.get_data_type(array_type.dtype), count)
    return builder.bitcast(_entry_address(context, builder, array_type, array, index), vector.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        values = builder.load(vector_address(context, builder, array, *operands), align=4)
        return values if array.dtype == types.float64 else builder.fpext(values, _VECTOR)

    return (_lanes(array, types.uint64), emit) if isinstance(array.dtype, types.Float) else None


@intrinsic
def _store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        builder.store(operands[2], vector_address(context, builder, array, *operands[:2]), align=8)

    return (types.void(array, types.uint64, _lanes), emit) if array.dtype == types.float64 else None


@intrinsic
def _join(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        values = _VECTOR(None)
        for lane, value in enumerate(operands):
            values = builder.insert_element(values, value, _LANE(lane))
        return values

    return _lanes(*[types.float64] * 4), emit


@intrinsic
def _split(typing: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        parts = [builder.extract_element(operands[0], _LANE(lane)) for lane in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 4)(_lanes), emit


@intrinsic
def _store_three(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        three = builder.shuffle_vector(operands[2], operands[2], ir.VectorType(_LANE, 3)([0, 1, 2]))
        address = vector_address(context, builder, array, *operands[:2])
        builder.store(three, builder.bitcast(address, three.type.as_pointer()), align=8)

    return (types.void(array, types.uint64, _lanes), emit) if array.dtype == types.float64 else None


def _prefetcher(distance: int) -> Any:
    @intrinsic
    def prefetch(typing: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            here = builder.bitcast(_entry_address(context, builder, array, *operands), _BYTE_POINTER)
            kind = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, _LANE, _LANE, _LANE])
            name = "llvm.prefetch.p0"
            function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
            for_reading, into_every_cache, as_data = _LANE(0), _LANE(3), _LANE(1)
            ahead = builder.gep(here, [_LANE(distance)])
            builder.call(function, [ahead, for_reading, into_every_cache, as_data])

        return types.void(array, types.uint64), emit

    return prefetch


load: Any = _load
"""load(array, i): array[i : i + 4], widened if it is float32."""
store: Any = _store
"""store(array, i, lanes): array[i : i + 4] = lanes."""
store_three: Any = _store_three
"""store_three(array, i, lanes): array[i : i + 3] = the first three lanes."""
join: Any = _join
"""join(a, b, c, d): lanes from four numbers."""
split: Any = _split
"""split(lanes): the four numbers."""
prefetch = _prefetcher(_PREFETCH_BYTES)
"""prefetch(array, i): prefetch the memory one page beyond array[i]. This is harmless past the array's end."""
prefetch_backwards = _prefetcher(-_PREFETCH_BYTES)
prefetch_here = _prefetcher(0)
prefetch_chunk = _prefetcher(768)
"""A shorter distance, for a vector that is processed in chunks: it fetches from the next chunk."""


@inline
def load_three(array: Any, i: Any) -> Any:
    return join(array[i], array[i + np.uint64(1)], array[i + np.uint64(2)], 0.0)


@inline
def repeat(value: float) -> Any:
    return join(value, value, value, value)


@inline
def total(lanes: Any) -> float:
    a, b, c, d = split(lanes)
    return (a + b) + (c + d)


@inline
def total_of_three(lanes: Any) -> float:
    a, b, c, _ = split(lanes)
    return a + b + c


@inline
def totals_of_three(u: Any, v: Any, w: Any) -> Any:
    """`total_of_three` of u, v and w, in the first three lanes of the result."""
    (u0, u1, u2, _), (v0, v1, v2, _), (w0, w1, w2, _) = split(u), split(v), split(w)
    return join(u0, v0, w0, w0) + join(u1, v1, w1, w1) + join(u2, v2, w2, w2)
