"""The Fisher information by sampling trajectories, until its error is small enough.

A record much longer than the source's memory is not simulated whole: its information is that of its
beginning, plus the steady rate for the rest.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from streamest.arrays import Floats
from streamest.reference.bound import invert
from streamest.reference.fisher_estimate import Effort, FisherEstimate
from streamest.reference.sampled.ensemble import Ensemble, Source
from streamest.threads import thread_count

_THIRD = 8
_STRETCHES = 3 * _THIRD
# A rare jump must have happened about this often before the scatter of the samples can be trusted.
_RARE_EVENTS = 30
# A rate that drifts by this many standard errors calls for longer trajectories; failing those, for a warning.
_SUSPECT, _CERTAIN = 3.5, 4.5


def sample(
    source: Source,
    size: float,
    effort: Effort,
    rarest: tuple[str, float] | None,
    threads: int | None,
    progress: Callable[[float], None] | None,
) -> FisherEstimate:
    """The information in a record of length `size`.

    Args:
        rarest: the name of the jump that happens least often, and its mean number per unit of length.
    """
    horizon, least = _horizons(source, size, effort)
    budget, shortest = effort.budget, 0.0 if source.timed else float(_STRETCHES)
    floor, extended = source.floor * source.clicks(size), False
    while True:
        per_unit = effort.samples // 8 * source.cost * source.waits(horizon) / horizon
        horizon = min(horizon, max(0.7 * budget / per_unit, shortest))
        plan = _Plan(horizon, size, source.timed, extended)
        ensemble = Ensemble(source, plan.stretches, thread_count(threads))
        for _ in _rounds(ensemble, plan, floor, rarest and rarest[1], effort, budget, progress):
            drift = _drift(ensemble, plan, floor, effort.tolerance) if horizon < size else 0.0
            if drift > (2 if extended else _SUSPECT) and 3 * horizon * per_unit < budget - ensemble.spent:
                break  # And begin again with longer trajectories.
        else:
            break
        budget, horizon, extended = budget - ensemble.spent, min(4 * horizon, size), True

    doubts = []
    if drift > _CERTAIN or horizon < min(least, size):
        doubts.append(
            "the source remembers for longer than could be simulated within the budget, so the information "
            "was extrapolated from a rate that may not have settled"
        )
    if rarest and (met := ensemble.rare_events(rarest[1])) < _RARE_EVENTS:
        doubts.append(
            f"the jump {rarest[0]} is so rare that the trajectories held only about {met:.2g} of it; "
            "what follows it may be missing"
        )
    exchange = ensemble.other(plan.growth[-1]) / size
    growth = np.stack([_mean_and_error(ensemble.samples(weights)) for weights in plan.growth], axis=1)
    _, growth[1, -1], variance_error = _errors(ensemble, plan, floor)
    rate = _mean_and_error(ensemble.samples(plan.rate))
    rate[1] = np.hypot(rate[1], ensemble.samples(plan.unsure).mean(axis=0))
    click_rate = exchange if source.timed else 1 / exchange
    return FisherEstimate(
        "gillespie", plan.sizes, growth, rate, click_rate, variance_error, ensemble.trajectories, doubts
    )


class _Plan:
    """The stretches of a trajectory, and the weights on them that give each result.

    An observer can remember for longer than the source does, which shows only as a drift. Once the
    trajectories had to be `extended` for that, what is left of the rate's drift counts as an error: `unsure`.
    """

    def __init__(self, horizon: float, size: float, timed: bool, extended: bool) -> None:
        ends = np.linspace(0, horizon, _STRETCHES + 1)
        ends = ends if timed else np.unique(ends.round())
        self.stretches, self.sizes, count = np.diff(ends), ends[1:], len(ends) - 1
        self.growth = np.tri(count)
        self.rate = self._mean(_THIRD if ends[-1] < size else count // 2, count)
        self.trend = self._mean(2 * _THIRD, count) - self._mean(_THIRD, 2 * _THIRD)
        self.unsure = self.trend * (extended and ends[-1] < size)
        if ends[-1] < size:
            self.growth = np.vstack([self.growth, 1 + (size - ends[-1]) * self.rate])
            self.sizes = np.append(self.sizes, size)

    def _mean(self, first: int, last: int) -> Floats:
        inside = np.zeros_like(self.stretches)
        inside[first:last] = 1
        return np.array(inside / (self.stretches @ inside or 1.0))


def _horizons(source: Source, size: float, effort: Effort) -> tuple[float, float]:
    """The length of a trajectory, whose first third lets the source settle; and the least that will do."""
    process = source.process
    if not source.timed:
        memory, shortest = process.click_memory, float(effort.clicks)
    elif process.click_rate > 0:
        memory, shortest = process.relaxation_time + process.dead.max(), effort.clicks / process.click_rate
    else:
        return size, size
    if memory >= size:
        return size, size
    # What is left of the transient gets multiplied by the length of the record.
    settling = 3 * memory * (5 + math.log(size / memory))
    return min(size, max(settling, shortest)), 3 * memory * 3


def _rounds(
    ensemble: Ensemble,
    plan: _Plan,
    floor: Floats,
    rare_rate: float | None,
    effort: Effort,
    budget: float,
    progress: Callable[[float], None] | None,
) -> Iterator[None]:
    """Sample in rounds, until the tolerance and any affordable rare events are met or the budget is spent."""
    usual = effort.samples * ensemble.per_sample
    wanted = max(min(usual, budget / ensemble.cost / 8), usual / 8)
    final = wanted

    def show(share: float) -> None:
        if progress:
            progress(min(share * wanted / final, 1.0))

    while True:
        ensemble.extend(wanted, show)
        yield
        drawn, most = ensemble.trajectories, budget / ensemble.cost
        errors = _errors(ensemble, plan, floor)[0]
        # At the end of a range the information can be infinite, and then its error never falls.
        error = errors[~(ensemble.source.edges & (errors > 0.1))].max(initial=0)
        fewest = 1.1 * drawn * _RARE_EVENTS / ensemble.rare_events(rare_rate) if rare_rate else 0.0
        fewest *= fewest > 1.1 * drawn
        needed = max(drawn * (error / effort.tolerance) ** 2, fewest if fewest < most else 0.0)
        if needed <= drawn or drawn >= 0.97 * most:
            return
        final = min(1.15 * needed, most)
        wanted = min(final, 8 * drawn)


def _drift(ensemble: Ensemble, plan: _Plan, floor: Floats, tolerance: float) -> float:
    """By how many standard errors the last two thirds differ, where that matters.

    The rate can pass over a hump that hides its drift. The purity keeps rising while the observer learns.
    """
    rate = np.diagonal(ensemble.samples(plan.trend), axis1=1, axis2=2)
    trend, error = np.abs(_mean_and_error(np.column_stack([rate, ensemble.purity(plan.trend)])))
    whole = ensemble.samples(plan.growth[-1]).mean(axis=0).diagonal()
    matters = trend > np.append(np.maximum(tolerance / 4 * whole, floor) / plan.sizes[-1], tolerance / 4)
    return float((trend[matters] / np.maximum(error, 1e-3 * trend)[matters]).max(initial=0))


def _errors(ensemble: Ensemble, plan: _Plan, floor: Floats) -> tuple[Floats, Floats, Floats]:
    """Each parameter's relative error; and the absolute errors of F, and of the diagonal of F⁻¹."""
    samples = ensemble.samples(plan.growth[-1])
    drift = ensemble.samples(plan.unsure).mean(axis=0) * plan.sizes[-1]
    mean, error = _mean_and_error(samples)
    bound = invert(mean, floor)
    inverse = bound.covariance
    spread = _mean_and_error(np.einsum("ij,mjk,ik->mi", inverse, samples, inverse))[1]
    error, spread = np.hypot(error, drift), np.hypot(spread, (inverse @ drift @ inverse).diagonal())
    return bound.relative_errors(mean, error, spread), error, spread


def _mean_and_error(samples: Floats) -> Floats:
    return np.stack([samples.mean(axis=0), samples.std(axis=0, ddof=1) / math.sqrt(len(samples))])
