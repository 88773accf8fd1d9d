"""Stops, crashes, damage and full disks."""

import json
import resource
import shutil
import signal

import msgpack
import pytest
import zmq

from streamest import InputError, Publisher
from streamest.daemon.storage import store
from streamest.daemon.storage.snapshot import read_snapshot


def damage(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def reply(socket, **wanted):
    while not wanted.items() <= (answer := msgpack.unpackb(socket.recv())).items():
        pass
    return answer


def test_a_crash_without_acknowledgements_is_a_gap_and_sigterm_is_none(spawn, serve, lab, tmp_path):
    arguments = [lab.path, "--state", tmp_path / "state", "--record", tmp_path / "record", "--json"]
    daemon = spawn(*arguments).ready()
    daemon.send(lab.messages(range(5)))
    daemon.settled(1000)
    daemon.end(signal.SIGKILL)

    daemon = spawn(*arguments).ready()
    assert daemon.settled(1000) == lab.expected((0, 1000))
    with Publisher(daemon.url, stream="a") as publisher:
        for index in range(50):
            publisher.send(lab.tags[200 * index :][:200], 1)
    assert json.loads(daemon.end()) == lab.expected((0, 1000), (1000, 10_000))

    with serve(state=tmp_path / "state", record=tmp_path / "record") as daemon:
        daemon.send(lab.messages(range(50, 60)))
        status = daemon.settled(12_000)
    assert status == lab.expected((0, 1000), (1000, 12_000)) == lab.replayed(tmp_path / "record")


def test_a_full_disk_stops_acknowledgements_but_not_the_estimate(spawn, serve, lab, tmp_path, until):
    folders = ["--state", tmp_path / "state", "--record", tmp_path / "record"]
    daemon = spawn(lab.path, "--socket", "router", *folders).ready()
    socket = daemon.connect(zmq.DEALER)
    daemon.send(lab.messages(range(5)))
    reply(socket, ack=4)

    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (13_000, limits[1]))
    daemon.send(lab.messages(range(5, 10)))
    assert reply(socket, seen=9)["ack"] == 4
    until(lambda: daemon.metric("write_errors_total", folder="state") >= 2)
    status = daemon.settled(2000)
    assert status["estimates"] == lab.expected((0, 2000))["estimates"]
    assert sum("fails" in warning for warning in status["warnings"]) == daemon.metric("write_failing") == 2
    assert "cannot write to --state" in daemon.log
    assert "cannot write to --record" in daemon.log
    daemon.process.send_signal(signal.SIGUSR1)
    daemon.await_log("no new run was started")
    daemon.send(lab.messages([9]))
    assert reply(socket, seen=9)["ack"] == 4

    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    reply(socket, ack=9)
    daemon.send(lab.messages(range(10, 15)))
    reply(socket, ack=14)
    assert daemon.settled(3000) == lab.expected((0, 3000))
    daemon.end(signal.SIGKILL)
    with serve(state=tmp_path / "state") as resumed:
        assert resumed.settled(3000) == lab.expected((0, 3000))
    recorded = lab.replayed(tmp_path / "record")
    assert "is absent" in recorded["warnings"].pop()
    assert recorded == lab.expected((0, 1000), (2000, 3000))


def test_a_message_out_of_turn_is_asked_for_again_unless_the_sender_has_lost_it(serve, lab, tmp_path):
    with serve(socket="router", state=tmp_path) as daemon:
        socket = daemon.connect(zmq.DEALER)
        daemon.send(message | {"oldest": 0} for message in lab.messages([0, 2]))
        assert reply(socket, resend=True)["seen"] == 0
        daemon.send(message | {"oldest": 1} for message in lab.messages([1, 2]))
        daemon.send(message | {"oldest": 5} for message in lab.messages([6, 5, 6]))
        assert reply(socket, ack=6)["stream"] == "a"
        assert daemon.settled(1000) == lab.expected((0, 600), (1000, 1400))


@pytest.fixture
def saved(serve, lab, tmp_path):
    """A folder in which a daemon saved 2,000 clicks."""
    with serve(state=tmp_path / "state") as daemon:
        daemon.send(lab.messages(range(10)))
        daemon.settled(2000)
    return tmp_path / "state"


@pytest.mark.parametrize("harm", [damage, lambda path: path.write_bytes(b"")], ids=["bit", "empty"])
def test_a_damaged_save_falls_back_to_the_one_before_and_its_journal(serve, lab, saved, caplog, harm):
    for _ in range(2):
        harm(max(saved.glob("*.save")))
        with serve(state=saved) as daemon:
            assert daemon.settled(2000) == lab.expected((0, 2000))
    assert caplog.text.count("is damaged; falling back") == 2


def test_a_damaged_journal_is_used_as_far_as_it_goes_and_leaves_a_gap(serve, lab, saved):
    damage(max(saved.glob("*.save")))
    (journal,) = saved.glob("*.log")
    journal.write_bytes(journal.read_bytes()[:-3000])
    with serve(state=saved, socket="router") as daemon:
        daemon.send([lab.message(10, stream="a", seq=10, oldest=10)], daemon.connect(zmq.DEALER))
        assert daemon.settled(1800) == lab.expected((0, 1600), (2000, 2200))


