"""The general model's likelihood and score: the markers' part and survival's, put together.

One evaluation takes four steps, each from a file in `maths`. `markers.posterior` gives each subject's coefficients,
given their measurements. `rates.lines` turns those into log rates. `grids.plan` makes each subject a rule, and
`averaging.average` integrates over it. The derivatives then come back by the same way.

Given the measurements, a subject's coefficients are ``centre + spread @ v``, with v standard normal (the chapter's xi).
A *rule* is a grid for v, on axes that are turned to suit the subject. The ``given`` posterior is that of step 3.

The extensions page has the model. For cause c, the log rate is log r0_c(t) + beta_c'(columns - reference). Those
columns are the *associations* (the markers' values, slopes or areas) and the covariates, and ``reference`` is where
they are centred. The integral over time is a sum over *nodes*, which lie in *panels* between breaks such as knots.
Theta holds the parameters on the search's *working* scale. Only the method "direct" is *joint*: two stages take each
path as known at its ``centre``, and a *naive* method takes the readings as exact.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.general.terms import FollowUp, Model
from nonignorable.joint.fitting.kernel import Evaluation, Increments
from nonignorable.joint.maths import averaging, grids, markers, rates


class Fineness(NamedTuple):
    """How closely to integrate."""

    nodes: int  #: in a panel of time
    short_nodes: int  #: the same, where knots or visits make the panels short
    tolerance: float  #: for each subject's average over the random effects
    most_points: int  #: in that average


#: Ever finer rules. The sizes are judgements, which each fit checks against the next rule.
RULES = (
    Fineness(nodes=16, short_nodes=8, tolerance=1e-5, most_points=2000),
    Fineness(nodes=20, short_nodes=12, tolerance=3e-7, most_points=6000),
    Fineness(nodes=32, short_nodes=20, tolerance=1e-8, most_points=15000),
    Fineness(nodes=48, short_nodes=32, tolerance=1e-9, most_points=30000),
)


class State(NamedTuple):
    """What one theta makes of some subjects' follow-up, before the average over their random effects."""

    rates: rates.Rates  #: its spread has no columns if the method takes the paths as known
    given: markers.Posterior | None  #: None under a naive method
    d_log_r0: list[np.ndarray]  #: by cause, the derivatives of the log baseline, as alpha by nodes

    def turned(self, rule: grids.Rule) -> "State":
        """The same, with the random effects measured along the rule's axes."""
        if self.given is None or not self.rates.spread.size:
            return self
        given = self.given.turned(rule.axes)
        return self._replace(rates=self.rates._replace(spread=given.spread), given=given)

    def integrand(self, rule: grids.Rule, odds: bool) -> averaging.Integrand:
        """What to average, for a state that has been `turned` to this rule."""
        return averaging.Integrand(rates.lines(self.rates), self.rates.starts, odds, rule.mode, rule.sizes)


class Averaged(NamedTuple):
    """The likelihood of the follow-up, given the measurements."""

    state: State
    loglik: np.ndarray  #: by subject, log E g, where g is the likelihood if the path were known
    #: Of ``loglik``, with respect to the `rates.Rates`. ``log_base`` is causes by nodes, ``effect`` is subjects by
    #: causes by rows of ``data.x``, and ``coefficients`` is subjects by terms by 1 + q, for the centre and the spread.
    derivatives: rates.Derivatives

    def coefficient_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of each subject's coefficients, given the follow-up too if the fit is joint."""
        given = self.state.given
        assert given is not None
        centre = self.state.rates.centre
        if not self.state.rates.spread.size:
            return centre, given.spread @ given.spread.mT
        moments = markers.moments(given, self.derivatives.coefficients)  # By subject, the mean of (1, v)(1, v)'.
        mean_v = moments[:, 0, 1:]
        covariance_of_v = moments[:, 1:, 1:] - mean_v[:, :, None] * mean_v[:, None]
        mean = centre + (given.spread @ mean_v[:, :, None])[:, :, 0]
        return mean, given.spread @ covariance_of_v @ given.spread.mT


