"""Joint fits, against the closed form for Poisson light and against ordinary fits."""

import os
import signal

import numpy as np
import pytest
from poisson_light import clicks, ends, light
from systems import fluorescence_clicks, qubit

import streamest
from streamest import Batch
from streamest.estimate import progress

SHARE = "{ range = [0.05, 0.95] }"
SPLIT = ["power * r * s", "power * r * (1 - s)"]


def series(powers=(1, 2, 4), r='{ range = [0.001, 1], per = "file" }', s=SHARE, extra=""):
    return light({"r": r, "power": f"{{ values = {list(powers)} }}", "s": s}, extra, SPLIT)


def test_files_share_a_splitting_ratio_and_each_has_its_own_rate():
    made = [clicks(count, [0.3 * r, 0.7 * r], count) for count, r in ((60, 0.1), (500, 0.02), (900, 1.0))]
    records, counts, times = (list(column) for column in zip(*made, strict=True))
    experiment = series(extra='[derived]\nodds = "s / (1 - s)"\nrate = "power * r"')
    report = streamest.fit(experiment, *records, threads=1)

    (n, m), totals, powers = np.sum(counts, axis=0), np.sum(counts, axis=1), np.array([1, 2, 4])
    rates, share = totals / times / powers, n / (n + m)
    assert list(report.estimates) == ["r[0]", "r[1]", "r[2]", "s"]
    assert (report.trusted, report.clicks, report.warnings) == (True, 1460, [])
    variances = [*rates**2 / totals, share * (1 - share) / (n + m)]
    assert [e.value for e in report.estimates.values()] == pytest.approx([*rates, share], rel=1e-5)
    assert [e.std_error**2 for e in report.estimates.values()] == pytest.approx(variances, rel=1e-4)
    assert np.diagonal(report.covariance) == pytest.approx(variances, rel=1e-4)
    assert report.log_likelihood == pytest.approx(
        (totals * (np.log(totals / times) - 1)).sum() + n * np.log(share) + m * np.log(1 - share)
    )
    exact = ends(lambda r: totals[0] * np.log(r) - r * times[0], rates[0], 1e-3, 1)
    assert report.estimates["r[0]"].interval == pytest.approx(exact, rel=1e-3)
    exact = ends(lambda x: n * np.log(x) - (n + m) * np.log(1 + x), n / m, 1e-3, 1e3)
    assert report.derived["odds"].interval == pytest.approx(exact, rel=1e-3)
    assert report.derived["rate[2]"].interval == pytest.approx(
        4 * np.array(report.estimates["r[2]"].interval), rel=1e-3
    )
    assert [part.names for part in report.parts] == [{"r": f"r[{k}]"} for k in range(3)]


def test_correlations_between_files_come_through_what_they_share():
    """The same model as one ordinary fit: each file's light on channels of its own, for the same time."""
    record, window = clicks(2000, [0.1, 0.2, 0.3, 0.2], 3)[0][0], "[record]\nstart = 0\nend = 2000000"
    prior = "{{ range = [0.01, 1], prior = {{ mean = 0.15, error = 0.2 }}{} }}".format
    rate = "{ range = [0.1, 10], prior = { mean = 1, error = 0.5 } }"
    apart = light({"g": rate, "e": prior(', per = "file"')}, window, ["g * e", "g / 5"])
    together = light(
        {"g": rate, "e0": prior(""), "e1": prior("")}, window, ["g * e0", "g / 5", "g * e1", "g / 5"]
    )
    files = [
        [Batch(record.tags[own], record.channels[own] % 2)]
        for own in (record.channels < 2, record.channels >= 2)
    ]
    joint, plain = streamest.fit(apart, *files, threads=1), streamest.fit(together, [record], threads=1)

    assert joint.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    assert np.allclose(joint.covariance, plain.covariance, rtol=1e-3, atol=0)
    assert np.allclose(joint.observed_fisher, plain.observed_fisher, rtol=1e-3, atol=1e-3)
    for found, known in zip(joint.estimates.values(), plain.estimates.values(), strict=True):
        assert (found.value, *found.interval) == pytest.approx(
            (known.value, *known.interval), abs=0.03 * known.std_error
        )


@pytest.mark.parametrize("share", [SHARE, '{ range = [0.05, 0.95], per = "file" }'])
def test_stretches_lose_no_wait(share):
    [record], (n, m), _ = clicks(1500, [0.1, 0.2])
    experiment = light({"r": '{ range = [0.01, 2], per = "1.3 us" }', "s": share, "power": 1}, "", SPLIT)
    report = streamest.fit(experiment, [record], threads=1)

    stretch, waits = (record.tags[:-1] - record.tags[0]) // 1_300_000, np.diff(record.tags) / 1e3
    counts, times = np.bincount(stretch), np.bincount(stretch, waits)
    *rates, found = report.estimates.values()
    assert [e.value for e in rates] == pytest.approx(counts / times, rel=1e-5)
    assert [e.std_error for e in rates] == pytest.approx(counts**0.5 / times, rel=1e-3)
    assert (found.value, found.std_error**2) == pytest.approx((n / 1499, n * m / 1499**3), rel=1e-3)
    assert report.log_likelihood == pytest.approx(
        (counts * (np.log(counts / times) - 1)).sum() + n * np.log(n / 1499) + m * np.log(m / 1499)
    )
    assert (report.trusted, sum(part.clicks for part in report.parts)) == (True, 1500)
    assert any(
        "taken as constant" in text for text in streamest.replay(experiment, [record], threads=1).warnings
    )


