"""A record's events through a walk: the one kernel that Python calls."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats
from streamest.filter.events import BEGIN, FIRST, KIND, RESTART, SILENCE
from streamest.filter.timed.kernels.agenda import copy_walk, drain, finish, push, schedule_ramp
from streamest.filter.timed.kernels.maps import clear, period_map, place, steady_state
from streamest.filter.timed.kernels.memory import (
    EXPONENT,
    FORBIDDEN,
    NEVER,
    NOTED,
    NOTED_EXPONENT,
    UNMUTE,
    WEIGHT,
    copy_rows,
    detector_at,
    elapsed,
    group_at,
    later,
    real_at,
    walk_at,
    watch_at,
)
from streamest.filter.timed.kernels.slow import expand, take_lone
from streamest.filter.timed.kernels.travel import travel
from streamest.jit import kernel, routine
from streamest.jit.simd import Record, leading, load, splat, store
from streamest.propagation.periodic.cycle import NUDGE


@routine
def _view(g: Record, w: Record, q: int, phase: float, d: int, ledger: int) -> None:
    """Finish a copy of the walk at an event's time, after one more click unless d is −1."""
    view = walk_at(g.ahead, 0)
    copy_walk(g, view, w)
    view.ledger = ledger
    if d >= 0:
        push(g, view, q, phase, d, w.events)
    finish(g, view, q, phase, False, w.events - (d < 0))


@routine
def _subtract_view(g: Record, w: Record) -> None:
    rows = walk_at(g.ahead, 0).rows
    store(w.rows, WEIGHT, load(w.rows, WEIGHT) / load(rows, WEIGHT))
    store(w.rows, EXPONENT, load(w.rows, EXPONENT) - load(rows, EXPONENT))
    store(w.rows, FORBIDDEN, load(w.rows, FORBIDDEN) - load(rows, FORBIDDEN))


@routine
def _begin(g: Record, w: Record, phase: float, code: int) -> None:
    """Start anew in period 0: from the initial state, or from the state that a first click conditions."""
    d, everyone = code % KIND, (1 << g.detector_count) - 1
    weight, power, forbidden = load(w.rows, WEIGHT), load(w.rows, EXPONENT), load(w.rows, FORBIDDEN)
    detector = detector_at(g.detectors, d)
    initial = g.initial != 0 and (code == BEGIN or (code >= FIRST and detector.from_initial != 0))
    lead = detector.before - detector.offset if initial else g.before
    start_q, start_phase = later(0, phase, -2 * NUDGE * g.period if code == BEGIN else -lead, g.period)
    clear(g, w, everyone)
    w.active = 1
    store(w.x, g.n, splat(0.0))
    if initial:
        copy_rows(w.x, g.initial, g.n)
        place(g, w, start_q, start_phase, 0)
    else:
        copy_rows(w.x, steady_state(g), g.n)
        place(g, w, start_q, 0.0, 0)
        travel(g, w, start_q, start_phase, 0)
    if code == BEGIN:
        clear(g, w, 0)
        return
    for e in range(g.detector_count):
        schedule_ramp(g, w, 0, phase, 0.0, UNMUTE, e, -1)
    _view(g, w, 0, phase, d, 0)
    push(g, w, 0, phase, d, w.events)
    _subtract_view(g, w)
    store(w.rows, WEIGHT, load(w.rows, WEIGHT) * weight)
    store(w.rows, EXPONENT, load(w.rows, EXPONENT) + power)
    store(w.rows, FORBIDDEN, load(w.rows, FORBIDDEN) + forbidden)


@routine
def _logarithm(w: Record) -> float:
    """The first candidate's log-likelihood in a finished walk. Each forbidden click takes off 1,000."""
    rows = w.rows
    power, forbidden = leading(load(rows, EXPONENT)), leading(load(rows, FORBIDDEN))
    return float(math.log(leading(load(rows, WEIGHT))) + math.log(2) * power - 1000 * forbidden)


