"""g²(0) of the model's light, as detectors with no dead time, jitter or afterpulses would see it.

With J = Σ_d J_d, and ρ the steady state,

    g²(0) = tr(J J ρ) / tr(J ρ)².

Under pulses it is ⟨n (n − 1)⟩ / ⟨n⟩², where n counts the clicks of one period, from its darkest moment to
the next: the area of the central peak over that of a distant one.
"""

import numpy as np

from streamest.arrays import Floats
from streamest.model import Experiment
from streamest.model.physics.steady import periodic_state
from streamest.propagation.periodic.pulses import knots_of, maps_between, running_products
from streamest.propagation.timing import Timing

NAMES = ("g2_zero", "g2_zero_emitter")


def g2_zero(experiment: Experiment, theta: Floats, period: float | None) -> Floats:
    """With the dark counts and without them, at K points; (K, 2). NaN where there is no light.

    `period` is that of the pulses, in `time_unit`.
    """
    with np.errstate(all="ignore"):
        if experiment.pulses is None or not experiment.pulses.envelopes:
            return _steady(experiment, theta)
        return (
            np.full((len(theta), 2), np.nan) if period is None else _pulsed(experiment.timing(theta), period)
        )


def _steady(experiment: Experiment, theta: Floats) -> Floats:
    maps, dark = (
        experiment.generators(theta, False),
        experiment.operators(theta, False).dark[:, 0].sum(axis=1),
    )
    jumps = _with_and_without(maps.clicks[:, 0].sum(axis=1), dark)
    once = jumps @ maps.steady[:, :1, :, None]
    return _ratio((jumps @ once)[..., 0] @ maps.trace, once[..., 0] @ maps.trace)


def _pulsed(timing: Timing, period: float) -> Floats:
    """Carries (ρ, ρ₁, ρ₂) through a period by ρ_k' = 𝓛 ρ_k + J ρ_{k−1}; tr ρ_k is the mean of C(n, k)."""
    n, trace, knots, ratios = len(timing.trace), timing.trace, knots_of(timing), []
    jumps = _with_and_without(timing.clicks.sum(axis=2), timing.dark.sum(axis=2))
    # All points count from the knot before which the emitter is darkest at the first.
    marks, owners = np.unique(knots[0] % period, return_index=True)
    first = timing.select([0])
    into = running_products(maps_between(first, first.whole[0], period, marks))
    states = into[:-1] @ periodic_state(into[-1], first)
    readers = first.weights(marks - 1e-9 * period, period)[0] @ (trace @ jumps[0, :, 1])
    darkest = owners[(readers * states).sum(axis=1).argmin()]
    for k, (whole, pair) in enumerate(zip(timing.whole, jumps, strict=True)):
        point = timing.select([k])
        for jump in pair.swapaxes(0, 1):
            parts = np.kron(np.eye(3), whole) + np.kron(np.eye(3, k=-1), jump)
            [cycle] = maps_between(point, parts, period, knots[k, darkest, None])
            traces = (cycle[:, :n] @ periodic_state(cycle[:n, :n], point)).reshape(3, n) @ trace
            ratios.append(_ratio(2 * traces[2] * traces[0], traces[1]))
    return np.reshape(ratios, (-1, 2))


def _with_and_without(jump: Floats, dark: Floats) -> Floats:
    """J (..., n, n), and J less its dark rate (...); (..., 2, n, n)."""
    bare = jump - dark[..., None, None] * np.eye(jump.shape[-1])
    return np.stack([jump, np.where(np.abs(bare) < 1e-14 * dark[..., None, None], 0, bare)], axis=-3)


def _ratio(pairs: Floats, clicks: Floats) -> Floats:
    ratio = pairs / np.where(clicks > 0, clicks, np.nan) ** 2
    return np.where(ratio < 1e-12, 0.0, ratio)
