"""The charts of the clicks, against histograms made directly from the tags, and against closed forms."""

from importlib import resources

import numpy as np
import pytest
from scipy import stats

import streamest
from streamest.charts.clicks import click_charts, residuals
from streamest.estimate.checks.curves import Curves
from streamest.estimate.checks.histograms import Histograms
from streamest.estimate.likelihood.exact import blocks
from streamest.estimate.likelihood.problem import problem_of
from streamest.filter.intake import Intake

# Pumped at 0.1 and decaying at 0.4 per ns: g²(τ) = 1 − exp(−|τ| / 2 ns).
ANTIBUNCHED = """
time_unit = "us"
detectors = [{ channel = 3, sees = { out = 0.1 } }, { channel = 8, sees = { out = 0.1 }, delay = "7 ns" }]
parameters.pump = { range = [10, 1000], value = 100 }
[model]
dims = [2]
jumps.pump = { operator = "sp", rate = "pump" }
jumps.out = { operator = "sm", rate = 400 }
"""
DOT = (resources.files("streamest.replay_data") / "quantum-dot.toml").read_text("utf-8")


def charts_at_the_truth(text, clicks):
    experiment = streamest.parse_experiment(text)
    record, modes = (
        streamest.simulate(experiment, clicks=clicks, seed=2),
        problem_of(experiment, "all").modes,
    )
    intake, histograms = Intake(modes), Histograms(modes)
    for events in blocks(intake.whole([record])):
        histograms.add(events, intake.resolution)
    curves = Curves(modes, lambda: histograms, experiment.reference)
    return record, {chart.key: chart for chart in click_charts(curves, experiment.seconds_per_unit)}


def assert_noise(values):
    """The mean square of N residuals is 1 ± √(2/N)."""
    assert len(values) > 20 and abs(np.mean(values**2) - 1) < 4 * np.sqrt(2 / len(values))


def test_the_cross_correlation_shows_the_dip_with_the_delay_taken_out():
    _, charts = charts_at_the_truth(ANTIBUNCHED, 300_000)
    assert list(charts) == ["correlation", "correlation-log", "waits"]
    columns = charts["correlation"].columns
    lag, width = np.abs(columns["τ (ns)"]), np.diff(columns["τ (ns)"])[0]
    exact = 1 - np.exp(-lag / 2) * np.sinh(width / 4) / (width / 4)
    assert columns["3 → 8: model"] == pytest.approx(exact, abs=0.01)
    assert_noise((columns["3 → 8: g²(τ)"] - exact) / columns["3 → 8: error"])
    assert_noise(columns["3 → 8: residual"])
    waits = charts["waits"]
    time, density = (waits.columns[name] for name in (waits.traces[0].x, waits.traces[0].y))
    assert np.trapezoid(density, time) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("at", [2.0, 11.5])
def test_the_decay_is_shown_in_one_piece_wherever_the_pulse_falls(at):
    record, charts = charts_at_the_truth(DOT.replace('at = "2 ns"', f'at = "{at} ns"'), 60_000)
    decay = charts["decay"]
    time, counts, model = (decay.columns[c] for c in (decay.x.label, "channel 2: counts", "channel 2: model"))
    assert decay.x.label.endswith("(ns)") and decay.x.limits[0] < at - 0.5 and decay.x.limits[1] > at + 4
    start = time[0] - np.diff(time)[0] / 2
    phases = ((record.tags[record.channels == 2] - 1200) / 1000 - start) % 12.5
    # A tag may lie anywhere within its tick, and so in either of two bins.
    assert np.abs((counts - np.histogram(phases, len(time), (0, 12.5))[0]).cumsum()).max() < 30
    tail = (time > at + 1) & (time < at + 2)
    assert -1 / np.polyfit(time[tail], np.log(model[tail]), 1)[0] == pytest.approx(0.85, rel=0.03)
    assert_noise(decay.columns["channel 2: residual"][model > 10])
    peaks = charts["correlation-log"].columns["1 → 2: g²(τ)"]
    assert peaks[0] < 0.1 and peaks[1] > 1.4


@pytest.mark.parametrize("clicks", [1, 25, 300])
@pytest.mark.parametrize("text", [ANTIBUNCHED, DOT], ids=["steady", "pulsed"])
def test_a_few_clicks_give_sound_axes_or_no_chart(text, clicks):
    charts = charts_at_the_truth(text, clicks)[1]
    assert len(charts) == (3 if clicks > 1 else 0)
    for axis in [axis for chart in charts.values() for axis in (chart.x, chart.y) if axis.limits]:
        assert (0 if axis.log else -np.inf) < axis.limits[0] < axis.limits[1] < np.inf


def test_residuals_are_the_root_of_the_likelihood_ratio():
    counts, mean = np.array([0.0, 1, 4, 30]), np.array([2.0, 1, 0.5, 41])
    ratio = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
    assert residuals(counts, mean) == pytest.approx([-1, 0, 1, -1] * np.sqrt(2 * ratio))
