"""The timed likelihood against its definition, a closed form, and the reference cases."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import slow_timed
from scipy.stats import exponnorm
from slow_timed import SM, SX, SZ, Detector, commutator, dissipator, sandwich

import streamest
from streamest.clicks.batch import as_batch
from streamest.filter.bank.program import DetectorModes
from streamest.filter.banks import make_bank
from streamest.filter.intake import Intake

CASES = Path(__file__).parents[4] / "shared" / "cases" / "timed"
PERIOD, END = 3.0, 9.0
TEXT = """
time_unit = "ns"
[model]
dims = [2]
hamiltonian = "0.35 * sz + {drive} * sx"
jumps.emission = {{ operator = "sm", rate = 1.1 }}
initial_state = [0]
{pulses}
[parameters]
x = {{ range = [0.05, 2.0], value = {x} }}
[[detectors]]
channel = 0
{first}
[[detectors]]
channel = 1
{second}
[record]
start = 0
end = 9000
{record}
"""
SEES = "sees = { emission = 0.4 }\ndark_rate = 0.02\n"
# Tags in ns. The middle two lie within the jitter of each other, and of an edge.
CLICKS = [(1.4, 0), (3.95, 1), (4.1, 0), (6.9, 1)]


def seen(t):
    return 0.44 * sandwich(SM) + 0.02 * np.eye(4)


def driven(drive):
    return lambda t: commutator(0.35 * SZ + drive(t) * SX) + 1.1 * dissipator(SM)


def every_period(*phases):
    return [phase + k * PERIOD for phase in phases for k in range(3)]


def pulses(envelope):
    return f'[pulses]\nperiod = "3 ns"\nenvelopes.laser = {{ {envelope} }}'


def free_edge(x):
    """A square that wraps round the period, whose start is free."""
    parts = {
        "drive": "2 * laser",
        "pulses": pulses('shape = "square", at = "x + 1.5", width = 1.6'),
        "first": SEES + "jitter = 0.3\ndead_time = '1.0 ns'",
        "second": SEES + "jitter = { fwhm = 0.2, tail = 0.15, tail_fraction = 0.3 }",
    }
    detectors = [Detector(seen, 1.0, fwhm=0.3), Detector(seen, fwhm=0.2, tail=0.15, fraction=0.3)]
    generator = driven(lambda t: 2 * ((t - x - 1.5) % PERIOD < 1.6))
    return parts, (generator, detectors, CLICKS, END, 0, every_period(x + 1.5, x + 0.1))


def kicks_and_afterpulses(x):
    """A dead time shorter than the jitter's window, and afterpulses that fade within it."""
    parts = {
        "drive": "1.2 * laser",
        "pulses": pulses('shape = "instant", at = 0.9'),
        "first": SEES + 'jitter = 0.3\ndead_time = "0.4 ns"\nafterpulsing = { chance = 0.3, time = "x" }',
        "second": SEES + "dead_time = '2.0 ns'\nafterpulsing = { chance = 0.2, time = 1.5 }",
    }
    detectors = [Detector(seen, 0.4, fwhm=0.3, chance=0.3, fade=x), Detector(seen, 2.0, chance=0.2, fade=1.5)]
    kicks = [(t, commutator(1.2 * SX)) for t in every_period(0.9)]
    return parts, (driven(lambda t: 0), detectors, CLICKS, END, 0, (), kicks)


def shared_dead_time_with_everything(x):
    """The second detector is muted before the click that mutes it."""
    parts = {
        "drive": "1.5",
        "first": SEES + "jitter = 0.3\ndead_time = '0.5 ns'\nafterpulsing = { chance = 0.3, time = 1.2 }",
        "second": SEES
        + 'jitter = { fwhm = 0.2, tail = 0.1, tail_fraction = 0.3 }\ndelay = "x"\n'
        + 'dead_time = "0.3 ns"\nafterpulsing = { chance = 0.2, time = 1.5 }',
        "record": "shared_dead_time = '0.8 ns'",
    }
    detectors = [
        Detector(seen, 0.5, 0, 0.3, chance=0.3, fade=1.2),
        Detector(seen, 0.3, x, 0.2, 0.1, 0.3, chance=0.2, fade=1.5),
    ]
    return parts, (driven(lambda t: 1.5), detectors, [(1.4, 1), (3.2, 0), (4.05, 1), (4.9, 0)], END, 0.8)


def gaussian_gate(x):
    """A pulse as wide as its period allows, which also gates a detector."""
    parts = {
        "drive": "2 * laser",
        "pulses": pulses('shape = "gaussian", at = 1.0, width = "x"'),
        "first": 'sees = { emission = "0.3 * laser + 0.1" }\ndark_rate = "0.05 * laser"\njitter = 0.3',
        "second": SEES,
    }

    def laser(t):
        return sum(2 ** (-4 * ((t - 1 - k * PERIOD) / x) ** 2) for k in range(-2, 6))

    def gated(t):
        return 1.1 * (0.3 * laser(t) + 0.1) * sandwich(SM) + 0.05 * laser(t) * np.eye(4)

    return parts, (driven(lambda t: 2 * laser(t)), [Detector(gated, fwhm=0.3), Detector(seen)], CLICKS, END)


