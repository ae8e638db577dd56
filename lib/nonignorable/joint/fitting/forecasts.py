"""From a user's history or new rows to tables of forecasts, with their limits."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame, take_columns
from nonignorable._data.formulas import columns_in
from nonignorable._data.labels import factorize, match_labels
from nonignorable._data.rows import Rows
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing, warn
from nonignorable.joint.fitting import prediction, tables
from nonignorable.joint.fitting.analysis import Analysis, Fitted, Histories, with_slopes


class Request(NamedTuple):
    """Subjects to forecast."""

    rows: Rows
    people: Histories
    since: np.ndarray  #: when each was last known to be free of events
    times: np.ndarray


def read(analysis: Analysis, history: pd.DataFrame, times: np.ndarray, alive_at: Any) -> Request:
    """Check a history. A blank marker is a visit at which it was not measured."""
    history, time, constants = as_frame(history, "history"), analysis.time, list(analysis.histories.constants)
    for name, column in take_columns(history, [analysis.subject, time, *constants], "history").items():
        if (blank := factorize(column)[0] < 0).any():
            raise DataError(
                f"Column {name!r} is missing in the history's rows {listing(history.index[blank])}. Fill it in."
            )
    names = [marker.name for marker in analysis.markers]
    rows = tables.measurements(history, analysis.subject, time, names, blanks=True, other=constants)
    people = tables.histories(rows, time, [marker.outcome.values(rows) for marker in analysis.markers], constants)
    for terms in filter(None, [analysis.covariates, *(marker.terms for marker in analysis.markers)]):
        terms.matrix(rows.frame.set_axis(history.index[rows.position]))  # which names the rows that it cannot read
    since, seen = np.maximum(people.time[rows.starts[1:] - 1], 0), ~np.isnan(people.y)
    if alive_at is not None:
        if np.ndim(alive_at) > 0:
            raise ValueError(f"alive_at must be one time for all the subjects, not {alive_at!r}.")
        measured, (at,) = same_times(people.time, prediction.check_times(alive_at, "alive_at"))
        problem = f"Column {time!r} has a measurement after alive_at={at:g}"
        rows.refuse(measured > at, problem, "Pass only the history up to that time.")
        since = np.full(people.n, at)
    if analysis.is_naive:
        lacking = np.add.reduceat(seen, rows.starts[:-1]).min(axis=1) == 0
        rows.refuse(lacking[people.who], "A marker is never measured", "A naive fit needs a value of each.")
    kept = seen.any(axis=1)
    return Request(rows, Histories(people.who[kept], people.time[kept], people.y[kept], people.constants), since, times)


def survival(analysis: Analysis, fitted: Fitted, asked: Request, z: float) -> pd.DataFrame:
    """The chance of no event, by subject and time."""
    chance, se = (each[..., 0] for each in _risks(analysis, fitted, asked))
    lower, upper = _limits(chance, se, z)
    return _table(analysis, asked, {}, survival=chance, lower=lower, upper=upper)


def incidence(analysis: Analysis, fitted: Fitted, asked: Request, z: float) -> pd.DataFrame:
    """The risk by subject, time and cause."""
    risk, se = (each[..., 1:] for each in _risks(analysis, fitted, asked))
    upper, lower = 1 - np.array(_limits(1 - risk, se, z))
    return _table(analysis, asked, {"cause": analysis.causes}, incidence=risk, lower=lower, upper=upper)


def markers(analysis: Analysis, fitted: Fitted, asked: Request, z: float, measured: bool = False) -> pd.DataFrame:
    """The true value by subject, time and marker. Its variance is the path's own, plus that of its estimated mean."""
    parts = []
    for who in prediction.batches(asked.people.n, 1):
        paths = fitted.paths(asked.people.take(who), asked.since[who], np.tile(asked.times, (len(who), 1)))
        (mean, variance), slopes = with_slopes(paths, fitted.theta)
        parts.append([mean, variance + prediction.standard_errors(slopes[0], _cov(analysis, fitted)) ** 2])
    mean, variance = map(np.concatenate, zip(*parts, strict=True))
    se = np.sqrt(variance + measured * prediction.error_variances(analysis, fitted))
    names = {"marker": [marker.name for marker in analysis.markers]}
    return _table(analysis, asked, names, estimate=mean, se=se, lower=mean - z * se, upper=mean + z * se)


