"""The information along simulated trajectories: F_ij = E[tr ξ_i tr ξ_j], also by the rate formula."""

import math

import numpy as np

from streamest.arrays import Floats, Integers
from streamest.propagation.constant.tables import PropagatorTables
from streamest.reference.sampled.rate_formula import ROULETTE, expected_information
from streamest.reference.sampled.splitting import (
    Splitting,
    Totals,
    level_of,
    set_place,
    stack_branches,
    take_branch,
    take_score,
    transfer,
)
from streamest.simulation.gillespie import DARK, DONE, NO_TABLE, Walker, blindness, choose, land, wait
from streamest.simulation.random import RandomStream, uniform
from streamest.simulation.simd import copy_state, dot, entry_kernel

# Silences with a chance between these two are tried on purpose, before this share of the waits.
_UNLIKELY, _TRIALS = 1e-2, 0.25


@entry_kernel
def follow(
    tables: PropagatorTables,
    walker: Walker,
    random: RandomStream,
    start: Floats,
    from_click: bool,
    stretches: Floats,
    timed: bool,
    cells: Integers,
    trajectories: int,
    splitting: Splitting,
    totals: Totals,
) -> tuple[int, int]:
    """Run trajectories through `stretches` of time (if `timed`) or of clicks, adding to `totals`.

    Without `cells` the rate formula is skipped, and nothing branches. Returns the reason for stopping and
    the number of waits.
    """
    state, blind, score, places, waits = walker.state, walker.blind, totals.score, splitting.places, 0
    for _ in range(trajectories):
        copy_state(start, state)
        for d in range(len(blind)):
            blind[d] = 0.0
        if from_click:
            land(tables, walker, choose(tables, walker, 0.0, uniform(random)), state, blind)
        take_score(tables, state, score, 0.0)
        for p in range(len(score)):
            score[p] = 0.0
        stretch, left, level, birth, boost, depth, ended = 0, stretches[0], 0, 0, 1.0, 0, False
        while depth or not ended:
            if ended:
                depth, birth, boost = take_branch(splitting, random, depth, waits, state, blind)
                if boost == 0:
                    continue
                stretch, left, level = int(places[-1, 0]), places[-1, 1], int(places[-1, 2])

            mode, limit = blindness(tables, blind)
            if mode < 0:
                return NO_TABLE, waits
            if timed:
                limit = min(limit, left)
            share, controls = boost / (1 << level), totals.controls[stretch]
            watching = len(cells) > 0 and tables.modes[mode] != (1 << len(blind)) - 1
            duration, clicks = share * limit, 0.0
            if watching:
                duration, clicks = expected_information(
                    tables, walker, random, cells, mode, limit, share, totals.information[stretch], controls
                )

            # Now and then, first try a silence too unlikely to come by chance, only to branch from its end.
            # The place at `depth` is kept for this trajectory, which goes on after its branches.
            top, trial = depth + 1, watching and uniform(random) < _TRIALS
            while True:
                if trial:
                    transfer(state, blind, splitting.states[depth], splitting.blind[depth])
                    survival = _UNLIKELY * (ROULETTE / _UNLIKELY) ** uniform(random)
                    weight = survival * math.log(_UNLIKELY / ROULETTE) / _TRIALS
                else:
                    survival, weight = 1 - uniform(random), 1.0
                elapsed = wait(tables, walker, state, mode, limit, survival)
                if elapsed == np.inf:
                    return DARK, waits
                detector = choose(tables, walker, elapsed, uniform(random) if elapsed < limit else -1.0)
                clicked = 1.0 if detector >= 0 else 0.0
                after, rest = stretch, left - (elapsed if timed else clicked)
                if rest <= 0:
                    after, rest = stretch + 1, stretches[min(stretch + 1, len(stretches) - 1)]
                left_to_trials = detector >= 0 and ROULETTE <= survival <= _UNLIKELY
                if len(cells) and after < len(stretches) and trial == left_to_trials:
                    place = (float(after), rest, float(level), 0.0, 0.0, 0.0, boost)
                    first, top = (
                        top,
                        stack_branches(
                            tables, walker, random, splitting, totals, detector, place, weight, top
                        ),
                    )
                    if trial and top > first:
                        totals.rarities[int(-math.log10(survival))] += 1
                if not trial:
                    break
                transfer(splitting.states[depth], splitting.blind[depth], state, blind)
                trial = False

            if not len(cells):
                duration, clicks = elapsed, clicked
            controls[max(detector, 0)] += share * clicked
            controls[len(blind)] += duration if timed else clicks
            totals.other[stretch, 0] += clicks if timed else duration
            land(tables, walker, detector, state, blind)
            take_score(tables, state, score, 1.0)
            if after > stretch and birth == 0:
                totals.other[stretch, 1] += dot(state, 0, state, 0)
                for p in range(len(score)):
                    for q in range(p + 1):
                        totals.squares[stretch, p, q] += score[p] * score[q]
            stretch, left, level, waits = after, rest, level_of(tables, state, splitting.scales), waits + 1
            ended = stretch == len(stretches) or level < birth
            if top > depth + 1:
                transfer(state, blind, splitting.states[depth], splitting.blind[depth])
                born, copies = float(birth), 0.0 if ended else 1.0
                set_place(places, depth, (float(stretch), left, float(level), born, born, copies, boost))
                depth, ended = top, True
    return DONE, waits
