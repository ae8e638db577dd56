"""What a fitted model implies, whichever estimator made it: chances, curves and each subject's path."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.times import same_times
from nonignorable._errors import AssumptionWarning, DataError, suggestion, warn
from nonignorable._progress import progress
from nonignorable.joint.fitting.analysis import Analysis, Fitted, Histories

_BATCH = 4000  # subjects x times in one call to the estimator, which bounds its memory
_MANY_BATCHES, _MOST_GROUPS = 10, 12
_EARLY = 0.05  # of the span of follow-up: a shorter stretch before the first entry is no extrapolation to speak of


def batches(n: int, n_times: int) -> Iterator[np.ndarray]:
    """The numbers of ``n`` subjects, some at a time."""
    parts = np.array_split(np.arange(n), min(n, -(-n * (n_times + 1) // _BATCH)))
    if len(parts) < _MANY_BATCHES:
        yield from parts
        return
    with progress("forecasts", len(parts), "block") as bar:
        for part in parts:
            yield part
            bar.update()


def risks(fitted: Fitted, people: Histories, since: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`Fitted.risks` at the estimate, for times in any order. Nothing happens before ``since``."""
    later, back = _ascending(since, times)
    parts = [fitted.risks(people.take(who), since[who], later[who])(fitted.theta) for who in batches(*later.shape)]
    return _certain_so_far(np.take_along_axis(np.concatenate(parts), back[..., None], axis=1), since, times)


