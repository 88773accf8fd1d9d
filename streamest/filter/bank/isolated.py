"""Clicks between two long waits, which cost the bank nothing.

Once a wait has outlasted every mode but the slowest, the propagator has rank one to rounding. A click
between two such waits then adds λ₀τ plus a constant of its detector to the log-likelihood, and leaves no
trace on the state. So it is enough to count such clicks and sum their waits.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Codes, Floats, Indices
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import BEGIN, KIND, RESTART, SILENCE, Events
from streamest.jit import kernel

# exp(−45) is 3e-20, which leaves room for a small overlap with the slowest mode, and for powers of τ.
_DECAYS = 45.0


@dataclass(frozen=True, eq=False)
class Shortcut:
    """The constants of one bank.

    Attributes:
        long: the wait that counts as long.
        gains: what a click on each detector after that wait adds to the bank's sums, and last what each
            further unit of time adds; (D + 1, K, ·).
        views: the first candidate's trail for a click after two such waits, by the last detector and this
            one; (·, D, D).
    """

    long: float
    gains: Floats
    views: Floats

    def take(self, events: Events, traced: bool) -> tuple[Indices, Floats]:
        """Which events need filtering, and the sums of the others."""
        kept, amounts = np.empty(len(events), np.intp), np.zeros(len(self.gains))
        count = _sift(events.waits, events.codes, self.long, traced, kept, amounts)
        return kept[:count], np.einsum("d,dkc->kc", amounts, self.gains)

    def trail(self, events: Events, kept: Indices, filtered: Floats) -> Floats:
        """The trail of all events, from that of the events that `take` kept."""
        rows, slowest = np.empty((len(filtered), len(events))), self.gains[-1, 0, :-1]
        fading = np.exp(slowest[0] * np.maximum(events.waits - self.long, 0))
        detectors, pairs = events.codes & (KIND - 1), np.zeros(len(events), np.uint16)
        pairs[1:] = detectors[:-1] * self.views.shape[1] + detectors[1:]
        _fill_in(
            events.waits, events.codes, pairs, self.long, fading, 1 + self.views.shape[1], slowest[1:].copy(),
            self.views.reshape(len(self.views), -1), kept, filtered, np.empty(len(kept), np.uint64), rows,
        )  # fmt: skip
        return rows


def least_mean_wait(modes: DetectorModes, theta: Floats) -> float:
    """Below this mean wait, too few clicks are isolated for a bank with this candidate to gain by them."""
    rates = np.sort(np.linalg.eigvals(modes.dynamics(theta[None], []).silent[0, 0]).real)
    return float(_DECAYS / 3 / (rates[-1] - rates[-2] + 1e-300)) if len(rates) > 1 else 0.0


def find_shortcut(
    modes: DetectorModes,
    spectrum: Callable[[int], tuple[Floats, float]],
    run: Callable[[Events], tuple[Floats, Floats]],
) -> Shortcut | None:
    """Measure the constants on short records, given a bank's spectrum by mode, and its sums and trail."""
    count = len(modes.dead_times)

    def record(wait: float, *clicks: int) -> Events:
        codes = np.array([BEGIN, *clicks, SILENCE], np.int16)
        return Events(np.where(codes == BEGIN, 0.0, wait), codes)

    # This makes every link known before the bank builds its tables.
    mode = modes.compile(record(1 + 2 * modes.dead_times.max(), *range(count)), modes.start)[0].last_mode
    slowest, gap = spectrum(mode)
    if not gap > 1e-12 * np.abs(slowest[:, 0]).max() + 1e-30:
        return None
    long = max(modes.dead_times.max() + _DECAYS / gap, 1e-300)
    silent = run(record(long))[0]
    gains = np.array(
        [*(run(record(long, d))[0] - silent for d in range(count)), np.pad(slowest, ((0, 0), (0, 1)))]
    )
    rows = run(record(long, *itertools.chain(*itertools.product(range(count), repeat=2))))[1]
    views = rows[:, 2:-1:2].copy()
    usable = math.isfinite(gains.sum() + views.sum())
    return Shortcut(long, gains, views.reshape(-1, count, count)) if usable else None


@kernel(_nrt=False)
def _sift(waits: Floats, codes: Codes, long: float, traced: bool, kept: Indices, amounts: Floats) -> int:
    """Which clicks are isolated cannot be predicted, so this has no branch on it."""
    count, excess, settled = 0, 0.0, not traced
    for i in range(len(codes) - 1):
        late = (codes[i] < RESTART) & (waits[i] >= long)
        # The trail of a click is known only if the click before it came after a long wait too.
        isolated = late & settled & (waits[i + 1] >= long)
        amounts[np.uint64(codes[i] & (KIND - 1))] += isolated
        excess += (waits[i] - long) * isolated
        kept[np.uint64(count)] = i
        count, settled = count + 1 - isolated, late | (not traced)
    kept[count], amounts[-1] = len(codes) - 1, excess
    return count + 1


@kernel(_nrt=False)
def _fill_in(
    waits: Floats,
    codes: Codes,
    pairs: NDArray[np.uint16],
    long: float,
    fading: Floats,
    first: int,
    slopes: Floats,
    views: Floats,
    kept: Indices,
    filtered: Floats,
    unsettled: NDArray[np.uint64],
    rows: Floats,
) -> None:
    """First as if every event were a click after two long waits, and then those that are not."""
    count = len(codes)
    for j in range(first + len(slopes)):
        row, view = rows[j], views[j]
        if j < first:
            for i in range(count):
                row[i] = view[pairs[i]] * fading[i]
        else:
            slope = slopes[j - first]
            for i in range(count):
                row[i] = view[pairs[i]] + slope * (waits[i] - long)
    found = 0
    for k in range(len(kept)):
        this, last = np.uint64(kept[k]), np.uint64(max(kept[k] - 1, 0))
        unsettled[np.uint64(found)] = k
        found += (
            (this == 0) | (min(waits[last], waits[this]) < long) | (max(codes[last], codes[this]) >= RESTART)
        )
    for j in range(len(rows)):
        for k in range(found):
            rows[j, np.uint64(kept[unsettled[k]])] = filtered[j, unsettled[k]]
