"""A daemon that has lost a part of itself does not say that it is healthy."""

import threading
import time
import urllib.error
from contextlib import closing

import pytest
import zmq

import streamest
from streamest.daemon import Daemon, Settings
from streamest.daemon.receiving.authentication import Authenticator
from streamest.daemon.receiving.inbox import Inbox
from streamest.daemon.receiving.receiver import Receiver
from streamest.errors import RunFailed
from streamest.wire.keys import write_keys

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")


def healthy(daemon):
    try:
        return daemon.get("/healthz") == "ok\n"
    except urllib.error.HTTPError as error:
        error.close()
        return False


def fail(*_, **__):
    raise MemoryError


@pytest.mark.parametrize("part", ["receiver", "authenticator", "watchdog"])
def test_a_dead_thread_fails_healthz_and_ends_the_daemon_with_its_clicks_saved(
    serve, lab, tmp_path, monkeypatch, until, part
):
    monkeypatch.setenv("WATCHDOG_USEC", "40000")
    (public, secret), mine = write_keys(tmp_path / "daemon"), write_keys(tmp_path / "lab")
    looked, wind_down = threading.Event(), Daemon._wind_down
    monkeypatch.setattr(Daemon, "_wind_down", lambda self: looked.wait(180) and wind_down(self))
    thread = "watchdog" if part == "watchdog" else "receiver"
    with (
        pytest.raises(RunFailed, match=f"{thread} thread died"),
        serve(state=tmp_path, key=secret, allow=[mine[0]]) as daemon,
        monkeypatch.context() as fault,
    ):
        with streamest.Publisher(daemon.url, key=mine[1], server_key=public) as publisher:
            publisher.send(lab.tags[:200], 1)
        daemon.settled(200)
        assert healthy(daemon)
        if part == "watchdog":
            fault.setattr("time.process_time", fail)
        else:
            fault.setattr(
                *((Receiver, "_has_room") if part == "receiver" else (Authenticator, "answer")), fail
            )
        with streamest.Publisher(daemon.url, key=mine[1], server_key=public):
            until(lambda: not healthy(daemon))
        looked.set()
    with serve(state=tmp_path) as daemon:
        assert daemon.settled(0)["clicks"] == 200


def test_reports_that_fail_are_not_hidden_behind_an_old_estimate(serve, lab, monkeypatch, until):
    with serve() as daemon:
        with monkeypatch.context() as fault:
            fault.setattr(streamest.Estimator, "report", fail)
            daemon.send(lab.messages([0]))
            until(lambda: not healthy(daemon))
            assert "this one is old" in daemon.status()["warnings"][-1]
        daemon.send(lab.messages([1]))
        assert daemon.settled(400) == lab.expected((0, 400))
        assert healthy(daemon)


def test_an_idle_receiver_that_is_told_to_stop_takes_what_is_on_its_way(monkeypatch):
    monkeypatch.setattr("streamest.daemon.receiving.receiver._DRAINED_SECONDS", 0.6)
    monkeypatch.setattr("streamest.daemon.receiving.receiver._DRAIN_SECONDS", 30)
    receiver = Receiver(Settings(bind="tcp://127.0.0.1:*"), inbox := Inbox())
    with closing(receiver), zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        sender.linger = 0
        sender.connect(receiver.url)
        while receiver.heard < 0.6:
            time.sleep(0.02)
        receiver.stop_reading()
        assert not receiver.stopped.wait(0.05)
        sender.send(b"late")
        assert receiver.stopped.wait(30) and inbox.oldest is not None
