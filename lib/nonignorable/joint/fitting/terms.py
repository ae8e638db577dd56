"""The paper's model on a working scale: from histories to the likelihood's arrays, and from its parameters back."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import Terms
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError, check_count
from nonignorable.joint.fitting.analysis import Analysis, Histories, Marker
from nonignorable.joint.fitting.separation import Direction
from nonignorable.joint.maths import likelihood
from nonignorable.joint.maths.baselines import Flexible, Parametric
from nonignorable.joint.maths.quadrature import time_nodes

MOST_RANDOM, MOST_KNOTS = 4, 30
#: Ever finer rules: the time nodes in a panel, and the Hermite nodes for each of 0 to 4 random effects.
RULES = ((16, (1, 7, 5, 5, 5)), (20, (1, 15, 9, 7, 7)), (32, (1, 31, 17, 11, 9)), (48, (1, 61, 31, 15, 11)))


class Slices(NamedTuple):
    """Where each kind of parameter stands in theta. The last three are empty under a naive method."""

    beta_x: slice
    beta_z: slice
    alpha: slice
    gamma: slice
    lower: slice  #: the lower triangle of L, by rows
    log_error: slice

    @property
    def survival(self) -> slice:
        return slice(self.alpha.stop)


class Subjects(NamedTuple):
    """Histories, with what the likelihood needs of them on the working scale."""

    people: Histories
    y: np.ndarray
    gram: np.ndarray
    z: np.ndarray

    def take(self, who: np.ndarray) -> "Subjects":
        """The subjects numbered ``who``, who may repeat."""
        return Subjects(self.people.take(who), self.y[self.people.rows_of(who)[0]], self.gram[who], self.z[who])


@dataclass(frozen=True)
class Trajectory:
    """The marker's terms. Their working versions are orthonormal, and the first q of them span the random terms."""

    terms: Terms
    time: Hashable
    back: np.ndarray  #: from working coefficients to the user's
    random_names: tuple[str, ...]
    random_back: np.ndarray
    constant: np.ndarray  #: the working coefficients of the constant 1, or zeros if the terms cannot make it

    def at(self, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The working terms of the subjects ``who`` at the times ``t``, as terms by times."""
        if not len(t):
            return np.empty((len(self.back), 0))
        try:
            return self.back.T @ self.terms.matrix(people.frame(who, t, self.time)).T
        except DataError as error:
            start, stop = people.origin, people.origin + t.max()
            raise DataError(
                f"The trajectory must be defined at every time from just after {start:.6g} to {stop:.6g}, and is not. "
                f"For a spline use ns(...), or give bs(...) a lower_bound of {start:.6g} and a late upper_bound. "
                f"({error})"
            ) from None


@dataclass(frozen=True)
class Model:
    """One marker, whose current value acts on one kind of event. All that a fit and its predictions share."""

    method: str
    odds: bool
    baseline: Parametric | Flexible
    trajectory: Trajectory | None  #: None for a naive method
    origin: float  #: the working marker is (y - origin) / unit
    unit: float
    covariates: Terms | None
    z_origin: np.ndarray
    z_back: np.ndarray

    @property
    def q(self) -> int:
        return len(self.trajectory.random_names) if self.trajectory else 0

    @cached_property
    def slices(self) -> Slices:
        p = len(self.trajectory.back) if self.trajectory else 0
        sizes = 1, len(self.z_origin), len(self.baseline.names), p, self.q * (self.q + 1) // 2, int(p > 0)
        return Slices(*(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))))

    def sample(self, analysis: Analysis) -> Subjects:
        """The subjects of the fit, whose terms are already known."""
        x = analysis.markers[0].x
        return self._scaled(analysis.histories, x @ self.trajectory.back if self.trajectory else x, analysis.z)

    def subjects(self, people: Histories) -> Subjects:
        """Any subjects."""
        x = self.trajectory.at(people, people.who, people.time).T if self.trajectory else people.y[:, :0]
        z = self.covariates.matrix(people.constants)[:, 1:] if self.covariates else np.empty((people.n, 0))
        return self._scaled(people, x, z)

    def _scaled(self, people: Histories, x: np.ndarray, z: np.ndarray) -> Subjects:
        y = (people.y[:, 0] - self.origin) / self.unit
        gram = likelihood.cross_products(people.who, x, y, people.n)
        return Subjects(people, y, gram, (z - self.z_origin) @ self.z_back)

    def nodes(self, people: Histories, end: np.ndarray, rule: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts, times and weights of one of the `RULES`, for follow-up to ``end``."""
        n, knots = len(end), self.baseline.knots
        cuts = np.repeat(np.arange(n), len(knots)), np.tile(knots, n)
        if self.method == "carry_forward":
            cuts = np.append(cuts[0], people.who), np.append(cuts[1], people.time)
        size = RULES[rule][0] // (2 if rule == 0 and len(cuts[0]) else 1)
        return time_nodes(np.maximum(end, 1e-30 * self.baseline.unit), size, cuts, graded=rule > 0)

    def problem(self, subjects: Subjects, end: np.ndarray, event: np.ndarray, rule: int) -> likelihood.Problem:
        """The likelihood's arrays for follow-up to ``end``, under one of the `RULES`."""
        people = subjects.people
        starts, t, weight = self.nodes(people, end, rule)
        who = np.repeat(np.arange(people.n), np.diff(starts))
        known = np.full(len(t), 0.0 if self.baseline.has_level else self.origin / self.unit)
        if self.trajectory:
            x = self.trajectory.at(people, who, t)
        else:
            x = np.empty((0, len(t)))
            known += subjects.y[latest(people, who, t if self.method == "carry_forward" else np.full(len(t), np.inf))]
        measured = np.bincount(people.who, minlength=people.n).astype(float)
        return likelihood.Problem(
            subjects.gram, measured, subjects.z, event.astype(float), starts, np.log(weight), x, known,
            self.baseline.clock(t), self.baseline, self.q, RULES[rule][1][self.q], self.odds,
        )  # fmt: skip

    def labels(self, marker: str) -> list[tuple[str, str]]:
        """The part and term of each parameter."""
        parts = {"outcome": [marker, *(self.covariates.names[1:] if self.covariates else ())]}
        parts["baseline"] = self.baseline.names
        if self.trajectory:
            names = self.trajectory.random_names
            pairs = [(a, b) for k, b in enumerate(names) for a in names[: k + 1]]
            parts["marker"] = list(self.trajectory.terms.names)
            parts["random"] = [f"var({a})" if a == b else f"cov({a}, {b})" for a, b in pairs] + ["var(error)"]
        return [(part, term) for part, terms in parts.items() for term in terms]

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of working parameters on the user's scale."""
        at = self.slices
        beta = np.hstack([theta[:, at.beta_x] / self.unit, theta[:, at.beta_z] @ self.z_back.T])
        shift = -beta @ np.append(self.origin, self.z_origin)[:, None] if self.baseline.has_level else 0.0
        parts = [beta, self.baseline.report(theta[:, at.alpha], shift)]
        if path := self.trajectory:
            gamma = self.unit * theta[:, at.gamma] + self.origin * path.constant
            root = self.unit * path.random_back @ self.lower(theta)
            sigma = (root @ root.mT)[:, *np.tril_indices(self.q)]
            parts += [gamma @ path.back.T, sigma, self.unit**2 * np.exp(theta[:, at.log_error])]
        return np.hstack(parts)

    def direction(self, change: Direction) -> np.ndarray:
        """The same change in theta."""
        at = self.slices
        theta = np.zeros(at.log_error.stop)
        theta[at.beta_z] = np.linalg.solve(self.z_back, change.covariates)
        theta[at.alpha] = self.baseline.start(change.level + self.z_origin @ change.covariates)
        return theta

    def lower(self, theta: np.ndarray) -> np.ndarray:
        """The working L, for one theta or for rows of them."""
        lower = np.zeros((*theta.shape[:-1], self.q, self.q))
        lower[..., *np.tril_indices(self.q)] = theta[..., self.slices.lower]
        return lower


def model_of(analysis: Analysis) -> Model:
    """Choose the working scale."""
    (marker,), y, z, odds = analysis.markers, analysis.histories.y[:, 0], analysis.z, analysis.link == "odds"
    law = baseline(analysis, analysis.end[analysis.cause > 0])
    if (q := len(marker.random_names)) > MOST_RANDOM:
        raise DataError(
            f"There are {q} random effects, and the limit is {MOST_RANDOM}. "
            f'Name fewer, as in random="1" or random="1 + {analysis.time}".'
        )
    path = None if analysis.is_naive else trajectory(marker, analysis.time)
    origin = float(y.mean()) if path is None or path.constant.any() else 0.0
    z_origin, z_back = np.zeros(z.shape[1]), np.empty((0, 0))
    if analysis.covariates and law.has_level:
        with_one = np.column_stack([np.ones(len(z)), z])
        z_origin, z_back = z.mean(axis=0), whiten(with_one, analysis.covariates.names, "survival model")[1][1:, 1:]
    elif analysis.covariates and z.size:
        z_back = whiten(z, analysis.covariates.names[1:], "survival model")[1]
    return Model(analysis.method, odds, law, path, origin, float(y.std()), analysis.covariates, z_origin, z_back)


def latest(people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The row of each subject's latest measurement at or before ``t``, or else of the first."""
    # Complex numbers sort by their real part and then by their imaginary part.
    at = np.searchsorted(people.who + 1j * people.time, who + 1j * np.minimum(t, people.time.max()), side="right")
    return np.maximum(at - 1, np.searchsorted(people.who, who))


def trajectory(marker: Marker, time: Hashable) -> Trajectory:
    """The marker's terms, made orthonormal and rotated so that the first q are the random ones."""
    assert marker.terms is not None
    names, q = marker.random_names, len(marker.random_names)
    white, back = whiten(marker.x, marker.terms.names, "marker's model")
    all_random = np.array_equal(marker.random, np.eye(len(back)))
    w, w_back = (white, back) if all_random else whiten(marker.x @ marker.random, names, "random part")
    turn, sign = np.linalg.qr(white.T @ w / len(w), mode="complete")
    turn[:, :q] *= np.sign(np.diag(sign))
    constant = white.mean(axis=0)
    spans_one = np.allclose(white @ constant, 1, rtol=0, atol=1e-8)
    return Trajectory(marker.terms, time, back @ turn, names, w_back, spans_one * constant @ turn)


def baseline(analysis: Analysis, times: np.ndarray) -> Parametric | Flexible:
    """The baseline of an elapsed analysis, scaled to the event ``times``. By default its knots are their quantiles."""
    law = analysis.baseline
    knots = analysis.knots
    origin = analysis.histories.origin
    unit = float(np.median(times))
    least = 1 if law == "steps" else 2
    if law not in ("steps", "spline"):
        if knots is not None:
            raise ValueError('knots belong to baseline="steps" or "spline". Leave them out.')
        return Parametric(law, analysis.link == "odds", unit)
    if knots is None or isinstance(knots, numbers.Number):
        count: Any = 5 if knots is None else knots
        check_count("knots", count, least, MOST_KNOTS)
        levels = np.linspace(0, 1, count) if law == "spline" else np.linspace(0, 1, count + 2)[1:-1]
        places = np.unique(np.quantile(times, levels, method="inverted_cdf"))
        places = places if law == "spline" else places[places < times.max()]
        if len(places) < least:
            raise DataError(f"The events fall at too few distinct times for baseline={law!r}. Choose a parametric one.")
        return Flexible(law, places, unit, origin)
    places = np.asarray(pd.to_numeric(np.ravel(knots), errors="coerce"), dtype=float) - origin
    if not (least <= len(places) <= MOST_KNOTS and (np.diff(places, prepend=0) > 0).all() and places[-1] < np.inf):
        wanted = f"increasing times after the origin, {origin:g}" if origin else "increasing positive times"
        raise ValueError(f"knots must be a count, or {least} to {MOST_KNOTS} {wanted}, not {knots!r}.")
    if law == "steps" and (empty := np.bincount(np.searchsorted(places, times), minlength=len(places) + 1) == 0).any():
        raise DataError(f"The step after {origin + np.append(0, places)[empty][0]:g} has no events. Remove a knot.")
    return Flexible(law, places, unit, origin)
