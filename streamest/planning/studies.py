"""Many simulated records through the real estimator: its error against the bound, and its coverage."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.estimate import Estimator
from streamest.estimate.reporting.report import Estimate
from streamest.filter.dynamics import Keep, check_keep
from streamest.model import Experiment
from streamest.planning.workers import parallel_map
from streamest.reference import fisher, simulate, simulate_batches
from streamest.reference.mean_wait import MeanWaitEstimator

_MOST_TASKS = 200


@dataclass(frozen=True)
class Accuracy:
    """How the estimates of one parameter fell. An `_error` is the standard error of the figure before it.

    Attributes:
        records: how many gave an estimate. With fewer than two, the figures are None.
        mse: the mean squared error.
        cramer_rao: the least standard deviation.
        mse_ratio, variance_ratio: to the square of `cramer_rao`.
        mean_std_error: the mean of the error bars that were reported.
        coverage: the share of the 95% intervals that held the truth; `intervals` counts them.
    """

    truth: float
    records: int
    cramer_rao: float | None
    bias: float | None = None
    bias_error: float | None = None
    variance: float | None = None
    mse: float | None = None
    mse_error: float | None = None
    mse_ratio: float | None = None
    mse_ratio_error: float | None = None
    variance_ratio: float | None = None
    mean_std_error: float | None = None
    intervals: int = 0
    coverage: float | None = None
    coverage_error: float | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `study`.

    Attributes:
        statuses: how many reports had each status.
        accuracy: of the MLE, by parameter.
        estimates: each record's MLE, NaN where it has none; (R, P).
        mean_wait: the accuracy of the mean-wait estimator, if asked for, against the same bound.
    """

    records: int
    statuses: dict[str, int]
    accuracy: dict[str, Accuracy]
    estimates: Floats
    mean_wait: Accuracy | None
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As JSON holds it, without the single estimates."""
        return {key: value for key, value in asdict(self).items() if key != "estimates"}


def study(
    experiment: Experiment,
    *,
    records: int,
    clicks: int | None = None,
    time: float | None = None,
    seed: int = 0,
    keep: Keep = "all",
    mean_wait: tuple[int, int] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Study:
    """Simulate `records` records at the reference values, and estimate from each as `replay` would.

    The file's `record.end` is ignored. The result depends on `seed`, not on the workers.

    Args:
        mean_wait: two channels; also estimate from the mean wait between them, for comparison.
    """
    if records < 2:
        raise InputError(f"a study needs at least 2 records; got {records}")
    (experiment,) = experiment.for_files(1)
    check_keep(experiment, keep)
    rival = MeanWaitEstimator(experiment, *mean_wait) if mean_wait else None
    # A timed experiment's bound is costly, and need be no better than the study's own scatter.
    effort: dict[str, Any] = {"tolerance": 0.03, "budget": 20} if experiment.timed else {}
    bound = fisher(experiment, clicks=clicks, time=time, keep=keep, seed=seed, threads=workers, **effort)
    seeds = np.random.SeedSequence(seed).generate_state(records, np.uint64).tolist()
    size = math.ceil(records / _MOST_TASKS)
    tasks = [seeds[first : first + size] for first in range(0, records, size)]
    run = partial(_run, experiment, clicks, time, keep, rival)
    done = parallel_map(run, tasks, scheduler=scheduler, workers=workers, progress=progress)
    statuses, found, simple = zip(*(outcome for task in done for outcome in task), strict=True)

    def judged(estimates: list[Estimate], index: int) -> Accuracy:
        name = experiment.names[index]
        return _accuracy(
            estimates, experiment.free[index].value, bound.cramer_rao[name], bound.cramer_rao_error[name]
        )

    counts, warnings = dict(Counter(statuses)), list(bound.warnings)
    if troubled := records - counts.get("ok", 0):
        warnings.append(
            f"{troubled} of {records} reports had a status other than ok. Their estimates are counted, "
            "and the bound need not hold for an estimate that a range cuts off"
        )
    return Study(
        records,
        counts,
        {name: judged([row[index] for row in found], index) for index, name in enumerate(experiment.names)},
        np.array([[estimate.value for estimate in row] for row in found], dtype=float),
        judged([Estimate(value) for value in simple], 0) if rival else None,
        warnings,
    )


def _run(
    experiment: Experiment,
    clicks: int | None,
    time: float | None,
    keep: Keep,
    rival: MeanWaitEstimator | None,
    seeds: list[int],
) -> list[tuple[str, list[Estimate], float | None]]:
    experiment = replace(experiment, record=replace(experiment.record, end=None))
    outcomes: list[tuple[str, list[Estimate], float | None]] = []
    for seed in seeds:
        estimator = Estimator(experiment, threads=1, keep=keep)
        for batch in simulate_batches(experiment, clicks=clicks, time=time, seed=seed):
            estimator.feed_batch(batch)
        estimator.finish()
        report = estimator.report(diagnostics=False)
        simple = rival.estimate(simulate(experiment, clicks=clicks, time=time, seed=seed)) if rival else None
        outcomes.append((report.status, [report.estimates[name] for name in experiment.names], simple))
    return outcomes


def _accuracy(
    estimates: list[Estimate], truth: float, bound: float | None, bound_error: float | None
) -> Accuracy:
    misses = np.array([estimate.value - truth for estimate in estimates if estimate.value is not None])
    result = Accuracy(truth, len(misses), bound)
    if len(misses) < 2:
        return result
    (bias, bias_error), (mse, mse_error) = _mean_and_error(misses), _mean_and_error(misses**2)
    variance = float(misses.var(ddof=1))
    result = replace(
        result, bias=bias, bias_error=bias_error, variance=variance, mse=mse, mse_error=mse_error
    )
    if bound:
        ratio_error = math.hypot(mse_error, 2 * mse * (bound_error or 0) / bound) / bound**2
        result = replace(
            result, mse_ratio=mse / bound**2, mse_ratio_error=ratio_error, variance_ratio=variance / bound**2
        )
    if errors := [estimate.std_error for estimate in estimates if estimate.std_error is not None]:
        result = replace(result, mean_std_error=float(np.mean(errors)))
    if held := [e.interval[0] <= truth <= e.interval[1] for e in estimates if e.interval is not None]:
        # Two more hits and misses keep the error from vanishing when all or none hold.
        share = (sum(held) + 2) / (len(held) + 4)
        error = math.sqrt(share * (1 - share) / (len(held) + 4))
        result = replace(result, intervals=len(held), coverage=sum(held) / len(held), coverage_error=error)
    return result


def _mean_and_error(values: Floats) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
