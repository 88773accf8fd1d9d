"""The zeros of tr ξ for one free parameter, from the wide bank.

A change of sign between two candidates may as well be a pole, where some click's amplitude vanishes. It
counts as a root only where tr ξ also accounts for the change in the log-likelihood between them.
"""

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.reporting.report import Root
from streamest.filter.bank import State


def crossings(grid: Floats, wide: State) -> list[Expansion]:
    """The stationary points of the cubic through each resolved pair of candidates."""
    values, score, width = wide.log_likelihood, wide.score[:, 0], np.diff(grid)
    misfit = np.abs(np.diff(values) / width - (score[1:] + score[:-1]) / 2)
    smooth = np.pad(misfit <= 0.1 * (np.abs(score[1:]) + np.abs(score[:-1])), 1, constant_values=True)
    changes = ((score[:-1] > 0) != (score[1:] > 0)) & (np.abs(np.diff(score)) * width > 1e-7)
    found = []
    for k in np.flatnonzero(changes & smooth[1:-1] & smooth[:-2] & smooth[2:]):
        rise, left, right = values[k + 1] - values[k], score[k] * width[k], score[k + 1] * width[k]
        cubic = np.polynomial.Polynomial([0, left, 3 * rise - 2 * left - right, left + right - 2 * rise])
        slope, place = cubic.deriv(), left / (left - right)
        for _ in range(8):
            place = np.clip(place - slope(place) / slope.deriv()(place), 0, 1)
        theta, curvature = grid[k] + place * width[k], -slope.deriv()(place) / width[k] ** 2
        if grid[0] < theta < grid[-1]:
            found.append(
                Expansion(np.array([theta]), values[k] + cubic(place), np.zeros(1), np.array([[curvature]]))
            )
    return found


def roots(grid: Floats, wide: State | None, peaks: list[Expansion], exact: Likelihood | None) -> list[Root]:
    """The maxima that the estimator follows and the wide bank's crossings, in order of their values."""
    found = [
        p for p in peaks if grid[0] < p.theta[0] < grid[-1] and p.information[0, 0] * np.ptp(grid) ** 2 > 1e-6
    ]
    others = [] if wide is None else crossings(grid, wide)
    if exact is not None:
        others = _polished(exact, others)
    for other in others:
        reach = np.gradient(grid)[np.searchsorted(grid, other.theta[0])] / 2
        if other.information[0, 0] < 0 or all(abs(p.theta[0] - other.theta[0]) > reach for p in peaks):
            found.append(other)
    return [
        Root(float(root.theta[0]), float(root.value), "maximum" if root.information[0, 0] > 0 else "minimum")
        for root in sorted(found, key=lambda root: root.theta[0])
    ]


def _polished(exact: Likelihood, guesses: list[Expansion]) -> list[Expansion]:
    """Newton's method on the record. It runs away from a pole, which is then left out."""
    done: list[Expansion] = []
    for _ in range(4):
        if not guesses:
            break
        checked = exact.expand([guess.theta for guess in guesses])
        pending: list[Expansion] = []
        for guess, here in zip(guesses, checked, strict=True):
            if 0.5 < here.information[0, 0] / guess.information[0, 0] < 2:
                there = here.moved(exact.problem.clip(here.theta + here.gradient / here.information[0]))
                (done if here.distance(there.theta) < 0.01 else pending).append(there)
        guesses = pending
    return done
