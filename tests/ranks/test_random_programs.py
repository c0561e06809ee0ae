"""Random programs that use one Solver over time. Every x is checked against SciPy's dense least squares.

The matrices are small and well conditioned, and each keyword suits its matrix, so every solve must converge
unless the program stops it. A seed gives the same program on any number of ranks, and a failure lists its
steps. PARCG_SEEDS=2000 runs more programs, and PARCG_SEEDS=37:38 runs one.
"""

import os

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    SIZE,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_split,
    random_values,
    refused,
    whole,
)
from systems import rows_of

import parcg
from parcg import Reason

DEFAULT_SEEDS = {1: "150", 2: "100"}.get(SIZE, "20")  # more than two ranks often share a core
SEEDS = range(*map(int, os.environ.get("PARCG_SEEDS", DEFAULT_SEEDS).split(":")))

CG = ["cg", "single-reduction-cg", "pipelined-cg", "flexible-cg"]
DEFINITE = [None, "jacobi", "ic", "amg", "chebyshev", "block-jacobi", "direct"]
# For each kind of matrix, the methods and the preconditioners of which any pair must converge.
CHOICES = {
    "definite": ([*CG, "cg", "minres", "symmlq", "gmres", "bicg"], DEFINITE),
    "singular": ([*CG, "cg", "minres"], [None, "jacobi", "ic", "amg"]),
    "indefinite": (["minres", "symmlq"], [None, "jacobi", "equilibration"]),
    "saddle point": (["minres", "symmlq"], [None, "equilibration"]),
    "unsymmetric": (["gmres", "gmres", "bicg"], [None, "jacobi", "ilu", "block-jacobi", "direct"]),
}


