"""Profile likelihoods, and the contours that their traces imply.

The profile of θ_p is ℓ_p(x) = max {ℓ(θ) : θ_p = x}, and its trace is where that maximum lies. Its slope is
∂ℓ/∂θ_p on the trace, so a few points with their exact scores give the whole curve by Hermite interpolation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.derived.profile import bfgs_update
from streamest.estimate.errors.uncertainty import Spread, assess
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, ascend
from streamest.estimate.search import climb

# A curve is followed until it has fallen by more than the first; a point beyond the second is too far out.
_ENOUGH, _TOO_FAR = 3.2, 10.0
_REACH, _POINTS, _ROUNDS = 3.2, 20, 6
# A maximum over the other parameters is taken once a Newton step promises less than this.
_SETTLED, _PASSES = 0.002, 5
_SLIGHT_SKEW, _SLIGHT_EXCESS = 0.08, 0.003


@dataclass(frozen=True, eq=False)
class Profile:
    """One parameter's profile, at N rising values.

    Attributes:
        index: of the parameter.
        trace: the maximum over the others; (N, P).
        fall: ℓ(θ̂) − ℓ_p; (N,).
        exact: false if it is the parabola of the observed information.
    """

    index: int
    trace: Floats
    fall: Floats
    exact: bool

    @property
    def values(self) -> Floats:
        return self.trace[:, self.index]

    @property
    def root(self) -> Floats:
        """ζ = ±√(2 fall), made monotonic. It counts standard errors where the likelihood is Gaussian."""
        top, size = int(self.fall.argmin()), np.sqrt(2 * np.maximum(self.fall, 0))
        below = np.maximum.accumulate(size[:top][::-1])[::-1]
        return np.concatenate([-below, np.maximum.accumulate(size[top:])])


def parabola(index: int, theta: Floats, covariance: Floats, low: float, high: float) -> Profile:
    """The profile of a Gaussian likelihood, within the parameter's range."""
    error = math.sqrt(covariance[index, index])
    ends = np.clip((np.array([low, high]) - theta[index]) / error, -_REACH, _REACH)
    roots = np.unique(np.outer(ends, np.linspace(0, 1, _POINTS + 1)))
    return Profile(index, theta + np.outer(roots, covariance[index] / error), roots**2 / 2, False)


def profiles_of(likelihood: Likelihood, peak: Expansion, indices: Sequence[int]) -> list[Profile]:
    """Of those of these parameters that the clicks determine."""
    problem, spread = likelihood.problem, assess(likelihood.problem, peak)
    indices = [p for p in indices if spread.errors[p] > 0]
    # By parameter and side: the points so far from the maximum outwards, and one that lay too far.
    knots = {(p, side): [peak] for p in indices for side in (-1, 1)}
    beyond: dict[tuple[int, int], Floats] = {}
    straight = _straight(likelihood, peak, spread, indices)
    for (p, side), end in straight.items():
        knots[p, side].append(end)
    trials = [
        ((p, side), peak.theta + side * reach * spread.covariance[p] / spread.errors[p])
        for p, side in knots
        if (p, side) not in straight
        for reach in (_REACH / 2, _REACH)
    ]
    for _ in range(_ROUNDS):
        trials = [(key, problem.clip(theta)) for key, theta in trials]
        trials = [(key, theta) for key, theta in trials if theta[key[0]] != knots[key][-1].theta[key[0]]]
        if not trials:
            break
        tops = _maxima(likelihood, peak, [(key[0], theta) for key, theta in trials])
        for (key, _), top in zip(trials, tops, strict=True):
            p, side = key
            if key in beyond and side * (top.theta[p] - beyond[key][p]) >= 0:
                continue
            if not peak.value - top.value < _TOO_FAR:
                beyond[key] = top.theta
            elif top.theta[p] != knots[key][-1].theta[p]:
                knots[key].append(top)
        trials = [
            (key, (last.theta + beyond[key]) / 2 if key in beyond else 2 * last.theta - peak.theta)
            for key, (*_, last) in knots.items()
            if peak.value - last.value < _ENOUGH
        ]
    curves = {p: [*knots[p, -1][:0:-1], *knots[p, 1]] for p in indices}
    return [
        _interpolated(p, points, peak, spread.errors[p]) for p, points in curves.items() if len(points) > 1
    ]


def contour(first: Profile, second: Profile, level: float) -> Floats:
    """Where ℓ, maximised over all but these two parameters, has fallen by level²/2; (2, N), closed.

    In the roots ζ of the two profiles, a Gaussian's contour is ζ₁ = k cos(a + d/2), ζ₂ = k cos(a − d/2), with
    cos d the correlation. The traces give d exactly at the four points where the contour touches its bounding
    box, and it is interpolated between them: the profile pair sketch of Bates and Watts.
    """
    places, phases = [], []
    for own, other, sense in ((first, second, -1), (second, first, 1)):
        roots = own.root
        for side in (1, -1):
            reached = float(np.clip(side * level, roots[0], roots[-1])) or side * level
            partner = np.interp(
                np.interp(reached, roots, own.trace[:, other.index]), other.values, other.root
            )
            phases.append(math.acos(np.clip(partner / reached, -1, 1)))
            places.append((side < 0) * math.pi + sense * phases[-1] / 2)
    angles = np.linspace(0, 2 * math.pi, 73)
    half = np.interp(angles, places, phases, period=2 * math.pi) / 2
    return np.array(
        [
            np.interp(level * np.cos(angles + sense * half), profile.root, profile.values)
            for profile, sense in ((first, 1), (second, -1))
        ]
    )


