"""From a user's history or new rows to tables of forecasts. Limits lie ``z`` standard errors out, on some scale.

`read` checks a history, and `prediction` computes the chances. Those are subjects by times by *states*: first no event,
and then each cause. Their standard errors come by the delta method, from their ``slopes`` in the parameters theta.

A *history* is a table of visits, for subjects who need not have been in the fit. A *naive* fit is one of the chapter's
shortcuts, which take the readings as exact. See "A forecast for one patient" on the practice page.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame, take_columns
from nonignorable._data.formulas import columns_in
from nonignorable._data.labels import factorize, match_labels
from nonignorable._data.rows import Rows
from nonignorable._data.sums import sum_by_subject
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing, warn
from nonignorable.joint.fitting import prediction, tables
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.kernel import with_slopes

_TINY = np.finfo(float).tiny  # Stands in for 0 in a logarithm or a denominator.


class Request(NamedTuple):
    """Subjects to forecast."""

    rows: Rows  #: the checked history, by subject and time. It has their ``ids``, and its own order of subjects
    people: Histories  #: their covariates, and the visits that have a reading: ``who``, ``time`` and ``y`` by markers
    since: np.ndarray  #: when each was last known to be free of events
    times: np.ndarray  #: those to forecast for, which are the same for all


# Reading a history


def read(analysis: Analysis, history: pd.DataFrame, times: np.ndarray, alive_at: Any) -> Request:
    """Check a history. A blank marker is a visit at which it was not measured.

    Without ``alive_at``, a subject is known to be free of events up to their last visit, even if it is blank.
    """
    rows = _checked_rows(analysis, as_frame(history, "history"))
    readings = [marker.outcome.values(rows) for marker in analysis.markers]
    people = tables.histories(rows, analysis.time, readings, list(analysis.histories.constants))

    if alive_at is None:
        last_rows = rows.starts[1:] - 1  # Each is just before the next subject's first.
        since = np.maximum(people.time[last_rows], 0)  # A reading may come before time 0, and follow-up may not.
    else:
        since = np.full(people.n, _checked_alive_at(alive_at, rows, people, analysis.time))

    is_seen = ~np.isnan(people.y)
    if analysis.is_naive:
        lacks_a_marker = (sum_by_subject(is_seen, people.who, people.n) == 0).any(axis=1)
        rows.refuse(lacks_a_marker[people.who], "A marker is never measured", "A naive fit needs a value of each.")
    kept = is_seen.any(axis=1)
    measured = Histories(people.who[kept], people.time[kept], people.y[kept], people.constants)
    return Request(rows, measured, since, times)


def _checked_rows(analysis: Analysis, history: pd.DataFrame) -> Rows:
    constants = list(analysis.histories.constants)  # The names of the columns that the model reads, besides time.
    for name, column in take_columns(history, [analysis.subject, analysis.time, *constants], "history").items():
        codes, _ = factorize(column)
        is_blank = codes < 0
        if is_blank.any():
            blank_rows = listing(history.index[is_blank])
            raise DataError(f"Column {name!r} is missing in the history's rows {blank_rows}. Fill it in.")
    names = [marker.name for marker in analysis.markers]
    rows = tables.measurements(history, analysis.subject, analysis.time, names, blanks=True, other=constants)

    # Evaluate each formula once on the user's own index, so that an error names the rows that it cannot read.
    on_own_index = rows.frame.set_axis(history.index[rows.position])
    for terms in [analysis.covariates, *(marker.terms for marker in analysis.markers)]:
        if terms is not None:
            terms.matrix(on_own_index)
    return rows


def _checked_alive_at(alive_at: Any, rows: Rows, people: Histories, time: Hashable) -> float:
    if np.ndim(alive_at) > 0:
        raise ValueError(f"alive_at must be one time for all the subjects, not {alive_at!r}.")
    # A visit that differs from alive_at only by rounding must not count as later.
    measured_at, (since,) = same_times(people.time, prediction.check_times(alive_at, "alive_at"))
    problem = f"Column {time!r} has a measurement after alive_at={since:g}"
    rows.refuse(measured_at > since, problem, "Pass only the history up to that time.")
    return since


# Tables for subjects and for groups


def survival(analysis: Analysis, fitted: Fitted, request: Request, z: float) -> pd.DataFrame:
    """The chance of no event, by subject and time."""
    chances, se = _chances_and_errors(analysis, fitted, request)
    no_event = chances[..., 0]
    lower, upper = _survival_limits(no_event, se[..., 0], z)
    return _table(analysis, request, {}, survival=no_event, lower=lower, upper=upper)


def incidence(analysis: Analysis, fitted: Fitted, request: Request, z: float) -> pd.DataFrame:
    """The risk by subject, time and cause."""
    chances, se = _chances_and_errors(analysis, fitted, request)
    risk = chances[..., 1:]
    lower, upper = _risk_limits(risk, se[..., 1:], z)
    return _table(analysis, request, {"cause": analysis.causes}, incidence=risk, lower=lower, upper=upper)


def markers(analysis: Analysis, fitted: Fitted, request: Request, z: float, measured: bool = False) -> pd.DataFrame:
    """The true value by subject, time and marker. Its variance is the path's own, plus that of its estimated mean.

    If it is to be ``measured``, the variance of the error is added too.
    """
    means = []
    variances = []
    for who in prediction.batches(request.people.n, n_times=1):  # One integral serves all of a subject's times.
        times = np.tile(request.times, (len(who), 1))
        paths = fitted.paths(request.people.take(who), request.since[who], times)
        moments, slopes = with_slopes(paths, fitted.theta)
        own_mean, own_variance = moments  # Each is subjects by times by markers.
        mean_slopes, _ = slopes
        se_of_mean = prediction.standard_errors(mean_slopes, _cov(analysis, fitted))
        means.append(own_mean)
        variances.append(own_variance + se_of_mean**2)
    mean = np.concatenate(means)
    variance = np.concatenate(variances)
    if measured:
        variance += prediction.error_variances(analysis, fitted)
    se = np.sqrt(variance)
    names = {"marker": [marker.name for marker in analysis.markers]}
    return _table(analysis, request, names, estimate=mean, se=se, lower=mean - z * se, upper=mean + z * se)


def curves(
    analysis: Analysis, fitted: Fitted, times: np.ndarray, by: Hashable | None, alive_at: float, z: float
) -> pd.DataFrame:
    """Each group's chance of each state at each time."""
    if np.ndim(alive_at) > 0:
        raise ValueError(f"alive_at must be one time, not {alive_at!r}.")
    since = prediction.check_times(alive_at, "alive_at").item()
    prediction.warn_outside(analysis, since, times)
    states = ["survival", *analysis.causes]
    by_group = []
    for group, who in prediction.groups(analysis, by).items():
        chances, slopes = prediction.curve(analysis, fitted, times, who, since, with_slopes=True)
        se = prediction.standard_errors(slopes, _cov(analysis, fitted))
        lower, upper = _risk_limits(chances, se, z)
        # The first state is not a risk, and has limits of its own.
        lower[:, 0], upper[:, 0] = _survival_limits(chances[:, 0], se[:, 0], z)
        columns = {
            "group": group,
            "time": times.repeat(len(states)),
            "state": states * len(times),
            "estimate": chances.ravel(),
            "se": se.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
        }
        by_group.append(pd.DataFrame(columns))
    return pd.concat(by_group, ignore_index=True)


