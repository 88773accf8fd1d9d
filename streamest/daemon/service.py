"""The daemon: its parts, and the loop that drives them."""

import contextlib
import logging
import math
import threading
import time
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, Self

from streamest.clicks.batch import BYTES_PER_CLICK
from streamest.daemon.background_task import in_background
from streamest.daemon.feeding import Feeder, compile_kernels
from streamest.daemon.receiving.admission import Admission, Counts
from streamest.daemon.receiving.inbox import Inbox
from streamest.daemon.receiving.receiver import Receiver
from streamest.daemon.receiving.sequence import StreamRules
from streamest.daemon.reporting.click_rates import ClickRates
from streamest.daemon.reporting.report_refresh import ReportRefresh, with_bound
from streamest.daemon.reporting.status_snapshot import Health, StatusSnapshot
from streamest.daemon.reporting.stream_notes import MIXED, with_stream_notes
from streamest.daemon.run import Run
from streamest.daemon.settings import Settings
from streamest.daemon.storage.folders import Folder
from streamest.daemon.systemd import Notifier
from streamest.daemon.web import WebServer
from streamest.errors import RunFailed, printable
from streamest.estimate.reporting.provenance import provenance
from streamest.estimate.reporting.report import Report
from streamest.model import Experiment
from streamest.wire.messages import Message

log = logging.getLogger(__name__)

_STUCK_SECONDS, _PARTING_SECONDS = 120.0, 30.0


