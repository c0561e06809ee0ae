"""The vector updates of one iteration of single-reduction or pipelined CG, fused into one pass.

With `is_diagonal`, the pass applies M⁻¹ too: division by `divisors`, or the identity if that is empty.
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
    """p = z + βp and s = w + βs. If `is_diagonal`, then r −= αs and z = M⁻¹r, and otherwise z = s.

    Returns r·r and r·z if `is_diagonal`. Unless lengths[0] is zero, x also takes two steps at once:
    x += lengths[0]·(old p) + lengths[1]·(new p).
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
    """x += unit·αp, (r, z, w, Mw) −= α(s, Ms, u, Mu), and then (p, s, Ms) = (z, w, Mw) + β(p, s, Ms).

    Returns r·r, r·z, p·s, r·Ms and s·Ms. If M is diagonal, z, Mw and Mu are neither read nor written.
    """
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
