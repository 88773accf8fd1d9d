"""The timed bank's fast ways against its plain one, and what it promises of any bank."""

import numpy as np
import pytest
from scipy.stats import kstest

import streamest
from streamest.estimate.likelihood.expansion import expansion_from, stencil
from streamest.estimate.likelihood.problem import Problem
from streamest.filter.banks import make_bank
from streamest.filter.events import Events, join
from streamest.filter.intake import Intake
from streamest.filter.timed import group
from streamest.simulation import simulate_batches

DOT = """
time_unit = "ns"
[model]
dims = [2, 2]
hamiltonian = "pi/2 * laser * sx(0) * ketbra(1, 1, 1)"
jumps.emission = { operator = "sm(0)", rate = "1 / lifetime" }
jumps.on = { operator = "sp(1)", rate = "k_on" }
jumps.off = { operator = "sm(1)", rate = 1e-3 }
[pulses]
period = '12.5 ns'
envelopes.laser = { shape = "instant", at = "t0" }
[parameters]
lifetime = { range = [0.1, 3], value = 0.4 }
k_on = { range = [1e-5, 1e-2], value = 5e-4 }
t0 = { range = [-1, 2], value = 0.1 }
cable = { range = [3, 5], value = 3.7 }
chance = { range = [0, 0.1], value = 0.02 }
[[detectors]]
channel = 1
sees = { emission = 0.01 }
dark_rate = 1e-6
dead_time = '30 ns'
jitter = 0.2
afterpulsing = { chance = "chance", time = 80 }
[[detectors]]
channel = 2
sees = { emission = 0.01 }
dark_rate = 1e-6
jitter = 0.3
delay = "cable"
"""
STEADY = """
time_unit = "ns"
[model]
dims = [2]
hamiltonian = "Omega / 2 * sx"
jumps.emission = { operator = "sm", rate = 1.0 }
[parameters]
Omega = { range = [0.5, 5], value = 2.0 }
eta = { range = [1e-3, 0.1], value = 0.004 }
[[detectors]]
channel = 1
sees = { emission = "eta" }
jitter = 0.35
dead_time = '20 ns'
afterpulsing = { chance = 0.05, time = 5 }
[[detectors]]
channel = 2
sees = { emission = 0.004 }
delay = "7 ns"
[record]
shared_dead_time = '25 ns'
"""


LAMP = """
time_unit = "ns"
model = { dims = [1], jumps.light = { operator = "1", rate = "rate" } }
parameters.rate = { range = [0.1, 1] }
detectors = [{ channel = 0, sees = { light = 1.0 }, jitter = 0.1 }]
"""


@pytest.fixture(scope="module", params=[DOT, STEADY], ids=["pulsed", "steady"])
def record(request):
    experiment = streamest.parse_experiment(request.param)
    problem = Problem(experiment, "all")
    events = Intake(problem.modes).whole(simulate_batches(experiment, clicks=5000, seed=3))
    return problem, experiment.reference, events


def totals(problem, theta, events, derivatives=True):
    bank = make_bank(problem.modes, theta, derivatives)
    return bank.advance(bank.start(), events).totals


def test_tables_change_nothing(record, monkeypatch):
    problem, theta, events = record
    bank = make_bank(problem.modes, theta)
    fast = bank.advance(bank.start(), events).totals[0]
    [first] = bank._groups[1][:1]
    assert first.fields["rank"] and first.fields["pool_end"] - first.fields["pool"] < group._TABLE_BYTES
    monkeypatch.setattr(group, "_TABLE_BYTES", 64)
    plain = totals(problem, theta, events)[0]
    assert fast[0] == pytest.approx(plain[0], abs=2e-3)
    assert (fast[1:] - plain[1:]) * bank.scales == pytest.approx(0, abs=1e-2)


