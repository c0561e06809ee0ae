"""Load a kernel from the disk cache, or else compile it, once for all the processes of a node.

All ranks need the same kernel at the same time. While one compiles it, the others compile the kernels that
`forecast` predicts will be needed next. No MPI call is made here, so ranks may differ in how they compile.
"""

import gc
import hashlib
import os
import select
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from typing import Any

from parcg.kernels.compiling import forecast, internals, node, plain, store

_PACKAGE = "parcg.kernels."
_POLL_SECONDS = 0.01
_LOCK_TIMEOUT = 120.0  # seconds, after which a process compiles a kernel that another one has locked
_IDLE_TIMEOUT = 20.0  # seconds, after which a helper process with nothing to do exits
REFUSAL_ADVICE = "Set NUMBA_CACHE_DIR to a folder that only you can write"

asked: list[list[Any]] = []
"""The name and argument types of each kernel that Python has called, in order and as in forecast.json."""
compiled_here: list[str] = []
"""The kernels that this process has compiled itself."""
notice: str | None = "parcg: compiling kernels first, which takes up to half a minute"
"""Rank 0 prints this once, when a kernel is first missing from the cache."""
has_waited = False
"""Whether any kernel was missing from the cache, whichever process then compiled it."""
_depth = 0  # the number of compilations in progress: they nest when one kernel calls another
_kernels: dict[str, "_Kernel"] = {}
_reported: set[str] = set()  # the refusals that have been printed


class _Kernel:
    """Replaces the `compile` method of a Numba dispatcher, and acts as its cache."""

    def __init__(self, dispatcher: Any, name: str) -> None:
        self._dispatcher = dispatcher
        self._name = name
        self._content: bytes | None = None  # what `load_overload` is about to load
        self._load_failed = False
        self._numba_compile = internals.intercept_compile(dispatcher, self.compile)

    def file(self, signature: tuple[Any, ...]) -> str:
        """The name of the cache file for these argument types on this processor."""
        key = [*map(str, signature), internals.processor(self._dispatcher)]
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba calls this before it compiles, and compiles only if the result is None."""
        content, self._content = self._content, None
        if content is not None:
            try:
                return internals.deserialize(self._dispatcher, content)
            except Exception:
                self._load_failed = True
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Numba calls this after it has compiled."""
        compiled_here.append(self._name)
        try:
            content = internals.serialize(compiled)
            if content is not None:
                if self._load_failed:  # if new content fails too, the fault is not in the old file
                    internals.deserialize(self._dispatcher, content)
                store.save(self.file(signature), content)
        except Exception as error:
            internals.give_up(error)

    def compile(self, *arguments: Any, **keywords: Any) -> Any:
        """Numba calls this for new argument types. It falls back on plain `numba.njit` if it has to."""
        if internals.failure:
            return self._compile_plainly(*arguments, **keywords)
        known = len(self._dispatcher.signatures)
        try:
            return self._compile_with_cache(*arguments, **keywords)
        except Exception as error:
            # An error that a second attempt does not meet came from outside, as from a signal handler.
            is_unfinished = len(self._dispatcher.signatures) == known and not internals.failure
            if is_unfinished and self._succeeds(*arguments, **keywords):
                raise
            internals.give_up(error)
        try:
            return self._compile_plainly(*arguments, **keywords)
        except Exception:
            internals.failure = None  # the fault is in the call, not in Numba
            raise

    def _succeeds(self, *arguments: Any, **keywords: Any) -> bool:
        try:
            self._compile_with_cache(*arguments, **keywords)
        except Exception:
            return False
        return True

    def _compile_plainly(self, *arguments: Any, **keywords: Any) -> Any:
        _announce()
        copy = plain.copy_of(self._dispatcher)
        entry_point = copy.compile(*arguments, **keywords)
        with suppress(Exception):  # without this, every call comes through `compile`, which is only slower
            internals.copy_compiled(copy, self._dispatcher)
        return entry_point

    def _compile_with_cache(self, signature: Any) -> Any:
        with internals.compiler_lock():
            if not isinstance(signature, tuple) or signature in self._dispatcher.signatures:
                return self._numba_compile(signature)
            is_called_by_python = _depth == 0
            if is_called_by_python:
                asked.append([self._name, forecast.encode(signature)])
            found = store.find(self.file(signature))
            _report_refusals()
            if found:
                return self._load_or_compile(signature, found[1])
            _announce()
            sure, likely = forecast.predict(asked) if is_called_by_python and node.can_lock() else ([], [])
            upcoming = dict.fromkeys(sure + likely)
            if upcoming:
                node.ask_helpers(upcoming)
            entry_point = self.compile_when_unlocked(signature, upcoming)
            if node.ranks_here() > 1:  # a rank that went on would only wait at its next reduction
                _compile_ahead(sure, likely)
            return entry_point

    def compile_when_unlocked(self, signature: tuple[Any, ...], meanwhile: Iterable[int] = ()) -> Any:
        """Take this kernel's lock, and load or compile it. While waiting, compile the kernels `meanwhile`."""
        name = self.file(signature)
        others = iter(meanwhile)
        deadline = time.monotonic() + _LOCK_TIMEOUT
        while not node.try_lock(name) and time.monotonic() < deadline:
            number = next(others, None)
            if number is None:
                time.sleep(_POLL_SECONDS)
            else:
                _compile_if_unlocked(number)
        try:
            found = store.find(name)
            return self._load_or_compile(signature, found[1] if found else None)
        finally:
            node.unlock(name)

    def _load_or_compile(self, signature: tuple[Any, ...], content: bytes | None) -> Any:
        global _depth
        _depth += 1
        self._content = content
        gc_was_enabled = gc.isenabled()
        gc.disable()  # the compiler makes so many objects that it would set off full collections
        try:
            with internals.using_cache(self._dispatcher, self):
                return self._numba_compile(signature)
        finally:
            _depth -= 1
            self._content = None
            if gc_was_enabled:
                gc.enable()


