"""The connection to a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from streamest.errors import InputError, import_extra

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 60


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler there, once it has a worker. What goes wrong becomes an InputError."""
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot reach a Dask scheduler there ({error}). Start one with "
            "`dask scheduler`, and give its address, as in tcp://127.0.0.1:8786"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"--scheduler {address}: no worker joined within {_WORKER_SECONDS} s. "
                f"Start some with `dask worker {address}`"
            ) from None
        try:
            yield client
        except (distributed.KilledWorker, distributed.CancelledError, ModuleNotFoundError) as error:
            raise InputError(
                f"--scheduler {address}: the cluster gave up a task ({error}). Every worker needs this "
                "version of streamest installed"
            ) from None