def test_instant_pulses_that_coincide_act_as_one():
    pump = 'jumps.pump = { operator = "sp(0)", rate = "2 * laser" }\n[pulses]'
    one = DOT.replace("[pulses]", pump)
    two = one.replace('2 * laser"', '2 * other"').replace(
        "envelopes.laser", 'envelopes.other = { shape = "instant", at = "t0" }\nenvelopes.laser'
    )
    scores = []
    for experiment in map(streamest.parse_experiment, (one, two)):
        record = streamest.simulate(streamest.parse_experiment(one), clicks=300, seed=0)
        scores.append(streamest.score(experiment, [record]).log_likelihood)
    assert scores[1] == pytest.approx(scores[0], abs=1e-6)


def test_pieces_add_up_and_leave_earlier_states_alone(record):
    problem, theta, events = record
    bank = make_bank(problem.modes, theta)
    states = [bank.start()]
    for first in range(0, 300, 3):
        states.append(bank.advance(states[-1], events[first : first + 3]))
    for count in (1, 50, 100):
        whole = totals(problem, theta, events[: 3 * count])[0]
        assert states[count].totals[0, 0] == pytest.approx(whole[0], abs=1e-4)
        assert (states[count].score[0] - whole[1:]) * bank.scales == pytest.approx(0, abs=1e-3)
    again = bank.advance(states[50], events[150:300])
    assert again.log_likelihood == pytest.approx(states[100].log_likelihood, abs=1e-4)


def test_a_gap_parts_the_record(record):
    problem, theta, events = record
    pieces = events[:200], events[200:400].alone()
    apart = sum(totals(problem, theta, piece, False) for piece in pieces)
    assert totals(problem, theta, join(pieces), False) == pytest.approx(apart, abs=1e-4)
    assert totals(problem, theta, events[200:201].alone()) == pytest.approx(0, abs=1e-6)


def test_candidates_in_one_group_are_as_if_alone(record):
    problem, theta, events = record
    points = theta * (1 + 3e-4 * np.random.default_rng(0).normal(size=(6, len(theta))))
    points[-1] = (problem.low + problem.high) / 2
    alone = [totals(problem, point, events[:300], False)[0, 0] for point in points]
    assert totals(problem, points, events[:300], False)[:, 0] == pytest.approx(alone, abs=2e-4)


def test_the_hessian_is_the_slope_of_the_score(record):
    problem, theta, events = record
    points, scales = stencil(problem, theta), problem.fine_scale(theta)
    found = totals(problem, points, events[:300])
    information = expansion_from(points, found[0, 0], found[:, 1:]).information
    above, below = (totals(problem, theta + np.diag(s * scales), events[:300])[:, 1:] for s in (2e-3, -2e-3))
    sizes = np.sqrt(np.abs(information.diagonal()))
    assert (information - (below - above) / (4e-3 * scales[:, None])) / np.outer(
        sizes, sizes
    ) == pytest.approx(0, abs=5e-3)


def test_the_trail_is_uniform_and_sums_to_the_score(record):
    problem, theta, events = record
    bank = make_bank(problem.modes, theta)
    state, trail = bank.follow(bank.start(), events[:3000])
    assert (trail.scores.sum(axis=1) - state.score[0]) * bank.scales == pytest.approx(0, abs=1e-4)
    judged = np.isfinite(trail.survival) & (events.codes[:3000] < 2)
    assert judged.sum() > 2990
    assert kstest(trail.survival[judged], "uniform").pvalue > 1e-3
    shares = trail.densities[0, judged] / trail.densities[:, judged].sum(axis=0)
    surplus = ((events.codes[:3000][judged] == 0) - shares).sum()
    assert abs(surplus) < 4 * np.sqrt((shares * (1 - shares)).sum())


def test_tags_that_jitter_puts_within_the_dead_time_are_judged_like_any():
    text = STEADY.replace("[1e-3, 0.1], value = 0.004", "[0.1, 0.9], value = 0.5").replace(
        "'20 ns'", "'5 ns'"
    )
    experiment = streamest.parse_experiment(text[: text.index("[record]")])
    modes = Problem(experiment, "all").modes
    events = Intake(modes).whole(simulate_batches(experiment, clicks=2000, seed=0))
    bank = make_bank(modes, experiment.reference)
    trail, first = bank.follow(bank.start(), events)[1], events.codes == 0
    assert (np.diff(events.waits.cumsum()[first]) < 5).sum() > 10
    assert (trail.densities[0, 1:][first[1:]] > 0).all()
    assert kstest(trail.survival[1:], "uniform").pvalue > 1e-3


