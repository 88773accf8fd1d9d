"""Daemons on loopback, in this process or in their own, and senders that use nothing of streamest."""

import contextlib
import copy
import json
import re
import signal
import threading
import time
import urllib.request
from importlib import resources

import forked
import msgpack
import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import streamest
from streamest.daemon import Daemon, Settings

PATIENCE = 180
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
ANY_PORTS = {"bind": "tcp://127.0.0.1:*", "http": "127.0.0.1:0"}


def wait_until(condition):
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < PATIENCE, "waited in vain"
        time.sleep(min(0.01 + waited / 10, 0.1))
    return result


class Lab:
    """A bundled experiment and its record."""

    def __init__(self, name):
        data = resources.files("streamest.replay_data")
        self.path, self.clicks_path = data / f"{name}.toml", data / f"{name}.npy"
        self.experiment = streamest.load_experiment(self.path)
        self.tags, self.channels = np.load(self.clicks_path).T
        self._expected = {}

    def message(self, index, size=200, **fields):
        part = slice(index * size, (index + 1) * size)
        tags, channels = self.tags[part].astype("<i8"), self.channels[part].astype("<i4")
        return {"v": 1, "tags": tags.tobytes(), "channels": channels.tobytes(), **fields}

    def messages(self, indices, stream="a", size=200):
        return [self.message(index, size, stream=stream, seq=index) for index in indices]

    def expected(self, *stretches):
        """What replay says of these ranges of clicks, with a gap from each to the next."""
        if stretches not in self._expected:
            batches = [
                streamest.Batch(self.tags[a:b], self.channels[a:b].astype(np.int32), gap=index > 0)
                for index, (a, b) in enumerate(stretches)
            ]
            self._expected[stretches] = streamest.replay(self.experiment, batches, threads=1).to_dict()
        return copy.deepcopy(self._expected[stretches])

    def replayed(self, path):
        """What replay says of a recording, less its hash, which a daemon cannot know."""
        report = streamest.replay(self.experiment, streamest.open_clicks(path), threads=1).to_dict()
        report["provenance"]["recordings"] = []
        return report


class Served:
    """A daemon, as seen from outside."""

    def __init__(self, url, http_url, context):
        self.url, self.http_url, self.context = url, http_url, context
        self.sockets = []

    def get(self, path, method="GET"):
        with OPENER.open(
            urllib.request.Request(self.http_url + path, method=method), timeout=PATIENCE
        ) as reply:
            return reply.read().decode()

    def status(self):
        return json.loads(self.get("/status"))

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics"))
        samples = [sample for family in families for sample in family.samples]
        found = [
            s.value for s in samples if s.name == f"streamest_{name}" and labels.items() <= s.labels.items()
        ]
        return sum(found) if found else None

    def settled(self, clicks):
        """The report, once it has this many clicks, used or dropped, and is no longer provisional."""

        def done():
            status = self.status()
            enough = status["clicks"] + sum(status["dropped"].values()) >= clicks
            return enough and not status.get("provisional") and status

        return wait_until(done)

    def connect(self, kind=zmq.PUSH):
        socket = self.context.socket(kind)
        socket.sndtimeo = socket.rcvtimeo = 1000 * PATIENCE
        socket.connect(self.url)
        self.sockets.append(socket)
        return socket

    def send(self, messages, socket=None):
        """Maps or raw frames; by default on the first connection made."""
        socket = socket or (self.sockets[0] if self.sockets else self.connect())
        for message in messages:
            socket.send(message if isinstance(message, bytes) else msgpack.packb(message))


class Process(Served):
    """The real `streamest serve`."""

    def __init__(self, arguments, context, environment):
        command = ["serve", *map(str, arguments), "--threads=1"]
        command += ["--http=127.0.0.1:0", *([] if "--connect" in command else ["--bind=tcp://127.0.0.1:*"])]
        self.process, self.log = forked.Command(command, environment), ""
        self._reader = threading.Thread(target=self._read_log)
        self._reader.start()
        self.context = context

    def await_log(self, pattern):
        found = wait_until(lambda: re.search(pattern, self.log) or not self._reader.is_alive())
        assert found is not True, self.log
        return found

    def ready(self):
        super().__init__(*self.await_log(r" (\S+); status on (\S+)/status").groups(), self.context)
        self.await_log("ready")
        return self

    def end(self, number=signal.SIGTERM, status=0):
        self.process.send_signal(number)
        with self.process.stdout, self.process.stderr:
            output = self.process.stdout.read()
            self._reader.join()
        assert self.process.wait() == (-number if number == signal.SIGKILL else status), self.log
        assert "Traceback" not in self.log
        return output

    def _read_log(self):
        for line in self.process.stderr:
            self.log += line


@pytest.fixture(scope="session")
def lab():
    return Lab("fluorescence")


@pytest.fixture(scope="session")
def real_lab():
    """With dark counts, dead time, a delay and two free parameters."""
    return Lab("beam-splitter")


@pytest.fixture
def until():
    return wait_until


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(linger=0)


@pytest.fixture
def serve(lab, context):
    """A context manager for a daemon on a thread of this process."""

    @contextlib.contextmanager
    def start(experiment=lab.experiment, **settings):
        ports = ANY_PORTS | ({"bind": None} if "connect" in settings else {})
        with Daemon(experiment, Settings(**ports | settings, threads=1)) as daemon:
            served = Served(daemon.url, daemon.http_url, context)
            served.daemon = daemon
            yield served

    return start


@pytest.fixture
def spawn(context):
    """Starts `streamest serve` with these arguments."""
    started = []

    def start(*arguments, environment=None):
        started.append(Process(arguments, context, environment))
        return started[-1]

    yield start
    for one in started:
        one.process.send_signal(signal.SIGKILL)
        one.process.wait()
