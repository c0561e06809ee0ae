"""A scheduler's SIGTERM or SIGUSR1, taken as a request to save and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NUMBERS = signal.SIGTERM, signal.SIGUSR1

pending: set[int] = set()
"""The signals that no solve has answered yet."""


def _note(number: int, frame: Any) -> None:
    pending.add(number)


@contextmanager
def listening(is_wanted: bool, hand_back: bool = True) -> Iterator[None]:
    """Note signals in `pending`. With `hand_back`, those left at the end go to the caller's own handlers."""
    if not is_wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, _note) for number in _NUMBERS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for unanswered in sorted(pending) if hand_back else ():
            pending.discard(unanswered)
            signal.raise_signal(unanswered)


def ignore() -> None:
    """For a process whose work is done, and whose exit status still matters."""
    for number in _NUMBERS:
        signal.signal(number, signal.SIG_IGN)
