"""From a Fisher matrix to the Cramér-Rao bound, singular or not."""

from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats, Mask

# With the diagonal scaled to 1, a smaller eigenvalue is rounding error.
_SINGULAR = 1e-12
# A parameter has a part in a direction where its scaled component exceeds this.
_INVOLVED = 1e-5


@dataclass(frozen=True, eq=False)
class Bound:
    """The inverse of a Fisher matrix on what can be known.

    Attributes:
        informed: whether each parameter changes the clicks at all, (P,).
        knowable: whether it does so in a way that no other can undo, (P,).
        covariance: a generalised inverse, (P, P). It has a meaning between knowable parameters.
        blind: the directions in which the parameters can move without changing the clicks, (B, P).
    """

    informed: Mask
    knowable: Mask
    covariance: Floats
    blind: Floats

    @property
    def deviations(self) -> Floats:
        """The least standard deviations; NaN where there is none."""
        return np.sqrt(np.where(self.knowable, self.covariance.diagonal(), np.nan))

    def relative_errors(self, fisher: Floats, error: Floats, variance_error: Floats) -> Floats:
        """For each parameter, the worse of those on the diagonals of F and of its inverse."""
        direct = error.diagonal() / np.where(self.informed, fisher.diagonal(), np.inf)
        inverse = variance_error / np.where(self.knowable, self.covariance.diagonal(), np.inf)
        return np.array(np.maximum(direct, inverse))


def invert(fisher: Floats, floor: Floats) -> Bound:
    """`floor` (P,) is the information below which a parameter counts as having none."""
    informed = fisher.diagonal() > floor
    scales = informed / np.sqrt(np.where(informed, fisher.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(fisher * np.outer(scales, scales))
    kept = values > _SINGULAR
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    null = vectors[:, ~kept].T
    if len(null):  # The echelon form has as few parameters in each direction as can be.
        from scipy.linalg import qr

        pivots = np.sort(qr(null, pivoting=True, mode="r")[1][: len(null)])
        null = np.linalg.solve(null[:, pivots], null)
        null[np.abs(null) < _INVOLVED] = 0
    blind = null * np.where(informed, scales, 1.0)
    if len(blind):
        blind /= blind[np.arange(len(blind)), (blind != 0).argmax(axis=1), None]
    return Bound(informed, np.array(~null.any(axis=0)), inverse * np.outer(scales, scales), blind)
