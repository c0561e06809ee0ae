"""parcg's defaults against PETSc, hypre and MUMPS at the sizes of a strong-scaling study. Use 2 ranks.

With `assemble`, and on one rank, it only stores the problems.
"""

import sys
from collections.abc import Callable
from functools import partial

import peer
from field import PEERS
from field_problems import Problem, conduction, load, ordered, part, reservoir, store
from racing import Outcome, in_turn, split, with_parcg, with_petsc
from results import Row, record

REPEATS = 15
SCALAR = "Jacobi", "ICC", "BoomerAMG, aggressive, ℓ1", "BoomerAMG, HMIS, ℓ1"
RIVALS = {"linear": SCALAR, "reservoir": SCALAR[1:], "bracket": ("ICC", "GAMG", "MUMPS")}


def sized(mesh: float, cells: tuple[int, ...], solid_mesh: float) -> dict[str, Callable[[], Problem]]:
    return {
        "linear": lambda: ordered(conduction(size=mesh)),
        "reservoir": lambda: reservoir(cells),
        "bracket": lambda: ordered(part(size=solid_mesh, degree=1)),
    }


SIZES = {  # by about the rows on each rank
    2_000: sized(0.135, (10, 28, 14), 0.21),
    10_000: sized(0.07, (20, 50, 20), 0.108),
    40_000: sized(0.041, (32, 80, 32), 0.063),
}


def race(name: str, size: int) -> Row:
    rows, b, residual = split(problem := load(f"{name}-{size}"))
    solve = partial(with_parcg, problem, rows, b)
    solve()  # compiles
    theirs: dict[str, Callable[[], Outcome]] = {
        each: partial(with_petsc, problem, rows, b, each, PEERS[each]) for each in RIVALS[name]
    }
    (x, row), best = in_turn(solve, theirs, residual, REPEATS if size < 40_000 else REPEATS // 3)
    assert best is not None, f"no peer solved {name}"
    return {"problem": name, "rows_per_rank": size, "residual": residual(x), **row, **best[1]}


if __name__ == "__main__":
    if sys.argv[1:] == ["assemble"]:
        store({f"{name}-{size}": make for size in SIZES for name, make in SIZES[size].items()}, [])
    else:
        races = (race(name, size) for size in SIZES for name in RIVALS)
        record("few_rows", races, peer.VERSIONS)