class Daemon:
    """What `streamest serve` runs. Either call `run`, or let a `with` block run it on another thread:

        with Daemon(experiment, Settings(bind="tcp://127.0.0.1:*", http="127.0.0.1:0")) as daemon:
            ...  # send to daemon.url, and look at daemon.status()
        report = daemon.report()

    Attributes:
        url, http_url: its addresses, with the ports that wildcards were given.

    Raises:
        InputError: an address is taken or unsafe, or a folder is in use, damaged or of another experiment.
    """

    def __init__(self, experiment: Experiment, settings: Settings | None = None) -> None:
        settings = settings or Settings()
        self._experiment, self._settings = experiment.for_files(1)[0], settings
        self._provenance = provenance(self._experiment, [], "all")
        self._acknowledged = settings.socket == "router"
        self._inbox, self._counts, self._notifier = Inbox(), Counts(), Notifier()
        feeder = Feeder(self._notifier.heartbeat, lambda cause: self._counts.reject("malformed", cause))
        self._ready = threading.Event()
        self._stops = 0
        self._threads: list[threading.Thread] = []
        self._new_run_at: float | None = None
        self._working_since: float | None = None
        with contextlib.ExitStack() as resources:
            folders = {
                option: resources.enter_context(contextlib.closing(Folder(path, option)))
                for option, path in (("state", settings.state), ("record", settings.record))
                if path is not None
            }
            self._web = WebServer(
                settings.http, self._snapshot, self._alive, self._labels(), self._experiment
            )
            resources.callback(self._web.close)
            self._threads.append(self._web.thread)
            self._receiver = Receiver(settings, self._inbox)
            resources.callback(self._receiver.close)
            self._run = Run(self._experiment, settings, folders, feeder, self._inbox.wake)
            resources.callback(self._run.close)
            self._resources = resources.pop_all()
        self.url, self.http_url = self._receiver.url, self._web.url

    def run(self) -> None:
        """Serve until `stop`, then use the messages that have arrived, save, and close.

        Raises:
            RunFailed: one of the daemon's threads died, or the last save failed. `report` still works.
        """
        with self._resources, self._notifier.counting_work() as watchdog:
            self._threads.append(watchdog)
            way = "connected to" if self._settings.connect else "on"
            log.info(
                "%s socket %s %s; status on %s/status", self._settings.socket, way, self.url, self.http_url
            )
            log.info("open %s/ in a browser to watch", self.http_url)
            if self._acknowledged and self._settings.state is None:
                log.warning("without --state, acknowledged messages will not survive a crash")
            compile_kernels(self._experiment, self._settings.threads)
            self._run.resume()
            self._begin()
            self._ready.set()
            self._notifier.ready()
            log.info("ready, with %d clicks so far", self._refresh.shown[0].clicks)
            while not (self._stops or self._dead_threads()):
                self._turn()
            dead = self._dead_threads()
            self._wind_down()
        # A thread that is still computing when the interpreter ends can make it crash.
        patience = time.monotonic() + _PARTING_SECONDS
        while (self._refresh.busy or self._run.busy) and self._stops <= 1 and time.monotonic() < patience:
            time.sleep(0.01)
        if (state := self._run.folders.get("state")) and state.disk.failing:
            raise RunFailed(
                f"--state {self._settings.state}: the last save failed, so it lacks the latest clicks. "
                "None of those was acknowledged; the log has the cause"
            )
        if dead:
            raise RunFailed(f"the daemon stopped because its {dead[0]} thread died; the log has the cause")

    def stop(self) -> None:
        """From any thread or a signal handler. A second call gives up the messages that still wait."""
        self._stops += 1

    def new_run(self) -> None:
        """From any thread or a signal handler: end the run with what has arrived, and start another."""
        self._new_run_at = time.monotonic()

    def status(self) -> dict[str, Any] | None:
        """What /status says, or None while the daemon is starting."""
        snapshot = self._snapshot()
        return None if snapshot is None else snapshot.status()

    def report(self) -> Report:
        """The full report of all clicks used. Call it once the daemon has stopped."""
        report, provisional = self._refresh.shown
        if provisional:
            report = with_bound(self._experiment, self._run.estimator.report())
        return self._completed(report)

    def __enter__(self) -> Self:
        self._running: Future[None] = in_background(self.run, self._ready.set)
        while not self._ready.wait(0.1):
            pass
        if self._running.done():
            self._running.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._stops = self._stops or 1
        self._running.result()

    def _labels(self) -> dict[str, str]:
        return {
            "version": self._provenance["version"],
            "experiment": printable(self._experiment.source),
            "digest": self._experiment.digest[:12],
            "socket": self._settings.socket,
            "time_unit": self._experiment.time_unit,
        }

    def _begin(self) -> None:
        """Set up what lasts for one run."""
        record = self._experiment.record
        rules = StreamRules(self._acknowledged, record.tick, record.start is not None)
        self._admission = Admission(self._run.sequencer, self._counts, rules)
        self._refresh = ReportRefresh(self._run.estimator, self._inbox.wake)
        self._rates = ClickRates(self._refresh.shown[0])
        self._shed_before = self._receiver.shed

    def _turn(self) -> None:
        """Use a portion of what has arrived, see to everything else, and wait if there is nothing to do."""
        inbox, heard, new_run_at = self._inbox, self._receiver.heard, self._new_run_at
        arrivals = inbox.take(BYTES_PER_CLICK * self._run.feeder.portion, before=new_run_at)
        self._working_since = arrivals[0].arrived if arrivals else None
        if new_run_at is not None and not arrivals:
            self._start_new_run()
        else:
            self._use(self._admission.admit(arrivals, heard if inbox.oldest is None else None))
        self._working_since = None
        self._run.tend(self._acknowledged)
        self._answer()
        oldest = inbox.oldest
        seconds = self._refresh.tend(idle=oldest is None and not self._stops, lag=_age(oldest))
        self._rates.update(self._refresh.shown[0])
        self._run.history = self._run.history.with_report(self._refresh.shown[0])
        self._notifier.heartbeat()
        inbox.wait(seconds)

    def _use(self, messages: list[Message]) -> None:
        if self._admission.senders.mixed and not self._run.mixed:
            self._run.mixed = True
            log.warning(MIXED)
        if messages:
            self._run.use(messages)
            self._refresh.fed(
                [message.batch for message in messages], self._working_since or time.monotonic()
            )

    def _answer(self) -> None:
        for peer, reply in self._admission.replies(self._run.durable):
            self._receiver.reply(peer, reply)

    def _start_new_run(self) -> None:
        self._new_run_at = None
        self._use(self._admission.admit([], math.inf))
        report = self.report()
        if self._run.begin_anew(report):
            self._answer()
            values = ", ".join(
                f"{name} = {one.value} ± {one.std_error}" for name, one in report.estimates.items()
            )
            log.info("a new run has begun. The last had %d clicks and gave %s", report.clicks, values)
            self._begin()

    def _wind_down(self) -> None:
        self._notifier.stopping()
        receiver = self._receiver
        receiver.stop_reading()
        while self._stops <= 1 and not (
            (receiver.stopped.is_set() or receiver.failed) and self._inbox.oldest is None
        ):
            self._turn()
        self._use(self._admission.admit([], math.inf))
        unread = self._inbox.oldest is not None or receiver.failed
        self._run.sequencer.lost |= unread and not self._acknowledged
        self._run.save(wait=True, last=True)
        self._answer()
        log.info("stopped after %d messages", self._counts.used)

    def _dead_threads(self) -> list[str]:
        dead = [thread.name for thread in self._threads if not thread.is_alive()]
        return ["receiver", *dead] if self._receiver.failed else dead

    def _alive(self) -> bool:
        turning = time.monotonic() - self._notifier.heartbeat_at < _STUCK_SECONDS
        return turning and not self._dead_threads() and not self._refresh.failing

    def _snapshot(self) -> StatusSnapshot | None:
        if not self._ready.is_set():
            return None
        counts, connections = self._counts, self._receiver.connections
        report, provisional = self._refresh.shown
        health = Health(
            messages=counts.used,
            repeated=counts.repeated,
            rejected=dict(counts.rejected) | {"overload": self._receiver.shed},
            connections=connections.open,
            disconnects=connections.ended,
            lag=_age(self._working_since or self._inbox.oldest),
            queue_fill=min(self._inbox.fill, 1.0),
            click_rates=self._rates.values,
            last_click_at=counts.last_click_at,
            disks={option: folder.disk for option, folder in self._run.folders.items()},
        )
        estimated = self._refresh.estimated_clicks
        return StatusSnapshot(self._completed(report), provisional, health, self._run.history, estimated)

    def _completed(self, report: Report) -> Report:
        report, shed = replace(report, provenance=self._provenance), self._receiver.shed - self._shed_before
        return with_stream_notes(report, self._run, self._admission, shed=shed, stale=self._refresh.failing)


def _age(moment: float | None) -> float:
    return 0.0 if moment is None else time.monotonic() - moment
