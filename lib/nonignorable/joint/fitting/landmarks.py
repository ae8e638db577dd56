"""The risks that a fit gives at a landmark, to those who are then at risk, beside what followed by a horizon.

The *landmark* is the time at which a forecast is made, from the readings so far. The *horizon* is the later time by
which it gives the risk of the event. Start at `forecasts`, whose results `accuracy` scores.

To cross-validate, the subjects are dealt into *folds*, and each fold is forecast by a fit to all the others. By
subject, an analysis has the ``start`` and ``end`` of follow-up, and its ``cause``: 0 for censoring, and then from 1.
"""

import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable._data.sums import sum_by_subject
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, check_count
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.joint.fitting import estimation, prediction
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.maths.censoring import Window

_MORE_FOLDS = "Use more folds, or merge rare categories."
_NOT_A_GAP = "The horizon is a time, not a gap."


class Pair(NamedTuple):
    """The time at which a forecast is made, and the time that it is for."""

    landmark: float
    horizon: float


class Forecasts(NamedTuple):
    """The risks given at one landmark for one horizon. The arrays have a row for each subject who was at risk."""

    pair: Pair
    risk: np.ndarray  #: of the event by the horizon
    end: np.ndarray  #: the time of their event or censoring
    has_event: np.ndarray  #: whether follow-up ended in an event of any cause
    is_case: np.ndarray  #: whether it ended in the event that was forecast, even if after the horizon
    covariates: np.ndarray  #: what censoring may depend on
    doubt: str | None  #: a problem of a fit that left out a fold

    def window(self, who: np.ndarray | slice = slice(None)) -> Window:
        """These subjects' outcomes at the horizon, each weighted by the inverse of its chance of being uncensored."""
        return Window(self.end[who], self.has_event[who], self.is_case[who], self.pair.horizon, self.covariates[who])


class _RiskSet(NamedTuple):
    """The whole sample as it stood at a landmark. Times that differ only by rounding have been made equal."""

    pair: Pair
    people: Histories
    end: np.ndarray
    is_at_risk: np.ndarray


def pairs(landmarks: ArrayLike, horizons: ArrayLike) -> list[Pair]:
    """Each landmark with each horizon that comes after it, in order. A time that has no partner is refused."""
    starts, stops = same_times(
        prediction.check_times(landmarks, "landmark"), prediction.check_times(horizons, "horizon")
    )
    # The last landmark needs a horizon after it, and the first horizon needs a landmark before it.
    if stops.max() <= starts.max():
        raise ValueError(f"{_NOT_A_GAP} It must come after the landmark, {starts.max():g}. It is {stops.max():g}.")
    if stops.min() <= starts.min():
        raise ValueError(f"{_NOT_A_GAP} It must come after the landmark, {starts.min():g}. It is {stops.min():g}.")
    chosen = []
    for start in np.unique(starts).tolist():
        chosen += [Pair(start, stop) for stop in np.unique(stops).tolist() if stop > start]
    return chosen


def sliding_pairs(landmarks: ArrayLike, window: float) -> list[Pair]:
    """Each landmark with the horizon that comes ``window`` after it, in order."""
    if not (isinstance(window, numbers.Real) and 0 < window < np.inf):
        raise ValueError(f"window must be one positive length of time, not {window!r}.")
    starts = np.unique(prediction.check_times(landmarks, "landmark"))
    return [Pair(start, start + window) for start in starts.tolist()]


def one_pair(landmark: float, horizon: float) -> Pair:
    """For a table that is about a single pair."""
    for name, value in {"landmark": landmark, "horizon": horizon}.items():
        if np.ndim(value) > 0:
            raise ValueError(f"{name} must be one time, not {value!r}. Call again for each.")
    (pair,) = pairs(landmark, horizon)
    return pair