@routine
def _judge(g: Record, w: Record, q: int, phase: float, out: int) -> None:
    """The log-likelihoods of silence until an event's time, and of a click then on each detector."""
    for d in range(-1, g.detector_count):
        if d >= 0 and watch_at(w.watches, d).last_q != NEVER:
            detector, watch = detector_at(g.detectors, d), watch_at(w.watches, d)
            gap = elapsed(q, phase, watch.last_q, watch.last_phase, g.period) + detector.offset
            # A click that came once the detector was awake may have its tag before that.
            if gap + detector.after < detector.dead * (1 - 1e-9):
                real_at(out, 1 + d).value = -np.inf
                continue
        _view(g, w, q, phase, d, 0)
        real_at(out, 1 + d).value = _logarithm(walk_at(g.ahead, 0))


@routine
def _following(g: Record, q: int, phase: float, wait: float, given: float) -> tuple[int, float]:
    if g.pulsed:
        return q + int(np.rint((wait + phase - given) / g.period)), given
    return later(q, phase, wait, g.period)


@kernel(_nrt=False)
def run(
    group: int,
    source: int,
    walk: int,
    waits: Floats,
    codes: NDArray[np.int16],
    phases: Floats,
    ledger: int,
    judged: int,
) -> int:
    """Take a copy of the walk `source` through events, and leave what they add in the group's view.

    Args:
        ledger: 0, or a row of ones for each event, which get the candidates' ratios to the first.
        judged: 0, or D + 2 floats for each event: those of `_judge`, and the log-likelihood after a reset.

    Returns:
        With no events, the address of the period's map.
    """
    g, w = group_at(group, 0), walk_at(walk, 0)
    if not len(codes):
        return period_map(g, 0)
    copy_walk(g, w, walk_at(source, 0))
    w.ledger, w.first, count = ledger, w.events, len(codes)
    apart = g.periods_before + g.periods_after
    q, phase = _following(g, w.event_q, w.event_phase, waits[0], phases[0])
    for i in range(count):
        code: Any = np.int64(codes[i])
        click, out = code < RESTART and w.active != 0, judged + 8 * i * (g.detector_count + 2)
        if not click and code != SILENCE:
            q, phase = later(w.event_q, w.event_phase, waits[i], g.period)
        next_q, next_phase = q, phase
        if i + 1 < count:
            next_q, next_phase = _following(g, q, phase, waits[i + 1], phases[i + 1])
        lone = click and g.rank > 0 and q - w.event_q >= apart and next_q - q >= apart and not judged
        # The phase of a reset says nothing of the wait before it.
        if not (lone and codes[i + 1] < RESTART and take_lone(g, w, q, phase, code, w.events)):
            if w.slow:
                expand(g, w, q - g.periods_before)
            if w.active:
                limit_q, limit_phase = later(q, phase, -g.before, g.period)
                drain(g, w, limit_q, limit_phase)
                if judged and click:
                    if not w.mark_count:  # The silence until the limit is the same in every view.
                        travel(g, w, limit_q, limit_phase, 0)
                    _judge(g, w, q, phase, out)
            if click:
                push(g, w, q, phase, code, w.events)
            else:
                finish(g, w, q, phase, code == SILENCE, w.events)
                if judged:
                    real_at(out, 0).value = real_at(out, g.detector_count + 1).value = _logarithm(w)
                q, phase = 0, phases[i] if g.pulsed else 0.0
                if code != SILENCE:
                    _begin(g, w, phase, code)
                if i + 1 < count:
                    next_q, next_phase = _following(g, q, phase, waits[i + 1], phases[i + 1])
        w.event_q, w.event_phase, w.events = q, phase, w.events + 1
        q, phase = next_q, next_phase
    _view(g, w, w.event_q, w.event_phase, -1, ledger)
    _subtract_view(g, w)
    store(w.rows, NOTED, splat(1.0))
    store(w.rows, NOTED_EXPONENT, splat(0.0))
    return 0
