"""Gillespie's method with exact waiting times: the paper's Algorithm 1, without its grid.

    S(τ) = tr exp(𝓛₀τ) ρ = u,     P(d) ∝ tr J_d exp(𝓛₀τ) ρ,     ρ ← J_d exp(𝓛₀τ) ρ / tr(…)

A wait ends where the survival S falls to a uniform random number u. S never rises, so the digits of τ are
found from the highest down. 𝓛₀ = 𝓛 − Σ J_d over the live detectors.

A state is a dual array (1 + P, n): ρ, then the monitoring operator ξ of each parameter. A map M acts on it
by the product rule, which is the paper's update

    ρ ← M ρ / tr(M ρ),     ξ ← (M ξ + ∂M ρ) / tr(M ρ),     M = J_d exp(𝓛₀τ).

Times are in the steps of the tables. No kernel allocates.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.propagation.constant.tables import PropagatorTables
from streamest.simulation.extent import LAST_TAG
from streamest.simulation.random import RandomStream, uniform
from streamest.simulation.simd import copy_state, dot, entry_kernel, inlined_kernel, inner_kernel, multiply

# Why a kernel returned.
DONE, FULL, DARK, NO_TABLE, OVERFLOW = range(5)


class Walker(NamedTuple):
    """A trajectory's state, three spare ones, each detector's blind time to come, and scratch."""

    state: Floats
    probe: Floats
    spare: Floats
    other: Floats
    blind: Floats
    scratch: Floats


def new_walker(tables: PropagatorTables) -> Walker:
    shape = tables.generators.shape[1:3]
    scratch = np.zeros(max(len(tables.series) // len(tables.modes), len(tables.dead), shape[0]))
    state, probe, spare, other = np.zeros((4, *shape))
    return Walker(state, probe, spare, other, np.zeros(len(tables.dead)), scratch)


@inlined_kernel
def _crossing(coefficients: Floats, order: int, high: float, level: float) -> float:
    """Where a falling polynomial meets `level` in [0, high]: Newton's method inside a bracket."""
    low, at = 0.0, (level - coefficients[0]) / coefficients[1]
    for _ in range(60):
        if not low <= at <= high:
            at = 0.5 * (low + high)
        value, slope = coefficients[order], 0.0
        for k in range(order - 1, -1, -1):
            slope = slope * at + value
            value = value * at + coefficients[k]
        if value > level:
            low = at
        else:
            high = at
        move = (level - value) / slope
        at += move
        if abs(move) < 1e-7 or high - low < 1e-14:  # The error left is about move²/64.
            break
    return at if low <= at <= high else low


