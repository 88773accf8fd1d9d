"""The search for the highest maximum, and the histogram that it scouts on."""

from pathlib import Path

import brute_force as brute
import numpy as np
import pytest
from scipy import stats
from systems import free, qubit, two_detectors

from streamest import load_experiment, parse_experiment, simulate
from streamest.clicks.batch import as_batch
from streamest.estimate import search
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.search.waits import WaitHistogram
from streamest.filter.intake import Intake

MODELS = Path(__file__).parents[2] / "benchmarks" / "searches"


def likelihood_of(experiment, clicks, seed=0):
    problem = problem_of(experiment, "all")
    return Likelihood(
        problem, Intake(problem.modes).whole([simulate(experiment, clicks=clicks, seed=seed)]), 1
    )


def gain(experiment, likelihood, peaks):
    return peaks[0].value - likelihood.values(experiment.reference[None])[0]


@pytest.mark.parametrize("dead", [(0, 0), (6, 0), (3, 9)])
def test_the_histogram_expects_what_a_simulation_gives(dead):
    experiment = qubit({}, two_detectors(dead))
    histogram = WaitHistogram.of(likelihood_of(experiment, 100_000))
    right, wrong = histogram.expected(np.array([[2.0], [2.2]]))
    assert right.sum() == pytest.approx(histogram.counts.sum(), rel=1e-6)

    def p_value(expected):
        full = expected > 10
        return stats.chi2.sf(((histogram.counts - expected)[full] ** 2 / expected[full]).sum(), full.sum())

    assert p_value(right) > 1e-3
    assert p_value(wrong) < 1e-6


def test_the_ion_is_found_among_many_basins():
    truth = {"green": 20, "red": 10, "detuning": -18, "eta": 0.1}
    experiment = load_experiment(MODELS / "ion.toml", truth)
    likelihood = likelihood_of(experiment, 30_000)
    peaks = search.find_peaks(likelihood)
    assert 0 <= gain(experiment, likelihood, peaks) < stats.chi2.isf(1e-4, 4) / 2
    assert peaks.doubt is None


def test_rates_that_the_waits_do_not_show_are_found():
    truth = {"k_up": 2e-4, "k_down": 5e-4, "contrast": 0.15, "rate": 1.0}
    experiment = load_experiment(MODELS / "switching.toml", truth)
    likelihood = likelihood_of(experiment, 30_000)
    assert gain(experiment, likelihood, search.find_peaks(likelihood)) >= 0


@pytest.mark.parametrize(("omega", "clicks"), [(37, 150), (700, 20_000)])
def test_a_narrow_maximum_between_poles_is_found_in_a_wide_range(omega, clicks):
    experiment = qubit({"Omega": free(0.1, 1000, omega)}, extra='[record]\ntick = "10 fs"')
    likelihood = likelihood_of(experiment, clicks)
    assert gain(experiment, likelihood, search.find_peaks(likelihood)) >= 0


def test_a_timed_search_leaves_the_basin_that_its_first_clicks_favour():
    detectors = [
        brute.Detector(channel, 0.08, 0.0005, 10, delay, 0.35, chance=0.1, fade=8)
        for channel, delay in ((1, 0), (2, 1.2))
    ]
    source = brute.Source(lambda t: brute.SX, lambda t: [brute.SM], 1, step=0.01)
    record = as_batch(*brute.record(source, detectors, 60_000, 1))
    text = 'time_unit = "ns"\n[model]\ndims = [2]\nhamiltonian = "Omega / 2 * sx"\n'
    text += 'jumps.out = { operator = "sm", rate = 1 }\n[parameters]\n'
    text += f"Omega = {free(0.5, 6, 2)}\neta = {free(0.01, 0.3, 0.08)}\n"
    for d in detectors:
        text += f'[[detectors]]\nchannel = {d.channel}\nsees.out = "eta"\ndark_rate = 0.0005\njitter = 0.35\n'
        text += f'dead_time = "10 ns"\ndelay = "{d.delay} ns"\nafterpulsing = {{ chance = 0.1, time = 8 }}\n'
    experiment = parse_experiment(text)
    problem = problem_of(experiment, "all")
    events = Intake(problem.modes).whole([record])
    assert search.find_peaks(Likelihood(problem, events[:1024], 1))[0].theta[0] > 3
    whole = Likelihood(problem, events, 1)
    assert gain(experiment, whole, search.find_peaks(whole)) >= 0


def test_starts_that_disagree_are_a_doubt(monkeypatch):
    likelihood = likelihood_of(load_experiment(MODELS / "switching.toml"), 150)
    monkeypatch.setattr(search, "_AGREEING", 10**6)
    assert "Narrow the ranges" in search.find_peaks(likelihood).doubt


def test_threads_change_no_maximum():
    likelihood = likelihood_of(
        qubit({"gamma": free(0.1, 10, 1), "Delta": free(0, 3, 1)}, two_detectors()), 5000
    )
    one, two = [search.find_peaks(Likelihood(likelihood.problem, likelihood.record, k))[0] for k in (1, 2)]
    assert one.theta.tolist() == two.theta.tolist()
