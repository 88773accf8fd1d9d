"""In acknowledged mode, SIGKILL at any moment loses nothing and counts nothing twice."""

import os
import random
import signal
import subprocess
import sys
import time

import pytest

from streamest import Publisher

# Runs the command once for each line of input. Forking spares each daemon the seconds of its imports.
FORKING_COMMAND = """
import os, sys
import streamest
from streamest.cli.main import main
from streamest.daemon.feeding import compile_kernels
compile_kernels(streamest.load_experiment(sys.argv[2]), 1)
for _ in sys.stdin:
    if not (pid := os.fork()):
        print("process", os.getpid(), file=sys.stderr, flush=True)
        main()
    print("ended", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), file=sys.stderr, flush=True)
"""


def kill_after(launcher, line, meanwhile):
    """Start a daemon, wait for a line of its log, let something happen, and kill it."""

    def read_to(words):
        while words not in (text := launcher.stderr.readline()):
            assert text
            assert "Traceback" not in text
            assert not text.startswith("ended")
        return text.split()[-1]

    print(file=launcher.stdin, flush=True)
    pid = int(read_to("process"))
    try:
        read_to(line)
        meanwhile()
    finally:
        os.kill(pid, signal.SIGKILL)
    assert read_to("ended") == "-9"


def test_twenty_kills_change_nothing(spawn, lab, tmp_path, monkeypatch):
    # What a killed daemon had not answered goes again only after these pauses.
    monkeypatch.setattr("streamest.wire.send_queue._FIRST_RETRY_SECONDS", 0.1)
    monkeypatch.setattr("streamest.wire.send_queue._LAST_RETRY_SECONDS", 0.4)
    chance, unsent = random.Random(20), iter(lab.tags.reshape(-1, 5))

    def send_some():
        for _ in range(chance.randrange(1, 190)):
            publisher.send(next(unsent), 1)
            time.sleep(chance.random() / 1000)

    def catch_up_and_send_some():
        publisher.flush()
        send_some()

    with Publisher("tcp://127.0.0.1:*", socket="dealer", bind=True, timeout=180) as publisher:
        arguments = [lab.path, "--socket", "router", "--connect", publisher.url]
        arguments += ["--state", tmp_path / "state", "--record", tmp_path / "record"]
        command = [sys.executable, "-c", FORKING_COMMAND, "serve", *arguments, "--http=127.0.0.1:0"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as launcher:
            for _ in range(5):
                kill_after(launcher, "ready", catch_up_and_send_some)
                kill_after(launcher, "status on", send_some)
                kill_after(launcher, "ready", send_some)
                kill_after(launcher, "ready", send_some)
        daemon = spawn(*arguments).ready()
        assert daemon.status()["clicks"] > 0
        for tags in unsent:
            publisher.send(tags, 1)
    expected = lab.expected((0, 20_000))
    assert daemon.settled(20_000) == expected
    assert lab.replayed(tmp_path / "record") == expected


@pytest.mark.study
def test_twenty_kills_change_nothing_in_a_record_longer_than_the_estimator_keeps(
    spawn, cli, real_lab, tmp_path
):
    clicks, chance, url = tmp_path / "clicks.npy", random.Random(21), f"ipc://{tmp_path}/s"
    cli("simulate", real_lab.path, "--clicks", 5_000_000, "--seed", 1, "--out", clicks)
    command = [sys.executable, "-m", "streamest", "publish", clicks, "--to", url, "--bind", "--socket=dealer"]
    arguments = [real_lab.path, "--socket", "router", "--connect", url, "--state", tmp_path / "state"]
    with subprocess.Popen([*command, "--speed=0.002", "--timeout=180"]) as sender:
        for _ in range(20):
            daemon = spawn(*arguments).ready()
            time.sleep(3 * chance.random())
            daemon.end(signal.SIGKILL)
        daemon = spawn(*arguments).ready()
    assert sender.returncode == 0
    status, expected = daemon.settled(5_000_000), cli("replay", real_lab.path, clicks, "--json")
    assert (status["clicks"], status["gaps"]) == (expected["clicks"], 0)
    for name, estimate in expected["estimates"].items():
        assert abs(status["estimates"][name]["value"] - estimate["value"]) < 1e-4 * estimate["std_error"]
