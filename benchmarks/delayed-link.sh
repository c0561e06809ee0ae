#!/usr/bin/env bash
# CG's three forms over TCP between two network namespaces, with delay on the link, beside the prediction;
# and a whole multigrid solve against PETSc's.
# It needs root, the environment of `make PETSC=conda`, and Debian's iproute2, vde-switch and vde-wirefilter (for kernels without netem).
# To publish the results: python benchmarks/results.py publish delayed_link delayed_solve && python benchmarks/pages.py
set -euo pipefail
cd "$(dirname "$0")"
milliseconds=${1:-2} a=parcg-a-$$ b=parcg-b-$$ folder=$(mktemp -d)
trap 'for space in $a $b; do ip netns pids $space | xargs -r kill; ip netns del $space; done; rm -rf "$folder"' EXIT
ip netns add $a
ip netns add $b
ip netns exec $a ip tuntap add wire mode tap
ip netns exec $b ip tuntap add wire mode tap
ip netns exec $a vde_switch --daemon --hub --tap wire --sock "$folder/hub" </dev/null >"$folder/log" 2>&1
ip netns exec $b setsid -f sh -c 'sleep infinity | wirefilter -v "$0":tap://wire -d "$1"' "$folder/hub" "$milliseconds" \
  </dev/null >>"$folder/log" 2>&1
for end in "$a 1" "$b 2"; do
  set -- $end
  ip -n "$1" address add "10.77.0.$2/24" dev wire
  ip -n "$1" link set wire up
  ip -n "$1" link set lo up
done
sleep 1

export OMP_NUM_THREADS=1 MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=wire
across() {
  local each=$(($1 / 2))
  shift
  timeout 300 mpiexec -n $each ip netns exec $a "$@" : -n $each ip netns exec $b "$@" </dev/null
}
python results.py clear delayed_link
for preconditioner in jacobi amg; do
  across 2 parcg scale predict diffusion2d:150 --preconditioner $preconditioner --ranks 2 --json >"$folder/prediction"
  across 2 python delayed_link.py diffusion2d:150 $preconditioner "$folder/prediction"
done
# Only some of four ranks' messages cross the link, which the prediction does not allow for.
across 4 python delayed_link.py diffusion2d:150 jacobi
across 4 python delayed_solve.py
