"""Measurements that each need a process of their own: ``python -m benchmarks.probes PROBE [PAPER]`` prints JSON."""

import dataclasses
import importlib
import json
import logging
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import newcomer
from nonignorable import AssumptionWarning, dropout, joint, multistate, sampling, studies, visits


def races(paper: str) -> list[dict[str, Any]]:
    """Our fits beside the peer's."""
    return [dataclasses.asdict(race) for race in importlib.import_module(f"benchmarks.{paper}").races()]


def million(paper: str) -> dict[str, Any]:
    """The default call on 200,000 subjects with five visits, on two threads where it can use them."""
    newcomer.call(paper, newcomer.registry(100))
    data, start = newcomer.registry(200_000), time.perf_counter()
    converged = newcomer.call(paper, data, n_jobs=2)
    return {"seconds": time.perf_counter() - start, "megabytes": newcomer.megabytes(), "converged": converged}


def workers() -> dict[str, Any]:
    """Elapsed seconds on one worker and on two, their start-up included: medians of three turns each."""
    data = newcomer.registry(6000)
    keys: dict[str, Any] = {"subject": "id", "time": "t"}
    weighted = partial(visits.fit, formula="y ~ when * arm", subject="id", time="when", end=5, seed=1)
    design = sampling.Design("referred", ratio=5)
    sampled = sampling.fit(data, "event ~ t * arm + age", design=design, random="1 + t", **keys)
    alive = data[(data["t"] < data["duration"]) & (data["id"] < 2000)]
    survival = partial(joint.fit, alive, "y ~ t", duration="duration", event="died", covariates="arm", **keys)
    curves = multistate.fit(data, time="age", state="state", cluster="id", states=range(3), covariate="arm")
    study = dataclasses.replace(studies.get("visits-main"), chunk=5)
    jobs: dict[str, Callable[..., object]] = {
        "chains (dropout)": partial(dropout.fit, newcomer.trial(1000), "y ~ t * arm", thin=1, seed=1, **keys),
        "resamples (visits)": partial(weighted, data),
        "resamples (joint)": partial(survival, se="bootstrap", n_boot=200, seed=1),
        "resamples (multistate intervals)": partial(curves.intervals, seed=1),
        "resamples (multistate test)": partial(curves.test, seed=1),
        "a sweep (visits)": weighted(data[data["id"] < 2000]).sweep,
        "a sweep (sampling)": sampled.sweep,
        "folds (joint)": partial(survival().accuracy, landmark=2, horizon=4, folds=10, seed=1),
    }
    rows = []
    for job, call in jobs.items():
        call(n_jobs=1)  # loads the compiled code
        one, two = np.median([[_elapsed(call, n_jobs) for n_jobs in (1, 2)] for _ in range(3)], axis=0)
        rows.append({"job": job, "one": one, "two": two})
    one, two = (_elapsed(partial(studies.run, study, replicates=20), n_jobs) for n_jobs in (1, 2))
    return {"jobs": [*rows, {"job": "a study (visits-main), once", "one": one, "two": two}]}


def _elapsed(call: Callable[..., object], n_jobs: int) -> float:
    start = time.perf_counter()
    call(n_jobs=n_jobs)
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", AssumptionWarning)  # among many simulated data sets, a few draw one by chance
    logging.getLogger("nonignorable").setLevel(logging.ERROR)
    probe: Any = {"races": races, "million": million, "workers": workers}[sys.argv[1]]
    print(json.dumps(probe(*sys.argv[2:]), default=lambda value: value.item()))
