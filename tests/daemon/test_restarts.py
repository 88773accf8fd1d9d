"""Senders that start again: no click is used twice, and none is ignored in silence."""

import itertools
import shutil
import struct
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from streamest import Batch, Publisher
from streamest.daemon.receiving.sequence import Sequencer, StreamRules
from streamest.wire.messages import Message


def follow(daemon, path, *options):
    command = [sys.executable, "-m", "streamest.drivers.follow", path, "--to", daemon.url, *options]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def follow_to_the_end(daemon, path, *options):
    process = follow(daemon, path, "--idle=0.05", *options)
    log = process.communicate(timeout=180)[1]
    assert process.returncode == 0, log


def write_rows(path, tags):
    path.write_text("tag,channel\n" + "".join(f"{tag},1\n" for tag in tags))


@pytest.mark.parametrize(("sender", "receiver"), [("push", "pull"), ("dealer", "router")])
def test_follow_may_be_restarted_with_or_without_the_daemon(serve, lab, tmp_path, sender, receiver):
    path, settings = tmp_path / "run.csv", {"socket": receiver, "state": tmp_path, "record": tmp_path}
    with serve(**settings) as daemon:
        for clicks in (700, 1500):
            write_rows(path, lab.tags[:clicks])
            follow_to_the_end(daemon, path, "--socket", sender)
            assert daemon.settled(clicks) == lab.expected((0, clicks))
    with serve(**settings) as daemon:
        write_rows(path := tmp_path / "renamed.csv", lab.tags[:2000])
        follow_to_the_end(daemon, path, "--socket", sender)
    assert daemon.daemon.report().to_dict() == lab.expected((0, 2000)) == lab.replayed(tmp_path)


def test_the_loss_flags_that_end_a_picoquant_run_reach_the_report(serve, cli, lab, tmp_path, until):
    def tag(name, kind, value):
        return struct.pack("<32siI", name.encode(), -1, kind) + value

    def header(flags):
        return b"".join(
            [
                b"PQTTTR\0\0" + b"1.0.00\0\0",
                tag("TTResult_MDescWarningFlags", 0x10000008, struct.pack("<q", flags)),
                tag("TTResultFormat_TTTRRecType", 0x10000008, struct.pack("<q", 0x01010204)),
                tag("MeasDesc_GlobalResolution", 0x20000008, struct.pack("<d", 1e-12)),
                tag("Header_End", 0xFFFF0008, bytes(8)),
            ]
        )

    path, tags = tmp_path / "run.ptu", lab.tags[:500] - lab.tags[0]
    path.write_bytes(header(0) + (tags | 1 << 25).astype("<u4").tobytes())
    with serve(state=tmp_path, record=tmp_path) as daemon, follow(daemon, path) as driver:
        try:
            assert daemon.settled(500)["warnings"] == []
            with path.open("r+b") as file:
                file.write(header(0x80))
            until(lambda: daemon.status()["warnings"])
        finally:
            driver.terminate()
        assert "dropped events" in driver.stderr.read()
    with serve(state=tmp_path) as daemon:
        status = daemon.settled(500)
    assert (status["clicks"], status["gaps"]) == (500, 0)
    assert "dropped events" in status["findings"][0]["message"] and not status["trusted"]
    replayed = cli("replay", lab.path, tmp_path, "--threads=1", "--json")
    assert replayed["findings"][0]["message"].endswith(status["findings"][0]["message"])
    assert not replayed["trusted"]


def used(sequencer, pieces):
    """The tags between gaps, of pieces (the recording's tags, from, to) that each come by a new stream."""
    stretches = [[]]
    for tags, begin, end in pieces:
        batch = Batch(tags[begin:end], np.ones(end - begin, np.int32))
        message = Message(batch, f"stream {sequencer.used}", 0, None, f"from {tags[0]}", begin)
        batch = sequencer.admit(message, StreamRules(acknowledged=False, tick=1e-12)).batch
        stretches += [[]] if batch.gap else []
        stretches[-1] += batch.tags.tolist()
    return stretches


