"""The daemon's other faces: HTTP, metrics, keys and systemd."""

import os
import re
import shutil
import signal
import socket
import subprocess
import urllib.error
from dataclasses import replace
from pathlib import Path

import pytest
import zmq

import streamest
from streamest import InputError, Publisher
from streamest.daemon import Daemon, Settings
from streamest.daemon.reporting.metrics import DaemonCollector
from streamest.daemon.reporting.status_snapshot import StatusSnapshot
from streamest.daemon.systemd import Notifier
from streamest.estimate.reporting.report import Estimate, Finding
from streamest.wire.keys import read_public_key, write_keys


def test_the_metrics_say_what_the_report_says(serve, lab, tmp_path):
    text = lab.path.read_text() + '[estimator]\nwindow = "10 us"\n'
    experiment = streamest.parse_experiment(text, source='a"\n\x1b\udcff.toml')
    with serve(experiment, state=tmp_path) as daemon:
        daemon.send([lab.message(0, 20_000), {"v": 1, "tags": [int(lab.tags[-1])], "channels": [9]}])
        status = daemon.settled(20_001)
        omega = status["estimates"]["Omega"]
        expected = {
            "estimate": omega["value"],
            "std_error": omega["std_error"],
            "robust_error": omega["robust_error"],
            "interval_lower": omega["interval"][0],
            "credible_upper": omega["credible_interval"][1],
            "posterior_mean": omega["posterior_mean"],
            "recent_estimate": status["recent"]["estimates"]["Omega"]["value"],
            "score": status["score"]["Omega"],
            "stochastic_fisher": status["stochastic_fisher"][0][0],
            "observed_fisher": status["observed_fisher"][0][0],
            "cramer_rao": status["cramer_rao"]["Omega"],
        }
        assert None not in expected.values()
        assert {name: daemon.metric(name, parameter="Omega") for name in expected} == expected
        assert expected["cramer_rao"] == pytest.approx((9 * 20_000) ** -0.5, rel=0.01)
        assert daemon.metric("root", kind="maximum") == sum(
            root["value"] for root in status["roots"] if root["kind"] == "maximum"
        )
        assert daemon.metric("goodness_of_fit_p_value") == status["goodness_of_fit"]["p_value"]
        assert daemon.metric("change_alarm") == daemon.metric("provisional") == 0
        assert daemon.metric("status", status="ok") == daemon.metric("status") == 1
        assert daemon.metric("clicks_total") == daemon.metric("channel_clicks_total", channel="1") == 20_000
        assert daemon.metric("dropped_clicks_total", reason="unknown_channel") == 1
        assert daemon.metric("info", experiment='a"\\n\\x1b\\udcff.toml') == 1
        page = daemon.get("/metrics")
    if shutil.which("promtool"):
        checked = subprocess.run(["promtool", "check", "metrics"], input=page, text=True, capture_output=True)
        assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_a_prior_and_a_derived_quantity_reach_the_metrics_also_after_a_restart(serve, lab, tmp_path):
    plain = lab.expected((0, 4000))["estimates"]["Omega"]
    value, error = plain["value"], plain["std_error"]
    prior = f"value = 2.0, prior = {{ mean = {value + 2 * error}, error = {error} }}"
    text = lab.path.read_text().replace("value = 2.0", prior) + '[derived]\nsquare = "Omega**2"\n'
    for messages in (range(10), range(10, 20)):
        with serve(streamest.parse_experiment(text), state=tmp_path) as daemon:
            daemon.send(lab.messages(messages))
            daemon.settled(200 * messages.stop)
            omega, spread = daemon.metric("estimate"), daemon.metric("std_error")
            square = [daemon.metric(name, quantity="square") for name in ("derived", "derived_std_error")]
    # Two measurements with the same error give their mean.
    assert omega == pytest.approx(value + error, abs=0.03 * error)
    assert spread == pytest.approx(error / 2**0.5, rel=0.03)
    assert square == pytest.approx([omega**2, 2 * omega * spread])


