"""Pieces that every joint model needs, of one marker or several: the trajectory, the baseline, and parameters' names.

A *trajectory* is the chapter's w(t): the p terms of a marker's path, of which q have a random effect. The search does
best with *working* terms, which are linear combinations of the user's with a mean square of 1 and no correlation. If x
is the user's model matrix, the working one is ``x @ back``, and so the user's coefficients are ``back @`` the working
ones. ``whiten`` returns both that matrix and ``back``.

A baseline is `Parametric` (exponential, Weibull or log-logistic) or `Flexible` (steps or a spline, between ``knots``).
Each counts time in multiples of a ``unit``, which is the median time of an event.

`Histories` holds the readings in rows, sorted by the subject's number ``who`` and then by ``time``.
"""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.formulas import Terms
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError, check_count
from nonignorable.joint.fitting.analysis import Analysis, Histories, Marker
from nonignorable.joint.maths.baselines import Flexible, Parametric

Baseline = Parametric | Flexible

_USUAL_KNOTS = 5  # A convention, which allows a few bends.
_MOST_KNOTS = 30  # More is surely a mistake, and each knot adds a set of nodes to every integral over time.
_ROUNDING = 1e-8  # In columns that are scaled to a mean square of 1.
_INSTANT = 1e-30  # Of a typical time. It stands in for a follow-up of length 0, whose log has no value.


@dataclass(frozen=True)
class Trajectory:
    """The marker's terms. Their working versions are orthonormal, and the first q of them span the random terms."""

    terms: Terms
    time: Hashable  #: the name of the column of time
    back: np.ndarray  #: from working coefficients to the user's
    random_names: tuple[str, ...]
    random_back: np.ndarray  #: from working random effects to the user's
    #: The working coefficients of the path that is 1 at all times. The marker is centred for the search, and its mean
    #: times this puts it back. All zeros means that the terms cannot make a constant, so the marker is not centred.
    constant: np.ndarray

    def at(self, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The working terms of the subjects ``who`` at the times ``t``, as terms by times."""
        if not len(t):
            return np.empty((len(self.back), 0))
        try:
            x = self.terms.matrix(people.frame(who, t, self.time, self.terms.columns))
        except DataError as error:
            start = people.origin
            stop = people.origin + t.max()
            raise DataError(
                f"The trajectory must be defined at every time from just after {start:.6g} to {stop:.6g}, and is not. "
                f"For a spline use ns(...), or give bs(...) a lower_bound of {start:.6g} and a late upper_bound. "
                f"({error})"
            ) from None
        return self.back.T @ x.T


def trajectory(marker: Marker, time: Hashable) -> Trajectory:
    """The marker's working terms, of which the first q span the random ones.

    ``marker.x`` is visits by terms, and ``marker.x @ marker.random`` is visits by random terms.
    """
    assert marker.terms is not None
    q = len(marker.random_names)
    x, back = whiten(marker.x, marker.terms.names, "marker's model")
    are_all_random = np.array_equal(marker.random, np.eye(len(back)))
    if are_all_random:  # Whitening the same columns again would give the same.
        random_x = x
        random_back = back
    else:
        random_x, random_back = whiten(marker.x @ marker.random, marker.random_names, "random part")

    # random_x is x @ coordinates, and both are orthonormal, so the q columns of `coordinates` are orthonormal too.
    # QR adds further columns to make a rotation. It may flip the first q, as the +-1 on its triangle's diagonal show.
    coordinates = x.T @ random_x / len(x)
    rotation, triangle = np.linalg.qr(coordinates, mode="complete")
    rotation[:, :q] *= np.sign(np.diag(triangle))

    constant = x.mean(axis=0)  # The regression of 1 on orthonormal columns.
    if not np.allclose(x @ constant, 1, rtol=0, atol=_ROUNDING):
        constant = np.zeros(len(constant))
    return Trajectory(
        terms=marker.terms,
        time=time,
        back=back @ rotation,
        random_names=marker.random_names,
        random_back=random_back,
        constant=rotation.T @ constant,
    )


def latest_rows(people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The row of each subject's latest measurement at or before ``t``, or else of their first.

    Each subject in ``who`` must have a measurement. A time may be infinite, to ask for the last of all.
    """
    # Complex numbers sort by their real part and then by their imaginary part, so one search finds subject and time.
    measured = people.who + 1j * people.time
    wanted = who + 1j * np.minimum(t, people.time.max())  # 1j * inf would have NaN for its real part.
    first_rows = np.searchsorted(people.who, who)
    return np.maximum(np.searchsorted(measured, wanted, side="right") - 1, first_rows)


def positive_ends(end: np.ndarray, baseline: Baseline) -> np.ndarray:
    """The ends of follow-up, with an instant in place of 0."""
    return np.maximum(end, _INSTANT * baseline.unit)


def baseline_of(analysis: Analysis, event_times: np.ndarray) -> Baseline:
    """The baseline for one cause's ``event_times``. By default its knots are their quantiles.

    These times, like those of the ``analysis``, count from the model's origin. Knots that the user gave do not.
    """
    form = analysis.baseline
    unit = float(np.median(event_times))
    if not analysis.has_knots:
        if analysis.knots is not None:
            raise ValueError('knots belong to baseline="steps" or "spline". Leave them out.')
        return Parametric(form, analysis.link == "odds", unit)

    origin = analysis.histories.origin
    if analysis.knots is None:
        knots = _knots_at_quantiles(form, _USUAL_KNOTS, event_times)
    elif isinstance(analysis.knots, numbers.Number):
        knots = _knots_at_quantiles(form, analysis.knots, event_times)
    else:
        knots = _given_knots(form, analysis.knots, event_times, origin)
    return Flexible(form, knots, unit, origin)


def _fewest_knots(form: str) -> int:
    return 1 if form == "steps" else 2


def _knots_at_quantiles(form: str, count: Any, event_times: np.ndarray) -> np.ndarray:
    """A spline's knots include the first and the last event. Steps change only between them."""
    check_count("knots", count, _fewest_knots(form), _MOST_KNOTS)
    levels = np.linspace(0, 1, count) if form == "spline" else np.linspace(0, 1, count + 2)[1:-1]
    knots = np.unique(np.quantile(event_times, levels, method="inverted_cdf"))
    if form == "steps":
        knots = knots[knots < event_times.max()]
    if len(knots) < _fewest_knots(form):
        raise DataError(f"The events fall at too few distinct times for baseline={form!r}. Choose a parametric one.")
    return knots


def _given_knots(form: str, given: Any, event_times: np.ndarray, origin: float) -> np.ndarray:
    """The user's knots, checked, and counted from the origin."""
    knots = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), dtype=float) - origin
    fewest = _fewest_knots(form)
    is_increasing = (np.diff(knots, prepend=0) > 0).all() and np.isfinite(knots).all()
    is_text = isinstance(given, str)  # "3" could mean a count or a time.
    if is_text or not (fewest <= len(knots) <= _MOST_KNOTS and is_increasing):
        wanted = f"increasing times after the origin, {origin:g}" if origin else "increasing positive times"
        raise ValueError(f"knots must be a count, or {fewest} to {_MOST_KNOTS} {wanted}, not {given!r}.")
    if form == "steps":
        events_in_step = np.bincount(np.searchsorted(knots, event_times), minlength=len(knots) + 1)
        empty_starts = np.append(0, knots)[events_in_step == 0]
        if len(empty_starts):
            raise DataError(f"The step after {origin + empty_starts[0]:g} has no events. Remove a knot.")
    return knots


