"""The sample mean of the waiting times, for any process: its moments need no sampling."""

from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.propagation import dual
from streamest.propagation.process import Process

_LAGS = 20


@dataclass(frozen=True, eq=False)
class WaitStatistics:
    """Steady waiting times, whatever their channels.

    Attributes:
        mean, variance: μ and σ².
        slopes: ∂μ, (P,).
        covariances: C_i = cov(τ_j, τ_j+i) for i = 1 … 20.
        long_run_variance: σ² + 2 Σ C_i over all i, which is N times the variance of a mean of N waits.
    """

    mean: float
    variance: float
    slopes: Floats
    covariances: Floats
    long_run_variance: float

    @property
    def per_click(self) -> Floats:
        """The information in the sample mean, ∂μ ∂μᵀ/(σ² + 2 Σ C_i)."""
        return np.outer(self.slopes, self.slopes) / self.long_run_variance


def wait_statistics(process: Process) -> WaitStatistics:
    """For a process with one detector. With G = −L₀⁻¹, a wait maps the state by JG and has the mean tr Gρ."""
    trace, resolvent = process.trace, process.resolvent
    identity = dual.constant(np.eye(len(trace)), len(resolvent))
    restart = dual.product(process.recovery, process.clicks[:, 0])
    chain = dual.product(restart, resolvent)
    if process.click_memory == np.inf:
        raise InputError("the mean wait is not defined: the source never forgets its initial state")
    anchor = dual.constant((trace / (trace @ trace))[:, None], len(chain))
    state = dual.product(dual.inverse(identity - chain + anchor * trace), anchor)
    dwell = dual.product(resolvent, state)
    mean = (trace @ dwell)[:, 0]

    waits, after = trace @ resolvent[0], state[0, :, 0]
    variance = 2 * waits @ dwell[0, :, 0] - mean[0] ** 2
    imprint = chain[0] @ dwell[0, :, 0] - mean[0] * after
    total = waits @ np.linalg.solve(identity[0] - chain[0] + np.outer(after, trace), imprint)
    covariances = np.empty(_LAGS)
    for lag in range(_LAGS):
        covariances[lag] = waits @ imprint
        imprint = chain[0] @ imprint
    return WaitStatistics(
        float(mean[0] + process.dead[0]),
        float(variance),
        mean[1:],
        covariances,
        float(variance + 2 * total),
    )
