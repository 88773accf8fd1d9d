"""Each effect is put into clicks drawn by brute force, and left out of the experiment."""

import re
from dataclasses import replace
from functools import cache

import brute_force as brute
import numpy as np
import pytest

from streamest import Batch, Estimator, fit, parse_experiment, replay, simulate, write_clicks
from streamest.clicks.batch import as_batch

DURATION, SEED = 600_000, 1
MODEL = """time_unit = "ns"
[model]
dims = [2]
hamiltonian = "Omega / 2 * sx"
jumps.emission = { operator = "sm", rate = 1 }
[parameters]
Omega = { range = [0.5, 12] }
eta = { range = [0.005, 0.3] }
"""
SHAPE = 'channel = {}\nsees = {{ emission = "eta" }}\ndark_rate = 1e-4\ndead_time = "{} ns"\n'


def text(each="", second="", record="", dead=10):
    detectors = "".join(f"[[detectors]]\n{SHAPE.format(channel, dead)}{each}\n" for channel in (1, 2))
    return f"{MODEL}{detectors}{second}\n[record]\n{record}\n"


class Atom(brute.Source):
    """Of Omega = 3. Its photons are drawn once, and every set of detectors sees the same."""

    def __init__(self, pulsed):
        drive = (lambda t: 1.5 * brute.SX * (t < 3)) if pulsed else (lambda t: 1.5 * brute.SX)
        super().__init__(drive, lambda t: [brute.SM], 12.5 if pulsed else 1, step=0.02)
        random = np.random.default_rng(SEED)
        self._photons, self._state = super().photons(DURATION, random), random.bit_generator.state

    def photons(self, duration, random):
        random.bit_generator.state = self._state
        return self._photons


atom = cache(Atom)


@cache
def clicks(shared=0.0, late=0.0, pulsed=False, **effects):
    """Of Omega = 3 and eta = 0.04."""
    first = brute.Detector(1, 0.04, 1e-4, **{"dead": 10} | effects)
    detectors = [first, replace(first, channel=2, delay=late)]
    return as_batch(*brute.record(atom(pulsed), detectors, DURATION, SEED, shared))


def only(batch, kept):
    return Batch(batch.tags[kept], batch.channels[kept])


def judged(experiment, batch, work=replay):
    return work(parse_experiment(experiment), [batch], threads=1)


@cache
def judged_with_dead_time(dead):
    return judged(text(), clicks(dead=dead))


def first_finding(report, code):
    assert not report.trusted and report.findings[0].code == code, report.findings
    assert report.findings[0].message in report.warnings
    return report.findings[0].message


def number(message, key):
    """The duration that a message proposes, in ns."""
    value, unit = re.search(key + r' = "([-\d.]+) (\w+)"', message).groups()
    return float(value) * {"ps": 1e-3, "ns": 1, "µs": 1e3, "us": 1e3, "ms": 1e6}[unit]


def holds_the_truth(report):
    pulls = [(e.value - x) / e.std_error for e, x in zip(report.estimates.values(), (3, 0.04), strict=True)]
    return report.trusted and max(map(abs, pulls)) < 4


@pytest.mark.parametrize("work", [fit, replay])
def test_a_right_model_is_trusted(work):
    assert holds_the_truth(judged(text(), clicks(), work))


def test_jitter_is_named_with_its_width():
    message = first_finding(judged(text(), clicks(fwhm=1.0)), "jitter")
    assert 0.6 < number(message, "jitter") < 1.4


@pytest.mark.parametrize("late", [0.6, -4.0])
def test_the_proposed_delay_mends_the_fit(late):
    message = first_finding(judged(text(), clicks(late=late)), "delay")
    assert number(message, "delay") == pytest.approx(late, abs=0.3)
    assert holds_the_truth(judged(text(second=f'delay = "{late} ns"'), clicks(late=late)))


def test_a_delay_of_several_waits_is_located_only_where_enough_pairs_show_it():
    assert "delay =" not in first_finding(judged(text(), clicks(late=90.0)), "delay")
    truth = parse_experiment(text(second='delay = "90 ns"')).with_values({"Omega": 3, "eta": 0.04})
    message = first_finding(judged(text(), simulate(truth, clicks=300_000, seed=0)), "delay")
    assert number(message, "delay") == pytest.approx(90, abs=0.5)


def test_afterpulses_are_named_with_their_chance():
    message = first_finding(judged(text(), clicks(chance=0.08, fade=4)), "afterpulsing")
    assert float(re.search(r"chance = ([\d.]+)", message)[1]) == pytest.approx(0.08, rel=0.3)


@pytest.mark.parametrize("dead", [7, 14])
def test_a_dead_time_that_is_wrong_either_way(dead):
    message = first_finding(judged_with_dead_time(dead), "dead_time")
    assert number(message, "dead_time") == pytest.approx(dead, rel=0.1)


def test_a_shared_dead_time():
    message = first_finding(judged(text(dead=0), clicks(shared=5.0, dead=0)), "shared_dead_time")
    assert number(message, "shared_dead_time") == pytest.approx(5, rel=0.02)


