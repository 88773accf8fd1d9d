import json
import re
import signal
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from importlib import resources

import forked

import streamest


def test_the_demo_ends_by_itself_with_the_truth(cli):
    report = cli("demo", "--json", "--threads", 1)
    assert (report["trusted"], report["clicks"], report["gaps"]) == (True, 20_000, 0)
    experiment = streamest.load_experiment(resources.files("streamest.replay_data") / "quantum-dot.toml")
    for parameter in experiment.free:
        estimate = report["estimates"][parameter.name]
        assert abs(estimate["value"] - parameter.value) < 3.5 * estimate["std_error"] < 0.3 * parameter.value


def test_it_prints_the_pages_address_and_stays_until_it_is_interrupted(until):
    demo = forked.Command(["demo", "--stay", "--json", "--threads=1"])
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with demo.stdout, demo.stderr, ThreadPoolExecutor(2) as pool:
        try:
            url = next(
                found[0] for line in demo.stderr if (found := re.search(r"http://127.0.0.1:\d+/", line))
            )
            assert opener.open(url).read().startswith(b"<!doctype html>")
            charts = until(lambda: json.load(opener.open(f"{url}page/clicks")).get("charts"))
            assert [chart["key"] for chart in charts] == ["decay", "correlation", "correlation-log"]
            demo.send_signal(signal.SIGINT)
            output, log = (pool.submit(pipe.read) for pipe in (demo.stdout, demo.stderr))
            demo.wait(180)
        finally:
            demo.send_signal(signal.SIGKILL)
    assert demo.wait() == 0 and "Traceback" not in log.result()
    assert json.loads(output.result())["clicks"] > 0
