"""Running, resuming, loading and verifying a study."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from nonignorable._errors import DataError, check_count, suggestion, warn
from nonignorable._inference.resampling import check_seed
from nonignorable._paths import DATA
from nonignorable._progress import progress
from nonignorable.studies._catalogue import get
from nonignorable.studies._results import Results
from nonignorable.studies._store import Chunk, Store, StoreError
from nonignorable.studies._study import MOST_REPLICATES, Study, attempt, draw
from nonignorable.studies._workers import Task, compute

Folder = str | os.PathLike[str]


def run(
    study: str | Study,
    *,
    replicates: int | None = None,
    configurations: Sequence[str] | None = None,
    out: Folder | None = None,
    n_jobs: int = 1,
    scheduler: str | None = None,
) -> Results:
    """Run a study. The results are the same for any ``n_jobs`` or ``scheduler``, and after any interruption.

    A replicate whose data a model refuses is counted as failed. If most of a configuration's replicates fail, the run
    warns, and if all of the study's do, it raises `DataError`. Both give the first failure's message.

    Parameters
    ----------
    study : str or Study
        One of `names`, or a study of your own.
    replicates : int, optional
        Data sets per configuration; by default the study's full number. A short run is the start of a long one.
    configurations : list of str, optional
        The labels to run; by default all.
    out : path, optional
        Store the results in ``out/NAME`` as they come, and resume from what is there. By default nothing is stored.
    n_jobs : int
        Local worker processes, of one thread each.
    scheduler : str, optional
        The address of a Dask scheduler whose workers are to do the work.

    Examples
    --------
    >>> from nonignorable import studies
    >>> studies.run("visits-design", replicates=3)
    <visits-design: 6 replicates in 2 configurations>
    """
    study = get(study)
    if replicates is None:
        replicates = study.replicates
    check_count("replicates", replicates, 1, MOST_REPLICATES)
    check_seed(study.seed, n_jobs)
    if scheduler is not None and n_jobs != 1:
        raise ValueError("Give a number of jobs or a scheduler, not both: a scheduler uses all of its workers.")
    labels = list(study.configurations if configurations is None else configurations)
    for label in labels:
        if label not in study.configurations:
            raise ValueError(f"{study.name} has no configuration {label!r}. {suggestion(label, study.configurations)}")

    store = None if out is None else Store(study, out)
    with store.writing() if store else nullcontext():
        done, todo = _survey(study, store, labels, replicates)
        if store:
            if done and todo:
                _check_same_code(store, done[0])
            store.aim_at(replicates)
        total = replicates * len(labels)
        n_left = sum(len(task.numbers) for task in todo)
        with progress(study.name, total, "replicate", initial=total - n_left) as bar:
            # Nothing is stored until some replicate gives a number. Until then the fault may be in the code, and the
            # folder stays fit for a rerun.
            has_numbers = any(chunk.has_numbers for chunk in done)
            unstored = []
            for chunk in compute(study, todo, n_jobs, scheduler):
                done.append(chunk)
                unstored.append(chunk)
                has_numbers = has_numbers or chunk.has_numbers
                if store and has_numbers:
                    while unstored:
                        store.write(unstored.pop(0))
                bar.update(len(chunk.draws))
    results = _gather(study, labels, done, replicates)
    _report_failures(results, has_numbers)
    return results


def load(study: str | Study, out: Folder | None = None) -> Results:
    """The results stored in ``out/NAME``; by default the full-scale ones that come with the library.

    Raises `StoreError` if they are absent, unfinished, damaged or of another design.

    >>> from nonignorable import studies
    >>> studies.load("visits-design")
    <visits-design: 2,000 replicates in 2 configurations>
    """
    study = get(study)
    store = Store(study, DATA / "results" if out is None else out)
    replicates = store.check()
    done, todo = _survey(study, store, study.configurations, replicates)
    if todo:
        label, numbers = todo[0]
        raise StoreError(
            f"{store.folder} lacks {len(todo)} chunks, which are unfinished or damaged, the first at replicate "
            f"{numbers.start} of {label!r}. Run the study again with this folder to compute them."
        )
    return _gather(study, study.configurations, done, replicates)


def verify(study: str | Study, out: Folder | None = None) -> list[str]:
    """Recompute the first and last stored replicate of each configuration, and list what differs.

    An empty list means that today's code gives the stored results, to the study's ``tolerance``.

    >>> from nonignorable import studies
    >>> studies.verify("visits-design")
    []
    """
    results = load(study, out)
    changes = []
    for label, draws in results.draws.items():
        first_and_last = draws.iloc[sorted({0, len(draws) - 1})]
        changes += _changes(results.study, label, first_and_last)
    return changes


def _check_same_code(store: Store, stored: Chunk) -> None:
    """Before adding to a store, recompute one of its replicates, so that results of different code are not mixed."""
    changes = _changes(store.study, stored.label, stored.draws.head(1))
    if changes:
        raise StoreError(
            f"{store.folder} was made by code that gives other results ({changes[0]}). "
            "Use another folder, or delete this one to start again."
        )


def _report_failures(results: Results, has_numbers: bool) -> None:
    """Warn of each configuration in which most replicates failed, or raise an error if the study has no number."""
    for label, draws in results.draws.items():
        failed = draws.index[draws.isna().all(axis="columns")]
        if len(failed) > len(draws) / 2:
            # A refusal's message is not stored, so the replicate is run again.
            reason = attempt(results.study, label, int(failed[0])).refusal or "It returned no number."
            message = f"In {label!r}, {len(failed):,} of {len(draws):,} replicates failed. The first: {reason}"
            if not has_numbers:
                raise DataError(f"{results.study.name} has no results. {message}")
            warn(message, UserWarning)


def _survey(
    study: Study, store: Store | None, labels: Iterable[str], replicates: int
) -> tuple[list[Chunk], list[Task]]:
    """The chunks that are stored whole, and those still to compute."""
    done = []
    todo = []
    for label in labels:
        for first in range(0, replicates, study.chunk):
            numbers = range(first, min(first + study.chunk, replicates))
            chunk = store.read(label, first) if store else None
            if chunk is not None and len(chunk.draws) >= len(numbers):
                done.append(chunk)
            else:
                todo.append(Task(label, numbers))
    return done, todo


def _gather(study: Study, labels: Iterable[str], chunks: list[Chunk], replicates: int) -> Results:
    """Join each configuration's chunks in order. A stored chunk may hold more replicates than this run asked for."""
    chunks = sorted(chunks, key=lambda chunk: chunk.first)
    draws = {}
    for label in labels:
        parts = [chunk.draws for chunk in chunks if chunk.label == label]
        draws[label] = pd.concat(parts).iloc[:replicates]
    return Results(study, draws, cpu_seconds=sum(chunk.cpu_seconds for chunk in chunks))


def _changes(study: Study, label: str, stored: pd.DataFrame) -> list[str]:
    """Recompute the ``stored`` replicates, and describe each value that differs by more than the study allows."""
    changes = []
    for number, stored_row in stored.iterrows():
        with threadpool_limits(1):
            fresh_row = draw(study, label, range(number, number + 1)).iloc[0]
        old, new = stored_row.align(fresh_row)
        with np.errstate(invalid="ignore"):
            is_close = (old - new).abs() <= study.tolerance(old)
        is_equal = old == new  # two infinite values are equal, but have no difference
        both_missing = old.isna() & new.isna()
        for key in old.index[~(is_close | is_equal | both_missing)]:
            changes.append(f"{label}, replicate {number}, {' / '.join(key)}: stored {old[key]:.6g}, now {new[key]:.6g}")
    return changes
