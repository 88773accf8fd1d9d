"""x ← M exp(Λτ) x / z for one candidate, with the derivatives of x, in tiles of 16 × 16.

x holds the amplitudes of a mode's eigenvectors, Λ their eigenvalues, M a link, and z the trace that the step
leaves: ln z adds to the log-likelihood and z'/z to tr ξ. A tile is passed over where all that it adds to x
would be negligible by the end of the next span. Most are, since the fast modes die between clicks.

All tables stand in one `pool` of floats. A row of `modes` or `links` gives their offsets; Q is 1 + P.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.filter.large.maps import LOST
from streamest.jit import kernel, routine
from streamest.jit.simd import (
    WIDTH,
    address,
    between,
    larger,
    load,
    magnitude,
    skip,
    splat,
    store,
)
from streamest.propagation.constant.large_eigenbasis import TILE, span_tile

# A mode has this many TILES. Its tables: the SLOWEST rate (Q); DECAYS in base 2 and TURNS, whose
# derivatives are in radians (Q, N); each tile's slowest FADING (TILES); the TRACE (Q, N); click RATES (D, N).
TILES, SLOWEST, DECAYS, TURNS, FADING, TRACE, RATES = range(7)
# A link leads to a TARGET, and ENDS an event or not. Its tables: the MATRIX (target's tiles, source's tiles,
# Q, column, row); the NORM of each tile's columns; the trace AFTER it (Q, N); the size of the TERMS of that
# trace, and of the DOUBTS about rounding (N each); the REFUGE after a forbidden step (Q, N); and the FLOOR
# below which it is forbidden, followed for a click by the greatest trace that it can leave. A link that
# resets the state has no MATRIX, and leads to its REFUGE.
TARGET, ENDS, MATRIX, NORM, AFTER, TERMS, DOUBTS, REFUGE, FLOOR = range(9)

# A term is dropped below this share of the state, times the last click's chance against the brightest
# state's: a click from a dim state magnifies all that is small in it.
_NEGLIGIBLE, _BRIGHT, _DIM = 1e-12, 0.1, 1e-6
_TILE_ROWS = TILE * TILE // WIDTH


@routine
def _sum(vector: Any, spare: Floats) -> float:
    store(address(spare), 0, vector)
    total = 0.0
    for lane in range(WIDTH):
        total += spare[lane]
    return total


@routine
def _dot(rows: int, table: Any, x: Any, spare: Floats) -> float:
    total = splat(0.0)
    for row in range(rows):
        total += load(table, row) * load(x, row)
    return _sum(total, spare)


@routine
def _weigh(rows: int, table: Any, x: Any, spare: Floats) -> float:
    total = splat(0.0)
    for row in range(rows):
        total += load(table, row) * magnitude(load(x, row))
    return _sum(total, spare)


@routine
def _slope(rows: int, table: Any, table_slope: Any, x: Any, x_slope: Any, spare: Floats) -> float:
    return _dot(rows, table, x_slope, spare) + _dot(rows, table_slope, x, spare)


@routine
def _values(tiles: Any, chosen: Integers, count: int, y: Floats, scale: float, x: Any) -> None:
    """One tile of x = M y × scale, from the `chosen` tiles of its row."""
    a = b = c = d = splat(0.0)
    for k in range(count):
        tile, first = skip(tiles, chosen[k] * _TILE_ROWS), chosen[k] * TILE
        for j in range(0, TILE, 2):
            even, odd = splat(y[0, np.uint64(first + j)]), splat(y[0, np.uint64(first + j + 1)])
            a, b = a + load(tile, 2 * j) * even, b + load(tile, 2 * j + 1) * even
            c, d = c + load(tile, 2 * j + 2) * odd, d + load(tile, 2 * j + 3) * odd
    store(x, 0, (a + c) * scale)
    store(x, 1, (b + d) * scale)


@routine
def _jet(
    tiles: Any, chosen: Integers, count: int, y: Floats, q: int, scale: float, shift: float, x: Any
) -> None:
    """The same with the derivative x'_q = (M y'_q + M'_q y) × scale − x × shift."""
    a = b = da = db = ma = mb = splat(0.0)
    depth, stride = y.shape[0], y.shape[1] // WIDTH
    for k in range(count):
        tile, first = skip(tiles, chosen[k] * depth * _TILE_ROWS), chosen[k] * TILE
        moved = skip(tile, q * _TILE_ROWS)
        for j in range(TILE):
            value, slope = splat(y[0, np.uint64(first + j)]), splat(y[np.uint64(q), np.uint64(first + j)])
            upper, lower = load(tile, 2 * j), load(tile, 2 * j + 1)
            a, b = a + upper * value, b + lower * value
            da, db = da + upper * slope, db + lower * slope
            ma, mb = ma + load(moved, 2 * j) * value, mb + load(moved, 2 * j + 1) * value
    store(x, 0, a * scale)
    store(x, 1, b * scale)
    store(x, q * stride, (da + ma - a * shift) * scale)
    store(x, q * stride + 1, (db + mb - b * shift) * scale)


