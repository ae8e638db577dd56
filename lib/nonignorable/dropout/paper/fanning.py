"""Our study of the test that two quantiles have the same slope, by the reason for dropout."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nonignorable.dropout import fit
from nonignorable.dropout.paper.records import tolerance, working_difference
from nonignorable.studies import Study
from nonignorable.studies._measures import Z95, Key, averages

DECILES = [0.1, 0.9]
CONTRAST = "time[0.9] = time[0.1]"
_VISITS = 6
_LEVEL = 0.05  # of the test


def trial(
    rng: np.random.Generator, n: int = 300, leaving: str = "at random", errors: str = "normal", growth: float = 0.0
) -> pd.DataFrame:
    """A flat outcome at times 0 to 5, whose noise is large beside the differences between subjects: ``id, time, y``.

    Subjects leave ``"never"``, ``"completely at random"``, or ``"at random"``, after a high recorded outcome. The
    errors are ``"normal"``, ``"t3"`` or ``"skewed"``. Their spread is ``1 + growth * time``.
    """
    time = np.arange(float(_VISITS))
    shape = (n, _VISITS)
    draw: dict[str, Any] = {
        "normal": rng.standard_normal,
        "t3": lambda size: 0.7 * rng.standard_t(3, size),
        "skewed": lambda size: (rng.chisquare(3, size) - 3) / 6**0.5,
    }
    lines = rng.normal(0, 0.7, (n, 1)) + rng.normal(0, 0.2, (n, 1)) * time
    y = lines + (1 + growth * time) * draw[errors](shape)
    log_odds = {"never": -np.inf, "completely at random": -2.0, "at random": -2.3 + 1.2 * np.roll(y, 1, axis=1)}
    leaves = rng.random(shape) < special.expit(log_odds[leaving])
    leaves[:, 0] = False
    y[leaves.cumsum(axis=1) > 0] = np.nan
    return pd.DataFrame({"id": np.repeat(np.arange(n), _VISITS), "time": np.tile(time, n), "y": y.ravel()})


def _replicate(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    """The slope at 0.9 less that at 0.1. With normal errors, the working likelihood's own test is recorded too."""
    truth = 2 * special.ndtri(0.9) * design.get("growth", 0.0)
    data = trial(rng, **design)
    options: dict[str, Any] = {"missing": None, "quantiles": DECILES, "chains": 1, "thin": 1, "check": False}
    options |= {"subject": "id", "time": "time", "seed": int(rng.integers(2**32))}

    mixture = fit(data, "y ~ time", errors="mixture", draws=1000, **options)
    row = mixture.hypotheses(CONTRAST).iloc[0]
    record = _record("mixture", row["estimate"] - truth, row["se"], row["p"] < _LEVEL)
    if "errors" not in design:
        working = fit(data, "y ~ time", se="sandwich", draws=500, **options)
        difference, se = working_difference(working)
        record |= _record("working likelihood", difference - truth, se, abs(difference) > Z95 * se)
    return record


def _record(method: str, bias: float, se: float, rejected: bool) -> dict[Key, float]:
    values = {"bias": bias, "se": se, "rejected": float(rejected)}
    return {(method, "difference of slopes", quantity): value for quantity, value in values.items()}


STUDY = Study(
    name="dropout-fanning",
    title="The test that the outer deciles have one slope, by the reason for dropout (our designs)",
    seed=20115,
    replicates=30,
    chunk=10,
    configurations={
        "nobody leaves": {"leaving": "never"},
        "completely at random": {"leaving": "completely at random"},
        "at random": {},
        "at random, heavy tails": {"errors": "t3"},
        "at random, skewed errors": {"errors": "skewed"},
        "at random, the spread grows": {"growth": 0.08},
    },
    replicate=_replicate,
    summarise=averages,
    tolerance=tolerance,
)
