"""Our study of the arms' difference in quartiles when their spreads differ, with a spread for each arm and without."""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from nonignorable import ConvergenceWarning, dropout, pool
from nonignorable.dropout.maths.imputation import refer
from nonignorable.dropout.maths.pooling import centre
from nonignorable.dropout.paper.records import intervals, performance, tolerance
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, mean

TIMES = np.arange(5.0)
QUARTILES = (0.25, 0.75)
EFFECT = -0.2  #: What treatment adds to the slope.
# Standard deviations in the control arm.
_LEVEL_SD = 0.7
_SLOPE_SD = 0.2
_NOISE_SD = 0.5
# The log odds of leaving at each visit after the first. About 40% leave in all.
_LEAVING = -2.1
_LEAVING_PER_SLOPE = 1.5  # the subject's own, less their arm's

_REFERENCES: dict[str, dict[Any, int] | None] = {"as modelled": None, "jump": {"arm": 0}}
_SUBJECTS = 400
_IMPUTATIONS = 20
_SUBJECTS_FOR_TRUTH = 1_000_000  # which leaves it an error of about a fiftieth of one trial's


def trial(
    rng: np.random.Generator, n: int = _SUBJECTS, *, lines: float = 1.0, noise: float = 1.0, after: str | None = None
) -> pd.DataFrame:
    """A row for each subject and time: ``id, arm, time, y``, and ``complete``, which has no outcome missing.

    ``lines`` multiplies the treated arm's random effects, and ``noise`` its errors. Subjects with steep slopes are the
    likelier to leave. ``after`` is the strategy that the treated leavers' outcomes then truly follow, if any.
    """
    arm = np.arange(n) % 2
    is_treated = arm == 1
    effects = rng.standard_normal((n, 2)) * [_LEVEL_SD, _SLOPE_SD]
    errors = rng.standard_normal((n, len(TIMES))) * _NOISE_SD
    effects[is_treated] *= lines
    errors[is_treated] *= noise
    arm_mean = EFFECT * np.outer(arm, TIMES)
    complete = arm_mean + effects[:, :1] + effects[:, 1:] * TIMES + errors

    leaves = rng.random(complete.shape) < expit(_LEAVING + _LEAVING_PER_SLOPE * effects[:, 1:])
    leaves[:, 0] = False
    left = np.cumsum(leaves, axis=1) > 0
    if after is not None:
        complete[is_treated] = refer(
            at_random=complete[is_treated],
            left=left[is_treated],
            own_mean=arm_mean[is_treated],
            reference_mean=np.zeros_like(arm_mean[is_treated]),
            own_covariance=_covariance(lines, noise),
            reference_covariance=_covariance(1.0, 1.0),
            strategy=after,
        )
    subject = np.repeat(np.arange(n), len(TIMES))
    columns = {"id": subject + 1, "arm": arm[subject], "time": np.tile(TIMES, n)}
    return pd.DataFrame({**columns, "y": np.where(left, np.nan, complete).ravel(), "complete": complete.ravel()})


def _covariance(lines: float, noise: float) -> np.ndarray:
    """Of one subject's outcomes."""
    of_lines = _LEVEL_SD**2 + _SLOPE_SD**2 * np.outer(TIMES, TIMES)
    return lines**2 * of_lines + (noise * _NOISE_SD) ** 2 * np.eye(len(TIMES))


def differences(data: pd.DataFrame) -> dict[float, float]:
    """At the last time, each quartile of the treated arm's complete outcomes less the control arm's."""
    outcomes = data[data["time"] == TIMES[-1]].groupby("arm")["complete"]
    return {tau: float(outcomes.quantile(tau).diff().iloc[-1]) for tau in QUARTILES}


@cache
def _truth(lines: float, noise: float, after: str | None) -> dict[float, float]:
    return differences(trial(np.random.default_rng(0), _SUBJECTS_FOR_TRUTH, lines=lines, noise=noise, after=after))


def _replicate(rng: np.random.Generator, **design: float) -> dict[Key, float]:
    """Each fit is one short chain. The default's sweeps refit with ``by`` if they find that the spreads differ."""
    data = trial(rng, _SUBJECTS, lines=design["lines"], noise=design["noise"])
    options: dict[str, Any] = {"subject": "id", "time": "time", "chains": 1, "draws": 300, "thin": 1, "check": False}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        default = dropout.fit(data, "y ~ arm * time", seed=int(rng.integers(2**32)), **options)
        by_arm = default.update(by="arm")

    rows = {}
    for assumption, reference in _REFERENCES.items():
        tables = {
            "one spread": _with_one_spread(default, reference),
            "default": default.sweep(compare="arm", quantiles=QUARTILES, reference=reference, m=_IMPUTATIONS),
            "by arm": by_arm.sweep(compare="arm", quantiles=QUARTILES, reference=reference, m=_IMPUTATIONS),
        }
        for method, table in tables.items():
            for tau, (_, row) in zip(QUARTILES, table.iterrows(), strict=True):
                rows[method, f"{assumption}, {tau}"] = row
    record = intervals(rows)
    record["default", "fit", "refitted"] = float(len(default._sources) > 1)
    return record


def _with_one_spread(fit: dropout.Result, reference: dict[Any, int] | None) -> pd.DataFrame:
    """The analysis that ``sweep`` makes, but of the data from ``impute``, which never refits."""
    completed = fit.impute(_IMPUTATIONS, reference=reference).query(f"time == {TIMES[-1]}")
    control, treated = (rows["y"].to_numpy().reshape(_IMPUTATIONS, -1) for _, rows in completed.groupby("arm"))
    tables = []
    for tau in QUARTILES:
        first, first_variance = centre(control, tau)
        second, second_variance = centre(treated, tau)
        tables.append(pool(second - first, np.sqrt(first_variance + second_variance), df=_SUBJECTS - 2))
    return pd.concat(tables)


def _summarise(draws: pd.DataFrame, *, lines: float, noise: float) -> Iterator[Cell]:
    yield mean("default", "fit", "refitted", draws["default", "fit", "refitted"])
    for assumption, reference in _REFERENCES.items():
        after = None if reference is None else "jump"
        for tau, truth in _truth(lines, noise, after).items():
            for method in ("one spread", "default", "by arm"):
                yield from performance(draws, method, f"{assumption}, {tau}", truth)


STUDY = Study(
    name="dropout-quartiles",
    title="The arms' difference in quartiles when their spreads differ, with by= and without (our designs)",
    seed=20129,
    replicates=120,
    chunk=40,
    configurations={
        "equal spreads": {"lines": 1.0, "noise": 1.0},
        "noisier": {"lines": 1.0, "noise": 4.0},
        "wider lines": {"lines": 2.5, "noise": 1.0},
    },
    replicate=_replicate,
    summarise=_summarise,
    tolerance=tolerance,
)