def sloped_risks(
    fitted: Fitted, people: Histories, since: np.ndarray, times: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The same for some subjects at a time: their numbers, their chances, and the derivatives of those."""
    later, back = _ascending(since, times)
    for who in batches(*later.shape):
        found = fitted.risks_and_slopes(people.take(who), since[who], later[who])
        chances, slopes = (each[np.arange(len(who))[:, None], back[who]] for each in found)
        yield who, _certain_so_far(chances, since[who], times), slopes * (times > since[who, None])[..., None, None]


def standard_errors(slopes: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The delta method, with the parameters along the last axis."""
    return np.sqrt(np.maximum(((slopes @ cov) * slopes).sum(axis=-1), 0))


def groups(analysis: Analysis, by: Hashable | None) -> dict[Any, np.ndarray]:
    """The numbers of the subjects with each value of a column."""
    constants = analysis.histories.constants
    if by is None:
        return {"all": np.arange(len(constants))}
    if not isinstance(by, Hashable) or by not in constants:
        hint = suggestion(by, constants) if constants.size else ""
        raise ValueError(f"The model has no covariate {by!r}, so add it to covariates first. {hint}".strip())
    codes, values = pd.factorize(constants[by], sort=True)
    if len(values) > _MOST_GROUPS:
        raise ValueError(
            f"Column {by!r} has {len(values):,} values, and the limit for by is {_MOST_GROUPS}. Use predict_survival()."
        )
    return {value: np.flatnonzero(codes == k) for k, value in enumerate(values.tolist())}


def first_entry(analysis: Analysis) -> float:
    """When the first subject came under follow-up."""
    return float(analysis.start.min())


def curve(
    analysis: Analysis, fitted: Fitted, times: np.ndarray, who: np.ndarray, since: float, with_slopes: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Times by states, averaged over the random effects and the covariates of ``who``; and its derivatives if asked.

    A naive fit averages over their measurements too.
    """
    people = analysis.histories.take(who, np.inf if analysis.is_naive else -np.inf)
    weight: np.ndarray = np.ones(len(who))
    since = max(since, analysis.origin)
    if since > analysis.origin or analysis.is_late.any():
        # The sample is of those who lived to enter, and the curve is for those alive at `since`.
        start = first_entry(analysis)
        ends = np.column_stack([analysis.start[who], np.full(len(who), since)])
        alive = np.maximum(risks(fitted, people, np.full(len(who), min(start, since)), ends)[..., 0], 1e-12)
        weight = alive[:, 1] / alive[:, 0]
    if not analysis.is_naive:  # subjects with the same covariates share one curve
        codes = np.column_stack([*(pd.factorize(column)[0] for _, column in people.constants.items()), 0 * who])
        _, first, kind = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        people, weight = people.take(first), np.bincount(kind.ravel(), weight)
    share, starts = weight / weight.sum(), np.full(people.n, since)
    if not with_slopes:
        return np.tensordot(share, risks(fitted, people, starts, times), 1), np.empty(0)
    batched = sloped_risks(fitted, people, starts, times)
    parts = [[np.tensordot(share[some], each, 1) for each in found] for some, *found in batched]
    return np.sum([part[0] for part in parts], axis=0), np.sum([part[1] for part in parts], axis=0)


def coefficients(analysis: Analysis, fitted: Fitted, k: int, who: np.ndarray | None = None) -> np.ndarray:
    """The coefficients of marker ``k``'s terms: the mean ones, or a row for each of the fit's subjects ``who``."""
    before, marker = analysis.markers[:k], analysis.markers[k]
    first = [part for part, _ in fitted.labels].index("marker") + sum(each.x.shape[1] for each in before)
    mean = fitted.estimates[first:][: marker.x.shape[1]]
    if who is None:
        return mean
    return mean + (fitted.effects[:, effects_of(analysis, k)] @ marker.random.T)[who]


def effects_of(analysis: Analysis, k: int) -> slice:
    """Where marker ``k``'s random effects stand among all of them."""
    first = sum(len(marker.random_names) for marker in analysis.markers[:k])
    return slice(first, first + len(analysis.markers[k].random_names))


def marker_residuals(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """Each measurement of marker ``k`` less the subject's fitted path."""
    people = analysis.histories
    return people.y[:, k] - (analysis.markers[k].x * coefficients(analysis, fitted, k, people.who)).sum(axis=1)


def error_variances(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    """Each marker's variance of measurement."""
    places = {label: at for at, label in enumerate(fitted.labels)}
    at = [places["random", f"var({analysis.prefix(marker.name)}error)"] for marker in analysis.markers]
    return fitted.estimates[at]


def check_times(times: Any, name: str = "times") -> np.ndarray:
    """One time or several, as an array."""
    values = np.ravel(times)
    if values.dtype.kind not in "iuf" or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{name} must be finite numbers from 0 up, counted from the start of follow-up, not {times!r}.")
    return values.astype(float)


def warn_outside(analysis: Analysis, since: float, times: np.ndarray) -> None:
    """Warn, once, of a forecast over times at which nobody was followed. A ``since`` of 0 means the origin."""
    (last,), (asked,) = same_times([analysis.end.max()], [times.max()])
    first = first_entry(analysis)
    since = since or analysis.origin
    doubt = "rests on the model's form alone, and its limits do not allow for that"
    findings = []
    if asked > last:
        findings.append(
            f"Nobody was followed past {analysis.time} = {last:.6g}, so the forecast for {asked:.6g} {doubt}. "
            "Ask for earlier times."
        )
    if first - since > _EARLY * (last - first):
        if since < analysis.origin:
            doubt = f"leaves out all risk before the origin, {analysis.origin:.6g}"
        findings.append(
            f"Nobody was followed before {analysis.time} = {first:.6g}, so a forecast from {since:.6g} {doubt}. "
            "Start later, with alive_at in curves() or a forecast."
        )
    if findings:
        warn(" ".join(findings), AssumptionWarning)


def _ascending(since: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's times in order and no earlier than ``since``, and the places to which they go back."""
    later = np.maximum(np.atleast_2d(times), since[:, None])
    return np.sort(later, axis=1), np.argsort(np.argsort(later, axis=1), axis=1)


def _certain_so_far(chances: np.ndarray, since: np.ndarray, times: np.ndarray) -> np.ndarray:
    past = (np.atleast_2d(times) <= since[:, None])[..., None]
    return np.where(past, np.arange(chances.shape[-1]) == 0, np.clip(chances, 0, 1))
