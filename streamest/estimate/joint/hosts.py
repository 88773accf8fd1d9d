"""Where the files of a joint fit are held and worked on: in this process, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from streamest.cluster import connected
from streamest.estimate import progress
from streamest.estimate.joint.file import JointFile

Result = TypeVar("Result")


class Hosts:
    """Runs jobs on files. A job changes nothing, so one that a worker lost can run again elsewhere."""

    def __init__(self, files: Sequence[JointFile], client: Any = None) -> None:
        self._files, self._client = files, client
        if client is not None:
            # A file stays on the worker that read it. Dask reads it anew if that worker is lost.
            self._files = [client.submit(_Job(_loaded, file).run, pure=False) for file in files]

    def run(self, jobs: Mapping[int, Callable[[JointFile], Result]]) -> dict[int, Result]:
        """Each job on the file of its number."""
        if self._client is None:
            found = (_Job(job).run(self._files[number]) for number, job in jobs.items())
        else:
            submit = self._client.submit
            futures = [submit(_Job(job).run, self._files[k], pure=False) for k, job in jobs.items()]
            found = (future.result() for future in futures)
        results: dict[int, Any] = {}
        for number, result in zip(jobs, found, strict=True):
            results[number] = result
            progress.passed(len(results) / len(jobs))
        return results


@contextmanager
def hosting(files: Sequence[JointFile], scheduler: str | None) -> Iterator[Hosts]:
    if scheduler is not None:
        with connected(scheduler) as client:
            yield Hosts(files, client)
        return
    try:
        yield Hosts(files)
    finally:
        for file in files:
            file.close()


class _Job:
    """Dask would look inside arguments that are tuples, lists or dataclasses, and rebuild them."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function, self._arguments = function, arguments

    def run(self, *arguments: object) -> object:
        with progress.listening(None):
            return self._function(*self._arguments, *arguments)


def _loaded(file: JointFile) -> JointFile:
    file.outline()
    return file