def test_a_lean_hessian_has_the_same_correlations(record):
    problem, theta, events = record
    points = stencil(problem, theta)
    bank = make_bank(problem.modes, points, True, 1, "lean")
    lean, whole = (
        expansion_from(points, 0, found[:, 1:]).information
        for found in (bank.advance(bank.start(), events).totals, totals(problem, points, events))
    )
    assert (lean - whole) / np.sqrt(np.abs(np.outer(whole.diagonal(), whole.diagonal()))) == pytest.approx(
        0, abs=1e-3
    )


def test_a_thin_hessian_is_near_the_whole(record):
    problem, theta, events = record
    points = stencil(problem, theta)
    bank = make_bank(problem.modes, points, True, 1, "thin")
    thin, whole = bank.advance(bank.start(), events).totals, totals(problem, points, events)
    assert thin[0, 0] == pytest.approx(whole[0, 0], rel=1e-9)
    # What the thin Hessian leaves of the one-sided step, in standard deviations of the score.
    noise = np.sqrt(np.abs(expansion_from(points, 0, whole[:, 1:]).information.diagonal()))
    assert (thin[0, 1:] - whole[0, 1:]) / noise == pytest.approx(0, abs=0.005)
    ratio = [expansion_from(points, 0, found[:, 1:]).information[1, 1] for found in (thin, whole)]
    # It rests on 625 events.
    assert ratio[0] == pytest.approx(ratio[1], rel=0.3)


def test_a_wild_silence_and_a_forbidden_click_stay_finite():
    text = DOT.replace("dark_rate = 1e-6\n", "").replace("value = 0.4", "value = 0.1")
    problem = Problem(experiment := streamest.parse_experiment(text), "all")
    phases = np.array([0.3, 0.3, 0.3, 0.3, 0.3])
    # The fourth click comes while its detector is dead.
    waits, codes = np.array([0, 12.5e3, 12.5e14, 12.5, 125.0]), np.array([64, 0, 0, 0, 0], np.int16)
    bank = make_bank(problem.modes, experiment.reference)
    state = bank.advance(bank.start(), Events(waits, codes, np.column_stack([phases, np.full(5, 12.5)])))
    assert np.isfinite(state.totals).all()
    assert state.forbidden[0] == 1
    # Between the decay rates of a source that is never bright and one that always is.
    assert -12.5e14 * 0.02 / 12.5 < state.totals[0, 0] < -1e9


def test_a_compressed_record_is_refused():
    with pytest.raises(streamest.InputError, match="--keep all"):
        Problem(
            streamest.parse_experiment(LAMP),
            "times",
        )


def test_one_pass_beyond_the_buffer_ends_at_the_exact_fit(monkeypatch):
    text = DOT.replace("t0 = { range = [-1, 2], value = 0.1 }", "t0 = 0.1")
    experiment = streamest.parse_experiment(text.replace("{ range = [3, 5], value = 3.7 }", "3.7"))
    record = list(simulate_batches(experiment, clicks=131_072, seed=0))
    monkeypatch.setattr("streamest.estimate.estimator.BUFFER", 32_768)
    live, exact = (work(experiment, record, threads=1) for work in (streamest.replay, streamest.fit))
    for name, known in exact.estimates.items():
        assert live.estimates[name].value == pytest.approx(known.value, abs=0.2 * known.std_error)
        assert live.estimates[name].std_error == pytest.approx(known.std_error, rel=0.1)
    for name, value in exact.score.items():
        assert live.score[name] == pytest.approx(value, abs=0.01 / exact.estimates[name].std_error)