def labels(
    *,
    causes: Sequence[str],
    effects: Sequence[str],
    baselines: Sequence[Baseline],
    markers: Sequence[str],
    trajectories: Sequence[Trajectory],
    correlated: Sequence[Sequence[int]] = (),
) -> list[tuple[str, str]]:
    """The part and term of each parameter, which name its row in ``tidy()``.

    ``effects`` names one cause's coefficients in the survival model. ``correlated`` holds the numbers of each pair of
    markers whose errors are correlated.
    """
    parts: dict[str, list[str]] = {"outcome": [], "baseline": [], "marker": [], "random": []}
    for prefix, baseline in zip(prefixes(causes), baselines, strict=True):
        parts["outcome"] += [prefix + name for name in effects]
        parts["baseline"] += [prefix + name for name in baseline.names]

    random_effects = []
    errors = []
    for prefix, path in zip(prefixes(markers), trajectories, strict=False):  # A naive fit has no trajectories.
        parts["marker"] += [prefix + name for name in path.terms.names]
        random_effects += [prefix + name for name in path.random_names]
        errors.append(prefix + "error")
    for k, name in enumerate(random_effects):
        parts["random"] += [f"cov({earlier}, {name})" for earlier in random_effects[:k]]
        parts["random"].append(f"var({name})")
    if errors:
        parts["random"] += [f"var({name})" for name in errors]
        parts["random"] += [f"cov({errors[one]}, {errors[other]})" for one, other in correlated]
    return [(part, term) for part, terms in parts.items() for term in terms]


def prefixes(names: Sequence[str]) -> list[str]:
    """What the terms of each cause or marker start with. One that is alone goes unnamed."""
    return [f"{name}: " for name in names] if len(names) > 1 else [""]
