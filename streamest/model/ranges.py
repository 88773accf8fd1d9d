"""The box of free parameters, and the points in it at which a model is examined."""

import itertools
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.model.units import Unit, fitting_unit

# A box with more sides than this has too many corners to visit them all.
_ALL_CORNERS = 6
# Primes, whose roots share no rational ratio.
_PRIMES = [n for n in range(2, 400) if n not in (5, 17) and all(n % factor for factor in range(2, n))]


@dataclass(frozen=True)
class Prior:
    """A measurement made elsewhere. It adds −((θ − mean) / error)² / 2 to what is maximised."""

    mean: float
    error: float


@dataclass(frozen=True)
class FreeParameter:
    """A parameter to estimate within [low, high]. All its numbers are in `time_unit`.

    Attributes:
        value: its reference.
        per: "file" for a value of its own in each file, or the seconds that each value lasts.
        units: those in which the file gives it.
    """

    name: str
    low: float
    high: float
    value: float
    prior: Prior | None = None
    per: Literal["file"] | float | None = None
    units: tuple[Unit, ...] = field(default=(), compare=False)

    def unit(self, value: float | None = None) -> Unit:
        """The unit in which to show a value, by default the reference: one that the file wrote, if any."""
        return fitting_unit(self.units, self.value if value is None else value)


class Ranges:
    """The closed box. Nothing here depends on the reference values, nor on a random generator's stream."""

    def __init__(self, free: tuple[FreeParameter, ...]) -> None:
        self.free = free
        self.names = tuple(parameter.name for parameter in free)
        self.low = np.array([parameter.low for parameter in free])
        self.high = np.array([parameter.high for parameter in free])
        self.width = self.high - self.low

    def generic(self, count: int) -> Floats:
        """Points spread through the interior that share no special value or ratio."""
        return np.asarray(self.low + self.width * scatter(count if self.names else 1, len(self.names)))

    def probes(self, count: int) -> Floats:
        """Generic points first; then some crowded towards the low ends, the corners, the centre and zero."""
        if not self.names:
            return self.generic(1)
        crowded = self.low + self.width * 1e-6 ** scatter(count // 2, len(self.names))
        corners = np.where(_corners(len(self.names)), self.high, self.low)
        special = [self.low + self.width / 2, np.clip(0.0, self.low, self.high)]
        return np.vstack([self.generic(count), crowded, corners, special])

    def contains(self, theta: Floats) -> Mask:
        return np.asarray(((theta >= self.low) & (theta <= self.high)).all(axis=-1))

    def nudged(self, theta: Floats) -> Floats:
        """The points moved a hair towards the centre, each parameter by a different amount."""
        step = np.maximum(1e-12 * self.width, 4096 * np.spacing(np.abs(theta)))
        step = np.minimum(step * (1 + scatter(1, len(self.names))), self.width / 4)
        return np.asarray(theta + np.where(theta > self.low + self.width / 2, -step, step))

    def describe(self, point: Floats) -> str:
        """The words that place a message at this point, with a leading space."""
        values = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point, strict=True))
        return f" at {values}" if values else ""


def _corners(size: int) -> Mask:
    """Corners of a cube: all, or else the two extremes, their neighbours and a spread of others."""
    if size <= _ALL_CORNERS:
        return np.array(list(itertools.product((False, True), repeat=size)))
    near = np.eye(size + 1, size, dtype=bool)
    return np.vstack([near, ~near, scatter(2**_ALL_CORNERS, size) > 0.5])


def scatter(count: int, size: int) -> Floats:
    """`count` fixed points that fill the open unit cube of `size` dimensions, by irrational strides."""
    strides = np.sqrt(_PRIMES[:size])
    return 1e-3 + 0.998 * (np.arange(1, count + 1)[:, None] * strides % 1)
