"""Climbing by the clicks' own scores, whose outer products estimate the information (BHHH)."""

from dataclasses import dataclass, field

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, ascend
from streamest.estimate.likelihood.warp import Warp


def is_rough(likelihood: Likelihood) -> bool:
    """Whether a record is so short that rough integrals move its maximum by less than its errors."""
    return len(likelihood.record) <= 1 << 14


@dataclass(eq=False)
class Ascent:
    """One start on its way up, in the coordinates of `Warp`.

    Attributes:
        here: where it stands, with the scores' estimate of the information; in θ.
        starts: how many starts have led here.
        gain: what its next step promises.
        foreseen: whether the last step gained about what it promised.
        secants: the last steps, and the fall of the gradient along each, which correct the information.
    """

    likelihood: Likelihood
    here: Expansion
    starts: int = 1
    gain: float = np.inf
    radius: float = 1.5
    foreseen: bool = False
    secants: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def at(cls, likelihood: Likelihood, theta: Floats, starts: int = 1) -> "Ascent":
        return cls(likelihood, likelihood.scored(theta, is_rough(likelihood)), starts)

    def climb(self, steps: int, tolerance: float, trusting: bool = False) -> "Ascent":
        """At most so many steps, until one promises less than the tolerance.

        If `trusting`, a last small step goes unchecked where the one before it went as foretold.
        """
        problem = self.likelihood.problem
        warp = Warp(problem)
        box = Box(problem.names, warp.low, warp.high, np.ones(len(warp.low)))
        for _ in range(steps):
            here = self._corrected(_in_places(warp, self.here))
            target = ascend(box, here, self.radius)
            self.gain = float(here.at(target)) - here.value
            if not self.gain > tolerance:
                break
            if trusting and self.foreseen and self.gain < 0.25 and self.here.is_firm:
                top = Expansion(warp.theta(target), here.value + self.gain, 0 * target, self.here.information)
                self.here, self.gain, self.foreseen = top, 0.0, False
                break
            there = self.likelihood.scored(warp.theta(target), is_rough(self.likelihood))
            step, gained = target - here.theta, there.value - here.value
            self.foreseen = abs(gained / self.gain - 1) < 0.25
            if gained > -self.gain:
                self.secants = [*self.secants[-3:], (step, here.gradient - _in_places(warp, there).gradient)]
            if gained > 0:
                self.here = there
            if not gained > 0.1 * self.gain:
                self.radius = float(np.linalg.norm(step)) / 3
            elif gained > 0.6 * self.gain:
                self.radius = min(max(self.radius, 2 * float(np.linalg.norm(step))), 4.0)
        return self

    def _corrected(self, here: Expansion) -> Expansion:
        """By BFGS updates, damped so that no curvature falls or rises by more than a factor of four."""
        information = here.information
        for step, fall in self.secants:
            expected = information @ step
            if (bend := step @ expected) > 0:
                ratio = step @ fall / bend
                share = 0.75 / (1 - ratio) if ratio < 0.25 else 3 / (ratio - 1) if ratio > 4 else 1.0
                mixed = share * fall + (1 - share) * expected
                information = (
                    information
                    + np.outer(mixed, mixed) / (step @ mixed)
                    - np.outer(expected, expected) / bend
                )
        return Expansion(here.theta, here.value, here.gradient, information)


def _in_places(warp: Warp, here: Expansion) -> Expansion:
    slope = warp.slope(here.theta)
    information = here.information * np.outer(slope, slope)
    return Expansion(warp.place(here.theta), here.value, here.gradient * slope, information)


def merged(ascents: list[Ascent]) -> list[Ascent]:
    """The highest first. One that stands within a standard error or so of a higher one has joined it."""
    kept: list[Ascent] = []
    for ascent in sorted(ascents, key=lambda a: -a.here.value):
        near = (
            k
            for k in kept
            if max(k.here.distance(ascent.here.theta), ascent.here.distance(k.here.theta)) < 1.5
        )
        if (higher := next(near, None)) is None:
            kept.append(ascent)
        else:
            higher.starts += ascent.starts
    return kept
