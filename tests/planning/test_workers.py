import math
import os
import socket
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from reference import sources

from streamest import cluster
from streamest.errors import InputError
from streamest.model import template
from streamest.planning.studies import study
from streamest.planning.sweeps import sweep
from streamest.planning.workers import parallel_map


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    where = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **where) as cluster:
        yield cluster.scheduler_address


def test_local_workers_keep_the_order():
    shares = []
    results = parallel_map(partial(pow, 2), range(9), workers=2, progress=shares.append)
    assert results == [2**k for k in range(9)]
    assert shares == [k / 9 for k in range(1, 10)]
    assert parallel_map(math.sqrt, []) == []


def test_a_local_workers_error_reaches_the_caller():
    with pytest.raises(InputError, match="no template"):
        parallel_map(template, ["blinking", "nothing"], workers=2)


def test_a_worker_that_dies_is_a_message():
    with pytest.raises(InputError, match="ended without a result"):
        parallel_map(os._exit, [1, 1], workers=2)


def test_a_cluster_runs_items_in_its_own_processes(scheduler):
    items = [(len, "not a task"), [1, 2], {"a": 1}, (len, "not a task")]
    assert parallel_map(repr, items, scheduler=scheduler) == list(map(repr, items))
    assert os.getpid() not in parallel_map(lambda _: os.getpid(), range(4), scheduler=scheduler)
    with pytest.raises(InputError, match="no template"):
        parallel_map(template, ["nothing"], scheduler=scheduler)


def test_a_seed_gives_one_sweep_and_one_study_on_any_workers(scheduler):
    swept = partial(sweep, sources.real_detectors(), "dead_time", [0, 3, 9], clicks=20, seed=4)
    assert swept(scheduler=scheduler).to_dict() == swept(workers=1).to_dict()
    studied = partial(study, sources.thermometry(), records=6, clicks=100, seed=4)
    assert np.array_equal(studied(workers=1).estimates, studied(scheduler=scheduler).estimates)


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as taken:  # Bound but not listening, so nobody else can answer there.
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        for wrong in (address, ""):
            with pytest.raises(InputError, match=f"--scheduler {wrong}: cannot reach"):
                parallel_map(abs, [1], scheduler=wrong)


def test_files_fitted_on_a_cluster_give_what_they_give_here(scheduler, cli):
    folder = Path(__file__).parents[2] / "replay_data"
    arguments = "fit", folder / "thermometry.toml", folder / "thermometry.csv", "--json"
    [there] = cli(*arguments, "--each", "--scheduler", scheduler)["fits"]
    assert there["estimates"] == cli(*arguments)["estimates"]
