"""Tables of a click's map by its phase, as polynomial pieces that are made where a record needs them.

A panel is fitted once the clicks in it have cost about what the fit does, and is halved if the fit is not
good enough. So a short record makes no table, and a long one spends nearly all its time in them.

A table is a tag that says whose it is, then for each cell of the period the first panel that reaches it.
A panel holds one matrix, or two with afterpulses: G₀ + z G₁, where z falls from 1 as the afterpulses fade.
"""

import numpy as np

from streamest.filter.timed.kernels.flow import afterpulse_factors
from streamest.filter.timed.kernels.memory import CELLS, MOST_PANELS, ROW, integer_at, panel_at, real_at
from streamest.jit import routine
from streamest.jit.simd import (
    LOG2_E,
    Lanes,
    Record,
    between,
    decay,
    exp2,
    larger,
    load,
    magnitude,
    splat,
    store,
)
from streamest.propagation.periodic.matrices import flushed
from streamest.propagation.pieces import NODES, TERMS, TO_CHEBYSHEV, TO_POWERS, polynomial

# A panel's ends are sampled this share of the period inside it, since the map may jump there.
_MARGIN = 1e-13
_NARROWEST = 1e-9
_UNUSABLE = -(2**60)


@routine
def _add_panel(g: Record, table: int, low: float, high: float, following: int, hits: int) -> int:
    index = g.panel_count
    g.panel_count += 1
    panel = panel_at(g.panels, index)
    panel.low, panel.high, panel.next, panel.data = low, high, following, 0
    panel.hits = hits if high - low > _NARROWEST * g.period else _UNUSABLE
    # A cell must not skip a panel through rounding.
    first = 0 if low == 0 else int(low * (CELLS / g.period)) + 1
    for cell in range(first, min(int(high * (CELLS / g.period)), CELLS) + 1):
        integer_at(table, 1 + cell).value = index
    return int(index)


@routine
def find_panel(g: Record, number: int, owner: int, cuts: int, cut_count: int, phase: float) -> int:
    """The panel of a table that holds a phase, or −1. A table begins with these cuts of the period."""
    table = g.tables + 8 * number * (CELLS + 2)
    tag = integer_at(table, 0)
    if tag.value != owner + 1:
        if tag.value or g.panel_count + cut_count > MOST_PANELS:
            return -1
        tag.value = owner + 1
        for k in range(cut_count - 1):
            _add_panel(g, table, real_at(cuts, k).value, real_at(cuts, k + 1).value, g.panel_count + 1, 0)
    index = integer_at(table, 1 + int(phase * (CELLS / g.period))).value
    while phase >= panel_at(g.panels, index).high:
        index = panel_at(g.panels, index).next
    return int(index)


