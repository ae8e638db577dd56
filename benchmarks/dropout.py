"""``dropout.fit`` beside JAGS, on the same posterior."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Race, run_r, timed
from nonignorable import dropout
from nonignorable.dropout.fitting.posterior import effective_size
from nonignorable.dropout.paper import simulate

_PRIORS = {"outcome": (0, 100), "gap": (0, 10), "dropout": (0, 10), "random": (1, 0.01)}
_JAGS = {"tau": 0.5, "warmup": 500, "draws": 4000}


def _fit(data: pd.DataFrame, **options: Any) -> dropout.Result:
    return dropout.fit(data, "y ~ time", subject="id", time="time", missing="b1", seed=1, check=False, **options)


def _trial(n: int) -> pd.DataFrame:
    return simulate.trial(np.random.default_rng(1), n, after_gap="renormalise").frame()


def races() -> Iterator[Race]:
    """The design of Table 1. Both costs include the warm-up and exclude compiling; only ours includes diagnostics."""
    data, job = _trial(200), "1,000 effective samples of the worst parameter"
    seconds, result = timed(partial(_fit, data, scale=1.0, covariance="diagonal", priors=_PRIORS, draws=4000), 3)
    table = result.tidy()
    ours = 1000 * seconds / float(table["ess"].min())
    peer = run_r("dropout.R", data, _JAGS, ("rjags",))
    if peer is None:
        yield Race(job, "JAGS", 100, ours, None)
        return
    draws = np.array(peer["draws"])
    ess = effective_size(draws[:, None])
    gap = np.abs(draws.mean(axis=1) - table["estimate"]) / table["se"]
    errors = (gap / np.sqrt(1 / ess + 1 / table["ess"])).max()
    evidence = f"{len(gap)} posterior means within {gap.max():.2f} posterior SDs, or {errors:.1f} Monte Carlo errors"
    yield Race(job, "JAGS", 100, ours, 1000 * peer["seconds"] / float(ess.min()), bool(errors < 4), evidence)
