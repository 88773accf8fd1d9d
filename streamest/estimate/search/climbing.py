"""Newton's method on the exact likelihood, from many starts in the same passes over the record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, ascend

# A maximum this far below the best is given up. Under the model, the true one falls so far with odds e^−25.
HOPELESS = 25.0
_MOST_PEAKS = 6
# From this many parameters on, a search guesses most of its Hessians.
_MANY = 5


@dataclass(eq=False)
class Climber:
    """One start on its way up, with those that have joined it.

    Attributes:
        first: the value at which it set out.
        polished: whether it is climbing to the very top, and its Hessian will do for error bars.
        starts: how many starts have led here.
        radius: of the trust region, in units of each parameter's scale.
        foreseen: whether the quadratic foretold the last step's gain.
        pace: the gain of a step, averaged over the last few.
    """

    here: Expansion
    first: float
    polished: bool
    starts: int = 1
    frozen: Mask | None = None
    radius: float = 0.3
    foreseen: bool = False
    pace: float = np.inf


def climb(
    likelihood: Likelihood,
    starts: Sequence[Floats],
    rough: bool = False,
    frozen: Sequence[Mask] | None = None,
    guess: bool = False,
) -> list[Expansion]:
    """Trust-region Newton steps from each start, all in the same passes over the record.

    Unless some parameters are `frozen`, a climber that meets a higher one is left out of the result. With
    `guess`, most Hessians of many parameters come from the change in the gradient.
    """
    return [climber.here for climber in climbers_from(likelihood, starts, rough, frozen, None, guess)]


def climbers_from(
    likelihood: Likelihood,
    starts: Sequence[Floats],
    rough: bool = False,
    frozen: Sequence[Mask] | None = None,
    counts: Sequence[int] | None = None,
    guess: bool = False,
) -> list[Climber]:
    """As `climb`. With `counts` it is a search: each start stands for so many, and laggards stop early."""
    if not len(starts):
        return []
    problem, tolerance = likelihood.problem, 1e-3 if rough else 1e-7
    climbers = [
        Climber(
            here, here.value, not rough, counts[k] if counts else 1, None if frozen is None else frozen[k]
        )
        for k, here in enumerate(likelihood.expand(starts, False))
    ]
    moving, size, searching = list(climbers), len(problem.names), rough and counts is not None
    for step in range(60 if rough else 80):
        plans, top = [], max(climber.here.value for climber in climbers)
        for climber in moving:
            here = climber.here
            higher = (c for c in climbers if c is not climber and _covers(c.here, here))
            if frozen is None and (other := next(higher, None)) is not None:
                other.starts += climber.starts
                climbers.remove(climber)
                continue
            target, gain, length = _step(problem, climber)
            if counts and step and top - here.value > HOPELESS + 30 * max(climber.pace, gain):
                continue
            if (
                step > 10
                and frozen is None
                and climber.pace < (10 if searching else 1) * 1e-3
                and not _is_well_posed(here)
            ):
                continue  # It creeps along the floor of a valley.
            # The first Hessians are one-sided, which will do for a step but not for error bars.
            if not (rough or step):
                plans.append((climber, target, gain, length))
            elif gain < 1e-3 and length < 1e-4 and climber.foreseen and _is_well_posed(here):
                climber.here = here.moved(target)
            elif gain > tolerance + 1e-15 * abs(here.value):
                plans.append((climber, target, gain, length))
            elif gain >= 0 and length < 1e-3:
                # The last step is too small to need checking, unless it slides along a flat direction.
                climber.here = here.moved(target)
        if not plans:
            break
        first = not (rough or step)
        targets = [c.here.theta if first and gain < tolerance else target for c, target, gain, _ in plans]
        if guessing := (searching or guess) and size >= _MANY and (step + 1) % size != 0:
            rows = zip(plans, targets, *likelihood.slopes(np.array(targets)), strict=True)
            reached = [_updated(problem, plan[0].here, at, value, slope) for plan, at, value, slope in rows]
        else:
            reached = likelihood.expand(targets, not rough)
        for (climber, _, foretold, length), there in zip(plans, reached, strict=True):
            here = climber.here
            gain = there.value - here.value + 1e-13 * abs(here.value)
            if first and foretold < tolerance:
                climber.here = there
                continue
            if gain > 0:
                climber.here = there
                climber.pace = gain if climber.pace == np.inf else (climber.pace + gain) / 2
            elif guessing and gain > -HOPELESS:
                climber.here = _updated(problem, there, here.theta, here.value, here.gradient)
            elif first:
                [climber.here] = likelihood.expand([here.theta])
            climber.foreseen = abs(gain / foretold - 1) < 0.05
            if gain < 0.2 * foretold:
                climber.radius = min(length, climber.radius) / 4
            elif gain > 0.7 * foretold:
                climber.radius = max(climber.radius, min(2.5 * length, 10))
        moving = [plan[0] for plan in plans]
    return climbers


def ranked(peaks: Sequence[Expansion]) -> list[Expansion]:
    """The best first. Of maxima that tie, as ±Δ do, the one with the greater values leads."""
    top = max(peak.value for peak in peaks)
    level = top - 1e-5 - 1e-12 * abs(top)
    size = np.max([np.abs(peak.theta) for peak in peaks], axis=0) + 1e-300
    return sorted(peaks, key=lambda p: (min(p.value, level), *np.round(p.theta / size, 3)), reverse=True)


def contenders(peaks: list[Expansion], most: int = _MOST_PEAKS) -> list[Expansion]:
    """Without the hopeless ones and the doubles, the best first."""
    kept: list[Expansion] = []
    for peak in sorted(peaks, key=lambda peak: -peak.value):
        if not kept or (peak.value > kept[0].value - HOPELESS and not any(_covers(k, peak) for k in kept)):
            kept.append(peak)
    return ranked(kept)[:most]


def _step(problem: Box, climber: Climber) -> tuple[Floats, float, float]:
    """The point to try next, the gain that it promises, and its distance in units of the scales.

    A positive parameter moves by u = θ₀ (1 + ln(θ / θ₀)), in which a ridge such as rate × efficiency = const
    is straight. One that is heading for 0 does not: it would never get there.
    """
    here, scale = climber.here, problem.scale(climber.here.theta)
    theta, gradient = here.theta, here.gradient
    logs = (problem.low > 0) & (-gradient < np.maximum(theta * here.information.diagonal(), 0) + 1e-300)
    base = np.where(logs, theta, 1.0)
    low, high = (
        np.where(logs, base + base * np.log(np.where(logs, end, 1.0) / base), end)
        for end in (problem.low, problem.high)
    )
    bent = Expansion(theta, 0.0, gradient, here.information - np.diag(logs * gradient / base))
    place = ascend(Box(problem.names, low, high, scale), bent, climber.radius, climber.frozen)
    target = np.where(logs, base * np.exp(logs * (place - theta) / base), place)
    target = problem.clip(np.where(place <= low, problem.low, np.where(place >= high, problem.high, target)))
    return target, float(bent.at(place)), float(np.linalg.norm((place - theta) / scale))


def _updated(problem: Box, known: Expansion, theta: Floats, value: float, gradient: Floats) -> Expansion:
    """At another point, with a symmetric rank-one update of the Hessian by the logarithms."""
    logs, gradient = problem.low > 0, np.nan_to_num(gradient)
    old, new = (np.where(logs, point, problem.width) for point in (known.theta, theta))
    curvature = known.information * np.outer(old, old) - np.diag(logs * old * known.gradient)
    step = np.where(logs, np.log(new / old), (theta - known.theta) / problem.width)
    miss = old * known.gradient - new * gradient - curvature @ step
    if abs(miss @ step) > 1e-6 * np.linalg.norm(miss) * np.linalg.norm(step):
        curvature = curvature + np.outer(miss, miss) / (miss @ step)
    information = (curvature + np.diag(logs * new * gradient)) / np.outer(new, new)
    return Expansion(theta, float(np.nan_to_num(value, nan=-1e300)), gradient, information)


def _is_well_posed(here: Expansion) -> bool:
    """On a ridge, only the Hessian at the very top shows that it is one."""
    return here.firmness > 1e-2


def _covers(higher: Expansion, lower: Expansion) -> bool:
    """Whether one point lies on the very top of the other's hill."""
    return (
        lower.value <= higher.value and max(higher.distance(lower.theta), lower.distance(higher.theta)) < 0.3
    )
