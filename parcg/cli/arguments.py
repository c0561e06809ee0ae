"""The command's arguments. Nothing here needs MPI or NumPy."""

from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError
from contextlib import suppress

from parcg import __version__
from parcg.cli.parser import Parser

_SOURCE = (
    "a matrix file, or a model problem such as poisson3d:100, elasticity3d:60x20x20 or "
    "diffusion3d:64,contrast=1e6"
)


def parser() -> ArgumentParser:
    main = Parser(
        prog="parcg",
        description="Solve sparse linear systems by conjugate gradients across MPI ranks.",
        epilog="For example: mpiexec -n 4 parcg solve A.mtx --rhs b.mtx -o x.npy. "
        "Exit status: 0 converged, 1 not converged, 2 bad input or usage.",
    )
    main.add_argument("--version", action="version", version=f"parcg {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.add_argument("--json", action="store_true", help="write one JSON object to standard output")
        return added

    solve = command("solve", "solve Ax = b")
    _add_system(solve)
    solve.add_argument("-o", "--output", metavar="FILE", help="write x as .npy, .mtx or .petsc")
    solve.add_argument("--plot", metavar="FILE", help="draw the convergence curve as .png, .pdf or .svg")
    solve.add_argument(
        "--progress",
        choices=("auto", "bar", "lines", "none"),
        default="auto",
        help="on standard error (default: a bar on a terminal, and elsewhere a line every few seconds)",
    )
    solve.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="save here from time to time, and on SIGTERM or SIGUSR1; resume from it if it exists",
    )
    solve.add_argument(
        "--checkpoint-interval", type=float, default=600, metavar="SECONDS", help="default: 600"
    )
    solve.add_argument("--error-rtol", type=float, help="stop on the estimate of the relative A-norm error")
    solve.add_argument(
        "--relative-to",
        choices=("b", "start"),
        default="b",
        help="the norm that --rtol is relative to: b's, or the initial residual's",
    )
    solve.add_argument(
        "--recycle",
        type=_whole,
        default=0,
        metavar="K",
        help="keep K vectors from earlier right-hand sides, to improve the initial guess for the next",
    )
    solve.add_argument("--nullspace", nargs="+", metavar="FILE", help="`constant`, or a file for each vector")
    _add_system(command("compare", "solve with parcg and with PETSc, side by side"))
    _add_source(command("info", "show a matrix's size, symmetry, balance and halos"))
    _add_scale(commands.add_parser("scale", help="scaling studies", description="Scaling studies."))
    command("doctor", "check MPI, the launcher, threads and the cache, and compile the kernels")
    return main


def _add_source(command: ArgumentParser) -> None:
    command.add_argument("source", metavar="SOURCE", help=_SOURCE)
    command.add_argument(
        "--partition", choices=("rcm", "metis", "geometric", "boxes"), help="renumber for smaller halos"
    )
    command.add_argument(
        "--coordinates",
        nargs="+",
        metavar="FILE",
        help="for --partition geometric and AMG's rigid-body modes: one file, or one for each axis",
    )
    command.add_argument(
        "--block-size",
        type=int,
        help="unknowns per node, for a matrix from a file (default: 1, or what a PETSc file's .info says)",
    )
    command.add_argument(
        "--fields", metavar="FILE", help="a vector file: for each row, the number of its physical field"
    )
    command.add_argument("--variable", metavar="NAME", help="the matrix, in a file that holds several")
    command.add_argument(
        "--scalar",
        choices=("float32", "float64", "complex64", "complex128"),
        help="the type of a PETSc file's values, if it cannot be detected",
    )


