"""The matrices exp(𝓛τ) of a periodic drive, each made when it is first needed.

A mode is the bit mask of the detectors that are not watching. Each mode that a record reaches has: a
segment's generator, its whole map, its maps over a half, a quarter and so on of its length, and the period's
map to the powers of two.
"""

from streamest.filter.timed.kernels.flow import integrate
from streamest.filter.timed.kernels.memory import (
    EXPONENT,
    NEVER,
    ROW,
    copy_rows,
    integer_at,
    segment_at,
    walk_at,
    watch_at,
)
from streamest.jit import routine
from streamest.jit.simd import Record, load, splat, store
from streamest.propagation.periodic.matrices import compose, multiply, series, set_identity, trace_of

# A segment's slots.
_GENERATOR, _CROSSING, LADDER = range(3)
POWERS = 63
# The steady state is the limit of the period's powers, taken after 2^44 periods.
_SQUARINGS = 44


@routine
def place(g: Record, w: Record, q: int, phase: float, shift: int) -> None:
    """Set the walk's clock."""
    w.q, w.phase, w.shift, w.segment = q, phase, shift, 0
    while phase >= segment_at(g.segments, w.segment).end:
        w.segment += 1


@routine
def clear(g: Record, w: Record, mode: int) -> None:
    """Forget all clicks, and mute the detectors of a mode."""
    w.open_count = w.ramp_count = w.mark_count = w.pending = w.slow = 0
    for d in range(g.detector_count):
        watch = watch_at(w.watches, d)
        watch.blind, watch.muted, watch.gone, watch.opens = 0, mode >> d & 1, 0, 0
        watch.last_q = watch.closed_q = NEVER


@routine
def set_unit(g: Record, w: Record, j: int) -> None:
    """Make the state the j-th unit vector."""
    for i in range(g.n + 1):
        store(w.x, i, splat(1.0 if i == j else 0.0))
    store(w.rows, EXPONENT, splat(0.0))


@routine
def mode_of(g: Record, w: Record) -> int:
    mode = 0
    for d in range(g.detector_count):
        watch = watch_at(w.watches, d)
        if watch.blind > 0 or watch.muted > 0 or watch.gone:
            mode |= 1 << d
    return mode


@routine
def _claim(g: Record, mode: int, slot: int) -> tuple[int, bool]:
    """A matrix's address, and whether the caller must fill it. Modes take turns where room is short."""
    index = (mode if mode < g.modes else mode % g.modes) * g.slots + slot
    stamp = integer_at(g.stamps, index)
    fresh, stamp.value = stamp.value != mode + 1, mode + 1
    return g.matrices + index * (g.n * g.n + g.n + 1) * ROW, fresh


@routine
def _known(g: Record, mode: int, slot: int) -> int:
    """A matrix's address if it is filled, or else 0."""
    index = (mode if mode < g.modes else mode % g.modes) * g.slots + slot
    return int(
        (g.matrices + index * (g.n * g.n + g.n + 1) * ROW) * (integer_at(g.stamps, index).value == mode + 1)
    )


@routine
def squared(g: Record, mode: int, base: int, level: int) -> int:
    """The matrix in slot `base`, which is filled, to the power 2^level."""
    known, stamps = level, g.stamps + 8 * ((mode if mode < g.modes else mode % g.modes) * g.slots + base)
    while integer_at(stamps, known).value != mode + 1:
        known -= 1
    matrix = _claim(g, mode, base + known)[0]
    for k in range(known + 1, level + 1):
        square = _claim(g, mode, base + k)[0]
        compose(g, matrix, matrix, square)
        matrix = square
    return matrix


@routine
def combine(g: Record, segment: Record, whole: float, detectors: int, each: float, matrix: int) -> None:
    """`whole` 𝓛 + `each` Σ J_d, over a bit mask of detectors."""
    n = g.n
    for i in range(n * n + n):
        store(matrix, i, splat(0.0))
    for block in range(1 + g.detector_count):
        factor = whole if block == 0 else each * (detectors >> (block - 1) & 1)
        for i in range(n + 1):
            starts = g.starts + 8 * (block * (n + 1) + i)
            for k in range(integer_at(starts, 0).value, integer_at(starts, 1).value):
                at = i * n + integer_at(g.columns, k).value
                store(matrix, at, load(matrix, at) + factor * load(segment.values, k))


@routine
def generator_of(g: Record, mode: int, segment: Record) -> int:
    """𝓛 − Σ J_d, where it is constant."""
    matrix, fresh = _claim(g, mode, segment.slot + _GENERATOR)
    if fresh:
        combine(g, segment, 1.0, ~mode, -1.0, matrix)
    return matrix


@routine
def rung(g: Record, mode: int, segment: Record, level: int) -> int:
    """The map over 2^(level − levels) of a segment."""
    known = _known(g, mode, segment.slot + LADDER + level)
    if known:
        return known
    matrix, fresh = _claim(g, mode, segment.slot + LADDER)
    if fresh:
        unit = (segment.end - segment.start) / (1 << segment.levels)
        series(g, generator_of(g, mode, segment), splat(unit), unit * segment.norm, matrix)
    return squared(g, mode, segment.slot + LADDER, level)


@routine
def crossing_of(g: Record, mode: int, segment: Record) -> int:
    """The map over a whole segment, and its kick."""
    matrix, fresh = _claim(g, mode, segment.slot + _CROSSING)
    if fresh:
        n = g.n
        size = n * n + n + 1
        part = g.products + size * ROW
        if segment.components == 1:
            longer = load(g.shifts, segment.end_shift) - load(g.shifts, segment.shift)
            series(g, generator_of(g, mode, segment), longer, 2 * g.spread * segment.norm, part)
            compose(g, part, rung(g, mode, segment, segment.levels), matrix)
        else:
            w = walk_at(g.column, 0)
            clear(g, w, mode)
            w.q, w.phase, w.shift = 0, segment.start, segment.shift
            for j in range(n):
                set_unit(g, w, j)
                integrate(g, w, segment, segment.end - segment.start, segment.end_shift, n + 1)
                for i in range(n + 1):
                    store(matrix, i * n + j, load(w.x, i))
            store(matrix, size - 1, splat(0.0))
        if segment.kick:
            copy_rows(part, matrix, size)
            compose(g, segment.kick, part, matrix)
    return matrix


@routine
def period_map(g: Record, mode: int) -> int:
    matrix, fresh = _claim(g, mode, g.first_power)
    if fresh:
        size = g.n * g.n + g.n + 1
        set_identity(matrix, g.n)
        for s in range(g.segment_count):
            crossing = crossing_of(g, mode, segment_at(g.segments, s))
            copy_rows(g.products, matrix, size)
            compose(g, crossing, g.products, matrix)
    return matrix


@routine
def steady_state(g: Record) -> int:
    """The periodic steady state at phase 0."""
    if not g.has_steady:
        n = g.n
        size = n * n + n + 1
        period = period_map(g, (1 << g.detector_count) - 1)
        matrix, other = g.products, g.products + size * ROW
        # Staying put half the time changes no steady state, and damps cycles of several periods.
        set_identity(matrix, n)
        for i in range(n * n):
            store(matrix, i, (load(matrix, i) + load(period, i)) * 0.5)
        for _ in range(_SQUARINGS):
            compose(g, matrix, matrix, other)
            matrix, other = other, matrix
        multiply(matrix, g.origin, g.steady, n)
        total = trace_of(g, g.steady)
        for i in range(n):
            store(g.steady, i, load(g.steady, i) / total)
        g.has_steady = 1
    return int(g.steady)