@given(st.lists(st.lists(st.integers(1, 30), min_size=1, max_size=6), min_size=1, max_size=5))
def test_a_recording_sent_again_in_any_pieces_is_used_once_without_a_gap(attempts):
    tags = np.arange(200) ** 2
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in attempts]
    pieces = [(tags, *span) for ends in edges for span in itertools.pairwise(ends)]
    assert used(Sequencer(), pieces) == [tags[: max(ends[-1] for ends in edges)].tolist()]


def test_missing_clicks_and_other_recordings_are_gaps_even_if_they_begin_alike():
    first, second = np.arange(50), 2 * np.arange(50)
    pieces = [(first, 0, 20), (first, 25, 30), (second, 0, 20), (first, 0, 40)]
    expected = [first[:20], first[25:30], second[:20], first[30:40]]
    assert used(Sequencer(), pieces) == [part.tolist() for part in expected]


def test_a_recording_that_changed_after_its_start_is_reported():
    sequencer, first = Sequencer(), np.arange(50)
    altered = np.where(first < 20, first, first + 5)
    assert used(sequencer, [(first, 0, 30), (altered, 0, 50)]) == [list(range(30)), list(range(35, 55))]
    assert "other clicks than before" in sequencer.warnings[0]


def test_clicks_recorded_just_before_a_crash_of_both_programs_are_read_back_once(serve, lab, tmp_path):
    def send(daemon, clicks):
        with Publisher(daemon.url) as publisher:
            publisher.send_batch(Batch(lab.tags[:clicks], np.ones(clicks, np.int32)), recording=("run", 0))
        daemon.settled(clicks)

    with serve(state=tmp_path / "state", record=tmp_path) as daemon:
        send(daemon, 300)
        shutil.copytree(tmp_path / "state", tmp_path / "crashed")
        send(daemon, 500)
    with serve(state=tmp_path / "crashed", record=tmp_path) as daemon:
        send(daemon, 800)
    assert daemon.daemon.report().to_dict() == lab.expected((0, 800)) == lab.replayed(tmp_path)


def test_a_stream_begun_again_with_other_clicks_is_used_after_a_gap(serve, lab, tmp_path):
    again = [lab.message(10 + seq, stream="a", seq=seq) for seq in range(3)]
    with serve(state=tmp_path / "state", record=tmp_path) as daemon:
        daemon.send([*lab.messages(range(5)), *again[:2]])
        daemon.settled(1400)
        shutil.copytree(tmp_path / "state", tmp_path / "crashed")
    with serve(state=tmp_path / "crashed", record=tmp_path, socket="router") as daemon:
        daemon.send(again, daemon.connect(zmq.DEALER))
        status = daemon.settled(1600)
    assert "begun again" in status["warnings"].pop()
    assert status == lab.expected((0, 1000), (2000, 2600)) == lab.replayed(tmp_path)


def test_a_stream_begun_again_is_not_told_that_its_clicks_are_safe_already(serve, lab, tmp_path):
    with serve(socket="router", state=tmp_path) as daemon:
        with Publisher(daemon.url, socket="dealer", stream="a") as publisher:
            for index in range(5):
                publisher.send(lab.tags[200 * index :][:200], 1)
        socket = daemon.connect(zmq.DEALER)
        daemon.send([lab.message(10, stream="a", seq=0, oldest=0)])
        while (ack := msgpack.unpackb(socket.recv())["ack"]) != 0:
            assert ack == -1
        assert daemon.settled(1200)["gaps"] == 1


def test_a_repeated_seq_that_cannot_be_checked_is_reported(serve, lab, until):
    with serve() as daemon:
        daemon.send([*lab.messages([3, 4]), lab.message(20, stream="a", seq=0)])
        until(lambda: daemon.metric("repeated_messages_total"))
        assert "1 messages were ignored" in daemon.settled(400)["warnings"][-1]
