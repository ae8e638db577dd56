"""Handing joblib's tasks to a Dask scheduler, which does all the scheduling."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from joblib import ParallelBackendBase

try:
    import distributed
except ImportError:
    raise ConnectionError('A scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None

#: How long to wait for a scheduler's reply. This is a judgement: a live one answers in far less.
_CONNECT_SECONDS = 4


class _Backend(ParallelBackendBase):
    """A back end that submits every task to the cluster.

    joblib's own Dask back end works locally if only one worker has joined, and hangs if a task is lost.
    """

    supports_retrieve_callback = True

    def __init__(self, client: distributed.Client) -> None:
        super().__init__(nesting_level=0)
        self.client = client

    def effective_n_jobs(self, n_jobs: int) -> int:
        return 2  # anything above 1 makes joblib submit

    def submit(self, func: Callable[[], Any], callback: Callable[[Any], None]) -> distributed.Future:
        future = self.client.submit(func, pure=False)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: distributed.Future) -> Any:
        return future.result()


@contextmanager
def dask_backend(address: str) -> Iterator[ParallelBackendBase]:
    """A joblib back end on the scheduler at ``address``. Raises `ConnectionError` if that is absent or is lost."""
    _check_scheduler(address)
    with distributed.Client(address, set_as_default=False) as client:
        try:
            yield _Backend(client)
        except (CancelledError, OSError, distributed.KilledWorker) as error:
            raise ConnectionError(
                f"The cluster at {address} lost the work ({error}). Finished chunks are stored: run again to resume."
            ) from error


def _check_scheduler(address: str) -> None:
    """Ask the scheduler who it is. A client would wait for ever on a port that accepts and never replies."""

    async def greet() -> None:
        async with distributed.rpc(address) as scheduler:
            await asyncio.wait_for(scheduler.identity(), _CONNECT_SECONDS)

    try:
        # The thread is for notebooks, whose own event loop is already running.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, greet()).result()
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} seconds. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
