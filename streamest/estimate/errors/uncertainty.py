"""From the curvature at a maximum to error bars, or to the reason why there are none."""

import itertools
from dataclasses import dataclass
from weakref import WeakKeyDictionary, ref

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import Estimate, Rival, Status

Z95 = 1.959963984540054
# A maximum is a rival while the odds against it are under e^3, or 20 to 1.
_RIVALRY = 3.0
# Curvature below this share of the diagonal's is lost in the rounding of the Hessian. With pulses or jitter
# that is a difference quotient of difference quotients.
_SINGULAR, _SINGULAR_TIMED = 1e-8, 1e-5


@dataclass(frozen=True, eq=False)
class Spread:
    """How well a maximum is pinned down.

    Attributes:
        covariance: of the combinations that the clicks determine; (P, P).
        axes: as rows, the half-axes of the error ellipsoid, none longer than the ranges; (P, P).
        undetermined: the parameters that take part in a combination that the clicks leave open.
        ridges: how many such combinations no length of record would determine.
        on_limit: the parameters that stand at an end of their range.
    """

    covariance: Floats
    axes: Floats
    undetermined: Mask
    ridges: int
    on_limit: Mask

    @property
    def errors(self) -> Floats:
        """Standard errors; NaN where there is none."""
        return np.where(self.undetermined, np.nan, np.sqrt(self.covariance.diagonal()))


