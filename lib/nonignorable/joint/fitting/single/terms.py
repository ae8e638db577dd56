"""The paper's model on a working scale: from histories to the likelihood's arrays, and from its parameters back.

The path, or *trajectory*, has p terms, of which the first q are random. Their effects have the covariance LL', which is
the chapter's Sigma. A *naive* method takes the readings as exact, and has no trajectory. The integral over time is a
sum over *nodes*, in *panels* between breaks, and a *rule* says how many nodes it and the Gauss-Hermite grid have.

On the working scale the marker and the covariates are centred and scaled, and the terms are uncorrelated, so that 1 is
a large change in any parameter. A matrix ``back`` turns working coefficients into the user's. A baseline *has a level*
if it can absorb a constant factor, which is what centring needs. Start at `model_of`.
`fitting.kernel.Model` describes the methods that have no docstring here.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nonignorable._data.formulas import Terms
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError
from nonignorable.joint.fitting import terms
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.separation import Direction
from nonignorable.joint.maths import likelihood
from nonignorable.joint.maths.quadrature import TimeNodes, time_nodes

MOST_RANDOM = 4  #: The full grid grows exponentially with the random effects. The general kernel takes more.


class Fineness(NamedTuple):
    """How closely to integrate."""

    nodes: int  #: in a panel of time
    short_nodes: int  #: the same, where knots or visits make the panels short
    hermite: tuple[int, ...]  #: nodes along each axis of the grid, when there are 0 to 4 random effects


#: Ever finer rules. The sizes are judgements, which each fit checks against the next rule.
RULES = (
    Fineness(nodes=16, short_nodes=8, hermite=(1, 7, 5, 5, 5)),
    Fineness(nodes=20, short_nodes=20, hermite=(1, 15, 9, 7, 7)),
    Fineness(nodes=32, short_nodes=32, hermite=(1, 31, 17, 11, 9)),
    Fineness(nodes=48, short_nodes=48, hermite=(1, 61, 31, 15, 11)),
)


class Slices(NamedTuple):
    """Where each kind of parameter stands in theta. The last three are empty under a naive method."""

    beta_x: slice
    beta_z: slice
    alpha: slice
    gamma: slice
    lower: slice  #: the lower triangle of L, by rows
    log_error: slice  #: the log of the errors' variance


class Subjects(NamedTuple):
    """Histories, with what the likelihood needs of them on the working scale."""

    people: Histories
    y: np.ndarray  #: by row of the histories
    gram: np.ndarray  #: by subject, the cross products of the terms and y
    z: np.ndarray  #: subjects by covariates

    def take(self, who: np.ndarray) -> "Subjects":
        """The subjects numbered ``who``, who may repeat."""
        rows, _ = self.people.rows_of(who)
        return Subjects(self.people.take(who), self.y[rows], self.gram[who], self.z[who])


@dataclass(frozen=True, kw_only=True)
class Model:
    """One marker, whose current value acts on one kind of event. It serves as a `kernel.Model`."""

    method: str
    odds: bool
    baseline: terms.Baseline
    trajectory: terms.Trajectory | None  #: None for a naive method
    origin: float  #: the working marker is (y - origin) / unit
    unit: float
    covariates: Terms | None
    z_origin: np.ndarray  #: the working covariates are (z - z_origin) @ z_back
    z_back: np.ndarray

    # Where the parameters stand

    @property
    def q(self) -> int:
        return len(self.trajectory.random_names) if self.trajectory else 0

    @cached_property
    def slices(self) -> Slices:
        sizes = {
            "beta_x": 1,
            "beta_z": len(self.z_origin),
            "alpha": len(self.baseline.names),
            "gamma": len(self.trajectory.back) if self.trajectory else 0,
            "lower": self.q * (self.q + 1) // 2,
            "log_error": 1 if self.trajectory else 0,
        }
        bounds = pairwise(accumulate(sizes.values(), initial=0))
        return Slices(*(slice(start, stop) for start, stop in bounds))

    @property
    def effect_places(self) -> slice:
        return slice(0, self.slices.beta_z.stop)

    @property
    def survival_places(self) -> slice:
        return slice(0, self.slices.alpha.stop)

    @property
    def lower_places(self) -> np.ndarray:
        return np.arange(self.slices.lower.start, self.slices.lower.stop)

    # From histories to arrays

    def sample(self, analysis: Analysis) -> Subjects:
        """The subjects of the fit, whose terms at each reading have already been worked out."""
        x = analysis.markers[0].x
        if self.trajectory:
            x = x @ self.trajectory.back
        return self._scaled(analysis.histories, x, analysis.z)

    def subjects(self, people: Histories) -> Subjects:
        """Any subjects, such as those of a forecast."""
        x = np.empty((len(people.who), 0))
        if self.trajectory:
            x = self.trajectory.at(people, people.who, people.time).T
        return self._scaled(people, x, people.covariates(self.covariates))

    def _scaled(self, people: Histories, working_x: np.ndarray, z: np.ndarray) -> Subjects:
        y = (people.y[:, 0] - self.origin) / self.unit
        gram = likelihood.cross_products(people.who, working_x, y, people.n)
        return Subjects(people, y, gram, (z - self.z_origin) @ self.z_back)

    def nodes(self, people: Histories, end: np.ndarray, rule_number: int) -> TimeNodes:
        """One of the `RULES` for follow-up to ``end``. Its panels break wherever the rate is not smooth."""
        knots = self.baseline.knots
        cut_who = np.repeat(np.arange(len(end)), len(knots))
        cut_time = np.tile(knots, len(end))
        if self.method == "carry_forward":
            cut_who = np.append(cut_who, people.who)
            cut_time = np.append(cut_time, people.time)
        fineness = RULES[rule_number]
        size = fineness.short_nodes if len(cut_who) else fineness.nodes
        return time_nodes(terms.positive_ends(end, self.baseline), size, (cut_who, cut_time), graded=rule_number > 0)

    def problem(self, subjects: Subjects, end: np.ndarray, event: np.ndarray, rule_number: int) -> likelihood.Problem:
        """The likelihood's arrays for follow-up to ``end``, under one of the `RULES`.

        Subject i has the nodes from ``starts[i]`` up to ``starts[i + 1]``. At each, the working marker is ``known``
        plus the subject's coefficients times ``x``, which is terms by nodes. In a naive fit all of it is known.
        """
        people = subjects.people
        starts, t, weight = self.nodes(people, end, rule_number)
        who = np.repeat(np.arange(people.n), np.diff(starts))
        # A baseline with a level absorbs the marker's origin. Under any other, the origin must be put back.
        known = np.full(len(t), 0.0 if self.baseline.has_level else self.origin / self.unit)
        if self.trajectory:
            x = self.trajectory.at(people, who, t)
        else:
            x = np.empty((0, len(t)))
            # Under "last_value" it is the last reading of all, which is the latest at an infinite time.
            read_at = t if self.method == "carry_forward" else np.full(len(t), np.inf)
            known += subjects.y[terms.latest_rows(people, who, read_at)]
        return likelihood.Problem(
            gram=subjects.gram,
            size=np.bincount(people.who, minlength=people.n).astype(float),
            z=subjects.z,
            event=event.astype(float),
            starts=starts,
            log_weight=np.log(weight),
            x=x,
            known=known,
            clock=self.baseline.clock(t),
            baseline=self.baseline,
            q=self.q,
            n_hermite=RULES[rule_number].hermite[self.q],
            odds=self.odds,
        )

    # From parameters back to the user's scale

    def labels(self, markers: list[str], causes: tuple[str, ...]) -> list[tuple[str, str]]:
        covariates = self.covariates.names[1:] if self.covariates else ()
        return terms.labels(
            causes=causes,
            effects=[*markers, *covariates],
            baselines=[self.baseline],
            markers=markers,
            trajectories=[self.trajectory] if self.trajectory else [],
        )

    @property
    def random_back(self) -> np.ndarray:
        """From working random effects to the user's."""
        return self.unit * self.trajectory.random_back if self.trajectory else np.empty((0, 0))

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of theta as rows of estimates on the user's scale, in the order of `labels`."""
        places = self.slices
        beta = np.hstack([theta[:, places.beta_x] / self.unit, theta[:, places.beta_z] @ self.z_back.T])
        # The working baseline holds at the origins of the marker and the covariates, and the user's at their zeros.
        shift = -beta @ np.append(self.origin, self.z_origin)[:, None] if self.baseline.has_level else 0.0
        parts = [beta, self.baseline.report(theta[:, places.alpha], shift)]
        if self.trajectory:
            gamma = self.unit * theta[:, places.gamma] + self.origin * self.trajectory.constant
            root = self.random_back @ self._lower(theta)
            covariances = (root @ root.mT)[:, np.tri(self.q, dtype=bool)]  # The lower triangle of Sigma, by rows.
            error_variance = self.unit**2 * np.exp(theta[:, places.log_error])
            parts += [gamma @ self.trajectory.back.T, covariances, error_variance]
        return np.hstack(parts)

    def direction(self, change: Direction, size: int) -> np.ndarray:
        """A change in the user's log baseline and covariates' effects, as a change in theta, of length ``size``.

        The working baseline holds at ``z_origin``, so its level also takes up the effects' change there.
        ``start`` is linear in the level, and so turns a change in that into one in alpha.
        """
        theta = np.zeros(size)
        theta[self.slices.beta_z] = np.linalg.solve(self.z_back, change.covariates)
        theta[self.slices.alpha] = self.baseline.start(change.level + self.z_origin @ change.covariates)
        return theta

    def least_spread(self, theta: np.ndarray) -> float:
        """The least standard deviation of any mixture of the random effects, as a share of the errors'.

        It is the least singular value of L in those units, and is 0 if their covariance is singular.
        """
        if not self.trajectory:
            return np.inf
        error_sd = np.exp(theta[self.slices.log_error].item() / 2)
        return float(np.linalg.svdvals(self._lower(theta)).min() / error_sd)

    def _lower(self, theta: np.ndarray) -> np.ndarray:
        """The working L, for one theta or for rows of them."""
        lower = np.zeros((*theta.shape[:-1], self.q, self.q))
        lower[..., np.tri(self.q, dtype=bool)] = theta[..., self.slices.lower]
        return lower


