"""Progress on standard error: a bar on a terminal, and otherwise a line now and then."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 10


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yields the function that takes the share done."""
    with _display(label) as show:
        yield lambda share: show(label, share)


@contextmanager
def stages() -> Iterator[None]:
    """Shows the reading, the search and whatever else the estimating inside tells of."""
    from streamest.estimate.progress import listening

    with (
        _display("starting") as show,
        listening(lambda name, passes, share: show(f"{name}, pass {passes}" if passes > 1 else name, share)),
    ):
        yield


@contextmanager
def _display(first: str) -> Iterator[Callable[[str, float], None]]:
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        console = Console(stderr=True)
        with Progress(
            *columns, TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(first, total=1.0)
            # A task that has once been complete would stop its clock.
            yield lambda label, share: bar.update(task, description=label, completed=min(share, 0.999))
        return
    said = time.monotonic()

    def log(label: str, share: float) -> None:
        nonlocal said
        if time.monotonic() - said > _QUIET_SECONDS:
            said = time.monotonic()
            logging.getLogger("streamest").info("%s: %.0f%%", label, 100 * share)

    yield log
