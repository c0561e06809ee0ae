"""parcg's defaults against PETSc, hypre and MUMPS on the further kinds of problem. Run it under mpiexec.

The time runs from local CSR arrays to the solution, for the problem's own b or a random one, and a true
relative residual of 1e-6. Both sides are told the block size, the coordinates, and three or more fields.
"""

import argparse

import peer
from coupled import GMRES, MUMPS, race, schur
from racing import boomeramg
from results import record
from wide_problems import PROBLEMS

_SPLIT = " ".join(f"-fieldsplit_{k}_pc_type {boomeramg(f'fieldsplit_{k}_')}" for k in range(3))
_CG = "cg"
PEERS = {
    "Jacobi": ("jacobi", _CG),
    "ICC": ("bjacobi -sub_pc_type icc", _CG),
    "GAMG": ("gamg", _CG),
    "BoomerAMG, HMIS": (boomeramg(), GMRES),
    "ILU": ("bjacobi -sub_pc_type ilu", GMRES),
    "ILU, BiCGStab": ("bjacobi -sub_pc_type ilu", "bcgs -ksp_pc_side right"),
    "ILU, overlap": ("asm -sub_pc_type ilu", GMRES),
    "field split, HMIS": (f"fieldsplit -fieldsplit_ksp_type preonly {_SPLIT}", GMRES),
    "Schur, HMIS + Jacobi": (schur(boomeramg("fieldsplit_0_", strong_threshold=0.5), "jacobi"), GMRES),
    "Schur, aggressive + Jacobi": (schur(boomeramg("fieldsplit_0_", agg_nl=1), "jacobi"), GMRES),
    "MUMPS, Cholesky": (f"cholesky {MUMPS}", _CG),
    "MUMPS, LDLᵀ": (f"cholesky {MUMPS}", GMRES),
    "MUMPS, LU": (f"lu {MUMPS}", GMRES),
}
# The fastest on each problem, and any that may come close. For the others, see --peers.
FASTEST = {
    "Jacobi": "contact grad-div modal-dg",
    "ICC": "contact grad-div modal-dg cut-cells",
    "BoomerAMG, HMIS": "richards",
    "ILU": "richards euler",
    "ILU, BiCGStab": "richards euler black-oil",
    "field split, HMIS": "black-oil hot-rock",
    "Schur, HMIS + Jacobi": "convection-cell",
    "Schur, aggressive + Jacobi": "convection-cell",
    "MUMPS, Cholesky": "roof contact incompressible",
    "MUMPS, LDLᵀ": "tight-rock",
    "MUMPS, LU": "three-field-biot hot-rock",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="default: the fastest on each problem")
    arguments = parser.parse_args()

    def peers(name: str) -> dict[str, tuple[str, str]]:
        fastest = (each for each in PEERS if name in FASTEST.get(each, "").split())
        return {each: PEERS[each] for each in arguments.peers or fastest}

    record("wide_race", (race(name, peers(name)) for name in arguments.problems), peer.VERSIONS)


if __name__ == "__main__":
    main()
