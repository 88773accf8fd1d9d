"""A real Prometheus scrapes two real daemons, started with the command lines in deploy/."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import forked
import pytest
import yaml

from streamest.wire.keys import write_keys

EXPERIMENT = """
time_unit = "us"
[model]
dims = [2]
hamiltonian = "{drive}/2 * sx"
jumps.emission = {{ operator = "sm", rate = "gamma" }}
[parameters]
"{drive}" = {{ range = [1.0, 4.0], value = 2.0 }}
gamma = {gamma}
[[detectors]]
channel = 1
sees = {{ emission = 1.0 }}
[derived]
turn = "2 * pi / {drive}"
[estimator]
window = "10 ms"
"""

fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Lab(ExitStack):
    """The processes of the test, with their logs in one folder."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.processes, self.prometheus = folder, [], free_address()

    def serve(self, arguments, environment):
        daemon = forked.Command(arguments, os.environ | environment)
        log = self.enter_context((self.folder / f"{len(self.processes)}.log").open("w", buffering=1))
        self.processes.append(daemon)
        self.enter_context(daemon.stdout)
        copier = threading.Thread(target=log.writelines, args=[self.enter_context(daemon.stderr)])
        copier.start()
        self.callback(copier.join)
        self.callback(daemon.wait)
        self.callback(daemon.send_signal, signal.SIGKILL)

    def start(self, *command):
        log = self.enter_context((self.folder / f"{len(self.processes)}.log").open("w"))
        process = subprocess.Popen(command, stdout=log, stderr=log)
        self.processes.append(self.enter_context(process))
        self.callback(process.kill)
        return process

    def wait(self, faults):
        """Until `faults` finds none."""
        deadline = time.monotonic() + 600
        while True:
            try:
                if not (found := faults()):
                    return
            except urllib.error.URLError as error:
                if getattr(error, "code", 503) != 503:
                    pytest.fail(f"{error.url}: {error.read()}")
                found = error
            if time.monotonic() > deadline or any(process.poll() for process in self.processes):
                pytest.fail("\n".join([str(found), *(log.read_text() for log in self.folder.glob("*.log"))]))
            time.sleep(0.2)

    def ask(self, path, **parameters):
        with fetch(f"http://{self.prometheus}/api/v1/{path}?{urllib.parse.urlencode(parameters)}") as answer:
            return json.load(answer)["data"]

    def query(self, expression):
        return self.ask("query", query=expression)["result"]


class Daemon:
    """A command line from deploy/, with its paths moved into a folder and its addresses to loopback."""

    def __init__(self, lab, name, line, drive, gamma):
        self.lab, self.http, self.url = lab, free_address(), f"tcp://{free_address()}"
        self.root = root = lab.folder / name
        self.experiment = root / "etc/streamest/experiment.toml"
        self.experiment.parent.mkdir(parents=True)
        self.experiment.write_text(EXPERIMENT.format(drive=drive, gamma=gamma), encoding="utf-8")
        self.arguments = []
        for word in line:
            word = re.sub(r"(^|=)(?=/)", lambda match: f"{match[0]}{root}", word)
            word = re.sub(r"tcp://[\d.]+:5555$|[\d.]+:9464$", self._address, word)
            self.arguments.append(word)
        assert self.url in " ".join(self.arguments) and self.http in " ".join(self.arguments)

    def _address(self, match):
        return self.url if match[0].startswith("tcp") else self.http

    def start(self, **environment):
        self.lab.serve([*self.arguments, "--threads=1"], environment)

    def feed(self, *options):
        driver = [sys.executable, "-m", "streamest.drivers.simulated", self.experiment, "--to", self.url]
        return self.lab.start(
            *driver, "--socket=dealer", "--seed=1", "--duration=0.06", "--speed=0.05", *options
        )

    def get(self, path):
        with fetch(f"http://{self.http}{path}") as answer:
            return answer.read()


