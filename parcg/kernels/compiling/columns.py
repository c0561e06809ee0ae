"""Eight columns as one vector, each of whose entries is eight numbers in SIMD registers.

An array of the dtype `COLUMNS` reaches a kernel as a plain one-dimensional array of such entries. They have
+, − and ×, also with a number, or with a tuple that has a number for each column. So a kernel that is written
for one vector serves eight, and reads its matrix once for all. An entry that it returns becomes a tuple.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import (
    box,
    lower_builtin,
    lower_cast,
    models,
    overload_attribute,
    overload_method,
    register_model,
    type_callable,
    typeof_impl,
)

from parcg.arrays import COLUMNS, WIDTH

_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)
_ONE_EACH = types.UniTuple(types.float64, WIDTH)


def _is_operand(kind: Any) -> bool:
    return kind in (ENTRY, _ONE_EACH) or isinstance(kind, types.Float | types.Integer)


class _Entry(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if _is_operand(other) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if _is_operand(other) else None


ENTRY = _Entry("columns")
ARRAY = types.Array(ENTRY, 1, "C", aligned=False)  # NumPy does not align it to its entries' 64 bytes
_of_plain_array = typeof_impl.dispatch(np.ndarray)


@register_model(_Entry)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@typeof_impl.register(np.ndarray)
def _type_of_array(array: Any, context: Any) -> Any:
    return ARRAY if array.dtype == COLUMNS else _of_plain_array(array, context)


def _joined(builder: Any, numbers: list[Any]) -> Any:
    entry = _VECTOR(None)
    for lane, number in enumerate(numbers):
        entry = builder.insert_element(entry, number, _LANE(lane))
    return entry


@lower_cast(types.Number, _Entry)
def _from_number(context: Any, builder: Any, kind: Any, to: Any, number: Any) -> Any:
    return _joined(builder, [context.cast(builder, number, kind, types.float64)] * WIDTH)


@lower_cast(types.UniTuple, _Entry)
def _from_tuple(context: Any, builder: Any, kind: Any, to: Any, numbers: Any) -> Any:
    return _joined(builder, [builder.extract_value(numbers, lane) for lane in range(WIDTH)])


@box(_Entry)
def _to_tuple(kind: Any, entry: Any, c: Any) -> Any:
    numbers = [c.builder.extract_element(entry, _LANE(lane)) for lane in range(WIDTH)]
    return c.box(_ONE_EACH, c.context.make_tuple(c.builder, _ONE_EACH, numbers))


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def type_it(context: Any) -> Any:
        return lambda a, b: (
            ENTRY(ENTRY, ENTRY) if ENTRY in (a, b) and _is_operand(a) and _is_operand(b) else None
        )

    @lower_builtin(operation, _Entry, _Entry)
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return getattr(builder, instruction)(*operands, flags=["contract"])


for _operation, _instruction in {
    operator.add: "fadd", operator.iadd: "fadd", operator.sub: "fsub", operator.isub: "fsub",
    operator.mul: "fmul",
}.items():  # fmt: skip
    _define(_operation, _instruction)

overload_method(_Entry, "conjugate", inline="always")(lambda entry: lambda entry: entry)
overload_attribute(_Entry, "real", inline="always")(lambda entry: lambda entry: entry)
