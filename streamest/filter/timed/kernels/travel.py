"""A walk through a periodic drive: a wait is the rest of a period, a power of its map, and a beginning."""

import numpy as np

from streamest.filter.timed.kernels.flow import integrate
from streamest.filter.timed.kernels.maps import crossing_of, generator_of, mode_of, period_map, rung, squared
from streamest.filter.timed.kernels.memory import EXPONENT, ROW, copy_rows, precedes, segment_at
from streamest.filter.timed.kernels.window import cross_window
from streamest.jit import routine
from streamest.jit.simd import Record, between, load, magnitude, splat, store
from streamest.propagation.periodic.matrices import flushed, multiply, normalise, order_for


@routine
def _apply(g: Record, w: Record, matrix: int) -> None:
    n, x, spare = g.n, w.x, g.spare
    multiply(matrix, x, spare, n)
    power, size = load(w.rows, EXPONENT) + load(matrix, n * n + n), splat(0.0)
    for i in range(n):
        size += magnitude(load(spare, i))
        store(x, i, flushed(load(spare, i)))
    if not between(splat(1e-3), size, splat(1e3)):
        power += normalise(spare, x, n)
    store(w.rows, EXPONENT, power)


@routine
def _glide(g: Record, w: Record, mode: int, segment: Record, span: float, shift: int) -> None:
    """Part of a segment with a constant generator: rungs of its ladder, and a series for the rest."""
    n, x, unit = g.n, w.x, (segment.end - segment.start) / (1 << segment.levels)
    count = int(np.rint(span / unit)) if span > 0 else 0
    rest, level = span - count * unit, 0
    while count:
        if count & 1:
            _apply(g, w, rung(g, mode, segment, level))
        count, level = count >> 1, level + 1
    bound = (abs(rest) + (0 if shift == w.shift else 2 * g.spread)) * segment.norm
    order = order_for(bound, 1e-6 * g.tolerance)
    generator, lanes = generator_of(g, mode, segment), rest + load(g.shifts, shift) - load(g.shifts, w.shift)
    term, following = g.spare, g.spare + n * ROW
    copy_rows(term, x, n)
    for k in range(1, order + 1):
        multiply(generator, term, following, n)
        factor = lanes * (1 / k)
        for i in range(n):
            store(term, i, load(following, i) * factor)
            store(x, i, load(x, i) + load(term, i))


@routine
def travel(g: Record, w: Record, q: int, phase: float, shift: int) -> None:
    """Take a walk to a later time, with no mark on the way."""
    if precedes(q, phase, w.q, w.phase) or (q == w.q and phase == w.phase and shift == w.shift):
        return
    n, mode, plain = g.n, mode_of(g, w), w.open_count + w.ramp_count == 0
    while True:
        segment = segment_at(g.segments, w.segment)
        arrives = w.q == q and phase < segment.end
        whole = plain and not arrives and w.phase == segment.start and w.shift == segment.shift
        if whole and w.segment == 0 and q > w.q:
            period_map(g, mode)
            count, level, w.q = q - w.q, 0, q
            while count:
                if count & 1:
                    _apply(g, w, squared(g, mode, g.first_power, level))
                count, level = count >> 1, level + 1
            continue
        if whole:
            _apply(g, w, crossing_of(g, mode, segment))
        else:
            end, end_shift = (phase, shift) if arrives else (segment.end, segment.end_shift)
            if plain and segment.components == 1:
                _glide(g, w, mode, segment, end - w.phase, end_shift)
            elif w.open_count == 1 and w.ramp_count == 0 and segment.components == 1:
                cross_window(g, w, mode, segment, end, end_shift)
            else:
                integrate(g, w, segment, end - w.phase, end_shift, n)
            if arrives:
                w.phase, w.shift = phase, shift
                return
            for subset in range(1 << w.open_count if segment.kick else 0):
                state = w.x + subset * (n + 1) * ROW
                multiply(segment.kick, state, g.spare, n)
                copy_rows(state, g.spare, n)
        w.phase, w.shift, w.segment = segment.end, segment.end_shift, w.segment + 1
        if w.segment == g.segment_count:
            w.q, w.phase, w.segment = w.q + 1, 0.0, 0
