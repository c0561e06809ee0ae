"""Treat a scheduler's SIGTERM or SIGUSR1 as a request to save a checkpoint and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = signal.SIGTERM, signal.SIGUSR1

pending: set[int] = set()
"""The signals that have arrived, and that no solve has acted on yet."""


def _record(number: int, frame: Any) -> None:
    pending.add(number)


@contextmanager
def listening(is_wanted: bool, hand_back: bool = True) -> Iterator[None]:
    """If `is_wanted`, record signals in `pending` while the block runs.

    With `hand_back`, those still pending at the end are raised again, for the caller's own handlers.
    """
    if not is_wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, _record) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if hand_back:
            for unhandled in sorted(pending):
                pending.discard(unhandled)
                signal.raise_signal(unhandled)


def ignore() -> None:
    """Ignore these signals, so that a late one cannot change the exit status of a finished process."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
