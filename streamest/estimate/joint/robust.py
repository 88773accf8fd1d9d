"""Robust errors of a joint fit, from the scatter of the scores along each file or stretch.

A score s = (s_θ, s_φ) in one group moves the estimates by

    δθ = C (s_θ + Rᵀ s_φ),    δφ = R δθ + V s_φ,

with C the covariance of θ, R = dφ/dθ, and V the covariance of φ at fixed θ. The other groups move by their
R δθ alone. The variances follow from each group's S = Σ s sᵀ over blocks of its events.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.joint.group import Group
from streamest.estimate.likelihood.exact import blocks
from streamest.filter.banks import make_bank

_BLOCKS = 32


class Share(NamedTuple):
    """Of one group: S (S + L, S + L), R (L, S) and V (L, L)."""

    scatter: Floats
    response: Floats
    covariance: Floats


def scatter_of(group: Group, point: Floats) -> Floats:
    """S at the vector (θ, φ). A measurement made elsewhere scatters too, so it includes the local priors."""
    scatter = group.prior.information.copy()
    for piece, places in zip(group.pieces, group.places, strict=True):
        bank, total = make_bank(piece.problem.modes, point[places], True, 1), len(piece.record)
        state, sums, done = piece.led(bank), np.zeros((_BLOCKS, len(places))), 0
        for events in blocks(piece.record):
            state, trail = bank.follow(state, events)
            numbers = (done + np.arange(len(events))) * _BLOCKS // total
            sums += np.transpose([np.bincount(numbers, row, _BLOCKS) for row in np.nan_to_num(trail.scores)])
            done += len(events)
        scatter[np.ix_(places, places)] += sums.T @ sums / (1 - 1 / _BLOCKS)
    return scatter


def robust_variances(shares: Sequence[Share], covariance: Floats, precision: Floats) -> list[Floats]:
    """Of each group's vector (θ, φ), given C and the precision of the priors on θ."""
    size = len(covariance)
    pulls = [covariance @ np.hstack([np.eye(size), share.response.T]) for share in shares]
    shared = covariance @ precision @ covariance
    shared += sum(pull @ share.scatter @ pull.T for pull, share in zip(pulls, shares, strict=True))
    found = []
    for pull, (scatter, response, own) in zip(pulls, shares, strict=True):
        local = response @ shared @ response.T + own @ scatter[size:, size:] @ own
        local += 2 * response @ pull @ scatter[:, size:] @ own
        found.append(np.append(shared.diagonal(), local.diagonal()))
    return found
