"""A short vector times a small dense block, in SIMD registers as wide as the block."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from parcg.kernels.compiling.simd import vector_address

_LANE = ir.IntType(32)


@intrinsic
def _add_real_rows(
    typing: Any, out: Any, at: Any, sign: Any, x: Any, i: Any, block: Any, j: Any, sides: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        m, n = (len(side) for side in sides)
        out_array, at, sign, x_array, i, block_array, j, _ = operands
        wide = ir.VectorType(ir.DoubleType(), n)
        target = vector_address(context, builder, out, out_array, at, n)
        total = builder.load(target, align=8)
        for a in range(m):
            weight = builder.load(
                vector_address(context, builder, x, x_array, builder.add(i, i.type(a)), 1), align=8
            )
            weight = builder.fmul(weight, builder.insert_element(weight, sign, _LANE(0)))
            weights = builder.shuffle_vector(weight, weight, ir.VectorType(_LANE, n)(None))
            row = builder.load(
                vector_address(context, builder, block, block_array, builder.add(j, j.type(a * n)), n),
                align=4,
            )
            row = row if block.dtype == types.float64 else builder.fpext(row, wide)
            total = builder.fadd(total, builder.fmul(weights, row, flags=["contract"]), flags=["contract"])
        builder.store(total, target, align=8)

    return types.void(out, types.uint64, types.float64, x, types.uint64, block, types.uint64, sides), emit


def add_rows_of(
    out: Any, at: int, sign: float, x: Any, i: int, block: Any, j: int, sides: Any, conjugate: bool
) -> None:
    """out[at : at + n] += sign·x[i : i + m] times the m×n block at block[j], or its conjugate.

    `sides` holds two tuples, of the lengths m and n.
    """
    m, n = np.uint64(len(sides[0])), np.uint64(len(sides[1]))
    for c in range(n):
        total = out[at + c]
        for a in range(m):
            value = block[j + a * n + c]
            total += sign * x[i + a] * (value.conjugate() if conjugate else value)
        out[at + c] = total


@overload(add_rows_of, jit_options={"forceinline": True, "_nrt": False, "fastmath": {"contract"}})
def _choose(
    out: Any, at: int, sign: float, x: Any, i: int, block: Any, j: int, sides: Any, conjugate: bool
) -> Any:
    def by_lanes(
        out: Any, at: int, sign: float, x: Any, i: int, block: Any, j: int, sides: Any, conjugate: bool
    ) -> None:
        _add_real_rows(out, at, sign, x, i, block, j, sides)

    return by_lanes if out.dtype == types.float64 and len(sides[1]) > 1 else add_rows_of
