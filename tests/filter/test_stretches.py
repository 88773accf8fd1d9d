"""Short stretches taken in at once give the events that they give one by one."""

import numpy as np
import pytest
from systems import qubit, two_detectors

from streamest import Batch, InputError
from streamest.clicks.stretches import Stretches, gathered
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import join
from streamest.filter.intake import Intake


@pytest.mark.parametrize("fault", [None, "stranger", "disorder", "until", "tick"])
@pytest.mark.parametrize(("dead", "delay"), [((0, 0), 0), ((2, 3), 4)])
def test_gathering_changes_nothing(dead, delay, fault):
    modes = DetectorModes(qubit({}, two_detectors(dead, delay), '[record]\nlongest_silence = "4.9 ns"'))
    rng, record = np.random.default_rng(1), []
    for k in range(60):
        size = rng.integers(2 if k == 30 else 0, 40)
        tags, channels = np.cumsum(rng.integers(0, 5000, size)), rng.integers(1, 3, size, np.int32)
        wrong = fault if k == 30 else None
        channels[:1] += 7 * (wrong == "stranger")
        tags = tags[::-1] if wrong == "disorder" else tags
        until = int(tags[-1]) + 900 if wrong == "until" else None
        record.append(Batch(tags, channels, 2e-12 if wrong == "tick" else 1e-12, until, gap=k > 0))
    assert sum(isinstance(batch, Stretches) for batch in gathered(record)) in (1, 2)

    slow, fast = Intake(modes), Intake(modes)
    expected, found = join([*map(slow.feed, record), slow.close(True)]), fast.whole(record)
    assert np.array_equal(found.codes, expected.codes)
    assert np.array_equal(found.waits, expected.waits)
    for name in ("channels", "dropped", "gaps"):
        assert getattr(fast.tally(), name) == getattr(slow.tally(), name)
    assert fast.tally().seconds == pytest.approx(slow.tally().seconds, rel=1e-12)


def test_tags_that_are_no_integers_are_still_refused():
    record = [Batch(np.array([1.5]), np.array([1], np.int32), gap=True)] * 5
    with pytest.raises(InputError, match="must be integers"):
        Intake(DetectorModes(qubit({}))).whole(record)
