"""Every use of Numba's private members and undocumented options.

Any function here may raise under a Numba that has changed. The callers then set `failure`, and from there
on kernels are compiled by plain `numba.njit`, and are not cached.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

KERNEL_OPTIONS = {"no_cfunc_wrapper": True}
REFERENCE_COUNTS = {"_nrt": True}
NO_REFERENCE_COUNTS = {"_nrt": False}
"""For code that allocates no arrays. Reference counts slow down calls and inner loops."""
HELPER_OPTIONS = KERNEL_OPTIONS | NO_REFERENCE_COUNTS | {"no_cpython_wrapper": True}
"""Without the wrapper for calls from Python, a function compiles in half the time."""
ALWAYS_INLINE = {"forceinline": True}

failure: str | None = None
"""The error that made this process stop using Numba's private members, if it has."""


def give_up(error: Exception) -> None:
    """Stop using Numba's private members."""
    global failure
    first_line = str(error).partition("\n")[0][:200]
    failure = failure or f"{type(error).__name__}: {first_line}"


def compiler_lock() -> Any:
    """The reentrant lock that Numba holds while it compiles."""
    return import_module("numba.core.compiler_lock").global_compiler_lock


def intercept_compile(dispatcher: Any, replacement: Callable[..., Any]) -> Callable[..., Any]:
    """Make the dispatcher call `replacement` when it meets new argument types. Returns the original."""
    original = dispatcher.compile
    dispatcher.compile = replacement
    return original


@contextmanager
def using_cache(dispatcher: Any, cache: Any) -> Iterator[None]:
    """Within the block, the dispatcher's `compile` calls cache.load_overload and cache.save_overload."""
    original = dispatcher._cache
    dispatcher._cache = cache
    try:
        yield
    finally:
        dispatcher._cache = original


def processor(dispatcher: Any) -> Any:
    """The name and features of the processor that the code is compiled for."""
    return dispatcher.targetctx.codegen().magic_tuple()


def serialize(compiled: Any) -> bytes | None:
    """A compiled function as bytes, or None if it holds addresses that are valid in this process only."""
    if compiled.library.has_dynamic_globals:
        return None
    return import_module("numba.core.serialize").dumps(compiled._reduce())


def deserialize(dispatcher: Any, content: bytes) -> Any:
    """The inverse of `serialize`.

    Numba's own cache first imports all of the compiler and compiles its runtime (NRT), which is slow. Here
    the runtime is set up only if the code calls it.
    """
    context = dispatcher.targetctx
    if b"NRT_" in content:
        import_module("numba.core.runtime").rtsys.initialize(context)
    return import_module("numba.core.compiler").CompileResult._rebuild(context, *pickle.loads(content))


def copy_compiled(source: Any, target: Any) -> None:
    """Give one dispatcher the code that another has compiled, so that calls reach it directly."""
    for signature, compiled in source.overloads.items():
        if signature not in target.overloads:
            target.add_overload(compiled)