def start_prometheus(lab, deploy, binary, daemons):
    """With the shipped configuration and rules, at a quicker pace."""
    settings = yaml.safe_load((deploy / "prometheus/prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings["rule_files"] = [str(deploy / "prometheus" / name) for name in settings["rule_files"]]
    settings["scrape_configs"][0]["static_configs"] = [{"targets": [daemon.http for daemon in daemons]}]
    (lab.folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    paths = [f"--config.file={lab.folder}/prometheus.yml", f"--storage.tsdb.path={lab.folder}/tsdb"]
    lab.start(binary, *paths, f"--web.listen-address={lab.prometheus}")


def dashboard_faults(lab, dashboard, names):
    """Fills in the variables as Grafana does. `names` holds the free parameters of each daemon."""

    def fill(text, **values):
        return re.sub(r"\$(\w+)", lambda match: {"__rate_interval": "1m", **values}[match[1]], text)

    def choices(name, **values):
        (query,) = [
            variable["query"] for variable in dashboard["templating"]["list"] if variable["name"] == name
        ]
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", fill(query, **values)).groups()
        return {series["metric"][label] for series in lab.query(selector)}

    offered = {instance: choices("parameter", instance=instance) for instance in choices("instance")}
    if offered != names:
        yield "the menus offer", offered
    repeated = False
    for panel in dashboard["panels"]:
        if panel["type"] == "row":
            repeated = panel.get("repeat") == "parameter"
        for instance, parameters in names.items():
            for values in [{"parameter": name} for name in parameters] if repeated else [{}]:
                legends = []
                for target in panel.get("targets", []):
                    found = lab.query(expression := fill(target["expr"], instance=instance, **values))
                    # Roots are defined for one free parameter only.
                    if bool(found) != ("streamest_root" not in expression or len(parameters) == 1):
                        yield panel["title"], expression, found
                    template = re.sub(r"{({\w+})}", r"\1", target["legendFormat"])
                    legends += [template.format(**series["metric"]) for series in found]
                if len(legends) != len(set(legends)):
                    yield panel["title"], "mixes up series", legends


def alert_faults(lab, expected):
    (group,) = lab.ask("rules")["groups"]
    active = set()
    for rule in group["rules"]:
        if rule["health"] != "ok":
            yield rule["name"], rule.get("lastError")
        # A rule on a misspelt name or label is healthy, and silent for ever.
        for selector in re.findall(r"\b(?:up|streamest_\w+)\b(?:{.*?})?", rule["query"]):
            if not lab.query(selector):
                yield rule["name"], "finds no", selector
        active |= {
            (rule["name"], alert["labels"]["instance"])
            for alert in rule["alerts"]
            if alert["state"] == "firing"
        }
    yield from expected - active


def test_prometheus_finds_all_that_the_dashboard_and_the_alerts_ask_for(
    deploy, command_lines, program, tmp_path
):
    promtool, prometheus = program("promtool"), program("prometheus")
    dashboard = json.loads((deploy / "grafana/dashboards/streamest.json").read_text(encoding="utf-8"))
    with Lab(tmp_path) as lab:
        unit = Daemon(lab, "unit", command_lines["streamest.service"], "Omega", "1.0")
        container = Daemon(lab, "container", command_lines["compose.yaml"], "Ω_2", "{ range = [0.5, 1.5] }")
        server_key, _ = write_keys(container.root / "var/lib/streamest/daemon")
        public, secret = write_keys(tmp_path / "lab-pc")
        (container.root / "etc/streamest/senders").mkdir()
        public.rename(container.root / "etc/streamest/senders/lab-pc.key")
        systemd = lab.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        systemd.bind(str(Path(lab.enter_context(tempfile.TemporaryDirectory()), "notify")))
        systemd.setblocking(False)
        notices = []

        def unheard(notice):
            with suppress(BlockingIOError):
                while True:
                    notices.append(systemd.recv(999))
            return notice not in notices

        start_prometheus(lab, deploy, prometheus, [unit, container])
        unit.start(NOTIFY_SOCKET=systemd.getsockname(), WATCHDOG_USEC="120000000")
        container.start()
        lab.wait(lambda: unheard(b"READY=1"))
        assert unit.get("/healthz")
        drivers = [container.feed("--key", secret, "--server-key", server_key)]
        lab.wait(lambda: not lab.query(f'streamest_gaps_total{{instance="{unit.http}"}} == 0'))
        drivers.append(unit.feed("--drift=Omega=3@0.03"))
        lab.wait(lambda: [driver for driver in drivers if driver.poll() is None])

        names = {unit.http: {"Omega"}, container.http: {"Ω_2", "gamma"}}
        firing = {("StreamestGaps", unit.http), ("StreamestChange", unit.http)}
        lab.wait(lambda: [*alert_faults(lab, firing)] or [*dashboard_faults(lab, dashboard, names)])
        assert lab.query(f'ALERTS{{instance="{container.http}", alertstate="firing"}}') == []
        for name, truth in (("Ω_2", 2), ("gamma", 1)):
            label = f'{{parameter="{name}"}}'
            (pull,) = lab.query(f"(streamest_estimate{label} - {truth}) / streamest_std_error{label}")
            assert abs(float(pull["value"][1])) < 4

        for daemon in (unit, container):
            done = subprocess.run(
                [promtool, "check", "metrics"], input=daemon.get("/metrics"), capture_output=True
            )
            assert (done.returncode, done.stdout + done.stderr) == (0, b"")
        lab.wait(lambda: unheard(b"WATCHDOG=1"))
