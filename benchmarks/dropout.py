"""``dropout.fit`` beside JAGS, on the same posterior."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Race, run_r, timed
from nonignorable import AssumptionWarning, dropout
from nonignorable.dropout.fitting.posterior import effective_size
from nonignorable.dropout.paper import simulate

_PRIORS = {"outcome": (0, 100), "gap": (0, 10), "dropout": (0, 10), "random": (1, 0.01)}
_JAGS = {"tau": 0.5, "warmup": 500, "draws": 4000}
_SUBJECTS = 200
_FLOOR = 200
_MOST_MONTE_CARLO_ERRORS = 4  # between the two posterior means of any parameter, for them to agree


def _fit(data: pd.DataFrame, check: bool) -> dropout.Result:
    """The paper's model. Its fixed scale fails a check, whose remedy is measured by a short chain of the mixture."""
    model: dict[str, Any] = {"missing": "b1", "scale": 1.0, "covariance": "diagonal", "priors": _PRIORS}
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return dropout.fit(data, "y ~ time", subject="id", time="time", draws=4000, seed=1, check=check, **model)


def races() -> Iterator[Race]:
    """The design of Table 1. Both costs include the warm-up and exclude compiling; only ours includes diagnostics."""
    job = "1,000 effective samples of the worst parameter"
    data = simulate.trial(np.random.default_rng(1), _SUBJECTS, after_gap="renormalise").frame()
    seconds, result = timed(partial(_fit, data, check=False), 3)
    checked_seconds, _ = timed(partial(_fit, data, check=True), 3)
    table = result.tidy()
    thousands = float(table["ess"].min()) / 1000
    race = Race(job, "JAGS", _FLOOR, seconds / thousands, None, checked=checked_seconds / thousands)
    peer = run_r("dropout.R", data, _JAGS, ("rjags",))
    if peer is None:
        yield race
        return

    draws = np.array(peer["draws"])
    ess = effective_size(draws[:, None])
    gap = np.abs(draws.mean(axis=1) - table["estimate"]) / table["se"]
    errors = (gap / np.sqrt(1 / ess + 1 / table["ess"])).max()
    evidence = f"{len(gap)} posterior means within {gap.max():.2f} posterior SDs, or {errors:.1f} Monte Carlo errors"
    theirs = 1000 * peer["seconds"] / float(ess.min())
    yield replace(race, theirs=theirs, agrees=bool(errors < _MOST_MONTE_CARLO_ERRORS), evidence=evidence)
