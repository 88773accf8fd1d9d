"""Priors, derived quantities and g²(0), against closed forms."""

import numpy as np
import pytest
from poisson_light import clicks, ends, light
from scipy.optimize import brentq, minimize_scalar
from systems import free, qubit

import streamest
from streamest.estimate.derived.antibunching import g2_zero
from streamest.estimate.estimator import BUFFER


@pytest.mark.parametrize(("run", "count"), [(streamest.fit, 300), (streamest.replay, BUFFER + 400_000)])
def test_a_prior_enters_the_estimate_and_its_error_but_not_the_log_likelihood(run, count):
    error = 0.2 / count**0.5
    mean = 0.2 + error
    experiment = light({"r": f"{{ range = [0.01, 1], prior = {{ mean = {mean}, error = {error} }} }}"})
    record, [n], time = clicks(count, [0.2])
    report = run(experiment, record, threads=1)

    top, estimate = brentq(lambda r: n / r - time - (r - mean) / error**2, 0.01, 1), report.estimates["r"]
    assert estimate.value == pytest.approx(top, abs=0.01 * error)
    assert estimate.std_error == pytest.approx((n / top**2 + error**-2) ** -0.5, rel=0.002)
    assert estimate.robust_error == pytest.approx(estimate.std_error, rel=0.2)
    assert report.log_likelihood == pytest.approx(n * np.log(top) - top * time, abs=0.02)
    assert report.observed_fisher == [[pytest.approx(n / top**2, rel=0.005)]]
    exact = ends(lambda r: n * np.log(r) - r * time - ((r - mean) / error) ** 2 / 2, top, 0.01, 1)
    assert estimate.interval == pytest.approx(exact, abs=0.02 * error)
    assert report.trusted


def test_a_prior_that_the_clicks_contradict_is_a_finding():
    experiment = light({"r": "{ range = [0.01, 1], prior = { mean = 0.3, error = 0.01 } }"})
    report = streamest.fit(experiment, clicks(1000, [0.2])[0], threads=1)
    assert not report.trusted
    assert any("below its prior" in finding.message for finding in report.findings)


@pytest.mark.parametrize("count", [14, 3000])
def test_derived_quantities_have_errors_profiles_and_units(count):
    ranges = '{ range = ["1 MHz", "10 GHz"] }'
    extra = '[derived]\nratio = "p / q"\nwait = "1 / (p + q)"'
    record, (n, m), time = clicks(count, [0.2, 0.3], 1)
    report = streamest.fit(light({"p": ranges, "q": ranges}, extra, "pq"), record, threads=1)

    ratio, wait = report.derived["ratio"], report.derived["wait"]
    assert (ratio.value, ratio.std_error) == pytest.approx((n / m, n / m * (1 / n + 1 / m) ** 0.5), rel=1e-4)
    exact = ends(lambda x: n * np.log(x) - (n + m) * np.log(1 + x), n / m, 1e-3, 1e3)
    assert ratio.interval == pytest.approx(exact, abs=0.02 * ratio.std_error)
    exact = ends(lambda x: -(n + m) * np.log(x) - time / x, time / (n + m), 1e-3, 1e3)
    assert wait.interval == pytest.approx(exact, abs=0.02 * wait.std_error)
    assert (report.units["p"], report.units["wait"]["unit"]) == ({"unit": "MHz", "factor": 1000}, "ns")


def test_a_combination_has_an_error_where_its_parameters_have_none():
    extra = '[derived]\nproduct = "p * q"\nratio = "p / q"'
    record, [n], time = clicks(400, [0.2])
    report = streamest.fit(
        light({"p": free(0.1, 2, 1), "q": free(0.1, 2, 1)}, extra, ["p * q"]), record, threads=1
    )
    product = report.derived["product"]
    assert (report.status, report.derived["ratio"].std_error) == ("unidentifiable", None)
    assert (product.value, product.std_error) == pytest.approx((n / time, n**0.5 / time), rel=0.01)
    exact = ends(lambda r: n * np.log(r) - r * time, n / time, 0.01, 1)
    assert product.interval == pytest.approx(exact, abs=0.03 * product.std_error)


