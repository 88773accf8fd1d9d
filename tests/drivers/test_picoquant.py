import pytest
from streamest.drivers import picoquant

SYNC, MARKER, WRAP = 0, 0x81, 0xFF
SECOND = 10**12


def test_inputs_are_numbered_as_in_files_and_wraps_tell_of_silence(bench):
    (bench.folder / "levels.ini").touch()
    polls = [
        {"records": [[5, 1], [6, SYNC], [7, MARKER], [2**60 + 1, 2]]},
        {"records": [[2**60 + SECOND, WRAP]]},
    ]
    bench.start(
        "picoquant",
        "--config",
        "levels.ini",
        "--serial",
        1045483,
        device={"measurements": [polls]},
        poll_seconds=0.05,
    )
    bench.wait(lambda: bench.until > 2**60 + 1)
    bench.interrupt()
    assert bench.stretches == [[(5, 0), (2**60 + 1, 1)]]
    assert 0.99 * SECOND < bench.until - 2**60 <= SECOND
    assert bench.calls == ["mode T2", "config levels.ini", "stop", "close"]


def test_a_loss_logged_late_discards_the_doubtful_block_and_restarts_after_a_gap(bench):
    overrun = {"records": [[40, 1]], "log": "WRN UfStore buffer overrun - clearing!"}
    first = [{"records": [[10, 1]]}, {"records": [[20, 1], [30, 1]]}, overrun]
    second = [{"records": [[1, SYNC]], "finish": True}, {"records": [[2, 1]]}]
    log = bench.run(
        "picoquant", "--sync", device={"measurements": [first, second]}, poll_seconds=0.05, status=1
    )
    assert "error: snAPI ended the measurement before its time" in log
    assert bench.stretches == [[(10, 0)], [(1, -1), (2, 0)]]
    assert "buffer overrun" in log


def test_a_measurement_that_has_run_its_time_is_followed_by_another_until_the_device_fails(bench):
    runs = [[{"records": [[tag, 1]], "finish": True}] for tag in (10, 3)]
    log = bench.run("picoquant", "--run", 0.1, device={"measurements": runs}, poll_seconds=0.05, status=1)
    assert bench.stretches == [[(10, 0)], [(3, 0)]]
    assert "could not start" in log


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--serial", 7], "no device 7"), (["--config", "absent.ini"], "absent.ini"), ([], "could not start")],
)
def test_what_the_library_refuses_is_explained(bench, options, cause):
    assert cause in bench.run("picoquant", *options, device={"measurements": []}, status=2)


def test_a_log_that_is_not_written_is_an_error(tmp_path, monkeypatch):
    class Mute:
        def logPrint(self, text):
            pass

    monkeypatch.setattr(picoquant, "_TIMEOUT_SECONDS", 0.0)
    with pytest.raises(ValueError, match="lost clicks would go unnoticed"):
        picoquant._LossLog(Mute(), tmp_path).new_loss()