def attach(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Make the dispatcher of `function` use this cache."""
    _kernels[_name_of(function)] = _Kernel(dispatcher, _name_of(function))


def _name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__.removeprefix(_PACKAGE)}.{function.__qualname__}"


def is_stored(function: Callable[..., Any], signature: tuple[Any, ...]) -> bool:
    return store.find(_kernels[_name_of(function)].file(signature)) is not None


def is_writable() -> bool:
    return store.writable_folder() is not None


def _announce() -> None:
    global notice, has_waited
    has_waited = True
    if notice:
        _print_on_rank_0(notice)
    notice = None


def refusals() -> list[str]:
    """A sentence for each cache folder that this process has passed over as unsafe."""
    return [f"{folder.parent} is not used, since {cause}" for folder, cause in store.refused.items()]


def _report_refusals() -> None:
    for refusal in refusals():
        if refusal not in _reported:
            _reported.add(refusal)
            _print_on_rank_0(f"parcg: the kernel cache {refusal}. {REFUSAL_ADVICE}")


def _print_on_rank_0(message: str) -> None:
    if sys.stderr is not None and node.rank_and_size()[0] == 0:
        with suppress(OSError, ValueError):
            print(message, file=sys.stderr, flush=True)


def _forecast_kernel(number: int) -> tuple[_Kernel, tuple[Any, ...]]:
    """The kernel with this number in the forecast, and its argument types."""
    name, encoded_types = forecast.kernels()[number]
    import_module(_PACKAGE + name.rpartition(".")[0])
    return _kernels[name], tuple(map(forecast.decode, encoded_types))


def _compile_if_unlocked(number: int) -> None:
    """Compile a kernel of the forecast, unless it is stored or another process is compiling it."""
    if internals.failure:
        return
    with suppress(Exception):  # an error matters only if the kernel is called, and is raised then
        kernel, signature = _forecast_kernel(number)
        name = kernel.file(signature)
        if not store.find(name) and node.try_lock(name):
            kernel.compile_when_unlocked(signature)


def _compile_ahead(sure: list[int], likely: list[int]) -> None:
    """Compile the `sure` kernels. Then compile `likely` ones until other processes have finished theirs."""
    for number in sure:
        _compile_if_unlocked(number)
    with suppress(Exception):
        missing = [kernel.file(signature) for kernel, signature in map(_forecast_kernel, sure)]
        for number in likely:
            missing = [name for name in missing if not store.find(name)]
            if not missing:
                break
            _compile_if_unlocked(number)


def compile_all() -> None:
    """Compile all the forecast's kernels, together with the node's other processes, if they can be stored."""
    if internals.failure or not is_writable():
        return
    count = len(forecast.kernels())
    rank, size = node.rank_and_size()
    # Each rank starts at a different kernel, so that nodes which share a folder find each other's work.
    numbers = [(k + rank * count // size) % count for k in range(count)]
    with internals.compiler_lock():
        if node.can_lock():
            node.ask_helpers(reversed(numbers))
        for number in numbers:
            _compile_if_unlocked(number)
        for kernel, signature in map(_forecast_kernel, numbers):
            if not internals.failure and not store.find(kernel.file(signature)):
                kernel.compile_when_unlocked(signature)


def survey() -> tuple[list[str], int]:
    """The folders that hold the forecast's kernels, and the number of kernels that cannot be loaded."""
    count = len(forecast.kernels())
    try:
        found = [store.find(each.file(types)) for each, types in map(_forecast_kernel, range(count))]
    except Exception as error:
        internals.give_up(error)
    if internals.failure:
        return [], count
    return sorted({str(each[0]) for each in found if each}), found.count(None)


def serve() -> None:
    """The main loop of a helper process.

    Each line of standard input lists kernels to compile, by their numbers in the forecast, and replaces the
    line before. The helper exits at the end of the input, or when it has been idle for too long.
    """
    global notice
    notice = None
    partial_line = b""
    queue: list[bytes] = []
    while True:
        if select.select([0], [], [], 0 if queue else _IDLE_TIMEOUT)[0]:
            received = os.read(0, 2**16)
            if not received:
                return
            *lines, partial_line = (partial_line + received).split(b"\n")
            if lines:
                queue = lines[-1].split()
        elif queue:
            with internals.compiler_lock():
                _compile_if_unlocked(int(queue.pop(0)))
        else:
            return