def test_pulses_are_named_with_their_period():
    assert number(first_finding(judged(text(), clicks(pulsed=True)), "pulsed"), "period") == pytest.approx(
        12.5, rel=1e-3
    )


def test_a_blind_part_of_each_period():
    first_finding(judged(text(), only(clicks(), clicks().tags % 140_000 < 110_000)), "blind_window")


def test_a_drift_of_a_tenth():
    tags = clicks().tags
    tags = np.concatenate([tags + k * 1000 * (DURATION + 100) for k in range(2)])
    kept = np.random.default_rng(0).random(len(tags)) > 0.1 * (tags > tags[-1] / 2)
    first_finding(judged(text(), only(Batch(tags, np.tile(clicks().channels, 2)), kept)), "drift")


@pytest.mark.parametrize("after", [9000, -1])
def test_a_closed_shutter_or_a_wild_last_tag_is_located_and_can_be_cut_out(after):
    tags = clicks().tags.copy()
    tags[after:] += 600 * 10**12
    batch = Batch(tags, clicks().channels)
    message = first_finding(judged(text(), batch), "long_silence")
    assert f"until tag {tags[after]}" in message
    mended = judged(text(record=re.search(r'longest_silence = "[^"]+"', message)[0]), batch)
    assert holds_the_truth(mended) and mended.gaps == 1


def test_a_detector_without_clicks():
    batch = only(clicks(), clicks().channels == 1)
    assert "--merge" in first_finding(judged(text(), batch), "missing_channel")


def test_a_tick_as_long_as_the_emitters_times():
    batch = Batch(clicks().tags // 5000, clicks().channels, 5e-9)
    first_finding(judged(text(), batch), "coarse_tick")


def test_a_source_that_the_model_misses():
    """It blinks, and no detector does that to both channels."""
    lit = np.random.default_rng(0).random(DURATION // 200 + 1) < 0.6
    first_finding(judged(text(), only(clicks(), lit[clicks().tags // 200_000])), "model")


def test_a_reflection_late_in_the_period_is_located():
    laser = '[pulses]\nperiod = "12.5 ns"\nenvelopes.laser = { shape = "instant", at = 2 }'
    pulsed = text(record=laser).replace("Omega / 2", "pi / 2 * laser").replace("Omega =", "# ")
    experiment = parse_experiment(pulsed.replace("0.3] }", "0.3], value = 0.02 }"))
    batch = simulate(experiment, clicks=4000, seed=0)
    tags = np.sort(batch.tags + 8000 * (np.random.default_rng(0).random(len(batch)) < 0.05))
    report = replay(experiment, [replace(batch, tags=tags, until=None)], threads=1)
    assert any(f.code == "model" and "into the period" in f.message for f in report.findings), report.findings


@pytest.mark.parametrize(("step", "period"), [(16, 12495.52), (25, 12500), (12.207, 12495.52)])
def test_the_coarse_delays_of_a_t3_record_are_no_misfit(step, period):
    laser = f'[pulses]\nperiod = "{period} ps"\nenvelopes.laser = {{ shape = "instant", at = 2 }}'
    pulsed = text('jitter = "80 ps"', record=laser).replace("Omega / 2", "pi / 2 * laser")
    pulsed = pulsed.replace("Omega =", "# ").replace("rate = 1 }", "rate = 8 }")
    experiment = parse_experiment(pulsed.replace("0.3] }", "0.3], value = 0.01 }"))
    batch = simulate(experiment, clicks=20_000, seed=0)
    counts, delays = np.divmod(batch.tags, period)
    tags = np.rint(counts * period + np.rint(delays / step) * step).astype(np.int64)
    report = replay(experiment, [replace(batch, tags=tags, until=None)], threads=1)
    assert report.trusted, report.findings
    decay = report.curves.decay(1)
    bright = decay.expected > 50
    assert bright.sum() > 20 and decay.counts[bright].min() > 15


def test_findings_survive_a_restart():
    experiment, batch = parse_experiment(text()), clicks(dead=14)
    estimator = Estimator(experiment, threads=1)
    estimator.feed(batch.tags[:9000], batch.channels[:9000])
    estimator = Estimator.restore(experiment, estimator.state())
    estimator.feed(batch.tags[9000:], batch.channels[9000:])
    assert estimator.report().findings == judged_with_dead_time(14).findings != []


def test_strict_and_the_verdict_that_opens_the_report(cli, tmp_path):
    (tmp_path / "lab.toml").write_text(text())
    write_clicks(tmp_path / "right.npy", [clicks()])
    write_clicks(tmp_path / "wrong.npy", [clicks(dead=14)])
    assert "rusted" in cli("replay", tmp_path / "lab.toml", tmp_path / "right.npy", "--strict").stdout[:80]
    wrong = cli("fit", tmp_path / "lab.toml", tmp_path / "wrong.npy", "--strict", status=3).stdout
    assert wrong.lower().index("not trusted") < wrong.index("dead_time =") < wrong.index("±")
