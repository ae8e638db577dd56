"""The general model on a working scale: from histories to the likelihood's arrays, and from its parameters back.

The terms of all the markers' paths stand in one list, with the q random ones first, as `maths.markers` takes them.

On the working scale the markers and the survival model's columns are centred and scaled, so that 1 is a large change in
any parameter. `scale` chooses it. A matrix ``back`` turns working coefficients into the user's, and an array of
``places`` gives positions in theta or in the list. With "y1 ~ t * arm" and "y2 ~ t", the list is y1's intercept and t,
y2's intercept and t, and then y1's arm and t:arm. So ``term_places`` is [0, 1, 4, 5] and [2, 3].

The extensions page has the model. An *association* is what of a path acts on the event: its value, slope or area. A
*naive* method takes the readings as exact. The integral over time is a sum over *nodes*, in *panels* between breaks.
Theta holds each cause's beta, each cause's alpha, gamma, the lower triangle of L, and the errors' parameters, where
LL' is the random effects' covariance. `fitting.kernel.Model` describes the methods that have no docstring here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.formulas import Terms
from nonignorable.joint.fitting import terms
from nonignorable.joint.fitting.analysis import Histories
from nonignorable.joint.fitting.general.association import Association, basis
from nonignorable.joint.fitting.separation import Direction
from nonignorable.joint.maths import markers
from nonignorable.joint.maths.quadrature import time_nodes


class Slices(NamedTuple):
    """Where each kind of parameter stands in theta."""

    beta: slice  #: for each cause, the associations and then the covariates
    alphas: list[slice]  #: each cause's baseline
    marker: slice  #: the theta of `markers`; empty under a naive method


class Columns(NamedTuple):
    """An association, such as a slope, is a sum with a column for each term of its marker's path.

    For "y ~ t" and "value + slope", the columns are the two terms and their derivatives. So ``term`` is [0, 1, 0, 1].
    The first two are members of the value, and the last two of the slope.
    """

    term: np.ndarray  #: by column, that term's place in the list
    membership: np.ndarray  #: columns by associations: 1 where the column is the association's


class FollowUp(NamedTuple):
    """Some subjects' measurements, and their follow-up as time nodes."""

    measurements: markers.Measurements | None  #: None under a naive method
    z: np.ndarray  #: subjects by covariates
    cause: np.ndarray  #: by subject, 0 if censored, or else the event's cause, from 1
    starts: np.ndarray  #: subject i has the nodes from ``starts[i]`` up to ``starts[i + 1]``
    who: np.ndarray  #: by node, the subject
    time: np.ndarray  #: by node
    log_weight: np.ndarray  #: by node, in the integral. A subject's last node is their end, with a log weight of 0
    x: np.ndarray  #: `Columns` by nodes
    clocks: list[np.ndarray]  #: by cause, the functions of time that its baseline reads, by nodes


