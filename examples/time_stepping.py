"""A moving heat source, by backward Euler. One `Solver` does all the steps, and recycles their solutions."""

import numpy as np
import scipy.sparse as sp

import parcg

n, steps, dt = 63, 60, 2e-3
h, K = 1 / (n + 1), parcg.gallery.poisson2d(n)  # the stencil (−1, −1, 4, −1, −1), zero on the boundary
layout = K.rows
y, x = (h * (k + 1) for k in np.divmod(np.arange(layout.start, layout.stop), n))
identity = sp.eye_array(len(x), n * n, k=layout.start)  # the local rows
A = parcg.Matrix.from_local(identity + dt / h**2 * K.to_local())


def exact(t: float) -> np.ndarray:
    """A warm spot that goes round in a circle."""
    squares = (x - 0.5 - 0.2 * np.cos(10 * t)) ** 2 + (y - 0.5 - 0.2 * np.sin(10 * t)) ** 2
    return np.exp(-30 * squares)


def run(recycle: int) -> tuple[int, float]:
    # Against the first residual, the tolerance bounds the error in a step's change, however small that is.
    solver = parcg.Solver(A, rtol=1e-6, relative_to="start", recycle=recycle)
    u, iterations = exact(0), 0
    for step in range(1, steps + 1):
        source = A @ exact(step * dt) - exact((step - 1) * dt)  # made to fit the solution
        result = solver.solve(u + source, x0=u)
        u, iterations = result.x, iterations + result.iterations
    return iterations, layout.norm(u - exact(steps * dt)) / layout.norm(u)


(recycled, error), (plain, _) = run(16), run(0)
if layout.comm.rank == 0:
    print(f"{recycled} iterations in {steps} steps, against {plain} without recycling; error {error:.1e}")
assert error < 1e-6 and recycled < plain / 2