def state_at(model: Model, data: FollowUp, theta: np.ndarray, given: markers.Posterior | None = None) -> State:
    """The pieces of each log rate. ``given`` is the markers' posterior at this theta, if it is already known.

    ``log_base`` is all that does not depend on the markers, with the log of the node's weight in the integral. An
    association is a sum over some rows of ``data.x``, each times a coefficient of the subject's path. ``term`` says
    which coefficient a row takes, and ``membership`` (rows by associations) gives the row its association's beta.
    """
    n = len(data.cause)
    beta = model.beta(theta)  # causes by (associations, and then covariates)
    beta_associations = beta[:, : model.n_associations]
    beta_covariates = beta[:, model.n_associations :]

    level = data.z @ beta_covariates.T - beta @ model.reference  # subjects by causes
    log_base = level.T.take(data.who, axis=1) + data.log_weight
    d_log_r0 = []
    for cause, baseline in enumerate(model.baselines):
        log_r0, derivatives = baseline(theta[model.slices.alphas[cause]], data.clocks[cause])
        log_base[cause] += log_r0
        d_log_r0.append(derivatives)

    if data.measurements is None:  # A naive fit's one term is the reading itself.
        centre = np.ones((n, 1))
    else:
        if given is None:
            given = markers.posterior(data.measurements, theta[model.slices.marker])
        centre = given.centre + model.origin_coefficients  # This undoes the centring of the markers.
    spread = np.empty((*centre.shape, 0))
    if given is not None and model.method == "direct":
        spread = given.spread
    log_rates = rates.Rates(
        starts=data.starts,
        log_base=log_base,
        x=data.x,
        term=model.columns.term,
        effect=beta_associations @ model.columns.membership.T,
        centre=centre,
        spread=spread,
    )
    return State(log_rates, given, d_log_r0)


def plan(
    model: Model, data: FollowUp, state: State, fineness: Fineness, outlived: np.ndarray | None = None
) -> grids.Rule:
    """Each subject's grid for their random effects. In a forecast, they survived ``outlived`` of their nodes."""
    return grids.plan(
        rates.lines(state.rates),
        data.starts,
        data.cause,
        model.odds,
        tolerance=fineness.tolerance,
        most_points=fineness.most_points,
        outlived=outlived,
    )


