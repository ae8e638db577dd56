"""Our study of the AUC over several landmarks and horizons, on the design in `trials`, beside two common shortcuts."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nonignorable.joint import Result, fit
from nonignorable.joint.maths.censoring import Window
from nonignorable.joint.maths.likelihood import hermite
from nonignorable.joint.paper import trials
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, mean

_LANDMARKS = (1, 2, 3)
_HORIZONS = (3, 5)
_FOLDS = 5
_Z = float(ndtri(0.975))
# The true AUC averages over this many histories, which leaves an error of about 0.001, and its integrals have these
# numbers of nodes.
_HISTORIES = 20_000
_HERMITE_NODES = 5
_TIME_NODES = 8


@cache
def true_auc(landmark: float, horizon: float) -> float:
    """The AUC of the true model's forecasts, from the design alone. It uses no fit, and nobody is censored.

    A history stands for cases in proportion to its chance of death in the window, and for controls in proportion to its
    chance of outliving the window.
    """
    rng = np.random.default_rng(0)
    arm = np.arange(_HISTORIES) % 2
    visits = np.arange(0, landmark + trials.GAP / 2, trials.GAP)
    x = np.column_stack([np.ones(len(visits)), visits])

    # Given the readings, the level and slope are normal. Their mean varies by what the readings explain.
    prior = np.diag([trials.LEVEL_SD**2, trials.SLOPE_SD**2])
    posterior = np.linalg.inv(np.linalg.inv(prior) + x.T @ x / trials.ERROR_SD**2)
    means = rng.multivariate_normal([trials.LEVEL, trials.SLOPE], prior - posterior, _HISTORIES, method="cholesky")
    grid = hermite(_HERMITE_NODES, 2)
    lines = means[:, None] + (np.linalg.cholesky(posterior) @ grid.points).T

    to_landmark = _survival(lines, arm, landmark) @ grid.weights
    to_horizon = _survival(lines, arm, horizon) @ grid.weights
    by_rising_risk = np.argsort(1 - to_horizon / to_landmark)
    cases = (to_landmark - to_horizon)[by_rising_risk]
    controls = to_horizon[by_rising_risk]
    controls_below = controls.cumsum() - controls / 2
    return float(cases @ controls_below / (cases.sum() * controls.sum()))


def _survival(lines: np.ndarray, arm: np.ndarray, until: float) -> np.ndarray:
    """The chance of living ``until`` a time, for histories by points by (level, slope)."""
    nodes, weights = np.polynomial.legendre.leggauss(_TIME_NODES)
    times = until * ((nodes + 1) / 2) ** (1 / trials.SHAPE)  # Gauss-Legendre in the baseline odds.
    marker = lines[..., :1] + lines[..., 1:] * times
    ratio = np.exp(trials.MARKER_EFFECT * (marker - trials.LEVEL) + trials.ARM_EFFECT * arm[:, None, None])
    odds = trials.RATE * until**trials.SHAPE * (ratio @ weights) / 2
    return 1 / (1 + odds)


def _target(landmark: float, horizon: float) -> str:
    return f"{landmark:g} to {horizon:g}"


def _replicate(rng: np.random.Generator, *, n: int, lost: float) -> dict[Key, float]:
    data = trials.trial(rng, n, lost=lost)
    result = fit(data, "y ~ t", covariates="arm", check=False, **trials.COLUMNS)
    table = result.accuracy(_LANDMARKS, _HORIZONS, _FOLDS, seed=int(rng.integers(2**32)))
    record: dict[Key, float] = {}
    for row in table.itertuples():
        intervals = {"five folds": (row.auc, row.auc_lower, row.auc_upper)}
        intervals |= _shortcuts(result, data, row.landmark, row.horizon)
        for method, interval in intervals.items():
            for quantity, value in zip(("estimate", "lower", "upper"), interval, strict=True):
                record[method, _target(row.landmark, row.horizon), quantity] = value
    return record


def _shortcuts(
    result: Result, data: pd.DataFrame, landmark: float, horizon: float
) -> dict[str, tuple[float, float, float]]:
    """One shortcut counts whoever is lost as a survivor. The other ranks by paths that were fitted to all the data."""
    at_risk = data[data["end"] > landmark]
    subjects = at_risk.groupby("id", as_index=False).first()
    end = subjects["end"].to_numpy()
    died = subjects["died"].to_numpy(bool)

    forecast = result.predict_survival(at_risk[at_risk["t"] <= landmark], horizon, alive_at=landmark)
    never_lost = Window(np.where(died, end, np.inf), died, died, horizon)
    midway = subjects[["id", "arm"]].assign(t=(landmark + horizon) / 2)
    with_hindsight = result.predict(midway, subject_specific=True)
    aucs = {
        "lost counted as alive": never_lost.auc(1 - forecast["survival"].to_numpy()),
        "later data used": Window(end, died, died, horizon).auc(-with_hindsight.to_numpy()),
    }
    return {method: (auc, auc - _Z * se, auc + _Z * se) for method, (auc, se) in aucs.items()}


def _summarise(draws: pd.DataFrame, **_settings: Any) -> Iterator[Cell]:
    for method, target, quantity in draws.columns:
        if quantity != "estimate":
            continue
        landmark, horizon = map(float, target.split(" to "))
        truth = true_auc(landmark, horizon)
        is_covered = (draws[method, target, "lower"] <= truth) & (truth <= draws[method, target, "upper"])
        yield mean(method, target, "mean", draws[method, target, "estimate"])
        yield mean(method, target, "bias", draws[method, target, "estimate"] - truth)
        yield mean(method, target, "coverage", is_covered.astype(float))


STUDY = Study(
    name="joint-landmarks",
    title="Bias and coverage of the AUC over landmarks and horizons, beside two shortcuts (our design)",
    seed=20291,
    replicates=200,
    chunk=50,
    configurations={"400 subjects, half lost by year 4": {"n": 400, "lost": 6.0}},
    replicate=_replicate,
    summarise=_summarise,
)
