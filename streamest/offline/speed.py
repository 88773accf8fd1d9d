"""The click rate that this machine sustains on an experiment."""

import time
from dataclasses import dataclass

from streamest.estimate.likelihood.exact import BLOCK, Likelihood, blocks
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.running.tracking import Tracking
from streamest.filter.intake import Intake
from streamest.model import Experiment
from streamest.reference import simulate
from streamest.threads import thread_count


@dataclass(frozen=True)
class Speed:
    """`source_clicks_per_second` is what the experiment itself gives at its reference values."""

    clicks_per_second: float
    source_clicks_per_second: float
    threads: int


def bench(experiment: Experiment, *, threads: int | None = None, seconds: float = 2.0) -> Speed:
    """Time all that the estimator does for each click of a long run, on a simulated record."""
    problem, threads = problem_of(experiment, "all"), thread_count(threads)
    batch = simulate(experiment, clicks=max(256, int(4 * BLOCK / max(1.0, problem.cost / 16))), seed=0)

    def admitted() -> tuple[Likelihood, Intake]:
        intake = Intake(problem.modes)
        return Likelihood(problem, intake.whole([batch]), threads), intake

    exact, intake = admitted()
    tracking = Tracking.of(exact, exact.expand([experiment.reference]), intake.resolution)
    rounds, began = 0, time.perf_counter()
    while not rounds or time.perf_counter() - began < seconds:
        # In a long run, moves are rare.
        for events in blocks(admitted()[0].record):
            tracking.advance(events, intake.resolution, move=False)
        rounds += 1
    rate = rounds * len(batch) / (time.perf_counter() - began)
    return Speed(rate, len(batch) / ((batch.tags[-1] - batch.tags[0]) * experiment.record.tick), threads)
