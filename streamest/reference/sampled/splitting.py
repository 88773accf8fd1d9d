"""Branches of a trajectory, which sample the rare states that hold much of the information."""

from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.propagation.constant.tables import PropagatorTables
from streamest.simulation.gillespie import Walker, land
from streamest.simulation.random import RandomStream, uniform
from streamest.simulation.simd import copy_state, dot, inlined_kernel, inner_kernel

LEVELS = 24

Place = tuple[float, float, float, float, float, float, float]


class Totals(NamedTuple):
    """Sums over trajectories, for each of B stretches.

    Attributes:
        information: the integral of the rate formula, lower triangle; (B, P, P).
        controls: each detector's clicks less the integral of its current; then the integral of what has the
            stretch's length as its mean. (B, D + 1).
        squares: tr ξ_i tr ξ_j at the end of the stretch, lower triangle; (B, P, P).
        other: the clicks in a stretch of time, or the time of a stretch of clicks; then tr ρ² at its end.
            (B, 2).
        sensitivity: the mean of `sensitivity` over the ways that each wait can end, (P,).
        rarities: how many branches began after a silence whose chance was about 10^−k, (12,).
        score: scratch for tr ξ, (P,).
    """

    information: Floats
    controls: Floats
    squares: Floats
    other: Floats
    sensitivity: Floats
    rarities: Floats
    score: Floats


class Splitting(NamedTuple):
    """How trajectories branch, and the stack of the branches to be followed.

    The information to come grows with the state's sensitivity s, whose tail is heavy: an unlikely click can
    raise it a thousandfold. So a state has the level k = ⌊log₂ (scales · s)⌋, is visited 2^k times as often
    as by chance, and counts 2^−k. The extra visits come from branches, which start from every click that
    could have raised the level, and end when they fall below the level of their birth. The sum is unbiased.

    Attributes:
        allowance: after this many waits, most branches are dropped and the rest count for them.
        scales: (P,).
        states, blind: (S, 1 + P, n) and (S, D), with S = (LEVELS + 2)(2D + 1).
        places: the stretch, what is left of it, the level, the least and the greatest level of birth, the
            number of copies, and the weight that dropped branches left to them; (S, 7).
    """

    allowance: float
    scales: Floats
    states: Floats
    blind: Floats
    places: Floats


@inner_kernel
def stack_branches(
    tables: PropagatorTables,
    walker: Walker,
    random: RandomStream,
    splitting: Splitting,
    totals: Totals,
    detector: int,
    place: Place,
    weight: float,
    top: int,
) -> int:
    """Stack the branches that are due to each way of ending this wait, and return the new top.

    Whichever `detector` was drawn, all count by their chances; −1 says that the wait ended with no click.
    """
    level, boost = int(place[2]), place[6]
    for d in range(min(detector, 0), len(walker.blind) if detector >= 0 else 0):
        chance, branch = walker.scratch[d] if d >= 0 else 1.0, splitting.states[top]
        if chance < 1e-12:
            continue
        chance *= weight
        land(tables, walker, d, branch, splitting.blind[top])
        take_score(tables, branch, totals.score, 0.0)
        for p in range(1, len(branch)):
            totals.sensitivity[p - 1] += boost / (1 << level) * chance * sensitivity(tables, branch, p)
        raised = level_of(tables, branch, splitting.scales)
        if raised > level:
            copies, high = np.floor(chance * ((1 << (raised - level)) - 1) + uniform(random)), float(raised)
            set_place(splitting.places, top, (place[0], place[1], high, level + 1.0, high, copies, boost))
            top += copies > 0
    return top


@inner_kernel
def take_branch(
    splitting: Splitting, random: RandomStream, depth: int, waits: int, state: Floats, blind: Floats
) -> tuple[int, int, float]:
    """Load the top of the stack, with its place in the last row of `places`.

    Returns the new depth, the level of birth, and the weight: 0 if there is nothing to follow.
    """
    place = splitting.places[depth - 1]
    least, birth, copies, boost = int(place[3]), int(place[4]), place[5], place[6]
    place[5] -= 1
    if copies == 0:
        return depth - 1, 0, 0.0
    if birth and waits > splitting.allowance:
        chance, place[5] = (splitting.allowance / waits) ** 8, 0.0
        boost = boost * copies / chance if uniform(random) < chance else 0.0
    # Each level of birth has twice as many branches as the one below.
    pick = 1 + uniform(random) * ((2 << (birth - least)) - 1)
    while pick < 1 << (birth - least):
        birth -= 1
    transfer(splitting.states[depth - 1], splitting.blind[depth - 1], state, blind)
    for i in range(len(place)):
        splitting.places[-1, i] = place[i]
    return depth - (place[5] == 0), birth, boost


@inner_kernel
def transfer(state: Floats, blind: Floats, new_state: Floats, new_blind: Floats) -> None:
    copy_state(state, new_state)
    for d in range(len(blind)):
        new_blind[d] = blind[d]


@inlined_kernel
def set_place(places: Floats, top: int, place: Place) -> None:
    for i in range(len(place)):
        places[top, i] = place[i]


@inner_kernel
def sensitivity(tables: PropagatorTables, state: Floats, part: int) -> float:
    """‖∂ρ‖² + Σ (∂p)²/p over the populations: a cheap measure of what the state holds on one parameter."""
    total: float = dot(state, part, state, part)
    for i in range(state.shape[1]):
        if tables.trace[0, i] == 1:
            total += state[part, i] ** 2 / (abs(state[0, i]) + 1e-12)
    return total


@inner_kernel
def level_of(tables: PropagatorTables, state: Floats, scales: Floats) -> int:
    importance, level = 0.0, 0
    for p in range(1, state.shape[0]):
        importance += scales[p - 1] * sensitivity(tables, state, p)
    while importance >= 2 and level < LEVELS:
        importance, level = importance / 2, level + 1
    return level


@inner_kernel
def take_score(tables: PropagatorTables, state: Floats, score: Floats, weight: float) -> None:
    """Move tr ξ into `score`, which leaves the derivative of the normalised state."""
    for p in range(1, state.shape[0]):
        change = dot(tables.trace, 0, state, p)
        score[p - 1] += weight * change
        for i in range(state.shape[1]):
            state[p, i] -= change * state[0, i]
