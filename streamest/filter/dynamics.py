"""An experiment's linear maps as the filter uses them, for the full record or a compressed one."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.errors import InputError
from streamest.model import Experiment, Generators

Keep = Literal["all", "channels", "times"]


@dataclass(frozen=True, eq=False)
class Dynamics(Generators):
    """With `clicks` as they enter the likelihood of what is kept.

    `conditioning` is J_d itself, for a click that only conditions the state.
    """

    conditioning: Floats

    def __getitem__(self, k: Indices) -> "Dynamics":
        if len(k) == len(self.silent):
            return self
        return replace(self, **{name: array[k] for name, array in vars(self).items() if name != "trace"})


def check_keep(experiment: Experiment, keep: str) -> None:
    """Refuse what the filter cannot treat exactly."""
    if keep not in ("all", "channels", "times"):
        raise InputError(f"keep must be all, channels or times; got {keep!r}")
    if experiment.record.times:
        return _check_given(experiment, keep)
    if not any(detector.dead_time for detector in experiment.detectors):
        return
    if keep == "channels":
        raise InputError(
            "--keep channels has no exact likelihood with dead time: without the times, nothing says which "
            "detectors were blind. Use --keep all."
        )
    if keep == "times" and len(experiment.detectors) > 1:
        raise InputError(
            "--keep times has no exact likelihood with dead time on several detectors: without the channels, "
            "nothing says which one a click blinded. Use --keep all."
        )


def _check_given(experiment: Experiment, keep: str) -> None:
    place = f'{experiment.source}: record.times = "given"'
    if keep == "times" or len(experiment.detectors) < 2:
        raise InputError(
            f"{place} takes all it learns from the channels, so it needs two detectors or more, and cannot "
            "go with --keep times"
        )
    if any(detector.dead_time for detector in experiment.detectors):
        raise InputError(
            f"{place} needs a total click rate that never changes, so it cannot go with dead_time. "
            "Leave that out: it matters little where the waits are far longer"
        )


def dynamics(experiment: Experiment, keep: Keep, theta: Floats, derivatives: list[int]) -> Dynamics:
    """The maps at the points `theta`, with derivatives by the parameters of these indices."""
    generators = experiment.generators(theta, bool(derivatives))
    rows = [0, *(p + 1 for p in derivatives)] if 0 < len(derivatives) < theta.shape[1] else slice(None)
    silent, clicks = generators.silent[:, rows], generators.clicks[:, rows]
    if keep == "times":
        clicks = clicks.sum(axis=2, keepdims=True)
    conditioning = clicks
    if experiment.record.times:
        # With the total rate Λ the same in every state, a wait says nothing: L₀ + Λ keeps the trace, and
        # J_d / Λ gives the chance of each channel.
        trace = generators.trace
        total = (trace @ clicks.sum(axis=2) @ trace / trace.sum())[..., None, None]
        silent = silent + total * np.eye(len(trace))
        divisor = np.where(total[:, :1] > 0, total[:, :1], np.inf)[:, :, None]
        clicks = clicks / divisor
        clicks[:, 1:] -= clicks[:, :1] * total[:, 1:, None] / divisor
        conditioning = clicks
    elif keep == "channels":
        # M_d = −J_d L₀⁻¹ integrates the wait away. The offset keeps a dark state from making L₀ singular.
        offset = 1e-15 * np.abs(silent[:, :1]).max(axis=(2, 3), keepdims=True) + 1e-200
        inverse = np.linalg.inv(offset * np.eye(silent.shape[-1]) - silent[:, :1])[:, :, None]
        clicks = clicks @ inverse
        clicks[:, 1:] += clicks[:, :1] @ silent[:, 1:, None] @ inverse
        silent = np.zeros_like(silent)
    initial, steady = generators.initial[:, rows], generators.steady[:, rows]
    return Dynamics(silent, clicks, generators.trace, initial, steady, conditioning)


def normalised(states: Floats, trace: Floats, fallback: Floats, least: Floats | float = 0.0) -> Floats:
    """States (K, 1 + P, n) over their traces, derivatives included; `fallback` where a trace is too small."""
    traces = (states @ trace)[..., None]
    usable = traces[:, :1] > np.reshape(least, (-1, 1, 1))
    divisor = np.where(usable, traces[:, :1], 1.0)
    result = states / divisor
    result[:, 1:] -= result[:, :1] * traces[:, 1:] / divisor
    return np.where(usable, result, fallback)
