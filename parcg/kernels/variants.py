"""All the vector work of an iteration of CG's variants, in one pass.

With `is_diagonal`, M⁻¹ is division by `divisors`, or without any the identity, and is applied on the way.
"""

from numba import uint64

from parcg.arrays import Vector
from parcg.kernels.compiling.jit import inner, summing_kernel


@summing_kernel
def single_reduction_step(
    vectors: tuple[Vector, ...],
    lengths: tuple[float, float],
    alpha: float,
    beta: float,
    is_diagonal: bool,
    divisors: Vector,
) -> tuple[float, float]:
    """p = z + βp, s = w + βs. Then r −= αs, z = M⁻¹r, and r·r and r·z; or else only z = s.

    Unless the first of the `lengths` is zero, x takes a step along the old p and one along the new.
    """
    (x, r, p, s, z, w), (earlier, length) = vectors, lengths
    rr = rz = 0.0
    for i in range(uint64(len(r))):
        old = p[i]
        pi = p[i] = z[i] + beta * old
        zi = s[i] = w[i] + beta * s[i]
        if earlier:
            x[i] += earlier * old + length * pi
        if is_diagonal:
            ri = r[i] = r[i] - alpha * zi
            zi = ri * (1.0 / divisors[i]) if len(divisors) else ri
            rr, rz = rr + inner(ri, ri), rz + inner(ri, zi)
        z[i] = zi
    return rr, rz


@summing_kernel
def pipelined_step(
    vectors: tuple[Vector, ...], unit: float, alpha: float, beta: float, is_diagonal: bool, divisors: Vector
) -> tuple[float, float, float, float, float]:
    """As `System.predict`. If M is diagonal, z, Mw and Mu are neither read nor written."""
    x, r, z, p, s, Ms, w, Mw, u, Mu = vectors
    rr = rz = ps = rMs = sMs = 0.0
    length = unit * alpha
    for i in range(uint64(len(r))):
        x[i] += length * p[i]
        ri = r[i] = r[i] - alpha * s[i]
        wi = w[i] = w[i] - alpha * u[i]
        si = s[i] = wi + beta * s[i]
        if is_diagonal:
            inverse = 1.0 / divisors[i] if len(divisors) else 1.0
            zi, Msi = ri * inverse, si * inverse
        else:
            zi = z[i] = z[i] - alpha * Ms[i]
            Mwi = Mw[i] = Mw[i] - alpha * Mu[i]
            Msi = Mwi + beta * Ms[i]
        pi = p[i] = zi + beta * p[i]
        Ms[i] = Msi
        rr, rz, ps = rr + inner(ri, ri), rz + inner(ri, zi), ps + inner(pi, si)
        rMs, sMs = rMs + inner(ri, Msi), sMs + inner(si, Msi)
    return rr, rz, ps, rMs, sMs
