"""Robust errors of a joint fit, from the scatter of the scores along each file or stretch.

A score s = (s_θ, s_φ) in one group moves the estimates by

    δθ = C (s_θ + Rᵀ s_φ),    δφ = R δθ + V s_φ,

with C the covariance of θ, R = dφ/dθ, and V the covariance of φ at fixed θ. The other groups move by their
R δθ alone. The variances follow from each group's S = Σ s sᵀ over blocks of its events.
"""

from collections.abc import Sequence

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.joint.parts import GroupResult


def robust_variances(groups: Sequence[GroupResult], covariance: Floats, precision: Floats) -> list[Floats]:
    """Of each group's vector (θ, φ), given C and the precision of the priors on θ."""
    size = len(covariance)
    pulls = [covariance @ np.hstack([np.eye(size), group.best.response.T]) for group in groups]
    shared = covariance @ precision @ covariance
    shared += sum(pull @ group.scatter @ pull.T for pull, group in zip(pulls, groups, strict=True))
    found = []
    for pull, group in zip(pulls, groups, strict=True):
        scatter, response, own = group.scatter, group.best.response, group.covariance
        local = response @ shared @ response.T + own @ scatter[size:, size:] @ own
        local += 2 * response @ pull @ scatter[:, size:] @ own
        found.append(np.append(shared.diagonal(), local.diagonal()))
    return found
