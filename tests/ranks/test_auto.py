"""The table of candidates, and the rule that corrects a wrong first guess."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    assert_close,
    distribute,
    laplacian,
    mine,
    solved,
    starting_with,
    whole,
    with_candidate,
    without_candidates,
)
from real_systems import differences, smooth_noise
from systems import exact, noise
from wide_problems import finitecell, highorder

import parcg
from parcg.auto import candidates
from parcg.auto.bid import Candidate
from parcg.auto.situation import Work
from parcg.matrix.kind import ProblemKind
from parcg.methods.cg import cg
from parcg.methods.krylov import Krylov, Until
from parcg.preconditioners import IC, ILU, PreconditionerOptions, budget


def choices(result):
    return [note.partition(":")[0] for note in result.notes[1:] if ":" in note]


@dataclass(frozen=True)
class InnerCG(PreconditionerOptions):
    """What a contributor would put in one file."""

    name = "inner-cg"

    def set_up(self, A, problem):
        return Krylov(A, cg, IC().set_up(A, ProblemKind.DEFINITE), Until(20, rtol=1e-12))


@pytest.mark.parametrize(("set_up", "expected"), [(0, "chose inner-cg"), (4e6, "moved on to inner-cg")])
def test_a_new_preconditioner_takes_one_line_in_the_table(set_up, expected, monkeypatch):
    without_candidates(monkeypatch, "amg", "direct", "ic")
    with_candidate(monkeypatch, "jacobi", iterations=lambda _: 50)
    line = Candidate(
        InnerCG(), (ProblemKind.DEFINITE,), Work(1, set_up), Work(3, 60_000), lambda _: 1, patience=0.01
    )
    monkeypatch.setattr(candidates, "TABLE", (*candidates.TABLE, line))
    A, b = laplacian(2000), noise(2000)
    result, x = solved(A, b)
    assert choices(result)[-1] == expected and result.iterations < 50
    assert_close(x, exact(A, b), 1e-7)


def test_an_inner_solve_stops_by_its_criterion():
    D = distribute(A := laplacian(12, 12))
    inner, b = IC().set_up(D.operator, ProblemKind.DEFINITE), 1e200 * noise(144)
    assert len(Krylov(D.operator, cg, inner, Until(3)).solve(mine(b, D.rows))[1]) == 3
    x, steps = Krylov(D.operator, cg, inner, Until(99, rtol=1e-10)).solve(mine(b, D.rows))
    assert len(steps) < 40
    assert_close(whole(x) / 1e200, exact(A, b / 1e200), 1e-8)


@pytest.mark.slow
def test_multigrid_gives_way_to_ic_on_cut_cells():
    problem = finitecell(14)
    result, x = solved(problem["A"], problem["b"])
    with_ic, y = solved(problem["A"], problem["b"], preconditioner="ic", rtol=1e-10)
    assert choices(result) == ["chose amg", "moved on to ic"] and result.iterations < 100 + with_ic.iterations
    assert_close(x, y, 1e-5)


def test_no_factor_with_fill_is_paid_for_where_jacobi_is_quick():
    problem = highorder(3, 5)
    result, x = solved(problem["A"], problem["b"])
    assert "threshold" not in str(result)
    assert_close(x, exact(problem["A"], problem["b"]), 1e-6)


def compositional(shape=(15, 25, 5)):
    """A pressure and two densities a cell. So little water moves that the second pivot nearly cancels."""
    rng, cells, diagonal = np.random.default_rng(0), int(np.prod(shape)), sp.diags_array
    G, one = sp.vstack(differences(shape)).tocsr(), sp.eye_array(cells)
    L = G.T @ diagonal(2 / (abs(G) @ np.exp(-1.5 * smooth_noise(rng, shape, 1.0)))) @ G
    pores = diagonal(1e3 * np.exp(0.2 * smooth_noise(rng, shape, 1.0)))
    oil = 0.5 * L + 1e-7 * pores + diagonal(1.0 * (np.arange(cells) < shape[2]))
    blocks = [[oil + 1e-8 * L, pores, pores], [oil, pores, None], [3e-7 * one, -2 * one, -1.6 * one]]
    order = np.arange(3 * cells).reshape(3, cells).T.ravel()
    b = np.append(np.arange(cells) >= cells - shape[2], np.zeros(2 * cells))
    return sp.block_array(blocks, format="csr")[order][:, order], b[order]


def test_a_threshold_ilu_comes_before_a_direct_solve():
    A, b = compositional()
    result, x = solved(A, b)
    assert result.preconditioner == "ilu(threshold=0.001)"
    assert_close(x[::3], exact(A, b)[::3], 1e-5)


@pytest.mark.parametrize("options", [ILU(1e-9), IC(threshold=1e-9)], ids=str)
def test_a_set_up_over_its_budget_is_given_up_on_all_ranks(options):
    D = distribute(laplacian(14, 14, 14))
    with budget.limited_to(D.nnz), pytest.raises(budget.OverBudget):
        parcg.Solver(D, method="gmres", preconditioner=options)
    assert parcg.solve(D, D.diagonal(), method="gmres", preconditioner=options).converged


def test_a_solve_goes_on_without_restart_if_a_set_up_is_given_up(monkeypatch):
    without_candidates(monkeypatch, "amg", "direct", "jacobi")
    starting_with(monkeypatch, "ic")
    monkeypatch.setattr(candidates, "TABLE", (*candidates.TABLE, _costly_ic()))
    A, b = laplacian(20, 20, 20), noise(8000)
    result, with_ic = (solved(A, b, preconditioner=each, rtol=1e-12)[0] for each in ("auto", "ic"))
    assert "could not use ic(threshold=1e-09): its set-up would cost too much" in result.notes
    assert np.array_equal(result.history, with_ic.history)


def _costly_ic():
    return Candidate(IC(threshold=1e-9), (ProblemKind.DEFINITE,), Work(1), Work(1, 30_001), lambda _: 0.1)


def test_a_bad_near_null_space_is_an_error_and_no_reason_to_choose_another():
    A = parcg.gallery.diffusion2d(400)
    A.near_nullspace = np.full(A.rows.count, np.nan)
    with pytest.raises(parcg.InputError, match="near_nullspace"):
        parcg.Solver(A)
