"""Products and solves with a strictly lower triangle L in CSR, with ascending columns.

`sell`, `bsr`, `dia_solves` and `dia` hold the same kernels for other formats.
"""

from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inner, kernel
from parcg.kernels.formats.chunks import sum_behind


@kernel
def spmv(
    indptr: Indices,
    indices: Indices,
    values: Vector,
    reach: int,
    diagonal: Vector,
    p: Vector,
    z: Vector,
    advance: bool,
    x: Vector,
    alpha: float,
    beta: float,
    parts: Vector,
) -> int:
    """If `advance`, x += αp and p = z + βp. Then z = (L + D + Lᴴ)p.

    Unless `parts` is empty, it also gets partial sums of p·z, one for each segment of STRETCH rows. `reach`
    is the bandwidth, so a segment that far behind the current row is final, and is summed while it is still
    in the cache. Returns the number of segments summed. To compute p·z from L's terms alone would be
    cheaper, but loses digits and costs iterations.
    """
    n, summed = uint64(len(p)), ZERO
    for i in range(n):
        pi = p[i]
        if len(parts):
            summed = sum_behind(i, reach, p, z, parts, summed)
        if advance:
            x[i] += alpha * pi
            pi = p[i] = z[i] + beta * pi
        below = 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, value = indices[k], values[k]
            below += value * p[j]  # j < i, so p[j] is already updated, and the old z[j] is not needed
            z[j] += value.conjugate() * pi
        z[i] = below + diagonal[i] * pi
    return summed


@kernel
def add_magnitudes(
    indptr: Indices, indices: Indices, values: Vector, mirrored: bool, x: Vector, y: Vector
) -> None:
    """y += |L|x, and if `mirrored`, y += |L|ᵀx."""
    for i in range(uint64(len(y))):
        total, xi = y[i], x[i] if mirrored else 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, size = indices[k], abs(values[k])
            total += size * x[j]
            if mirrored:
                y[j] += size * xi
        y[i] = total


@kernel
def forward(
    indptr: Indices, indices: Indices, values: Vector, scale: Vector, r: Vector, alpha: float, z: Vector
) -> tuple[float, float]:
    """r −= αz, then z = (I + L)⁻¹(scale·r). Returns r·r and z·z."""
    rr = zz = 0.0
    for i in range(uint64(len(r))):
        ri = r[i] = r[i] - alpha * z[i]
        zi = scale[i] * ri
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            zi -= values[k] * z[indices[k]]
        z[i] = zi
        rr += inner(ri, ri)
        zz += inner(zi, zi)
    return rr, zz


@kernel
def backward(indptr: Indices, indices: Indices, values: Vector, scale: Vector, z: Vector) -> None:
    """z = scale·(I + L)⁻ᴴz."""
    i = uint64(len(z))
    while i > ZERO:
        i -= ONE
        zi = z[i]
        z[i] = scale[i] * zi
        k, first = uint64(indptr[i + ONE]), uint64(indptr[i])
        while k > first:  # start nearest the diagonal, because the next row depends on that entry
            k -= ONE
            z[indices[k]] -= values[k].conjugate() * zi
