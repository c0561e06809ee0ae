"""The decorators that compile kernels and their helpers.

Indices and loop counters are unsigned, which avoids Numba's check for a negative index on every
access. In Numba, a uint64 plus a signed integer is a float, so kernels add `ONE` and start from `ZERO`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, is_jitted

from parcg.kernels.compiling import cache, columns, internals  # noqa: F401  (`columns` registers its type)
from parcg.kernels.compiling.internals import (
    ALWAYS_INLINE,
    HELPER_OPTIONS,
    KERNEL_OPTIONS,
    NO_REFERENCE_COUNTS,
)

ZERO: Any = np.uint64(0)
ONE: Any = np.uint64(1)

Compiled = Callable[..., Any]


def _try_private_members() -> bool:
    """Whether Numba has the private options and members that parcg uses. This compiles nothing."""
    try:
        dispatcher = numba.njit(lambda: None, **HELPER_OPTIONS, **ALWAYS_INLINE)
        if not is_jitted(dispatcher):
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        internals.check(dispatcher)
    except Exception as error:
        internals.note_failure(error)
    return not internals.failure


_IS_SUPPORTED = _try_private_members()
OVERLOAD_OPTIONS = ALWAYS_INLINE | NO_REFERENCE_COUNTS if _IS_SUPPORTED else {}
"""Makes an `overload` like an `inline` helper."""


def _decorator(
    fastmath: set[str], private_options: dict[str, bool], cached: bool = True
) -> Callable[[Compiled], Compiled]:
    options = {"error_model": "numpy", "fastmath": fastmath or False}

    def compile_on_first_call(function: Compiled) -> Compiled:
        if not _IS_SUPPORTED:
            return numba.njit(function, **options)
        dispatcher = numba.njit(function, **options, **private_options)
        if cached:
            cache.attach(dispatcher, function)
        return dispatcher

    return compile_on_first_call


# "contract" allows FMA, and "reassoc" allows sums to be reordered. Full fast-math would delete tests for NaN.
kernel = _decorator({"contract"}, KERNEL_OPTIONS | NO_REFERENCE_COUNTS)
"""For a loop that adds in the order written."""

strict_kernel = _decorator(set(), KERNEL_OPTIONS | NO_REFERENCE_COUNTS)
"""For a loop that rounds every operation as written, so that its SIMD body and its remainder agree."""

summing_kernel = _decorator({"contract", "reassoc"}, KERNEL_OPTIONS | NO_REFERENCE_COUNTS)
"""For a loop whose sums may be reordered, so that it can use SIMD."""

allocating_kernel = _decorator({"contract"}, KERNEL_OPTIONS | internals.REFERENCE_COUNTS)
"""For a `kernel` that allocates arrays, which the others cannot."""

inline = _decorator({"contract"}, HELPER_OPTIONS | ALWAYS_INLINE, cached=False)
"""For a helper that is inlined into the kernels that call it. Python must not call it."""

summing_helper = _decorator({"contract", "reassoc"}, HELPER_OPTIONS, cached=False)
"""For a `summing_kernel` that only other kernels call."""


def _probe(number: int) -> int:
    return number + 1


def check_cache() -> None:
    """Compile a trivial kernel, store it and load it again. If any step fails, set `internals.failure`."""
    kernel(_probe)(0)
    kernel(_probe)(0)
    if not cache.asked:
        internals.note_failure(RuntimeError("Numba does not use parcg's kernel cache"))


@inline
def inner(u: complex, v: complex) -> float:
    """The real part of conj(u)·v."""
    return (u.conjugate() * v).real


def _extreme(is_better: Any) -> Any:
    @intrinsic
    def extreme(typing: Any, *kinds: Any) -> Any:
        common = typing.unify_types(*kinds)

        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            compare = context.get_function(is_better, numba.boolean(common, common))
            best, *others = (
                context.cast(builder, builder.extract_value(operands[0], k), kind, common)
                for k, kind in enumerate(kinds)
            )
            for value in others:
                best = builder.select(compare(builder, (value, best)), value, best)
            return best

        return common(numba.types.StarArgTuple.from_types(kinds)), emit

    return extreme


min = _extreme(operator.lt)
max = _extreme(operator.gt)
"""Python's `min` and `max`, for kernels. Numba's own compile a function for each set of argument types."""


@intrinsic
def _times(typing: Any, a: Any, b: Any) -> Any:
    common = typing.unify_types(a, b)

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        if not isinstance(common, numba.types.Complex):
            return builder.fmul(*operands)
        u, v = operands
        u_real, u_imag = builder.extract_value(u, 0), builder.extract_value(u, 1)
        v_real, v_imag = builder.extract_value(v, 0), builder.extract_value(v, 1)
        real = builder.fsub(builder.fmul(u_real, v_real), builder.fmul(u_imag, v_imag))
        imag = builder.fadd(builder.fmul(u_real, v_imag), builder.fmul(u_imag, v_real))
        return builder.insert_value(builder.insert_value(u, real, 0), imag, 1)

    return common(common, common), emit


times: Any = _times
"""a·b for strict kernels. Numba compiles its own complex product once for all callers, perhaps with FMA."""
