"""Both ways of the large bank against the slow filter: on cavities, and on small models with hard cases."""

from dataclasses import replace

import numpy as np
import pytest
from slow_filter import System, random_clicks, random_system, slow_score
from systems import fluorescence_clicks, free, qubit

from streamest import Batch, parse_experiment, simulate
from streamest.filter.bank import Bank
from streamest.filter.bank.program import DetectorModes
from streamest.filter.banks import make_bank
from streamest.filter.intake import Intake
from streamest.filter.large import bank as large
from streamest.filter.large import spectral
from streamest.filter.large.bank import LargeBank


@pytest.fixture(params=["eigenbasis", "powers"])
def way(request, monkeypatch):
    if request.param == "powers":
        monkeypatch.setattr(spectral.Spectral, "run", lambda *_: None)
    return request.param


def filtered(experiment, batches, theta, kind=LargeBank, keep="all", **options):
    modes = DetectorModes(experiment, keep)
    events, bank = Intake(modes).whole(batches), kind(modes, theta, **options)
    return bank, events, bank.advance(bank.start(), events)


def assert_agrees(system, theta, segments, keep="all", kind=LargeBank, tolerance=1e-9):
    """Gives whether the powers were needed."""
    batches = [Batch(tags, channels, gap=k > 0) for k, (tags, channels) in enumerate(segments)]
    bank, _, state = filtered(parse_experiment(system.toml(theta)), batches, theta, kind, keep)
    value, slopes = slow_score(system, theta, segments, keep)
    assert state.log_likelihood[0] == pytest.approx(value, rel=tolerance)
    assert state.score[0] == pytest.approx(slopes, rel=100 * tolerance, abs=100 * tolerance)
    return bank._candidates[0]._dense is not None


def cavity(levels, **changes):
    """With an atom in it. Its eigenvectors are far too near to dependent to be inverted."""
    a, sm = (
        np.kron(np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(2)),
        np.kron(np.eye(levels), np.eye(2, k=1)),
    )
    fixed, driven = 0.4 * (a + a.T), a.T @ sm + sm.T @ a
    return replace(System(fixed, driven, [a, sm], [1.0, 0.1], np.array([[1.0, 0]]), [0], [0], [0]), **changes)


def test_a_cavity_agrees_with_the_slow_filter_in_its_eigenbasis():
    system = cavity(6, dark=[0.01], dead=[700], start=0)
    assert not assert_agrees(system, [0.5, 1.0, 0.3], [random_clicks(system, 0, 3)], kind=make_bank)


def test_a_symmetry_that_a_parameter_breaks_takes_the_powers():
    """Two like atoms, of which `pump` changes only the first one's decay."""
    first, second = np.kron(np.eye(2, k=1), np.eye(2)), np.kron(np.eye(2), np.eye(2, k=1))
    drive = first + second + first.T + second.T
    system = System(0 * drive, drive, [first, second], [1.0, 1.0], np.array([[1.0, 0.25]]), [0], [0], [0])
    assert assert_agrees(system, [0.7, 1.0, 0.25], [random_clicks(system, 0, 15)])


@pytest.mark.parametrize("seed", range(8))
def test_random_models_agree_with_the_slow_filter(way, seed):
    system = random_system(seed)
    segments = [random_clicks(system, seed + k, 12) for k in range(1 + (seed % 3 == 0))]
    if seed % 4 < 2 and len(segments) == 1:
        system.end = int(segments[0][0][-1]) + 3000
    assert assert_agrees(system, [1.2, 0.8, 0.3], segments) == (way == "powers")


@pytest.mark.parametrize("keep", ["times", "channels"])
def test_compressed_records_agree_with_the_slow_filter(way, keep):
    system = random_system(2)
    system.dead = [0] * len(system.dead)
    assert_agrees(system, [1.2, 0.8, 0.3], [random_clicks(system, 2, 12)], keep)


