"""The marks that clicks leave in time, and the walk from one to the next.

A click's window opens and closes, its detector wakes, and with a shared dead time every detector is muted
for a while. A detector with jitter is muted by its tags, so gradually in true time: that is a ramp. A walk
ends when every detector has faded in the same way. Marks are kept sorted, the next one last.
"""

import numpy as np

from streamest.filter.timed.kernels.clicks import fire, note, open_click, settle, smear
from streamest.filter.timed.kernels.flow import afterpulse_hazard
from streamest.filter.timed.kernels.memory import (
    CLOSE,
    EXPONENT,
    FADE,
    FADED,
    FIRE,
    MARK_BYTES,
    MOST_MARKS,
    MOST_RAMPS,
    MUTE,
    MUTED,
    NEVER,
    OPEN,
    ROW,
    UNMUTE,
    WAKE,
    WALK_ROWS,
    WATCH_BYTES,
    WEIGHT,
    copy_bytes,
    copy_rows,
    detector_at,
    elapsed,
    later,
    mark_at,
    precedes,
    watch_at,
)
from streamest.filter.timed.kernels.travel import travel
from streamest.jit import routine
from streamest.jit.simd import LOG2_E, Lanes, Record, exp2, larger, load, splat, store
from streamest.propagation.periodic.matrices import normalise, trace_of

FOREVER = 2**62


@routine
def copy_walk(g: Record, w: Record, source: Record) -> None:
    w.active, w.slow, w.linear, w.pending = source.active, source.slow, source.linear, source.pending
    w.q, w.phase, w.segment, w.shift = source.q, source.phase, source.segment, source.shift
    w.open_count, w.ramp_count, w.mark_count = source.open_count, source.ramp_count, source.mark_count
    w.event_q, w.event_phase, w.events = source.event_q, source.event_phase, source.events
    w.crowded, w.ledger, w.first = source.crowded, 0, source.first
    copy_rows(w.rows, source.rows, WALK_ROWS)
    copy_rows(w.x, source.x, (g.n + 1) << w.open_count)
    copy_bytes(w.watches, source.watches, g.detector_count * WATCH_BYTES)
    copy_bytes(w.opens, source.opens, w.open_count * MARK_BYTES)
    copy_bytes(w.ramps, source.ramps, w.ramp_count * MARK_BYTES)
    copy_bytes(w.marks, source.marks, w.mark_count * MARK_BYTES)


@routine
def _schedule(g: Record, w: Record, q: int, phase: float, span: float, kind: int, d: int, index: int) -> int:
    """A mark at a span after a time. Returns its place."""
    q, phase = later(q, phase, span, g.period)
    k = w.mark_count
    w.mark_count += 1
    while k and not precedes(q, phase, mark_at(w.marks, k - 1).q, mark_at(w.marks, k - 1).phase):
        copy_bytes(w.marks + k * MARK_BYTES, w.marks + (k - 1) * MARK_BYTES, MARK_BYTES)
        k -= 1
    mark = mark_at(w.marks, k)
    mark.q, mark.phase, mark.kind, mark.detector, mark.shift, mark.index = q, phase, kind, d, 1 + d, index
    return int(k)


@routine
def schedule_ramp(
    g: Record, w: Record, q: int, phase: float, span: float, kind: int, d: int, index: int
) -> None:
    """Mute, unmute or fade a detector for the events that come more than a span after a time."""
    detector = detector_at(g.detectors, d)
    kind = kind if detector.jitters else kind + MUTED - MUTE
    _schedule(g, w, q, phase, span + detector.offset - detector.before, kind, d, index)


@routine
def since_waking(g: Record, w: Record, q: int, phase: float, d: int) -> float:
    """To the centre of a click with this event's time; −∞ if no afterpulse can come."""
    detector, watch = detector_at(g.detectors, d), watch_at(w.watches, d)
    if not detector.afterpulses or watch.last_q == NEVER:
        return -np.inf
    return float(
        elapsed(q, phase, watch.last_q, watch.last_phase, g.period) + detector.offset - detector.dead
    )


@routine
def push(g: Record, w: Record, q: int, phase: float, d: int, index: int) -> None:
    """Schedule all that follows from a click."""
    detector, watch = detector_at(g.detectors, d), watch_at(w.watches, d)
    k = _schedule(
        g, w, q, phase, detector.offset - detector.before, OPEN if detector.jitters else FIRE, d, index
    )
    mark_at(w.marks, k).since = since_waking(g, w, q, phase, d)
    watch.last_q, watch.last_phase = later(q, phase, detector.offset, g.period)
    w.pending += 1
    if detector.dead > 0:
        _schedule(g, w, q, phase, detector.offset + detector.dead, WAKE, d, index)
    for e in range(g.detector_count if g.shared > 0 else 0):
        span = detector.nominal - detector_at(g.detectors, e).nominal
        schedule_ramp(g, w, q, phase, span, MUTE, e, index)
        # A click may come at the very end of the shared dead time.
        schedule_ramp(g, w, q, phase, span + g.shared * (1 - 1e-11), UNMUTE, e, index)


@routine
def _hazard(g: Record, d: int, q: int, phase: float, shift: int, click_q: int, click_phase: float) -> Lanes:
    """The afterpulse rate's integral from a click's centre until a time."""
    detector = detector_at(g.detectors, d)
    if not detector.afterpulses or click_q == NEVER:
        return splat(0.0)
    awake = elapsed(q, phase, click_q, click_phase, g.period) - detector.dead
    return afterpulse_hazard(detector, awake + load(g.shifts, shift) - load(g.shifts, 1 + d))[0]


