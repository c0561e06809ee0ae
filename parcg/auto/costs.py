"""The numbers behind the policy. No choice depends on the clock, so a solve can be repeated exactly."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Costs:
    """The unit is the time of an iteration of CG with IC, per nonzero on a rank.

    `benchmarks/costs.py` measures the first group. The others are thresholds and safety factors.
    """

    # The fixed cost of an iteration. It is above the measured one, to factorise small hard matrices early.
    iteration_overhead: float = 30_000
    amg_iteration: float = 3.0  # per nonzero
    amg_block_iteration: float = 1.0  # the same, for a matrix with several unknowns a node
    amg_iteration_overhead: float = 60_000
    amg_iterations_per_digit: float = 1.7
    amg_solve: float = 110.0  # per nonzero, for a set-up and one solve
    amg_solve_overhead: float = 6_000_000
    unsymmetric_surcharge: float = 1.5  # per nonzero, for an iteration of GMRES or BiCG
    direct_overhead: float = 2_000_000
    direct_ordering: float = 120.0  # per nonzero of the whole matrix
    direct_flop: float = 0.15
    direct_fill: float = 25.0  # per nonzero of the factor
    flops_per_cubed_separator: float = 40.0  # of a factorisation in a minimum degree ordering

    # The first choice. A mesh's depth is the number of layers from its boundary to its middle.
    deep_mesh: float = 50.0  # IC needs about this many iterations, and AMG is then as quick
    amg_risk: float = 2.0  # multiplies `amg_solve_overhead` except for diffusion, since multigrid may fail
    amg_adaptation: float = 2.0  # multiplies `amg_solve` if the near null vector must be found
    shallow_mesh: float = 3.0  # below this, the matrix behaves as a mass matrix does
    large_shift: float = 0.02  # an incomplete factorisation that needs this may be no better than Jacobi
    drop_tolerance: float = 0.001  # of the IC that replaces such a one
    ilu_thresholds: tuple[float, ...] = (1e-3, 1e-5)  # tried in turn on an unsymmetric matrix
    small_saddle_point: int = 500  # rows, up to which a block preconditioner's set-up takes too long
    schur_restart: int = 100  # of GMRES. A block triangle leaves outliers, which a restart would forget

    # The reviews of a running stage.
    first_review: int = 20  # iterations; each later review comes after twice as many
    horizon: float = 30.0  # a forecast is at most this many times the iterations so far
    rising_patience: float = 2.5  # after k iterations above its start, a residual needs k² over this more
    amg_acceleration: float = 2.0  # CG speeds up once it has found the few modes that multigrid misses
    amg_horizon: float = 4.0  # so the horizon is nearer too
    threshold_ilu_solve: int = 60  # the cost of a set-up and a solve with a threshold ILU, in iterations
    few_iterations: int = 25  # with Jacobi, these cost less than switching to IC
    many_iterations: int = 200  # multigrid that needs more has failed
    unblocked_iterations: int = 1_000  # the first forecast for a saddle point without a block preconditioner
    stale_iterations: int = 1_000  # the forecast at which GMRES gives up a preconditioner of earlier values
    clearly_worse: float = 2.0  # the ratio of two forecasts for which a solve goes back

    # A direct solve that nobody asked for.
    memory_share: float = 0.25  # of a rank's, which the factors may take
    mumps_speedup: float = 2.5  # over SuperLU's factorisation, on one rank; on p, it is taken √p times
    small_matrix: int = 500_000  # nonzeros, up to which an ordering is worth computing in case of doubt,
    doubt: float = 5.0  # that is, when going on costs this many orderings

    # A sequence of solves.
    recycled_solves: int = 4  # the solves that are assumed to follow, if the user recycles
    mass_row_sum: float = 0.1  # mean row sums up to this share of the diagonal may come from a time step


MODEL = Costs()
