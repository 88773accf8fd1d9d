import json
from dataclasses import replace

import numpy as np
import poisson_light
import pytest
from slow_filter import System, random_clicks, random_system, slow_score
from systems import cut, fluorescence_clicks, fluorescence_density, free, poisson, qubit, two_detectors

from streamest import (
    Batch,
    InputError,
    load_experiment,
    open_clicks,
    parse_experiment,
    scan,
    score,
    simulate,
    template,
)
from streamest.filter import bank as bank_module
from streamest.filter.bank import Bank
from streamest.filter.bank.program import DetectorModes
from streamest.filter.intake import Intake

LOWER, FLIP = np.eye(2, k=1), np.array([[0, 0.5], [0.5, 0]])


def assert_agrees(system, theta, segments, keep="all", tolerance=1e-8):
    batches = [Batch(tags, channels, gap=k > 0) for k, (tags, channels) in enumerate(segments)]
    result = score(parse_experiment(system.toml(theta)), batches, keep=keep)
    value, slopes = slow_score(system, theta, segments, keep)
    assert result.dropped["impossible"] == 0
    assert result.log_likelihood == pytest.approx(value, rel=tolerance)
    assert list(result.score.values()) == pytest.approx(slopes, rel=100 * tolerance, abs=100 * tolerance)


@pytest.mark.parametrize("seed", range(30))
def test_random_models_agree_with_the_slow_filter(seed):
    system = random_system(seed)
    segments = [random_clicks(system, seed + k) for k in range(1 + (seed % 3 == 0))]
    if seed % 4 < 2 and len(segments) == 1:
        system.end = int(segments[0][0][-1]) + 3000
    assert_agrees(system, np.round(np.random.default_rng(seed).uniform(0.1, [3, 2, 0.5]), 3), segments)


@pytest.mark.parametrize("keep", ["times", "channels"])
@pytest.mark.parametrize("seed", range(1, 6))
def test_compressed_records_agree_with_the_slow_filter(seed, keep):
    system = random_system(seed)
    system.dead = [0] * len(system.dead)
    assert_agrees(system, [1.2, 0.8, 0.3], [random_clicks(system, seed)], keep)


@pytest.mark.parametrize("keep", ["times", "channels"])
def test_a_compression_without_an_exact_likelihood_is_refused(keep):
    with pytest.raises(InputError, match="no exact likelihood with dead time"):
        score(qubit({}, two_detectors(dead=(2, 3))), [], keep=keep)


def emitter(*efficiencies, **changes):
    count = len(efficiencies)
    system = System(0 * FLIP, FLIP, [LOWER], [1.0], np.array(efficiencies)[:, None], *[[0] * count] * 3)
    return replace(system, **changes)


def cascade(**changes):
    """Three levels in a ring, which the drive does not touch."""
    jumps = [np.outer(np.eye(3)[(k + 1) % 3], np.eye(3)[k]) for k in range(3)]
    system = System(
        np.zeros((3, 3)), np.diag([0, 1.0, 0]), jumps, [1.0] * 3, np.array([[1.0, 0, 0.5]]), [0], [0], [0]
    )
    return replace(system, **changes)


@pytest.mark.parametrize("offset", [0, 1e-14, 1e-11, 1e-8, -1e-8, 1e-6, -1e-5, 1e-4, 1e-3])
@pytest.mark.parametrize(
    ("system", "theta", "axis"),
    [
        (emitter(2.0), [0.5, 1.0, 0.5], 0),  # Ideal fluorescence at Ω = γ/2.
        (emitter(1.0, dead=[3000], dark=[0.01]), [0.25, 1.0, 0.4], 0),  # The Liouvillian's own, while blind.
        (cascade(), [1.0, 1.0, 0.1], 1),  # Three equal rates.
    ],
)
def test_exceptional_points_and_their_neighbours_are_exact(system, theta, axis, offset):
    assert_agrees(system, theta + offset * np.eye(3)[axis], [random_clicks(system, 1, mean_wait=6)])


@pytest.mark.parametrize("theta", [[0.0, 1.0, 0.3], [1.0, 1.0, 0.0], [1.0, 0.0, 0.3]])
def test_degenerate_ends_of_the_ranges_are_exact(theta):
    system = emitter(1.0, 0.2, dark=[0.05, 0.02], dead=[2500, 4000], jumps=[LOWER, LOWER], rates=[1.0, 0.5])
    system.sees = np.array([[1.0, 0.1], [0.2, 0.3]])
    assert_agrees(system, theta, [random_clicks(system, 2)])


