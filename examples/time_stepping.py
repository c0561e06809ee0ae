"""The heat equation by Crank-Nicolson. One `Solver` does all the steps, each from the previous solution."""

import numpy as np
import scipy.sparse as sp

import parcg

n, steps, dt = 63, 50, 2e-4
h, K = 1 / (n + 1), parcg.gallery.poisson2d(n)  # the stencil (−1, −1, 4, −1, −1), zero on the boundary
layout = K.rows
y, x = (h * (k + 1) for k in np.divmod(np.arange(layout.start, layout.stop), n))


def exact(t: float) -> np.ndarray:
    waves = ((1, 1), (2, 3), (4, 1))
    return sum(
        (
            np.exp(-(a * a + b * b) * np.pi**2 * t) * np.sin(a * np.pi * x) * np.sin(b * np.pi * y)
            for a, b in waves
        ),
        start=0 * x,
    )


ratio = dt / (2 * h * h)
identity = sp.eye_array(len(x), n * n, k=layout.start)  # the local rows
solver = parcg.Solver(parcg.Matrix.from_local(identity + ratio * K.to_local()))

u, warm, cold = exact(0), 0, 0
for _ in range(steps):
    b = u - ratio * (K @ u)
    result = solver.solve(b, x0=u)
    u, warm = result.x, warm + result.iterations
    cold += solver.solve(b).iterations  # only for comparison

error = layout.norm(u - exact(steps * dt)) / layout.norm(u)
if layout.comm.rank == 0:
    print(f"{warm} iterations in {steps} steps, against {cold} from zero; relative error {error:.1e}")
assert error < 2e-3 and warm < cold