def test_the_interval_of_a_derived_quantity_stops_where_the_ranges_do():
    record, [n], time = clicks(30, [0.2])
    top = minimize_scalar(lambda r: r * time - n * np.log(r), bounds=(0.01, 1)).x
    experiment = light({"r": free(0.01, 1.1 * top, 0.1)}, '[derived]\nwait = "1 / r"')
    report = streamest.fit(experiment, record, threads=1)
    low, high = report.estimates["r"].interval
    assert (high, report.derived["wait"].interval) == (
        1.1 * top,
        pytest.approx((1 / high, 1 / low), rel=0.01),
    )


def test_g2_of_one_emitter_is_all_background():
    experiment = qubit({"dark": free(0.001, 0.5, 0.05)}, ['sees = { emission = 0.5 }\ndark_rate = "dark"'])
    report = streamest.fit(experiment, [streamest.simulate(experiment, clicks=3000, seed=1)], threads=1)

    def g2(omega, dark):
        signal = 0.5 * omega**2 / (1 + 2 * omega**2)
        return 1 - (signal / (signal + dark)) ** 2

    theta = np.array([estimate.value for estimate in report.estimates.values()])
    slopes = np.array([g2(*theta + step) - g2(*theta - step) for step in 1e-6 * np.eye(2)]) / 2e-6
    found, bare = report.derived["g2_zero"], report.derived["g2_zero_emitter"]
    assert found.value == pytest.approx(g2(*theta))
    assert found.std_error == pytest.approx((slopes @ report.covariance @ slopes) ** 0.5, rel=1e-4)
    assert (bare.value, bare.std_error) == (0, 0)


PULSED = """time_unit = "ns"
[model]
dims = [2]
hamiltonian = "{drive} * laser * sx"
jumps.emission = {{ operator = "sm", rate = "gamma" }}
[parameters]
gamma = {{ range = [1, 9], value = 4 }}
[pulses]
period = "12 ns"
envelopes.laser = {{ shape = {shape}, at = 11.9 }}
[[detectors]]
channel = 1
sees = {{ emission = 0.5 }}
dark_rate = 0.01
"""


def test_g2_of_instant_pulses_is_that_of_one_photon_and_a_poisson_background():
    experiment = streamest.parse_experiment(PULSED.format(drive="pi / 2", shape='"instant"'))
    [found] = g2_zero(experiment, experiment.reference[None], 12.0)
    assert found == pytest.approx([1 - (0.5 / 0.62) ** 2, 0], abs=1e-9)


@pytest.mark.parametrize("shape", ["square", "gaussian"])
def test_g2_of_long_pulses_counts_their_second_photons(shape):
    experiment = streamest.parse_experiment(PULSED.format(drive=4, shape=f'"{shape}", width = 0.4'))
    tags = streamest.simulate(experiment, clicks=100_000, seed=1).tags
    counts = np.bincount((tags + 2000) // 12_000)[1:-1]
    pairs = counts * (counts - 1) / counts.mean() ** 2
    [[found, bare]] = g2_zero(experiment, experiment.reference[None], 12.0)
    assert found == pytest.approx(pairs.mean(), abs=4 * pairs.std() / len(pairs) ** 0.5)
    share = 1 - 0.12 / counts.mean()
    assert 1 - found == pytest.approx((1 - bare) * share**2, rel=0.01)


@pytest.mark.parametrize("command", [streamest.fit, streamest.replay])
def test_an_edit_that_keeps_the_digest_shows_in_the_next_report(command):
    text = streamest.template("fluorescence") + '\n[derived]\nmultiple = "%d * Omega"\n'
    record = [streamest.simulate(streamest.parse_experiment(text % 1), clicks=1000, seed=1)]
    for factor in (2, 3):
        report = command(streamest.parse_experiment(text % factor), record, threads=1)
        omega, multiple = report.estimates["Omega"], report.derived["multiple"]
        assert (multiple.value, multiple.std_error) == pytest.approx(
            (factor * omega.value, factor * omega.std_error)
        )
