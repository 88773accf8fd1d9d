"""Pieces of a record that local parameters tie together, and the elimination of those parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from streamest.arrays import Floats, Indices, Mask
from streamest.estimate.joint.probing import probed
from streamest.estimate.joint.stretches import Continuation
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, ascend
from streamest.estimate.likelihood.problem import Problem, lattice
from streamest.estimate.search import climb, contenders

Rivals = tuple[tuple[Floats, float], ...]

# Curvature below this share of what it was before the elimination is the rounding of the Hessian.
_ROUNDING = 3e-8
_SURVEYED_EVENTS, _SURVEYED_POINTS = 2048, 64
# The scatter of the scores is taken over so many blocks of each piece.
_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class Best:
    """A group at its best local parameters for one θ.

    Attributes:
        shared: max_φ ℓ(θ, φ), to second order in θ.
        local: the φ that attains it; (L,).
        response: dφ/dθ; (L, S).
        rivals: other φ that fit nearly as well, each with how much less its ℓ is.
    """

    shared: Expansion
    local: Floats
    response: Floats
    rivals: Rivals = ()


@dataclass(frozen=True, eq=False)
class PieceGroup:
    """A likelihood of the vector (θ, φ): first the S shared parameters, and then the L local ones.

    Attributes:
        whole: the file's problem. Its priors on the local parameters count here, once for each.
        pieces: their likelihoods, without any prior.
        places: where each piece's P parameters stand in the vector; (pieces, P).
        kinds: which of the P parameters each entry of the vector is; (S + L,).
        size: S.
        local_only: whether `expand` leaves the derivatives by θ at zero, which is cheaper.
    """

    whole: Problem
    pieces: tuple[Continuation, ...]
    places: Indices
    kinds: Indices
    size: int
    local_only: bool = False

    @cached_property
    def problem(self) -> Box:
        return self.whole.part(self.kinds)

    @cached_property
    def is_shared(self) -> Mask:
        return np.arange(len(self.kinds)) < self.size

    @cached_property
    def prior(self) -> Expansion:
        precision = np.where(self.is_shared, 0, self.whole.prior.information.diagonal()[self.kinds])
        return Expansion(self.whole.prior.theta[self.kinds], 0.0, 0 * precision, np.diag(precision))

    def sample(self, count: int) -> "PieceGroup":
        """With about this many events in all."""
        each = max(count // len(self.pieces), 256)
        return replace(self, pieces=tuple(piece.sample(each) for piece in self.pieces))

    def expand(self, centres: Sequence[Floats], central: bool = True) -> list[Expansion]:
        sums = [self.prior.moved(centre) for centre in centres]
        values = [total.value for total in sums]
        gradients, matrices = [s.gradient.copy() for s in sums], [s.information.copy() for s in sums]
        for piece, places in zip(self.pieces, self.places, strict=True):
            points = [centre[places] for centre in centres]
            if self.local_only:
                columns = np.flatnonzero(places >= self.size)
                found, places = piece.expand_in(columns, points, central), places[columns]
            else:
                found = piece.expand(points, central)
            for k, part in enumerate(found):
                values[k] += part.value
                gradients[k][places] += part.gradient
                matrices[k][np.ix_(places, places)] += part.information
        return [Expansion(*row) for row in zip(centres, values, gradients, matrices, strict=True)]

    def values(self, points: Floats) -> Floats:
        """At vectors (K, S + L)."""
        parts = (
            piece.values(points[:, places]) for piece, places in zip(self.pieces, self.places, strict=True)
        )
        return sum(parts, self.prior.at(points))

    def best(self, points: Floats, central: bool) -> list[Best]:
        """For each of the vectors (K, S + L): its θ is kept, and its φ is where the climb starts."""
        found = self.expand(list(points), central)
        tolerance = 1e-6 if central else 1e-3
        far = [k for k, here in enumerate(found) if self._topped(here).value > here.value + tolerance]
        if far:
            tops = self._climbed([self._topped(found[k], 0.3).theta for k in far], central)
            for k, there in zip(far, self.expand([top.theta for top in tops], central), strict=True):
                found[k] = there
        return [self.eliminated(self._polished(here, 10 * tolerance)) for here in found]

    def surveyed(self, thetas: Floats, known: Floats, central: bool) -> list[Best]:
        """The best φ anywhere in the ranges, for each θ (K, S). `known` holds guesses (K, L), or none."""
        if self.size == len(self.kinds):
            return self.best(thetas, central)
        # Preparing a pass costs more than running it on a sample, so all θ share their passes.
        sample = self.sample(_SURVEYED_EVENTS)
        summits = sample._summits(thetas)
        climbed = iter(sample._climbed([start for own in summits for start in own], False))
        points, rivals = [], []
        for k, own in enumerate(summits):
            tops = contenders([next(climbed) for _ in own])
            starts = [top.theta for top in tops]
            if len(known):
                start = np.append(thetas[k], known[k])
                starts = [start, *(top.theta for top in tops if top.distance(start) > 5)]
            plain = len(starts) == 1 and (not len(known) or self.whole.modes.experiment.timed)
            point, others = (starts[0], ()) if plain else self._highest(starts)
            points.append(point)
            rivals.append(others)
        found = self.best(np.array(points), central)
        return [replace(best, rivals=others) for best, others in zip(found, rivals, strict=True)]

    def _highest(self, starts: list[Floats]) -> tuple[Floats, Rivals]:
        """The best maximum in φ that these starts lead to, or that lies past the poles around it."""
        tops = contenders(self._climbed(starts, True))
        for _ in range(20):
            height = tops[0].value
            tops = contenders(tops + self._climbed(self._past_poles(tops[0]), True))
            if tops[0].value < height + 1e-3:
                break
        first, *others = tops
        rivals = tuple(
            (other.theta[self.size :], first.value - other.value)
            for other in others
            if other.value > first.value - 3 and first.distance(other.theta) > 2
        )
        return first.theta, rivals

    def eliminated(self, here: Expansion) -> Best:
        """The Schur complement H_θθ − H_θφ H_φφ⁻¹ H_φθ, at a point where φ is at its best."""
        size = self.size
        cross, before = here.information[size:, :size], here.information[:size, :size]
        response = -self.local_covariance(here) @ cross
        after = before + cross.T @ response
        scale = np.sqrt(np.abs(before.diagonal())) + 1e-150
        values, axes = np.linalg.eigh(after / np.outer(scale, scale))
        if (lost := np.abs(values) < _ROUNDING).any() and len(cross):
            after = (axes * np.where(lost, 0, values)) @ axes.T * np.outer(scale, scale)
        gradient = here.gradient[:size] + response.T @ here.gradient[size:]
        shared = Expansion(here.theta[:size], here.value, gradient, (after + after.T) / 2)
        return Best(shared, here.theta[size:], response)

    def local_covariance(self, here: Expansion) -> Floats:
        """H_φφ⁻¹, with zeros for what an end of a range holds, and for what the clicks leave open."""
        box, local = self.problem, slice(self.size, None)
        information = here.information[local, local]
        scale = np.sqrt(np.abs(information.diagonal()))
        scale = np.where((box.margin(here.theta)[local] > 0) & (scale > 0), scale, np.inf)
        values, axes = np.linalg.eigh(information / np.outer(scale, scale))
        axes = axes[:, values > _ROUNDING] / scale[:, None]
        return np.asarray(axes / values[values > _ROUNDING] @ axes.T)

    def scatter(self, point: Floats) -> Floats:
        """Σ s sᵀ of the blocks' scores. A measurement made elsewhere scatters too, so local priors count."""
        scatter = self.prior.information.copy()
        for piece, places in zip(self.pieces, self.places, strict=True):
            sums = piece.block_scores(point[places], _BLOCKS)
            scatter[np.ix_(places, places)] += sums.T @ sums / (1 - 1 / _BLOCKS)
        return scatter

    def _topped(self, here: Expansion, radius: float = 1.0) -> Expansion:
        """The quadratic's highest point in φ."""
        if self.is_shared.all():
            return here
        return here.moved(ascend(self.problem, here, radius, self.is_shared))

    def _polished(self, here: Expansion, most: float) -> Expansion:
        """With a last step taken unchecked, unless it promises too much or slides along a flat direction."""
        top = self._topped(here)
        short = (np.abs(top.theta - here.theta) < 0.01 * self.problem.scale(here.theta)).all()
        return top if short and 0 <= top.value - here.value < most else here

    def _climbed(self, starts: list[Floats], central: bool) -> list[Expansion]:
        cheap = cast(Likelihood, replace(self, local_only=True))
        return climb(cheap, starts, rough=not central, frozen=[self.is_shared] * len(starts))

    def _past_poles(self, top: Expansion) -> list[Floats]:
        """Along each local parameter. Those of many stretches move together, to keep the cost linear."""
        errors = np.pad(np.sqrt(self.local_covariance(top).diagonal()), (self.size, 0))
        axes = np.array([errors * (self.kinds == kind) for kind in np.unique(self.kinds[self.size :])])
        return probed(self.values, self.problem, top, axes)

    def _summits(self, thetas: Floats) -> list[Floats]:
        """For each θ, the highest points of a lattice across the local ranges that top their neighbours."""
        kinds, column = np.unique(self.kinds[self.size :], return_inverse=True)
        places = lattice(_SURVEYED_POINTS * len(kinds), len(kinds))
        local = self.whole.part(kinds).spanned(places)[:, column]
        points = np.hstack([np.repeat(thetas, len(local), axis=0), np.tile(local, (len(thetas), 1))])
        values = self.prior.at(points)
        for k in np.unique(np.linspace(0, len(self.pieces) - 1, 4).astype(int)).tolist():
            values = values + np.nan_to_num(self.pieces[k].values(points[:, self.places[k]]), nan=-1e300)
        distances = ((places[:, None] - places) ** 2).sum(axis=2)
        neighbours = np.argsort(distances, axis=1)[:, : 2 * len(kinds) ** 2 + 1]
        found = []
        for own, heights in zip(np.split(points, len(thetas)), np.split(values, len(thetas)), strict=True):
            summits = np.flatnonzero(heights >= heights[neighbours].max(axis=1))
            found.append(own[summits[np.argsort(-heights[summits], kind="stable")[:4]]])
        return found
