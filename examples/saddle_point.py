"""Darcy flow in mixed form, a saddle point: velocities u on faces, and pressures p in cells.

u + ∇p = 0    [ I  G ] [u]   [ 0]
   ∇·u = f    [ Gᵀ 0 ] [p] = [−f]
"""

import numpy as np

import parcg

n = 32
h, faces = 1 / n, 2 * n * (n + 1)
size = faces + n * n

# Each rank assembles some faces. A face is indexed by its normal axis, its line of cells and its place.
mine = parcg.Layout.even(faces)
face = np.arange(mine.start, mine.stop)
axis, line, place = np.unravel_index(face, (2, n, n + 1))
# A face on the boundary, where p = 0, has the weight of half a cell.
i, j, values = [face], [face], [np.where(place % n == 0, 0.5, 1.0)]
for side, sign in ((place - 1, -1), (place, 1)):
    inside = (side >= 0) & (side < n)
    cell = faces + np.where(axis == 0, line * n + side, side * n + line)[inside]
    i += [face[inside], cell]
    j += [cell, face[inside]]
    values += 2 * [np.full(len(cell), sign / h)]
A = parcg.Matrix.from_triplets(np.concatenate(i), np.concatenate(j), np.concatenate(values), (size, size))

unknown = np.arange(A.rows.start, A.rows.stop)
is_pressure = unknown >= faces
y, x = (h * (k + 0.5) for k in np.divmod(unknown - faces, n))
pressure = is_pressure * np.sin(np.pi * x) * y * (1 - y)
f = np.pi**2 * pressure + is_pressure * 2 * np.sin(np.pi * x)
result = parcg.solve(A, -f)

error = A.rows.norm(is_pressure * result.x - pressure) / A.rows.norm(pressure)
if A.rows.comm.rank == 0:
    print(f"{result}\nrelative error in the pressure {error:.1e}")
assert error < 2 * h**2
