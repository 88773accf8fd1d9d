"""The paper's rate formula, integrated over one wait.

    dF_ij/dt = E[Σ_d ∂_i I_d ∂_j I_d / I_d],     I_d = tr J_d ρ

ρ is the state given the clicks so far, and I_d the current of live detector d.
"""

from streamest.arrays import Floats, Integers
from streamest.propagation.constant.tables import PropagatorTables
from streamest.simulation.gillespie import Walker, drift
from streamest.simulation.random import RandomStream, uniform
from streamest.simulation.simd import copy_state, dot, inner_kernel, multiply

# A silence less likely than this is followed only now and then, with a weight that makes up for it.
ROULETTE = 1e-11


@inner_kernel
def expected_information(
    tables: PropagatorTables,
    walker: Walker,
    random: RandomStream,
    cells: Integers,
    mode: int,
    limit: float,
    share: float,
    information: Floats,
    counts: Floats,
) -> tuple[float, float]:
    """Add `share` of an unbiased estimate of ∫ S(τ) Σ_d ∂I_d ∂I_dᵀ/I_d dτ over the coming wait.

    S is the chance that the wait lasts τ, and I_d the current of live detector d. Weighting by S averages
    over the wait in place of drawing it, so that a rare long silence adds no noise. The axis is cut into
    `cells[k]` cells of 2^k steps for k = 0, 1, …, and each holds one node at a uniformly random position.
    Neighbouring nodes lie one entry of the tables apart.

    By the same quadrature, takes ∫ S I_d dτ from `counts`, and returns ∫ S dτ and ∫ S Σ_d I_d dτ.
    """
    parts, slopes = walker.state.shape[0], walker.scratch
    place, width, at = 0, 1.0, uniform(random)
    floor = ROULETTE * (1 - uniform(random))
    here, there = walker.probe, walker.other
    copy_state(walker.state, here)
    drift(tables, walker, here, mode, at)
    duration, clicks, used = 0.0, 0.0, 0
    while at < limit:
        survival = dot(tables.trace, 0, here, 0)
        if not survival > floor:
            break
        weight = share * width * max(1.0, ROULETTE / survival)
        duration += weight * survival
        for d in range(len(walker.blind)):
            density = dot(tables.currents, d * parts, here, 0)
            if walker.blind[d] > 0 or density <= 1e-22 * survival:
                continue
            clicks += weight * density
            counts[d] -= weight * density
            current, scale = density / survival, weight / density
            for p in range(1, parts):
                slopes[p] = (
                    dot(tables.currents, d * parts, here, p)
                    + dot(tables.currents, d * parts + p, here, 0)
                    - current * dot(tables.trace, 0, here, p)
                )
                for q in range(1, p + 1):
                    information[p - 1, q - 1] += scale * slopes[p] * slopes[q]
        stride, used = place, used + 1
        at += width
        if used >= cells[place] and place < len(cells) - 1:
            if uniform(random) < 0.5:  # The node falls in the second half of the wider cell.
                stride += 1
                at += width
            place, width, used = place + 1, 2 * width, 0
        level, digit = stride // tables.bits, 1 << (stride % tables.bits)
        entry = (mode * tables.levels + level) * ((1 << tables.bits) - 1) + digit - 1
        multiply(tables.entries, entry, here, there)
        here, there = there, here
    return duration, clicks
