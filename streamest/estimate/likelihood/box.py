"""The ranges of some parameters."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Floats, Mask


class Box:
    """Named parameters, each between `low` and `high`. A `scale` that is given holds everywhere."""

    def __init__(
        self, names: Sequence[str], low: ArrayLike, high: ArrayLike, scale: Floats | None = None
    ) -> None:
        self.names, self._scale = tuple(names), scale
        self.low, self.high = np.array(low, float), np.array(high, float)
        self.width = self.high - self.low

    def scale(self, theta: Floats) -> Floats:
        """A change in each parameter over which the likelihood of one click may change altogether."""
        if self._scale is not None:
            return self._scale
        floor = np.where(self.low > 0, 1e-6, np.where(self.low * self.high == 0, 1e-4, 0.05)) * self.width
        return np.asarray(np.clip(np.abs(theta), floor, self.width))

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(theta, self.low, self.high))

    def margin(self, theta: Floats) -> Floats:
        """From each parameter to the nearer end of its range."""
        return np.asarray(np.minimum(theta - self.low, self.high - theta))

    def named(self, theta: Floats) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def part(self, columns: Iterable[int]) -> "Box":
        """The ranges of these parameters, in this order."""
        chosen = list(columns)
        return Box([self.names[p] for p in chosen], self.low[chosen], self.high[chosen])

    def spanned(self, places: Floats, decades: Mask | None = None) -> Floats:
        """From the unit cube to the ranges: evenly, or for wide ranges half evenly and half by `decades`."""
        theta = self.low + places * self.width
        decades = (self.low >= 0) & (self.high > 10 * self.low) if decades is None else decades
        for p in np.flatnonzero(decades):
            offset = 0.0 if self.low[p] else 1e-4 * self.high[p]
            knots = np.geomspace(self.low[p] + offset, self.high[p] + offset, 513) - offset
            shares = (np.linspace(0, 1, 513) + (knots - self.low[p]) / self.width[p]) / 2
            theta[:, p] = np.interp(places[:, p], shares, knots)
        return self.clip(theta)