@dataclass(frozen=True, kw_only=True)
class Model:
    """All that a fit and its predictions share. It serves as a `kernel.Model`."""

    method: str
    odds: bool
    baselines: tuple[terms.Baseline, ...]  #: by cause
    trajectories: tuple[terms.Trajectory, ...]  #: by marker; empty under a naive method
    associations: tuple[Association, ...]  #: by marker
    origins: np.ndarray  #: the working markers are (y - origins) / units
    units: np.ndarray
    pairs: np.ndarray  #: 2 by pairs: the markers whose errors are correlated
    covariates: Terms | None
    reference: np.ndarray  #: the associations and covariates at which the working baseline holds
    back: np.ndarray  #: from a cause's working coefficients to the user's

    # The list of terms

    @cached_property
    def q(self) -> int:
        return sum(len(trajectory.random_names) for trajectory in self.trajectories)

    @cached_property
    def term_places(self) -> list[np.ndarray]:
        """By marker, where its terms stand in the list. A naive fit has one term, whose coefficient is 1."""
        if not self.trajectories:
            return [np.zeros(1, dtype=int) for _ in self.units]
        places = []
        next_random = 0
        next_fixed = self.q
        for trajectory in self.trajectories:
            n_random = len(trajectory.random_names)
            n_fixed = len(trajectory.back) - n_random
            places.append(np.append(next_random + np.arange(n_random), next_fixed + np.arange(n_fixed)))
            next_random += n_random
            next_fixed += n_fixed
        return places

    @cached_property
    def owner(self) -> np.ndarray:
        """By term, its marker."""
        return self._listed([np.full(len(places), k) for k, places in enumerate(self.term_places)])

    @cached_property
    def origin_coefficients(self) -> np.ndarray:
        """By term, what to add to a working coefficient to put the marker's origin back."""
        levels = self.origins / self.units
        return self._listed([level * path.constant for level, path in zip(levels, self.trajectories, strict=True)])

    @cached_property
    def columns(self) -> Columns:
        by_association = []
        for places, association in zip(self.term_places, self.associations, strict=True):
            by_association += [places for _ in association.kinds]
        widths = [len(places) for places in by_association]
        return Columns(np.concatenate(by_association), np.eye(len(widths)).repeat(widths, axis=0))

    @cached_property
    def n_associations(self) -> int:
        return sum(len(association.names) for association in self.associations)

    def _listed(self, by_marker: list[np.ndarray]) -> np.ndarray:
        """Each marker's values for its terms, put in the order of the list."""
        # The places say where each value goes. Their argsort is the reverse: which value comes to each place.
        return np.concatenate(by_marker)[np.argsort(np.concatenate(self.term_places))]

    # Where the parameters stand

    @cached_property
    def slices(self) -> Slices:
        beta = slice(0, len(self.baselines) * len(self.reference))
        alphas = []
        start = beta.stop
        for baseline in self.baselines:
            alphas.append(slice(start, start + len(baseline.names)))
            start += len(baseline.names)
        return Slices(beta, alphas, marker=slice(start, None))

    @property
    def effect_places(self) -> slice:
        return self.slices.beta

    @property
    def survival_places(self) -> slice:
        return slice(0, self.slices.marker.start)

    @property
    def lower_places(self) -> np.ndarray:
        gamma_end = self.slices.marker.start + len(self.owner)
        return gamma_end + np.arange(self.q * (self.q + 1) // 2)

    # From histories to arrays

    def follow_up(
        self,
        people: Histories,
        *,
        end: np.ndarray,
        cause: np.ndarray,
        size: int,
        graded: bool,
        breaks: np.ndarray | None = None,
        measurements: markers.Measurements | None = None,
    ) -> FollowUp:
        """Follow-up from 0 to ``end``, in panels of ``size`` nodes. ``graded`` crowds further nodes towards 0.

        Panels end at the knots, and at each subject's row of ``breaks``. ``measurements`` saves gathering them again.
        """
        everyone = np.arange(people.n)
        knots = np.concatenate([baseline.knots for baseline in self.baselines])
        by_subject = np.tile(knots, (people.n, 1))
        if breaks is not None:
            by_subject = np.column_stack([breaks, by_subject])
        cut_who = everyone.repeat(by_subject.shape[1])
        cut_time = by_subject.ravel()
        if self.method == "carry_forward":  # The rate jumps at each reading.
            cut_who = np.append(cut_who, people.who)
            cut_time = np.append(cut_time, people.time)

        starts, t, weight = time_nodes(terms.positive_ends(end, self.baselines[0]), size, (cut_who, cut_time), graded)
        who = everyone.repeat(np.diff(starts))
        return FollowUp(
            measurements=measurements or self._measurements(people),
            z=people.covariates(self.covariates),
            cause=cause,
            starts=starts,
            who=who,
            time=t,
            log_weight=np.log(weight),
            x=self._columns_at(people, who, t),
            clocks=[baseline.clock(t) for baseline in self.baselines],
        )

    def _measurements(self, people: Histories) -> markers.Measurements | None:
        if not self.trajectories:
            return None
        x = self._listed([trajectory.at(people, people.who, people.time) for trajectory in self.trajectories])
        y = (people.y - self.origins) / self.units
        return markers.gather(people.who, x.T, y, self.owner, people.n, self.q, self.pairs)

    def _columns_at(self, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
        """`columns` by times. Times a subject's coefficients, they add up to the associations on the user's scale."""
        columns = []
        for k, association in enumerate(self.associations):
            bases = {kind: self._basis(k, kind, people, who, t) for kind in set(association.kinds)}
            multipliers = association.multipliers(people.constants).T
            for kind, multiplier in zip(association.kinds, multipliers, strict=True):
                columns.append(bases[kind] * multiplier[who])
        return np.vstack(columns)

    def _basis(self, k: int, kind: str, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The value, slope or area of marker ``k``'s terms, as terms by times."""
        if self.trajectories:
            return self.units[k] * basis(kind, self.trajectories[k], people, who, t, self.baselines[0].unit)

        # A naive fit holds a measurement, or the marker's mean for a subject who has none.
        is_seen = ~np.isnan(people.y[:, k])
        seen = Histories(people.who[is_seen], people.time[is_seen], people.y[is_seen], people.constants)
        values = np.full(len(t), self.origins[k])
        has_reading = np.isin(who, seen.who)
        if has_reading.any():
            # Under "last_value" it is the last reading of all, which is the latest at an infinite time.
            read_at = t if self.method == "carry_forward" else np.full(len(t), np.inf)
            values[has_reading] = seen.y[terms.latest_rows(seen, who[has_reading], read_at[has_reading]), k]
        return values[None]

    # From parameters back to the user's scale

    @property
    def effect_names(self) -> list[str]:
        """One cause's associations and covariates."""
        names: list[str] = []
        for association in self.associations:
            names += association.names
        if self.covariates:
            names += self.covariates.names[1:]
        return names

    def labels(self, markers: list[str], causes: tuple[str, ...]) -> list[tuple[str, str]]:
        return terms.labels(
            causes=causes,
            effects=self.effect_names,
            baselines=self.baselines,
            markers=markers,
            trajectories=self.trajectories,
            correlated=self.pairs.T.tolist(),
        )

    def beta(self, theta: np.ndarray) -> np.ndarray:
        """Causes by coefficients on the user's scale, for one theta or for rows of them."""
        working = theta[..., self.slices.beta].reshape(*theta.shape[:-1], len(self.baselines), -1)
        return working @ self.back.T

    def unpack(self, theta: np.ndarray) -> markers.Parameters:
        """The working gamma, L and covariance of the errors."""
        return markers.unpack(theta[..., self.slices.marker], len(self.owner), self.q, self.pairs)

    @cached_property
    def random_back(self) -> np.ndarray:
        """From working random effects to the user's."""
        return block_diag(*(unit * path.random_back for unit, path in zip(self.units, self.trajectories, strict=True)))

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of theta as rows of estimates on the user's scale, in the order of `labels`."""
        beta = self.beta(theta)
        parts = [beta.reshape(len(theta), -1)]
        for cause, baseline in enumerate(self.baselines):
            # The working baseline holds at the reference, and the user's where every association and covariate is 0.
            shift = -beta[:, cause] @ self.reference[:, None]
            parts.append(baseline.report(theta[:, self.slices.alphas[cause]], shift))
        if not self.trajectories:
            return np.hstack(parts)

        working = self.unpack(theta)
        gamma = working.gamma + self.origin_coefficients
        for places, unit, trajectory in zip(self.term_places, self.units, self.trajectories, strict=True):
            parts.append(unit * gamma[:, places] @ trajectory.back.T)
        root = self.random_back @ working.lower
        parts.append((root @ root.mT)[:, np.tri(self.q, dtype=bool)])  # The lower triangle of Sigma, by rows.
        errors = working.errors * np.outer(self.units, self.units)
        one, other = self.pairs
        parts += [errors.diagonal(axis1=1, axis2=2), errors[:, one, other]]
        return np.hstack(parts)

    def direction(self, change: Direction, size: int) -> np.ndarray:
        """A change in the user's log baseline and covariates' effects, as a change in theta, of length ``size``.

        The working baseline holds at the reference, so its level also takes up the effects' change there.
        ``start`` is linear in the level, and so turns a change in that into one in alpha.
        """
        beta = np.zeros((len(self.baselines), len(self.reference)))
        beta[change.cause, self.n_associations :] = change.covariates
        level = change.level + self.reference @ beta[change.cause]
        theta = np.zeros(size)
        theta[self.slices.beta] = np.linalg.solve(self.back, beta.T).T.ravel()
        theta[self.slices.alphas[change.cause]] = self.baselines[change.cause].start(level)
        return theta

    def least_spread(self, theta: np.ndarray) -> float:
        """The least standard deviation of any mixture of the random effects, as a share of the errors'.

        It is the least singular value of L in those units, and is 0 if their covariance is singular.
        """
        if not self.trajectories:
            return np.inf
        working = self.unpack(theta)
        error_sd = np.sqrt(np.diag(working.errors))[self.owner[: self.q]]
        return float(np.linalg.svdvals(working.lower / error_sd[:, None]).min())
