"""What each mode and each code does to the state, in the model's coordinates; (K, 1 + P, ...)."""

import numpy as np

from streamest.arrays import Floats, Indices, Mask
from streamest.filter.bank.program import DetectorModes
from streamest.filter.bank.supports import NEGLIGIBLE
from streamest.filter.dynamics import Dynamics, normalised
from streamest.filter.events import BEGIN, FIRST, KIND, RESTART, SILENCE
from streamest.propagation.jets import matmul


def generator_of(modes: DetectorModes, maps: Dynamics, mode: int) -> tuple[Indices, Floats, Mask]:
    """A mode's coordinates, 𝓛₀ + Σ J_d over its blind detectors on them, and which detectors are live."""
    closure, blind = modes.listed[mode]
    inside = np.flatnonzero(modes.supports.closures[closure])
    asleep = np.array([blind >> d & 1 for d in range(maps.clicks.shape[2])], bool)
    generator = maps.silent + maps.clicks[:, :, asleep].sum(axis=2) if blind else maps.silent
    if len(inside) < len(maps.trace):
        generator = generator[:, :, inside[:, None], inside]
    # Before any record nothing moves.
    return inside, generator if mode else np.zeros_like(generator), ~asleep


def action_of(modes: DetectorModes, maps: Dynamics, code: int) -> Floats | None:
    """What a code does to the state; None for nothing."""
    if code >= SILENCE:
        return None
    if code < RESTART:
        return maps.clicks[:, :, code]
    return state_after(modes, maps, code)[..., None] * maps.trace


def state_after(modes: DetectorModes, maps: Dynamics, code: int) -> Floats:
    """Of a code that resets the state. Its trace is what the code adds to the likelihood."""
    state = maps.initial
    if code < BEGIN and modes.given:
        # The first click of a stretch counts too.
        source = maps.steady if code < FIRST else maps.initial
        state = matmul(maps.clicks[:, :, code % KIND], source[..., None])[..., 0]
    elif code < BEGIN:
        mixed = np.zeros_like(state)
        mixed[:, 0] = maps.trace / maps.trace.sum()
        sources = {"mixed": mixed, "steady": maps.steady, "initial": maps.initial}
        jump, state = maps.conditioning[:, :, code % KIND], mixed
        least = NEGLIGIBLE * (maps.trace @ jump[:, 0]).max(axis=1)
        # A candidate for which the proper source cannot click falls back on the next best.
        for name, source in sources.items():
            state = normalised(matmul(jump, source[..., None])[..., 0], maps.trace, state, least)
            if name == modes.supports.source.get(code, "mixed"):
                break
    return state