def test_a_silence_of_1e5_lifetimes_is_exact():
    tags, channels = random_clicks(emitter(2.0), 3)
    tags[20:] += 10**8
    assert_agrees(emitter(2.0), [2.0, 1.0, 0.25], [(tags, channels)])


@pytest.mark.parametrize("wait", [1.0, 1e3, 1e5])
def test_a_long_silence_at_an_exceptional_point_is_the_closed_form(wait):
    """There W = (τ/4)² exp(−τ/2). The slow filter is not accurate enough for this."""
    result = score(
        qubit({"Omega": free(0.2, 5, 0.5)}), [Batch(np.array([0, int(1000 * wait)]), np.array([1, 1]))]
    )
    assert result.log_likelihood == pytest.approx(2 * np.log(wait / 4) - wait / 2, rel=1e-8)
    assert result.score["Omega"] == pytest.approx(4 - wait**2 / 12, rel=1e-4)


def test_rates_six_decades_apart_are_exact():
    system = cascade(rates=[1e-6, 1.0, 3e-3], sees=np.array([[0.5, 0.4, 0.9]]), dark=[1e-7], dead=[22000])
    assert_agrees(system, [1.0, 1.0, 0.4], [random_clicks(system, 4, mean_wait=3e5)], tolerance=1e-7)


def test_tags_beyond_2_to_the_53_keep_every_tick():
    experiment, batch = qubit({}), fluorescence_clicks(2.0, 200, 0)
    shifted = replace(batch, tags=batch.tags + (2**63 - 10**9))
    assert score(experiment, [shifted]) == score(experiment, [batch])


def test_a_scan_of_fluorescence_is_the_closed_form():
    batch = fluorescence_clicks(2.0, 3000, 1)
    waits = np.diff(batch.tags) * 1e-3
    result = scan(qubit({"Omega": free(0.6, 5, 1)}), [batch], points=21)

    def closed(omega):
        return np.log(fluorescence_density(omega[:, None], waits)).sum(axis=1)

    values = np.array(result.values)
    assert values == pytest.approx(np.linspace(0.6, 5, 21))
    assert result.log_likelihood == pytest.approx(closed(values).real, rel=1e-8)
    assert result.score == pytest.approx(closed(values + 1e-30j).imag / 1e-30, rel=1e-4)


def filtered(experiment, batch, theta, **options):
    modes = DetectorModes(experiment)
    events, bank = Intake(modes).whole([batch]), Bank(modes, theta, **options)
    return bank, events, bank.advance(bank.start(), events)


def test_a_candidate_does_not_depend_on_its_neighbours_the_threads_or_the_parts(monkeypatch):
    system = random_system(4)
    experiment, batch = parse_experiment(system.toml([1, 1, 0.3])), Batch(*random_clicks(system, 0, 1500))
    # With three parameters, some candidates' lanes straddle two groups.
    theta = np.random.default_rng(0).uniform(0.1, [3, 2, 0.5], (19, 3))
    alone = np.concatenate([filtered(experiment, batch, point)[2].totals for point in theta])
    assert filtered(experiment, batch, theta, threads=3)[2].totals == pytest.approx(alone, rel=1e-9)
    monkeypatch.setattr(bank_module, "_PART_BYTES", 1)
    monkeypatch.setattr(bank_module, "_KEPT_BYTES", 1)
    assert filtered(experiment, batch, theta)[2].totals == pytest.approx(alone, rel=1e-9)


def test_counting_isolated_clicks_gives_what_filtering_them_gives():
    detectors = [f'sees = {{ emission = {e} }}\ndark_rate = 1e-6\ndead_time = "22 ns"' for e in (5e-4, 3e-3)]
    experiment = qubit({"gamma": free(0.5, 2, 1)}, detectors)
    batch = simulate(experiment, clicks=6000, seed=0)
    # The last candidate is at an exceptional point while both detectors are blind.
    bank, events, state = filtered(experiment, batch, [[1, 2], [0.6, 0.3], [1.7, 4], [1, 0.25]])
    followed, trail = bank.follow(bank.start(), events)
    assert len(bank._shortcut_for(events).take(events, traced=True)[0]) < 0.7 * len(events)
    bank.modes.can_forget = False
    plain, plain_trail = bank.follow(bank.start(), events)
    assert state.totals == pytest.approx(plain.totals, rel=1e-9)
    assert followed.totals == pytest.approx(plain.totals, rel=1e-9)
    for name in ("survival", "densities", "scores"):
        assert np.allclose(
            getattr(trail, name), getattr(plain_trail, name), rtol=1e-9, atol=1e-9 * (name == "scores")
        )


