"""A minimal surface over a square. Scherk's surface gives the boundary values and the exact solution.

Each rank owns some nodes, and sums the areas of the cells whose first corner it owns.
"""

import numpy as np

import parcg

n = 33
h, layout = 2 / (n - 1), parcg.Layout.even(n * n)
nodes = np.arange(layout.start, layout.stop)
i, j = nodes % n, nodes // n
exact = np.log(np.cos(h * j - 1) / np.cos(h * i - 1))
free = (i % (n - 1) > 0) & (j % (n - 1) > 0)

cells = nodes[(i < n - 1) & (j < n - 1)]
# Two right triangles per cell, each listed with its right-angled vertex first.
triangles = np.hstack([[cells, cells + 1, cells + n], [cells + n + 1, cells + n, cells + 1]])
halo = parcg.Halo(layout, triangles)


def area(u: np.ndarray) -> tuple[float, np.ndarray]:
    corner, first, second = halo.fetch(u)
    a, b = first - corner, second - corner
    stretch = np.sqrt(h * h + a * a + b * b)
    gradient = halo.accumulate(h / 2 * np.array([-a - b, a, b]) / stretch)
    return h / 2 * stretch.sum(), gradient * free


result = parcg.minimize(area, np.where(free, 0.0, exact), method="lbfgs")
error = layout.norm(result.x - exact) / layout.norm(exact)
if layout.comm.rank == 0:
    print(f"{result}\nrelative error against Scherk's surface: {error:.1e}")
assert error < 1e-3
