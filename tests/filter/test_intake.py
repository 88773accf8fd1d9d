import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import cut, poisson, qubit, two_detectors

from streamest import Batch, InputError, score
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import BEGIN, RESTART, SILENCE
from streamest.filter.intake import Intake

REORDER = '[record]\nreorder = "50 ns"\n'
MACHINE = DetectorModes(qubit({}, two_detectors(dead=(2, 0), delay=1.2), REORDER))


def batch(tags, channels=2, **options):
    return Batch(np.array(tags, np.int64), np.broadcast_to(np.int32(channels), len(tags)), **options)


def taken(*batches, modes=MACHINE):
    intake = Intake(modes)
    events = intake.whole(batches)
    return events, intake.tally()


def steady(count, first=0, step=3000):
    return first + step * np.arange(count)


def test_clicks_come_out_in_order_with_their_delays_taken_off():
    events, tally = taken(batch([10_000, 10_700, 5_000, 20_000], [1, 2, 1, 2]))
    assert events.waits == pytest.approx([0, 4.5, 0.5, 8.8])
    assert (events.codes % 64).tolist() == [0, 1, 0, 1]
    assert tally.seconds == pytest.approx(13.8e-9)


def test_each_click_is_used_or_dropped_for_one_reason():
    tags = [100_000, 101_999, 102_000, 103_000, 120_000, 140_000, 89_999, 90_000]
    _, tally = taken(batch(tags, [1, 1, 1, 7, 2, 2, 1, 1]))
    assert tally.channels == {1: 3, 2: 2}
    assert tally.dropped == {"unknown_channel": 1, "late": 1, "dead_time": 1, "impossible": 0}
    assert tally.strangers == [7]


def test_channels_that_arrive_in_blocks_are_merged():
    modes = DetectorModes(qubit({}, two_detectors()))
    ones, twos = steady(500), steady(500, 1000)
    events, tally = taken(batch(ones, 1), batch(twos, 2), modes=modes)
    assert tally.clicks == 1000
    assert (events.codes % 64).tolist() == [0, 1] * 500


@pytest.mark.parametrize("place", [0, 1, 300, 598])
@pytest.mark.parametrize("wild", [[10**15], [2**63 - 1], [10**15, 10**15 + 5000, 10**16]])
def test_wild_tags_cost_only_themselves(place, wild):
    place = min(place, 600 - 2 * len(wild))
    events, tally = taken(batch(np.insert(steady(600), place, wild)))
    assert (tally.dropped["late"], tally.wild, tally.gaps) == (len(wild), len(wild), 0)
    assert events.waits.tolist() == taken(batch(steady(600)))[0].waits.tolist()


def test_a_true_long_silence_is_kept():
    events, tally = taken(batch(np.append(steady(50), steady(50, 10**12))))
    assert (tally.clicks, tally.gaps) == (100, 0)
    assert events.waits.max() == pytest.approx(1e9, rel=1e-6)


def test_a_clock_that_restarts_is_a_gap_and_loses_no_click():
    events, tally = taken(batch(steady(400, 10**9)), batch(steady(400)))
    assert (tally.clicks, tally.gaps, tally.restarts, sum(tally.dropped.values())) == (800, 1, 1, 0)
    assert events.codes[400] == RESTART + 1
    assert events.waits.max() == pytest.approx(3)


def test_a_stretch_of_old_clicks_is_not_followed_by_false_silence():
    events, tally = taken(
        batch(steady(400, 10**9)), batch(steady(400)), batch(steady(400, 10**9 + 1_200_000))
    )
    assert (tally.clicks, tally.gaps) == (1200, 2)
    assert events.waits.max() == pytest.approx(3)


def test_a_wild_until_is_not_silence():
    events, tally = taken(batch(steady(400), until=10**15), batch(steady(400, 1_200_000)))
    assert (tally.clicks, tally.gaps) == (800, 1)
    assert events.waits.max() == pytest.approx(3)