def _cov(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    """The covariance of theta, or NaN if no standard errors were asked for."""
    return fitted.cov if analysis.se else np.full_like(fitted.cov, np.nan)


def _chances_and_errors(analysis: Analysis, fitted: Fitted, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Both as subjects by times by states."""
    chances = []
    errors = []
    for batch in prediction.sloped_risks(fitted, request.people, request.since, request.times):
        chances.append(batch.chances)
        errors.append(prediction.standard_errors(batch.slopes, _cov(analysis, fitted)))
    return np.concatenate(chances), np.concatenate(errors)


def _survival_limits(chance: np.ndarray, se: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper limits for a chance of no event, symmetric on the log(-log) scale.

    With H = -log(chance), the standard error of log H is se / (chance * H). Multiplying H by exp(z * that) raises the
    chance to the same power.
    """
    with np.errstate(all="ignore"):
        cumulative_hazard = -np.log(np.maximum(chance, _TINY))
        se_of_log_hazard = se / np.maximum(chance * cumulative_hazard, _TINY)
        power = np.exp(z * se_of_log_hazard)
        lower = chance**power
        upper = chance ** (1 / power)
    return np.where(np.isnan(se), np.nan, lower), np.where(np.isnan(se), np.nan, upper)


def _risk_limits(risk: np.ndarray, se: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The same for a risk, through the chance of escaping it."""
    lower, upper = _survival_limits(1 - risk, se, z)
    return 1 - upper, 1 - lower


def _table(analysis: Analysis, request: Request, inner: dict[str, Any], **columns: np.ndarray) -> pd.DataFrame:
    """Arrays of subjects by times by the ``inner`` labels as one frame, with the subjects in the order given."""
    order = request.rows.order_given
    levels = [request.rows.ids[order].tolist(), request.times, *inner.values()]
    index = pd.MultiIndex.from_product(levels, names=[analysis.subject, analysis.time, *inner])
    return pd.DataFrame({name: values[order].ravel() for name, values in columns.items()}, index)


# A marker at new rows


def levels(analysis: Analysis, fitted: Fitted, new_data: pd.DataFrame, k: int, subject_specific: bool) -> np.ndarray:
    """Marker ``k`` at each new row: the mean path's value, or that of each subject's own path.

    A subject of the fit has the path that it found for them. A new subject's path is forecast from their rows here.
    """
    terms = analysis.markers[k].terms
    assert terms is not None
    x = terms.matrix(new_data)
    if not subject_specific:
        return x @ prediction.coefficients(analysis, fitted, k)

    # A subject is new if the fit does not know them, and they come with a reading.
    ids = take_columns(new_data, [analysis.subject], "new data")[analysis.subject]
    reading_columns = [name for name in columns_of_markers(analysis) if name in new_data]
    has_reading = new_data[reading_columns].notna().any(axis=1).to_numpy(bool)
    is_unknown = match_labels(ids, analysis.rows.ids) < 0  # A match is a position, or -1 if there is none.
    comes_with_reading = match_labels(ids, ids[has_reading].unique()) >= 0
    is_new = is_unknown & comes_with_reading

    values = np.empty(len(new_data))
    own = prediction.coefficients(analysis, fitted, k, numbers(analysis, ids[~is_new]))
    values[~is_new] = (x[~is_new] * own).sum(axis=1)
    _warn_of_unused(analysis, new_data[has_reading & ~is_new], reading_columns)
    if is_new.any():
        request = read(analysis, new_data[has_reading & is_new], times=np.empty(0), alive_at=None)
        # Each new row becomes a copy of its subject, with the one time of that row.
        who = match_labels(ids[is_new], request.rows.ids)
        times = np.asarray(new_data[analysis.time][is_new], dtype=float)[:, None]
        paths = fitted.paths(request.people.take(who), request.since[who], times)
        mean, _ = paths(fitted.theta)
        values[is_new] = mean[:, 0, k]
    return values


def columns_of_markers(analysis: Analysis) -> list[str]:
    """The data columns that the formulas' left sides read."""
    names = []
    for marker in analysis.markers:
        names += columns_in(marker.name)
    return list(dict.fromkeys(names))


def numbers(analysis: Analysis, ids: pd.Series) -> np.ndarray:
    """The numbers, from 0, by which the fit knows the subjects with these ids."""
    who = match_labels(ids, analysis.rows.ids)
    if (who < 0).any():
        raise DataError(
            f"The fit has no subject {listing(ids[who < 0].unique())}. Give ids that it used, or pass a new subject's "
            "measurements to predict_marker()."
        )
    return who


def _warn_of_unused(analysis: Analysis, new_data: pd.DataFrame, columns: Sequence[str]) -> None:
    """Warn if fitted subjects come with readings, in these columns, that the fit did not have."""
    if not len(new_data):
        return
    rows = analysis.rows
    who = match_labels(new_data[analysis.subject], rows.ids)
    in_fit = pd.MultiIndex.from_arrays([rows.subject, *(rows.values(name) for name in columns)])
    given = pd.MultiIndex.from_arrays([who, *(new_data[name] for name in columns)])
    if not given.isin(in_fit).all():
        warn(
            "These subjects were in the fit, so predict uses the measurements that they had there, and not the "
            "others given here. For a forecast from this history, use predict_marker().",
            UserWarning,
        )
