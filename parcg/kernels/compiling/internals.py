"""Every use of Numba's private members and undocumented options.

Any function here may raise under a Numba that has changed. The caller then records that with `note_failure`,
and leaves the compiling to Numba.
"""

import pickle
from collections.abc import Callable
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
"""The first error that this process met in using Numba's private members."""


def note_failure(error: Exception) -> None:
    global failure
    first_line = str(error).partition("\n")[0][:200]
    failure = failure or f"{type(error).__name__}: {first_line}"


def check(dispatcher: Any) -> None:
    """Raise if Numba lacks one of the dispatcher's options, or a member that is needed before compiling."""
    flags = import_module("numba.core.compiler").Flags()
    dispatcher.targetdescr.options.parse_as_flags(flags, dispatcher.targetoptions)
    intercept_compile(dispatcher, dispatcher.compile)
    compiler_lock()
    processor(dispatcher)


def compiler_lock() -> Any:
    """The reentrant lock that Numba holds while it compiles."""
    return import_module("numba.core.compiler_lock").global_compiler_lock


def intercept_compile(dispatcher: Any, replacement: Callable[..., Any]) -> Callable[..., Any]:
    """Make the dispatcher call `replacement` when it meets new argument types. Returns the original."""
    original = dispatcher.compile
    dispatcher.compile = replacement
    return original


def processor(dispatcher: Any) -> Any:
    """The name and features of the processor that the code is compiled for."""
    return dispatcher.targetctx.codegen().magic_tuple()


def serialize(dispatcher: Any, signature: tuple[Any, ...]) -> bytes | None:
    """A compiled function as bytes, or None if it holds addresses that are valid in this process only."""
    compiled = dispatcher.overloads[signature]
    if compiled.library.has_dynamic_globals:
        return None
    return import_module("numba.core.serialize").dumps(compiled._reduce())


def load(dispatcher: Any, content: bytes) -> Any:
    """Give the dispatcher a function from `serialize`. Returns its entry point, as `compile` does.

    Numba's own cache first imports all of the compiler and compiles its runtime (NRT), which is slow. Here
    the runtime is set up only if the code calls it.
    """
    context = dispatcher.targetctx
    if b"NRT_" in content:
        import_module("numba.core.runtime").rtsys.initialize(context)
    compiled = import_module("numba.core.compiler").CompileResult._rebuild(context, *pickle.loads(content))
    context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
    dispatcher.add_overload(compiled)
    return compiled.entry_point
