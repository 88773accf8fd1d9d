import re
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import zmq
from streamest.drivers import _program
from zmq.auth import load_certificate

from streamest.errors import InputError
from streamest.wire.keys import write_keys

ONE_CLICK = {"blocks": [[0, 100, [[0, 1, 10]]]]}


def test_drivers_for_hardware_load_no_numerical_machinery():
    code = "from streamest.drivers import idquantique, picoquant, swabian; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "zmq" in loaded and not {"numba", "scipy"} & set(loaded)


def test_a_missing_library_names_what_to_install():
    with pytest.raises(InputError, match=r"no_such_vendor.*pip install Vendor.*1\.2"):
        _program.import_vendor(["no_such_vendor"], "Vendor", "1.2")


def test_a_bad_address_is_refused_before_the_device_is_touched(bench):
    log = bench.run("swabian", "--channels", 1, "--to", "5555", device=ONE_CLICK, status=2)
    assert "is not an address" in log and not (bench.folder / "calls").exists()


def test_an_acknowledged_encrypted_sender_stays_until_its_clicks_are_safe(bench):
    server, sender = write_keys(bench.folder / "daemon"), write_keys(bench.folder / "sender")
    router = bench.context.socket(zmq.ROUTER)
    router.curve_publickey, router.curve_secretkey = load_certificate(server[1])
    bench.listening = False
    router.curve_server, router.rcvtimeo = True, 120_000
    bench.url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    options = ["--socket", "dealer", "--key", sender[1], "--server-key", server[0]]
    bench.start("swabian", "--channels", 1, *options, device=ONE_CLICK)
    (_, first), (peer, again) = router.recv_multipart(), router.recv_multipart()
    assert first == again and bench.process.poll() is None
    router.send_multipart(
        [peer, msgpack.packb({"v": 1, "stream": msgpack.unpackb(first)["stream"], "ack": 0})]
    )
    bench.finish(status=1)


def test_without_a_daemon_the_device_is_still_read_and_the_loss_shows_as_skipped_numbers(bench):
    bench.url = f"ipc://{bench.folder}/s"
    blocks = [[10 * index, 10 * index + 5, [[0, 1, 10 * index]]] for index in range(100)]
    bench.start("swabian", "--channels", 1, "--backlog", 0.005, device={"blocks": blocks})
    bench.wait(lambda: "stopped the measurement" in bench.log)
    bench.socket.bind(bench.url)
    log = bench.finish(status=1)
    first = bench.messages[0]["seq"]
    assert first > 50 and [message["seq"] for message in bench.messages] == list(range(first, 100))
    assert f"{first} clicks discarded" in log


@pytest.mark.parametrize("heading", ["With the Publisher", "Without streamest"])
def test_the_senders_in_the_manual_work(bench, heading):
    page = (Path(__file__).parents[2] / "docs" / "drivers.md").read_text(encoding="utf-8")
    code = re.search(rf"### {heading}\n.*?```py\n(.*?)```", page, re.DOTALL)[1]
    assert len(code.splitlines()) <= 10 and "tcp://127.0.0.1:5555" in code
    (bench.folder / "my_device.py").write_text(
        "import numpy as np\n"
        "def blocks():\n"
        "    yield np.array([3, 2**60 + 1], np.uint64), np.array([1, 2], np.uint8), 2**60 + 5, False\n"
        "    yield np.array([2**61]), np.array([1]), np.int64(2**61 + 9), np.True_\n"
    )
    code = code.replace("tcp://127.0.0.1:5555", bench.url)
    with (bench.folder / "log").open("w") as log:
        bench.process = subprocess.Popen([sys.executable, "-c", code], cwd=bench.folder, stderr=log)
    bench.wait(lambda: bench.until == 2**61 + 9)
    bench.finish()
    assert bench.stretches == [[(3, 1), (2**60 + 1, 2)], [(2**61, 1)]]


def test_an_interrupt_that_lands_in_a_finaliser_still_stops_the_driver(bench):
    code = f"""
import signal, sys, time
from streamest.drivers import _program

class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
        time.sleep(1)

def acquire(options):
    Unlucky()
    for _ in range(3000):
        time.sleep(0.01)
    sys.exit("never stopped")
    yield

sys.argv[1:] = ["--to", {bench.url!r}]
_program.run(_program.parser("unlucky", "A driver."), acquire)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
