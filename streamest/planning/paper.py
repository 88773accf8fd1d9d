"""The numbers behind the figures of Radaelli, Smiga, Landi and Binder, computed afresh.

Each system gives a dictionary of named arrays, which `figures.paper` draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamest.model import Experiment
from streamest.planning.studies import Study, study
from streamest.planning.sweeps import sweep
from streamest.planning.systems import coupled_qubits, system
from streamest.reference import FisherResult, fisher, simulate, trajectory, waiting_times

Numbers = dict[str, Any]


@dataclass(frozen=True)
class PaperSettings:
    """`records` is the size of each study of the MLE; `tolerance` that of each sampled F."""

    records: int = 500
    tolerance: float = 0.01
    seed: int = 0
    scheduler: str | None = None
    workers: int | None = None

    def study(self, experiment: Experiment, run: int = 0, **length: Any) -> Study:
        """Each of up to four runs has its own records."""
        where: dict[str, Any] = {"scheduler": self.scheduler, "workers": self.workers}
        return study(experiment, records=self.records, seed=4 * self.seed + run, **where, **length)

    def sweep(self, experiment: Experiment, name: str, values: Any, time: float) -> list[FisherResult]:
        where: dict[str, Any] = {"scheduler": self.scheduler, "workers": self.workers}
        done = sweep(experiment, name, values, time=time, tolerance=self.tolerance, seed=self.seed, **where)
        return [result for result in done.results if result is not None]

    def fisher(self, experiment: Experiment, time: float) -> FisherResult:
        return fisher(experiment, time=time, tolerance=self.tolerance, seed=self.seed, threads=self.workers)


def thermometry(settings: PaperSettings) -> Numbers:
    base = system("thermometry", "nbar", (0.01, 5.0))

    def parts(experiment: Experiment, name: str, values: Any) -> Any:
        sources = [waiting_times(experiment.with_values({name: value})) for value in values]
        return np.array([[s.per_click[0, 0], s.channels[0, 0], s.moment_bound[0, 0]] for s in sources]).T

    waits, nbar, drives = np.linspace(0, 4, 201), np.geomspace(0.02, 5, 40), np.linspace(0, 10, 41)
    shares = {
        drive: parts(base.with_values({"Omega": drive}), "nbar", nbar) for drive in (0.1, 0.5, 1.0, 5.0)
    }
    task = system("thermometry", "nbar", (0.4, 4.0), Omega=0.1, gamma=0.02, nbar=1.2)
    counts = [100, 300, 1000, 3000]
    studies = [settings.study(task, run, clicks=count, mean_wait=(2, 1)) for run, count in enumerate(counts)]
    return {
        "waits": waits,
        "density": waiting_times(base).density(waits),
        "nbar": nbar,
        "by_nbar": shares[1.0],
        "share_drives": list(shares),
        "shares": [channels / whole for whole, channels, _ in shares.values()],
        "drives": drives,
        "by_drive": parts(base, "Omega", drives),
        "printed_limit": (1 / 1.5 + 1 / 2.5) / 2,
        "clicks": counts,
        "mle": _accuracies([done.accuracy["nbar"] for done in studies]),
        "mean_wait": _accuracies([done.mean_wait for done in studies]),
    }


def fluorescence(settings: PaperSettings) -> Numbers:
    base = system("fluorescence", "Omega", (0.2, 5.0), Omega=1.0)
    rates, counts = np.geomspace(0.2, 10, 40), np.arange(10, 101, 10)
    numbers: Numbers = {"gamma": rates, "clicks": counts}
    for keep in ("all", "mean"):
        swept = (fisher(base.with_values({"gamma": rate}), clicks=1, keep=keep) for rate in rates)
        numbers[f"{keep}_by_gamma"] = [result.fisher[0, 0] for result in swept]
        numbers[f"{keep}_by_clicks"] = [fisher(base, clicks=int(n), keep=keep).fisher[0, 0] for n in counts]
    return numbers


def qubits(settings: PaperSettings) -> Numbers:
    base, rates, times = coupled_qubits(), np.linspace(0.1, 2, 11), [25.0, 50.0, 100.0, 200.0]
    path = trajectory(coupled_qubits(g=0.1), time=30, seed=settings.seed, points=1201)
    populations = np.einsum("kii->ki", path.states).real
    singles = [trajectory(base, time=200, seed=settings.seed + run, points=401) for run in range(20)]
    swept = settings.sweep(base, "gamma", rates, 200)
    studies = [settings.study(base, run, time=time) for run, time in enumerate(times)]
    return {
        "path_times": path.times,
        "excitations": [populations[:, 2:].sum(axis=1), populations[:, 1::2].sum(axis=1)],
        "single_times": singles[0].times,
        "singles": [single.stochastic_fisher[:, 0, 0] for single in singles],
        "growth": _growth(settings.fisher(base, 200)),
        "gamma": rates,
        "rates": _rates(swept),
        "click_rates": [result.clicks / result.time for result in swept],
        "times": times,
        "mle": _accuracies([done.accuracy["gamma"] for done in studies]),
        "histogram": _histogram(studies[times.index(100)], "gamma"),
    }


def micromaser(settings: PaperSettings) -> Numbers:
    base, angles = system("micromaser", "g", (0.3, 2.0)), np.linspace(0, np.pi, 17)
    path = trajectory(base, time=40, seed=settings.seed, points=1601)
    record = simulate(base, time=40, seed=settings.seed)
    swept = settings.sweep(base, "angle", angles, 100)
    return {
        "path_times": path.times,
        "photons": np.einsum("kii->ki", path.states).real @ np.arange(base.dims[0]),
        "click_times": record.tags * base.record.tick / base.seconds_per_unit,
        "click_channels": record.channels,
        "histogram": _histogram(settings.study(base, time=100), "g"),
        "angles": angles,
        "rates": _rates(swept),
        "fisher": [[result.fisher[0, 0], result.fisher_error[0, 0]] for result in swept],
    }


SYSTEMS: dict[str, Callable[[PaperSettings], Numbers]] = {
    "thermometry": thermometry,
    "fluorescence": fluorescence,
    "coupled-qubits": qubits,
    "micromaser": micromaser,
}


def _growth(result: FisherResult) -> Numbers:
    growth = result.growth
    return {"times": growth.sizes, "fisher": growth.fisher[:, 0, 0], "error": growth.fisher_error[:, 0, 0]}


def _rates(results: list[FisherResult]) -> Numbers:
    return {"value": [r.rate[0, 0] for r in results], "error": [r.rate_error[0, 0] for r in results]}


def _accuracies(rows: list[Any]) -> Numbers:
    keys = ("truth", "bias", "bias_error", "mse", "mse_error", "cramer_rao")
    return {key: np.array([getattr(row, key) for row in rows], dtype=float) for key in keys}


def _histogram(done: Study, name: str) -> Numbers:
    accuracy = done.accuracy[name]
    keys = ("truth", "cramer_rao", "bias", "variance_ratio", "coverage")
    return {"estimates": done.estimates[:, 0]} | {key: getattr(accuracy, key) for key in keys}
