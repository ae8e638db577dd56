"""The general model on a working scale: from histories to the likelihood's arrays, and from its parameters back."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.formulas import Terms
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.general.association import Association, association_of, basis, is_steep_at_zero
from nonignorable.joint.fitting.separation import Direction
from nonignorable.joint.fitting.terms import Trajectory, baseline, latest, trajectory
from nonignorable.joint.maths import markers
from nonignorable.joint.maths.baselines import Flexible, Parametric
from nonignorable.joint.maths.quadrature import time_nodes

MOST_RANDOM, MOST_CAUSES = 12, 6
FEWEST_SHARED = 10  # visits at which two markers were both measured, below which their errors count as uncorrelated


class Slices(NamedTuple):
    """Where each kind of parameter stands in theta."""

    beta: slice  #: for each cause, the associations and then the covariates
    alphas: list[slice]  #: each cause's baseline
    survival: slice  #: all of those
    marker: slice  #: the theta of `markers`; empty under a naive method


class Follow(NamedTuple):
    """Some subjects' measurements, and their follow-up as time nodes."""

    measurements: markers.Measurements | None  #: None under a naive method
    z: np.ndarray
    cause: np.ndarray
    starts: np.ndarray
    who: np.ndarray  #: by node
    time: np.ndarray
    log_weight: np.ndarray
    x: np.ndarray  #: `Model.columns` by nodes
    clocks: list[np.ndarray]  #: for each cause's baseline


