"""U(t₂, t₁) = T exp ∫ G(t) dt under pulses, where G(t) = Σ_i m_i(t) G_i has the envelopes of a `Timing`.

G may be 𝓛, or 𝓛 with more rows that count clicks or integrate the state on the way. The period is cut at
knots that move with the pulses, so U is smooth in their times. Between two knots G takes its mean.
"""

import numpy as np

from streamest.arrays import Floats
from streamest.propagation.exponential import exponential
from streamest.propagation.timing import Timing

# A Gaussian is followed this many widths out, where it has fallen to 3e-8.
_REACH = 2.5


def knots_of(timing: Timing, fineness: int = 16) -> Floats:
    """The times at which an envelope acts, jumps, or, `fineness` times a width, takes a step; (K, M)."""
    steps = np.linspace(-_REACH, _REACH, round(2 * _REACH * fineness) + 1)
    offsets = {"instant": np.zeros(1), "square": np.arange(2.0), "gaussian": steps}
    parts = [
        timing.at[:, e, None] + timing.width[:, e, None] * offsets[s] for e, s in enumerate(timing.shapes)
    ]
    return np.hstack([timing.at[:, :0], *parts])


def maps_between(timing: Timing, parts: Floats, period: float, marks: Floats, fineness: int = 16) -> Floats:
    """U from each mark to the next, and from the last to the first of the next period; (M, m, m).

    Args:
        timing: of one point.
        parts: G_i; (T, m, m).
        marks: M rising times within one period. An instant pulse on a mark acts just after it.
    """
    origin, marks = marks[0], marks - marks[0]
    pieces = np.union1d(0, (knots_of(timing, fineness)[0] - origin) % period)
    # Simpson's rule, from just inside each piece.
    places = origin + pieces + np.diff(pieces, append=period) * np.array([[1e-6], [0.5], [1 - 1e-6]])
    weights = np.array([1, 4, 1]) / 6 @ timing.weights(places.ravel(), period)[0].reshape(3, -1)
    generators = np.tensordot(weights.reshape(len(pieces), -1), parts, 1)
    starts = np.union1d(pieces, marks)
    spans, owners = np.diff(starts, append=period), np.searchsorted(pieces, starts, "right") - 1
    # Equal spans in a row share one exponential.
    fresh = np.append(True, (np.diff(owners) != 0) | (np.abs(np.diff(spans)) > 1e-11 * spans[1:]))
    maps = exponential(generators[owners[fresh]] * spans[fresh, None, None])[fresh.cumsum() - 1]
    for e, terms in timing.instants.items():
        index = np.searchsorted(starts, (timing.at[0, e] - origin) % period)
        maps[index] = maps[index] @ exponential(parts[terms].sum(axis=0))
    homes, firsts = np.searchsorted(marks, starts, "right") - 1, np.searchsorted(starts, marks)
    result: Floats = maps[firsts]
    for index in np.flatnonzero(starts != marks[homes]):
        result[homes[index]] = maps[index] @ result[homes[index]]
    return result


def bordered(parts: Floats, rows: Floats) -> Floats:
    """[[G, 0], [rows, 0]], whose U holds ∫ rows · state dt below the state's own map. `rows` is (T, R, n)."""
    return np.pad(np.concatenate([parts, rows], axis=1), ((0, 0), (0, 0), (0, rows.shape[1])))


def running_products(maps: Floats) -> Floats:
    """1, M₀, M₁M₀, …"""
    result = [np.eye(maps.shape[-1])]
    for step in maps:
        result.append(step @ result[-1])
    return np.array(result)
