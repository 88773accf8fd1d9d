"""The ways to the Fisher information, and the choice among them."""

import math
from dataclasses import replace

import numpy as np

from streamest.errors import InputError
from streamest.model import Experiment
from streamest.propagation.process import RESOLUTION, Process, goes_dark
from streamest.reference.fisher_estimate import SHARES, FisherEstimate, Request
from streamest.reference.renewal import Renewal, obstacle
from streamest.reference.sampled import sampling
from streamest.reference.sampled.ensemble import Source
from streamest.reference.waits import wait_statistics
from streamest.simulation.extent import Extent


def compute(request: Request) -> FisherEstimate:
    if not request.experiment.free:
        raise InputError("no parameter is free: give one a range, as in Omega = { range = [0.2, 5.0] }")
    for item in request.experiment.free:
        if item.per not in (None, "file"):
            raise InputError(
                f"parameters.{item.name}.per: the bound is for constant parameters; remove it here"
            )
    if request.experiment.timed or request.experiment.record.times:
        from streamest.reference.sampled.filtered import through_filter  # The timed filter is slow to load.

        return through_filter(request)
    process = Process.of(request.experiment).compressed(request.keep)
    counted = request.keep in ("channels", "mean")
    if (counted or not request.extent.timed) and (process.has_dark_state or process.click_rate == 0):
        raise goes_dark()
    if counted and request.extent.timed:
        return _by_mean_count(request, process)
    if request.keep == "mean":
        return _of_mean(request, process)
    if request.method == "renewal":
        return _of_renewal(request, process)
    if request.method == "auto" and obstacle(process) is None and _has_formula(request, process):
        found = _of_renewal(request, process)
        if not found.doubts:
            return found
    return _by_sampling(request, process)


def _by_mean_count(request: Request, process: Process) -> FisherEstimate:
    """A record without its times has no duration: take the clicks that the time holds on average."""
    time = request.extent.size
    mean = time / wait_statistics(process).mean if process.dead.any() else process.expected_clicks(time)
    if not 1 <= mean < 2**62:
        raise InputError(f"--keep {request.keep} needs a count of clicks, and that time holds {mean:.3g}")
    found = compute(replace(request, extent=Extent(round(mean), timed=False)))
    if mean < 100:
        found.notes.append(f"this is the information of {mean:.3g} clicks, the mean number in that time")
    scale = mean / round(mean)
    return replace(
        found,
        sizes=found.sizes * time / round(mean),
        growth=found.growth * scale,
        rate=found.rate * mean / time,
        click_rate=mean / time,
        variance_error=None if found.variance_error is None else found.variance_error / scale,
    )


def _of_mean(request: Request, process: Process) -> FisherEstimate:
    waits, size = wait_statistics(process), request.extent.size
    reason = obstacle(process) and obstacle(Process.of(request.experiment).minimal())
    if reason and request.method == "renewal":
        raise InputError(f"the clicks are not a renewal process: {reason}. Use --method auto")
    method = "moments" if reason or request.method == "gillespie" else "renewal"
    found = FisherEstimate.linear(method, size, 1 / waits.mean, waits.per_click)
    if (
        abs(waits.long_run_variance / waits.variance - 1) * process.click_memory
        > size * request.effort.tolerance
    ):
        found.notes.append(
            f"waits are correlated over about {process.click_memory:.3g} clicks, and the formula for their "
            "mean holds for records far longer than that"
        )
    return replace(found, waits=waits)


def _has_formula(request: Request, process: Process) -> bool:
    exact_in_time = request.extent.timed and not process.dead.any()
    return exact_in_time or not (process.has_dark_state or process.click_memory == math.inf)


def _of_renewal(request: Request, process: Process) -> FisherEstimate:
    size, timed, tolerance = request.extent.size, request.extent.timed, request.effort.tolerance
    source = Renewal(process, 1e-6, 1e9) if request.brief else Renewal(process)
    if not _has_formula(request, process):
        raise InputError("the renewal formula needs one steady state, which clicks. Use --method gillespie")
    if timed and not process.dead.any():
        growth = np.stack([np.stack(source.in_time(time)) for time in size * SHARES], axis=1)
        whole, half = growth[:, -1], growth[:, len(SHARES) // 2 - 1]
        rate = np.stack([whole[0] - half[0], whole[1] + half[1]]) / (size / 2)
        found = FisherEstimate("renewal", size * SHARES, growth, rate, process.expected_clicks(size) / size)
    elif timed:
        clicks = source.click_rate
        found = FisherEstimate.linear(
            "renewal", size, clicks, source.per_click * clicks, source.per_click_error * clicks
        )
        # The two ends of the record are worth about this many clicks.
        found.growth[1] += np.abs(source.per_click) * (2 + process.longest_wait * clicks)
    elif request.keep == "channels":
        found = FisherEstimate.linear("renewal", size, source.click_rate, source.channels)
    else:
        found = FisherEstimate.linear(
            "renewal", size, source.click_rate, source.per_click, source.per_click_error
        )

    total, error = (matrix.diagonal() for matrix in found.growth[:, -1])
    floor = request.floor * size * (found.click_rate if timed else 1)
    if (error > np.maximum(tolerance / 3 * total, floor)).any():
        found.doubts.append("the renewal formulas did not reach the tolerance here; try --method gillespie")
    if not (timed or process.running or request.brief):
        extra = source.start_correction(int(size), request.keep != "channels").diagonal()
        for index in np.flatnonzero(np.abs(extra) > np.maximum(tolerance * total, floor)):
            found.notes.append(
                f"this is N times the information of a steady click. The start from initial_state changes it "
                f"for {request.experiment.names[index]} from {total[index]:.4g} to "
                f"{total[index] + extra[index]:.4g}; --method gillespie includes that"
            )
    steady = not process.has_dark_state and process.click_rate > 0
    return replace(found, renewal=source if steady else None)


def _by_sampling(request: Request, process: Process) -> FisherEstimate:
    size, timed, channels = request.extent.size, request.extent.timed, request.keep == "channels"
    if channels and len(process.dead) == 1:
        nothing = np.zeros((len(request.floor),) * 2)
        return FisherEstimate.linear("gillespie", size, 1 / wait_statistics(process).mean, nothing)
    edges = np.array([free.value in (free.low, free.high) for free in request.experiment.free])
    followed = process.channels_only() if channels else process
    source = Source(followed, timed, request.score, request.floor, edges, request.seed)
    rarest = _rarest_jump(request.experiment, process, 1.0 if timed else 1 / process.click_rate)
    found = sampling.sample(source, size, request.effort, rarest, request.threads, request.progress)
    return replace(found, click_rate=process.click_rate) if channels else found


def _rarest_jump(experiment: Experiment, process: Process, time: float) -> tuple[str, float] | None:
    """Of the jumps that can pass unseen, the rarest in the steady state, and how often it comes in `time`."""
    operators = experiment.operators(experiment.reference, derivatives=False)
    state = experiment.density_matrix(experiment.generators(experiment.reference, False).steady[0, 0])
    jumps = operators.jumps[0, 0]
    rates = operators.rates[0, 0] * np.einsum("kij,jl,kil->k", jumps, state, jumps.conj()).real
    hidden = (rates > RESOLUTION * process.fastest) & (operators.efficiency[0, 0].sum(axis=0) < 1 - 1e-9)
    if not hidden.any():
        return None
    index = int(np.where(hidden, rates, np.inf).argmin())
    return experiment.jump_names[index], float(rates[index]) * time
