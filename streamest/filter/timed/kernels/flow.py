"""The equation of motion where it has no closed form: within a click's jitter, or a Gaussian pulse.

A click is open while its true time may be now. For each subset S of the open clicks, x_S is the state given
that just those have happened:

    dx_S/dt = (𝓛 − Σ_d [w_d J_d − (1 − w_d) r_d]) x_S + Σ_{i ∈ S} f_i(c_i − t) A_i (J_i + r_i) x_{S∖i}.

The first sum is over the detectors that are not blind in S, and w_d is the chance that a click now would be
recorded. f is the density of the timing error, and c the tag less the delay. r is the afterpulse rate, and A
the chance of no afterpulse so far, recorded or not.
"""

import math

import numpy as np

from streamest.filter.timed.kernels.memory import (
    FADE,
    MUTE,
    NEVER,
    ROW,
    detector_at,
    elapsed,
    integer_at,
    mark_at,
    real_at,
    watch_at,
)
from streamest.jit import routine
from streamest.jit.simd import LOG2_E, Lanes, Record, decay, larger, load, splat, store
from streamest.propagation.pieces import TERMS, polynomial

# Luther's Runge-Kutta method of order six. The last row holds the weights.
_R = math.sqrt(21)
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [3, 1, 0, 0, 0, 0, 0],
        [8, 2, 8, 0, 0, 0, 0],
        [9 * _R - 21, 8 * _R - 56, 336 - 48 * _R, 3 * _R - 63, 0, 0, 0],
        [-1155 - 255 * _R, -280 - 40 * _R, -320 * _R, 63 + 363 * _R, 2352 + 392 * _R, 0, 0],
        [330 + 105 * _R, 120, 280 * _R - 200, 126 - 189 * _R, -686 - 126 * _R, 490 - 70 * _R, 0],
        [9, 0, 64, 0, 49, 49, 9],
    ]
) / np.array([[1], [1], [8], [27], [392], [1960], [180], [180]])
_NODES = _TABLEAU.sum(axis=1)
STAGES = 7


@routine
def afterpulse_hazard(detector: Record, awake: Lanes) -> tuple[Lanes, Lanes]:
    """The integral of the afterpulse rate over this long since waking, and the rate then."""
    chance, fading = load(detector.after_rows, 0), load(detector.after_rows, 1)
    left = chance * decay(larger(awake, splat(0.0)) * fading * -LOG2_E)
    return chance - left, left * fading


@routine
def afterpulse_factors(detector: Record, since: float, age: Lanes) -> tuple[Lanes, Lanes]:
    """A and r for a click whose true time is `age` before its centre."""
    if since == -np.inf:
        return splat(1.0), splat(0.0)
    hazard, rate = afterpulse_hazard(detector, since - age)
    return decay(hazard * -LOG2_E), rate


@routine
def timing_error(detector: Record, kind: int, first_age: float, age: Lanes) -> Lanes:
    """The density of the timing error (kind 0), or the chance of a greater error (kind 1)."""
    start, width, skipped = -detector.after, detector.piece, 0
    count = detector.core_pieces
    if first_age > detector.core and detector.piece_count > count:
        start, width, skipped = detector.core, detector.tail_piece, count
        count = detector.piece_count - count
    k = min(max(int((first_age - start) / width), 0), count - 1)
    place = (age - (start + (k + 0.5) * width)) * (2 / width)
    return polynomial(detector.pieces + (2 * (skipped + k) + kind) * TERMS * ROW, place)


