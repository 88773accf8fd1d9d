"""A look past the poles of tr ξ, which fence a maximum in where a click's amplitude can vanish."""

from collections.abc import Callable

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.expansion import Expansion

# In standard errors.
_REACH = np.geomspace(1.5, 40, 7)


def probed(values_at: Callable[[Floats], Floats], box: Box, peak: Expansion, axes: Floats) -> list[Floats]:
    """Points along these half-axes of the error ellipsoid (A, P) at which the likelihood rises again."""
    rays = np.concatenate([axes, -axes])
    points = box.clip(peak.theta + rays[:, None] * _REACH[:, None])
    values = np.nan_to_num(values_at(points.reshape(-1, len(peak.theta))), nan=-np.inf).reshape(len(rays), -1)
    inner = np.column_stack([np.full(len(rays), peak.value), values[:, :-1]])
    rising = (values > inner + 1e-3) & (values > peak.value - 8)
    return list(points[rising][np.argsort(-values[rising], kind="stable")[:4]])