def curves(
    analysis: Analysis, fitted: Fitted, times: np.ndarray, by: Hashable | None, alive_at: float, z: float
) -> pd.DataFrame:
    """Each group's chance of each state at each time."""
    if np.ndim(alive_at) > 0:
        raise ValueError(f"alive_at must be one time, not {alive_at!r}.")
    since, states, found = prediction.check_times(alive_at, "alive_at")[0], ["survival", *analysis.causes], []
    prediction.warn_outside(analysis, since, times)
    for value, who in prediction.groups(analysis, by).items():
        chances, slopes = prediction.curve(analysis, fitted, times, who, since, with_slopes=True)
        se, is_event = prediction.standard_errors(slopes, _cov(analysis, fitted)), np.arange(len(states)) > 0
        limits = np.array(_limits(np.where(is_event, 1 - chances, chances), se, z))
        lower, upper = np.where(is_event, 1 - limits[::-1], limits)
        keys = {"group": value, "time": times.repeat(len(states)), "state": states * len(times)}
        columns = {"estimate": chances, "se": se, "lower": lower, "upper": upper}
        found.append(pd.DataFrame({**keys, **{name: values.ravel() for name, values in columns.items()}}))
    return pd.concat(found, ignore_index=True)


def levels(analysis: Analysis, fitted: Fitted, new: pd.DataFrame, k: int, own: bool) -> np.ndarray:
    """Marker ``k`` at each new row: the mean, or each subject's ``own``."""
    terms = analysis.markers[k].terms
    assert terms is not None
    x = terms.matrix(new)
    if not own:
        return x @ prediction.coefficients(analysis, fitted, k)
    ids = take_columns(new, [analysis.subject], "new data")[analysis.subject]
    read_by = list(dict.fromkeys(name for marker in analysis.markers for name in columns_in(marker.name)))
    has_reading = np.any([new[name].notna() if name in new else np.zeros(len(new)) for name in read_by], axis=0)
    is_new = (_find(analysis.rows, ids) < 0) & (match_labels(ids, ids[has_reading].unique()) >= 0)
    values, who = np.empty(len(new)), numbers(analysis, ids[~is_new])
    values[~is_new] = (x[~is_new] * prediction.coefficients(analysis, fitted, k, who)).sum(axis=1)
    _warn_of_unused(analysis, new[has_reading & ~is_new], read_by)
    if is_new.any():
        asked = read(analysis, new[has_reading & is_new], np.empty(0), None)
        who, times = _find(asked.rows, ids[is_new]), np.asarray(new[analysis.time][is_new], dtype=float)[:, None]
        values[is_new] = fitted.paths(asked.people.take(who), asked.since[who], times)(fitted.theta)[0][:, 0, k]
    return values


def numbers(analysis: Analysis, ids: pd.Series) -> np.ndarray:
    """The fit's numbers for some of its subjects."""
    if ((who := _find(analysis.rows, ids)) < 0).any():
        raise DataError(
            f"The fit has no subject {listing(ids[who < 0].unique())}. Give ids that it used, or pass a new subject's "
            "measurements to predict_marker()."
        )
    return who


def _find(rows: Rows, ids: pd.Series) -> np.ndarray:
    return match_labels(ids, rows.ids)


def _warn_of_unused(analysis: Analysis, new: pd.DataFrame, columns: Sequence[str]) -> None:
    """Warn if fitted subjects come with measurements that the fit did not have."""
    if len(new):
        rows, columns = analysis.rows, [name for name in columns if name in new]
        fitted = pd.MultiIndex.from_arrays([rows.subject, *(rows.values(name) for name in columns)])
        given = pd.MultiIndex.from_arrays([_find(rows, new[analysis.subject]), *(new[name] for name in columns)])
        if not given.isin(fitted).all():
            warn(
                "These subjects were in the fit, so predict uses the measurements that they had there, and not the "
                "others given here. For a forecast from this history, use predict_marker().",
                UserWarning,
            )


def _cov(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    return fitted.cov if analysis.se else np.full_like(fitted.cov, np.nan)


def _risks(analysis: Analysis, fitted: Fitted, asked: Request) -> tuple[np.ndarray, np.ndarray]:
    parts = [
        (chances, prediction.standard_errors(slopes, _cov(analysis, fitted)))
        for _, chances, slopes in prediction.sloped_risks(fitted, asked.people, asked.since, asked.times)
    ]
    chances, se = map(np.concatenate, zip(*parts, strict=True))
    return chances, se


def _limits(survival: np.ndarray, se: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper limits for a chance of no event, symmetric on the log(-log) scale."""
    with np.errstate(all="ignore"):
        stretch = np.exp(z * se / np.maximum(-survival * np.log(np.maximum(survival, 1e-300)), 1e-300))
        lower, upper = survival**stretch, survival ** (1 / stretch)
    return np.where(np.isnan(se), np.nan, lower), np.where(np.isnan(se), np.nan, upper)


def _table(analysis: Analysis, asked: Request, inner: dict[str, Any], **columns: np.ndarray) -> pd.DataFrame:
    """Arrays of subjects by times by the ``inner`` labels as one frame, with the subjects in the order given."""
    order, names = asked.rows.order_given, [analysis.subject, analysis.time, *inner]
    index = pd.MultiIndex.from_product([asked.rows.ids[order].tolist(), asked.times, *inner.values()], names=names)
    return pd.DataFrame({name: values[order].ravel() for name, values in columns.items()}, index)
