"""The real command in a process of its own, forked from one that has imported the libraries already.

That saves a second for each command. The README's examples, among others, start afresh.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])  # Found from the top of the repository.


def _command(arguments, environment, pipes):
    from streamest.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for number, pipe in enumerate(pipes, 1):
        os.dup2(pipe.fileno(), number)
        pipe.close()
    sys.stdout, sys.stderr = (os.fdopen(1, "w", closefd=False), os.fdopen(2, "w", 1, closefd=False))
    sys.argv = ["streamest", *arguments]
    main()


class Command:
    """As `subprocess.Popen` of `streamest`, with pipes of text for its output."""

    def __init__(self, arguments, environment=None):
        readers, writers = zip(*(_CONTEXT.Pipe(duplex=False) for _ in range(2)), strict=True)
        self._process = _CONTEXT.Process(
            target=_command, args=(arguments, dict(environment or os.environ), writers)
        )
        self._process.start()
        self.pid = self._process.pid
        self.stdout, self.stderr = (os.fdopen(os.dup(pipe.fileno()), encoding="utf-8") for pipe in readers)
        for pipe in (*readers, *writers):
            pipe.close()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def run(arguments, timeout=300):
    """As `subprocess.run`."""
    command = Command(arguments)
    with command.stdout, command.stderr, ThreadPoolExecutor(2) as pool:
        output = [pool.submit(pipe.read) for pipe in (command.stdout, command.stderr)]
        command.wait(timeout)
        command.send_signal(signal.SIGKILL)
        return subprocess.CompletedProcess(arguments, command.wait(), *(part.result() for part in output))