@kernel()
def advance(
    spans: Floats,
    steps: NDArray[np.int32],
    first_mode: int,
    modes: Integers,
    links: Integers,
    pool: Floats,
    work: Floats,
    chosen: Integers,
    live: Integers,
    totals: Floats,
    trail: Floats,
) -> tuple[int, float]:
    """Carry one candidate through a run of steps.

    Args:
        work: (2Q + 3, N). The first Q rows are the state, of trace 1, updated in place; the rest is room.
        chosen, live: room for a number for each tile. `live` starts as ones.
        totals: the log-likelihood and tr ξ, added to; (Q,).
        trail: empty, or a row for each event, as `kernels.advance` writes it.

    Returns:
        The number of forbidden steps, and the greatest factor by which a step amplified rounding.
    """
    depth, stride = len(totals), work.shape[1] // WIDTH
    x, y, base = address(work), skip(address(work), depth * stride), address(pool)
    after_span, sizes, spare = work[depth : 2 * depth], skip(y, depth * stride), work[2 * depth + 1]
    shifts, brightness = work[2 * depth + 2], _DIM
    mode, forbidden, worst, survival, event, clicks = first_mode, 0, 0.0, 1.0, 0, 0
    for position in range(len(spans)):
        span, link = spans[position], steps[position]
        tiles, rows = modes[mode, TILES], 0
        decays, turns = skip(base, modes[mode, DECAYS] // WIDTH), skip(base, modes[mode, TURNS] // WIDTH)
        for t in range(tiles):
            if live[t]:
                here, there, rows = skip(x, 2 * t), skip(y, 2 * t), 2 * t + 2
                span_tile(
                    depth, 2 * tiles, skip(decays, 2 * t), skip(turns, 2 * t), span, stride, here, there
                )
            else:
                for q in range(depth + 1):
                    store(y, q * stride + 2 * t, splat(0.0))
                    store(y, q * stride + 2 * t + 1, splat(0.0))

        trace = skip(base, modes[mode, TRACE] // WIDTH)
        survived = _dot(rows, trace, y, spare)
        doubt = _weigh(rows, skip(base, links[link, DOUBTS] // WIDTH), y, spare) / abs(survived)
        if not doubt <= worst:
            worst = doubt
        functional = skip(base, links[link, AFTER] // WIDTH)
        z = _dot(rows, functional, y, spare)
        least = LOST * _weigh(rows, skip(base, links[link, TERMS] // WIDTH), y, spare)
        allowed = z > least + pool[links[link, FLOOR]]
        if not allowed:
            functional, z, forbidden = trace, max(survived, 1e-14), forbidden + 1
        totals[0] += span * pool[modes[mode, SLOWEST]] + math.log(z)
        for q in range(1, depth):
            slope = _slope(rows, functional, skip(functional, q * 2 * tiles), y, skip(y, q * stride), spare)
            shifts[q] = slope / z if allowed or survived > 1e-14 else 0.0
            totals[q] += span * pool[modes[mode, SLOWEST] + q] + shifts[q]

        if len(trail):
            weight = survival * math.exp(span * pool[modes[mode, SLOWEST]])
            survival, detectors = weight * survived, trail.shape[1] - 1 - max(depth - 1, 1)
            if links[link, ENDS]:
                trail[event, 0] = survival
                for d in range(detectors):
                    rates = skip(base, modes[mode, RATES] // WIDTH + d * 2 * tiles)
                    trail[event, 1 + d] = weight * _dot(rows, rates, y, spare)
                for q in range(1, depth):
                    trail[event, detectors + q] = totals[q]
                survival, event = 1.0, event + 1

        mode = links[link, TARGET]
        following = spans[position + 1] if position + 1 < len(spans) else 0.0
        targets = modes[mode, TILES]
        carried = allowed and links[link, MATRIX] > 0
        greatest = pool[links[link, FLOOR] + 1]
        if greatest:
            brightness = min(z / greatest, _BRIGHT)
        for turn in range(targets):
            # To and fro, so that a step begins with the tiles that the last one left in the cache.
            t = targets - 1 - turn if clicks & 1 else turn
            count, here = 0, skip(x, 2 * t)
            if carried:
                fading = math.exp(-following * pool[modes[mode, FADING] + t])
                needed = splat(_NEGLIGIBLE * brightness * z * fading)
                norms = skip(base, links[link, NORM] // WIDTH + 2 * t * tiles)
                for row in range(0, rows, 2):
                    most = larger(
                        load(norms, row) * load(sizes, row), load(norms, row + 1) * load(sizes, row + 1)
                    )
                    chosen[count] = row // 2
                    count += not between(splat(-1.0), most, needed)
                matrix = skip(base, links[link, MATRIX] // WIDTH + t * tiles * depth * _TILE_ROWS)
                if depth == 1:
                    _values(matrix, chosen, count, after_span, 1 / z, here)
                for q in range(1, depth):
                    _jet(matrix, chosen, count, after_span, q, 1 / z, shifts[q], here)
            else:
                for q in range(depth):
                    refuge = skip(base, links[link, REFUGE] // WIDTH + 2 * (q * targets + t))
                    store(here, q * stride, load(refuge, 0))
                    store(here, q * stride + 1, load(refuge, 1))
            live[t] = count + (not carried)
        clicks += links[link, ENDS]
    return forbidden, worst
