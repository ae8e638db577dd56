"""One default call in a process of its own, under any release: ``python benchmarks/newcomer.py JOB SUBJECTS``.

It uses only what release 1.0.0 had, and prints JSON.
"""

import json
import resource
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import nonignorable

_KEYS: dict[str, Any] = {"subject": "id", "time": "t"}


def registry(n: int) -> pd.DataFrame:
    """Synthetic subjects with five visits, and the columns that each method needs."""
    rng = np.random.default_rng(1)
    who, t = np.repeat(np.arange(n), 5), np.tile(np.arange(5.0), n)
    level, slope, arm = rng.normal(size=n), rng.normal(0, 0.3, n), rng.integers(2, size=n)
    line = level[who] + (0.2 * arm + slope - 0.1)[who] * t
    age, onset = rng.uniform(20, 80, n)[who], 45 * np.exp(0.3 * level[who] + rng.normal(0, 0.3, 5 * n))
    death = 5 * np.exp(0.5 * (rng.logistic(size=n) - level)) + 0.01
    columns = {
        "y": line + rng.normal(0, 0.7, 5 * n),
        "event": 1 * (rng.logistic(size=5 * n) < level[who] + 0.2 * t - 1),
        "when": t + (t > 0) * rng.uniform(-0.5, 0.5, 5 * n),
        "stays": t <= rng.geometric(expit(-2.5 - 2 * slope))[who] - 1,
        "state": 1 * (age > onset) + 1 * (age > 1.5 * onset),
        "duration": np.minimum(death, 5)[who],
        "died": 1 * (death < 5)[who],
    }
    data = pd.DataFrame({"id": who, "t": t, "arm": arm[who], "age": age, **columns})
    return data.assign(referred=1 * (rng.logistic(size=n) < 2 * columns["event"][::5] - 1)[who])


def trial(n: int) -> pd.DataFrame:
    """Synthetic data of the shape of an AIDS trial: five visits, gaps and dropouts, and slopes that vary little."""
    rng = np.random.default_rng(1)
    b = rng.multivariate_normal([0, 0], [[0.66, 0.02], [0.02, 0.015]], n)
    t, arm = np.arange(5.0), 1 * (rng.random((n, 1)) < 0.25)
    y = 3 + b[:, :1] + (0.1 * arm - 0.1 + b[:, 1:]) * t + rng.laplace(0, 0.4, (n, 5))
    seen = (t < rng.geometric(expit(-2.1 + b @ [-0.4, 1.8]))[:, None]) & (
        rng.random((n, 5)) > expit(-1.7 + 3 * b[:, 1:])
    )
    who, when = np.nonzero(seen | (t == 0))
    return pd.DataFrame({"id": who, "t": t[when], "arm": arm[who, 0], "y": y[who, when]})


def call(job: str, data: pd.DataFrame, n_jobs: int = 1) -> bool:
    """Make the job's default call, and say whether it converged."""
    run: dict[str, Any] = {"seed": 1, "n_jobs": n_jobs}
    if job == "visits":
        return nonignorable.visits.fit(data, "y ~ when * arm", subject="id", time="when", end=5, **run).converged
    if job == "sampling":
        design = nonignorable.sampling.Design("referred", ratio=5)
        return nonignorable.sampling.fit(data, "event ~ t * arm", design=design, **_KEYS).converged
    if job == "joint":
        alive = data[data["t"] < data["duration"]]
        return nonignorable.joint.fit(
            alive, "y ~ t", duration="duration", event="died", covariates="arm", **_KEYS
        ).converged
    if job == "multistate":
        fit = nonignorable.multistate.fit(
            data, time="age", state="state", cluster="id", states=range(3), covariate="arm"
        )
        fit.test(**run)
        return fit.converged
    seen = data[data["stays"]] if "stays" in data else data
    return nonignorable.dropout.fit(seen, "y ~ t * arm", **run, **_KEYS).converged


def megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main(job: str, *sizes: str) -> None:
    """The CPU seconds from the start of Python to the end of a small fit; then the cost of each size."""
    warnings.simplefilter("ignore")
    make = trial if job == "trial" else registry
    call(job, registry(100))
    figures: dict[str, Any] = {"first": time.process_time(), "sizes": []}
    idle = megabytes()
    for size in map(int, sizes):
        data, start = make(size), time.process_time()
        converged = call(job, data)
        cost = {"seconds": time.process_time() - start, "megabytes": megabytes(), "idle": idle}
        figures["sizes"].append({"subjects": size, **cost, "converged": converged})
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
