"""Levenberg-Marquardt steps on the histogram of waits, from hundreds of starts at once.

The cost is half the Poisson deviance, Σ (o ln(o / e) − o + e), less the prior: a fall in log-likelihood.
"""

from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.likelihood.warp import Warp
from streamest.estimate.search.waits import WaitHistogram

_DIFFERENCE, _LONGEST_STEP, _MOST_STEPS = 1e-6, 1.5, 50


class Find(NamedTuple):
    """Where so many `starts` have ended."""

    theta: Floats
    cost: float
    starts: int


class Scouts:
    """Searches one histogram."""

    def __init__(self, problem: Problem, histogram: WaitHistogram) -> None:
        self._problem, self._histogram, self._warp = problem, histogram, Warp(problem)
        prior, width, self.cells = problem.prior, problem.width, len(histogram.counts)
        values, axes = np.linalg.eigh(prior.information * np.outer(width, width))
        known = values > 1e-14 * values[-1] + 1e-300
        roots, axes = np.sqrt(values[known]), axes[:, known]
        self._prior_rows, self._prior_shift = (
            axes * roots / width[:, None],
            prior.gradient * width @ axes / roots,
        )

    def costs(self, theta: Floats) -> Floats:
        """At points (K, P)."""
        return np.concatenate(
            [_cost(self._residuals(part)) for part in np.array_split(theta, 1 + len(theta) // 256)]
        )

    def misfit(self, theta: Floats) -> float:
        """By how much the cost here is above what chance and the histogram's approximations explain."""
        counts, [expected] = self._histogram.counts, self._histogram.expected(theta[None])
        full = counts + expected > 6
        chance = 0.55 * full.sum() + 4 * (full.sum() / 2) ** 0.5 + 5 + 1e-4 * self._histogram.waits
        return max(float(_cost(_deviances(counts, expected)[full])) - chance, 0.0)

    def is_sharp(self, theta: Floats) -> bool:
        """Whether the histogram pins every parameter down to a fifth of its scale, or holds it at a limit."""
        places, warp = self._warp.place(theta[None]), self._warp
        [slopes] = self._slopes(places, self._residuals(theta[None]))
        slopes = slopes[(places[0] > warp.low) & (places[0] < warp.high)]
        return bool((np.linalg.eigvalsh(slopes @ slopes.T) > 25).all())

    def descend(self, starts: Floats, known: list[Find]) -> list[Find]:
        """Where these starts end, with what is `known`; the best first. One far behind the best stops."""
        warp, finds = self._warp, list(known)
        places, counts = warp.place(starts), np.ones(len(starts), int)
        residuals, damping, pace = self._residuals(starts), np.full(len(starts), 1e-2), np.zeros(len(starts))
        for step in range(_MOST_STEPS):
            before = _cost(residuals)
            places, residuals, damping = self._step(places, residuals, damping)
            costs = _cost(residuals)
            pace = np.maximum(0.5 * pace, before - costs) if step else before - costs
            gains, best = before - costs, min([costs.min(), *(find.cost for find in finds)])
            done = (gains > 0) & (gains < 0.01) & (damping < 1e-4) | (step == _MOST_STEPS - 1)
            done |= (step > 3) & (pace < 0.02 + (costs - best) / 40)
            # One that meets a better one on its way joins it.
            apart = np.abs(places[:, None] - places).max(axis=2)
            for k in np.argsort(-costs, kind="stable"):
                ahead = np.flatnonzero((apart[k] < 0.02) & (costs < costs[k]) & (costs > costs[k] - 1))
                if len(ahead):
                    counts[ahead[0]], counts[k] = counts[ahead[0]] + counts[k], 0
            ended = np.flatnonzero(done & (counts > 0))
            finds += [Find(warp.theta(places[k]), float(costs[k]), int(counts[k])) for k in ended]
            if not (going := ~done & (counts > 0)).any():
                break
            places, residuals, damping = places[going], residuals[going], damping[going]
            counts, pace = counts[going], pace[going]
        return self._merged(finds)

    def _merged(self, finds: list[Find]) -> list[Find]:
        kept: list[Find] = []
        places = np.empty((0, len(self._warp.low)))
        for find in sorted(finds, key=lambda find: find.cost):
            place = self._warp.place(find.theta)
            near = [
                k
                for k in np.flatnonzero(np.abs(places - place).max(axis=1) < 0.05)
                if kept[k].cost > find.cost - 1
            ]
            if near:
                kept[near[0]] = kept[near[0]]._replace(starts=kept[near[0]].starts + find.starts)
            else:
                kept.append(find)
                places = np.vstack([places, place])
        return kept

    def _step(self, places: Floats, residuals: Floats, damping: Floats) -> tuple[Floats, Floats, Floats]:
        """The best of two dampings, each with and without a correction for the bend of the valley."""
        warp, (count, size) = self._warp, places.shape
        slopes = self._slopes(places, residuals)
        pull = -(slopes @ residuals[..., None])[..., 0]
        slopes *= ~((places <= warp.low) & (pull < 0) | (places >= warp.high) & (pull > 0))[..., None]
        values, axes = np.linalg.eigh(slopes @ slopes.swapaxes(1, 2))
        # The damping goes with the cost, and so falls as a start comes near.
        dampings = damping[:, None] * [1 / 8, 1]
        divisors = np.abs(values)[:, None] + (dampings * (1 + _cost(residuals))[:, None])[..., None]

        def toward(misses: Floats) -> Floats:
            steps = -(misses @ slopes.swapaxes(1, 2) @ axes / divisors) @ axes.swapaxes(1, 2)
            return np.asarray(steps / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1))

        def residuals_at(trials: Floats) -> Floats:
            return self._residuals(warp.theta(trials.reshape(-1, size))).reshape(count, 2, -1)

        straight = (places[:, None] + toward(residuals[:, None])).clip(warp.low, warp.high)
        there = residuals_at(straight)
        bend = there - residuals[:, None] - (straight - places[:, None]) @ slopes
        bent = (straight + toward(bend)).clip(warp.low, warp.high)
        trials = np.concatenate([places[:, None], straight, bent], axis=1)
        results = np.concatenate([residuals[:, None], there, residuals_at(bent)], axis=1)
        best, rows = _cost(results).argmin(axis=1), np.arange(count)
        damping = np.maximum(damping * np.array([32, 1 / 8, 1, 1 / 8, 1])[best], 1e-12)
        return trials[rows, best], results[rows, best], damping

    def _slopes(self, places: Floats, residuals: Floats) -> Floats:
        """Of the residuals; (K, P, bins)."""
        count, size = places.shape
        steps = np.where(places + _DIFFERENCE > self._warp.high, -_DIFFERENCE, _DIFFERENCE)[..., None]
        moved = self._residuals(self._warp.theta((places[:, None] + steps * np.eye(size)).reshape(-1, size)))
        return np.asarray((moved.reshape(count, size, -1) - residuals[:, None]) / steps)

    def _residuals(self, theta: Floats) -> Floats:
        deviances = self._histogram.expected(theta)
        # In pieces that stay in the processor's cache.
        for piece in np.array_split(deviances, min(len(theta), 1 + (deviances.size >> 14))):
            piece[:] = _deviances(self._histogram.counts, piece)
        if not len(self._prior_shift):
            return deviances
        return np.hstack(
            [deviances, (theta - self._problem.prior.theta) @ self._prior_rows - self._prior_shift]
        )


def _deviances(counts: Floats, expected: Floats) -> Floats:
    """Signed roots of twice each bin's cost."""
    excess = expected - counts
    costs = excess - counts * np.log1p(np.maximum(excess / np.maximum(counts, 1e-9), -1 + 1e-15))
    return np.asarray(np.copysign(np.sqrt(2 * np.abs(costs)), excess))


def _cost(residuals: Floats) -> Floats:
    return np.asarray(np.einsum("...b,...b->...", residuals, residuals) / 2)
