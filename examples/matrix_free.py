"""Poisson's equation with a matrix-free five-point stencil that does its own halo exchange."""

import numpy as np
from mpi4py import MPI

import parcg

comm, n = MPI.COMM_WORLD, 99
h = 1 / (n + 1)
layout = parcg.Layout.even(n * n, block_size=n)  # each rank owns whole lines of the grid
below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
padded = np.zeros(((layout.stop - layout.start) // n + 2, n + 2))  # with ghost and boundary points


def minus_laplacian(x: np.ndarray) -> np.ndarray:
    u = padded
    u[1:-1, 1:-1] = x.reshape(-1, n)
    comm.Sendrecv(u[-2], above, recvbuf=u[0], source=below)
    comm.Sendrecv(u[1], below, recvbuf=u[-1], source=above)
    return (4 * u[1:-1, 1:-1] - u[:-2, 1:-1] - u[2:, 1:-1] - u[1:-1, :-2] - u[1:-1, 2:]).ravel() / h**2


y, x = (h * (k + 1) for k in np.divmod(np.arange(layout.start, layout.stop), n))
exact = x * (1 - x) * y * (1 - y)  # the stencil is exact for it
A = parcg.Operator(minus_laplacian, layout, diagonal=np.full(len(x), 4 / h**2))
result = parcg.solve(A, 2 * (x * (1 - x) + y * (1 - y)))

error = layout.norm(result.x - exact) / layout.norm(exact)
if comm.rank == 0:
    print(f"{result}\nrelative error {error:.1e}")
assert error < 1e-7