def ring(**changes):
    jumps = [np.outer(np.eye(3)[(k + 1) % 3], np.eye(3)[k]) for k in range(3)]
    sees = np.array([[1.0, 0, 0.5]])
    return replace(
        System(np.zeros((3, 3)), np.diag([0, 1.0, 0]), jumps, [1.0] * 3, sees, [0], [0], [0]), **changes
    )


@pytest.mark.parametrize("offset", [0, 1e-14, 1e-11, 1e-8, -1e-6, 1e-4, 1e-2])
def test_an_exceptional_point_and_its_neighbours_are_exact(offset):
    flip = np.array([[0, 0.5], [0.5, 0]])
    system = System(0 * flip, flip, [np.eye(2, k=1)], [1.0], np.array([[2.0]]), [0], [0], [0])
    clicks = random_clicks(system, 1, 20, mean_wait=6)
    assert_agrees(system, [0.5 + offset, 1.0, 0.5], [clicks], tolerance=1e-8)


def test_rates_six_decades_apart_are_exact(way):
    system = ring(rates=[1e-6, 1.0, 3e-3], sees=np.array([[0.5, 0.4, 0.9]]), dark=[1e-7], dead=[22000])
    assert_agrees(system, [1.0, 1.0, 0.4], [random_clicks(system, 4, 15, mean_wait=3e5)], tolerance=1e-7)


def assert_alike(ours, theirs):
    for name in vars(ours).keys() - {"cursor"}:
        assert np.allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-8), name


@pytest.mark.parametrize("derivatives", [True, False, [1]])
def test_states_and_trails_are_those_of_the_small_bank_however_the_record_is_cut(way, derivatives):
    system = random_system(4)
    experiment, (tags, channels) = parse_experiment(system.toml([1, 1, 0.3])), random_clicks(system, 0, 200)
    tags[150:] += 10**5  # The table of powers must grow.
    theta = np.random.default_rng(0).uniform(0.1, [3, 2, 0.5], (3, 3))
    small, events, whole = filtered(experiment, [Batch(tags, channels)], theta, Bank, derivatives=derivatives)
    modes = DetectorModes(experiment)  # Its links become known as the pieces come.
    bank = LargeBank(modes, theta, derivatives, threads=2)
    state = bank.advance(bank.start(), events[:2])
    assert_alike(bank.advance(bank.advance(state, events[2:50]), events[50:]), whole)
    assert_alike(bank.follow(bank.start(), events)[1], small.follow(small.start(), events)[1])


def test_tables_that_find_no_room_are_built_again_to_the_same_result(monkeypatch):
    system = random_system(4)
    experiment, batch = parse_experiment(system.toml([1, 1, 0.3])), Batch(*random_clicks(system, 0))
    theta = np.linspace([1, 1, 0.3], [2, 1, 0.3], 4)
    bank, events, kept = filtered(experiment, [batch], theta)
    monkeypatch.setattr(large, "_KEPT_BYTES", 2.5 * bank._candidates[0].nbytes)
    for _ in range(2):
        assert (bank.advance(bank.start(), events).totals == kept.totals).all()
        assert sorted(bank._candidates) == [0, 1]


def test_isolated_clicks_are_counted_as_the_small_bank_counts_them():
    experiment = qubit({"gamma": free(0.5, 2, 1)}, ['sees = { emission = 1e-3 }\ndead_time = "22 ns"'])
    batch, theta = simulate(experiment, clicks=2500, seed=0), [[1, 2], [0.6, 0.3], [1, 0.25]]
    bank, events, state = filtered(experiment, [batch], theta)
    assert bank._shortcut_for(events) is not None
    assert_alike(state, filtered(experiment, [batch], theta, Bank)[2])


def test_a_candidate_that_cannot_click_loses_as_in_the_small_bank(way):
    experiment, batch = qubit({"Omega": free(0, 4, 0)}), fluorescence_clicks(2.0, 100, 2)
    ours, theirs = (filtered(experiment, [batch], [[0], [2]], kind)[2] for kind in (LargeBank, Bank))
    assert ours.forbidden.tolist() == [99, 0]
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)
