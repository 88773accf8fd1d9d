import gc
import json
import os
from pathlib import Path

import forked
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a daemon or a browser."""
    return (os.cpu_count() or 1) + 1


def pytest_collection_finish():
    """The libraries that are loaded by now need no searching for garbage."""
    gc.freeze()


def pytest_itemcollected(item):
    if {"cli", "spawn", "bench", "browser", "shared"} & set(item.fixturenames):
        item.add_marker("slow")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and real recordings beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Run the real command in its own process. Gives the JSON object with --json, else the process."""

    def run(*arguments, status=0):
        arguments = [str(argument) for argument in arguments]
        done = forked.run(arguments)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return json.loads(done.stdout) if status == 0 and "--json" in arguments else done

    return run
