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
from functools import partial
from importlib import import_module
from typing import Any

from parcg.kernels.compiling import forecast, internals, node, store

_PACKAGE = "parcg.kernels."
_POLL_SECONDS = 0.01
_LOCK_TIMEOUT = 120.0  # seconds, after which a process compiles a kernel that another one has locked
_IDLE_TIMEOUT = 20.0  # seconds, after which a helper process with nothing to do exits
REFUSAL_ADVICE = "Set NUMBA_CACHE_DIR to a folder that only you can write"

asked: list[list[Any]] = []
"""The name and argument types of each kernel that Python has called, in order and as in forecast.json."""
notice: str | None = "parcg: compiling kernels first, which takes up to half a minute"
"""Rank 0 prints this once, when a kernel is first missing from the cache."""
has_waited = False
"""Whether any kernel was missing from the cache, whichever process then compiled it."""
_depth = 0  # the number of compilations in progress: they nest when one kernel calls another
_kernels: dict[str, "_Kernel"] = {}
_reported: set[str] = set()  # the refusals that have been printed


class _Kernel:
    """Replaces the `compile` method of a Numba dispatcher."""

    def __init__(self, dispatcher: Any, name: str) -> None:
        self._dispatcher = dispatcher
        self._name = name
        self._numba_compile = internals.intercept_compile(dispatcher, self.compile)

    def file(self, signature: tuple[Any, ...]) -> str:
        """The name of the cache file for these argument types on this processor."""
        key = [*map(str, signature), internals.processor(self._dispatcher)]
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"

    def compile(self, signature: Any) -> Any:
        """Numba calls this for new argument types. Returns the entry point of the compiled function."""
        with internals.compiler_lock():
            if not isinstance(signature, tuple) or signature in self._dispatcher.signatures:
                return self._numba_compile(signature)
            if _depth == 0:
                asked.append([self._name, forecast.encode(signature)])
            found = store.find(self.file(signature))
            _report_refusals()
            if not found:
                _announce()
                self._compile_with_node(signature)
                if signature in self._dispatcher.signatures:  # this process compiled it
                    return self._numba_compile(signature)
                found = store.find(self.file(signature))
            try:
                if found:
                    return internals.load(self._dispatcher, found[1])
            except Exception as error:
                internals.note_failure(error)
            return self._compile_and_store(signature)

    def _compile_with_node(self, signature: tuple[Any, ...]) -> None:
        """See that one of the node's processes compiles this kernel, and those that are sure to follow."""
        if internals.failure or not node.can_lock():
            return
        sure, likely = forecast.predict(asked) if _depth == 0 else ([], [])
        if likely:
            node.ask_helpers(dict.fromkeys(sure + likely))
        # One of several ranks that went on at once would only wait at its next reduction.
        if node.ranks_here() == 1 and self.try_to_store(signature, False):
            return
        # The ranks finish together if long kernels come first, and those who wait take only short ones.
        following = [partial(_try_to_store, each) for each in sorted(sure, key=forecast.cost, reverse=True)]
        _complete([partial(self.try_to_store, signature), *following], sorted(likely, key=forecast.cost))

    def try_to_store(self, signature: tuple[Any, ...], ignore_lock: bool) -> bool:
        """Compile this kernel unless that has been done. Returns False if another process is doing it."""
        name = self.file(signature)
        if signature in self._dispatcher.signatures or store.find(name):
            return True
        if not node.try_lock(name) and not ignore_lock:
            return False
        try:
            if not store.find(name):  # the lock's last holder may have stored it just now
                self._compile_and_store(signature)
        finally:
            node.unlock(name)
        return True

    def _compile_and_store(self, signature: tuple[Any, ...]) -> Any:
        global _depth
        _depth += 1
        gc_was_enabled = gc.isenabled()
        gc.disable()  # the compiler makes so many objects that it would set off full collections
        try:
            entry_point = self._numba_compile(signature)
        finally:
            _depth -= 1
            if gc_was_enabled:
                gc.enable()
        try:
            content = internals.serialize(self._dispatcher, signature)
            if content is not None:
                store.save(self.file(signature), content)
        except Exception as error:
            internals.note_failure(error)
        return entry_point


def attach(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Make the dispatcher of `function` use this cache."""
    name = f"{function.__module__.removeprefix(_PACKAGE)}.{function.__qualname__}"
    _kernels[name] = _Kernel(dispatcher, name)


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


def _try_to_store(number: int, ignore_lock: bool = False) -> bool:
    """`_Kernel.try_to_store`, for a kernel of the forecast."""
    with suppress(Exception):  # an error matters only if the kernel is called, and is raised then
        if not internals.failure:
            kernel, signature = _forecast_kernel(number)
            return kernel.try_to_store(signature, ignore_lock)
    return True


def _complete(attempts: list[Callable[[bool], bool]], meanwhile: Iterable[int] = ()) -> None:
    """Make each attempt to store a kernel, and then repeat those that found another process at work.

    Between the repeats, compile the forecast's kernels `meanwhile`.
    """
    others = iter(meanwhile)
    unfinished = [attempt for attempt in attempts if not attempt(False)]
    for attempt in unfinished:
        deadline = time.monotonic() + _LOCK_TIMEOUT
        while not attempt(time.monotonic() > deadline):
            number = next(others, None)
            if number is None:
                time.sleep(_POLL_SECONDS)
            else:
                _try_to_store(number)


def compile_all() -> None:
    """Compile all the forecast's kernels, together with the node's other processes, if they can be stored."""
    if internals.failure or not store.writable_folder():
        return
    count = len(forecast.kernels())
    rank, size = node.rank_and_size()
    # Each rank starts at a different kernel, so that nodes which share a folder find each other's work.
    numbers = [(k + rank * count // size) % count for k in range(count)]
    with internals.compiler_lock():
        if node.can_lock():
            node.ask_helpers(reversed(numbers))
        _complete([partial(_try_to_store, number) for number in numbers])


def survey() -> tuple[list[str], int]:
    """The folders that hold the forecast's kernels, and the number of kernels that cannot be loaded."""
    count = len(forecast.kernels())
    if internals.failure:
        return [], count
    found = [store.find(each.file(types)) for each, types in map(_forecast_kernel, range(count))]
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
                _try_to_store(int(queue.pop(0)))
        else:
            return