@routine
def _gain(g: Record, w: Record, logarithm: Lanes) -> None:
    factor = exp2(logarithm * LOG2_E)
    for i in range((g.n + 1) << w.open_count):
        store(w.x, i, load(w.x, i) * factor)


@routine
def _excuse(g: Record, w: Record, q: int, phase: float, shift: int) -> None:
    """Afterpulses until a time cost no likelihood while they would not be recorded."""
    for d in range(g.detector_count):
        watch = watch_at(w.watches, d)
        if watch.muted > 0 and not watch.gone and detector_at(g.detectors, d).afterpulses:
            before = _hazard(g, d, w.q, w.phase, w.shift, watch.closed_q, watch.closed_phase)
            _gain(g, w, _hazard(g, d, q, phase, shift, watch.closed_q, watch.closed_phase) - before)


@routine
def _switch(g: Record, w: Record, kind: int, d: int, q: int, phase: float, shift: int) -> None:
    """A ramp with this centre is over."""
    watch = watch_at(w.watches, d)
    if kind == FADED:
        _gain(g, w, 0.0 - _hazard(g, d, q, phase, shift, watch.last_q, watch.last_phase))
        watch.gone = 1
        w.pending -= 1
    else:
        watch.muted += 1 if kind == MUTED else -1


@routine
def _take_mark(g: Record, w: Record, limit_q: int, limit_phase: float, forced: bool) -> bool:
    """Go to the next mark, and do what it says. False if it must wait for marks from the limit on."""
    mark = mark_at(w.marks, w.mark_count - 1)
    q, phase, kind, d, index, since = mark.q, mark.phase, mark.kind, mark.detector, mark.index, mark.since
    detector, shift = detector_at(g.detectors, d), mark.shift
    centre_q, centre_phase = later(q, phase, detector.before, g.period)
    end_q, end_phase = later(centre_q, centre_phase, detector.after, g.period)
    # A window is opened only once all that falls in it is known.
    known = precedes(end_q, end_phase, limit_q, limit_phase)
    if not (forced or known or (kind != OPEN and precedes(q, phase, limit_q, limit_phase))):
        return False
    w.mark_count -= 1
    if g.shared > 0 and w.open_count + w.ramp_count == 0 and not precedes(q, phase, w.q, w.phase):
        _excuse(g, w, q, phase, shift)  # Otherwise `flow` does.
    travel(g, w, q, phase, shift)
    if kind == OPEN and w.open_count == g.most_open:
        w.crowded += 1
        mark_at(w.marks, _schedule(g, w, centre_q, centre_phase, 0.0, FIRE, d, index)).since = since
    elif kind == OPEN:
        alone = known and not w.linear and w.open_count + w.ramp_count == 0 and w.q == q and w.phase == phase
        if w.mark_count:
            following = mark_at(w.marks, w.mark_count - 1)
            alone &= precedes(end_q, end_phase, following.q, following.phase)
        open_click(g, w, centre_q, centre_phase, d, since, index)
        if alone and smear(g, w, end_q, end_phase):
            settle(g, w, 0)
        else:
            _schedule(g, w, end_q, end_phase, 0.0, CLOSE, d, index)
    elif kind <= FIRE:  # Or CLOSE.
        if kind == FIRE:
            open_click(g, w, q, phase, d, since, index)
            fire(g, w)
        k = w.open_count - 1
        while mark_at(w.opens, k).index != index:
            k -= 1
        settle(g, w, k)
    elif kind == WAKE:
        watch_at(w.watches, d).blind -= 1
    elif kind < MUTED:
        if w.ramp_count < MOST_RAMPS:
            ramp = mark_at(w.ramps, w.ramp_count)
            ramp.q, ramp.phase, ramp.kind, ramp.detector = centre_q, centre_phase, kind, d
            ramp.shift, ramp.index = shift, index
            w.ramp_count += 1
        else:
            end_q, end_phase = centre_q, centre_phase
        _schedule(g, w, end_q, end_phase, 0.0, kind + MUTED - MUTE, d, index)
    else:
        for k in range(w.ramp_count):
            ramp = mark_at(w.ramps, k)
            if ramp.detector == d and ramp.index == index and ramp.kind + MUTED - MUTE == kind:
                q, phase = ramp.q, ramp.phase
                w.ramp_count -= 1
                copy_bytes(w.ramps + k * MARK_BYTES, w.ramps + w.ramp_count * MARK_BYTES, MARK_BYTES)
                break
        _switch(g, w, kind, d, q, phase, shift)
    return True


@routine
def drain(g: Record, w: Record, q: int, phase: float) -> None:
    """Take the marks before a time, from which on more may be scheduled. FOREVER: until all has ended."""
    most = MOST_MARKS - 8 * g.detector_count - 8
    while w.mark_count and (w.pending or q != FOREVER) and _take_mark(g, w, q, phase, w.mark_count > most):
        pass


@routine
def finish(g: Record, w: Record, q: int, phase: float, sharp: bool, index: int) -> None:
    """End the watch at a time: a true one if `sharp`, else an event's. The weight is then the likelihood."""
    if not w.active:
        return
    for d in range(g.detector_count):
        w.pending += 1
        if sharp:
            mark_at(w.marks, _schedule(g, w, q, phase, 0.0, FADED, d, index)).shift = 0
        else:
            schedule_ramp(g, w, q, phase, 0.0, FADE, d, index)
    drain(g, w, FOREVER, 0.0)
    trace = larger(trace_of(g, w.x), splat(1e-250))
    note(w, index, trace)
    weight = w.rows + WEIGHT * ROW
    store(weight, 0, load(weight, 0) * trace)
    store(w.rows, EXPONENT, load(w.rows, EXPONENT) + normalise(weight, weight, 1))
    w.active = 0
