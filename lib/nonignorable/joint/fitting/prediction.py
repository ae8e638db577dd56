"""What a fitted model implies: each subject's chances of the events, a group's curves, and each subject's path.

Chances have the *states* along an axis: first that of being still free of events, and then that of each cause. Their
``slopes`` are derivatives with respect to the parameters theta, for the delta method.

All times are on the user's own scale. Nobody has an event before the *origin*, which is 0 unless that scale is an age
or a date. A *naive* fit is one of the chapter's shortcuts, which take the readings as exact and have no paths.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.times import same_times
from nonignorable._errors import AssumptionWarning, DataError, suggestion, warn
from nonignorable._progress import progress
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.fitted import Fitted

NO_EVENT = 0  #: The state of being free of events.
_BATCH = 4000  # Subjects times times in one call to the likelihood, which bounds its memory.
_MANY_BATCHES = 10  # From here on they get a progress bar.
_MOST_GROUPS = 12  # A column with more values is surely not a grouping, and their curves could not be told apart.
_EARLY = 0.05  # Of the span of follow-up. A shorter stretch before the first entry is no extrapolation to speak of.
_LEAST_SURVIVAL = 1e-12  # Keeps a ratio of two chances finite.
_EXTRAPOLATES = "rests on the model's form alone, and its limits do not allow for that"


class Batch(NamedTuple):
    """Some subjects' chances."""

    who: np.ndarray  #: their numbers
    chances: np.ndarray  #: subjects by times by states
    slopes: np.ndarray  #: the derivatives of those with respect to theta, along a further axis


class Curve(NamedTuple):
    """A group's average chances."""

    chances: np.ndarray  #: times by states
    slopes: np.ndarray  #: if asked for, their derivatives with respect to theta, along a further axis


# Chances


def batches(n: int, n_times: int) -> Iterator[np.ndarray]:
    """The numbers of ``n`` subjects, some at a time. Each costs ``n_times``, and one more for ``since``."""
    n_batches = min(n, math.ceil(n * (n_times + 1) / _BATCH))
    parts = np.array_split(np.arange(n), n_batches)
    if len(parts) < _MANY_BATCHES:
        yield from parts
        return
    with progress("forecasts", len(parts), "block") as bar:
        for part in parts:
            yield part
            bar.update()


