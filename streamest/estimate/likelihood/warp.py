"""Coordinates in which a step of 1 is a large change anywhere in the ranges."""

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.box import Box


class Warp:
    """u = asinh(θ / c) / k: the logarithm of a parameter that spans decades, and linear near 0.

    c is the least of `Box.scale`, and k makes a narrow range 1 long. u runs from `low` to `high`.
    """

    def __init__(self, box: Box) -> None:
        self._box, self._knee = box, box.scale(np.zeros(len(box.low)))
        self._knee = np.where(box.low > 0, np.minimum(self._knee, box.low), self._knee)
        self._unit = np.minimum(np.arcsinh(box.high / self._knee) - np.arcsinh(box.low / self._knee), 1)
        self.low, self.high = self.place(box.low), self.place(box.high)

    def place(self, theta: Floats) -> Floats:
        return np.asarray(np.arcsinh(theta / self._knee) / self._unit)

    def theta(self, places: Floats) -> Floats:
        """Within the ranges, and at their very ends for `low` and `high`."""
        box, inside = self._box, self._knee * np.sinh(places.clip(self.low, self.high) * self._unit)
        return np.where(
            places <= self.low, box.low, np.where(places >= self.high, box.high, box.clip(inside))
        )

    def slope(self, theta: Floats) -> Floats:
        """dθ / du."""
        return np.asarray(np.hypot(theta, self._knee) * self._unit)
