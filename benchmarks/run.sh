#!/usr/bin/env bash
# The benchmarks behind docs/performance.md: all of them, or those named. `make bench` runs this.
set -euo pipefail
cd "$(dirname "$0")"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

on() {
  local ranks=$1
  shift
  timeout 3600 mpiexec -bind-to core -n "$ranks" python "$@" </dev/null
}

speed() {
  on 2 speed.py --repeats 7
  on 1 speed.py --repeats 3
}

irregular() {
  on 2 speed.py --problems delaunay --repeats 3
}

small() {
  on 2 small.py
}

bandwidth() {
  on 2 bandwidth.py
}

serial() {
  on 1 serial_peers.py
}

minres() {
  on 2 speed.py --method minres --preconditioners jacobi --problems diffusion --repeats 3
}

memory_heading() {
  printf '\n| problem | preconditioner | ranks | solver | peak, MB |\n|---|---|--:|---|--:|\n'
}

memory() {
  memory_heading
  for preconditioner in jacobi ic; do for ranks in 1 2; do for solver in parcg sbaij; do
    on $ranks memory.py $solver $preconditioner
  done; done; done
}

amg() {
  on 2 speed.py --preconditioners amg --problems diffusion,tetrahedra,elasticity,diffusion2d --repeats 3
  memory_heading
  for problem in diffusion tetrahedra elasticity diffusion2d; do for solver in parcg gamg boomeramg; do
    on 2 memory.py $solver amg --problem $problem
  done; done
}

multigrid() {
  on 2 multigrid.py
}

matrices() {
  on 1 matrices.py
}

variants() {
  on 2 variants.py
}

many_ranks() {
  memory_heading
  for ranks in 2 8 32; do timeout 3600 mpiexec -n $ranks python memory.py parcg ic </dev/null; done
}

startup() {
  python startup.py poisson2d:30 "diffusion3d:100" "elasticity3d:12 --preconditioner amg"
}

reading() {
  printf '\n| entries | reader | ranks | seconds | ratio to SciPy | peak, MB |\n|--:|---|--:|--:|--:|--:|\n'
  for entries in 1000000 10000000; do for ranks in 1 2; do on $ranks reading.py $entries; done; done
}

python problems.py diffusion diffusion2d tetrahedra elasticity delaunay
all="speed irregular small bandwidth serial minres memory amg multigrid matrices variants many_ranks startup reading"
for benchmark in ${@:-$all}; do "$benchmark"; done