@pytest.mark.parametrize("place", [50, 99])
def test_a_wild_tag_that_the_sender_vouches_for_costs_only_itself(place):
    tags = np.insert(steady(600), 100 + place, 10**15)
    batches = [batch(tags[k : k + 100], until=int(tags[: k + 100].max()) + 1) for k in range(0, 601, 100)]
    events, tally = taken(*batches)
    assert (tally.clicks, tally.wild, tally.gaps) == (600, 1, 0)
    assert events.waits.max() == pytest.approx(3)


def test_until_releases_clicks_and_makes_earlier_ones_late():
    intake = Intake(MACHINE)
    assert len(intake.feed(batch(steady(5)))) == 0
    assert len(intake.feed(batch([], until=30_000))) == 5
    intake.feed(batch([29_999]))
    silence = intake.close(finished=False)
    assert intake.tally().dropped["late"] == 1
    assert (silence.codes.tolist(), silence.waits.tolist()) == ([SILENCE], [pytest.approx(18)])


def test_silence_counts_where_it_was_watched_and_a_gap_never_does():
    def value(extra, *batches):
        return score(poisson(2.0, extra), batches).log_likelihood

    clicks, log_rate = batch([1000, 3000], 1), np.log(2)
    assert value("", clicks) == pytest.approx(log_rate - 2 * 2)
    assert value("[record]\nstart = 0\nend = 5000", clicks) == pytest.approx(2 * log_rate - 2 * 5)
    assert value("[record]\nstart = 0\nend = 5000") == pytest.approx(-2 * 5)
    assert value("", batch([1000, 3000], 1, until=4000)) == pytest.approx(log_rate - 2 * 3)
    assert value("", clicks, batch([900_000, 901_000], 1, gap=True)) == pytest.approx(2 * log_rate - 2 * 3)


def test_end_does_not_count_before_it_is_reached():
    intake = Intake(DetectorModes(poisson(2.0, "[record]\nstart = 2000\nend = 9000")))
    intake.feed(batch([1000, 3000], 1, until=4000))
    assert intake.copy().close(finished=False).waits.tolist() == [1.0]
    assert intake.close(finished=True).waits.tolist() == [6.0]
    assert intake.tally().dropped["outside"] == 1


def test_start_begins_the_record_without_a_click():
    events, _ = taken(batch([3000], 1), modes=DetectorModes(poisson(2.0, "[record]\nstart = 500")))
    assert (events.codes.tolist(), events.waits.tolist()) == ([BEGIN, 0], [0, 2.5])


def test_a_tick_may_change_only_at_a_gap():
    intake = Intake(MACHINE)
    intake.feed(batch([10, 20], tick=1e-9))
    with pytest.raises(InputError, match="tick changed from 1e-09 s to 1e-12 s"):
        intake.feed(batch([30_000], tick=1e-12))
    intake.whole([batch([30_000, 35_000], tick=1e-12, gap=True)])
    assert intake.tally().seconds == pytest.approx(15e-9)


@pytest.mark.parametrize(
    ("tags", "channels", "message"),
    [([1.5], [1], "tags must be integers"), ([1, 2], [1], "equally long"), ([1], [2**40], "at most 32 bits")],
)
def test_arrays_that_are_no_clicks_are_refused(tags, channels, message):
    with pytest.raises(InputError, match=message):
        Intake(MACHINE).feed(Batch(np.array(tags), np.array(channels)))