def test_each_finding_and_derived_quantity_has_its_samples(lab):
    report = streamest.Estimator(lab.experiment).report()
    derived = {"tau": Estimate(2.0, 0.1, (1.8, 2.3)), "open": Estimate(5.0, None, None)}
    report = replace(report, status="ok", findings=[Finding("jitter", "")], derived=derived)
    families = DaemonCollector(StatusSnapshot(report), {"version": "1"}).collect()
    found = {
        (sample.name.removeprefix("streamest_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    assert {key: value for key, value in found.items() if key[0].startswith("derived")} == {
        ("derived", "tau"): 2.0,
        ("derived", "open"): 5.0,
        ("derived_std_error", "tau"): 0.1,
        ("derived_interval_lower", "tau"): 1.8,
        ("derived_interval_upper", "tau"): 2.3,
    }
    findings = {key[1]: value for key, value in found.items() if key[0] == "finding"}
    assert (findings.pop("jitter"), found["trusted",]) == (1, 0)
    assert len(findings) >= 12 and not any(findings.values())


def test_the_click_rate_is_the_detectors_and_falls_to_zero_in_silence(serve, lab, until, monkeypatch):
    with serve() as daemon:
        daemon.send([lab.message(0, 20_000)])
        # A driven qubit with Omega = 2 and gamma = 1 is excited 4/9 of the time.
        assert until(lambda: daemon.metric("click_rate_hertz")) == pytest.approx(4e9 / 9, rel=4 / 20_000**0.5)
        monkeypatch.setattr("streamest.daemon.reporting.click_rates._STEP_SECONDS", 0.0)
        until(lambda: daemon.metric("click_rate_hertz", channel="1") == 0)


def test_http_is_read_only_and_tells_when_the_loop_is_stuck(serve, monkeypatch):
    def code(*request):
        with pytest.raises(urllib.error.HTTPError) as caught:
            daemon.get(*request)
        caught.value.close()
        return caught.value.code

    with serve() as daemon:
        assert (daemon.get("/healthz?x=1"), daemon.get("/status", "HEAD")) == ("ok\n", "")
        assert [code("/status", method) for method in ("POST", "PUT", "DELETE")] == [405] * 3
        assert code("/reset") == 404
        monkeypatch.setattr("streamest.daemon.service._STUCK_SECONDS", 0.0)
        assert code("/healthz") == 503


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bind": "tcp://0.0.0.0:*"}, "keygen.*--insecure"),
        ({"bind": "tcp://*:*"}, "keygen.*--insecure"),
        ({"bind": "5555"}, "not an address"),
        ({"bind": "tcp://127.0.0.1:*", "connect": "tcp://127.0.0.1:*"}, "not both"),
        ({"key": "daemon.key_secret"}, "--allow"),
        ({"http": "localhost"}, "HOST:PORT"),
        ({"record_limit": 10}, "at least"),
        ({"state": os.devnull}, "cannot write to this folder"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused(lab, settings, words):
    with pytest.raises(InputError, match=words):
        Daemon(lab.experiment, Settings(**{"http": "127.0.0.1:0", "bind": "tcp://127.0.0.1:*"} | settings))


def test_the_default_is_loopback_and_a_flag_allows_more():
    assert (Settings().url, Settings().http) == ("tcp://127.0.0.1:5555", "127.0.0.1:9464")
    assert Settings(bind="tcp://*:5555", insecure=True).url == "tcp://*:5555"


def test_an_address_in_use_is_named(serve):
    with serve() as daemon:
        for taken in ({"bind": daemon.url}, {"http": daemon.http_url.removeprefix("http://")}):
            with pytest.raises(InputError, match=r"127\.0\.0\.1:\d+: Address already in use"), serve(**taken):
                pass


def test_curve_admits_only_the_senders_listed(serve, lab, tmp_path, until, caplog):
    (public, secret), known = write_keys(tmp_path / "daemon"), write_keys(tmp_path / "senders/lab")
    with serve(key=secret, allow=[tmp_path / "senders"]) as daemon:
        unlisted = daemon.context.socket(zmq.PUSH)
        unlisted.curve_publickey, unlisted.curve_secretkey = zmq.curve_keypair()
        unlisted.curve_serverkey = read_public_key(public)
        unlisted.connect(daemon.url)
        for stranger in (unlisted, daemon.connect()):
            daemon.send(lab.messages([0], "stranger"), stranger)
        until(lambda: "not under --allow" in caplog.text and "keys match" in caplog.text)
        with Publisher(daemon.url, key=known[1], server_key=public) as publisher:
            publisher.send(lab.tags[1000:1300], 1)
        assert daemon.settled(300) == lab.expected((1000, 1300))
        assert daemon.metric("messages_total") == 1


def test_systemd_hears_ready_then_the_watchdog_then_stopping(spawn, lab, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "n"))
        systemd.settimeout(180)
        notify = {"NOTIFY_SOCKET": str(tmp_path / "n"), "WATCHDOG_USEC": "400000"}
        daemon = spawn(lab.path, environment=os.environ | notify)
        while (word := systemd.recv(99)) != b"READY=1":
            assert b"EXTEND_TIMEOUT_USEC=" in word
        assert daemon.ready().get("/healthz") == "ok\n"
        while systemd.recv(99) != b"WATCHDOG=1":
            pass
        daemon.process.send_signal(signal.SIGTERM)
        while systemd.recv(99) != b"STOPPING=1":
            pass
        assert daemon.process.wait(180) == 0


def test_a_long_computation_is_a_sign_of_life_and_a_hang_is_not(monkeypatch, until):
    monkeypatch.setenv("WATCHDOG_USEC", "40000")
    work, looks = [0.0], []
    monkeypatch.setattr("time.process_time", lambda: looks.append(1) or work[0])
    notifier = Notifier()
    before = notifier.heartbeat_at
    with notifier.counting_work():
        until(lambda: len(looks) > 3)
        assert notifier.heartbeat_at == before
        work[0] += 1
        until(lambda: notifier.heartbeat_at > before)


def test_the_manual_lists_exactly_the_metrics_that_there_are(serve):
    with serve() as daemon:
        exported = set(re.findall(r"^# TYPE streamest_(\w+)", daemon.get("/metrics"), re.MULTILINE))
    table = (
        (Path(__file__).parents[2] / "docs" / "operation.md").read_text("utf-8").partition("## Metrics")[2]
    )
    first_column = " ".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_column)) == exported
