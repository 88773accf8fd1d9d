"""Fits of the histograms, with and without a suspect, by Fisher scoring in a trust region."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.checks.binned import Binned
from streamest.estimate.checks.expected.counts import Source, source_of
from streamest.estimate.checks.expected.effects import Effects
from streamest.estimate.checks.suspects import Suspect
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.likelihood.warp import Warp

_STEP = 1e-4
# Parameters that the histograms do not see stay near the estimate: a Gaussian of this width, in `Warp`.
_HOLD = 3.0
# Beyond this many coordinates of the state, the parameters are held at the estimate.
_LARGEST_MOVED = 300
_NO_NUMBERS = np.empty(0)

Found = Sequence[tuple[Suspect, Floats]]


@dataclass(frozen=True, eq=False)
class Trial:
    """Parameters, a suspect's numbers, the cells' means there, and their log-likelihood with the prior."""

    theta: Floats
    x: Floats
    means: Floats
    height: float


class Trials:
    """Around the point `theta`, whose source is given. The suspects already `found` are part of the model.

    A linear trial takes the logarithms of the means as linear in θ, and needs no new source.
    """

    def __init__(
        self, problem: Problem, binned: Binned, source: Source, theta: Floats, found: Found = ()
    ) -> None:
        self._problem, self._binned, self._source, self._found = problem, binned, source, found
        self._warp, self._theta = Warp(problem), theta
        self._centre = self._warp.place(theta)
        [self.effects] = effects_at(problem, theta[None], found)
        [means] = binned.expected(source, [self.effects])
        self.start = Trial(theta, _NO_NUMBERS, means, float(self._height(theta, means)))
        self._slopes = np.zeros((len(theta), len(means)))
        if len(problem.modes.trace) <= _LARGEST_MOVED:
            steps = np.where(self._centre + _STEP > self._warp.high, -_STEP, _STEP)
            beside = self._exact(self._warp.theta(self._centre + np.diag(steps)), None, _NO_NUMBERS)
            self._slopes = np.clip((beside / means - 1) / steps[:, None], -1e3, 1e3)

    def screened(self, suspect: Suspect) -> tuple[float, Floats]:
        """The best of a suspect's guesses, and its height after one step in θ."""
        binned, guesses = self._binned, suspect.guesses
        means = self._linear(np.tile(self._theta, (len(guesses), 1)), suspect, guesses)
        pulls = ((binned.counts - means) * binned.weights) @ self._slopes.T
        tangents = (self._slopes * np.sqrt(row * binned.weights) for row in means)
        curvatures = np.array([one @ one.T for one in tangents]) + self._prior_curvature(self._theta)
        pulls += self._prior_gradient(self._theta)
        steps = np.linalg.solve(curvatures, pulls[..., None])[..., 0]
        theta = self._warp.theta(
            self._centre + steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
        )
        heights = np.maximum(
            self._height(theta, self._tilted(means, theta)), self._height(self._theta, means)
        )
        return float(heights.max()), guesses[heights.argmax()]

    def far_starts(self, suspects: Sequence[Suspect | None]) -> list[list[tuple[Floats, Floats]]]:
        """For each suspect, far starts (θ, x): one parameter is moved across its range at a time."""
        warp, size, binned = self._warp, len(self._theta), self._binned
        count = int(np.clip(24 / size, 3, 10))
        places = np.tile(self._centre, (size, count, 1))
        for p in range(size):
            spread = self._problem.spanned(np.tile((np.arange(count)[:, None] + 0.5) / count, size))
            places[p, :, p] = warp.place(spread)[:, p]
        points = warp.theta(places.reshape(-1, size))
        source = source_of(self._problem.modes, binned.histograms, points)
        if source is None:
            return [[] for _ in suspects]
        stated, starts = effects_at(self._problem, points, self._found), []
        for suspect in suspects:
            guesses = np.zeros((1, 0)) if suspect is None else suspect.guesses
            effects = [suspect.applied(each, x) if suspect else each for x in guesses for each in stated]
            means = binned.expected(source, effects)
            # Another parameter may well make up for the brightness.
            means *= (binned.counts @ binned.weights / (means @ binned.weights + 1e-300))[:, None] + 1e-30
            heights = binned.height(means).reshape(len(guesses), -1)
            best = np.argsort(-heights.max(axis=0), kind="stable")[:2]
            starts.append([(points[k], guesses[heights[:, k].argmax()]) for k in best])
        return starts

    def fitted(
        self,
        theta: Floats,
        x: Floats = _NO_NUMBERS,
        suspect: Suspect | None = None,
        linear: bool = False,
        steps: int = 20,
        rival: float = -np.inf,
    ) -> Trial:
        """Climb from here. Give up where the height of a `rival` is out of reach."""
        problem, binned, size = self._problem, self._binned, len(theta)
        own = suspect.box if suspect else Box([], [], [])
        warp = Warp(Box([*problem.names, *own.names], [*problem.low, *own.low], [*problem.high, *own.high]))
        evaluate = self._linear if linear else self._exact

        def around(place: Floats) -> tuple[Trial, Floats]:
            shifts = np.where(place + _STEP > warp.high, -_STEP, _STEP)
            points = warp.theta(np.vstack([place, place + np.diag(shifts)]))
            means = evaluate(points[:, :size], suspect, points[:, size:])
            height = float(self._height(points[0, :size], means[0]))
            slopes = (means[1:] / means[0] - 1) / shifts[:, None]
            return Trial(points[0, :size], points[0, size:], means[0], height), slopes

        place, radius = warp.place(np.append(theta, x)), 1.0
        here, slopes = around(place)
        for step in range(steps):
            pull = slopes @ ((binned.counts - here.means) * binned.weights)
            curvature = (slopes * (np.maximum(here.means, binned.counts / 2) * binned.weights)) @ slopes.T
            pull[:size] += self._prior_gradient(here.theta)
            curvature[:size, :size] += self._prior_curvature(here.theta)
            free = ~(((place <= warp.low) & (pull < 0)) | ((place >= warp.high) & (pull > 0)))
            if not free.any():
                break
            values, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
            values, along = np.maximum(values, 0), pull[free] @ axes
            hope = float((along**2 / (values + 0.1)).sum() / 2)
            if hope < 0.02 + 1e-4 * abs(here.height - self.start.height) or radius < 1e-4:
                break
            if step >= 2 and here.height + 4 * hope + 2 < rival:
                break
            moves = along / (values + 0.1 * 3.0 ** np.arange(40)[:, None])
            move = moves[min(np.count_nonzero(np.linalg.norm(moves, axis=1) > radius), 39)]
            target = place.copy()
            target[free] = np.clip(place[free] + axes @ move, warp.low[free], warp.high[free])
            there, turned = around(target)
            ratio = (there.height - here.height) / (move @ along - move**2 @ values / 2 + 1e-300)
            radius = min(2 * radius, 2.0) if ratio > 0.3 else float(np.linalg.norm(move)) / 3
            if there.height > here.height:
                place, here, slopes = target, there, turned
        return here

    def _exact(self, theta: Floats, suspect: Suspect | None, xs: Floats) -> Floats:
        source = source_of(self._problem.modes, self._binned.histograms, theta)
        if source is None:
            return np.full((len(theta), len(self._binned.counts)), 1e-30)
        effects = effects_at(self._problem, theta, self._found)
        if suspect is not None:
            effects = [suspect.applied(each, x) for each, x in zip(effects, xs, strict=True)]
        return self._binned.expected(source, effects)

    def _linear(self, theta: Floats, suspect: Suspect | None, xs: Floats) -> Floats:
        if suspect is None:
            return self._tilted(self.start.means, theta)
        distinct, index = np.unique(xs, axis=0, return_inverse=True) if xs.size else (xs[:1], [0] * len(xs))
        means = self._binned.expected(self._source, [suspect.applied(self.effects, x) for x in distinct])
        return self._tilted(means[np.ravel(index)], theta)

    def _tilted(self, means: Floats, theta: Floats) -> Floats:
        return np.asarray(
            means * np.exp(np.clip((self._warp.place(theta) - self._centre) @ self._slopes, -5, 5))
        )

    def _height(self, theta: Floats, means: Floats) -> Floats:
        hold = (((self._warp.place(theta) - self._centre) / _HOLD) ** 2).sum(axis=-1) / 2
        heights = self._binned.height(means) + self._problem.prior.at(theta) - hold
        return np.asarray(np.nan_to_num(heights, nan=-1e300))

    def _prior_gradient(self, theta: Floats) -> Floats:
        """The gradient of the prior and of the hold on θ, in `Warp`."""
        prior = self._problem.prior.moved(theta).gradient * self._warp.slope(theta)
        return np.asarray(prior - (self._warp.place(theta) - self._centre) / _HOLD**2)

    def _prior_curvature(self, theta: Floats) -> Floats:
        slope = self._warp.slope(theta)
        return np.asarray(
            self._problem.prior.information * np.outer(slope, slope) + np.eye(len(theta)) / _HOLD**2
        )


def effects_at(problem: Problem, theta: Floats, found: Found) -> list[Effects]:
    """What the file states at the points (K, P), with what has been found."""
    effects = Effects.stated(problem.modes, theta)
    for suspect, x in found:
        effects = [suspect.applied(each, x) for each in effects]
    return effects
