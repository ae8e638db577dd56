"""The general model's likelihood and score: the markers' part and survival's, put together."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nonignorable.joint.fitting.analysis import Analysis, Increments
from nonignorable.joint.fitting.general.terms import Follow, Model
from nonignorable.joint.maths import averaging, markers


class Fineness(NamedTuple):
    """How closely to integrate."""

    nodes: int  #: in a panel of time
    short_nodes: int  #: the same, where knots or visits make the panels short
    tolerance: float  #: for each subject's average over the random effects
    most: int  #: points in that average


RULES = (
    Fineness(16, 8, 1e-5, 2000),
    Fineness(20, 12, 3e-7, 6000),
    Fineness(32, 20, 1e-8, 15000),
    Fineness(48, 32, 1e-9, 30000),
)


class Parts(NamedTuple):
    """What one theta makes of some subjects' follow-up."""

    rates: averaging.Rates
    centre: np.ndarray
    spread: np.ndarray  #: with no columns if the method takes the path as known
    given: markers.Posterior | None
    of_alpha: list[np.ndarray]  #: by cause, the derivatives of log r0

    def turned(self, rule: averaging.Rule) -> "Parts":
        if self.given is None or not self.spread.size:
            return self
        given = self.given.turned(rule.axes)
        return self._replace(spread=given.spread, given=given)


def parts_of(model: Model, data: Follow, theta: np.ndarray, given: markers.Posterior | None = None) -> Parts:
    """``given`` is the markers' posterior at this theta, if it is already known."""
    beta, (term, member) = model.beta(theta), model.columns
    level = data.z @ beta[:, member.shape[1] :].T - beta @ model.zero
    laws = [
        law(theta[at], clock) for law, at, clock in zip(model.baselines, model.slices.alphas, data.clocks, strict=True)
    ]
    log_base = np.array([log_r0 for log_r0, _ in laws]) + data.log_weight + level.T.take(data.who, axis=1)
    effect = beta[:, : member.shape[1]] @ member.T
    rates = averaging.Rates(data.starts, data.cause, log_base, data.x, term, effect, model.odds)
    centre, spread = np.ones((len(level), 1)), np.empty((len(level), 1, 0))
    if data.measurements is not None:
        given = given or markers.posterior(data.measurements, theta[model.slices.marker])
        centre, spread = given.centre + model.lift, given.spread[:, :, : 0 if model.method == "two_stage" else None]
    return Parts(rates, centre, spread, given, [slopes for _, slopes in laws])