@inner_kernel
def drift(tables: PropagatorTables, walker: Walker, state: Floats, mode: int, span: float) -> None:
    """Evolve `state` for at most one step, by the Taylor series."""
    term, spare = walker.other, walker.spare
    copy_state(state, term)
    for k in range(1, len(tables.series) // len(tables.modes)):
        multiply(tables.generators, mode, term, spare)
        factor = span / k
        for p in range(state.shape[0]):
            for i in range(state.shape[1]):
                term[p, i] = factor * spare[p, i]
                state[p, i] += term[p, i]


@inner_kernel
def wait(
    tables: PropagatorTables, walker: Walker, state: Floats, mode: int, limit: float, level: float
) -> float:
    """Evolve `state` until its trace falls to `level`, or for `limit`. Returns the time taken.

    That is less than `limit` exactly when a click is due, and infinite if the wait never ends.
    """
    spare, digits = walker.spare, (1 << tables.bits) - 1
    place, elapsed = tables.levels - 1, 0.0
    size = 2.0 ** (tables.bits * place)
    while place >= 0:
        if elapsed + size <= limit:
            before = (mode * tables.levels + place) * digits - 1
            most = int(min((limit - elapsed) / size, digits))
            digit, bit = 0, 1 << (tables.bits - 1)
            while bit:
                trial = min(digit + bit, most)
                digit = trial if dot(tables.survival, before + trial, state, 0) > level else digit
                bit >>= 1
            if digit:
                multiply(tables.entries, before + digit, state, spare)
                copy_state(spare, state)
                elapsed += digit * size
            if digit == digits and place == tables.levels - 1:
                if tables.dark and limit == np.inf:
                    return np.inf
                continue
        place -= 1
        size /= digits + 1

    order = len(tables.series) // len(tables.modes) - 1
    rest, survival = min(limit - elapsed, 1.0), 0.0
    for k in range(order, -1, -1):
        walker.scratch[k] = dot(tables.series, mode * (order + 1) + k, state, 0)
        survival = survival * rest + walker.scratch[k]
    if survival <= level:
        rest = _crossing(walker.scratch, order, rest, level)
    ended = survival > level and limit - elapsed <= 1.0

    drift(tables, walker, state, mode, rest)
    return limit if ended else elapsed + rest


@inlined_kernel
def blindness(tables: PropagatorTables, blind: Floats) -> tuple[int, float]:
    """The present mode (−1 if it has no table), and how long it lasts."""
    mask, limit = 0, np.inf
    for d in range(len(blind)):
        if blind[d] > 0:
            mask |= 1 << d
            limit = min(limit, blind[d])
    low, high = 0, len(tables.modes) - 1
    while mask and low < high:
        middle = (low + high) >> 1
        if tables.modes[middle] < mask:
            low = middle + 1
        else:
            high = middle
    return (low if tables.modes[low] == mask else -1), limit


@inner_kernel
def choose(tables: PropagatorTables, walker: Walker, elapsed: float, draw: float) -> int:
    """End a wait, with a click if `draw` is not negative. Returns the detector or −1.

    Leaves each detector's chance of that click in `walker.scratch`.
    """
    state, blind, chances = walker.state, walker.blind, walker.scratch
    total = 0.0
    for d in range(len(blind)):
        live = draw >= 0 and blind[d] <= 0
        chances[d] = max(dot(tables.currents, d * state.shape[0], state, 0), 0.0) if live else 0.0
        total += chances[d]
        blind[d] -= elapsed
    # Over a long time in a dark state the trace can sink by rounding alone. That is no click.
    if total <= 0 or (tables.dark and total <= 1e-18 * dot(tables.trace, 0, state, 0)):
        return -1
    detector = -1
    for d in range(len(blind)):
        chances[d] /= total
        detector = d if draw >= 0 and chances[d] > 0 else detector
        draw -= chances[d]
    return detector


@inner_kernel
def land(tables: PropagatorTables, walker: Walker, detector: int, state: Floats, blind: Floats) -> None:
    """Put into `state` and `blind` what a click of `detector` (−1 for none) makes of the walker."""
    source = walker.state
    for d in range(len(blind)):
        blind[d] = tables.dead[d] if d == detector else walker.blind[d]
    if detector >= 0:
        source = walker.spare
        multiply(tables.clicks, detector, walker.state, source)
    scale = 1 / dot(tables.trace, 0, source, 0)
    for p in range(state.shape[0]):
        for i in range(state.shape[1]):
            state[p, i] = source[p, i] * scale


class Snapshots(NamedTuple):
    """The state (K, 1 + P, n), not normalised, at K rising times in ticks. `taken` (1,) counts those made."""

    ticks: Floats
    states: Floats
    taken: Integers


@entry_kernel
def draw_clicks(
    tables: PropagatorTables,
    walker: Walker,
    random: RandomStream,
    ticks_per_step: float,
    tag: int,
    fraction: float,
    end: int,
    dead_ticks: Integers,
    live_from: Integers,
    tags: Integers,
    detectors: NDArray[np.int32],
    snapshots: Snapshots,
) -> tuple[int, int, int, float]:
    """Fill `tags` and `detectors` from the time tag + fraction, up to the tag `end` if that is not negative.

    Returns the reason for stopping, the number of clicks, and the new tag and fraction. `live_from` holds
    the first tag that each detector may give.
    """
    count, taken = 0, snapshots.taken
    while count < len(tags):
        mode, limit = blindness(tables, walker.blind)
        if mode < 0:
            return NO_TABLE, count, tag, fraction
        left = (end - tag - fraction) / ticks_per_step if end >= 0 else np.inf
        limit = min(limit, left)
        if taken[0] < len(snapshots.ticks):
            copy_state(walker.state, walker.probe)
        elapsed = wait(tables, walker, walker.state, mode, limit, 1 - uniform(random))
        if elapsed == np.inf:
            return DARK, count, tag, fraction
        while taken[0] < len(snapshots.ticks):
            offset = max((snapshots.ticks[taken[0]] - tag - fraction) / ticks_per_step, 0.0)
            if elapsed < min(offset, left):
                break
            copy_state(walker.probe, snapshots.states[taken[0]])
            wait(tables, walker, snapshots.states[taken[0]], mode, offset, -1.0)
            taken[0] += 1
        if elapsed >= left:
            return DONE, count, end, 0.0
        detector = choose(tables, walker, elapsed, uniform(random) if elapsed < limit else -1.0)
        land(tables, walker, detector, walker.state, walker.blind)
        fraction += elapsed * ticks_per_step
        if tag + fraction > LAST_TAG:
            return OVERFLOW, count, tag, fraction
        whole = int(fraction)
        tag += whole
        fraction -= whole
        if detector >= 0:
            tags[count] = max(tag, live_from[detector])
            detectors[count] = detector
            live_from[detector] = tags[count] + dead_ticks[detector]
            count += end < 0 or tags[count] < end
    return FULL, count, tag, fraction
