"""tr ξ and the Hessian as difference quotients of the log-likelihood.

Each quotient is taken within a group, whose first candidate is the centre. All eight take the same steps and
read the same tables, so the integrals' errors cancel, and only rounding is left.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.filter.timed.group import DetectorTiming
from streamest.model import Experiment
from streamest.propagation.jitter import sigma_of
from streamest.propagation.timing import FWHM, Timing

# Steps for a slope alone and for a curvature, in units of a parameter's scale.
_FOR_SLOPE, _FOR_CURVATURE = 1e-5, 3e-4


@dataclass(frozen=True, eq=False)
class Differences:
    """Steps from a centre along P axes: `steps` (2, P), or (1, P) for a rough slope.

    For the Hessian, the steps along each pair of axes are also taken together, to `mixed` sides: 0, 1 or 2.
    One side leaves an error of about 3 × 10⁻⁴ in each correlation.
    """

    centre: Floats
    axes: list[int]
    steps: Floats
    mixed: int

    @classmethod
    def at(
        cls, experiment: Experiment, detectors: DetectorTiming, centre: Floats, axes: list[int], order: int
    ) -> "Differences":
        """Of `order` 0 for a rough slope, 1 for a slope, and 1 + `mixed` for more. All lie in range."""
        low, high = np.array([(p.low, p.high) for p in experiment.free]).T[:, axes]
        size = _FOR_CURVATURE if order > 1 else _FOR_SLOPE
        step = np.minimum(size * scale_of(experiment, centre)[axes], (high - low) / 8)
        step = np.where(centre[axes] + 2 * step > high, -step, step)
        points = np.tile(centre, (1 + len(axes), 1))
        points[np.arange(1, len(points)), axes] += step
        # A time is not as large as its value, but as the sharpest feature that it moves.
        moves = timing_distances(experiment.timing(points), detectors)[1:]
        step = step / np.maximum(moves / (2 * size), 1)
        back = np.where((centre[axes] - step < low) | (centre[axes] - step > high), 2 * step, -step)
        steps = centre[axes] + np.array([step, back][: 2 if order else 1]) - centre[axes]
        return cls(centre, axes, steps, max(order - 1, 0))

    @property
    def scales(self) -> Floats:
        return np.asarray(np.abs(self.steps[0]) / (_FOR_CURVATURE if self.mixed else _FOR_SLOPE))

    @property
    def points(self) -> Floats:
        """Without the centre: the steps along the axes first."""
        moves = np.eye(len(self.centre))[self.axes] * self.steps[:, :, None]
        pairs = itertools.combinations(range(len(self.axes)), 2) if self.mixed else ()
        both = [moves[: self.mixed, i] + moves[: self.mixed, j] for i, j in pairs]
        return np.asarray(self.centre + np.concatenate([*moves, *both]))

    def slope(self, excess: Floats, one_sided: bool) -> Floats:
        """From the log-likelihood at the points less that at the centre, along the first axis."""
        if one_sided or len(self.steps) == 1:
            return np.asarray((excess[: len(self.axes)].T / self.steps[0]).T)
        slopes = self._slopes(excess)
        a, b = self.steps.reshape(2, -1, *[1] * (excess.ndim - 1))
        return np.asarray((slopes[0] * b - slopes[1] * a) / (b - a))

    def hessian(self, excess: Floats) -> Floats:
        slopes, (a, b), size = self._slopes(excess), self.steps, len(self.axes)
        hessian = np.diag(2 * (slopes[0] - slopes[1]) / (a - b))
        i, j = np.triu_indices(size, 1)
        single, steps = excess[: self.mixed * size].reshape(-1, size), self.steps[: self.mixed]
        both = excess[2 * size :].reshape(-1, self.mixed).T
        mixed = (both - single[:, i] - single[:, j]) / (steps[:, i] * steps[:, j])
        hessian[i, j] = hessian[j, i] = mixed.mean(axis=0)
        return hessian

    def _slopes(self, excess: Floats) -> Floats:
        along = excess[: self.steps.size].reshape(*self.steps.shape, *excess.shape[1:])
        return along / self.steps.reshape(*self.steps.shape, *[1] * (excess.ndim - 1))


def scale_of(experiment: Experiment, theta: Floats) -> Floats:
    """A change in each parameter over which the likelihood of one click may change altogether."""
    low, high = np.array([(p.low, p.high) for p in experiment.free]).reshape(-1, 2).T
    floor = np.where(low > 0, 0, np.where(low * high == 0, 1e-3, 0.05)) * (high - low)
    return np.asarray(np.maximum(np.abs(theta), floor))


def timing_distances(timing: Timing, detectors: DetectorTiming, first: int = 0) -> Floats:
    """How far each candidate's timing is from one's: 1 is the width of the sharpest feature that it has."""
    sigmas = [sigma_of(timing, d, detectors.least) for d in np.flatnonzero(detectors.jitters).tolist()]
    sigmas += [timing.width[:, e] / FWHM for e, shape in enumerate(timing.shapes) if shape == "gaussian"]
    rate = np.abs(timing.whole[first, timing.lasting]).sum(axis=(0, 1)).max()
    sharpest = min([1 / (rate + 1e-300), *(float(sigma[first]) for sigma in sigmas)])
    times = np.hstack([timing.at, timing.width, timing.delay])
    tails = np.maximum(timing.tail, detectors.least)[:, timing.tail_fraction.any(axis=0)]
    widths = np.column_stack([*sigmas, tails, timing.afterpulse_time])
    moved = np.abs(times - times[first]).max(axis=1) / sharpest
    return np.asarray(np.maximum(moved, np.abs(np.log(widths / widths[first])).max(axis=1)))
