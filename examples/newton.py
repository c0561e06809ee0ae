"""Newton's method for −Δu + u³ = f. The Jacobian keeps its pattern, so it is updated and not built again."""

import numpy as np
import scipy.sparse as sp

import parcg

n = 63
h, K = 1 / (n + 1), parcg.gallery.poisson2d(n)
layout, stiffness = K.rows, K.to_local() / h**2
y, x = (h * (k + 1) for k in np.divmod(np.arange(layout.start, layout.stop), n))
exact = 8 * np.sin(np.pi * x) * np.sin(np.pi * y)
f = K @ exact / h**2 + exact**3


def jacobian(u: np.ndarray) -> sp.csr_array:
    return stiffness + sp.diags_array(3 * u**2, offsets=layout.start, shape=stiffness.shape)


u = np.zeros(layout.count)
J = parcg.Matrix.from_local(jacobian(u))
solver = parcg.Solver(J, preconditioner="amg")
for step in range(20):
    residual = f - K @ u / h**2 - u**3
    if (relative := layout.norm(residual) / layout.norm(f)) < 1e-10:
        break
    if step:
        J.update(jacobian(u))
        solver.refresh()
    result = solver.solve(residual, rtol=min(0.1, max(relative, 1e-6)))  # early steps need little accuracy
    u += result.x
    if layout.comm.rank == 0:
        print(f"step {step}: relative residual {relative:.1e}, {result.iterations} iterations")

assert layout.norm(u - exact) < 1e-8 * layout.norm(exact) and step < 12