def _straight(
    likelihood: Likelihood, peak: Expansion, spread: Spread, indices: list[int]
) -> dict[tuple[int, int], Expansion]:
    """Both ends of the profiles whose traces are nearly straight, which takes one pass.

    Along the trace of the Gaussian, z errors out, the root of the fall is z + a z² + b z³. A ridge that
    curves away from that line shows in b. Where b is negligible and a is small, one Newton step from the line
    reaches the trace.
    """
    if not indices or spread.on_limit.any() or spread.undetermined.any():
        return {}
    steps = _REACH * spread.covariance[indices] / spread.errors[indices, None]
    points = peak.theta + np.stack([-steps, steps], axis=1)
    inside = (likelihood.problem.clip(points) == points).all(axis=(1, 2))
    if not inside.any():
        return {}
    thetas = points[inside].reshape(-1, len(peak.theta))
    found = zip(thetas, *likelihood.slopes(thetas), strict=True)
    beside = [Expansion(theta, float(value), score, peak.information) for theta, value, score in found]
    ends = {}
    for p, *pair in zip(np.array(indices)[inside].tolist(), beside[::2], beside[1::2], strict=True):
        roots = np.sqrt([2 * max(peak.value - end.value, 0) for end in pair])
        skew, excess = (roots[1] - roots[0]) / (2 * _REACH), roots.mean() / _REACH - 1
        if abs(skew) < _SLIGHT_SKEW and abs(excess) < _SLIGHT_EXCESS:
            for side, end in zip((-1, 1), pair, strict=True):
                ends[p, side] = end.moved(
                    ascend(likelihood.problem, end, 1.0, np.arange(len(end.theta)) == p)
                )
    return ends


def _maxima(likelihood: Likelihood, peak: Expansion, starts: list[tuple[int, Floats]]) -> list[Expansion]:
    """Over all parameters but the one named with each start.

    The peak's curvature, corrected along each step taken, stands in for a point's own, which saves the
    stencil. Where that does not settle in a few passes, Newton's method takes over.
    """
    frozen = [np.arange(len(peak.theta)) == p for p, _ in starts]
    pending = {k: theta for k, (_, theta) in enumerate(starts)}
    best: dict[int, Expansion] = {}
    done: dict[int, Expansion] = {}
    for _ in range(_PASSES):
        if not pending:
            break
        values, scores = likelihood.slopes(np.array(list(pending.values())))
        found = zip(pending.items(), np.nan_to_num(values, nan=-1e300), np.nan_to_num(scores), strict=True)
        pending = {}
        for (k, theta), value, score in found:
            if k in best and value <= best[k].value:
                continue
            if k in best:
                best[k] = here = bfgs_update(best[k], theta, float(value), score, 0.0)
            else:
                best[k] = here = Expansion(theta, float(value), score, peak.information)
            there = here.moved(ascend(likelihood.problem, here, 1.0, frozen[k]))
            if there.value - here.value < _SETTLED:
                done[k] = there
            else:
                pending[k] = there.theta
    rest = [k for k in best if k not in done]
    tops = climb(likelihood, [best[k].theta for k in rest], rough=True, frozen=[frozen[k] for k in rest])
    done |= dict(zip(rest, tops, strict=True))
    return [done[k] for k in range(len(starts))]


def _interpolated(index: int, knots: list[Expansion], peak: Expansion, error: float) -> Profile:
    """Along the root of the fall, in which all is nearly straight, if that rises smoothly; else along x."""
    trace = np.array([knot.theta for knot in knots])
    x, top = trace[:, index], knots.index(peak)
    falls = np.array([peak.value - knot.value for knot in knots])
    slopes = np.array([-knot.gradient[index] for knot in knots])
    roots = np.sign(x - x[top]) * np.sqrt(2 * np.maximum(falls, 0))
    steepness = np.divide(slopes, roots, out=np.full(len(x), 1 / error), where=roots != 0)
    secants = np.diff(roots) / np.diff(x)
    # Within these bounds a cubic is monotonic.
    smooth = (secants > 0) & (3 * np.minimum(steepness[1:], steepness[:-1]) > secants)
    if 0 < top < len(x) - 1 and smooth.all():
        bends = np.gradient(trace, roots, axis=0, edge_order=2)
        bends[:, index] = 1 / steepness
        fall = _hermite(roots, roots[:, None], np.ones((len(x), 1))) ** 2 / 2
        return Profile(index, _hermite(roots, trace, bends), fall[:, 0], True)
    fall = _hermite(x, falls[:, None], slopes[:, None])
    return Profile(index, _hermite(x, trace, np.gradient(trace, x, axis=0)), fall[:, 0], True)


def _hermite(x: Floats, values: Floats, slopes: Floats) -> Floats:
    """The cubics through (N, C) values with these slopes, at `_POINTS` even steps between each two."""
    t = np.arange(_POINTS)[:, None] / _POINTS
    width, rise = np.diff(x)[:, None, None], np.diff(values, axis=0)[:, None]
    left, right = slopes[:-1, None] * width - rise, slopes[1:, None] * width - rise
    inner = values[:-1, None] + t * rise + t * (1 - t) * ((1 - t) * left - t * right)
    return np.vstack([inner.reshape(-1, values.shape[1]), values[-1]])
