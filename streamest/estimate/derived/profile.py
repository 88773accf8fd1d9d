"""Profile-likelihood intervals, of parameters and of functions of them.

The interval of f(θ) holds the values c for which max {ℓ(θ) : f(θ) = c} lies within 1.92 of the maximum. At
each end, therefore, ℓ has fallen by 1.92 and ∇ℓ is parallel to ∇f. Quasi-Newton steps solve these equations
from gradients alone. Where they do not settle, the end is bracketed by whole climbs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from streamest.arrays import Floats
from streamest.estimate import progress
from streamest.estimate.errors.uncertainty import Z95, Spread
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.search import climb

# From a point (P,) to a value followed by its gradient; (1 + P,).
Function = Callable[[Floats], Floats]

# A last step this short, in standard errors, is taken unchecked.
_SETTLED = 0.03


def profile_intervals(
    likelihood: Likelihood, peak: Expansion, spread: Spread, wanted: Sequence[int] | None = None
) -> Floats:
    """Of all parameters, or of the `wanted` ones; (P, 2).

    An interval stops at the range. A parameter that is undetermined, or not wanted, has NaN.
    """
    size = len(peak.theta)
    ends = np.full((size, 2), np.nan)
    chosen = [p for p in (range(size) if wanted is None else wanted) if not spread.undetermined[p]]

    def coordinate(p: int) -> Function:
        return lambda theta: np.append(theta[p], np.arange(size) == p)

    with progress.stage("intervals"):
        ends[chosen] = _solved(likelihood, peak, spread, [coordinate(p) for p in chosen])
        unsettled = [(p, side) for p in chosen for side in (0, 1) if math.isnan(ends[p, side])]
        _bracket_parameters(likelihood, peak, spread, unsettled, ends)
    return ends


def function_intervals(
    likelihood: Likelihood, peak: Expansion, spread: Spread, functions: Sequence[Function]
) -> Floats:
    """Of functions that have a standard error above zero; (Q, 2)."""
    with progress.stage("intervals of derived quantities"):
        ends = _solved(likelihood, peak, spread, functions)
        for q, side in np.argwhere(np.isnan(ends)).tolist():
            ends[q, side] = _bracket_function(likelihood, peak, spread, functions[q], 2 * side - 1)
    return ends


@dataclass
class _End:
    """The way to one end. `here` has an exact value and gradient, and a BFGS estimate of the information."""

    function: Function
    sign: int
    here: Expansion
    length: float = math.inf

    def step(self, box: Box, level: float) -> Floats | None:
        """To the extreme of the function where the quadratic is at `level`; None if that leaves the box."""
        theta, gradient = self.here.theta, self.here.gradient
        direction = self.sign * self.function(theta)[1:]
        held = ((theta <= box.low) & (gradient < 0)) | ((theta >= box.high) & (gradient > 0))
        if not np.isfinite(direction).all() or direction[held].any() or not direction.any():
            return None
        information = self.here.information[np.ix_(~held, ~held)]
        try:
            np.linalg.cholesky(information)
        except np.linalg.LinAlgError:
            return None
        up, along = np.linalg.solve(information, np.transpose([gradient[~held], direction[~held]])).T
        room = 2 * (self.here.value - level) + gradient[~held] @ up
        if not room > 0:
            return None
        target = theta.copy()
        target[~held] += up + along * math.sqrt(room / (direction[~held] @ along))
        self.length = self.here.distance(target)
        return target if (target == box.clip(target)).all() else None


def bfgs_update(before: Expansion, theta: Floats, value: float, gradient: Floats, least: float) -> Expansion:
    """At a new point. A step that shows at most the share `least` of the expected curvature is ignored."""
    step, seen = theta - before.theta, before.gradient - gradient
    information, expected = before.information, before.information @ step
    if step @ expected > 0 and step @ seen > least * (step @ expected):
        information = information + np.outer(seen, seen) / (step @ seen)
        information -= np.outer(expected, expected) / (step @ expected)
    return Expansion(theta, value, gradient, information)


def _along_lines(likelihood: Likelihood, peak: Expansion, ways: dict[tuple[int, int], _End]) -> Floats:
    """The ends that need no gradient: those of a likelihood that is quadratic but for a slight skew.

    A skew moves both ends one way along the line through the quadratic's ends. A ridge that bends off that
    line would make ℓ fall too far on both sides.
    """
    ends, falls = np.full((2, len(ways) // 2, 2), np.nan)
    steps = {key: way.step(likelihood.problem, peak.value - Z95**2 / 2) for key, way in ways.items()}
    if targets := {key: target for key, target in steps.items() if target is not None}:
        for key, value in zip(targets, likelihood.values(np.array(list(targets.values()))), strict=True):
            falls[key] = (peak.value - value) / (Z95**2 / 2)
    plain = (np.abs(falls.mean(axis=1) - 1) < 0.02) & (np.abs(falls - 1) < 0.15).all(axis=1)
    for key, target in targets.items():
        if plain[key[0]]:
            # t² (1 + skew t) = 1, to second order.
            skew = falls[key] - 1
            ends[key] = ways[key].function(
                peak.theta + (target - peak.theta) * (1 - skew / 2 + 5 * skew**2 / 8)
            )[0]
    return np.asarray(ends)


def _solved(likelihood: Likelihood, peak: Expansion, spread: Spread, functions: Sequence[Function]) -> Floats:
    """The ends that quasi-Newton steps find, all in the same passes; NaN for the others."""
    ends, level = np.full((len(functions), 2), np.nan), peak.value - Z95**2 / 2
    if spread.undetermined.any():
        return ends
    ways = {(q, side): _End(f, 2 * side - 1, peak) for q, f in enumerate(functions) for side in (0, 1)}
    if isinstance(likelihood.problem, Problem) and likelihood.problem.is_dear(len(likelihood.record)):
        ends = _along_lines(likelihood, peak, ways)
        ways = {key: way for key, way in ways.items() if math.isnan(ends[key])}
    for _ in range(10):
        targets = {}
        for key, way in ways.items():
            if (target := way.step(likelihood.problem, level)) is None:
                continue
            if way.length < _SETTLED:
                ends[key] = way.function(target)[0]
            elif way.length < 4:
                targets[key] = target
        if not targets:
            break
        ways = {key: ways[key] for key in targets}
        values, gradients = likelihood.slopes(np.array(list(targets.values())))
        for key, value, gradient in zip(targets, values.tolist(), gradients, strict=True):
            ways[key].here = bfgs_update(ways[key].here, targets[key], value, gradient, 0.05)
    return ends


@dataclass
class _Bracket:
    """Distances from the maximum that are known to be too short and too long, and the one to try next."""

    guess: float
    short: float = 0.0
    long: float = math.inf

    def narrow(self, distance: float, fall: float, steepness: float) -> bool:
        """Take in the profile's fall and slope at a distance. True once `guess` is the answer."""
        # The root of twice the fall is nearly linear in the distance.
        root = math.sqrt(2 * max(fall, 0.0))
        self.short, self.long = (distance, self.long) if root < Z95 else (self.short, distance)
        self.guess = distance + (Z95 - root) * root / steepness if steepness > 0 and root > 0 else math.inf
        close = abs(root - Z95) < 0.02 and self.short <= self.guess <= self.long
        if not close and not self.short < self.guess < min(self.long, 3 * distance):
            self.guess = (self.short + self.long) / 2 if self.long < math.inf else 3 * distance
        return close or self.long - self.short <= 1e-4 * distance


