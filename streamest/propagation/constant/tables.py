"""Tables of exp(Gτ) and its derivatives, by the digits of τ.

A span of any length is one table entry per digit and a short Taylor series for the rest. So the cost
grows with the logarithm of the span.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Integers, aligned
from streamest.errors import InputError
from streamest.propagation.exponential import chained, change_over, taylor_terms
from streamest.propagation.process import Process

# With ‖G‖h ≤ 1/64, a series of this order is exact to rounding within one step h.
_STEPS_PER_FASTEST = 64
_ORDER = 6
_MOST_BYTES = 2**31


class PropagatorTables(NamedTuple):
    """What the kernels read. Times are in steps, and states are padded to a multiple of four numbers.

    A mode is a set of blind detectors. Entry (mode · levels + level) · (2^bits − 1) + digit − 1 spans
    digit · 2^(bits · level) steps. Every n × n matrix is stored transposed.

    Attributes:
        step: h, in the experiment's time unit.
        dark: a silence may never end.
        modes: the bit mask of each mode, ascending; (M,).
        generators: Gh, (M, 1 + P, n, n).
        series: trace · (Gh)^k/k!, (M · (order + 1), n).
        entries: the propagators, (E, 1 + P, n, n).
        survival: trace · entry, (E, n).
        clicks: J_d h, (D, 1 + P, n, n).
        currents: trace · J_d h, (D · (1 + P), n).
        trace: (1, n).
        dead: (D,).
    """

    step: float
    bits: int
    levels: int
    dark: bool
    modes: Integers
    generators: Floats
    series: Floats
    entries: Floats
    survival: Floats
    clicks: Floats
    currents: Floats
    trace: Floats
    dead: Floats


def build_tables(process: Process, *, blind: int = 2, span: float = 0.0) -> PropagatorTables:
    """Tables for up to `blind` detectors blind at once. `span` is the longest time to cross in the dark."""
    if len(process.dead) > 62:
        raise InputError(f"simulation handles up to 62 detectors; the experiment has {len(process.dead)}")
    step = 1 / (_STEPS_PER_FASTEST * process.fastest)
    reach = max(60 * process.longest_wait, span) if process.has_dark_state else 8 * process.longest_wait
    octaves = math.ceil(math.log2(max(reach, process.dead.max()) / step)) + 1
    silent, clicks = padded(process.silent * step, 2), padded(process.clicks * step, 2)
    trace = padded(process.trace, 1)

    # Digits are as wide as the processor's cache allows. The width follows from the size of the state alone,
    # so that a seed gives one record with or without derivatives, and whenever the tables grow.
    bits = 4 if len(trace) <= 16 else 2 if len(trace) <= 32 else 1
    levels = -(-octaves // bits)
    slow = np.flatnonzero(process.dead).tolist()
    count = sum(math.comb(len(slow), size) for size in range(blind + 1))
    if count * levels * (2**bits - 1) * silent.nbytes > _MOST_BYTES:
        raise InputError(
            f"{len(slow)} detectors with dead time, {blind} of them blind at once, on a state of "
            f"{len(process.trace)} numbers need over {_MOST_BYTES >> 30} GiB of tables. Merge some detectors"
        )
    sets = (chosen for size in range(blind + 1) for chosen in combinations(slow, size))
    modes = np.array(sorted(sum(1 << d for d in chosen) for chosen in sets), dtype=np.int64)
    is_blind = (modes[:, None] >> np.arange(len(process.dead))) & 1
    generators = silent[:, None] + np.einsum("md,pdij->pmij", is_blind, clicks)

    change = change_over(generators, _ORDER)
    series = [np.broadcast_to(trace, (len(modes), len(trace)))]
    series += [trace @ term[0] for term in taylor_terms(generators[:1], _ORDER)]
    entries = np.empty((len(modes), levels, 2**bits - 1, *silent.shape))
    for level in range(levels):
        unit = change
        for digit in range(2**bits - 1):
            entries[:, level, digit] = change.swapaxes(0, 1)
            change = chained(unit, change)
    entries = entries.reshape(-1, *silent.shape)
    entries[:, 0] += np.eye(len(trace))

    by_detector = clicks.swapaxes(0, 1)
    return PropagatorTables(
        step=step,
        bits=bits,
        levels=levels,
        dark=process.has_dark_state,
        modes=modes,
        generators=_transposed(generators.swapaxes(0, 1)),
        series=np.stack(series, axis=1).reshape(-1, len(trace)),
        entries=_transposed(entries),
        survival=trace @ entries[:, 0],
        clicks=_transposed(by_detector),
        currents=(trace @ by_detector).reshape(-1, len(trace)),
        trace=trace[None],
        dead=process.dead / step,
    )


def _transposed(matrices: Floats) -> Floats:
    result = aligned(matrices.size).reshape(matrices.shape)
    result[...] = matrices.mT
    return result


def padded(array: Floats, axes: int) -> Floats:
    """With zeros that bring the last `axes` axes to a multiple of four."""
    return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, -array.shape[-1] % 4)] * axes)
