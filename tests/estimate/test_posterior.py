"""The posterior where the likelihood is far from Gaussian, against closed forms and grids."""

from pathlib import Path

import numpy as np
import pytest
from systems import free, qubit

from streamest import fit, load_experiment, open_clicks, simulate
from streamest.estimate.errors import posterior as posterior_module
from streamest.estimate.errors.posterior import posterior
from streamest.estimate.errors.uncertainty import assess
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.search import find_peaks
from streamest.filter.intake import Intake

FAULTS = Path(__file__).parents[3] / "shared" / "faults"
PRODUCT = {"Omega": 2, "p": free(0.2, 1, 0.6), "q": free(0.2, 1, 0.7)}, ['sees = { emission = "p * q" }']


def summary(experiment, clicks):
    problem = problem_of(experiment, "all")
    exact = Likelihood(problem, Intake(problem.modes).whole([simulate(experiment, clicks=clicks, seed=0)]), 1)
    peaks = find_peaks(exact)
    return posterior(problem, peaks, assess(problem, peaks[0]), exact), peaks[0].theta, exact


def test_a_product_that_is_known_leaves_each_factor_a_density_of_one_over_it():
    found, theta, _ = summary(qubit(*PRODUCT), 20_000)
    least = theta.prod()
    expected = [(1 - least) / -np.log(least), least**0.975, least**0.025]
    assert found == pytest.approx(np.transpose([expected] * 2), abs=0.005)


def test_a_ridge_that_folds_back_is_followed_all_round():
    parameters = {"Omega": 2, "x": free(-1, 1, 0.3), "y": free(0, 1, 0.4)}
    found, theta, _ = summary(qubit(parameters, ['sees = { emission = "(x**2 + y**2) / 2" }']), 20_000)
    # Even in the angle, over half a circle.
    near, far = np.cos(0.025 * np.pi), np.sin(0.0125 * np.pi)
    expected = np.array([[0, -near, near], [2 / np.pi, far, 1]])
    assert found.T / np.hypot(*theta) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("parameter", "detector", "clicks", "first", "second"),
    [
        ({"d": free(0, 0.1, 0)}, 'dark_rate = "d"', 3000, (1.8, 2.4), (0, 0.005)),
        ({"Delta": free(-3, 3, 0.4)}, "dark_rate = 0.01", 2000, (-1, 1), (1.7, 2.4)),
        ({"gamma": free(0.3, 3, 1)}, "dark_rate = 0.01", 5000, (0.85, 1.15), (1.8, 2.25)),
    ],
    ids=["at a limit", "two signs", "skewed"],
)
def test_the_posterior_matches_a_grid(parameter, detector, clicks, first, second):
    found, _, exact = summary(qubit(parameter, [f"sees = {{ emission = 0.3 }}\n{detector}"]), clicks)
    axes = np.linspace(*first, 61), np.linspace(*second, 61)
    values = exact.values(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)).reshape(61, 61)
    for p, axis in enumerate(axes):
        density = np.trapezoid(np.exp(values - values.max()), axis=1 - p)
        shares = np.append(0, np.cumsum(density[1:] + density[:-1]))
        ends = np.interp([0.025, 0.975], shares / shares[-1], axis)
        expected = [np.trapezoid(density * axis) / np.trapezoid(density), *ends]
        assert found[:, p] == pytest.approx(expected, abs=0.02 * (ends[1] - ends[0]))


def test_a_ridge_that_is_too_dear_to_follow_has_no_posterior(monkeypatch):
    monkeypatch.setattr(posterior_module, "_MOST_WORK", 1000)
    assert summary(qubit(*PRODUCT), 2000)[0] is None


@pytest.mark.skipif(not FAULTS.exists(), reason="needs the reference faults")
def test_the_curved_valley_of_the_reference_faults():
    kp = fit(load_experiment(FAULTS / "ridge.toml"), open_clicks(FAULTS / "ridge.npy.gz")).estimates["kp"]
    assert (kp.posterior_mean, *kp.credible_interval) == pytest.approx((0.69, 0.107, 1.85), rel=0.02)
