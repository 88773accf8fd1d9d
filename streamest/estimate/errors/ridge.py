"""The crest of a likelihood of one or two parameters, as a density to draw from.

One parameter, x, moves away from a maximum in steps that follow the crest's bends. At each, the other, y, is
put at its best value m(x), where it has the error s(x). Laplace's method gives x the density L(x, m) s, and y
is drawn about m.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, ascend
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.likelihood.warp import Warp

# A march ends where the mass ahead is this far below the mass so far, in logarithms.
_NEGLIGIBLE, _MOST_PASSES, _MOST_TRIES = 9.0, 80, 5
# A logistic distribution of this scale covers a unit Gaussian well.
_LOGISTIC = 0.65


class _Node(NamedTuple):
    """x, m and dm/dx in warped coordinates; ln s; and the logarithm of x's density."""

    x: float
    m: float
    slope: float
    spread: float
    height: float


class Ridge:
    """Along the parameter of the index `along`."""

    def __init__(self, problem: Problem, along: int, nodes: list[_Node]) -> None:
        self._warp, self._along, self._size = Warp(problem), along, len(problem.names)
        self._nodes = np.array(sorted({node.x: node for node in nodes}.values())).T
        x, _, _, _, heights = self._nodes
        fine = np.interp(np.arange(16 * len(x) - 15) / 16, np.arange(len(x)), x)
        self._edges = self._theta(fine, fine)[:, along]
        # Tempered, so that the tails are drawn from more often than they are due.
        heights = 0.7 * (np.interp((fine[1:] + fine[:-1]) / 2, x, heights) - heights.max())
        masses = np.exp(heights) * np.diff(self._edges) + 1e-300
        self._shares = np.append(0, np.cumsum(masses)) / masses.sum()

    def draw(self, cube: Floats) -> Floats:
        """From points of the open unit cube (K, P). Some may lie outside the ranges."""
        points = np.repeat(np.interp(cube[:, :1], self._shares, self._edges), self._size, axis=1)
        if self._size == 2:
            centres, scales = self._across(points)
            points[:, 1 - self._along] = centres + scales * np.log(cube[:, 1] / (1 - cube[:, 1]))
        return points

    def density(self, points: Floats) -> Floats:
        steps = np.pad(np.diff(self._shares) / (np.diff(self._edges) + 1e-300), 1)
        density = steps[np.searchsorted(self._edges, points[:, self._along])]
        if self._size == 2:
            centres, scales = self._across(points)
            tails = np.exp(-np.abs(points[:, 1 - self._along] - centres) / scales)
            density *= tails / (1 + tails) ** 2 / scales
        return np.asarray(density)

    def passes(self, theta: Floats) -> bool:
        if not self._edges[0] <= theta[self._along] <= self._edges[-1]:
            return False
        [centre], [scale] = self._across(theta[None]) if self._size == 2 else ([theta[0]], [1.0])
        return bool(abs(theta[self._size - 1 - self._along] - centre) < 2 * scale)

    def _across(self, points: Floats) -> tuple[Floats, Floats]:
        """m, by cubic Hermite interpolation, and the scale of y about it."""
        x, m, slopes, spreads, _ = self._nodes
        places = self._warp.place(points)[:, self._along]
        k = np.clip(np.searchsorted(x, places) - 1, 0, len(x) - 2)
        length, rise = x[k + 1] - x[k], m[k + 1] - m[k]
        t = np.clip((places - x[k]) / length, 0, 1)
        bow = (1 - t) * (slopes[k] * length - rise) - t * (slopes[k + 1] * length - rise)
        centres = self._theta(places, m[k] + t * rise + t * (1 - t) * bow)[:, 1 - self._along]
        return centres, _LOGISTIC * np.exp(np.interp(places, x, spreads))

    def _theta(self, x: Floats, m: Floats) -> Floats:
        return self._warp.theta(np.where(np.arange(self._size) == self._along, x[:, None], m[:, None]))


@dataclass
class _March:
    """From `last`, by a `step` in x, to the point `target`, which has been `tried` so often."""

    along: int
    step: float
    last: _Node
    target: Floats
    tried: int = 0
    miss: float = 0.0


def ridges_from(likelihood: Likelihood, peak: Expansion, axes: Floats) -> list[Ridge]:
    """One along each parameter, since a crest that folds back along one runs on along the other."""
    problem, size, warp = likelihood.problem, len(peak.theta), Warp(likelihood.problem)
    reaches = np.hypot.reduce(np.abs(axes), axis=0)
    nodes = [[_node(problem, warp, peak, along)] for along in range(size)]
    masses = [nodes[p][0].height + math.log(reaches[p]) for p in range(size)]
    steps = np.minimum(reaches / warp.slope(peak.theta), 0.3)
    marches = [_March(p, sign * steps[p], nodes[p][0], peak.theta) for p in range(size) for sign in (1, -1)]
    marches = [march for march in marches if _aim(warp, march)]
    for _ in range(_MOST_PASSES):
        if not marches:
            break
        going = []
        for march, here in zip(marches, likelihood.expand([m.target for m in marches], False), strict=True):
            p, last = march.along, march.last
            top = here.moved(ascend(problem, here, 0.5, np.arange(size) == p))
            march.miss, march.tried = max(march.miss, top.value - here.value), march.tried + 1
            if top.value > here.value + 1 and march.tried < _MOST_TRIES:
                march.target = top.theta
                going.append(march)
                continue
            march.last = node = _node(problem, warp, top, p)
            nodes[p].append(node)
            reach = abs(top.theta[p] - warp.theta(np.full(size, last.x))[p]) + 1e-300
            masses[p] = float(np.logaddexp(masses[p], min(node.height, last.height) + math.log(reach)))
            rest = problem.high[p] - top.theta[p] if march.step > 0 else top.theta[p] - problem.low[p]
            # A straight guess may miss the crest by several errors: the curve through the nodes will not.
            growth = min(2, (30 / (march.miss + 1e-9)) ** 0.25, 3 / (abs(node.height - last.height) + 1e-9))
            march.step = float(np.clip(march.step * max(growth, 0.5), -1.5, 1.5))
            rest = min(rest, 100 * reach)
            if node.height + math.log(rest + 1e-300) > masses[p] - _NEGLIGIBLE and _aim(warp, march):
                going.append(march)
        marches = going
    return [Ridge(problem, p, nodes[p]) for p in range(size) if len({node.x for node in nodes[p]}) > 1]


def _aim(warp: Warp, march: _March) -> bool:
    """Set the next target. False at the end of the range."""
    p, last = march.along, march.last
    x = float(np.clip(last.x + march.step, warp.low[p], warp.high[p]))
    across = last.m + np.clip(last.slope * (x - last.x), -2, 2)
    march.target = warp.theta(np.where(np.arange(len(warp.low)) == p, x, across))
    march.tried, march.miss = 0, 0.0
    return abs(x - last.x) > 1e-6 * abs(march.step)


def _node(problem: Problem, warp: Warp, top: Expansion, along: int) -> _Node:
    places, other = warp.place(top.theta), 1 - along
    if len(places) == 1:
        return _Node(float(places[0]), 0.0, 0.0, 0.0, top.value)
    # Against a limit, the slope holds y.
    held = problem.margin(top.theta)[other] == 0
    curvature = abs(top.information[other, other]) + (3 / problem.width[other]) ** 2
    spread, scales = -math.log(curvature + held * top.gradient[other] ** 2) / 2, warp.slope(top.theta)
    slope = 0.0 if held else -top.information[along, other] / curvature * scales[along] / scales[other]
    return _Node(float(places[along]), float(places[other]), float(slope), spread, top.value + spread)