@routine
def is_due(g: Record, panel: Record, size: int, variants: int) -> bool:
    """Count a click in a panel that is not made. Whether to make it now, by filling the pool with samples."""
    panel.hits += 1
    room = g.pool + variants * size * size * TERMS * ROW <= g.pool_end
    return bool(room and panel.hits > TERMS * size * variants // 3)


@routine
def node_of(g: Record, panel: Record, k: int) -> float:
    half = (panel.high - panel.low) / 2
    return float(panel.low + half + NODES[k] * (half - _MARGIN * g.period))


@routine
def set_sample(
    g: Record, detector: Record, size: int, variant: int, k: int, j: int, column: int, power: Lanes
) -> None:
    """Column j at node k, to be multiplied by 2^power. Variant 1 has the afterpulses of z = 1."""
    factor = exp2(larger(power, splat(-900.0)))
    if variant:
        factor = factor / afterpulse_factors(detector, detector.calm, splat(0.0))[0]
    for i in range(size):
        store(g.pool, ((variant * size + i) * size + j) * TERMS + k, flushed(load(column, i) * factor))


@routine
def _smaller(a: Lanes, b: Lanes) -> Lanes:
    return 0.0 - larger(0.0 - a, 0.0 - b)


@routine
def _is_resolved(g: Record, samples: int, size: int, populations: int) -> bool:
    """Whether the last Chebyshev terms are small beside the least that each column of a population gives."""
    greatest, typical = splat(1e-280), splat(0.0)
    for j in range(size):
        least = splat(np.inf)
        for k in range(TERMS):
            height = splat(0.0)
            for i in range(size):
                height += magnitude(load(samples, (i * size + j) * TERMS + k))
            least, greatest = _smaller(height, least), larger(height, greatest)
        store(g.spare, j, least)
        typical = larger(least, typical)
    for entry in range(size * size):
        j = entry % size
        scale = load(g.spare, j) if not populations or real_at(populations + j * ROW, 0).value else typical
        allowed = g.tolerance * scale + 1e-14 * greatest
        for order in range(TERMS - 2, TERMS):
            term = splat(0.0)
            for k in range(TERMS):
                term += TO_CHEBYSHEV[order, k] * load(samples, entry * TERMS + k)
            if not between(0.0 - allowed, term, allowed):
                return False
    return True


@routine
def fit_panel(g: Record, number: int, panel: Record, size: int, variants: int, populations: int) -> None:
    """Keep the samples in the pool as polynomials, or else halve the panel."""
    count = size * size * TERMS
    for variant in range(variants):
        if not _is_resolved(g, g.pool + variant * count * ROW, size, populations):
            middle, hits = (panel.low + panel.high) / 2, panel.hits // 2
            panel.hits = _UNUSABLE
            if g.panel_count < MOST_PANELS and middle - panel.low > _NARROWEST * g.period:
                panel.next = _add_panel(
                    g, g.tables + 8 * number * (CELLS + 2), middle, panel.high, panel.next, hits
                )
                panel.high, panel.hits = middle, hits
            return
    for i in range(count * (variants - 1)):
        store(g.pool, count + i, load(g.pool, count + i) - load(g.pool, i))
    for entry in range(size * size * variants):
        values = g.pool + entry * TERMS * ROW
        for order in range(TERMS):
            term = splat(0.0)
            for k in range(TERMS):
                term += TO_CHEBYSHEV[order, k] * load(values, k)
            store(g.spare, order, term)
        for power in range(TERMS):
            term = splat(0.0)
            for order in range(power, TERMS):
                term += TO_POWERS[power, order] * load(g.spare, order)
            store(values, power, term)
    panel.data = g.pool
    g.pool += variants * count * ROW


@routine
def apply_panel(
    g: Record, detector: Record, panel: Record, phase: float, since: float, size: int, x: int, out: int
) -> None:
    """The click's map on x, for a detector that woke `since` before."""
    half = (panel.high - panel.low) / 2
    at, data = splat((phase - panel.low - half) / (half - _MARGIN * g.period)), panel.data
    if size == 2:  # Written out, the four polynomials hide each other's latency.
        a, b, entry = load(x, 0), load(x, 1), TERMS * ROW
        upper = polynomial(data, at) * a + polynomial(data + entry, at) * b
        store(out, 1, polynomial(data + 2 * entry, at) * a + polynomial(data + 3 * entry, at) * b)
        store(out, 0, upper)
    for i in range(size * (size != 2)):
        total = splat(0.0)
        for j in range(size):
            total += polynomial(data + (i * size + j) * TERMS * ROW, at) * load(x, j)
        store(out, i, total)
    if since > detector.faded:
        for i in range(size):
            store(out, i, load(out, i) * load(detector.after_rows, 2))
    elif since > -np.inf:
        spared = afterpulse_factors(detector, since, splat(0.0))[0]
        z = decay(load(detector.after_rows, 1) * ((detector.calm - since) * LOG2_E))
        for i in range(size):
            total = splat(0.0)
            for j in range(size):
                total += polynomial(data + ((size + i) * size + j) * TERMS * ROW, at) * load(x, j)
            store(out, i, (load(out, i) + z * total) * spared)
