"""One period of the drive, cut into segments where the generator is constant or smooth."""

import math
from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats, Integers
from streamest.jit.simd import LOG2_E
from streamest.propagation.exponential import exponential
from streamest.propagation.jitter_table import EXACT, Fineness
from streamest.propagation.timing import FWHM, Timing

# Edges of the drive lie this share of a period early, so that a click with the same tag comes after them.
NUDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Segment:
    """Phases from `start` to `end` for the first of K candidates; the others' end comes `lateness` later.

    Attributes:
        kick: the matrix of an instant pulse at the end, as in matrices.py; or None.
        values: the sparse entries of each component of the generator; (C, entries, K).
        powers: of each Gaussian envelope in each component; (C, Gaussians). The first component has none.
        norm: a bound on the generator's; `step`: the longest for integrating it.
    """

    start: float
    end: float
    lateness: Floats
    kick: Floats | None
    values: Floats
    powers: Integers
    norm: float
    step: float


@dataclass(frozen=True, eq=False)
class Cycle:
    """The segments, and what they share.

    Attributes:
        starts, columns: the sparse pattern of 𝓛 and of each J_d, stacked with n + 1 rows each.
        gaussians: for each, the rows that `flow.entries_at` reads; (Gaussians, 3, K).
    """

    segments: list[Segment]
    starts: Integers
    columns: Integers
    gaussians: Floats


def norms_of(timing: Timing) -> tuple[Floats, Floats]:
    """For each term, the greatest norm of its part of 𝓛, and of all J_d together."""
    whole, clicks = np.abs(timing.whole).sum(axis=2), np.abs(timing.clicks).sum(axis=(2, 3))
    return whole.max(axis=(0, 2)), clicks.max(axis=(0, 2))


def cycle_of(timing: Timing, period: float, accuracy: Fineness) -> Cycle:
    """Of candidates whose edges lie close together."""
    count, terms, n, _ = timing.whole.shape
    stack = np.zeros((count, terms, 1 + timing.clicks.shape[2], n + 1, n))
    stack[:, :, 0, :n], stack[:, :, 1:, :n] = timing.whole, timing.clicks
    stack[:, :, 1:, n] = -(timing.trace @ timing.clicks)
    lasting, instants = timing.lasting, timing.instants
    stack = stack.reshape(count, terms, -1, n)
    rows, columns = np.nonzero(stack[:, lasting].any(axis=(0, 1)))
    entries, norms = stack[:, :, rows, columns].transpose(1, 2, 0), np.add(*norms_of(timing))
    smooth = [e for e, shape in enumerate(timing.shapes) if shape == "gaussian"]
    sigmas = timing.width / FWHM
    edges, present = _edges(timing, period)
    segments, start = [], 0.0
    for end, lateness, envelope in [*edges, (period, np.zeros(count), -1)]:
        parts = {(0,) * len(smooth): np.zeros_like(entries[0])}
        norm, step = 1e-300, math.inf
        for i in lasting:
            if present.issuperset(term := timing.terms[i]) and norms[i]:
                key = tuple(term.count(e) for e in smooth)
                parts[key] = parts.get(key, 0) + entries[i]
                widths = [float(sigmas[0, e]) for e in term if e in smooth]
                norm += norms[i] * math.prod(max(1.0, 2.6 * width / period) for width in widths)
                step = min([step, *(0.7 * accuracy.step * width for width in widths)])
        kick = None
        if envelope in instants:
            kick = np.zeros((n * n + n + 1, count))
            kick[: n * n] = exponential(timing.whole[:, instants[envelope]].sum(axis=1)).reshape(count, -1).T
        present ^= {envelope}
        values, powers = np.array(list(parts.values())), np.array(list(parts), np.int64)
        segments.append(
            Segment(start, end, lateness, kick, values, powers, norm, min(step, accuracy.turn / norm))
        )
        start = end
    images = np.floor(EXACT.sigmas * sigmas[:1, smooth] / period + 0.5) * np.ones((count, 1))
    gaussians = np.array([timing.at[:, smooth], -LOG2_E / 2 / sigmas[:, smooth] ** 2, images]).transpose(
        2, 0, 1
    )
    return Cycle(segments, np.searchsorted(rows, np.arange(stack.shape[2] + 1)), columns, gaussians)


def _edges(timing: Timing, period: float) -> tuple[list[tuple[float, Floats, int]], set[int]]:
    """In order: the phase, each candidate's lateness and the envelope. And the envelopes on at phase 0."""
    edges, present = [], set()
    for e, shape in enumerate(timing.shapes):
        at, width = timing.at[:, e], timing.width[:, e]
        if shape == "gaussian":
            reach = EXACT.sigmas * width[0] / FWHM
            at, width = np.full_like(at, at[0] - reach), np.full_like(at, 2 * reach)
        on = float(at[0] - NUDGE * period) % period % period
        # A square of the whole period still has edges if another candidate's is shorter.
        if shape != "instant" and width.min() >= period:
            present.add(e)
            continue
        edges.append((on, 1, e, at - at[0]))
        if shape != "instant":
            off = on + min(float(width[0]), period)
            if wraps := off >= period:
                present.add(e)
            edges.append(
                (min(off - period, on) if wraps else off, 0 if wraps else 2, e, at + width - at[0] - width[0])
            )
    return [
        (phase, lateness, e) for phase, _, e, lateness in sorted(edges, key=lambda edge: edge[:3])
    ], present