@given(st.integers(0, 2**32), st.lists(st.integers(0, 1500), max_size=12))
def test_no_cut_or_restore_changes_what_a_disorderly_stream_gives(seed, places):
    random = np.random.default_rng(seed)
    tags = np.cumsum(random.integers(0, 9000, 1500)) + random.integers(0, random.choice([1, 70_000]), 1500)
    for place in random.integers(0, 1500, random.integers(0, 4)):
        tags[place:] += random.choice([-(10**8), 10**8])
    tags[random.integers(0, 1500, 4)] = [2**63 - 1, -(2**63), 10**14, 0]
    whole = batch(tags, random.integers(1, 4, 1500))
    expected, tally = taken(whole)

    intake, waits = Intake(MACHINE), []
    for piece in cut(whole, sorted(places)):
        waits.append(intake.feed(piece).waits)
        state, intake = intake.state(), Intake(MACHINE)
        intake.load(state)
    waits.append(intake.close(finished=True).waits)
    assert np.concatenate(waits).tolist() == expected.waits.tolist()
    assert (intake.tally().dropped, intake.tally().gaps) == (tally.dropped, tally.gaps)
    assert tally.clicks + sum(tally.dropped.values()) == 1500
    assert (expected.waits >= 0).all()


def test_a_sync_input_is_neither_a_click_nor_a_drop():
    _, tally = taken(batch(steady(9), [-1, 2, -1, 7, -1, 9, 7, -1, 1]))
    assert (tally.clicks, tally.sync_tags, tally.dropped["unknown_channel"]) == (2, 4, 3)
    assert tally.stranger_clicks == {7: 2, 9: 1}


def test_a_coarse_tick_drops_no_click_that_was_there():
    random = np.random.default_rng(0)
    times = np.cumsum(22 + random.exponential(60, 2000))
    for dead in (22, 70):
        modes = DetectorModes(qubit({}, [f'sees = {{ emission = 0.3 }}\ndead_time = "{dead} ns"']))
        tags = ((times + (dead - 22) * np.arange(2000)) // 50).astype(np.int64)
        events, tally = taken(batch(tags, 1, tick=50e-9), modes=modes)
        assert tally.clicks == 2000
        assert (events.waits[1:] > 0).all()
        assert events.waits.sum() == pytest.approx(50 * (tags[-1] - tags[0]), abs=50)


def test_jitter_may_put_a_tag_within_the_dead_time():
    detector = 'sees = { emission = 0.3 }\ndead_time = "22 ns"\njitter = "width"'
    modes = DetectorModes(qubit({"width": "{ range = [0.05, 0.3] }"}, [detector]))
    _, tally = taken(batch([0, 21_600, 42_000, 43_600], 1), modes=modes)
    assert (tally.clicks, tally.dropped["dead_time"]) == (3, 1)


def test_the_shared_dead_time_counts_before_the_delays():
    modes = DetectorModes(qubit({}, two_detectors(delay=100), '[record]\nshared_dead_time = "4 ns"'))
    events, tally = taken(batch([0, 3999, 4000, 7999, 100_001], [1, 2, 2, 1, 2]), modes=modes)
    assert (events.codes % 64).tolist() == [1, 0, 1]
    assert events.waits == pytest.approx([0, 96, 0.001])
    assert tally.dropped["dead_time"] == 2


def test_a_silence_is_located_or_made_a_gap():
    record = batch(np.append(steady(50), [*steady(50, 10**12), 10**16]), [1, 2] * 25 + [1] * 51)
    _, tally = taken(record)
    assert [tuple(silence) for silence in tally.silences[:2]] == [
        (pytest.approx(1e4 - 1), pytest.approx(1), 10**16, 100),
        (pytest.approx(1 - 148.2e-9, abs=1e-8), pytest.approx(148.2e-9, rel=0.02), 10**12, 50),
    ]
    assert tally.absences[2] == (51, pytest.approx(147e-9, rel=0.02), pytest.approx(1e4))
    modes = DetectorModes(
        qubit({}, two_detectors(), f'[record]\nlongest_silence = "1 ms"\nend = {2 * 10**16}')
    )
    events, tally = taken(record, modes=modes)
    assert (tally.clicks, tally.gaps, events.waits.max()) == (101, 3, pytest.approx(3))
    assert tally.seconds == pytest.approx(98 * 3e-9)
