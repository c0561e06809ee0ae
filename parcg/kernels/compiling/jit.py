"""How kernels are compiled.

Indices and loop counters are unsigned, which spares Numba's check for a negative index on every
access. An unsigned 64-bit number plus a signed one is a float in Numba, hence `ZERO` and `ONE`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from parcg.kernels.compiling.cache import attach_cache

ZERO: Any = np.uint64(0)
ONE: Any = np.uint64(1)

Compiled = Callable[..., Any]


def _compiler(*fastmath: str, allocates: bool = False) -> Callable[[Compiled], Compiled]:
    def compile_on_first_call(function: Compiled) -> Compiled:
        dispatcher = numba.njit(
            function,
            error_model="numpy",
            fastmath=set(fastmath) or False,
            no_cfunc_wrapper=True,
            _nrt=allocates,
        )
        attach_cache(dispatcher)
        return dispatcher

    return compile_on_first_call


# Full fast-math would delete the tests for NaN.
kernel = _compiler("contract")
"""A loop that adds in the order written."""

strict_kernel = _compiler()
"""A loop that rounds every operation as written, in its SIMD body and its tail alike."""

summing_kernel = _compiler("contract", "reassoc")
"""A loop whose sums may be reordered, so that it can use SIMD."""

allocating_kernel = _compiler("contract", allocates=True)
"""A loop that makes arrays. The others do without reference counts, which slow calls and inner loops."""

# Without the wrapper for calls from Python, a function compiles in half the time.
_HELPER = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}

inline = numba.njit(fastmath={"contract"}, forceinline=True, **_HELPER)
"""A helper that is compiled into the kernels that call it. Python must not call it."""

summing_helper = numba.njit(fastmath={"contract", "reassoc"}, **_HELPER)
"""A `summing_kernel` that only kernels may call."""


@inline
def inner(u: complex, v: complex) -> float:
    """The real part of conj(u)·v."""
    return (u.conjugate() * v).real


@intrinsic
def _times(typing: Any, a: Any, b: Any) -> Any:
    common = typing.unify_types(a, b)

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        if not isinstance(common, numba.types.Complex):
            return builder.fmul(*operands)
        u, v = (context.make_complex(builder, common, value=operand) for operand in operands)
        product = context.make_complex(builder, common)
        product.real = builder.fsub(builder.fmul(u.real, v.real), builder.fmul(u.imag, v.imag))
        product.imag = builder.fadd(builder.fmul(u.real, v.imag), builder.fmul(u.imag, v.real))
        return product._getvalue()

    return common(common, common), emit


times: Any = _times
"""A product for strict kernels. Numba's complex one is shared, and may have been compiled with FMA."""
