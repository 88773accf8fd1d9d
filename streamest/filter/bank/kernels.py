"""ρ ← M ρ and ξ ← M ξ + ∂M ρ, with M = J_d exp(𝓛₀τ): the paper's update of the monitoring operator.

A lane is one candidate and one parameter: a state x and its derivative x' by that parameter, both
unnormalised, in the basis of the present mode. A step is a span under that mode's generator, then a link:
a click, or a change of mode. Eight lanes make a group, and share every instruction.

Rows of a mode's table, for a state of n numbers and D detectors:

    0, 1          the slowest decay rate, which is factored out, and its derivative
    2 + [0, 2n)   the trace functional, and its derivative
    then 4n       per coordinate: decay rate (base 2), its derivative, frequency (turns), its derivative
    then Dn       each detector's click rate as a functional

Rows of a link's table:

    0, 1          ratios of the trace after and before the step: below the first, look for lost precision;
                  below the second, the step is forbidden
    2 + [0, 2n)   the state to carry on from after a forbidden step, and its derivative
    then 2n²      the matrix and its derivative, interleaved
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.jit import kernel, simd
from streamest.jit.simd import LOG2_E, address, between, choose, decay, exp2, load, skip, spill, splat, store
from streamest.propagation.constant.spans import dot, multiply, span_dense, span_spectral


@kernel(forceinline=True)
def _trace_slope(n: int, mode: Any, x: Any) -> Any:
    return dot(n, skip(mode, 2), skip(x, n)) + dot(n, skip(mode, 2 + n), x)


@kernel(_nrt=False)
def _mend(n: int, mode: Any, link: Any, target: Any, before: Any, y: Any, x: Any, totals: Any) -> Any:
    """Restart the lanes for which the step was forbidden, and bring every trace back to [1, 2)."""
    zero, one = splat(0.0), splat(1.0)
    trace = dot(n, skip(target, 2), x)
    terms = zero
    for i in range(n):
        for j in range(n):
            terms += simd.magnitude(load(target, 2 + i) * load(link, 2 + 2 * (n + i * n + j)) * load(y, j))
    least = splat(4e-15) * terms + load(link, 1) * before
    survived = dot(n, skip(mode, 2), y)
    floor = splat(1e-14) * before
    kept = choose(survived, floor, survived, floor)
    slope = choose(survived, floor, _trace_slope(n, mode, y), zero)
    store(totals, 3, load(totals, 3) + choose(trace, least, zero, one))
    mended = choose(trace, least, trace, kept)
    power = simd.exponent(mended)
    store(totals, 2, load(totals, 2) + power)
    scale = exp2(zero - power)
    for i in range(n):
        refuge = load(link, 2 + i)
        refuge_slope = slope * refuge + kept * load(link, 2 + n + i)
        store(x, i, scale * choose(trace, least, load(x, i), kept * refuge))
        store(x, n + i, scale * choose(trace, least, load(x, n + i), refuge_slope))
    return scale * mended


@kernel(_nrt=False)
def advance(
    shape: tuple[int, ...],
    slopes: bool,
    spans: Floats,
    steps: NDArray[np.int32],
    routes: NDArray[np.int32],
    first_mode: int,
    modes: Floats,
    needs: Integers,
    links: Floats,
    powers: Floats | None,
    paces: Floats,
    states: Floats,
    totals: Floats,
    scratch: Floats,
    trail: Floats,
) -> None:
    """Carry groups of lanes through a run of steps.

    Args:
        shape: a tuple of length n, which makes n a constant for the compiler; () for any n.
        slopes: whether to carry derivatives.
        spans, steps: each step's duration and link.
        routes: per link, the mode that it leads to, and whether it ends an event.
        modes, needs, links: the tables, by group and then by mode or link.
        powers, paces: for the dense path, the powers by group and mode, and each mode's A per unit time.
        states: (groups, 2n, WIDTH), updated in place.
        totals: (groups, 4, WIDTH), added to: the logarithm factored out of the state, its derivative, the
            power of two factored out, and the number of forbidden steps.
        scratch: at least (6n, WIDTH).
        trail: empty, or for one group a row per event and WIDTH spare rows: the chance of no click so far in
            the wait, the density of a click on each detector at its end, and the lanes' tr ξ just after it.
    """
    n = len(shape) if len(shape) else states.shape[1] // 2
    mode_rows, link_rows = modes.shape[2], links.shape[2]
    detectors = (mode_rows - 2) // n - 6
    heap = address(scratch)
    x, y = simd.workspace(shape, heap), simd.workspace(shape, skip(heap, 2 * n))
    zero, small, large = splat(0.0), splat(1e-60), splat(1e60)
    tracing, out, width = len(trail) > 0, address(trail), trail.shape[1]
    for group in range(len(states)):
        state = skip(address(states), group * 2 * n)
        total = skip(address(totals), group * 4)
        group_modes = skip(address(modes), group * modes.shape[1] * mode_rows)
        group_links = skip(address(links), group * links.shape[1] * link_rows)
        for i in range(2 * n):
            store(x, i, load(state, i))
            store(y, i, zero)
        index = np.uint64(first_mode)
        mode = skip(group_modes, first_mode * mode_rows)
        before = dot(n, skip(mode, 2), x)
        faded, faded_slope, survival, offset = zero, zero, splat(1.0), 0
        for position in range(len(spans)):
            span, step = splat(spans[position]), np.uint64(steps[position])
            if powers is None:
                span_spectral(n, slopes, skip(mode, 2 + 2 * n), needs[group, index], span, x, y)
            else:
                size = powers.shape[2] * powers.shape[3]
                table = skip(address(powers), (group * powers.shape[1] + np.int64(index)) * size)
                span_dense(n, slopes, table, spans[position] * paces[index], x, y, skip(heap, 4 * n))
            faded += span * load(mode, 0)
            faded_slope += span * load(mode, 1)
            link = skip(group_links, np.int64(step) * link_rows)
            index = np.uint64(routes[step, 0])
            target = skip(group_modes, np.int64(index) * mode_rows)
            if tracing:
                weight = survival / before * decay(splat(LOG2_E) * span * load(mode, 0))
                survival = weight * dot(n, skip(mode, 2), y)
                spill(out, offset, survival)
                for d in range(detectors):
                    spill(out, offset + 1 + d, weight * dot(n, skip(mode, 2 + (6 + d) * n), y))
            multiply(n, slopes, skip(link, 2 + 2 * n), y, x)
            trace = dot(n, skip(target, 2), x)
            if not between(load(link, 0) * before + small, trace, large):
                # Through the heap, so that x and y never need an address.
                for i in range(2 * n):
                    store(heap, i, load(x, i))
                    store(heap, 2 * n + i, load(y, i))
                trace = _mend(n, mode, link, target, before, skip(heap, 2 * n), heap, total)
                for i in range(2 * n):
                    store(x, i, load(heap, i))
            before, mode = trace, target
            if tracing and routes[step, 1]:
                spill(out, offset + 1 + detectors, faded_slope + _trace_slope(n, mode, x) / trace)
                survival, offset = splat(1.0), offset + width
        for i in range(2 * n):
            store(state, i, load(x, i))
        store(total, 0, load(total, 0) + faded)
        store(total, 1, load(total, 1) + faded_slope)


@kernel(_nrt=False)
def advance_kets(
    shape: tuple[int, ...],
    slopes: bool,
    waits: Floats,
    detectors: NDArray[np.int16],
    spectra: Floats,
    needs: Integers,
    links: Floats,
    states: Floats,
    totals: Floats,
    scratch: Floats,
) -> None:
    """As `advance`, for pure states, whose n numbers are real and imaginary parts.

    A link's first row is the ratio of squared lengths below which a click is in doubt. `totals` takes the
    power of two factored out of the squared length, and the number of such clicks.
    """
    n = len(shape) if len(shape) else states.shape[1] // 2
    heap, link_rows = address(scratch), links.shape[2]
    x, y = simd.workspace(shape, heap), simd.workspace(shape, skip(heap, 2 * n))
    zero, one = splat(0.0), splat(1.0)
    for group in range(len(states)):
        state, spectrum = skip(address(states), group * 2 * n), skip(address(spectra), group * 4 * n)
        group_links = skip(address(links), group * links.shape[1] * link_rows)
        for i in range(2 * n):
            store(x, i, load(state, i))
            store(y, i, zero)
        before, powers, doubts = dot(n, x, x), zero, zero
        for position in range(len(waits)):
            span_spectral(n, slopes, spectrum, needs[group], splat(waits[position]), x, y)
            link = skip(group_links, np.int64(detectors[position]) * link_rows)
            multiply(n, slopes, skip(link, 1), y, x)
            after = dot(n, x, x)
            doubts += choose(after, load(link, 0) * before, zero, one)
            if not between(splat(1e-60), after, splat(1e60)):
                power = simd.exponent(choose(after, splat(1e-250), after, one))
                scale = exp2(splat(-0.5) * power)
                for i in range(2 * n):
                    store(x, i, scale * load(x, i))
                after, powers = after * scale * scale, powers + power
            before = after
        for i in range(2 * n):
            store(state, i, load(x, i))
        store(address(totals), 2 * group, powers)
        store(address(totals), 2 * group + 1, doubts)
