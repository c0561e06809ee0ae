"""Progress on standard error: a live bar on a terminal, and plain lines in a batch log."""

import logging
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from time import perf_counter

from parcg.cli.launcher import errors_reach_a_terminal
from parcg.solver.state import Callback, State

_MAX_LOG_REDUCTION = 37  # ln 1e16: the most that the residual can be reduced in double precision


@contextmanager
def progress(style: str, b_norm: float, tolerance: float) -> Iterator[Callback | None]:
    """Yield a callback for the solve that shows its progress, or None for the style "none"."""
    if style == "auto":
        style = "bar" if errors_reach_a_terminal() and os.environ.get("TERM") != "dumb" else "lines"
    display = _bar(b_norm, tolerance) if style == "bar" else nullcontext(_lines(b_norm))
    with display as callback, nullcontext() if style == "none" else _notes_shown():
        vars(callback)["ignores_x"] = True  # so that a partitioned solve need not renumber x for each call
        yield None if style == "none" else callback


@contextmanager
def _notes_shown() -> Iterator[None]:
    """Show each note as it arises. While the bar is up, Rich prints what goes to `sys.stderr` above it."""
    logger, handler = logging.getLogger("parcg"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


def _lines(b_norm: float) -> Callback:
    started = perf_counter()
    next_report = 0.0

    def report(state: State) -> None:
        nonlocal next_report
        elapsed = perf_counter() - started
        if elapsed >= next_report:
            next_report = elapsed + min(max(2.0, elapsed / 5), 60.0)  # less often as a long job goes on
            line = f"iteration {state.iteration}: relative residual {state.residual_norm / b_norm:.3e}"
            print(f"{line}, {elapsed:.1f} s", file=sys.stderr, flush=True)

    return report


@contextmanager
def _bar(b_norm: float, tolerance: float) -> Iterator[Callback]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = BarColumn(24), TaskProgressColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    console = Console(stderr=True, force_terminal=True)
    # The callback redraws the bar, because Rich's refresh thread would compete with the solve.
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task("setting up", total=1.0)
        next_report = 0.0
        lowest = 1.0
        wanted = math.log(b_norm) - math.log(tolerance) if 0 < tolerance < b_norm else math.inf
        log_reduction = min(wanted, _MAX_LOG_REDUCTION)

        def report(state: State) -> None:
            nonlocal next_report, lowest
            now = perf_counter()
            if now >= next_report:
                relative = state.residual_norm / b_norm
                next_report = now + 0.1
                lowest = max(min(lowest, relative), 1e-300)
                text = f"iteration {state.iteration}, residual {relative:.1e}"
                bar.update(task, completed=-math.log(lowest) / log_reduction, description=text, refresh=True)

        yield report
