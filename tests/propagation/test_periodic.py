"""The map of a pulsed period and the law of jitter, against an ODE solver and SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import streamest
from streamest.propagation.jitter_table import EXACT, error_table
from streamest.propagation.periodic.cells import cut_period
from streamest.propagation.periodic.period_tree import build_tree
from streamest.propagation.periodic.pulses import maps_between

PERIOD, AT, WIDTH = 4.0, 1.0, 0.5
ENVELOPES = {
    "square": lambda t: float(AT <= t < AT + WIDTH),
    "gaussian": lambda t: sum(0.5 ** (2 * (t - AT - k * PERIOD) / WIDTH) ** 2 for k in (0, 1)),
}


def timing_of(shape):
    experiment = streamest.parse_experiment(f"""
        time_unit = "ns"
        model.dims = [2]
        model.hamiltonian = "3 * laser * sx"
        model.jumps.out.operator = "sm"
        pulses.period = "{PERIOD} ns"
        pulses.envelopes.laser = {{ shape = "{shape}", at = {AT}, width = {WIDTH} }}
        [[detectors]]
        channel = 1
        sees.out = 1
        jitter = {{ fwhm = 0.1, tail = 0.2, tail_fraction = 0.25 }}
    """)
    return experiment.timing(experiment.reference)


@pytest.mark.parametrize("shape", ENVELOPES)
def test_the_grid_and_the_tree_give_the_map_of_a_period(shape):
    timing, bits = timing_of(shape), 20
    whole, n = timing.whole[0], len(timing.trace)

    def slope(t, flat):
        return ((whole[0] + ENVELOPES[shape](t) * whole[1]) @ flat.reshape(n, n)).ravel()

    expected = solve_ivp(slope, (0, PERIOD), np.eye(n).ravel(), rtol=1e-9, atol=1e-11, max_step=0.1).y[:, -1]
    [on_grid] = maps_between(timing, whole, PERIOD, np.zeros(1))
    cells = cut_period(timing, PERIOD, bits)
    tree = build_tree(cells, np.tensordot(cells.weights, whole, 1) * PERIOD / 2**bits, whole, timing.trace, 0)
    # Each holds a Gaussian constant over steps h of a 16th of its width: an error of ‖[𝓛₀, 𝓛₁]‖ h² / 12.
    error = 6 * (WIDTH / 16) ** 2 / 12 if shape == "gaussian" else 1e-7
    assert on_grid.ravel() == pytest.approx(expected, abs=error)
    assert (np.eye(n) + tree.changes[tree.period].T).ravel() == pytest.approx(expected, abs=error)


def test_the_table_of_jitter_holds_its_density_and_its_tail():
    table, sigma = error_table(timing_of("square"), 0, 1e-6, EXACT), 0.1 / np.sqrt(8 * np.log(2))
    prompt, late = stats.norm(scale=sigma), stats.exponnorm(0.2 / sigma, scale=sigma)
    widths = np.where(np.arange(len(table.pieces)) < table.core_pieces, table.piece, table.tail_piece)
    errors = widths.cumsum() - 0.35 * widths - table.after
    density, greater = np.polynomial.polynomial.polyval(0.3, table.pieces[..., 0].T)
    assert density == pytest.approx(0.75 * prompt.pdf(errors) + 0.25 * late.pdf(errors), abs=1e-8)
    assert greater == pytest.approx(0.75 * prompt.sf(errors) + 0.25 * late.sf(errors), abs=1e-9)
    assert 0.25 * late.sf(table.before) + prompt.cdf(-table.after) < 1e-8
