"""The window of a click that is alone, under a constant generator: the steps of `flow` as fixed matrices.

The window is cut into cells at fixed distances from the click's centre c. With G₀ the generator before the
click and G₁ after it, cell k of width h acts as

    x_∅ ← e^{G₀h} x_∅,    x_1 ← e^{G₁h} x_1 + B_k x_∅,    B_k = ∫₀ʰ f(c − t_k − s) e^{G₁(h − s)} J e^{G₀s} ds.

That is the same for every click of a detector. Only a cell that an edge or a mark cuts is integrated.
"""

import numpy as np

from streamest.filter.timed.kernels.flow import integrate, timing_error
from streamest.filter.timed.kernels.maps import combine, generator_of
from streamest.filter.timed.kernels.memory import ROW, detector_at, elapsed, integer_at, mark_at, watch_at
from streamest.jit import routine
from streamest.jit.simd import Record, load, splat, store
from streamest.propagation.periodic.matrices import multiply, product, series
from streamest.propagation.pieces import TERMS

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
# Dense matrices lose to the sparse generator beyond so many coordinates, or so many cells.
_LARGEST, _MOST_CELLS = 24, 256
# A time within this share of a cell from its edge stands on it.
_ON_EDGE = 1e-9


@routine
def _fill(
    g: Record, mode: int, segment: Record, d: int, top: float, width: float, count: int, out: int
) -> None:
    """e^{G₀h}, e^{G₁h} and each B_k, for cells that begin `top` before the centre."""
    n, detector = g.n, detector_at(g.detectors, d)
    size, later_mode = (n * n + n + 1) * ROW, mode | (detector.dead > 0) << d
    one, other, both = out, out + size, g.products + size
    for i in range(count * (n * n + n + 1)):
        store(out + 2 * size, i, splat(0.0))
    for q in range(len(_NODES)):
        early, late = _NODES[q] * width, (1 - _NODES[q]) * width
        series(g, generator_of(g, mode, segment), splat(early), early * segment.norm, one)
        combine(g, segment, 0.0, 1 << d, 1.0, other)
        product(other, one, both, n)
        series(g, generator_of(g, later_mode, segment), splat(late), late * segment.norm, one)
        product(one, both, other, n)
        for k in range(count):
            age, cell = top - k * width - early, out + (2 + k) * size
            weight = timing_error(detector, 0, age, splat(age)) * (_WEIGHTS[q] * width)
            for i in range(n * n):
                store(cell, i, load(cell, i) + weight * load(other, i))
    series(g, generator_of(g, mode, segment), splat(width), width * segment.norm, one)
    series(g, generator_of(g, later_mode, segment), splat(width), width * segment.norm, other)


@routine
def _reserve(g: Record, count: int) -> int:
    """Room for matrices at the pool's far end, since its near end may hold a panel's samples; or 0."""
    size = count * (g.n * g.n + g.n + 1) * ROW
    if g.pool_end - size < g.pool + 2 * g.n * g.n * TERMS * ROW:
        return 0
    g.pool_end -= size
    return int(g.pool_end)


@routine
def _advance(g: Record, w: Record, segment: Record, span: float, shift: int, width: float) -> None:
    if shift != w.shift or abs(span) > _ON_EDGE * width:
        integrate(g, w, segment, span, shift, g.n)
    w.phase, w.shift = w.phase + span, shift


@routine
def cross_window(g: Record, w: Record, mode: int, segment: Record, end: float, shift: int) -> None:
    """Take a walk with one open click to a later phase of its segment."""
    n, click, width = g.n, mark_at(w.opens, 0), 0.0
    d, size, fired = click.detector, (n * n + n + 1) * ROW, w.x + (n + 1) * ROW
    detector = detector_at(g.detectors, d)
    calm = click.since == -np.inf or click.since > detector.faded
    plain = calm and g.shared == 0 and watch_at(w.watches, d).blind == 0 and mode < g.modes and n <= _LARGEST
    spared = splat(1.0) if click.since == -np.inf else load(detector.after_rows, 2)
    # The tail of the timing error has longer cells than its core.
    for zone in range(0 if detector.before > detector.core else 1, 2 if plain else 0):
        top = detector.core if zone else detector.before
        length = top - (-detector.after if zone else detector.core)
        count = int(np.ceil(length / min(segment.step, max(detector.step, detector.tail_step * (1 - zone)))))
        width = length / count
        passed = top - elapsed(click.q, click.phase, w.q, w.phase, g.period)
        first = max(int(np.ceil(passed / width - _ON_EDGE)), 0)
        last = min(int(np.floor((passed + end - w.phase) / width + _ON_EDGE)), count)
        if last <= first or count > _MOST_CELLS:
            continue
        cells = integer_at(g.cells, 2 * ((mode * g.detector_count + d) * g.segment_count + w.segment) + zone)
        if not cells.value:
            cells.value = _reserve(g, 2 + count)
            if not cells.value:
                continue
            _fill(g, mode, segment, d, top, width, count, cells.value)
        _advance(g, w, segment, first * width - passed, click.shift, width)
        kept, fed = g.spare, g.spare + n * ROW
        for k in range(first, last):
            multiply(cells.value + size, fired, kept, n)
            multiply(cells.value + (2 + k) * size, w.x, fed, n)
            for i in range(n):
                store(fired, i, load(kept, i) + spared * load(fed, i))
            multiply(cells.value, w.x, kept, n)
            for i in range(n):
                store(w.x, i, load(kept, i))
        w.phase += (last - first) * width
    _advance(g, w, segment, end - w.phase, shift, width)