@routine
def entries_at(g: Record, segment: Record, first_phase: float, phase: Lanes) -> int:
    """The sparse entries of 𝓛 and of each J_d at a phase."""
    if segment.components == 1:
        return int(segment.values)
    count, mixed = g.entries, g.mixed
    for i in range(count):
        store(mixed, i, load(segment.values, i))
    for c in range(1, segment.components):
        height = splat(1.0)
        for e in range(g.gaussian_count):
            for _ in range(integer_at(segment.powers, c * g.gaussian_count + e).value):
                # The rows of a Gaussian: its centre, −log₂e / 2σ², and how many neighbours reach this period.
                rows = g.gaussians + 3 * e * ROW
                nearest = np.rint((first_phase - real_at(rows, 0).value) / g.period)
                reach, total = int(real_at(rows + 2 * ROW, 0).value), splat(0.0)
                for image in range(-reach, reach + 1):
                    distance = phase - load(rows, 0) - (nearest + image) * g.period
                    total += decay(distance * distance * load(rows, 1))
                height *= total
        for i in range(count):
            store(mixed, i, load(mixed, i) + height * load(segment.values, c * count + i))
    return int(mixed)


@routine
def sparse_product(g: Record, entries: int, block: int, x: int, out: int, rows: int) -> None:
    """𝓛x (block 0) or J_d x (block 1 + d). Row n of J_d is −tr J_d."""
    starts, columns = g.starts + 8 * block * (g.n + 1), g.columns
    k = integer_at(starts, 0).value
    for i in range(rows):
        total, end = splat(0.0), integer_at(starts, i + 1).value
        while k < end:
            total += load(entries, k) * load(x, integer_at(columns, k).value)
            k += 1
        store(out, i, total)


@routine
def _weigh(g: Record, w: Record, first_time: float, time: Lanes) -> None:
    """Fill `weights` with w_d, then f A and f A r for each open click, at a time counted from the walk's."""
    count = g.detector_count
    for d in range(count):
        store(g.weights, d, splat(1.0 - watch_at(w.watches, d).muted))
    for fades in range(2 if w.ramp_count else 0):
        for k in range(w.ramp_count):
            ramp = mark_at(w.ramps, k)
            if (ramp.kind == FADE) == fades:
                age = ramp.age + load(g.shifts, ramp.shift) - time
                passed = timing_error(detector_at(g.detectors, ramp.detector), 1, ramp.age - first_time, age)
                share = load(g.weights, ramp.detector)
                change = share if fades else splat(1.0 if ramp.kind == MUTE else -1.0)
                store(g.weights, ramp.detector, share - change * passed)
    for k in range(w.open_count):
        click = mark_at(w.opens, k)
        detector, age = (
            detector_at(g.detectors, click.detector),
            click.age + load(g.shifts, click.shift) - time,
        )
        spared, rate = afterpulse_factors(detector, click.since, age)
        density = timing_error(detector, 0, click.age - first_time, age) * spared
        store(g.weights, count + 2 * k, density)
        store(g.weights, count + 2 * k + 1, density * rate)


@routine
def _weigh_unrecorded(g: Record, w: Record, first_time: float, time: Lanes) -> None:
    """After those weights, (1 − w_d) r_d: following the last settled click, then following each open one."""
    count = g.detector_count
    first = count + 2 * w.open_count
    for d in range(count):
        detector, watch = detector_at(g.detectors, d), watch_at(w.watches, d)
        if not detector.afterpulses:
            continue
        watched = splat(1.0 - watch.gone)
        for k in range(w.ramp_count):
            ramp = mark_at(w.ramps, k)
            if ramp.kind == FADE and ramp.detector == d:
                age = ramp.age + load(g.shifts, ramp.shift) - time
                watched = 1.0 - timing_error(detector, 1, ramp.age - first_time, age)
        unrecorded = larger(watched - larger(load(g.weights, d), splat(0.0)), splat(0.0))
        awake = time - load(g.shifts, 1 + d) - detector.dead
        store(g.weights, first + d, splat(0.0))
        if watch.closed_q != NEVER:
            since = elapsed(w.q, w.phase, watch.closed_q, watch.closed_phase, g.period)
            store(g.weights, first + d, unrecorded * afterpulse_hazard(detector, awake + since)[1])
        for k in range(w.open_count):
            if watch.opens >> k & 1:
                rate = afterpulse_hazard(detector, awake - mark_at(w.opens, k).age)[1]
                store(g.weights, first + count + k, unrecorded * rate)


