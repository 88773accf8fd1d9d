"""What a likelihood with pulses, jitter, afterpulses or a shared dead time is made of."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Floats

Shape = Literal["instant", "square", "gaussian"]

# The full width at half maximum of a Gaussian, in standard deviations.
FWHM = math.sqrt(8 * math.log(2))
_SHARED = {"terms", "trace", "origin", "measured", "dead_time", "shared_dead_time", "shapes"}


@dataclass(frozen=True)
class Pulses:
    """The [pulses] table.

    Attributes:
        period: in seconds; None where the input must state it.
        sync: the channel whose tags mark the periods, or "clicks", or None where they count from tag 0.
        envelopes: the name and shape of each of the E envelopes, in the order of the file.
    """

    period: float | None
    sync: int | Literal["clicks"] | None
    envelopes: tuple[tuple[str, Shape], ...]


@dataclass(frozen=True, eq=False)
class Timing:
    """An experiment at K values of its free parameters, in `time_unit` and in the basis of `Generators`.

    With f_e(t) the envelopes, and m_i(t) = Π_{e in terms[i]} f_e(t),

        𝓛(t) = Σ_i m_i(t) whole[:, i],     J_d(t) = Σ_i m_i(t) clicks[:, i, d].

    An instant envelope e stands only in the term (e,), which has no clicks. It applies exp(whole[:, i]).

    Attributes:
        terms: the T products of envelopes, as sorted indices. The first is (), and the next E are (0,),
            (1,), ... Products of two arise where an envelope gates a jump whose rate has one too.
        whole: the Lindbladian's part for each term; (K, T, n, n).
        clicks: each detector's J_d for each term, dark counts included; (K, T, D, n, n).
        dark: the dark rates among those; (K, T, D).
        trace: tr ρ = trace · state; (n,).
        initial: the initial state, (K, n); None where it is the steady state.
        origin: the ground state, or another state where no record reaches that one; (n,).
        at, width: of each envelope; (K, E). `at` may lie outside the first period. An instant has width 0.
        delay: the whole delay, tag − true time − error; (K, D).
        fwhm, tail, tail_fraction: of the jitter, 0 where there is none or it is measured; (K, D).
        afterpulse_chance, afterpulse_time: 0 and 1 for a detector without afterpulses; (K, D).
        measured: for each detector None, or the histogram of its error: the rising centres of its bins,
            and their counts.
        dead_time: (D,).
        shared_dead_time: after any tag.
        shapes: of each envelope.
    """

    terms: tuple[tuple[int, ...], ...]
    whole: Floats
    clicks: Floats
    dark: Floats
    trace: Floats
    initial: Floats | None
    origin: Floats
    at: Floats
    width: Floats
    delay: Floats
    fwhm: Floats
    tail: Floats
    tail_fraction: Floats
    afterpulse_chance: Floats
    afterpulse_time: Floats
    measured: tuple[tuple[Floats, Floats] | None, ...]
    dead_time: Floats
    shared_dead_time: float
    shapes: tuple[Shape, ...]

    @property
    def lasting(self) -> list[int]:
        """The terms that have no instant envelope."""
        return [i for i, term in enumerate(self.terms) if all(self.shapes[e] != "instant" for e in term)]

    @property
    def instants(self) -> dict[int, list[int]]:
        """The terms that act at each instant envelope. Those that coincide act as one, at the first."""
        found: dict[int, list[int]] = {}
        for e in (e for e, shape in enumerate(self.shapes) if shape == "instant"):
            first = next((f for f in found if np.array_equal(self.at[:, f], self.at[:, e])), e)
            found.setdefault(first, []).append(1 + e)
        return found

    def select(self, rows: ArrayLike) -> "Timing":
        """At some of the points."""
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _SHARED}
        chosen: dict[str, Any] = {
            name: array if array is None else array[rows] for name, array in own.items()
        }
        return replace(self, **chosen)

    def weights(self, phases: Floats, period: float) -> Floats:
        """m_i(t) at M phases, (M,) or (K, M); shape (K, M, T). An instant envelope counts as 0."""
        levels = envelope_levels(self.shapes, self.at, self.width, phases, period)
        return np.stack([levels[..., list(term)].prod(axis=-1) for term in self.terms], axis=-1)


def envelope_levels(
    shapes: tuple[Shape, ...], at: Floats, width: Floats, phases: Floats, period: float
) -> Floats:
    """f_e(t) for `at` and `width` (K, E) at M phases, (M,) or (K, M); shape (K, M, E). An instant gives 0.

    A Gaussian is the sum of its copies in every period.
    """
    since = (np.asarray(phases)[..., None] - at[:, None]) % period
    levels = np.zeros(since.shape)
    for index, shape in enumerate(shapes):
        span = width[:, index, None]
        if shape == "square":
            levels[..., index] = since[..., index] < span
        elif shape == "gaussian":
            copies = math.ceil(4 * span.max() / period)
            for copy in range(-copies, copies + 2):
                levels[..., index] += np.exp(-0.5 * ((since[..., index] - copy * period) * FWHM / span) ** 2)
    return levels
