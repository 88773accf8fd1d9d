"""Lone clicks, which is nearly all of them in a lab: only the slow modes outlive the wait.

After some periods of silence the state lies in a subspace of low rank r, spanned by the columns of Q, and
is known from r of its coordinates, y. A wait is a power of the period's r × r map there. A click, with its
jitter, dead time and all, is another such matrix, tabulated by its phase.
"""

import numpy as np

from streamest.filter.timed.kernels.agenda import drain, push, since_waking
from streamest.filter.timed.kernels.clicks import LEAST_DENSITY, note
from streamest.filter.timed.kernels.maps import clear, place
from streamest.filter.timed.kernels.memory import (
    EXPONENT,
    ROW,
    copy_rows,
    detector_at,
    integer_at,
    later,
    panel_at,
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
from streamest.jit.simd import Lanes, Record, between, decay, larger, load, magnitude, splat, store
from streamest.propagation.periodic.matrices import multiply, normalise
from streamest.propagation.pieces import TERMS

# Powers are kept for each hexadecimal digit of a count of periods.
SLOW_POWERS = 16 * 16


@routine
def _begin_column(g: Record, w: Record, j: int) -> None:
    clear(g, w, 0)
    place(g, w, 0, 0.0, 0)
    w.linear = 1
    for i in range(g.n):
        store(w.x, i, load(g.basis, i * g.rank + j))
    store(w.rows, EXPONENT, splat(0.0))


@routine
def _reduce(g: Record, w: Record, q: int) -> None:
    """Go to the start of a period after all marks, and keep y."""
    drain(g, w, q, 0.0)
    travel(g, w, q, 0.0, 0)
    for i in range(g.rank):  # The pivots ascend.
        store(w.x, i, load(w.x, integer_at(g.pivots, i).value))
    w.slow = 1


@routine
def _make_power(g: Record, count: int, matrix: int) -> None:
    w, r, powers = walk_at(g.trial, 0), g.rank, g.products + 2 * (g.n * g.n + g.n + 1) * ROW
    scale = splat(-np.inf)
    for j in range(r):
        _begin_column(g, w, j)
        _reduce(g, w, count)
        store(powers, j, load(w.rows, EXPONENT) + normalise(w.x, w.x, r))
        scale = larger(load(powers, j), scale)
        for i in range(r):
            store(matrix, i * r + j, load(w.x, i))
    for entry in range(r * r):
        store(matrix, entry, load(matrix, entry) * decay(load(powers, entry % r) - scale))
    store(matrix, r * r, scale)


@routine
def _power(g: Record, level: int, digit: int) -> int:
    """The map over digit · 16^level periods."""
    matrix = g.slow_powers + (16 * level + digit) * (g.rank * g.rank + 1) * ROW
    stamp = integer_at(g.slow_stamps, 16 * level + digit)
    if not stamp.value:
        _make_power(g, digit << 4 * level, matrix)
        stamp.value = 1
    return int(matrix)


@routine
def _wait(g: Record, w: Record, q: int) -> None:
    r, count, level, power = g.rank, q - w.q, 0, load(w.rows, EXPONENT)
    y, other = w.x, g.products + (2 * (g.n * g.n + g.n + 1) + r) * ROW
    if r == 2:  # As for a source that blinks: y stays in registers, and most waits take the same branches.
        a, b = load(y, 0), load(y, 1)
        while count > 0 or level < 3:
            m = _power(g, level, max(count, 0) & 15)
            a, b = load(m, 0) * a + load(m, 1) * b, load(m, 2) * a + load(m, 3) * b
            power, count, level = power + load(m, 4), count >> 4, level + 1
        store(y, 0, a)
        store(y, 1, b)
    while count > 0:
        if count & 15:
            m = _power(g, level, count & 15)
            multiply(m, y, other, r)
            power, y, other = power + load(m, r * r), other, y
        count, level = count >> 4, level + 1
    store(w.rows, EXPONENT, power + normalise(y, w.x, r))
    w.q = q


@routine
def expand(g: Record, w: Record, q: int) -> None:
    """Return to the whole state, at the start of a period."""
    _wait(g, w, q)
    r = g.rank
    for i in range(g.n):
        total = splat(0.0)
        for j in range(r):
            total += load(g.basis, i * r + j) * load(w.x, j)
        store(g.spare, i, total)
    copy_rows(w.x, g.spare, g.n)
    w.slow = 0


@routine
def _tabulate(g: Record, d: int, panel: Record) -> None:
    w, detector, q = walk_at(g.trial, 0), detector_at(g.detectors, d), g.periods_before
    for variant in range(1 + detector.afterpulses):
        for k in range(TERMS):
            phase = node_of(g, panel, k)
            for j in range(g.rank):
                _begin_column(g, w, j)
                if variant:
                    watch, ago = watch_at(w.watches, d), detector.offset - detector.dead - detector.calm
                    watch.last_q, watch.last_phase = later(q, phase, ago, g.period)
                push(g, w, q, phase, d, 0)
                _reduce(g, w, q + g.periods_after)
                set_sample(g, detector, g.rank, variant, k, j, w.x, load(w.rows, EXPONENT))
    fit_panel(g, d, panel, g.rank, 1 + detector.afterpulses, 0)


@routine
def _trace(g: Record, y: int) -> Lanes:
    """The row after Q holds the traces of its columns."""
    total = splat(0.0)
    for j in range(g.rank):
        total += load(g.basis, g.n * g.rank + j) * load(y, j)
    return total


@routine
def take_lone(g: Record, w: Record, q: int, phase: float, d: int, index: int) -> bool:
    """Take a click that is far from those before and after it by a table, if there is one."""
    detector, since = detector_at(g.detectors, d), since_waking(g, w, q, phase, d)
    number = find_panel(g, d, 0, detector.lone_cuts, detector.lone_cut_count, phase)
    if number < 0 or -np.inf < since < detector.calm:
        return False
    panel = panel_at(g.panels, number)
    if not panel.data:
        if is_due(g, panel, g.rank, 1 + detector.afterpulses):
            _tabulate(g, d, panel)
        if not panel.data:
            return False
    if not w.slow:
        _reduce(g, w, w.event_q + g.periods_after)
    _wait(g, w, q - g.periods_before)
    apply_panel(g, detector, panel, phase, since, g.rank, w.x, g.spare)
    trace = _trace(g, g.spare)
    if not between(LEAST_DENSITY * magnitude(_trace(g, w.x)), trace, splat(np.inf)):
        return False
    copy_rows(w.x, g.spare, g.rank)
    w.q = q + g.periods_after
    note(w, index, trace)
    if detector.afterpulses:
        watch = watch_at(w.watches, d)
        watch.last_q, watch.last_phase = later(q, phase, detector.offset, g.period)
        watch.closed_q, watch.closed_phase = watch.last_q, watch.last_phase
    return True
