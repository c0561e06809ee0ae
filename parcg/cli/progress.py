"""Progress on standard error: a live bar on a terminal, and plain lines in a batch log."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from time import perf_counter

from parcg.cli.launcher import errors_reach_a_terminal
from parcg.solver.state import Callback, State

_WHOLE_FALL = 37  # ln 1e16: all that the residual can fall in double precision


@contextmanager
def progress(style: str, b_norm: float, tolerance: float) -> Iterator[Callback | None]:
    """A callback for the solve."""
    if style == "auto":
        style = "bar" if errors_reach_a_terminal() and os.environ.get("TERM") != "dumb" else "lines"
    with _bar(b_norm, tolerance) if style == "bar" else nullcontext(_lines(b_norm)) as callback:
        vars(callback)["ignores_x"] = True  # spares a partitioned solve from renumbering x at every iteration
        yield None if style == "none" else callback


def _lines(b_norm: float) -> Callback:
    started, due = perf_counter(), 0.0

    def report(state: State) -> None:
        nonlocal due
        if (elapsed := perf_counter() - started) >= due:
            due = elapsed + min(max(2.0, elapsed / 5), 60.0)  # less often as a long job goes on
            line = f"iteration {state.iteration}: relative residual {state.residual_norm / b_norm:.3e}"
            print(f"{line}, {elapsed:.1f} s", file=sys.stderr, flush=True)

    return report


@contextmanager
def _bar(b_norm: float, tolerance: float) -> Iterator[Callback]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = BarColumn(24), TaskProgressColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    console = Console(stderr=True, force_terminal=True)
    # Drawn from the callback: a thread of Rich's own would compete with the solve.
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task, due, lowest = bar.add_task("setting up", total=1.0), 0.0, 1.0
        wanted = math.log(b_norm) - math.log(tolerance) if 0 < tolerance < b_norm else math.inf
        fall = min(wanted, _WHOLE_FALL)

        def report(state: State) -> None:
            nonlocal due, lowest
            if (now := perf_counter()) >= due:
                relative, due = state.residual_norm / b_norm, now + 0.1
                lowest = max(min(lowest, relative), 1e-300)
                text = f"iteration {state.iteration}, residual {relative:.1e}"
                bar.update(task, completed=-math.log(lowest) / fall, description=text, refresh=True)

        yield report