@dataclass(frozen=True)
class Likelihood:
    """A sample's log-likelihood. Each subject who entered late stands twice in ``data``.

    The second time is for the chance of being free of events at entry, by which the first is divided. That chance is
    averaged over the whole population's random effects, so there the subject has no measurements.
    """

    model: Model
    data: Follow
    late: np.ndarray  #: the subjects who stand a second time
    fineness: Fineness
    rule: averaging.Rule | None = None  #: None plans one afresh for each theta
    given: markers.Posterior | None = None  #: if not None the markers' model is fixed, and theta ends before it

    @property
    def n(self) -> int:
        return len(self.data.cause) - len(self.late)

    def fixed_at(self, theta: np.ndarray) -> "Likelihood":
        """With the rule planned for ``theta``, which makes it smooth nearby."""
        return replace(self, rule=self._plan(parts_of(self.model, self.data, theta, self.given)))

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' log-likelihoods and scores. Unless the fit is joint, they are those of survival alone."""
        try:
            parts, found = self.average(theta)
        except np.linalg.LinAlgError:
            return np.full(self.n, np.nan), np.full((self.n, len(theta)), np.nan)
        model, data, first = self.model, self.data, self.data.starts[:-1]
        level = np.add.reduceat(found.log_base, first, axis=1).T[:, :, None]
        of_beta = (
            np.concatenate([found.effect @ model.columns[1], level * data.z[:, None]], axis=2) - level * model.zero
        )
        scores = [(of_beta.reshape(-1, len(model.zero)) @ model.back).reshape(len(first), -1)]
        for load, slopes in zip(found.log_base, parts.of_alpha, strict=True):
            scores.append(np.add.reduceat(load * slopes, first, axis=1).T)
        loglik = found.loglik
        if model.method == "direct":
            assert data.measurements is not None and parts.given is not None
            loglik = loglik + parts.given.loglik
            scores.append(markers.scores(data.measurements, theta[model.slices.marker], parts.given, found.pull))
        return self._net(loglik), self._net(np.hstack(scores))

    def average(self, theta: np.ndarray, by_node: bool = False) -> tuple[Parts, averaging.Average]:
        parts = parts_of(self.model, self.data, theta, self.given)
        rule = self.rule or self._plan(parts)
        parts = parts.turned(rule)
        return parts, averaging.average(*parts[:3], rule, by_node)

    def effects(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of each subject's random effects, on the user's scale."""
        (parts, found), model, n, q = self.average(theta), self.model, self.n, self.model.q
        if parts.given is None:
            return np.empty((n, 0)), np.empty((n, 0, 0))
        (mean, covariance), back = coefficients(parts, found), model.random_back
        return (mean - model.lift - model.unpack(theta)[0])[:n, :q] @ back.T, back @ covariance[:n, :q, :q] @ back.T

    def chance_of_entering(self, theta: np.ndarray) -> float:
        """The median over the subjects of the chance of being free of events at their time of entry."""
        logs = self.average(theta)[1].loglik[self.n :] if len(self.late) else np.empty(0)
        return float(np.exp(np.median(np.append(logs, np.zeros(self.n - len(logs))))))

    def increments(self, theta: np.ndarray) -> list[Increments]:
        found, data, member = self.average(theta, by_node=True)[1], self.data, self.model.columns[1]
        who, sign = np.append(np.arange(self.n), self.late)[data.who], np.where(data.who < self.n, 1.0, -1.0)
        size = np.abs(np.diag(self.model.back))[: member.shape[1], None]
        zero = self.model.zero[: member.shape[1], None]
        return [
            Increments(who, data.time, sign * level, sign * size * (member.T @ shares - zero * level))
            for level, shares in zip(found.log_base, found.by_node, strict=True)
        ]

    def _plan(self, parts: Parts) -> averaging.Rule:
        return averaging.plan(*parts[:3], self.fineness.tolerance, self.fineness.most)

    def _net(self, values: np.ndarray) -> np.ndarray:
        values[self.late] -= values[self.n :]
        return values[: self.n]


def likelihood_of(model: Model, analysis: Analysis, rule: int) -> Likelihood:
    """Under one of the `RULES`."""
    people, n, fineness = analysis.histories, len(analysis.end), RULES[rule]
    entry = analysis.start
    late = np.flatnonzero(entry)
    if len(late):
        until = np.append(np.full(n, np.inf), np.full(len(late), -np.inf if model.method == "direct" else np.inf))
        people = people.take(np.append(np.arange(n), late), until)
    is_short = len(model.baselines[0].knots) or model.method == "carry_forward"
    # A break at entry gives both integrals the same nodes before it, so that their errors cancel.
    data = model.follow(
        people, np.append(analysis.end, entry[late]), np.append(analysis.cause, 0 * late),
        np.append(entry, entry[late])[:, None], fineness.short_nodes if is_short else fineness.nodes, graded=rule > 0,
    )  # fmt: skip
    return Likelihood(model, data, late, fineness)


def coefficients(parts: Parts, found: averaging.Average) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each subject's lifted coefficients, given the follow-up too if the fit is joint."""
    assert parts.given is not None
    spread = parts.given.spread
    if not parts.spread.size:
        return parts.centre, spread @ spread.mT
    first, second = markers.moments(parts.given, found.pull)
    mean = parts.centre + np.einsum("iad,id->ia", spread, first)
    return mean, spread @ (second - first[:, :, None] * first[:, None]) @ spread.mT