def test_each_file_finds_its_own_maximum_among_many():
    experiment = qubit({"Omega": '{ range = [0.6, 9], per = "file" }', "gamma": "{ range = [0.2, 5] }"})
    truths = [1.0, 7.5, 3.0, 5.0]
    report = streamest.fit(
        experiment, *([fluorescence_clicks(w, 400, k)] for k, w in enumerate(truths)), threads=1
    )
    for estimate, truth in zip(report.estimates.values(), [1.0, *truths], strict=True):
        assert abs(estimate.value - truth) < 3.5 * estimate.std_error


def test_what_the_files_leave_open_is_said():
    records = [clicks(300, [0.1, 0.2], seed)[0] for seed in range(3)]
    parameters = {"g": "{ range = [0.1, 10] }", "e": '{ range = [0.01, 1], per = "file" }', "s": SHARE}
    report = streamest.fit(light(parameters, "", ["g * e * s", "g * e * (1 - s)"]), *records, threads=1)
    assert report.status == "unidentifiable"
    assert [name for name, estimate in report.estimates.items() if estimate.std_error] == ["s"]

    mirrored = light(
        {"x": '{ range = [-1, 1], per = "file" }', "s": SHARE}, "", ["x**2 * s", "x**2 * (1 - s)"]
    )
    report = streamest.fit(mirrored, *records, threads=1)
    assert report.status == "ambiguous"
    assert report.rivals[0].values == {"x[0]": pytest.approx(-report.estimates["x[0]"].value, rel=1e-3)}


def test_files_in_the_wrong_order_are_not_trusted():
    records = [clicks(1000, [0.03 * power, 0.07 * power], power)[0] for power in (4, 5, 6)]
    assert streamest.fit(series((4, 5, 6), "{ range = [0.001, 1] }"), *records, threads=1).trusted
    report = streamest.fit(series((4, 6, 5), "{ range = [0.001, 1] }"), *records, threads=1)
    assert any("disagree" in f.message and "chiefly on r" in f.message for f in report.findings)


def test_robust_errors_follow_the_scatter_of_what_is_shared_and_of_what_is_not():
    """Every wait and channel stands four times: the truth has a quarter of the clicks, and twice the errors.

    The prior alone tells g from e, and scatters as it says.
    """
    random, records = np.random.default_rng(0), []
    for _ in range(4):
        waits, channels = random.exponential(1e4, 500).repeat(4), random.integers(0, 2, 500).repeat(4)
        records.append([Batch(waits.cumsum().astype(np.int64), channels.astype(np.int32))])
    g = "{ range = [0.1, 10], prior = { mean = 1, error = 0.03 } }"
    parameters = {"g": g, "e": '{ range = [0.01, 1], per = "file" }', "s": SHARE}
    found = streamest.fit(
        light(parameters, "", ["g * e * s", "g * e * (1 - s)"]), *records, threads=1
    ).estimates
    # A variance from B blocks scatters by √(2 / B), and each file has 32.
    assert found["s"].robust_error / found["s"].std_error == pytest.approx(2, rel=3 * 256**-0.5)
    assert found["g"].robust_error == pytest.approx(0.03, rel=0.01)
    variances = [(found[f"e[{k}]"].robust_error / found[f"e[{k}]"].value) ** 2 for k in range(4)]
    assert np.mean(variances) - 0.03**2 == pytest.approx(1 / 500, rel=3 * 64**-0.5)


def test_every_file_gets_all_the_checks():
    records = [clicks(3000, [0.003, 0.007], seed)[0] for seed in range(3)]
    [last] = records[-1]
    phases = np.random.default_rng(0).exponential(1000, len(last)).astype(np.int64)
    records[-1] = [Batch(np.sort(last.tags // 12_500 * 12_500 + phases), last.channels)]
    report = streamest.fit(series((1, 1, 1)), *records, threads=1)
    assert report.findings[0].code == "pulsed"


def test_bad_input():
    record = clicks(300, [0.1, 0.2])[0]
    for run in (streamest.fit, streamest.replay, streamest.score, streamest.states):
        with pytest.raises(streamest.InputError, match=r"power\.values: has 3 numbers"):
            run(series(), record)
    with pytest.raises(streamest.InputError, match="no click that a joint fit could use"):
        streamest.fit(series(), record, [], record)
    with pytest.raises(streamest.InputError, match=r"r\.per: a stretch of 1e-08 s holds fewer than"):
        streamest.fit(series([1], '{ range = [0.001, 1], per = "10 ns" }'), record)


def test_a_cluster_gives_the_same_result_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    paths = [tmp_path / f"{k}.npy" for k in range(3)]
    for k, path in enumerate(paths):
        streamest.write_clicks(path, clicks(400, [0.1, 0.2], k)[0])
    where = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        # A peer that asks the dead worker for data would otherwise wait for half a minute.
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "8s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **where) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        killed = []

        def kill_once(stage, passes, share):
            if stage == "search" and passes == 3 and not killed:
                holder = next(worker for worker, keys in client.has_what().items() if keys)
                killed.append(client.run(os.getpid)[holder])
                os.kill(killed[0], signal.SIGKILL)

        with progress.listening(kill_once):
            there = streamest.fit(series(), *paths, scheduler=cluster.scheduler_address)
    assert killed
    assert there == streamest.fit(series(), *paths, threads=1)