def risks(fitted: Fitted, people: Histories, since: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The chances, as subjects by times by states, given each subject's readings and no event up to their ``since``.

    ``times`` is one row for all, or subjects by times, in any order. At or before ``since``, survival is 1.
    """
    ascending, rank = _ascending(since, times)
    parts = []
    for who in batches(*ascending.shape):
        chances_at = fitted.risks(people.take(who), since[who], ascending[who])
        parts.append(chances_at(fitted.theta))
    chances = np.take_along_axis(np.concatenate(parts), rank[..., None], axis=1)
    return _certain_so_far(chances, since, times)


def sloped_risks(fitted: Fitted, people: Histories, since: np.ndarray, times: np.ndarray) -> Iterator[Batch]:
    """The same with their derivatives, for some subjects at a time. All subjects have the same ``times``."""
    ascending, rank = _ascending(since, times)
    for who in batches(*ascending.shape):
        chances, slopes = fitted.risks_and_slopes(people.take(who), since[who], ascending[who])
        chances = np.take_along_axis(chances, rank[who, :, None], axis=1)
        slopes = np.take_along_axis(slopes, rank[who, :, None, None], axis=1)
        slopes[times <= since[who, None]] = 0
        yield Batch(who, _certain_so_far(chances, since[who], times), slopes)


def standard_errors(slopes: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The delta method, with the parameters along the last axis."""
    variances = ((slopes @ cov) * slopes).sum(axis=-1)
    return np.sqrt(np.maximum(variances, 0))


def _ascending(since: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's times in order and no earlier than ``since``, and where each given time stands among them."""
    later = np.maximum(np.atleast_2d(times), since[:, None])
    order = np.argsort(later, axis=1)
    rank = np.argsort(order, axis=1)  # The inverse permutation.
    return np.take_along_axis(later, order, axis=1), rank


def _certain_so_far(chances: np.ndarray, since: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The chances, with no event at all up to ``since``."""
    is_past = np.atleast_2d(times) <= since[:, None]
    no_event = np.eye(chances.shape[-1])[NO_EVENT]
    return np.where(is_past[..., None], no_event, np.clip(chances, 0, 1))


# Curves of groups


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
    return {value: np.flatnonzero(codes == code) for code, value in enumerate(values.tolist())}


def first_entry(analysis: Analysis) -> float:
    """When the first subject came under follow-up."""
    return float(analysis.start.min())


def curve(
    analysis: Analysis, fitted: Fitted, times: np.ndarray, who: np.ndarray, since: float, with_slopes: bool = False
) -> Curve:
    """The chances of those free of events at ``since``, averaged over the random effects and the covariates of ``who``.

    ``who`` holds subjects' numbers. Their readings are set aside, so that each stands for anyone with their covariates.
    A naive fit has no random effects, and averages over their readings instead. The ``slopes`` hold the mix of
    covariates fixed, and so leave out how `_weights_of_survivors` depends on theta.
    """
    known_until = np.inf if analysis.is_naive else -np.inf  # Keep all the readings, or none.
    people = analysis.histories.take(who, known_until)
    since = max(since, analysis.origin)
    weight = np.ones(len(who))
    if since > analysis.origin or analysis.is_late.any():
        weight = _weights_of_survivors(analysis, fitted, people, analysis.start[who], since)
    if not analysis.is_naive:  # Without readings, subjects differ only in their covariates.
        people, weight = _merge_alike(people, weight)

    share = weight / weight.sum()
    starts = np.full(people.n, since)
    if not with_slopes:
        return Curve(np.tensordot(share, risks(fitted, people, starts, times), axes=1), slopes=np.empty(0))
    chances = []
    slopes = []
    for batch in sloped_risks(fitted, people, starts, times):
        chances.append(np.tensordot(share[batch.who], batch.chances, axes=1))
        slopes.append(np.tensordot(share[batch.who], batch.slopes, axes=1))
    return Curve(np.sum(chances, axis=0), np.sum(slopes, axis=0))


def _weights_of_survivors(
    analysis: Analysis, fitted: Fitted, people: Histories, entry: np.ndarray, since: float
) -> np.ndarray:
    """Weights that make a sample of those who lived to their ``entry`` stand for those who are alive at ``since``.

    The weight is S(since) / S(entry), with S the survival of a subject's own covariates. Dividing by S(entry) restores
    the population from which the entrants came, and multiplying by S(since) keeps its survivors.
    """
    # Survival up to a common start cancels in the ratio. Leaving it out keeps both chances clear of underflow.
    start = np.full(people.n, min(first_entry(analysis), since))
    times = np.column_stack([entry, np.full(people.n, since)])
    survival = np.maximum(risks(fitted, people, start, times)[..., NO_EVENT], _LEAST_SURVIVAL)
    to_entry, to_since = survival.T
    return to_since / to_entry


def _merge_alike(people: Histories, weight: np.ndarray) -> tuple[Histories, np.ndarray]:
    """One subject for each set of covariates, with the weight of all who have it. They share one curve."""
    codes = np.zeros((people.n, 1 + people.constants.shape[1]), dtype=int)  # The extra column allows for no covariates.
    for j, (_, column) in enumerate(people.constants.items()):
        codes[:, j], _ = pd.factorize(column)
    _, first_of_kind, kind = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return people.take(first_of_kind), np.bincount(kind.ravel(), weight)


# Paths


def coefficients(analysis: Analysis, fitted: Fitted, k: int, who: np.ndarray | None = None) -> np.ndarray:
    """The coefficients of marker ``k``'s terms: the mean ones, or a row for each of the fit's subjects ``who``."""
    marker = analysis.markers[k]
    n_before = sum(earlier.x.shape[1] for earlier in analysis.markers[:k])
    places = fitted.places_of("marker")[n_before : n_before + marker.x.shape[1]]
    mean = fitted.estimates[places]
    if who is None:
        return mean
    # marker.random is terms by random terms: it says how each random effect adds to the terms' coefficients.
    departures = fitted.effects[:, effects_of(analysis, k)] @ marker.random.T
    return mean + departures[who]


def effects_of(analysis: Analysis, k: int) -> slice:
    """Where marker ``k``'s random effects stand among all of them."""
    n_before = sum(len(earlier.random_names) for earlier in analysis.markers[:k])
    return slice(n_before, n_before + len(analysis.markers[k].random_names))


def marker_residuals(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """Each measurement of marker ``k`` less the subject's fitted path."""
    people = analysis.histories
    path = (analysis.markers[k].x * coefficients(analysis, fitted, k, people.who)).sum(axis=1)
    return people.y[:, k] - path


def error_variances(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    """Each marker's variance of measurement."""
    # A random term could be named "error" too. The measurement's own label comes later, and so is the one kept.
    estimates = dict(zip(fitted.labels, fitted.estimates, strict=True))
    return np.array([estimates["random", f"var({analysis.prefix(marker.name)}error)"] for marker in analysis.markers])


# The times that a user asks for


def check_times(times: Any, name: str = "times") -> np.ndarray:
    """One time or several, as an array."""
    values = np.ravel(times)
    is_numeric = values.dtype.kind in "iuf"
    if not (is_numeric and len(values) and np.isfinite(values).all() and (values >= 0).all()):
        raise DataError(f"{name} must be finite numbers from 0 up, on the scale of the data's times, not {times!r}.")
    return values.astype(float)


def warn_outside(analysis: Analysis, since: float, times: np.ndarray) -> None:
    """Warn, once, of a forecast over times at which nobody was followed. A ``since`` of 0 means the origin."""
    findings = [
        _before_the_origin(analysis, times),
        _after_follow_up(analysis, times),
        _before_follow_up(analysis, since or analysis.origin),
    ]
    if any(findings):
        warn(" ".join(finding for finding in findings if finding), AssumptionWarning)


def _before_the_origin(analysis: Analysis, times: np.ndarray) -> str | None:
    """For times that all precede the origin, as when someone on the scale of age asks for the risk at 5 years."""
    (origin,), asked = same_times([analysis.origin], times)
    if asked.max() >= origin:
        return None
    return (
        f"The model starts at {analysis.time} = {origin:.6g}, so it has no events by {asked.max():.6g}. Times are on "
        f"the data's own scale: for {asked.max():.6g} after the start, ask for {origin + asked.max():.6g}."
    )


def _after_follow_up(analysis: Analysis, times: np.ndarray) -> str | None:
    (last_followed,), asked = same_times([analysis.end.max()], times)
    if asked.max() <= last_followed:
        return None
    return (
        f"Nobody was followed past {analysis.time} = {last_followed:.6g}, so the forecast for {asked.max():.6g} "
        f"{_EXTRAPOLATES}. Ask for earlier times."
    )


def _before_follow_up(analysis: Analysis, since: float) -> str | None:
    first_followed = first_entry(analysis)
    if first_followed - since <= _EARLY * (analysis.end.max() - first_followed):
        return None
    doubt = _EXTRAPOLATES
    if since < analysis.origin:
        doubt = f"leaves out all risk before the origin, {analysis.origin:.6g}"
    return (
        f"Nobody was followed before {analysis.time} = {first_followed:.6g}, so a forecast from {since:.6g} "
        f"{doubt}. Start later, with alive_at in curves() or a forecast."
    )
