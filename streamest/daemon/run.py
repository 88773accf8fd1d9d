"""One run: the estimator, its place in the stream, and the folders that keep both."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import asdict

from streamest.charts.history import History
from streamest.clicks.batch import Batch
from streamest.daemon.background_task import in_background
from streamest.daemon.feeding import Feeder
from streamest.daemon.receiving.sequence import Sequencer
from streamest.daemon.settings import Settings
from streamest.daemon.storage.folders import Folder
from streamest.daemon.storage.recorder import Recorder
from streamest.daemon.storage.snapshot import Snapshot
from streamest.daemon.storage.store import Store
from streamest.errors import InputError
from streamest.estimate.estimator import Estimator, Handover, never_stall
from streamest.estimate.reporting.report import Report
from streamest.model import Experiment
from streamest.wire import messages as wire

log = logging.getLogger(__name__)


class Run:
    """All that outlives the process. For the daemon's loop.

    Args:
        folders: under "state" and "record", those that the settings give.
        wake: called when work on the disk has ended.

    Attributes:
        mixed: clicks were used from two senders that may have run at once.
        history: of the reports shown. Other threads may read it.
    """

    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        folders: dict[str, Folder],
        feeder: Feeder,
        wake: Callable[[], None],
    ) -> None:
        self._experiment, self._threads = experiment, settings.threads
        self.folders, self.feeder = folders, feeder
        self._store = store = Store(folders["state"], wake) if "state" in folders else None
        self._recorder = Recorder(folders["record"], settings.record_limit) if "record" in folders else None
        self._writers = [writer for writer in (self._recorder, store) if writer is not None]
        if settings.new_run:
            for writer in self._writers:
                writer.put_aside()
        self._job: Future[Handover] | None = None
        self.sequencer, self.mixed, self._clean = Sequencer(), False, True
        self.history = History()
        if store is None or (saved := store.load()) is None:
            self.estimator = self._unstalling(Estimator(experiment, threads=self._threads))
            return
        if saved.facts["experiment"] != experiment.digest:
            raise InputError(
                f"--state {store.folder.path} was saved for a different experiment than {experiment.source}. "
                "Give the same file and --set values as then, or another folder, "
                "or pass --new-run to put the saved run aside and start afresh"
            )
        self.estimator = self._unstalling(Estimator.restore(experiment, saved.arrays, self._threads))
        self.sequencer, self.mixed = Sequencer.restore(saved.facts["sequence"]), saved.facts["mixed"]
        self.history = History.restore(saved.arrays)
        self._clean = saved.facts["clean"] and not store.superseded

    def resume(self) -> None:
        """Catch up with the journal, and save."""
        if self._store is None:
            return
        self.feeder.feed(self.estimator, self._journalled(self._store))
        if not self._clean and (self.sequencer.begun or self._experiment.record.start is not None):
            self.sequencer.crashed = True
        self.save(wait=True)

    def use(self, messages: list[wire.Message]) -> None:
        """Take in messages that the sequencer has admitted.

        The journal comes last: a message that brings the process down must not do so at every start.
        """
        began = time.monotonic()
        self.feeder.feed(self.estimator, (message.batch for message in messages))
        work = time.monotonic() - began
        frames = [wire.encode(message) for message in messages] if self._writers else []
        if self._recorder is not None:
            self._recorder.append(frames, self.sequencer.memory, self.sequencer.used - len(frames))
        if self._store is not None:
            self._store.append(frames, work)

    def tend(self, acknowledged: bool) -> None:
        """Collect and start work on the disk."""
        if self._store is not None:
            self._store.collect()
            self._store.check()
            if self._store.due:
                self.save()
            elif acknowledged:
                self._store.sync(self.sequencer.used, dict(self.sequencer.positions))

    def durable(self, stream: str | None) -> int:
        """The last `seq` to acknowledge."""
        if self._store is None:
            return self.sequencer.position(stream)
        outdated = self.sequencer.restarted_after(stream, self._store.durable_used)
        return -1 if outdated else self._store.durable.get(stream, -1)

    def save(self, *, wait: bool = False, last: bool = False) -> None:
        if self._store is None:
            return
        twin, sequencer, history = self.estimator.copy(), self.sequencer, self.history
        facts = {
            "experiment": self._experiment.digest,
            "clean": last,
            "mixed": self.mixed,
            "sequence": asdict(sequencer),
        }
        self._store.save(
            lambda: Snapshot(facts, twin.state() | history.state()),
            sequencer.used,
            dict(sequencer.positions),
            last,
        )
        self._store.collect(wait)

    def begin_anew(self, report: Report) -> bool:
        """Put this run aside with its last report, and start another. False if that would lose it."""
        self.save(wait=True, last=True)
        try:
            if self._store is not None and self._store.folder.disk.failing:
                raise OSError("the state cannot be saved")
            for writer in self._writers:
                if (folder := writer.put_aside()) is not None:
                    (folder / "report.json").write_text(json.dumps(report.to_dict()), "utf-8")
        except OSError as error:
            log.error("no new run was started: %s", error)
            return False
        self.estimator = self._unstalling(Estimator(self._experiment, threads=self._threads))
        self.mixed, self.history, self.feeder.refusal = False, History(), None
        self.sequencer.begin_run(self._experiment.record.start is not None)
        self.save(wait=True)
        return True

    def close(self) -> None:
        for writer in reversed(self._writers):
            writer.close()

    @property
    def busy(self) -> bool:
        """Whether the estimator is computing on another thread."""
        return self._job is not None and not self._job.done()

    def _unstalling(self, estimator: Estimator) -> Estimator:
        def start(work: Callable[[], Handover]) -> Future[Handover]:
            self._job = in_background(work, lambda: None)
            return self._job

        return never_stall(estimator, start)

    def _journalled(self, store: Store) -> Iterator[Batch]:
        for message in store.replay(self.sequencer.used):
            self.sequencer.note(message)
            yield message.batch
