"""What a click does to a walk: it opens, and is settled when its true time must have passed."""

import numpy as np

from streamest.filter.timed.kernels.flow import afterpulse_factors, entries_at, sparse_product
from streamest.filter.timed.kernels.maps import clear, mode_of, place, set_unit
from streamest.filter.timed.kernels.memory import (
    EXPONENT,
    FORBIDDEN,
    MARK_BYTES,
    NOTED,
    NOTED_EXPONENT,
    ROW,
    WEIGHT,
    copy_bytes,
    copy_rows,
    detector_at,
    later,
    mark_at,
    panel_at,
    segment_at,
    walk_at,
    watch_at,
)
from streamest.filter.timed.kernels.panels import (
    apply_panel,
    find_panel,
    fit_panel,
    is_due,
    node_of,
    set_sample,
)
from streamest.filter.timed.kernels.travel import travel
from streamest.jit import routine
from streamest.jit.simd import (
    Lanes,
    Record,
    between,
    choose,
    exp2,
    larger,
    leading,
    load,
    magnitude,
    splat,
    store,
)
from streamest.propagation.periodic.matrices import normalise, trace_of
from streamest.propagation.pieces import TERMS

# A candidate that gives a click a lower density than this forbids it.
LEAST_DENSITY = 1e-60


@routine
def note(w: Record, index: int, trace: Lanes) -> None:
    """Put down to an event how the candidates' likelihoods have changed against each other."""
    if w.ledger:
        row, total = max(index - w.first, 0), larger(magnitude(trace), splat(1e-280)) * load(w.rows, WEIGHT)
        power = load(w.rows, EXPONENT) - load(w.rows, NOTED_EXPONENT)
        ratio = total / load(w.rows, NOTED) * exp2(larger(power - leading(power), splat(-900.0)))
        store(w.ledger, row, load(w.ledger, row) * ratio * (1 / leading(ratio)))
        store(w.rows, NOTED, total)
        store(w.rows, NOTED_EXPONENT, load(w.rows, EXPONENT))


@routine
def open_click(g: Record, w: Record, q: int, phase: float, d: int, since: float, index: int) -> None:
    """Add a click with this centre, which has not happened yet."""
    click, size = mark_at(w.opens, w.open_count), (g.n + 1) << w.open_count
    click.q, click.phase, click.detector, click.shift = q, phase, d, 1 + d
    click.since, click.index = since, index
    watch_at(w.watches, d).opens |= 1 << w.open_count
    w.open_count += 1
    for i in range(size):
        store(w.x, size + i, splat(0.0))


@routine
def fire(g: Record, w: Record) -> None:
    """Let the click that was opened last happen just now."""
    click, stride = mark_at(w.opens, w.open_count - 1), (g.n + 1) * ROW
    spared, rate = afterpulse_factors(detector_at(g.detectors, click.detector), click.since, splat(0.0))
    entries = entries_at(g, segment_at(g.segments, w.segment), w.phase, w.phase + load(g.shifts, w.shift))
    half = 1 << (w.open_count - 1)
    for subset in range(half):
        state, after = w.x + subset * stride, w.x + (half + subset) * stride
        sparse_product(g, entries, 1 + click.detector, state, after, g.n)
        for i in range(g.n):
            store(after, i, (load(after, i) + rate * load(state, i)) * spared)


@routine
def settle(g: Record, w: Record, k: int) -> None:
    """Keep the states in which open click k has happened. A candidate that forbids it goes on without."""
    n, stride, low = g.n, (g.n + 1) * ROW, (1 << k) - 1
    count, happened, missed = 1 << (w.open_count - 1), splat(0.0), splat(0.0)
    for subset in range(count):
        state = w.x + ((subset & low) | (subset & ~low) << 1) * stride
        missed += trace_of(g, state)
        happened += trace_of(g, state + (stride << k))
    least = larger(LEAST_DENSITY * missed, splat(1e-250))
    if w.linear:
        least = splat(-np.inf)
    elif g.together and not between(least, happened, splat(np.inf)):
        least = splat(np.inf)
    store(w.rows, FORBIDDEN, load(w.rows, FORBIDDEN) + choose(happened, least, splat(0.0), splat(1.0)))
    for subset in range(count):
        state = w.x + ((subset & low) | (subset & ~low) << 1) * stride
        for i in range(n):
            instead = choose(missed, splat(1e-250), load(state, i), load(g.trace, i))
            store(w.x + subset * stride, i, choose(happened, least, load(state + (stride << k), i), instead))
        store(w.x + subset * stride, n, splat(0.0))
    click = mark_at(w.opens, k)
    watch, index = watch_at(w.watches, click.detector), click.index
    watch.blind += detector_at(g.detectors, click.detector).dead > 0
    watch.closed_q, watch.closed_phase = click.q, click.phase
    w.open_count -= 1
    w.pending -= 1
    copy_bytes(w.opens + k * MARK_BYTES, w.opens + (k + 1) * MARK_BYTES, (w.open_count - k) * MARK_BYTES)
    for d in range(g.detector_count):
        watch = watch_at(w.watches, d)
        watch.opens = (watch.opens & low) | (watch.opens >> 1 & ~low)
    note(w, index, choose(happened, least, happened, missed))
    store(w.rows, EXPONENT, load(w.rows, EXPONENT) + normalise(w.x, w.x, count * (n + 1)))


@routine
def _tabulate(g: Record, mode: int, d: int, number: int, panel: Record) -> None:
    w, detector, n = walk_at(g.probe, 0), detector_at(g.detectors, d), g.n
    for variant in range(1 + detector.afterpulses):
        for k in range(TERMS):
            phase = node_of(g, panel, k)
            centre_q, centre_phase = later(0, phase, detector.before, g.period)
            end_q, end_phase = later(centre_q, centre_phase, detector.after, g.period)
            for j in range(n):
                clear(g, w, mode)
                place(g, w, 0, phase, 1 + d)
                set_unit(g, w, j)
                open_click(g, w, centre_q, centre_phase, d, detector.calm if variant else -np.inf, 0)
                travel(g, w, end_q, end_phase, 1 + d)
                set_sample(g, detector, n, variant, k, j, w.x + (n + 1) * ROW, splat(0.0))
    fit_panel(g, number, panel, n, 1 + detector.afterpulses, g.trace)


@routine
def smear(g: Record, w: Record, end_q: int, end_phase: float) -> bool:
    """Take the walk through the window of its one open click by a table, if there is one."""
    click = mark_at(w.opens, 0)
    d, mode = click.detector, mode_of(g, w)
    detector, number = detector_at(g.detectors, d), (1 + mode % g.modes) * g.detector_count + d
    if watch_at(w.watches, d).blind or -np.inf < click.since < detector.calm:
        return False
    index = find_panel(g, number, mode, detector.window_cuts, detector.window_cut_count, w.phase)
    if index < 0:
        return False
    panel = panel_at(g.panels, index)
    if not panel.data and is_due(g, panel, g.n, 1 + detector.afterpulses):
        _tabulate(g, mode, d, number, panel)
    if not panel.data:
        return False
    after = w.x + (g.n + 1) * ROW
    apply_panel(g, detector, panel, w.phase, click.since, g.n, w.x, g.spare)
    if not between(LEAST_DENSITY * trace_of(g, w.x), trace_of(g, g.spare), splat(np.inf)):
        return False
    copy_rows(after, g.spare, g.n)
    place(g, w, end_q, end_phase, 1 + d)
    return True