def test_the_score_of_isolated_clicks_at_an_exceptional_point_is_the_likelihoods_slope():
    experiment = qubit({}, ['sees = { emission = 1e-3 }\ndead_time = "22 ns"'])
    batch = simulate(experiment, clicks=2500, seed=0)
    bank, events, state = filtered(experiment, batch, [[0.25], [0.25 - 1e-5], [0.25 + 1e-5]])
    assert bank._shortcut_for(events) is not None
    assert state.score[0, 0] == pytest.approx(np.diff(state.log_likelihood[1:])[0] / 2e-5, rel=1e-6)


@pytest.mark.parametrize("count", [8, 9, 19])
def test_the_trail_has_the_score_of_every_parameter(count):
    names, rates = [f"r{k}" for k in range(count)], np.linspace(0.1, 0.3, count)
    [batch], _, _ = poisson_light.clicks(200, rates)
    experiment = poisson_light.light(dict.fromkeys(names, "{ range = [0.01, 1] }"), rates=names)
    bank, events, _ = filtered(experiment, batch, [rates, 2 * rates])
    expected = (batch.channels == np.arange(count)[:, None]) / rates[:, None] - events.waits
    assert bank.follow(bank.start(), events)[1].scores[:, 1:] == pytest.approx(expected[:, 1:])


def test_the_trail_of_a_poisson_source():
    experiment, batch = poisson(), Batch(np.array([0, 500, 2500]), np.ones(3, np.int32))
    bank, events, _ = filtered(experiment, batch, [[2.0]])
    trail = bank.follow(bank.start(), events)[1]
    assert trail.survival[1:] == pytest.approx(np.exp([-1, -4]))
    assert trail.densities[0, 1:] == pytest.approx(2 * np.exp([-1, -4]))
    assert trail.scores[0] == pytest.approx([0, 1 / 2 - 0.5, 1 / 2 - 2])


def test_forbidden_clicks_are_counted_and_change_nothing_else():
    batch = fluorescence_clicks(2.0, 100, 2)
    doubled = Batch(np.sort(np.append(batch.tags, batch.tags[[5, 50]])), np.ones(102, np.int32))
    result, clean = score(qubit({}), [doubled]), score(qubit({}), [batch])
    assert (result.clicks, result.dropped["impossible"]) == (100, 2)
    assert (result.log_likelihood, result.score) == (clean.log_likelihood, clean.score)


def test_a_candidate_that_cannot_click_loses_without_nan():
    experiment, batch = qubit({"Omega": free(0, 4, 0)}), fluorescence_clicks(2.0, 100, 2)
    result = scan(experiment, [batch], points=9)
    assert np.isfinite([result.log_likelihood, result.score]).all()
    assert (np.argmin(result.log_likelihood), np.argmax(result.log_likelihood)) == (0, 4)
    at_zero = score(experiment, [batch])
    assert at_zero.dropped["impossible"] == 99
    assert "impossible at these parameter values" in at_zero.warnings[-1]


def test_the_reference_cases(shared):
    cases = json.loads((shared / "cases/expected.json").read_text())
    assert len(cases) == 9
    for name, expected in cases.items():
        result = score(
            load_experiment(shared / f"cases/{name}.toml"), open_clicks(shared / f"cases/{name}.csv")
        )
        assert result.clicks == expected["clicks"]
        assert result.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-9)
        assert result.score == pytest.approx(expected["score"], rel=1e-8)


@pytest.mark.parametrize("name", ["coupled-qubits", "micromaser"])
def test_pure_states_give_what_density_matrices_give(name):
    experiment = parse_experiment(template(name))
    record = simulate(experiment, clicks=7000, seed=0)
    modes = DetectorModes(experiment)
    events = Intake(modes).whole([replace(piece, gap=k > 0) for k, piece in enumerate(cut(record, [3000]))])
    # With no coupling, the micromaser forbids clicks and the qubit that nobody sees stays mixed.
    theta = experiment.reference * np.array([[1], [0.7], [1.2], [1.9], [1]])
    theta[-1, 0] = 0
    bank = Bank(modes, theta, threads=2)
    kets, matrices = bank.advance(bank.start(), events), bank.follow(bank.start(), events)[0]
    assert bank._rest.theta.tolist() == theta[-1:].tolist()
    assert kets.totals == pytest.approx(matrices.totals, rel=1e-6)
    assert kets.vectors[:-1] == pytest.approx(matrices.vectors[:-1], rel=1e-6, abs=1e-8)
    assert kets.forbidden.tolist() == matrices.forbidden.tolist()