def forecasts(
    analysis: Analysis,
    fitted: Fitted,
    wanted: list[Pair],
    *,
    cause: int | None,
    folds: int | None,
    seed: int | None,
    n_jobs: int,
) -> list[Forecasts]:
    """Each risk uses only the measurements up to its landmark, and with ``folds`` a fit that never saw the subject.

    ``cause`` counts from 0, and None means any. A fold is left out and refitted once, for all the pairs.
    """
    n = len(analysis.end)
    is_case = analysis.cause > 0 if cause is None else analysis.cause == cause + 1
    risk_sets = [_risk_set(analysis, pair, is_case) for pair in wanted]
    check_seed(seed, n_jobs)
    fold_of = np.zeros(n, dtype=int) if folds is None else _deal_folds(analysis, folds, seed)
    risks = np.full((len(wanted), n), np.nan)  # Pairs by subjects. It stays NaN for those who are not at risk.

    def forecast_fold(fold: int) -> list[str]:
        """Fill in the risks of the fold's subjects, and return the problems of the fit without them."""
        is_in_fold = fold_of == fold
        own_fit = fitted if folds is None else _fit_without(analysis, is_in_fold)
        for pair_number, risk_set in enumerate(risk_sets):
            who = np.flatnonzero(risk_set.is_at_risk & is_in_fold)
            if len(who):
                risks[pair_number, who] = _risks(own_fit, risk_set, who, cause)
        return [] if folds is None else own_fit.problems

    is_ever_at_risk = np.any([risk_set.is_at_risk for risk_set in risk_sets], axis=0)
    needed_folds = np.unique(fold_of[is_ever_at_risk]).tolist()
    problems_by_fold = in_threads(forecast_fold, needed_folds, n_jobs=n_jobs, what="forecasts", unit="fold")
    problem = next((problems[0] for problems in problems_by_fold if problems), None)
    doubt = f"Without one of the folds: {problem} {_MORE_FOLDS}" if problem else None

    results = []
    for risk, (pair, people, end, is_at_risk) in zip(risks, risk_sets, strict=True):
        results.append(
            Forecasts(
                pair=pair,
                risk=risk[is_at_risk],
                end=end[is_at_risk],
                has_event=analysis.cause[is_at_risk] > 0,
                is_case=is_case[is_at_risk],
                covariates=_known_at(analysis, people, pair.landmark)[is_at_risk],
                doubt=doubt,
            )
        )
    return results


def _risk_set(analysis: Analysis, pair: Pair, is_case: np.ndarray) -> _RiskSet:
    """Who is at risk at the landmark. A pair that the data cannot judge is refused."""
    people = analysis.histories
    (landmark, horizon), time, entry, end = same_times(pair, people.time, analysis.start, analysis.end)
    if horizon > end.max():
        raise ValueError(
            f"{_NOT_A_GAP} It must come after the landmark, {landmark:g}, and no later than the end of follow-up, "
            f"{end.max():g}. It is {horizon:g}."
        )
    is_at_risk = (entry <= landmark) & (end > landmark)
    if analysis.is_naive:  # A shortcut has no model of the markers, so it needs a reading of each by the landmark.
        is_known = (time <= landmark)[:, None] & ~np.isnan(people.y)  # Visits by markers.
        is_at_risk &= sum_by_subject(is_known, people.who, people.n).all(axis=1)
    if not (is_at_risk & is_case & (end <= horizon)).any():
        raise DataError(f"Nobody at risk at {landmark:g} has the event by {horizon:g}. Widen the window between them.")
    return _RiskSet(Pair(float(landmark), float(horizon)), people._replace(time=time), end, is_at_risk)


def _deal_folds(analysis: Analysis, folds: int, seed: int | None) -> np.ndarray:
    """Each subject's fold. They are shuffled within each cause and dealt in turn, so that folds share the events."""
    n = len(analysis.end)
    check_count("folds", folds, 2, n)
    lots = np.random.default_rng(seed).random(n)
    order = np.lexsort([lots, analysis.cause])  # The last key leads.
    fold_of = np.empty(n, dtype=int)
    fold_of[order] = np.arange(n) % folds
    return fold_of


def _fit_without(analysis: Analysis, is_left_out: np.ndarray) -> Fitted:
    rest = analysis.take(np.flatnonzero(~is_left_out))
    if len(np.unique(rest.cause[rest.cause > 0])) < len(analysis.causes):
        raise DataError("One fold holds all the events of a cause, which has too few to cross-validate.")
    try:
        return estimation.estimate(rest)
    except DataError as error:
        raise DataError(f"The model cannot be fitted without one of the folds. {_MORE_FOLDS} ({error})") from None


def _risks(fitted: Fitted, risk_set: _RiskSet, who: np.ndarray, cause: int | None) -> np.ndarray:
    """The risks by the horizon of the subjects ``who``, from their readings up to the landmark."""
    landmark, horizon = risk_set.pair
    known = risk_set.people.take(who, until=landmark)
    chances = prediction.risks(fitted, known, np.full(len(who), landmark), np.array([horizon]))
    by_cause = chances[:, 0, 1:]  # The chances are subjects by times by states, and state 0 is having no event.
    return by_cause.sum(axis=1) if cause is None else by_cause[:, cause]


def _known_at(analysis: Analysis, people: Histories, landmark: float) -> np.ndarray:
    """By subject: the survival model's terms, any other column that the fit reads, and each marker's last reading.

    These are the covariates of the model of censoring. A subject with no reading yet gets the mean of the others', and
    if nobody has one, all get 0.
    """
    in_survival = analysis.covariates.columns if analysis.covariates else ()
    others = people.constants.drop(columns=list(in_survival))
    other_columns = pd.get_dummies(others).to_numpy(float) if others.size else np.empty((people.n, 0))

    so_far = people.time <= landmark
    last_readings = pd.DataFrame(people.y[so_far]).groupby(people.who[so_far]).last().reindex(range(people.n))
    last_readings = last_readings.fillna(last_readings.mean()).fillna(0)
    return np.column_stack([analysis.z, other_columns, last_readings])