@routine
def _excuses(g: Record, w: Record) -> bool:
    return bool(g.shared > 0 and w.open_count + w.ramp_count > 0)


@routine
def _slope(g: Record, w: Record, entries: int, x: int, out: int, rows: int) -> None:
    stride, count, jumped, weights = (g.n + 1) * ROW, g.detector_count, g.spare, g.weights
    for subset in range((1 << w.open_count) - 1, -1, -1):
        state, slope = x + subset * stride, out + subset * stride
        sparse_product(g, entries, 0, state, slope, rows)
        for d in range(count):
            watch = watch_at(w.watches, d)
            blind, fired, waiting = watch.blind, watch.opens & subset, watch.opens & ~subset
            while fired and detector_at(g.detectors, d).dead > 0:
                blind, fired = blind + 1, fired & (fired - 1)
            if blind > 0 or (watch.gone and not waiting):
                continue
            sparse_product(g, entries, 1 + d, state, jumped, rows)
            if not watch.gone:
                share = larger(load(weights, d), splat(0.0))
                for i in range(rows):
                    store(slope, i, load(slope, i) - share * load(jumped, i))
            if _excuses(g, w) and detector_at(g.detectors, d).afterpulses:
                row = d
                for k in range(w.open_count):
                    row = count + k if (watch.opens & subset) >> k & 1 else row
                excused = load(weights, count + 2 * w.open_count + row)
                for i in range(g.n):
                    store(slope, i, load(slope, i) + excused * load(state, i))
            for k in range(w.open_count if waiting else 0):
                if waiting >> k & 1:
                    target = slope + (stride << k)
                    density, extra = load(weights, count + 2 * k), load(weights, count + 2 * k + 1)
                    for i in range(rows):
                        store(target, i, load(target, i) + density * load(jumped, i) + extra * load(state, i))


@routine
def _longest_step(g: Record, w: Record, marks: int, count: int, done: float) -> float:
    """That the timing errors of these open clicks or ramps allow. It also sets their ages."""
    step = np.inf
    for k in range(count):
        mark = mark_at(marks, k)
        mark.age = elapsed(mark.q, mark.phase, w.q, w.phase, g.period)
        detector = detector_at(g.detectors, mark.detector)
        step = min(step, max(detector.step, min(detector.tail_step, mark.age - done - detector.core)))
    return step


@routine
def integrate(g: Record, w: Record, segment: Record, span: float, shift: int, rows: int) -> None:
    """Move the states on within a segment, but not the walk's clock. Row n, if included, is the loss."""
    size, x = (g.n + 1) << w.open_count, w.x
    trial = g.stages + STAGES * size * ROW
    begin, end = load(g.shifts, w.shift), span + load(g.shifts, shift)
    done, time = 0.0, begin
    while True:
        longest = min(segment.step, _longest_step(g, w, w.opens, w.open_count, done))
        longest = min(longest, _longest_step(g, w, w.ramps, w.ramp_count, done))
        steps = max(np.ceil((span - done) / longest), 1.0)
        first_step, step = (span - done) / steps, (end - time) * (1 / steps)
        for stage in range(STAGES + 1):
            target = trial if stage < STAGES else x
            for i in range(size):
                total = splat(0.0)
                for j in range(stage):
                    total += _TABLEAU[stage, j] * load(g.stages, j * size + i)
                store(target, i, load(x, i) + step * total)
            if rows == g.n:  # The rows that `_slope` leaves out hold anything.
                for i in range(rows, size, rows + 1):
                    store(target, i, splat(0.0))
            if stage < STAGES:
                first_then, then = done + _NODES[stage] * first_step, time + _NODES[stage] * step
                _weigh(g, w, first_then, then)
                if _excuses(g, w):
                    _weigh_unrecorded(g, w, first_then, then)
                entries = entries_at(g, segment, w.phase + first_then, w.phase + then)
                _slope(g, w, entries, trial, g.stages + stage * size * ROW, rows)
        if steps == 1:
            return
        done, time = done + first_step, time + step
