"""Load a kernel if it has been kept, and else compile it once for all the processes of the node.

Ranks want the same kernel at the same time. While one compiles it, the others compile those that the
forecast says will follow.
"""

import gc
import hashlib
import os
import pickle
import select
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from parcg.kernels.compiling import forecast, node, store

_PACKAGE = "parcg.kernels."
_POLL_SECONDS, _PATIENCE_SECONDS, _IDLE_SECONDS = 0.01, 120.0, 20.0

asked: list[list[Any]] = []
"""The kernels that Python has called, in order, as the forecast spells them."""
compiled_here: list[str] = []
"""Those that this process could not find in the cache."""
notice: str | None = "parcg: compiling kernels first, which takes up to half a minute"
"""Rank 0 says it once."""
has_waited = False
"""Whether a kernel was not yet there, whoever then compiled it."""
_depth = 0  # of kernels that are being compiled into others


class _Kernel(NullCache):
    """Stands for a dispatcher's cache, and in front of its `compile`."""

    def __init__(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        self._name = f"{function.__module__.removeprefix(_PACKAGE)}.{function.__qualname__}"
        self._content: bytes | None = None

    def file(self, signature: tuple[Any, ...]) -> str:
        key = [*map(str, signature), self._dispatcher.targetctx.codegen().magic_tuple()]
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        content, self._content = self._content, None
        with suppress(Exception):
            if content is not None:
                # Numba would first import all that it can compile, and compile its runtime, which is slow.
                if b"NRT_" in content:
                    rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        compiled_here.append(self._name)
        if not compiled.library.has_dynamic_globals:
            store.save(self.file(signature), dumps(compiled._reduce()))

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            if not isinstance(signature, tuple) or signature in self._dispatcher.overloads:
                return self._compile(signature)
            if not _depth:
                asked.append([self._name, forecast.spelt(signature)])
            if found := store.find(self.file(signature)):
                return self._made(signature, found[1])
            _announce()
            sure, likely = forecast.ahead(asked) if not _depth and node.can_share() else ([], [])
            if likely:
                node.ask_helpers(dict.fromkeys(sure + likely))
            made = self.when_free(signature, dict.fromkeys(sure + likely))
            if node.ranks_here() > 1:  # a rank that went on would only wait for the others at its next sum
                _share_out(sure, likely)
            return made

    def when_free(self, signature: tuple[Any, ...], meanwhile: Iterable[int] = ()) -> Any:
        name, others, started = self.file(signature), iter(meanwhile), time.monotonic()
        while not node.take_turn(name) and time.monotonic() < started + _PATIENCE_SECONDS:
            if (number := next(others, None)) is None:
                time.sleep(_POLL_SECONDS)
            else:
                _compile_if_free(number)
        try:
            return self._made(signature, found[1] if (found := store.find(name)) else None)
        finally:
            node.end_turn(name)

    def _made(self, signature: tuple[Any, ...], content: bytes | None) -> Any:
        global _depth
        self._content, _depth, collects = content, _depth + 1, gc.isenabled()
        gc.disable()  # the compiler makes so many objects that it would set off full collections
        try:
            return self._compile(signature)
        finally:
            self._content, _depth = None, _depth - 1
            if collects:
                gc.enable()


def attach_cache(dispatcher: Any) -> None:
    if hasattr(dispatcher, "py_func"):
        dispatcher._cache = kernel = _Kernel(dispatcher)
        dispatcher.compile = kernel.compile


def _announce() -> None:
    global notice, has_waited
    has_waited = True
    if notice and sys.stderr is not None and node.rank_and_size()[0] == 0:
        with suppress(OSError, ValueError):
            print(notice, file=sys.stderr, flush=True)
    notice = None


def _forecast_kernel(number: int) -> tuple[_Kernel, tuple[Any, ...]]:
    name, spelling = forecast.kernels()[number]
    module, _, function = name.rpartition(".")
    return getattr(import_module(_PACKAGE + module), function)._cache, tuple(map(forecast.typed, spelling))


def _compile_if_free(number: int) -> None:
    with suppress(Exception):  # nobody has asked for it yet
        kernel, signature = _forecast_kernel(number)
        if not store.find(name := kernel.file(signature)) and node.take_turn(name):
            kernel.when_free(signature)


def _share_out(sure: list[int], likely: list[int]) -> None:
    """Compile the `sure` kernels, and `likely` ones for as long as another process is busy with those."""
    for number in sure:
        _compile_if_free(number)
    with suppress(Exception):
        names = [kernel.file(signature) for kernel, signature in map(_forecast_kernel, sure)]
        for number in likely:
            if not (names := [name for name in names if not store.find(name)]):
                break
            _compile_if_free(number)


def compile_all() -> None:
    """Share out all the forecast's kernels, if there is a place to keep them."""
    count, (rank, size) = len(forecast.kernels()), node.rank_and_size()
    # Nodes that share a folder start at different places, and so find each other's work.
    numbers = [(k + rank * count // size) % count for k in range(count) if store.writable_folder()]
    with global_compiler_lock:
        if node.can_share():
            node.ask_helpers(reversed(numbers))
        for number in numbers:
            _compile_if_free(number)
        for kernel, signature in map(_forecast_kernel, numbers):
            if not store.find(kernel.file(signature)):
                kernel.when_free(signature)


def survey() -> tuple[list[str], int]:
    """The folders that hold the forecast's kernels, and how many of those none does."""
    wanted = map(_forecast_kernel, range(len(forecast.kernels())))
    found = (store.find(kernel.file(signature)) for kernel, signature in wanted)
    folders = [each and str(each[0]) for each in found]
    return sorted({folder for folder in folders if folder}), folders.count(None)


def serve() -> None:
    """A helper's life: compile what the latest line names, until the lines stop."""
    global notice
    notice, heard, waiting = None, b"", list[bytes]()
    while True:
        if select.select([0], [], [], 0 if waiting else _IDLE_SECONDS)[0]:
            if not (more := os.read(0, 2**16)):
                return
            *lines, heard = (heard + more).split(b"\n")
            waiting = lines[-1].split() if lines else waiting
        elif waiting:
            with global_compiler_lock:
                _compile_if_free(int(waiting.pop(0)))
        else:
            return