def model_of(analysis: Analysis) -> Model:
    """Choose the working scale."""
    (marker,) = analysis.markers
    baseline = terms.baseline_of(analysis, analysis.end[analysis.cause > 0])
    q = len(marker.random_names)
    if q > MOST_RANDOM:
        raise DataError(
            f"There are {q} random effects, and the limit is {MOST_RANDOM}. "
            f'Name fewer, as in random="1" or random="1 + {analysis.time}".'
        )
    y = analysis.histories.y[:, 0]
    trajectory = None if analysis.is_naive else terms.trajectory(marker, analysis.time)
    can_be_centred = trajectory is None or trajectory.constant.any()
    z_origin, z_back = _scale_of_covariates(analysis)
    return Model(
        method=analysis.method,
        odds=analysis.link == "odds",
        baseline=baseline,
        trajectory=trajectory,
        origin=float(y.mean()) if can_be_centred else 0.0,
        unit=float(y.std()),
        covariates=analysis.covariates,
        z_origin=z_origin,
        z_back=z_back,
    )


def _scale_of_covariates(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """`Model.z_origin` and `Model.z_back`. The covariates are centred only if the baseline can absorb the change."""
    z = analysis.z
    if analysis.covariates is None or not z.size:
        return np.zeros(0), np.empty((0, 0))
    names = analysis.covariates.names
    if analysis.has_level:
        # Whitening after a column of ones centres the others, so the rest of `back` whitens z less its mean.
        _, back = whiten(np.column_stack([np.ones(len(z)), z]), names, "survival model")
        return z.mean(axis=0), back[1:, 1:]
    _, back = whiten(z, names[1:], "survival model")
    return np.zeros(z.shape[1]), back