def assess(problem: Problem, peak: Expansion) -> Spread:
    """The spread at a maximum."""
    gap = problem.margin(peak.theta)
    on_limit = gap * np.sqrt(np.abs(peak.information.diagonal())) < 1e-3
    on_limit &= gap < 1e-3 * problem.width
    information = peak.information * np.outer(problem.width, problem.width)
    if on_limit.any() and np.linalg.eigvalsh(information)[0] < 1:
        # Against a limit the likelihood need not curve down: its slope holds the parameter there.
        slope = (peak.gradient * problem.width) ** 2
        held = on_limit & (slope > 1)
        alone = np.where(held, np.maximum(information.diagonal(), 0) + slope, 0)
        information = information * np.outer(~held, ~held) + np.diag(alone)

    # Scaled to a unit diagonal, so that parameters known to very different precision do not swamp each other.
    size = np.sqrt(np.maximum(np.abs(information.diagonal()), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    directions = vectors.T / size
    longest = np.abs(directions).max(axis=1)
    # A combination is open if one standard error of it spans some parameter's whole range.
    singular = _SINGULAR_TIMED if getattr(problem, "timed", False) else _SINGULAR
    open_ = (values < singular) | (values < longest**2)
    axes = directions / np.where(open_, longest, np.sqrt(np.abs(values)))[:, None]
    known = axes[~open_].T @ axes[~open_]
    # How far sliding across the ranges along an open combination moves each parameter.
    slide = np.abs(axes[open_]).max(axis=0, initial=0)
    undetermined = (slide > 0.3 * np.sqrt(known.diagonal())) & (slide > 1e-5)
    structural = int((np.abs(values) < 100 * singular)[open_].sum())
    scale = problem.width
    return Spread(known * np.outer(scale, scale), axes * scale, undetermined, structural, on_limit)


def rivals_of(problem: Problem, peaks: list[Expansion], spread: Spread) -> list[Rival]:
    """The other maxima that are nearly as likely, and lie outside the error bars of the first."""
    best = peaks[0]
    return [
        Rival(problem.named(peak.theta), peak.value)
        for peak in peaks[1:]
        if peak.value > best.value - _RIVALRY
        and (np.abs(peak.theta - best.theta) > Z95 * spread.errors).any()
    ]


def status_of(spread: Spread, rivals: list[Rival]) -> Status:
    if spread.undetermined.any():
        return "unidentifiable"
    if rivals:
        return "ambiguous"
    return "at_boundary" if spread.on_limit.any() else "ok"


def estimates_of(problem: Problem, theta: Floats, spread: Spread) -> dict[str, Estimate]:
    """Values and standard errors, with intervals of ±1.96 of them that stop at the ranges."""
    errors = spread.errors
    lows, highs = problem.clip(theta - Z95 * errors).tolist(), problem.clip(theta + Z95 * errors).tolist()
    return {
        name: Estimate(value)
        if spread.undetermined[p]
        else Estimate(value, float(errors[p]), (lows[p], highs[p]))
        for p, (name, value) in enumerate(problem.named(theta).items())
    }


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The log-likelihood three standard errors out from a maximum, in opposite pairs of directions.

    Attributes:
        steps: in half-axes of the error ellipsoid: along each, then between each two; (M, P).
        points: the steps forwards and backwards, stopped at the ranges; (2, M, P).
        inside: which were not stopped; (2, M).
        falls, expected: from the maximum, and what its expansion says; (2, M).
    """

    steps: Floats
    points: Floats
    inside: Mask
    falls: Floats
    expected: Floats

    def within(self, share: float, rounding: float) -> bool:
        """Whether the expansion holds to this share."""
        return bool(
            (np.abs(self.falls - self.expected) < share * (1 + np.abs(self.expected)) + rounding).all()
        )


# The search, the checks and the posterior all ask for the same pass over the record.
_SURROUNDINGS: "WeakKeyDictionary[Expansion, tuple[ref[Likelihood], Surroundings]]" = WeakKeyDictionary()


def surroundings(likelihood: Likelihood, peak: Expansion, between: bool = False) -> Surroundings:
    """Along the axes. Also `between` them; with two parameters that costs nothing, and is always done."""
    problem, size = likelihood.problem, len(peak.theta)
    steps = np.eye(size)
    if between or size == 2:
        pairs = itertools.combinations(steps, 2)
        steps = np.vstack([steps, *((a + sign * b) / 2**0.5 for a, b in pairs for sign in (1, -1))])
    known = _SURROUNDINGS.get(peak)
    if known is not None and known[0]() is likelihood and len(known[1].steps) >= len(steps):
        return known[1]
    found = _probed(likelihood, peak, assess(problem, peak).axes, steps)
    _SURROUNDINGS[peak] = ref(likelihood), found
    return found


def _probed(likelihood: Likelihood, peak: Expansion, axes: Floats, steps: Floats) -> Surroundings:
    wanted = peak.theta + 3 * np.array([steps, -steps]) @ axes
    points = likelihood.problem.clip(wanted)
    falls = peak.value - likelihood.values(points.reshape(-1, len(peak.theta))).reshape(2, -1)
    inside = (points == wanted).all(axis=2)
    return Surroundings(3 * steps, points, inside, falls, peak.value - peak.at(points))


def is_gaussian(exact: Likelihood, peak: Expansion, spread: Spread) -> bool:
    """Whether, three standard errors out along each axis, the log-likelihood has fallen by about 4.5.

    Too little on one side is a shoulder; far too much on both is a curved ridge that the axis has left.
    """
    problem, axes = exact.problem, spread.axes
    if problem.is_dear(len(exact.record)):
        # A step that changes no click by more than a few percent cannot double or halve the fall.
        long = (3 * np.abs(axes) > 0.03 * problem.fine_scale(peak.theta)).any(axis=1)
        around = _probed(exact, peak, axes, np.eye(len(axes))[long | (not peak.is_firm)])
    else:
        around = surroundings(exact, peak)
    falls = np.where(around.inside, around.falls, np.nan)[:, : len(axes)]
    return not ((falls < Z95**2 / 2).any() or (falls > 18).all(axis=0).any())


def is_smooth(likelihood: Likelihood, peak: Expansion) -> bool:
    """Whether the expansion holds so well for three standard errors that no pole lies near."""
    around, size = surroundings(likelihood, peak), len(peak.theta)
    # A skew raises one side as much as it lowers the other.
    even = np.abs((around.falls - around.expected).mean(axis=0))[:size]
    return bool(around.within(0.3, 1e-14 * abs(peak.value)) and (even < 0.25).all())


def is_quadratic(likelihood: Likelihood, peak: Expansion) -> bool:
    """Whether the expansion holds to a few percent, three standard errors out along and between the axes."""
    problem, spread = likelihood.problem, assess(likelihood.problem, peak)
    # Near a limit, such as a dark rate of 0, a single later click can change the shape altogether.
    near = problem.margin(peak.theta) < 10 * spread.errors
    held = peak.gradient**2 > 100 * np.abs(peak.information.diagonal())
    if spread.undetermined.any() or (near & ~held).any():
        return False
    return surroundings(likelihood, peak, between=True).within(0.05, 1e-14 * abs(peak.value))
