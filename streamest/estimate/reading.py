"""Records on their way to an intake."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from streamest.clicks.batch import Batch
from streamest.clicks.stretches import gathered
from streamest.errors import InputError
from streamest.estimate import progress
from streamest.filter.events import Events
from streamest.filter.intake import Intake


class Reading:
    """Gives a record's batches with short stretches gathered, and says how far it has come.

    Attributes:
        path: of the record that was begun last, if it has one.
    """

    path: object = None

    def __call__(self, record: Iterable[Batch]) -> Iterator[Batch]:
        self.path = getattr(record, "path", None)
        for batch in gathered(record):
            yield batch
            progress.aside("read", getattr(record, "progress", 0.0))


@contextmanager
def reading() -> Iterator[Reading]:
    """Bad input that is met inside gets the name of the record being read."""
    read = Reading()
    try:
        yield read
    except InputError as error:
        if read.path is None or str(read.path) in str(error):
            raise
        raise InputError(f"{read.path}: {error}") from error.__cause__


def admitted(intake: Intake, record: Iterable[Batch]) -> Iterator[Events]:
    """The events of a whole record, piece by piece."""
    with reading() as read:
        yield from map(intake.feed, read(record))
        yield intake.close(finished=True)
