"""Each way to exp(Lτ) and its derivative, against SciPy's Padé approximant."""

import numpy as np
import pytest
from scipy.linalg import expm_frechet
from systems import free, qubit

from streamest.jit import kernel
from streamest.propagation import dual
from streamest.propagation.constant.eigenbasis import Diagonalised, eigenbasis
from streamest.propagation.constant.large_eigenbasis import LargeBasis
from streamest.propagation.constant.powers import build_powers, wait
from streamest.propagation.constant.spans import dense_powers
from streamest.propagation.exponential import Propagator, exponential

# Overdamped, at the exceptional point, and ringing.
OMEGAS = [0.1, 0.5, 2.0]
SPANS = [0.0, 0.013, 3.7, 41.0]


def source(omega):
    """The dual generator between clicks, the dual ground state, and the trace."""
    maps = qubit({"Omega": free(0.05, 5, 1)}).generators([[omega]])
    return maps.silent[0], dual.constant(np.eye(len(maps.trace))[0], 2), maps.trace


def exact(generator, span):
    return np.array(expm_frechet(*(generator * span)))


def assert_close(found, expected, digits=10):
    assert np.abs(found - expected).max() < 10.0**-digits * np.abs(expected).max() + 1e-15


@pytest.mark.parametrize("omega", OMEGAS)
def test_the_series_and_its_doublings(omega):
    generator, state, _ = source(omega)
    found = Propagator(generator).apply(np.repeat(state[..., None], len(SPANS), 2), np.array(SPANS))
    for k, span in enumerate(SPANS):
        assert_close(found[..., k], exact(generator, span) @ state[0])
        assert_close(exponential(generator[0] * span), exact(generator, span)[0])
    powers = dense_powers(generator[None] / 128)
    next(powers)
    for level in range(12):
        assert_close(next(powers)[0], exact(generator, 2.0**level / 128))


@kernel()
def waited(powers, span, trace, x, sums):
    return wait(powers, 0, span, trace, x, np.empty_like(x), np.empty_like(x), sums)


@pytest.mark.parametrize("reach", [1 / 16, 2])
@pytest.mark.parametrize("omega", OMEGAS)
def test_powers_give_the_state_its_log_survival_and_their_slopes(omega, reach):
    generator, state, trace = source(omega)
    powers = build_powers([generator], [np.arange(len(trace))], [generator], np.array([41.0]), reach)
    for span in SPANS:
        x, sums, expected = state.copy(), np.zeros(2), exact(generator, span) @ state[0]
        survival, slope = expected @ trace
        assert waited(powers, span, trace, x, sums)
        assert sums == pytest.approx([np.log(survival), slope / survival], abs=1e-9)
        assert_close(x, (expected - [[0], [slope / survival]] * expected[0]) / survival, 9)


@pytest.mark.parametrize("omega", OMEGAS)
def test_the_eigenbases_agree_or_say_that_they_cannot(omega):
    (generator, state, trace), span = source(omega), 3.7
    inside, expected = np.arange(len(trace)), exact(generator, span) @ state[0]
    rough = Diagonalised(generator[:1])
    assert_close(rough.scaled(state[:1], np.exp(rough.values * span))[0], expected[0], 7)

    small, [accurate] = eigenbasis(generator[None], inside, trace)
    assert accurate == (omega != 0.5)
    if accurate:
        large, rates = LargeBasis(generator, inside, trace), np.linalg.eigvals(generator[0]).real
        above, below = (np.linalg.eigvals(source(omega + h)[0][0]).real.max() for h in (1e-6, -1e-6))
        for slowest in (small.slowest[0], large.slowest):
            assert slowest == pytest.approx([rates.max(), (above - below) / 2e-6], abs=1e-7)
        assert_close(large.states(large.amplitudes(expected), len(trace)), expected)
        assert_close(dual.product(small.forward[0], small.backward[0]), dual.constant(np.eye(len(trace)), 2))
