"""Where the chunks are computed: here, in local processes, or on a Dask cluster, all through joblib."""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from nonignorable.studies._store import Chunk, package_versions
from nonignorable.studies._study import Study, draw

#: How often a worker looks to see that its run is still there.
_WATCH_SECONDS = 0.5


class Task(NamedTuple):
    """A chunk to compute."""

    label: str  #: the configuration's
    numbers: range  #: the replicates'


def compute(study: Study, tasks: Sequence[Task], n_jobs: int, scheduler: str | None) -> Iterator[Chunk]:
    """Yield each task's chunk as it is finished."""
    if not tasks:
        return
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(
                parallel_config("loky", inner_max_num_threads=1, initializer=_end_with_parent, initargs=(os.getpid(),))
            )
            sent_ahead = "2*n_jobs"
        else:
            from nonignorable.studies._cluster import dask_backend  # Dask is optional

            backend = stack.enter_context(dask_backend(scheduler))
            stack.enter_context(parallel_config(backend))
            sent_ahead = "all"  # a cluster's workers may join at any time
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch=sent_ahead)
        yield from parallel(delayed(_chunk)(study, task.label, task.numbers) for task in tasks)


def _end_with_parent(parent: int) -> None:
    """Make this worker exit once the run has gone. A run that is killed has no chance to stop its workers."""

    def watch() -> None:
        while os.getppid() == parent:  # an orphan is adopted by another process
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _chunk(study: Study, label: str, numbers: range) -> Chunk:
    with threadpool_limits(1):
        start = time.thread_time()
        draws = draw(study, label, numbers)
        cpu_seconds = time.thread_time() - start
        return Chunk(label, draws, cpu_seconds, package_versions())
