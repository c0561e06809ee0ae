"""Four float64 values in one SIMD register, for loops that LLVM will not vectorise by itself.

These are LLVM's portable vectors, so they work on any processor. Lanes add, subtract and multiply.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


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


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), 4)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        values = builder.load(_address(context, builder, array, *operands), align=4)
        return values if array.dtype == types.float64 else builder.fpext(values, _VECTOR)

    return (_lanes(array, types.uint64), emit) if isinstance(array.dtype, types.Float) else None


@intrinsic
def _store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        builder.store(operands[2], _address(context, builder, array, *operands[:2]), align=8)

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


load: Any = _load
"""load(array, i): array[i : i + 4], widened if it is float32."""
store: Any = _store
"""store(array, i, lanes): array[i : i + 4] = lanes."""
join: Any = _join
"""join(a, b, c, d): lanes from four numbers."""
split: Any = _split
"""split(lanes): the four numbers."""
