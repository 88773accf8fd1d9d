"""The posterior under a flat prior on the ranges, for one or two parameters.

Where the likelihood is nearly Gaussian, its expansion is integrated, with the skew that a few exact values
show. Otherwise the exact likelihood is sampled: across the ranges, around each maximum and along its ridges.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.errors.ridge import Ridge, ridges_from
from streamest.estimate.errors.uncertainty import Spread, assess, surroundings
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem, lattice
from streamest.estimate.likelihood.sample import StandIn

WITHHELD = (
    "the posterior is left out: the likelihood is far from Gaussian, and could not be integrated reliably in "
    "reasonable time. Quote the interval that `streamest fit` gives."
)

# In the work of one candidate on one click of a qubit: what the samples should cost, and what one may.
_BUDGET, _MOST_WORK = 1 << 24, 1 << 22
# No sample may carry more of the weight than this.
_HEAVIEST = 0.04


class _Source(Protocol):
    def draw(self, cube: Floats) -> Floats: ...

    def density(self, points: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class _Flat:
    problem: Problem

    def draw(self, cube: Floats) -> Floats:
        return np.asarray(self.problem.low + self.problem.width * cube)

    def density(self, points: Floats) -> Floats:
        return np.full(len(points), 1 / self.problem.width.prod())


@dataclass(frozen=True, eq=False)
class _Hill:
    """Logistic along each axis of a maximum's error ellipsoid."""

    peak: Expansion
    axes: Floats

    def draw(self, cube: Floats) -> Floats:
        return np.asarray(self.peak.theta + np.log(cube / (1 - cube)) @ self.axes)

    def density(self, points: Floats) -> Floats:
        tails = np.exp(-np.abs(self.steps(points)))
        return np.asarray((tails / (1 + tails) ** 2).prod(axis=1) / abs(np.linalg.det(self.axes)))

    def steps(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.axes.T, (points - self.peak.theta).T).T)


def posterior(
    problem: Problem, peaks: list[Expansion], spread: Spread, exact: Likelihood | None
) -> Floats | None:
    """Rows of the mean, the 2.5% point and the 97.5% point; (3, P). None where it cannot be vouched for.

    Without an `exact` likelihood, the expansions must be known to hold.
    """
    size = len(problem.names)
    if size > 2:
        return None
    most = 1024 * size**2
    hills = [_Hill(p, assess(problem, p).axes) for p in peaks if p.value > peaks[0].value - 12]
    # A parameter at 0 is sharp if its error is small against its range.
    scales = np.maximum(problem.scale(peaks[0].theta), 0.1 * problem.width * (problem.low <= 0))
    if (spread.errors < 0.1 * scales).all() and (local := _expansions(hills, exact)) is not None:
        return _integrate(problem, [(hill, most // len(hills)) for hill in hills], local)
    if exact is None:
        return None
    work = problem.cost * (len(exact.record) + 5000) * (100 if problem.modes.experiment.timed else 1)
    if work > _MOST_WORK:
        return None
    count = min(int(_BUDGET / work), most)
    # A sample of the record says nothing of places far from its maximum.
    flat: list[_Source] = [] if isinstance(exact, StandIn) else [_Flat(problem)]
    narrowest = min(np.linalg.svd(hill.axes / problem.width)[1][-1] for hill in hills)
    shares: list[tuple[Sequence[_Source], float]]
    if flat and narrowest * (count / 2) ** (1 / size) > 2 and count > 256 * size:
        shares = [(flat, 1 / 2), (hills, 1 / 2)]
    else:
        ridges: list[Ridge] = []
        for hill in hills:
            if not any(ridge.passes(hill.peak.theta) for ridge in ridges):
                ridges += ridges_from(exact, hill.peak, hill.axes)
        shares, count = [(flat, 1 / 8), (hills, 1 / 8), (ridges, 3 / 4)], max(count, 256 * size)
    sources = [(source, int(count * share / len(group))) for group, share in shares for source in group]
    return _integrate(problem, sources, exact.values)


def _expansions(hills: list[_Hill], exact: Likelihood | None) -> Callable[[Floats], Floats] | None:
    """The log-likelihood from the nearest maximum, to fourth order; None if the higher orders are large."""

    def powers(steps: Floats) -> Floats:
        """They stop growing at four standard errors, where the quadratic must prevail."""
        x = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / 4, 1) / 3
        orders = [(n - k, k) for n in (3, 4) for k in range(n + 1 if x.shape[1] == 2 else 1)]
        return np.column_stack([x[:, 0] ** i * x[:, -1] ** k for i, k in orders])

    terms = []
    for hill in hills:
        size = len(hill.axes)
        points, misses = hill.peak.theta[None], np.zeros((1, 1))
        if exact is not None:
            around = surroundings(exact, hill.peak)
            points, misses = around.points.reshape(-1, size), around.expected - around.falls
        if not (np.abs(misses).max() < 1.5 and np.abs(misses.mean(axis=0)).max() < 0.5):
            return None
        terms.append(np.linalg.lstsq(powers(hill.steps(points)), misses.ravel(), rcond=0.01)[0])

    def values(points: Floats) -> Floats:
        steps = [hill.steps(points) for hill in hills]
        heights = [h.peak.at(points) + powers(z) @ t for h, z, t in zip(hills, steps, terms, strict=True)]
        nearest = np.argmin(np.linalg.norm(steps, axis=2), axis=0)
        return np.asarray(np.minimum(np.choose(nearest, heights), hills[0].peak.value))

    return values


def _integrate(
    problem: Problem, sources: list[tuple[_Source, int]], log_likelihood: Callable[[Floats], Floats]
) -> Floats | None:
    """Importance sampling, on a lattice of so many points from each source."""
    size = len(problem.names)
    points = np.concatenate([s.draw(lattice(n, size).clip(1e-9, 1 - 1e-9)) for s, n in sources if n])
    points = points[(points == problem.clip(points)).all(axis=1)]
    if not len(points):
        return None
    values = np.nan_to_num(log_likelihood(points), nan=-np.inf)
    weights = np.exp(values - values.max()) / sum(n * source.density(points) for source, n in sources)
    weights /= weights.sum()
    if not weights.max() < _HEAVIEST:
        return None
    ends = []
    for column in points.T:
        order = np.argsort(column)
        ends.append(np.interp([0.025, 0.975], np.cumsum(weights[order]) - weights[order] / 2, column[order]))
    return np.vstack([weights @ points, np.transpose(ends)])
