"""The `parcg` command: arguments and display, with one file per subcommand."""

import gc
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from io import StringIO

from parcg import signals
from parcg.cli import launcher
from parcg.cli.arguments import parser
from parcg.cli.wording import for_the_command
from parcg.errors import InputError

CONVERGED, NOT_CONVERGED, BAD_INPUT, CRASHED = range(4)
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    launcher.default_to_one_thread()
    try:
        with ExitStack() as stack:
            # Only rank 0 prints the help and usage errors.
            if launcher.rank():
                stack.enter_context(redirect_stdout(StringIO()))
                stack.enter_context(redirect_stderr(StringIO()))
            arguments = parser().parse_args(argv)
    except SystemExit:
        if launcher.claimed_ranks()[1] > 1:
            # Initialise MPI, so that the ranks exit together and rank 0 is not killed while it prints.
            with suppress(ImportError):
                import_module("parcg.parallel.mpi")
        raise
    if argv is None and getattr(arguments, "json", False):
        _send_native_output_to_stderr()
    # A signal that comes after the last iteration is ignored, since the command is about to finish anyway.
    has_checkpoint = bool(getattr(arguments, "checkpoint", None))
    with signals.listening(has_checkpoint, hand_back=False):
        status = _run(arguments)
    signals.pending.clear()
    if has_checkpoint and argv is None:
        signals.ignore()
    if argv is None:
        gc.freeze()  # exit sooner, without a garbage collection over Numba's many objects
    return status


def _send_native_output_to_stderr() -> None:
    """Keep standard output for `sys.stdout` alone. This lasts until exit, when C flushes its buffers."""
    with suppress(OSError):  # it may be closed
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)


def _run(arguments: Namespace) -> int:
    try:
        if arguments.command == "scale" and arguments.action not in ("run", "predict"):
            # This launches MPI jobs, so it must not initialise MPI itself.
            return import_module("parcg.cli.scale").run(arguments)
        world = import_module("parcg.parallel.mpi").MPI.COMM_WORLD
        launcher.require_match(world.size)
    except (InputError, ImportError) as error:
        status = _refuse(error, launcher.rank())
        # Two MPIs in one environment may be the cause, and `doctor` cannot get far enough to say so.
        conflict = import_module("parcg.cli.conda").mpi_conflict() if arguments.command == "doctor" else None
        if conflict and launcher.rank() == 0:
            print(f"parcg: {conflict}", file=sys.stderr, flush=True)
        return status
    except KeyboardInterrupt:
        return _INTERRUPTED
    module = f"scale_{arguments.action}" if arguments.command == "scale" else arguments.command
    try:
        return import_module(f"parcg.cli.{module}").run(arguments)
    except (InputError, ImportError) as error:
        return _refuse(error, world.rank)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = CRASHED
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except Exception:
        traceback.print_exc()
        status = CRASHED
    if world.size > 1:  # the other ranks may be waiting for this one in a collective call
        import_module("parcg.parallel.failures").abort(status)
    return status


def _refuse(error: Exception, rank: int) -> int:
    if rank == 0:
        print(
            for_the_command(f"parcg: {error}", launcher.errors_reach_a_terminal()),
            file=sys.stderr,
            flush=True,
        )
    return BAD_INPUT