@dataclass(frozen=True)
class Model:
    """All that a fit and its predictions share. The terms of all markers stand in one list, the random ones first."""

    method: str
    odds: bool
    baselines: tuple[Parametric | Flexible, ...]  #: by cause
    trajectories: tuple[Trajectory, ...]  #: by marker; empty under a naive method
    associations: tuple[Association, ...]  #: by marker
    origins: np.ndarray  #: the working markers are (y - origins) / units
    units: np.ndarray
    pairs: np.ndarray  #: 2 by pairs: the markers whose errors are correlated
    covariates: Terms | None
    zero: np.ndarray  #: the associations and covariates at which the working baseline holds
    back: np.ndarray  #: from a cause's working coefficients to the user's

    @cached_property
    def q(self) -> int:
        return sum(len(path.random_names) for path in self.trajectories)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """By marker, where its terms stand in the list. A naive fit has one term, whose coefficient is 1."""
        if not self.trajectories:
            return [np.zeros(1, dtype=int)] * len(self.units)
        is_fixed = [np.arange(len(path.back)) >= len(path.random_names) for path in self.trajectories]
        order = np.argsort(np.argsort(np.concatenate(is_fixed), kind="stable"))
        return np.split(order, np.cumsum([len(each) for each in is_fixed])[:-1])

    @cached_property
    def owner(self) -> np.ndarray:
        """By term, its marker."""
        return self._listed([np.full(len(at), k) for k, at in enumerate(self.places)])

    @cached_property
    def lift(self) -> np.ndarray:
        """By term, what to add to a working coefficient to put the marker's origin back."""
        levels = zip(self.origins / self.units, self.trajectories, strict=True)
        return self._listed([level * path.constant for level, path in levels])

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """An association has a column for each of its marker's terms. Their terms, and columns by associations."""
        terms = [at for at, acts in zip(self.places, self.associations, strict=True) for _ in acts.kinds]
        return np.concatenate(terms), np.eye(len(terms)).repeat([len(at) for at in terms], axis=0)

    @cached_property
    def slices(self) -> Slices:
        sizes = len(self.baselines) * len(self.zero), *(len(law.names) for law in self.baselines)
        beta, *alphas = (slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))
        return Slices(beta, alphas, slice(0, sum(sizes)), slice(sum(sizes), None))

    def beta(self, theta: np.ndarray) -> np.ndarray:
        """Causes by coefficients on the user's scale, for one theta or for rows of them."""
        return theta[..., self.slices.beta].reshape(*theta.shape[:-1], len(self.baselines), -1) @ self.back.T

    def direction(self, change: Direction, size: int) -> np.ndarray:
        """The same change in theta, which has ``size`` entries."""
        beta = np.zeros((len(self.baselines), len(self.zero)))
        beta[change.cause, -len(change.covariates) :] = change.covariates
        level = change.level + self.zero @ beta[change.cause]
        theta = np.zeros(size)
        theta[self.slices.beta] = np.linalg.solve(self.back, beta.T).T.ravel()
        theta[self.slices.alphas[change.cause]] = self.baselines[change.cause].start(level)
        return theta

    def unpack(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The working gamma, L and covariance of the errors."""
        return markers.unpack(theta[..., self.slices.marker], len(self.owner), self.q, self.pairs)

    @property
    def lower_places(self) -> np.ndarray:
        """Where the lower triangle of L stands in theta."""
        return self.slices.marker.start + len(self.owner) + np.arange(self.q * (self.q + 1) // 2)

    def least_spread(self, theta: np.ndarray) -> float:
        """The least standard deviation of any mixture of the random effects, as a share of the errors'."""
        if not self.trajectories:
            return np.inf
        _, lower, errors = self.unpack(theta)
        return float(np.linalg.svd(lower / np.sqrt(np.diag(errors))[self.owner[: self.q], None])[1][-1])

    def measurements(self, people: Histories) -> markers.Measurements | None:
        if not self.trajectories:
            return None
        x = self._listed([path.at(people, people.who, people.time) for path in self.trajectories]).T
        y = (people.y - self.origins) / self.units
        return markers.gather(people.who, x, y, self.owner, people.n, self.q, self.pairs)

    def z(self, people: Histories) -> np.ndarray:
        return self.covariates.matrix(people.constants)[:, 1:] if self.covariates else np.empty((people.n, 0))

    def x(self, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
        """`columns` by times. Times the lifted coefficients, they add up to the associations on the user's scale."""
        columns = []
        for k, acts in enumerate(self.associations):
            bases = {kind: self._basis(k, kind, people, who, t) for kind in set(acts.kinds)}
            by = acts.multipliers(people.constants)[who].T
            columns += [bases[kind] * multiplier for kind, multiplier in zip(acts.kinds, by, strict=True)]
        return np.vstack(columns)

    def follow(
        self, people: Histories, end: np.ndarray, cause: np.ndarray, marks: np.ndarray, size: int, graded: bool
    ) -> Follow:
        """Follow-up from 0 to ``end``, in panels of ``size`` nodes that break at each subject's row of ``marks``."""
        knots = np.concatenate([law.knots for law in self.baselines])
        breaks = np.column_stack([marks, np.tile(knots, (people.n, 1))])
        cuts = np.arange(people.n).repeat(breaks.shape[1]), breaks.ravel()
        if self.method == "carry_forward":
            cuts = np.append(cuts[0], people.who), np.append(cuts[1], people.time)
        starts, t, weight = time_nodes(np.maximum(end, 1e-30 * self.baselines[0].unit), size, cuts, graded)
        who = np.repeat(np.arange(people.n), np.diff(starts))
        return Follow(
            self.measurements(people), self.z(people), cause, starts, who, t, np.log(weight), self.x(people, who, t),
            [law.clock(t) for law in self.baselines],
        )  # fmt: skip

    @property
    def outcome_names(self) -> list[str]:
        """One cause's coefficients."""
        covariates = self.covariates.names[1:] if self.covariates else ()
        return [*(name for acts in self.associations for name in acts.names), *covariates]

    def labels(self, names: list[str], causes: tuple[str, ...]) -> list[tuple[str, str]]:
        """The part and term of each parameter, from the markers' and causes' names. One alone goes unnamed."""
        of_cause, of_marker = ([f"{name}: " * (len(each) > 1) for name in each] for each in (causes, names))
        parts = {
            "outcome": [cause + name for cause in of_cause for name in self.outcome_names],
            "baseline": [
                cause + name for cause, law in zip(of_cause, self.baselines, strict=True) for name in law.names
            ],
        }
        if self.trajectories:
            paths = list(zip(of_marker, self.trajectories, strict=True))
            effects = [marker + name for marker, path in paths for name in path.random_names]
            errors = [marker + "error" for marker in of_marker]
            parts["marker"] = [marker + name for marker, path in paths for name in path.terms.names]
            parts["random"] = [
                *(
                    f"var({b})" if j == k else f"cov({effects[j]}, {b})"
                    for k, b in enumerate(effects)
                    for j in range(k + 1)
                ),
                *(f"var({name})" for name in errors),
                *(f"cov({errors[a]}, {errors[b]})" for a, b in self.pairs.T),
            ]
        return [(part, term) for part, terms in parts.items() for term in terms]

    @cached_property
    def random_back(self) -> np.ndarray:
        """From working random effects to the user's."""
        return block_diag(*(unit * path.random_back for unit, path in zip(self.units, self.trajectories, strict=True)))

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of working parameters on the user's scale."""
        beta = self.beta(theta)
        parts = [beta.reshape(len(theta), -1)]
        for c, (law, at) in enumerate(zip(self.baselines, self.slices.alphas, strict=True)):
            parts.append(law.report(theta[:, at], -beta[:, c] @ self.zero[:, None]))
        if self.trajectories:
            gamma, lower, errors = self.unpack(theta)
            for place, unit, path in zip(self.places, self.units, self.trajectories, strict=True):
                parts.append(unit * (gamma + self.lift)[:, place] @ path.back.T)
            root, errors = self.random_back @ lower, errors * np.outer(self.units, self.units)
            parts += [(root @ root.mT)[:, np.tri(self.q, dtype=bool)], errors.diagonal(0, 1, 2), errors[:, *self.pairs]]
        return np.hstack(parts)

    def _listed(self, by_marker: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(by_marker)[np.argsort(np.concatenate(self.places))]

    def _basis(self, k: int, kind: str, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
        if self.trajectories:
            return self.units[k] * basis(kind, self.trajectories[k], people, who, t, self.baselines[0].unit)
        # A naive fit holds a measurement, or the marker's mean for a subject who has none.
        seen, held = ~np.isnan(people.y[:, k]), np.full(len(t), self.origins[k])
        own = Histories(people.who[seen], people.time[seen], people.y[seen], people.constants)
        if (has := np.isin(who, own.who)).any():
            when = t[has] if self.method == "carry_forward" else np.full(has.sum(), np.inf)
            held[has] = own.y[latest(own, who[has], when), k]
        return held[None]


def model_of(analysis: Analysis) -> tuple[Model, np.ndarray]:
    """Choose the working scale. Also returns a rough fit of the markers alone, from which the scale is taken."""
    _check_size(analysis)
    people, odds, seen = analysis.histories, analysis.link == "odds", ~np.isnan(analysis.histories.y)
    laws = tuple(baseline(analysis, analysis.end[analysis.cause == c + 1]) for c in range(len(analysis.causes)))
    associations = tuple(association_of(marker, analysis.rows) for marker in analysis.markers)
    origins, paths = np.nanmean(people.y, axis=0), []
    if analysis.is_naive and any(kind != "value" for acts in associations for kind in acts.kinds):
        raise ValueError(f'method={analysis.method!r} has no path to take a slope or area of. Use method="two_stage".')
    for k, marker in enumerate(() if analysis.is_naive else analysis.markers):
        try:
            paths.append(trajectory(replace(marker, x=marker.x[seen[:, k]]), analysis.time))
        except DataError as error:
            raise DataError(f"{error} This is for the rows in which {marker.name!r} was measured.") from None
        origins[k] *= paths[k].constant.any()
        if "slope" in associations[k].kinds and is_steep_at_zero(paths[k], people, laws[0].unit):
            raise DataError(
                f"The slope of {marker.name!r} grows without bound towards time 0, and so would the rate of events. "
                f"Shift the time inside a logarithm or root, as in log({analysis.time} + 1)."
            )
    shared = np.triu(seen.T.astype(float) @ seen, 1) * (analysis.errors == "correlated")
    model = Model(
        analysis.method, odds, laws, tuple(paths), associations, origins, np.nanstd(people.y, axis=0),
        np.array(np.nonzero(shared >= FEWEST_SHARED)), analysis.covariates, np.empty(0), np.empty((0, 0)),
    )  # fmt: skip

    data = model.follow(people, analysis.end, analysis.cause, np.empty((people.n, 0)), 4, graded=False)
    rough, centre = np.empty(0), np.ones((people.n, 1))
    if data.measurements is not None:
        rough = markers.start(data.measurements)
        centre = markers.posterior(data.measurements, rough).centre + model.lift
    term, member = model.columns
    at_end = np.column_stack([(data.x[:, data.starts[1:] - 1].T * centre[:, term]) @ member, data.z])
    at_end = at_end[analysis.end > 0]
    zero = at_end.mean(axis=0) * laws[0].has_level
    return replace(model, zero=zero, back=_back(at_end, zero, model.outcome_names)), rough


def _check_size(analysis: Analysis) -> None:
    if analysis.method == "em":
        raise ValueError(
            'method="em" is the paper\'s, for the value of one marker, one kind of event and no late entry. '
            'Use method="direct", which finds the same maximum.'
        )
    if (q := sum(max(len(marker.random_names), 1) for marker in analysis.markers)) > MOST_RANDOM:
        raise DataError(
            f"There are {q} random effects in all, and the limit is {MOST_RANDOM}. Use fewer markers, or name fewer "
            f'random terms, as in random="1" or random="1 + {analysis.time}".'
        )
    if len(analysis.causes) > MOST_CAUSES:
        raise DataError(f"There are {len(analysis.causes)} causes, and the limit is {MOST_CAUSES}. Merge the rarest.")


def _back(at_end: np.ndarray, zero: np.ndarray, names: list[str]) -> np.ndarray:
    """Whiten the survival model's columns as they stand at the end of follow-up."""
    if len(at_end) > len(names):
        # A slope is a difference, so what is exactly redundant shows here only to about seven digits.
        left = np.abs(np.diag(np.linalg.qr(at_end - zero, mode="r"))) / np.linalg.norm(at_end, axis=0).clip(1e-300)
        for j in np.flatnonzero(left < 1e-8)[:1]:
            raise DataError(
                f"In the survival model, the term {names[j]!r} is the same for everyone, or repeats the terms before "
                "it. Take it out. A slope differs between subjects only if a term in time is among the random ones."
            )
    return whiten(at_end - zero, names, "survival model")[1]