class Program:
    """A Solver, and beside it a dense copy of the values that its matrix has now."""

    def __init__(self, seed, path):
        self.rng, self.path, self.steps = np.random.default_rng(seed), path, []
        self.seed = seed

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def run(self):
        self.build()
        self.solve()
        for _ in range(self.rng.integers(3, 8)):
            common = [self.solve, self.update, self.update, self.refusal, self.stop_and_resume]
            self.pick([*common, *common, self.stagnate])()

    def build(self):
        self.kind = self.pick(["definite", "definite", *CHOICES])
        is_large = self.chance(0.04)  # enough for multigrid to have two levels
        sides = [18, 17] if is_large else self.rng.integers(4, 9, 2).tolist()
        self.edges = sp.triu(laplacian(*sides), 1).toarray() != 0
        self.n = len(self.edges)
        self.unit = self.pick([1.0, 1.0, -1.0, 1e-9, 1e11])
        self.is_complex = self.kind != "singular" and self.chance(0.2)
        self.is_used = np.full(self.n, True)
        self.take(self.values())
        # Another generator, since the number of draws depends on the number of ranks.
        bounds = random_split(np.random.default_rng(self.seed), self.n) if self.chance(0.5) else None
        self.D = distribute(self.A, bounds)
        self.keywords = self.random_keywords()
        self.steps.append(f"A is {self.kind}, on a {sides} grid, {self.A.dtype}, in units of {self.unit:g}")
        self.steps.append(f"the rows are split at {bounds or 'even bounds'}")
        if self.chance(0.25):
            rows = np.arange(self.n)
            order, fields = self.pick([("interleaved", rows % 3), ("stacked", 2 * rows // self.n)])
            self.steps.append(f"A.fields are {order}")
            self.D.fields = mine(fields, self.D.rows)
        self.new_solver()

    def new_solver(self):
        self.steps.append(f"solver = Solver(A, **{self.keywords})")
        self.solver = parcg.Solver(self.D, check=False, **self.keywords)

    def random_keywords(self):
        methods, preconditioners = CHOICES[self.kind]
        method = "auto" if self.chance(0.4) else self.pick(methods)
        preconditioner = "auto" if self.chance(0.5) else self.pick(preconditioners)
        keywords = {
            "method": method,
            "preconditioner": preconditioner,
            "rtol": self.pick([1e-6, 1e-8, 1e-10]),
        }
        if self.kind == "singular" and self.chance(0.7):
            keywords["nullspace"] = "constant"
        if self.chance(0.25):
            keywords["partition"] = "rcm"
        if self.chance(0.4):
            keywords["checkpoint"] = self.path
        if self.chance(0.2):
            keywords["relative_to"] = "start"
        if self.chance(0.2):
            keywords["maxiter"] = 1000
        if self.chance(0.35):
            keywords["recycle"] = self.pick([1, 3, 16])
        elif self.kind == "definite" and method in ("auto", "cg") and preconditioner in ("auto", "jacobi"):
            keywords["reproducible"] = self.chance(0.4)
        return keywords

    def values(self, kind=None):
        """New values of a kind, with random weights on the edges of the grid."""
        kind, n = kind or self.kind, self.n
        upper, lower = self.edges * self.rng.uniform(0.5, 2, (2, n, n))
        if self.is_complex:
            upper = upper * np.exp(1j * self.rng.random((n, n)))
        coupling = upper + (lower if kind == "unsymmetric" else upper.conj()).T
        diagonal = np.maximum(abs(coupling).sum(axis=0), abs(coupling).sum(axis=1))
        if kind != "singular":
            diagonal += self.rng.uniform(0.1, 0.5, n)
        if kind == "indefinite":
            diagonal[n // 2 :] *= -1
        A = np.diag(diagonal) - coupling
        if kind == "saddle point":  # each of the last three unknowns is the multiplier of one of the first
            A[-3:, :] = A[:, -3:] = 0
            A[-3:, :3] = A[:3, -3:] = np.diag(self.rng.uniform(1, 2, 3))
        return self.unit * self.rng.uniform(0.5, 2) * A * np.outer(self.is_used, self.is_used)

    def take(self, A):
        self.A = A
        self.inverse = scipy.linalg.pinv(A, rtol=1e-11)

    def give(self, A, what):
        self.steps.append(f"A.update({what})")
        self.D.update(rows_of(A, self.D))

    def refresh(self, probability):
        if self.chance(probability):
            self.steps.append("solver.refresh()")
            self.solver.refresh()

    def update(self):
        what, kind = "new values", self.kind
        may_be_unsymmetric = self.keywords["method"] in ("gmres", "bicg") or (
            self.keywords["method"] == "auto" and not self.keywords.get("reproducible")
        )
        suits_any_matrix = self.keywords["preconditioner"] in ("auto", *CHOICES["unsymmetric"][1])
        if kind != "singular" and not self.is_complex and self.chance(0.15):
            self.is_complex = True
            what = "complex values"
        elif kind in ("definite", "unsymmetric") and self.chance(0.3):
            self.is_used = self.rng.random(self.n) < self.pick([0.8, 1.0])
            what = f"values that leave the rows {np.flatnonzero(~self.is_used).tolist()} empty"
        elif kind == "definite" and may_be_unsymmetric and suits_any_matrix and self.chance(0.3):
            what, kind = "unsymmetric values", "unsymmetric"
        self.take(self.values(kind))
        self.give(self.A, what)
        self.refresh(0.5)
        self.solve()

    def refusal(self):
        """Give values that the keywords rule out, and then the old ones again."""
        if "nullspace" in self.keywords:
            self.give_regular_values()
        elif self.keywords["method"] not in ("auto", "gmres", "bicg") or self.keywords.get("reproducible"):
            self.give(self.A + 0.3 * np.triu(self.A, 1), "unsymmetric values")
        else:
            return self.update()
        self.steps.append("solver.refresh(), which must be refused")
        with refused("null space|symmetric|Hermitian|reproducible"):
            self.solver.refresh()
        self.give(self.A, "the values from before")
        self.refresh(0.3)
        result = self.solve()
        assert not self.keywords.get("reproducible") or result.method == "cg", "the refusal has left a trace"

    def give_regular_values(self):
        """A solve may refuse the null space that is gone, or do without it."""
        regular = self.values("definite")
        self.give(regular, "regular values")
        if self.chance(0.5):
            return
        b = random_values(self.rng, (self.n, 1)) + 1
        try:
            x = whole(self.call(b, None).x)
        except parcg.InputError as error:
            assert "null" in str(error)
        else:
            residual = np.linalg.norm(b[:, 0] - regular @ x) / np.linalg.norm(b)
            assert residual <= 1.01 * self.keywords["rtol"], "the old null space was used"

    def stagnate(self):
        """Ask for more than rounding allows. x is right all the same, and the solver goes on."""
        if self.kind != "singular" and "relative_to" not in self.keywords:
            b = random_values(self.rng, (self.n, 1)) * self.is_used[:, None]
            result = self.call(b, None, rtol=1e-18)
            assert result.reason is Reason.BACKWARD_ERROR
            assert_close(whole(result.x), self.inverse @ b[:, 0], 1e-10)
        self.solve()

    def right_hand_side(self):
        """b and x0. Some columns of b are zero, and some are far smaller than the others."""
        columns = self.pick([1, 1, 1, 2, 3])
        sizes = np.array([self.pick([1.0, 1.0, 1.0, 1.0, 1e-12, 1e7, 0.0]) for _ in range(columns)])
        b = random_values(self.rng, (self.n, columns), self.pick([float, float, complex]))
        b *= self.unit * sizes * self.is_used[:, None]
        if self.kind == "singular" and "nullspace" not in self.keywords:
            b -= b.mean(axis=0)
        x0 = None
        if self.chance(0.4):
            x0 = random_values(self.rng, b.shape, self.pick([float, float, complex]))
            x0 *= np.where(sizes, sizes, 1.0)
        self.steps.append(f"b is {b.dtype} of sizes {sizes}, and x0 is {None if x0 is None else x0.dtype}")
        return b, x0

    def call(self, b, x0, **keywords):
        self.steps.append(f"solver.solve(b, x0, **{keywords})")
        b, x0 = (v if v is None else mine(v[:, 0] if v.shape[1] == 1 else v, self.D.rows) for v in (b, x0))
        result = self.solver.solve(b, x0, **keywords)
        outcomes = [f"{c.reason} in {c.iterations} by {c.method}, {c.preconditioner}" for c in result.columns]
        self.steps.append(f"    gave {outcomes}")
        return result

    def solve(self):
        b, x0 = self.right_hand_side()
        result = self.call(b, x0)
        self.check(result, b, x0)
        return result

    def stop_and_resume(self):
        """The solve goes on from its checkpoint if there is one, and otherwise from the x that it reached."""
        b, x0 = self.right_hand_side()
        maxiter = int(self.rng.integers(1, 5))
        stopped = self.call(b, x0, maxiter=maxiter)
        self.check(stopped, b, x0, maxiter)
        if stopped.converged:
            return
        if "checkpoint" not in self.keywords:
            x0 = whole(stopped.x).reshape(b.shape)
        elif self.chance(0.5):
            self.new_solver()
        result = self.call(b, x0)
        self.check(result, b, x0)
        if "checkpoint" in self.keywords:
            for before, after in zip(stopped.columns, result.columns, strict=True):
                count = before.iterations  # the last entry may be replaced by the true residual
                assert np.array_equal(after.history[:count], before.history[:count]), "it did not resume"

    def check(self, result, b, x0, maxiter=None):
        X = whole(result.x).reshape(b.shape)
        assert result.converged == all(column.converged for column in result.columns)
        for k, column in enumerate(result.columns):
            assert len(column.history) == column.iterations + 1
            start = np.zeros(self.n) if x0 is None else x0[:, k]
            assert np.array_equal(X[~self.is_used, k], start[~self.is_used]), "x has moved in an empty row"
            if maxiter is not None and not column.converged:
                assert column.reason is Reason.MAX_ITERATIONS and column.iterations == maxiter
            else:
                self.check_solution(column, X[:, k], b[:, k], start)

    def check_solution(self, column, x, b, start):
        A, norm, is_projected = self.A, np.linalg.norm, "nullspace" in self.keywords
        assert column.reason is (Reason.CONVERGED_PROJECTED if is_projected else Reason.CONVERGED)
        if is_projected:
            b = b - b.mean()
        reference = norm(b - A @ start) if self.keywords.get("relative_to") == "start" else norm(b)
        rounding = 1e-14 * norm(abs(A) @ abs(x) + abs(b))
        allowed = self.keywords["rtol"] * reference + rounding
        residual = norm(b - A @ x)
        assert residual <= allowed, "the residual is above the tolerance"
        assert abs(column.residual_norm - residual) <= rounding, "the residual is not the one reported"
        error = (x - self.inverse @ b)[self.is_used]
        if self.kind == "singular" and not is_projected:
            error -= error.mean()  # any constant will do
        assert norm(error) <= norm(self.inverse) * allowed, "x is not SciPy's"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program(seed, mpi_tmp_path):
    program = Program(seed, mpi_tmp_path / "run")
    try:
        program.run()
    except (Exception, pytest.fail.Exception) as error:
        raise AssertionError("\n".join([f"seed {seed}:", *program.steps, f"{error!r}"])) from error
