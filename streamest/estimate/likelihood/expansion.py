"""The log-likelihood to second order about a point, and the steps that this suggests."""

from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.estimate.likelihood.box import Box


@dataclass(frozen=True, eq=False)
class Expansion:
    """ℓ(θ + d) ≈ value + gradient · d − d · information · d / 2."""

    theta: Floats
    value: float
    gradient: Floats
    information: Floats

    def at(self, theta: Floats) -> Floats:
        """The values at points (..., P)."""
        d = theta - self.theta
        return np.asarray(self.value + d @ self.gradient - ((d @ self.information) * d).sum(axis=-1) / 2)

    def moved(self, theta: Floats) -> "Expansion":
        """The same quadratic, about another point."""
        gradient = self.gradient - self.information @ (theta - self.theta)
        return Expansion(theta, float(self.at(theta)), gradient, self.information)

    def plus(self, other: "Expansion") -> "Expansion":
        """The sum with an expansion about the same point."""
        sums = self.gradient + other.gradient, self.information + other.information
        return Expansion(self.theta, self.value + other.value, *sums)

    def minus(self, other: "Expansion") -> "Expansion":
        """The difference from an expansion about any point."""
        other = other.moved(self.theta)
        return self.plus(Expansion(self.theta, -other.value, -other.gradient, -other.information))

    @property
    def firmness(self) -> float:
        """The least eigenvalue of the information scaled to a unit diagonal: 0 on a ridge, 1 at most."""
        size = np.sqrt(np.abs(self.information.diagonal())) + 1e-150
        return float(np.linalg.eigvalsh(self.information / np.outer(size, size))[0])

    @property
    def is_firm(self) -> bool:
        """Whether no combination of the parameters is nearly open."""
        return self.firmness > 0.1

    def distance(self, theta: Floats) -> float:
        """To a point, in standard errors."""
        d = theta - self.theta
        return float(np.sqrt(abs(d @ self.information @ d)))


def stencil(problem: Box, theta: Floats, central: bool = True) -> Floats:
    """A point, then its neighbours along each axis, whose exact scores give the Hessian. All lie in range."""
    step = (1e-5 if central else 1e-6) * problem.scale(theta)
    step = np.minimum(np.maximum(step, 64 * np.spacing(np.abs(theta))), problem.width / 8)
    first = np.where(theta + 2 * step > problem.high, -step, step)
    second = np.where((theta - first < problem.low) | (theta - first > problem.high), 2 * first, -first)
    return np.vstack([theta, theta + np.diag(first), *([theta + np.diag(second)] if central else [])])


def expansion_from(points: Floats, value: float, scores: Floats) -> Expansion:
    """From a stencil, the log-likelihood at its first point and the scores at all of them."""
    size = points.shape[1]
    offsets = (points[1:] - points[0]).sum(axis=1).reshape(-1, size, 1)
    slopes = (scores[1:] - scores[0]).reshape(-1, size, size) / offsets
    hessian = slopes[0]
    if len(slopes) == 2:
        hessian = (slopes[0] * offsets[1] - slopes[1] * offsets[0]) / (offsets[1] - offsets[0])
    # Each mixed derivative is known twice. The step that changes the score more gives it better.
    weights = offsets[0] ** 2 * np.abs(hessian.diagonal())[:, None] + 1e-300
    share = weights / (weights + weights.T)
    information = -(share * hessian + (share * hessian).T)
    return Expansion(points[0], float(value), np.nan_to_num(scores[0]), np.nan_to_num(information))


def ascend(problem: Box, here: Expansion, radius: float, frozen: Mask | None = None) -> Floats:
    """Where the quadratic is highest, in range and within `radius` times each parameter's scale."""
    scale, target = problem.scale(here.theta), here.theta.copy()
    free = np.ones(len(target), bool) if frozen is None else ~frozen
    slack = 1e-9 * np.sqrt(np.abs(here.information.diagonal()))
    free &= ~((target <= problem.low) & (here.gradient < -slack))
    free &= ~((target >= problem.high) & (here.gradient > slack))
    inward = ((problem.low + problem.high) / 2 - target) / scale
    while free.any():
        gradient = (here.moved(target).gradient * scale)[free]
        curvature = (here.information * np.outer(scale, scale))[np.ix_(free, free)]
        step = np.zeros(len(target))
        step[free] = _bounded_step(gradient, curvature, radius, inward[free]) * scale[free]
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(
                step == 0, np.inf, (np.where(step > 0, problem.high, problem.low) - target) / step
            )
        first = int(room.argmin())
        if room[first] >= 1:
            return problem.clip(target + step)
        # Go as far as the first limit, stay on it, and carry on with the rest.
        target = problem.clip(target + room[first] * step)
        target[first] = (problem.high if step[first] > 0 else problem.low)[first]
        free[first], radius = False, radius * (1 - room[first])
    return target


def _bounded_step(gradient: Floats, curvature: Floats, radius: float, inward: Floats) -> Floats:
    """The trust-region step, in the eigenbasis of the curvature."""
    values, axes = np.linalg.eigh(curvature)
    slopes = gradient @ axes
    noise = 1e-10 * np.abs(values).max() + 1e-12
    values = np.where(np.abs(values) < noise, noise, values)
    if values[0] > 0 and np.linalg.norm(slopes / values) <= radius:
        return np.asarray(axes @ (slopes / values))
    if values[0] < 0 and abs(slopes[0]) < 1e-6 * radius * -values[0]:
        # A saddle, such as the zero of a parameter whose sign does not matter.
        slopes[0] = np.copysign(1e-6 * radius * values[0], inward @ axes[:, 0])
    values = values - min(values[0], 0.0)
    shifts = (np.linalg.norm(slopes) / radius + 1e-300) * 0.8 ** np.arange(160.0)[:, None]
    steps = slopes / (values + shifts)
    return np.asarray(axes @ steps[max(0, np.count_nonzero(np.hypot.reduce(np.abs(steps), 1) <= radius) - 1)])
