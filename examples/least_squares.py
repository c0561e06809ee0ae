"""Fit a cubic spline to noisy samples by CGLS. Each rank holds its own samples, one per row."""

import numpy as np
from scipy.interpolate import BSpline

import parcg

samples, noise = parcg.Layout.even(30_000), 0.1
rng = np.random.default_rng(samples.comm.rank)
t = rng.random(samples.stop - samples.start)
curve = np.exp(-t) * np.sin(12 * t)
measured = curve + noise * rng.standard_normal(len(t))

knots = np.pad(np.linspace(0, 1, 28), 3, "edge")
A = parcg.Matrix.from_local(BSpline.design_matrix(t, knots, 3))  # 30,000 × 30
result = parcg.solve(A, measured, method="cgls")

# A fit with k coefficients retains k components of the noise, so the error is near noise·√k.
error, expected = samples.norm(A @ result.x - curve), noise * np.sqrt(A.shape[1])
if samples.comm.rank == 0:
    print(f"{result}\nerror of the fit {error:.2f}, where statistics expects {expected:.2f}")
assert result.reason is parcg.Reason.LEAST_SQUARES and error < 1.5 * expected