def impossible(n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Log-likelihoods and scores that make a search reject its step."""
    return np.full(n, np.nan), np.full((n, size), np.nan)


@dataclass(frozen=True)
class Likelihood:
    """A sample's log-likelihood. Each subject who entered late stands twice in ``data``.

    The second time is for the chance of being free of events at entry, by which the first is divided. That chance is
    averaged over the whole population's random effects, so there the subject has no measurements.
    """

    model: Model
    data: FollowUp
    late: np.ndarray  #: the subjects who stand a second time, after all the others
    fineness: Fineness
    rule: grids.Rule | None = None  #: None plans one afresh for each theta
    given: markers.Posterior | None = None  #: if not None the markers' model is fixed, and theta may end before it

    @property
    def n(self) -> int:
        return len(self.data.cause) - len(self.late)

    def fixed_at(self, theta: np.ndarray) -> "Likelihood":
        """With the rule planned for ``theta``, which makes it smooth nearby."""
        state = state_at(self.model, self.data, theta, self.given)
        return replace(self, rule=plan(self.model, self.data, state, self.fineness))

    def average(self, theta: np.ndarray, by_node: bool = False) -> Averaged:
        """Raises `numpy.linalg.LinAlgError` if the errors' correlations are impossible."""
        state = state_at(self.model, self.data, theta, self.given)
        rule = self.rule or plan(self.model, self.data, state, self.fineness)
        state = state.turned(rule)
        loglik, d_lines = averaging.average(state.integrand(rule, self.model.odds), self.data.cause)
        return Averaged(state, loglik, rates.chain_rule(state.rates, d_lines, by_node))

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' log-likelihoods and scores. Unless the fit is joint, they are those of survival alone."""
        try:
            averaged = self.average(theta)
        except np.linalg.LinAlgError:
            return impossible(self.n, len(theta))
        return self._loglik_and_scores(theta, averaged)

    def evaluate(self, theta: np.ndarray) -> Evaluation:
        """The same, with the random effects and the chance of entering."""
        model = self.model
        averaged = self.average(theta)
        loglik, scores = self._loglik_and_scores(theta, averaged)

        effects = np.empty((self.n, 0))
        if model.trajectories:
            own, _ = averaged.coefficient_moments()
            departures = own - model.origin_coefficients - model.unpack(theta).gamma
            effects = departures[: self.n, : model.q] @ model.random_back.T

        log_chances = np.zeros(self.n)
        if model.method == "direct":
            log_chances[self.late] = averaged.loglik[self.n :]
        return Evaluation(loglik, scores, effects, chance_of_entering=float(np.exp(np.median(log_chances))))

    def effect_covariances(self, theta: np.ndarray) -> np.ndarray:
        """The covariance of each subject's random effects, on the user's scale."""
        q = self.model.q
        if not self.model.trajectories:
            return np.empty((self.n, 0, 0))
        back = self.model.random_back
        _, covariance = self.average(theta).coefficient_moments()
        return back @ covariance[: self.n, :q, :q] @ back.T

    def increments(self, theta: np.ndarray) -> list[Increments]:
        """Each cause's score, split over the time nodes. A late entrant's second appearance is subtracted."""
        model = self.model
        data = self.data
        derivatives = self.average(theta, by_node=True).derivatives
        subject = np.append(np.arange(self.n), self.late)[data.who]
        sign = np.where(data.who < self.n, 1.0, -1.0)
        reference = model.reference[: model.n_associations, None]
        # A typical size of each association's beta, which frees its score from the marker's units.
        working_unit = np.abs(np.diag(model.back))[: model.n_associations, None]

        increments = []
        for d_level, d_columns in zip(derivatives.log_base, derivatives.effect_by_node, strict=True):
            # As in `_effect_scores`, but by node.
            d_associations = model.columns.membership.T @ d_columns - reference * d_level
            increments.append(Increments(subject, data.time, sign * d_level, sign * working_unit * d_associations))
        return increments

    def _loglik_and_scores(self, theta: np.ndarray, averaged: Averaged) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        state, loglik, derivatives = averaged
        scores = [self._effect_scores(derivatives)]
        for d_log_base, d_log_r0 in zip(derivatives.log_base, state.d_log_r0, strict=True):
            scores.append(self._sum_over_nodes(d_log_base * d_log_r0))
        if model.method == "direct":
            measurements = self.data.measurements
            assert measurements is not None and state.given is not None
            loglik = loglik + state.given.loglik
            marker_theta = theta[model.slices.marker]
            scores.append(markers.scores(measurements, marker_theta, state.given, derivatives.coefficients))
        return self._given_entry(loglik), self._given_entry(np.hstack(scores))

    def _effect_scores(self, derivatives: rates.Derivatives) -> np.ndarray:
        """The scores of the working associations and covariates' effects, a cause at a time.

        A log rate holds beta'(columns - reference), and beta = back @ working. So beta's score is that of its columns,
        less the reference times the score of a constant, and the working score is that times ``back``.
        """
        model = self.model
        d_level = self._sum_over_nodes(derivatives.log_base)[:, :, None]  # subjects by causes by 1
        d_associations = derivatives.effect @ model.columns.membership
        d_covariates = d_level * self.data.z[:, None]
        d_beta = np.concatenate([d_associations, d_covariates], axis=2) - d_level * model.reference
        d_working = d_beta.reshape(-1, len(model.reference)) @ model.back
        return d_working.reshape(len(d_beta), -1)

    def _sum_over_nodes(self, values: np.ndarray) -> np.ndarray:
        """From rows by nodes to subjects by rows."""
        return np.add.reduceat(values, self.data.starts[:-1], axis=1).T

    def _given_entry(self, values: np.ndarray) -> np.ndarray:
        """Each subject's value, less that of their second appearance."""
        net = values[: self.n].copy()
        net[self.late] -= values[self.n :]
        return net


def likelihood_of(
    model: Model, analysis: Analysis, rule_number: int, measurements: markers.Measurements | None = None
) -> Likelihood:
    """Under one of the `RULES`. ``measurements`` are those of the same likelihood under another, if it is at hand."""
    n = len(analysis.end)
    late = np.flatnonzero(analysis.start)  # Times count from the origin, so all the others start at 0.
    people = analysis.histories
    if len(late):
        # Only a joint fit averages over the population at entry. The others use the subject's own path there too.
        known_until = np.full(n + len(late), np.inf)
        if model.method == "direct":
            known_until[n:] = -np.inf  # So these copies keep no readings.
        people = people.take(np.append(np.arange(n), late), known_until)

    fineness = RULES[rule_number]
    has_short_panels = analysis.has_knots or model.method == "carry_forward"
    entry = np.append(analysis.start, analysis.start[late])
    data = model.follow_up(
        people,
        end=np.append(analysis.end, analysis.start[late]),
        cause=np.append(analysis.cause, np.zeros(len(late), dtype=int)),
        breaks=entry[:, None],  # Both integrals then have the same nodes before entry, so that their errors cancel.
        size=fineness.short_nodes if has_short_panels else fineness.nodes,
        graded=rule_number > 0,  # The finer rules crowd further nodes towards 0, where r0 may be infinite.
        measurements=measurements,
    )
    return Likelihood(model, data, late, fineness)
