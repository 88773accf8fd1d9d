"""The three sources of phase, against lasers whose pulses are known."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from streamest import Batch, InputError, open_clicks, parse_experiment
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import BEGIN, RESTART, SILENCE, join
from streamest.filter.intake import Intake
from streamest.filter.phase import sync

PERIOD, SYNC, FAR = 12_495.6, 5, 260_182_250_071_800_102
RECORDINGS = Path(__file__).parents[3] / "shared" / "recordings"


def pulsed(pulses='period = "12.5 ns"', second="", extra=""):
    return DetectorModes(
        parse_experiment(
            'time_unit = "ns"\n[model]\ndims = [2]\nhamiltonian = "pi/2 * laser * sx"\n'
            'jumps.emission = { operator = "sm", rate = "gamma" }\n'
            f'[pulses]\n{pulses}\nenvelopes.laser = {{ shape = "instant", at = "2 ns" }}\n'
            "[parameters]\ngamma = { range = [0.1, 20] }\n"
            "[[detectors]]\nchannel = 1\nsees = { emission = 0.01 }\n"
            f"[[detectors]]\nchannel = 2\nsees = {{ emission = 0.01 }}\n{second}\n{extra}"
        )
    )


SYNCED, FOLLOWED = (pulsed(f'period = "12.45 ns"\nsync = {source}') for source in (SYNC, '"clicks"'))


class Laser:
    """Pulse k comes at FAR + k × PERIOD + a slow swing. Clicks follow by 2 ns, a lifetime and jitter."""

    def __init__(self, count=30_000, spacing=500, swing=3000.0, dark=0.03, lifetime=130, seed=0):
        self.random = random = np.random.default_rng(seed)
        self.pulses, self.swing = np.cumsum(random.geometric(1 / spacing, count)), swing
        self.phases = 2000 + random.exponential(lifetime, count) + random.normal(0, 35, count)
        self.phases = (
            np.where(random.random(count) < dark, random.random(count) * PERIOD, self.phases) % PERIOD
        )
        self.tags, self.channels = self.at(self.pulses, self.phases), random.integers(1, 3, count)

    def at(self, pulses, phases=0.0):
        swing = self.swing * np.sin(5 * pulses / self.pulses[-1])
        return FAR + np.rint(pulses * PERIOD + swing + phases).astype(np.int64)

    def batch(self, syncs=(), keep=slice(None)):
        tags = np.append(self.tags[keep], np.asarray(syncs, np.int64))
        channels = np.append(self.channels[keep], np.full(len(syncs), SYNC))
        order = np.argsort(tags, kind="stable")
        return Batch(tags[order], channels[order].astype(np.int32))

    def errors(self, events, keep=slice(None)):
        """In picoseconds."""
        return (events.clock[:, 0] * 1000 - self.phases[keep] + PERIOD / 2) % PERIOD - PERIOD / 2


def taken(modes, *batches):
    intake = Intake(modes)
    return intake.whole(batches), intake.tally()


def clicks(tags, channels=1, **options):
    return Batch(np.array(tags, np.int64), np.broadcast_to(np.int32(channels), len(tags)), **options)


@pytest.mark.parametrize(
    ("written", "exact"),
    [
        ("12.5 ns", 12_500),
        ("12.4956 ns", "62478/5"),
        ("1 / (76 MHz)", "250000/19"),
        ("3.128146059 ns", "3128.146059"),
    ],
)
def test_a_stated_period_is_exact_at_any_tag(written, exact):
    for first in (FAR, -FAR, 2**63 - 10**10):
        tags = first + 7919 * np.arange(50)
        events, _ = taken(pulsed(f'period = "{written}"'), clicks(tags))
        expected = [float(int(tag) % Fraction(exact)) / 1000 for tag in tags]
        assert events.clock[:, 0] == pytest.approx(expected, abs=1e-11)


def test_start_end_and_delays_have_their_exact_phase():
    modes = pulsed(second='delay = "1.2344 ns"', extra="[record]\nstart = 1000\nend = 60000")
    events, _ = taken(modes, clicks([14_500, 15_734, 26_000], [1, 2, 2]))
    assert events.codes.tolist() == [BEGIN, 1, 0, 1, SILENCE]
    assert events.clock[:, 0] == pytest.approx([1, 1.9996, 2, 12.2656, 10], abs=1e-12)
    assert events.waits == pytest.approx([0, 13.4996, 0.0004, 10.2656, 35.2344], abs=1e-12)
    assert events.clock[2].tolist() == [2.0, 12.5]


def test_the_period_of_the_input_wins_unless_it_contradicts():
    events, tally = taken(pulsed(), clicks([10**12], period=12.49e-9))
    assert events.clock[0] == pytest.approx([10**12 % 12_490 / 1000, 12.49])
    assert tally.period == pytest.approx(12.49e-9)
    intake = Intake(pulsed())
    with pytest.raises(InputError, match=r"pulses.period: is 12.5 ns, but .* period of 25 ns"):
        intake.feed(clicks([1], period=25e-9))
    intake.feed(clicks([1], period=12.5e-9))
    with pytest.raises(InputError, match="period changed"):
        intake.feed(clicks([20_000], period=12.49e-9))
    events = intake.whole([clicks([20_000], period=12.49e-9, gap=True)])
    assert events.clock == pytest.approx(np.array([[0.001, 12.5], [7.51, 12.49]]))
    with pytest.raises(InputError, match=r"pulses.period: is missing"):
        taken(pulsed(""), clicks([1]))


def syncs_of(laser, kind):
    last, random = laser.pulses[-1], laser.random
    return {
        "filtered": lambda: np.unique(laser.pulses[laser.channels == 2] // 8 * 8),
        "divided": lambda: np.arange(0, last, 1024),
        "patchy": lambda: np.flatnonzero(random.random(last // 64) < 0.5) * 64,
        "late": lambda: np.arange(20_000, last - 20_000, 16),
    }[kind]()


@pytest.mark.parametrize("kind", ["filtered", "divided", "patchy", "late"])
def test_a_sync_gives_the_phase_of_a_wandering_laser(kind):
    laser = Laser(5000)
    syncs = laser.at(syncs_of(laser, kind))
    events, tally = taken(SYNCED, laser.batch(syncs))
    assert (tally.clicks, tally.sync_tags, tally.gaps, sum(tally.dropped.values())) == (
        5000,
        len(syncs),
        0,
        0,
    )
    assert np.abs(laser.errors(events)[50:-50]).max() < 2
    assert np.abs(laser.errors(events)).max() < (2 if kind == "divided" else 200)
    assert set(events.clock[:, 1]) == {events.clock[0, 1]}
    turns = (events.waits[1:] - np.diff(events.clock[:, 0])) / events.clock[0, 1]
    assert np.rint(turns).tolist() == np.diff(laser.pulses).tolist()


def test_stray_sync_tags_are_passed_over():
    laser = Laser(5000)
    syncs = laser.at(syncs_of(laser, "divided"))
    strays = np.append(syncs[5::50] + 900, syncs[7::50] + int(300.5 * PERIOD))
    events, tally = taken(SYNCED, laser.batch(np.append(syncs, strays)))
    assert np.abs(laser.errors(events)[:-50]).max() < 2
    assert "off the grid" in tally.phase_doubts[0]


def test_clicks_while_the_sync_is_lost_are_a_gap():
    laser = Laser(6000)
    pulses = np.arange(0, laser.pulses[-1] + 64, 64)
    out = (pulses > laser.pulses[2000]) & (pulses < laser.pulses[3500])
    events, tally = taken(SYNCED, laser.batch(laser.at(pulses[~out])))
    lost = (laser.pulses >= pulses[out][0] - 64) & (laser.pulses < pulses[out][-1] + 64)
    assert (tally.dropped["no_phase"], tally.gaps, tally.clicks) == (lost.sum(), 1, 6000 - lost.sum())
    assert np.abs(laser.errors(events, ~lost)).max() < 2
    assert events.codes[lost.argmax()] >= RESTART
    assert tally.seconds == pytest.approx(events.waits.sum() * 1e-9)
    assert "missing for long" in tally.phase_doubts[0]


def test_a_sync_or_a_period_that_is_not_there_is_refused():
    laser = Laser(3000)
    with pytest.raises(InputError, match=r"pulses.sync: channel 5 has no tags"):
        taken(SYNCED, laser.batch())
    with pytest.raises(InputError, match=r"no period within 1% of 13 ns fits the tags of the sync channel 5"):
        taken(pulsed('period = "13 ns"\nsync = 5'), laser.batch(laser.at(syncs_of(laser, "filtered"))))
    with pytest.raises(InputError, match="the clicks show no pulses within 1% of 13 ns"):
        taken(pulsed('period = "13 ns"\nsync = "clicks"'), laser.batch())


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 4), ({"swing": 1e5}, 10), ({"dark": 0.7}, 12), ({"lifetime": 4000}, 40), ({"spacing": 10**5}, 4)],
)
def test_the_clicks_give_the_phase_of_a_wandering_laser(options, most):
    laser = Laser(**options)
    events, tally = taken(FOLLOWED, laser.batch())
    errors = laser.errors(events)
    assert (tally.clicks, tally.gaps) == (30_000, 0)
    assert errors.std() < most
    # The clicks rise at the envelope's time.
    assert abs(errors.mean()) < 10 * most


def test_the_laser_is_found_again_after_a_closed_shutter():
    laser = Laser()
    laser.tags[13_000:] += 10**14 + 4321
    events, tally = taken(FOLLOWED, laser.batch())
    errors = laser.errors(events)
    assert tally.clicks == 30_000
    assert np.abs(errors - errors.mean()).max() < 40


def test_a_laser_too_fast_to_follow_well_is_said_to_be():
    laser = Laser()
    laser.tags += np.rint(np.cumsum(laser.random.normal(0, 8, 30_000))).astype(np.int64)
    assert "wanders so fast" in taken(FOLLOWED, laser.batch())[1].phase_doubts[0]
    assert not taken(FOLLOWED, Laser().batch())[1].phase_doubts


@pytest.mark.parametrize("source", ["", "sync = 5", 'sync = "clicks"'])
@pytest.mark.parametrize("shared", [0, 40])
def test_no_cut_copy_or_restore_changes_a_phase(source, shared):
    record = f'[record]\nstart = {FAR}\nreorder = "2 us"\nshared_dead_time = "{shared} ns"'
    modes = pulsed(f'period = "12.4956 ns"\n{source}', 'delay = "130.0004 ns"', record)
    laser = Laser(22_000, spacing=100)
    pulses = np.arange(-(10**5), laser.pulses[-1], 16)
    pulses = pulses[(pulses < laser.pulses[9000]) | (pulses > laser.pulses[15_000])]
    whole = laser.batch(np.append(laser.at(pulses), laser.at(pulses[::999], 7 * PERIOD / 2)))
    expected, tally = taken(modes, whole)
    intake, pieces = Intake(modes), []
    places = np.sort(laser.random.integers(0, len(whole), 25))
    for k, part in enumerate(np.split(np.arange(len(whole)), np.sort(np.append(places, places[:5] + 1)))):
        pieces.append(intake.feed(Batch(whole.tags[part], whole.channels[part])))
        if k % 4 == 0:
            intake.copy().close(finished=False)
        state, intake = intake.state(), Intake(modes)
        intake.load(state)
    events = join([*pieces, intake.close(finished=True)])
    for name, array in expected.arrays().items():
        assert np.array_equal(events.arrays()[name], array), name
    assert (intake.tally().dropped, intake.tally().gaps) == (tally.dropped, tally.gaps)


def test_clicks_that_wait_for_a_sync_do_not_pile_up():
    intake, count = Intake(SYNCED), 100_000
    for k in range(10):
        syncs = 12_500 * np.arange(5000 * (k == 0))
        tags = np.append(syncs, 10**8 + 10**6 * (k * count + np.arange(count)))
        intake.feed(clicks(tags, np.where(np.arange(len(tags)) < len(syncs), SYNC, 1)))
        assert len(intake.state()["phase_held_tags"]) <= sync._MOST_HELD
    assert intake.tally().dropped["no_phase"] > 9 * count


@pytest.mark.skipif(not RECORDINGS.exists(), reason="needs the real recordings")
def test_a_real_laser_is_followed_as_its_sync_has_it():
    record = list(open_clicks(RECORDINGS / "19_qutag_80MHz_HBT_sync_filtered.qutag"))
    synced, followed = taken(SYNCED, *record)[0], taken(FOLLOWED, *record)[0]
    differences = (synced.clock[:, 0] - followed.clock[:, 0]) % synced.clock[0, 1]
    # The sync's own jitter is 7 ps.
    assert differences.std() < 0.01