def filtered(experiment, tags, channels):
    modes = DetectorModes(experiment)
    bank = make_bank(modes, experiment.reference)
    return bank.advance(bank.start(), Intake(modes).whole([as_batch(tags, channels)]))


@pytest.mark.parametrize(
    "case", [free_edge, kicks_and_afterpulses, shared_dead_time_with_everything, gaussian_gate]
)
def test_against_the_definition(case):
    x, step = 0.8, 2e-3
    parts, arguments = case(x)
    experiment = streamest.parse_experiment(TEXT.format(**{"x": x, "pulses": "", "record": "", **parts}))
    tags, channels = np.transpose(arguments[2])
    state = filtered(experiment, np.rint(tags * 1000).astype(int), channels.astype(int))
    below, above = (slow_timed.log_likelihood(*case(x + shift)[1]) for shift in (-step, step))
    # The reference's own differences err by step² times a derivative of order ten.
    assert state.log_likelihood[0] == pytest.approx((below + above) / 2, abs=1e-4)
    assert state.score[0, 0] == pytest.approx((above - below) / (2 * step), rel=3e-4, abs=1e-4)


LIGHT = """
time_unit = "ns"
[model]
dims = [1]
jumps.light = {{ operator = "1", rate = "rate * (1 + {depth} * laser)" }}
[pulses]
period = '10.0 ns'
envelopes.laser = {{ shape = "square", at = 2.0, width = 1.0 }}
[parameters]
rate = {{ range = [1e-9, 100.0], value = {rate} }}
[[detectors]]
channel = 0
sees = {{ light = 1.0 }}
jitter = {jitter}
[record]
start = 0
end = {end}
"""


def poisson(tags, rate, depth, periods, smaller):
    """Displaced Poisson clicks are Poisson clicks, at the rate convolved with the error."""
    phases = tags % 10_000 / 1000
    inside = sum(smaller(phases + k - 2) - smaller(phases + k - 3) for k in (-10, 0, 10))
    return np.log(rate * (1 + depth * inside)).sum() - rate * (10 + depth) * periods


@pytest.mark.parametrize(("rate", "periods"), [(1e-8, 10**9), (1e-4, 10**5), (1e-2, 10**3)])
def test_pulsed_light_in_closed_form(rate, periods):
    """Thousands of clicks, so that tables take over. The first case has a photon in 300,000 pulses."""
    random = np.random.default_rng(1)
    tags = random.integers(1, periods - 1, 3000) * 10_000 + random.normal(2800, 1500, 3000).astype(int)
    jitter = "{ fwhm = 0.235482004503, tail = 0.2, tail_fraction = 1 }"
    text = LIGHT.format(rate=rate, depth=300, jitter=jitter, end=periods * 10_000)
    state = filtered(streamest.parse_experiment(text), np.sort(tags), np.zeros(len(tags), int))
    crowded = state.cursor.crowded
    expected = poisson(tags, rate, 300, periods, exponnorm(2, scale=0.1).cdf)
    assert state.log_likelihood[0] == pytest.approx(expected, abs=2e-3 + 5 * crowded)
    assert state.score[0, 0] * rate == pytest.approx(3000 - rate * 310 * periods, abs=3e-3)
    assert crowded < 20


def test_a_measured_histogram_is_the_error_that_it_shows(tmp_path):
    error = exponnorm(1.5, loc=0.4, scale=0.1)
    times = np.arange(-0.3, 3, 0.02)
    counts = 1e6 * (error.cdf(times + 0.01) - error.cdf(times - 0.01))
    np.savetxt(tmp_path / "irf.csv", np.column_stack([times, counts]), "%.6f", ",")
    (tmp_path / "e.toml").write_text(
        LIGHT.format(rate=1e-4, depth=100, jitter='{ measured = "irf.csv" }', end=10**8)
    )
    random = np.random.default_rng(2)
    phases = 2 + random.random(100) + error.rvs(100, random)
    tags = np.sort(random.integers(1, 9999, 100) * 10_000 + (1000 * phases).astype(int))
    state = filtered(streamest.load_experiment(tmp_path / "e.toml"), tags, np.zeros(100, int))
    assert state.log_likelihood[0] == pytest.approx(poisson(tags, 1e-4, 100, 10**4, error.cdf), abs=0.03)


def test_clicks_beyond_the_exact_integral_are_counted():
    text = LIGHT.format(rate=5.0, depth=0, jitter=0.5, end=20_000)
    state = filtered(streamest.parse_experiment(text), 10_000 + 10 * np.arange(11), np.zeros(11, int))
    assert state.cursor.crowded == 3
    # In steady light, the jitter makes no difference.
    assert state.log_likelihood[0] == pytest.approx(11 * math.log(5) - 100, abs=1e-3)


@pytest.mark.skipif(not CASES.exists(), reason="../shared/cases/timed is absent")
def test_the_reference_cases():
    for name, expected in json.loads((CASES / "expected.json").read_text()).items():
        experiment = streamest.load_experiment(CASES / f"{name}.toml")
        found = streamest.score(experiment, streamest.open_clicks(CASES / f"{name}.csv"))
        assert found.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5), name
        assert found.score == pytest.approx(expected["score"], rel=1e-5, abs=1e-5), name
