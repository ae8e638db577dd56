"""How well a fit forecasts the subjects who are at risk at a landmark, and its residuals for survival."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from nonignorable._data.times import same_times
from nonignorable._errors import AssumptionWarning, DataError, check_count, warn
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.joint.fitting import prediction
from nonignorable.joint.fitting.analysis import Analysis, Fitted, Histories
from nonignorable.joint.fitting.engines import estimate
from nonignorable.joint.maths.censoring import Window

_MORE_FOLDS = "Use more folds, or merge rare categories."
_REPRESENTED = 0.85  # the weights average 1 under a right model, give or take a few per cent


class Forecasts(NamedTuple):
    """The risks given at a landmark, and what followed."""

    risk: np.ndarray
    end: np.ndarray
    event: np.ndarray  #: whether follow-up ended in an event of any cause
    case: np.ndarray  #: whether it ended in the event that was forecast
    horizon: float
    covariates: np.ndarray  #: what censoring may depend on, a row for each subject
    doubts: list[str]  #: the problems of the fits that left out a fold

    def window(self, who: np.ndarray | slice = slice(None)) -> Window:
        return Window(self.end[who], self.event[who], self.case[who], self.horizon, self.covariates[who])


def forecasts(
    analysis: Analysis, fitted: Fitted, landmark: float, horizon: float, cause: int | None, folds: int | None,
    seed: int | None, n_jobs: int,
) -> Forecasts:  # fmt: skip
    """Each risk uses only the measurements up to the landmark, and with ``folds`` a fit that never saw the subject."""
    people, n = analysis.histories, len(analysis.end)
    given = _one_time(landmark, "landmark"), _one_time(horizon, "horizon")
    (start, stop), time, entry, end = same_times(given, people.time, analysis.start, analysis.end)
    if not start < stop <= end.max():
        raise ValueError(
            f"The horizon is a time, not a gap. It must come after the landmark, {start:g}, and no later than the end "
            f"of follow-up, {end.max():g}. It is {stop:g}."
        )
    people, at_risk = people._replace(time=time), (entry <= start) & (end > start)
    if analysis.is_naive:  # which has nothing to go on until a measurement
        at_risk &= np.all([np.bincount(people.who, (time <= start) & ~np.isnan(y), n) for y in people.y.T], axis=0)
    case = analysis.cause > 0 if cause is None else analysis.cause == cause + 1
    if not (at_risk & case & (end <= stop)).any():
        raise DataError(f"Nobody at risk at {start:g} has the event by {stop:g}. Widen the window between them.")
    check_seed(seed, n_jobs)
    fold, risk = np.zeros(n, dtype=int), np.full(n, np.nan)
    if folds is not None:
        check_count("folds", folds, 2, n)
        fold[np.lexsort([np.random.default_rng(seed).random(n), analysis.cause])] = np.arange(n) % folds

    def forecast(k: int) -> list[str]:
        who = np.flatnonzero(at_risk & (fold == k))
        own = fitted if folds is None else _without(analysis, fold == k)
        chances = prediction.risks(own, people.take(who, start), np.full(len(who), start), np.array([stop]))[:, 0]
        risk[who] = chances[:, 1:].sum(axis=1) if cause is None else chances[:, 1 + cause]
        return [] if folds is None else own.problems

    found = in_threads(forecast, np.unique(fold[at_risk]).tolist(), n_jobs=n_jobs, what="forecasts", unit="fold")
    problems = dict.fromkeys(problem for problems in found for problem in problems)
    doubts = [f"Without one of the folds: {problem} {_MORE_FOLDS}" for problem in list(problems)[:1]]
    covariates = _known_at(analysis, people, start)[at_risk]
    has_event = analysis.cause[at_risk] > 0
    return Forecasts(risk[at_risk], end[at_risk], has_event, case[at_risk], float(stop), covariates, doubts)


def accuracy(found: Forecasts, z: float) -> pd.DataFrame:
    """One row of scores, with limits that are symmetric on the logit scale."""
    window = found.window()
    _warn_once(found, window)
    if not (window.weight * ~window.case).any():
        raise DataError("Everyone who is followed to the horizon has the event. Choose an earlier horizon.")
    scores = {"auc": window.auc(found.risk), "brier": window.mean((window.case - found.risk) ** 2)}
    row = {"at_risk": len(found.risk), **{name: value for name, (value, _) in scores.items()}}
    for name, (value, se) in scores.items():
        row[f"{name}_lower"], row[f"{name}_upper"] = _limits(value, se, z)
    share = window.mean(window.case)[0]
    return pd.DataFrame([{**row, "brier_null": share * (1 - share), "events": int(window.case.sum())}])


def calibration(found: Forecasts, groups: int, z: float) -> pd.DataFrame:
    """The mean forecast and the observed risk in groups of rising forecasts. Equal forecasts share a group."""
    check_count("groups", groups, 1, len(found.risk))
    _warn_once(found, found.window())
    group = np.searchsorted(np.quantile(found.risk, np.arange(1, groups) / groups), found.risk)
    rows = []
    for k in np.unique(group):
        window = found.window(group == k)
        share, se = window.mean(window.case)
        lower, upper = _limits(share, se, z)
        if not 1e-9 < share < 1 - 1e-9:  # Wilson's limits, on those whose outcome is known
            edge = z**2 / (z**2 + np.count_nonzero(window.weight))
            lower, upper = (0, edge) if share < 0.5 else (1 - edge, 1)
        rows.append((len(window.case), int(window.case.sum()), found.risk[group == k].mean(), share, lower, upper))
    return pd.DataFrame(rows, columns=["at_risk", "events", "predicted", "observed", "lower", "upper"])


def cox_snell(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    """Each subject's hazard of any event, given the measurements so far, summed over their time at risk."""
    people, starts = analysis.histories, analysis.rows.starts
    until = np.append(people.time[1:], 0)
    until[starts[1:] - 1] = analysis.end

    # A stretch follows each measurement, and one comes before the first if the subject was at risk by then.
    first = people.time[starts[:-1]]
    waiting = np.flatnonzero(analysis.start < first)
    known_before = first[waiting] if analysis.is_naive else np.full(len(waiting), -np.inf)  # a naive fit looks ahead
    who = np.append(people.who, waiting)
    known = np.append(people.time, known_before)
    since = np.maximum(np.append(people.time, analysis.start[waiting]), analysis.start[who])
    until = np.append(until, first[waiting])

    total = np.zeros(people.n)
    for at in prediction.batches(len(who), 1):
        alive = prediction.risks(fitted, people.take(who[at], known[at]), since[at], until[at, None])
        total -= np.bincount(who[at], np.log(np.maximum(alive[:, 0, 0], 1e-300)), people.n)
    return total


