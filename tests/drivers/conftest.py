"""Runs drivers as users do, in a process of their own, and listens with nothing but pyzmq and msgpack."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

PATIENCE = 240
QUICKER_DRIVER = "from streamest.drivers import {name}; {name}._POLL_SECONDS = {seconds}; {name}.main()"


class Bench:
    """A PULL socket on loopback and one driver at a time. `messages` holds all that has arrived."""

    def __init__(self, folder):
        self.folder = folder
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.PULL)
        self.url = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        self.messages = []
        self.process = None
        self.listening = True

    def start(self, name, *arguments, device=None, poll_seconds=None):
        """`device` is the script for the stand-in of the vendor's library; without it there is none."""
        environment = dict(os.environ)
        if device is not None:
            (self.folder / "device.json").write_text(json.dumps(device))
            environment["PYTHONPATH"] = str(Path(__file__).with_name("standins"))
        program = ["-m", f"streamest.drivers.{name}"]
        if poll_seconds is not None:
            program = ["-c", QUICKER_DRIVER.format(name=name, seconds=poll_seconds)]
        command = [sys.executable, *program, "--to", self.url, *map(str, arguments)]
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, env=environment, stderr=log)

    def run(self, name, *arguments, status=0, **options):
        self.start(name, *arguments, **options)
        return self.finish(status)

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if self.process.poll() is not None:
                deadline = min(deadline, time.monotonic() + 20)
            assert time.monotonic() < deadline, self.log
            self._receive(10)

    def finish(self, status=0):
        self.wait(lambda: self.process.poll() is not None)
        assert self.process.returncode == status and "Traceback" not in self.log, self.log
        if (tally := re.search(r"(\d+) clicks, .*; (\d+) clicks discarded", self.log)) and self.listening:
            sent = int(tally[1]) - int(tally[2])
            self.wait(lambda: sum(len(message["tags"]) for message in self.messages) >= 8 * sent)
        return self.log

    def interrupt(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.finish()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def calls(self):
        """What the stand-in was asked to do."""
        return (self.folder / "calls").read_text().splitlines()

    @property
    def until(self):
        return max((message.get("until", -1) for message in self.messages), default=-1)

    @property
    def stretches(self):
        """The (tag, channel) pairs between gaps. Checks that every `until` and `seq` told the truth."""
        stretches, promised = [[]], -np.inf
        for seq, message in enumerate(self.messages):
            assert message["seq"] == seq
            if message.get("gap"):
                stretches.append([])
                promised = -np.inf
            tags = np.frombuffer(message["tags"], "<i8").tolist()
            assert min(tags, default=promised) >= promised
            stretches[-1] += zip(tags, np.frombuffer(message["channels"], "<i4").tolist(), strict=True)
            promised = max(promised, message.get("until", promised))
        return stretches

    def _receive(self, milliseconds):
        if self.socket.poll(milliseconds):
            self.messages.append(msgpack.unpackb(self.socket.recv()))


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    if bench.process:
        bench.process.kill()
        bench.process.wait()
    bench.context.destroy(0)