def test_snapshots_replace_the_journal_as_it_grows(serve, lab, tmp_path, monkeypatch, until):
    monkeypatch.setattr(store, "_JOURNAL_BYTES", 1000)
    with serve(state=tmp_path / "state", socket="router") as daemon:
        socket = daemon.connect(zmq.DEALER)
        for index in range(8):
            daemon.send(lab.messages([index]))
            reply(socket, ack=index)
        assert len(list((tmp_path / "state").glob("*-*"))) == 4
        assert read_snapshot(max((tmp_path / "state").glob("*.save"))).facts["sequence"]["used"] == 8
        shutil.copytree(tmp_path / "state", tmp_path / "copy")
    damage(max((tmp_path / "copy").glob("*.save")))
    with serve(state=tmp_path / "copy") as daemon:
        assert daemon.settled(1600) == lab.expected((0, 1600))


@pytest.mark.parametrize("fault", ["different experiment", "damaged or missing"])
def test_a_state_that_cannot_be_resumed_is_refused_and_new_run_is_the_way_out(serve, lab, saved, fault):
    experiment = lab.experiment
    if fault == "different experiment":
        experiment = experiment.with_values({"gamma": 1.1})
    else:
        for path in saved.glob("*.save"):
            damage(path)
    before = {path.name: path.read_bytes() for path in saved.glob("*-*")}
    with pytest.raises(InputError, match=f"{fault}.*--new-run"), serve(experiment, state=saved):
        pass
    with serve(experiment, state=saved, new_run=True) as daemon:
        assert daemon.status()["clicks"] == 0
    assert {path.name: path.read_bytes() for path in saved.glob("run-*/*")} == before


def test_a_second_daemon_on_the_same_folder_is_refused(serve, cli, lab, tmp_path):
    with serve(state=tmp_path, record=tmp_path) as daemon:
        done = cli("serve", lab.path, "--state", tmp_path, "--bind", daemon.url, "--new-run", status=2)
        assert "another daemon is using this folder. Stop it" in done.stderr
        with pytest.raises(InputError, match=r"--record .* another daemon"), serve(record=tmp_path):
            pass
        daemon.send(lab.messages([0]))
        assert daemon.settled(200)["clicks"] == 200


def test_a_signal_starts_a_new_run_and_keeps_the_old_one(spawn, serve, lab, tmp_path):
    daemon = spawn(lab.path, "--state", tmp_path / "state", "--record", tmp_path / "record").ready()
    daemon.send(lab.messages(range(5)))
    old = daemon.settled(1000)
    daemon.process.send_signal(signal.SIGUSR1)
    daemon.await_log("a new run has begun")
    daemon.send(lab.messages(range(3, 8)))
    new = lab.expected((1000, 1600))
    assert daemon.settled(600) == new == lab.replayed(tmp_path / "record")
    daemon.end(signal.SIGKILL)

    (state,), (record,) = tmp_path.glob("state/run-*"), tmp_path.glob("record/run-*")
    assert json.loads((state / "report.json").read_text()) == lab.replayed(record) == old
    for folder, expected in ((state, old), (tmp_path / "state", new)):
        with serve(state=folder) as resumed:
            assert resumed.settled(0) == expected


@pytest.mark.parametrize("victims", ["", "*.save", "*.log"])
def test_nothing_is_acknowledged_that_a_deleted_folder_could_not_give_back(
    serve, lab, tmp_path, monkeypatch, victims
):
    monkeypatch.setattr("streamest.daemon.storage.folders._RETRY_SECONDS", 0.25)
    state = tmp_path / "state"
    with serve(state=state, record=state, socket="router") as daemon:
        socket = daemon.connect(zmq.DEALER)
        daemon.send(lab.messages([0]))
        reply(socket, ack=0)
        if victims:
            for path in state.glob(victims):
                path.unlink()
        else:
            shutil.rmtree(state)
        daemon.send(lab.messages([1]))
        reply(socket, ack=1)
        shutil.copytree(state, tmp_path / "crashed")
        with pytest.raises(InputError, match="another daemon"), serve(state=state):
            pass
        assert daemon.metric("write_errors_total", folder="state") == 1
    with serve(state=tmp_path / "crashed") as daemon:
        assert daemon.settled(0) == lab.expected((0, 400))


def test_a_drive_that_is_gone_stops_acknowledgements_and_fails_the_exit(spawn, lab, tmp_path, until):
    daemon = spawn(lab.path, "--socket=router", "--state", tmp_path / "drive/state", "--json").ready()
    socket = daemon.connect(zmq.DEALER)
    daemon.send(lab.messages([0]))
    reply(socket, ack=0)
    shutil.rmtree(tmp_path / "drive")
    daemon.send(lab.messages([1]))
    until(lambda: daemon.metric("write_errors_total") >= 2)
    daemon.send(lab.messages([2]))
    assert reply(socket, seen=2)["ack"] == 0
    assert json.loads(daemon.end(status=1))["clicks"] == 600
    assert "the last save failed" in daemon.log