def _known_at(analysis: Analysis, people: Histories, landmark: float) -> np.ndarray:
    """By subject: the survival model's terms, any other column that the fit reads, and each marker's last reading."""
    in_survival = analysis.covariates.columns if analysis.covariates else ()
    others = people.constants.drop(columns=list(in_survival))
    others = pd.get_dummies(others).to_numpy(float) if others.size else np.empty((people.n, 0))
    so_far = people.time <= landmark
    readings = pd.DataFrame(people.y[so_far]).groupby(people.who[so_far]).last().reindex(range(people.n))
    readings = readings.fillna(readings.mean()).fillna(0)
    return np.column_stack([analysis.z, others, readings])


def _warn_once(found: Forecasts, window: Window) -> None:
    """Warn of a fold's fit, or else if some kinds of subject are nearly all censored, which no weight makes up for."""
    represented = window.weight.mean()
    if found.doubts:
        warn(found.doubts[0])
    elif represented < _REPRESENTED:
        warn(
            f"Some kinds of subject are nearly all censored before {found.horizon:g}, so those whose outcome is known "
            f"stand for only {represented:.0%} of all at risk, and the scores leave out the rest. "
            "Choose an earlier horizon.",
            AssumptionWarning,
        )


def _without(analysis: Analysis, left_out: np.ndarray) -> Fitted:
    rest = analysis.take(np.flatnonzero(~left_out))
    if len(np.unique(rest.cause[rest.cause > 0])) < len(analysis.causes):
        raise DataError("One fold holds all the events of a cause, which has too few to cross-validate.")
    try:
        return estimate(rest)
    except DataError as error:
        raise DataError(f"The model cannot be fitted without one of the folds. {_MORE_FOLDS} ({error})") from None


def _one_time(value: float, name: str) -> float:
    if np.ndim(value) > 0:
        raise ValueError(f"{name} must be one time, not {value!r}. Call again for each.")
    return float(prediction.check_times(value, name)[0])


def _limits(value: float, se: float, z: float) -> tuple[float, float]:
    if not 1e-9 < value < 1 - 1e-9:
        return np.nan, np.nan
    return tuple(expit(logit(value) + np.array([-z, z]) * se / (value * (1 - value))))
