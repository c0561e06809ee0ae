#!/usr/bin/env bash
# The benchmarks behind docs/performance.md: all of them, or those named. `make bench` runs this.
# Each function replaces the entry of its own name in build/results.json. With PUBLISH=1, that entry is then
# copied to benchmarks/results.json, and at the end the pages and the charts are made again.
# The names `coupled`, `wide`, `cluster` and `regret` each stand for the three functions that begin with them.
set -euo pipefail
cd "$(dirname "$0")"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 BLIS_NUM_THREADS=1

on() {
  local ranks=$1
  shift
  timeout 3600 mpiexec --bind-to core -n "$ranks" python "$@" </dev/null
}

# conda's environment has Gmsh. Elsewhere its wheel needs Debian's libglu1-mesa libgl1 libxcursor1 libxft2
# libxinerama1 libxrender1, and Debian's MUMPS needs libopenblas0-serial to be fast.
assemble() {
  python -c 'import gmsh' 2>/dev/null || pip install -q gmsh
  python "$@"
}

field() {
  assemble field_problems.py
  on 2 field.py
}

voxels() {
  python voxel_problems.py
  on 2 field.py pores composite bubbles bubbles-2d unit-diagonal --entry voxels \
    --peers "BoomerAMG, aggressive, ℓ1" "BoomerAMG, HMIS, ℓ1" ICC
}

field_ranks() {
  assemble field_problems.py
  for ranks in 1 16; do timeout 3600 mpiexec -n $ranks python field_ranks.py </dev/null; done
}

coupled_race() {
  assemble coupled_problems.py
  on 2 coupled.py
}

coupled_growth() {
  assemble coupled_problems.py
  on 2 growth.py coupled growth
}

coupled_ranks() {
  assemble coupled_problems.py
  for ranks in 1 16; do timeout 3600 mpiexec -n $ranks python growth.py coupled ranks </dev/null; done
}

wide_race() {
  assemble wide_problems.py
  on 2 wide.py
}

wide_growth() {
  assemble wide_problems.py
  on 2 growth.py wide growth
}

wide_ranks() {
  assemble wide_problems.py
  for ranks in 1 16; do timeout 3600 mpiexec -n $ranks python growth.py wide ranks </dev/null; done
}

regret_wide() {
  assemble wide_problems.py
  on 2 regret.py wide
}

regret_field() {
  assemble field_problems.py
  on 2 regret.py field
}

regret_coupled() {
  assemble coupled_problems.py
  on 2 regret.py coupled
}

gmres() {
  on 2 unsymmetric.py gmres
}

as_pc() {
  assemble field_problems.py linear bracket
  on 2 unsymmetric.py as_pc
}

sequences() {
  on 2 sequences.py
}

repeated() {
  assemble field_problems.py linear bracket thin
  assemble coupled_problems.py navier-stokes transport
  assemble wide_problems.py richards black-oil hot-rock
  on 2 repeated.py
  on 1 repeated.py serial
}

costs() {
  on 2 costs.py
}

direct() {
  on 1 direct.py
  on 2 direct.py
}

speed() {
  on 2 speed.py --repeats 7
}

irregular() {
  on 2 speed.py --entry irregular --problems delaunay --repeats 3
}

small() {
  on 2 small.py
}

few_rows() {
  assemble few_rows.py assemble
  on 2 few_rows.py
}

bandwidth() {
  on 2 bandwidth.py
}

serial() {
  on 1 serial_peers.py
}

minres() {
  on 2 speed.py --entry minres --method minres --preconditioners jacobi --problems diffusion --repeats 3
}

memory() {
  for preconditioner in jacobi ic; do for solver in parcg sbaij; do
    on 2 memory.py $solver $preconditioner
  done; done
}

amg() {
  on 2 speed.py --entry amg --preconditioners amg --problems diffusion,tetrahedra,elasticity,diffusion2d --repeats 3
}

amg_memory() {
  for problem in diffusion tetrahedra elasticity diffusion2d; do for solver in parcg gamg boomeramg; do
    on 2 memory.py $solver amg --problem $problem --entry amg_memory
  done; done
}

amg_ranks() {
  for ranks in 1 64; do timeout 3600 mpiexec -n $ranks python amg_ranks.py </dev/null; done
}

partitions() {
  assemble field_problems.py bracket
  timeout 3600 mpiexec -n 16 python partitions.py </dev/null
}

multigrid() {
  on 2 multigrid.py
}

matrices() {
  on 1 matrices.py
}

chen_carson() {
  on 1 chen_carson.py
}

variants() {
  on 2 variants.py
}

# The clock is for MPICH, and needs a C compiler. 64 ranks take about 14 GB.
simulated() {
  local ranks=$1 clock=$PWD/../build/cluster_clock.so mpi
  shift
  mpi=$(dirname "$(dirname "$(command -v mpiexec)")")
  cc -O2 -shared -fPIC cluster_clock.c -o "$clock" -I"$mpi/include" -L"$mpi/lib" -Wl,-rpath,"$mpi/lib" -lmpi -lm
  timeout 3600 mpiexec -n "$ranks" -genv LD_PRELOAD "$clock" python -m mpi4py cluster.py "$@" </dev/null
}

cluster_strong() {
  assemble cluster_problems.py 8 32 64
  for ranks in 8 32 64; do simulated $ranks strong; done
  CLUSTER_LATENCY=2e-5 simulated 32 strong
}

cluster_weak() {
  for ranks in 8 64; do simulated $ranks weak; done
}

cluster_predicted() {
  simulated 32 models
  python cluster_predictions.py 32
}

many_ranks() {
  for ranks in 8 32; do timeout 3600 mpiexec -n $ranks python memory.py parcg ic --entry many_ranks </dev/null; done
}

startup() {
  python startup.py diffusion3d:100 poisson2d:30 "elasticity3d:12 --preconditioner amg"
}

reading() {
  for entries in 1000000 10000000; do for ranks in 1 2; do on $ranks reading.py $entries; done; done
}

all="field voxels field_ranks coupled wide regret gmres as_pc sequences repeated speed irregular minres small few_rows bandwidth serial memory many_ranks amg amg_memory multigrid amg_ranks cluster partitions variants startup reading"
if [ -n "${PARCG_MATRICES:-}" ]; then
  all="$all matrices direct chen_carson"
elif [ $# = 0 ]; then
  echo "PARCG_MATRICES is not set, so the public matrices are left out"
fi

python problems.py diffusion diffusion2d tetrahedra elasticity delaunay
benchmarks=
for name in ${@:-$all}; do
  if [ "$name" = coupled ] || [ "$name" = wide ]; then name="${name}_race ${name}_growth ${name}_ranks"; fi
  if [ "$name" = cluster ]; then name="cluster_strong cluster_weak cluster_predicted"; fi
  if [ "$name" = regret ]; then name="regret_wide regret_field regret_coupled"; fi
  benchmarks="$benchmarks $name"
done
for benchmark in $benchmarks; do
  python results.py clear "$benchmark"
  "$benchmark"
  if [ "${PUBLISH:-}" = 1 ]; then
    python results.py publish "$benchmark"
  fi
done
if [ "${PUBLISH:-}" = 1 ]; then
  python pages.py
fi
