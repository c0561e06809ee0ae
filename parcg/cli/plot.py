"""The convergence curve."""

from pathlib import PurePath

import numpy as np

from parcg.errors import InputError, file_errors
from parcg.solver.result import Result

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("--plot needs Matplotlib: run `pip install matplotlib`") from error


def require_known_format(path: str) -> None:
    if PurePath(path).suffix.lower() not in (".png", ".pdf", ".svg", ".eps", ".jpg"):
        raise InputError(f"{path}: a plot's name must end in .png, .pdf, .svg, .eps or .jpg")


def plot_convergence(path: str, title: str, result: Result, b_norm: float, tolerance: float) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    scale = b_norm or 1.0
    if (result.history > 0).any():
        axes.set_yscale("log")
    axes.plot(result.history / scale, label="residual, from the recurrence")
    axes.plot(result.iterations, result.relative_residual, "o", color="C0", label="residual, recomputed")
    if result.coefficients is not None and result.condition is not None:
        first = result.coefficients.first
        errors = result.coefficients.errors()
        axes.plot(first + np.arange(len(errors)), errors, color="C1", label="A-norm error, estimated")
        # Cap the condition number: above 1/ε² the bound is flat anyway, and infinity would make it NaN.
        root = np.sqrt(min(result.condition, 1e32))
        steps = np.arange(len(result.coefficients.steps) + 1)
        bound = 2 * (errors[0] if len(errors) else 1) * ((root - 1) / (root + 1)) ** steps
        label = f"Chebyshev bound on the error, condition {result.condition:.3g}"
        axes.plot(first + steps, bound, "--", color="C1", label=label)
    if tolerance > 0:
        axes.axhline(tolerance / scale, color="0.4", linestyle=":", label="tolerance")
    axes.set(xlabel="iteration", ylabel="relative norm")
    axes.locator_params(axis="x", integer=True)
    heading = f"{title}\n{result.method}, preconditioner {result.preconditioner}: {result.reason}"
    axes.set_title(heading, fontsize=10, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
    with file_errors(path):
        figure.savefig(path, dpi=150)