def _bracket_parameters(
    likelihood: Likelihood, peak: Expansion, spread: Spread, wanted: list[tuple[int, int]], ends: Floats
) -> None:
    """Fill in these ends, by climbs with the parameter frozen."""
    problem, size = likelihood.problem, len(peak.theta)
    limits = np.column_stack([problem.low, problem.high])
    trials = {}
    for p, side in wanted:
        step = (2 * side - 1) * Z95 * spread.covariance[p] / spread.errors[p]
        if peak.theta[p] == limits[p, side]:
            ends[p, side] = limits[p, side]
        else:
            trials[p, side] = problem.clip(peak.theta + step), _Bracket(abs(step[p]))
    for _ in range(30):
        if not trials:
            break
        frozen = [np.arange(size) == p for p, _ in trials]
        starts = [trial[0] for trial in trials.values()]
        tops = climb(likelihood, starts, rough=True, frozen=frozen, guess=isinstance(likelihood, Likelihood))
        for (p, side), top in zip(list(trials), tops, strict=True):
            _, bracket = trials.pop((p, side))
            sign, room = 2 * side - 1, abs(limits[p, side] - peak.theta[p])
            distance = abs(top.theta[p] - peak.theta[p])
            found = bracket.narrow(distance, peak.value - top.value, -sign * top.gradient[p])
            ends[p, side] = peak.theta[p] + sign * bracket.guess if bracket.guess < room else limits[p, side]
            if not found and bracket.short < room:
                trials[p, side] = np.where(np.arange(size) == p, ends[p, side], top.theta), bracket


@dataclass
class _Penalised:
    """ℓ − ((f − target) / slack)² / 2. Its maximum lies on the profile of f, near the target."""

    likelihood: Likelihood
    function: Function
    target: float
    slack: float

    @property
    def problem(self) -> Box:
        return self.likelihood.problem

    def penalty(self, theta: Floats) -> Expansion:
        jet = self.function(theta) / self.slack
        if not np.isfinite(jet).all():
            return Expansion(theta, -1e300, 0 * theta, np.zeros((len(theta), len(theta))))
        miss = jet[0] - self.target / self.slack
        return Expansion(theta, -(miss**2) / 2, -miss * jet[1:], np.outer(jet[1:], jet[1:]))

    def expand(self, centres: Sequence[Floats], central: bool = True) -> list[Expansion]:
        return [here.plus(self.penalty(here.theta)) for here in self.likelihood.expand(centres, central)]


def _bracket_function(
    likelihood: Likelihood, peak: Expansion, spread: Spread, function: Function, sign: int
) -> float:
    """One end, by penalised climbs. It stops where the ranges let the function go no further."""
    jet = function(peak.theta)
    centre, error = float(jet[0]), math.sqrt(jet[1:] @ spread.covariance @ jet[1:])
    bracket, theta, reached = _Bracket(Z95 * error), peak.theta, 0.0
    for _ in range(30):
        # A function may flatten, as 1/θ does, so the penalty is as stiff as the function is there.
        slopes = function(theta)[1:]
        slack = 0.05 * max(math.sqrt(slopes @ spread.covariance @ slopes), 1e-6 * error)
        penalised = _Penalised(likelihood, function, centre + sign * bracket.guess, slack)
        [top] = climb(cast(Likelihood, penalised), [theta], rough=True, frozen=[np.zeros(len(theta), bool)])
        theta, aimed = top.theta, bracket.guess
        distance = sign * (float(function(theta)[0]) - centre)
        fall = peak.value - top.value + penalised.penalty(theta).value
        if fall < Z95**2 / 2 and distance <= reached + 1e-3 * (aimed - reached):
            return centre + sign * max(distance, reached)
        reached = distance if fall < Z95**2 / 2 else reached
        if bracket.narrow(distance, fall, (aimed - distance) / slack**2):
            break
    return centre + sign * bracket.guess
