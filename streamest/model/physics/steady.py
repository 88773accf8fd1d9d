"""Steady states and their derivatives, for generators whose rates lie many decades apart."""

import numpy as np

from streamest.arrays import Complexes, Floats
from streamest.model.physics.operators import Operators
from streamest.propagation.jets import Jet, dagger, inverses
from streamest.propagation.timing import Timing

# A generator whose rows, each scaled to 1, are this close to dependent has a second stationary state.
_SINGULAR = 1e-14
# Beyond this, rounding in a double costs the solution more than about 1e-12.
_STIFF = 1e4


def steady_state(liouvillian: Jet, trace: Floats, origin: Floats) -> Jet:
    """Solve L x = 0 with tr x = 1, and L dx = −dL x with tr dx = 0.

    Where that has many solutions, x is the long-time average of the evolution from `origin`.

    Args:
        liouvillian: (K, 1 + P, n, n).
        trace, origin: (n,).

    Returns:
        x and its derivatives; (K, 1 + P, n).
    """
    row = int(trace.argmax())
    inverse, growth = _bordered_inverse(liouvillian[:, 0], trace)
    result = np.empty(liouvillian.shape[:3])
    result[:, 0] = inverse[:, :, row]
    if liouvillian.shape[1] > 1:
        source = (liouvillian[:, 1:] @ result[:, :1, :, None])[..., 0]
        source[..., row] = 0
        result[:, 1:] = -source @ inverse.swapaxes(1, 2)
    if not growth.max() < _STIFF:
        unique = growth < 1 / _SINGULAR
        if (stiff := unique & (growth >= _STIFF)).any():
            result[stiff] = _refined(liouvillian[stiff], trace, inverse[stiff], result[stiff])
        if (several := ~unique & np.isfinite(liouvillian[:, 0]).all(axis=(1, 2))).any():
            result[several] = _long_time_limit(liouvillian[several], trace, origin)
    return result


def periodic_state(cycle: Jet, timing: Timing) -> Jet:
    """The fixed point of a period's map, (n, n), that the initial state of the first point leads to."""
    start = timing.origin if timing.initial is None else timing.initial[0]
    return np.asarray(steady_state((cycle - np.eye(len(cycle)))[None, None], timing.trace, start)[0, 0])


def stationary_state(operators: Operators, point: int) -> Complexes | None:
    """The density matrix that is stationary at one of the K points, or None if there are several."""
    size = operators.hamiltonian.shape[-1]
    identity = np.eye(size)
    jumps = operators.jumps[point, 0] * np.sqrt(operators.rates[point, 0])[:, None, None]
    drift = -1j * operators.hamiltonian[point, 0] - (dagger(jumps) @ jumps).sum(axis=0) / 2
    gain = np.tensordot(jumps, jumps.conj(), (0, 0)).transpose(0, 2, 1, 3).reshape(size**2, size**2)
    liouvillian = cancelling_sum(gain, np.kron(drift, identity) + np.kron(identity, drift.conj()))
    inverse, growth = _bordered_inverse(liouvillian[None], identity.ravel())
    return inverse[0, :, 0].reshape(size, size) if growth[0] < 1 / _SINGULAR else None


def cancelling_sum(first: Jet, second: Jet) -> Jet:
    """The sum, exactly zero where the two cancel to within rounding."""
    total: Jet = first + second
    total[np.abs(total) < 2e-15 * np.abs(first)] = 0
    return total


def _row_scales(matrices: Jet) -> Jet:
    largest = np.abs(matrices).max(axis=-1, keepdims=True)
    return np.where(largest > 1e-300, largest, 1.0)


def _bordered_inverse(liouvillian: Jet, trace: Floats) -> tuple[Jet, Jet]:
    """The inverse of L with the trace in place of one population's row, and how much it magnifies errors."""
    system = liouvillian.copy()
    system[:, trace.argmax()] = trace
    scales = _row_scales(system)
    inverse = inverses(system / scales)
    return inverse / scales.swapaxes(1, 2), np.abs(inverse).max(axis=(1, 2))


def _refined(liouvillian: Jet, trace: Floats, inverse: Jet, states: Jet) -> Jet:
    """Iterative refinement in extended precision.

    A diagonal entry −(fast + slow) has lost the digits of the slow rate. They are restored from the rest of
    its column, since L conserves the trace.
    """
    populations = np.flatnonzero(trace)
    exact = liouvillian.astype(np.longdouble)
    exact[..., populations, populations] = 0
    exact[..., populations, populations] = -exact[..., populations, :].sum(axis=-2)[..., populations]
    exact[..., populations[0], :] = 0
    exact[:, 0, populations[0]] = trace
    precise = states.astype(np.longdouble)
    for _ in range(3):
        residual = (exact[:, :1] @ precise[..., None])[..., 0]
        residual[:, 1:] += (exact[:, 1:] @ precise[:, :1, :, None])[..., 0]
        residual[:, 0, populations[0]] -= 1
        precise -= residual.astype(float) @ inverse.swapaxes(1, 2)
    return precise.astype(float)


def _long_time_limit(liouvillian: Jet, trace: Floats, origin: Floats) -> Jet:
    """x = Π origin, where Π projects on the kernel of L along its range.

    With G any generalised inverse of L, D = (1 − Π) G (1 − Π) is the Drazin inverse, and
    dΠ = −D dL Π − Π dL D.
    """
    identity = np.eye(len(trace))
    scales = _row_scales(liouvillian[:, :1])
    left, values, right = np.linalg.svd(liouvillian[:, :1] / scales)
    null = values <= 10 * _SINGULAR * values[..., :1]
    null[..., -1] = True
    kernel = dagger(right) * null[..., None, :]
    rows = dagger(left / scales)
    conserved = rows / _row_scales(rows) * null[..., None]
    projector = kernel @ np.linalg.pinv(conserved @ kernel + identity * ~null[..., None]) @ conserved
    rest = identity - projector
    drazin = rest @ (dagger(right) / np.where(null, np.inf, values)[..., None, :]) @ rows @ rest
    state, change = projector @ origin[:, None], liouvillian[:, 1:]
    slopes = -drazin @ (change @ state) - projector @ (change @ (drazin @ origin[:, None]))
    result = np.concatenate([state, slopes], axis=1)[..., 0]
    normalised: Jet = result / (result[:, :1] @ trace)[..., None]
    return normalised
