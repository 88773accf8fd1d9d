"""Profiles, contours and the running score, against the closed form for two Poisson channels."""

import numpy as np
import pytest

import streamest
from streamest.charts.profiles import contour, parabola, profiles_of
from streamest.charts.running_score import history_of
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.search import find_peaks
from streamest.filter.intake import Intake

# Channel 1 clicks at the `rate` a, and channel 2 at a times the `ratio` b: the ridge is curved.
EXPERIMENT = """
time_unit = "us"
detectors = [{ channel = 1, sees = { one = 1.0 } }, { channel = 2, sees = { two = 1.0 } }]
record = { start = 0 }
[model]
dims = [2]
jumps.one = { operator = "ketbra(0, 0) + ketbra(1, 1)", rate = "rate" }
jumps.two = { operator = "ketbra(0, 0) + ketbra(1, 1)", rate = "rate * ratio" }
jumps.down = { operator = "sm", rate = 1.0 }
[parameters]
rate = { range = [0.01, 20] }
ratio = { range = [0.01, MOST] }
"""


class Poisson:
    def __init__(self, clicks, most=200):
        random = np.random.default_rng(1)
        self.tags = np.cumsum(random.exponential(2.5e5, clicks)).astype(np.int64)
        self.channels = np.where(random.random(clicks) < 0.25, 1, 2).astype(np.int32)
        self.one, self.two = np.bincount(self.channels)[1:]
        self.time = self.tags[-1] * 1e-6
        problem = problem_of(streamest.parse_experiment(EXPERIMENT.replace("MOST", str(most))), "all")
        intake = Intake(problem.modes)
        events = intake.feed(streamest.Batch(self.tags, self.channels, until=int(self.tags[-1]) + 1))
        self.likelihood = Likelihood(problem, events, 1)
        self.peak = find_peaks(self.likelihood)[0]
        self.profiles = profiles_of(self.likelihood, self.peak, [0, 1])

    def fall(self, a, b):
        def height(a, b):
            return self.one * np.log(a) + self.two * np.log(a * b) - a * (1 + b) * self.time

        return height(*self.peak.theta) - height(a, b)


@pytest.mark.parametrize(("clicks", "tolerance"), [(60, 0.08), (3000, 0.02), (30_000, 0.02)])
def test_profiles_and_contours_are_those_of_the_closed_form(clicks, tolerance):
    case = Poisson(clicks)
    of_a, of_b = case.profiles
    a, b = of_a.values, of_b.values
    exact = case.fall(a, case.two / (a * case.time)), case.fall(clicks / ((1 + b) * case.time), b)
    for profile, fall in zip(case.profiles, exact, strict=True):
        assert min(profile.fall[0], profile.fall[-1]) > 3
        assert profile.fall[fall < 4] == pytest.approx(fall[fall < 4], abs=tolerance)
    # A cut would be several times steeper.
    assert case.fall(a[-1], case.peak.theta[1]) > 2 * of_a.fall[-1]
    for level in (1.5, 2.45):
        assert case.fall(*contour(of_a, of_b, level)) == pytest.approx(level**2 / 2, rel=2 * tolerance)


def test_a_profile_ends_with_its_range():
    case = Poisson(3000, most=2)
    of_b = case.profiles[1]
    assert of_b.values[-1] == 2 and of_b.values[0] < 2 and of_b.fall.argmin() == len(of_b.fall) - 1
    assert of_b.fall == pytest.approx(
        case.fall(3000 / ((1 + of_b.values) * case.time), of_b.values), abs=0.02
    )


@pytest.mark.parametrize("rho", [-0.999, 0.0, 0.7])
def test_a_gaussians_contour_is_its_ellipse(rho):
    theta, covariance = np.array([5.0, -1.0]), np.array([[4, 0.2 * rho], [0.2 * rho, 0.01]])
    offsets = contour(*(parabola(p, theta, covariance, -99, 99) for p in (0, 1)), 2.0).T - theta
    assert (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=1) == pytest.approx(4)
    assert np.ptp(offsets, axis=0) == pytest.approx([8, 0.4], rel=0.01)


def test_the_running_score_follows_the_maxima_of_the_record_so_far():
    case = Poisson(3000)
    history = history_of(case.likelihood, case.peak)
    times, one, two = history.counts.T
    ends = (one + two).astype(int) - 1
    assert times == pytest.approx(case.tags[ends] * 1e-12)
    assert one.tolist() == np.cumsum(case.channels == 1)[ends].tolist()
    late = ends > 300
    for name, exact in (("rate", one / (times * 1e6)), ("ratio", two / one)):
        values, errors = history.of(name)[:2]
        assert np.abs((values - exact) / errors)[late].max() < 0.3
        assert np.abs((values - values[-1]) / errors)[late].max() > 0.6