def _add_system(command: ArgumentParser) -> None:
    _add_source(command)
    add = command.add_argument
    add(
        "--rhs",
        metavar="FILE",
        help="b: a file of one or more columns, `random` or `ones` (default: A times ones)",
    )
    add("--rhs-variable", metavar="NAME", help="b, in a file that holds several vectors")
    add(
        "--column",
        type=_column,
        help="the column of --rhs to use: a name, a number counted from 0, or `all`",
    )
    add("--near-nullspace", nargs="+", metavar="FILE", help="for AMG: a file for each mode")
    add("--x0", metavar="FILE", help="the initial guess (default: zero)")
    add(
        "--method",
        default="auto",
        help="auto (the default), cg, single-reduction-cg, pipelined-cg, flexible-cg, "
        "steepest-descent, conjugate-directions, richardson, minres, "
        "symmlq, hyperbolic-cg, gmres, bicg or cgls; options follow a colon: cg:smoothed,recompute=50",
    )
    add(
        "--preconditioner",
        default="auto",
        metavar="NAME",
        help="auto (the default), none, jacobi, equilibration, block-jacobi, ic, ilu, chebyshev, "
        "amg, schwarz, schur, fields, cpr or direct; options follow a colon: ic:levels=1",
    )
    add("--reproducible", action="store_true", help="give bitwise identical results at every rank count")
    add("--rtol", type=float, default=1e-8, help="the residual tolerance, relative to b (default: 1e-8)")
    add("--atol", type=float, default=0.0, help="the absolute residual tolerance (default: 0)")
    add("--backward-rtol", type=float, help="also accept this backward error; 0 insists on the residual")
    add("--maxiter", type=_whole, help="default: ten times the unknowns, and at least 10,000")


def _add_scale(scale: ArgumentParser) -> None:
    actions = scale.add_subparsers(dest="action", required=True, metavar="ACTION")
    for kind, text in (
        ("strong", "one problem on more and more ranks"),
        ("weak", "a model problem that grows with the ranks"),
    ):
        study = actions.add_parser(kind, help=text, description=f"Solve {text}. Run it again to resume.")
        _add_source(study)
        add = study.add_argument
        add("--ranks", type=_counts, required=True, metavar="1,2,4")
        add("-o", "--output", required=True, metavar="DIR", help="the folder for the records")
        add("--repeats", type=_count, default=3, help="default: 3")
        add("--method", nargs="+", default=["cg"], metavar="NAME", help="one or more")
        add("--preconditioner", nargs="+", default=["auto"], metavar="NAME", help="one or more")
        add("--petsc", action="store_true", help="run each case with PETSc too")
        add("--rtol", type=float, default=1e-8)
        add("--maxiter", type=_whole)
        add("--timeout", type=float, default=3600, metavar="SECONDS", help="for each run (default: 3600)")
        add(
            "--launcher",
            choices=("local", "slurm"),
            default="local",
            help="slurm submits a job per rank count",
        )
        add(
            "--mpiexec",
            metavar="COMMAND",
            help="the launcher's command line, to which -n is added (default: mpiexec, bound to cores)",
        )
        add("--sbatch", default="", metavar="OPTIONS", help='for instance --sbatch="--time=30 --exclusive"')
    report = actions.add_parser("report", help="print a study's table, and write its CSV and figures")
    report.add_argument("folder", metavar="DIR")
    predict = actions.add_parser(
        "predict",
        help="estimate the time for an iteration and a solve on many ranks",
        description="Launch this on 2 ranks, on two nodes, to measure the network; or give its figures.",
    )
    _add_source(predict)
    add = predict.add_argument
    add("--ranks", type=_counts, metavar="1,2,4", help="default: up to 100,000")
    add("--preconditioner", choices=("none", "jacobi", "ic", "amg"), default="jacobi")
    add("--latency", type=float, metavar="SECONDS", help="the time for a short message")
    add("--bandwidth", type=float, metavar="BYTES/S", help="the bandwidth between two ranks")
    add("--json", action="store_true", help="write one JSON object to standard output")
    # Hidden actions: a study launches `run` for each measurement, and its Slurm jobs execute `job`.
    for name in ("run", "job"):
        inner = actions.add_parser(name, description=SUPPRESS)
        inner.add_argument("specification")


def _count(text: str) -> int:
    if not text.strip().isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def _whole(text: str) -> int:
    """Like `int`, but it also accepts a form such as 1e4."""
    try:
        return int(text)
    except ValueError:
        with suppress(ValueError):
            if float(text).is_integer():
                return int(float(text))
    raise ArgumentTypeError(f"{text!r} is not a whole number")


def _column(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() else text


def _counts(text: str) -> list[int]:
    return sorted({_count(part) for part in text.split(",")})
