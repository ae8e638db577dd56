"""The search for the general model's maximum, and the two-stage method.

A *kernel* is one sample's log-likelihood, with the methods that the fit, its checks and its forecasts call. The
*general* model is that of the extensions page. `likelihood` does its arithmetic, so most methods here only hand on.

Each subject's grid for the random effects, or *rule*, is planned for one theta. A rule that *follows* theta is planned
afresh at each evaluation. It is always accurate, but jumps a little whenever a grid gains a node. A *fixed* rule is
smooth, as the last steps of a search and the information need, but is accurate only nearby. `GeneralKernel.search`
uses one and then the other. Theta holds the parameters on the search's scale, and ``count`` says how often each subject
counts.

``rule_number`` is another matter: it picks the fineness of all the integrals from `likelihood.RULES`. An *elapsed*
analysis counts time from the start of the survival model. L is the square root of the random effects' covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from nonignorable._errors import listing
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.general import likelihood, prediction, scale
from nonignorable.joint.fitting.general.likelihood import Likelihood
from nonignorable.joint.fitting.general.terms import Model
from nonignorable.joint.fitting.kernel import (
    Evaluation,
    Increments,
    Kernel,
    Objective,
    OnStep,
    Paths,
    Risks,
    information_of,
    no_progress,
)
from nonignorable.joint.maths import bfgs, markers

# The score is right for the integral, and is not quite the derivative of the rule's sum. So the log-likelihood may
# fall a little along it. This allowance is a judgement, far below a difference that would matter to any test.
_NOISE = 0.02
_PATIENCE = 25  # Evaluations without a clear rise, after which a search has stalled. It is a judgement.
# Squared distances from the maximum, in standard errors.
_NEAR = 1e-2  # From here on, one rule serves for the rest of the search.
_LIMIT_OF_FOLLOWING = 1e-4  # A rule that follows theta jumps a little, and can lead no closer than this.
_FEWEST_EVENTS = 0.5  # Stands in for none, in a starting rate.


def general_kernel(analysis: Analysis) -> "GeneralKernel":
    """The kernel of an elapsed analysis, under the coarsest rule."""
    model, marker_theta = scale.model_of(analysis)
    kind = TwoStageKernel if analysis.method == "two_stage" else GeneralKernel
    return kind(
        analysis=analysis,
        model=model,
        likelihood=likelihood.likelihood_of(model, analysis, rule_number=0),
        count=np.ones(len(analysis.end)),
        initial_theta=np.append(_constant_rates(model, analysis), marker_theta),
        rule_number=0,
    )


@dataclass(kw_only=True)
class GeneralKernel(Kernel):
    """A `Kernel`, whose methods are described there."""

    has_exact_score: ClassVar[bool] = False

    analysis: Analysis
    model: Model
    likelihood: Likelihood
    count: np.ndarray
    initial_theta: np.ndarray
    rule_number: int

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood(theta)

    def search(
        self, theta: np.ndarray, inverse: np.ndarray | None, tolerance: float, on_step: OnStep = no_progress
    ) -> tuple[bfgs.Maximum, Self]:
        """Come near with a rule that follows theta. If more is wanted, finish with a fixed rule, which is smooth.

        ``inverse`` is a guess at the inverse information, and ``tolerance`` is a squared distance from the maximum, in
        standard errors. The kernel that is returned has the rule with which to go on.
        """
        following = replace(self, likelihood=replace(self.likelihood, rule=None))
        if tolerance >= _LIMIT_OF_FOLLOWING:
            return following._maximise(theta, inverse, tolerance, _PATIENCE, on_step), following
        first = following._maximise(theta, inverse, _NEAR, _PATIENCE, on_step)
        if not first.converged:
            return first, following

        patience = _PATIENCE + len(theta)  # The last steps all rise by less than the noise.
        fixed = following.fixed_at(first.theta)
        last = fixed._maximise(first.theta, first.inverse, tolerance, patience, on_step)
        if last.converged:
            return last, fixed
        # Where the covariance LL' is singular, many L give the same. The search can drift among them, far from the
        # theta for which the rule was fixed. So finish with a rule that follows, as closely as that can.
        last = following._maximise(first.theta, first.inverse, _LIMIT_OF_FOLLOWING, patience, on_step)
        return last, following.fixed_at(last.theta)

    def _maximise(
        self, theta: np.ndarray, inverse: np.ndarray | None, tolerance: float, patience: int, on_step: OnStep
    ) -> bfgs.Maximum:
        """A quasi-Newton search. After ``patience`` evaluations with no clear rise it is given NaN, which ends it."""
        best = -np.inf
        n_idle = 0

        def function(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal best, n_idle
            if n_idle > patience:
                return likelihood.impossible(len(self.count), len(point))
            on_step()
            loglik, scores = self(point)
            total = self.count @ loglik
            if total > best + _NOISE:
                best = total
                n_idle = 0
            else:
                n_idle += 1
            return loglik, scores

        return bfgs.maximise(function, theta, self.count, inverse, tolerance, noise=_NOISE)

    @property
    def is_finest(self) -> bool:
        return self.rule_number == len(likelihood.RULES) - 1

    def refined(self) -> Self:
        number = self.rule_number + 1
        finer = likelihood.likelihood_of(self.model, self.analysis, number, self.likelihood.data.measurements)
        return replace(self, likelihood=finer, rule_number=number)

    def fixed_at(self, theta: np.ndarray) -> Self:
        return replace(self, likelihood=self.likelihood.fixed_at(theta))

    def evaluate(self, theta: np.ndarray) -> Evaluation:
        return self.likelihood.evaluate(theta)

    @property
    def log_jacobian(self) -> float:
        """Each reading was divided by its marker's unit, so its density in the user's units is divided by that too."""
        if not self.model.trajectories:
            return 0.0
        n_readings = np.count_nonzero(~np.isnan(self.analysis.histories.y), axis=0)
        return float(-n_readings @ np.log(self.model.units))

    def resampler(self, start: np.ndarray) -> Callable[[np.ndarray], Objective]:
        return lambda count: replace(self, count=count)

    def effect_covariances(self, theta: np.ndarray) -> np.ndarray:
        return self.likelihood.effect_covariances(theta)

    def increments(self, theta: np.ndarray) -> list[Increments]:
        return self.likelihood.increments(theta)

    def risks(self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Risks:
        return prediction.risks(self.model, estimate, people, since, times)

    def risks_and_slopes(
        self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return prediction.risks_and_slopes(self.model, estimate, people, since, times)

    def paths(self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Paths:
        return prediction.paths(self.model, estimate, people, since, times)

    def notes(self) -> list[str]:
        notes = []
        if self.model.odds and len(self.model.baselines) > 1:
            notes.append(
                "Under the odds link each cause adds to the odds of having had any event, and a coefficient "
                'multiplies what its cause adds. For cause-specific hazard ratios, use link="hazards".'
            )
        if self.analysis.method == "two_stage":
            notes.append(
                "Two stages ignore that the event ends the measurements, and take the fitted paths as exact. So do "
                'their standard errors, unless se="bootstrap". Use them only for comparison.'
            )
        if self.analysis.is_naive:
            notes += _notes_on_unmeasured(self.analysis)
        elif self.analysis.errors == "correlated":
            notes += _notes_on_uncorrelated(self.analysis, self.model)
        return notes


class TwoStageKernel(GeneralKernel):
    """The markers alone, and then survival with each subject's fitted paths taken as exact.

    Its log-likelihood is the second stage's. Its scores are the second stage's beside the first's, as in theta.
    """

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        evaluation = self.evaluate(theta)
        return evaluation.loglik, evaluation.scores

    def evaluate(self, theta: np.ndarray) -> Evaluation:
        marker_theta = theta[self.model.slices.marker]
        _, marker_scores = self._first_stage(marker_theta)
        second = self._second_stage(marker_theta).evaluate(theta)
        return second._replace(scores=np.hstack([second.scores, marker_scores]))

    def search(
        self, theta: np.ndarray, inverse: np.ndarray | None, tolerance: float, on_step: OnStep = no_progress
    ) -> tuple[bfgs.Maximum, Self]:
        """Each stage in turn. Both are quick, and make their own guess at the information."""
        first = bfgs.maximise(self._first_stage, theta[self.model.slices.marker], self.count, tolerance=tolerance)
        on_step()
        second_stage = self._second_stage(first.theta)
        second = bfgs.maximise(second_stage, theta[self.model.survival_places], self.count, tolerance=tolerance)
        both = bfgs.Maximum(
            theta=np.append(second.theta, first.theta),
            loglik=second.loglik,
            scores=np.hstack([second.scores, first.scores]),
            inverse=block_diag(second.inverse, first.inverse),
            converged=first.converged and second.converged,
        )
        return both, self

    def fixed_at(self, theta: np.ndarray) -> Self:
        return self  # Nothing is averaged, so there is no rule to follow theta.

    def information(self, theta: np.ndarray, on_step: OnStep = no_progress) -> np.ndarray:
        """Each stage has its own, so the second ignores the uncertainty of the first."""
        marker_theta = theta[self.model.slices.marker]
        survival_theta = theta[self.model.survival_places]
        first = information_of(self._first_stage, marker_theta, self.count, on_step)
        second = information_of(self._second_stage(marker_theta), survival_theta, self.count, on_step)
        return block_diag(second, first)

    @property
    def _measurements(self) -> markers.Measurements:
        measurements = self.likelihood.data.measurements
        assert measurements is not None
        return measurements

    def _first_stage(self, marker_theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' log-likelihoods and scores for the measurements alone."""
        n = len(self.count)
        try:
            given = markers.posterior(self._measurements, marker_theta)
        except np.linalg.LinAlgError:
            return likelihood.impossible(n, len(marker_theta))
        # The scores take the derivatives of the follow-up's log-likelihood, which this stage leaves out.
        no_follow_up = np.zeros((*given.centre.shape, 1 + self.model.q))
        scores = markers.scores(self._measurements, marker_theta, given, no_follow_up)
        return given.loglik[:n], scores[:n]  # After these n, the late entrants stand a second time: see `Likelihood`.

    def _second_stage(self, marker_theta: np.ndarray) -> Likelihood:
        """The likelihood of survival, with the paths that this first stage gives."""
        return replace(self.likelihood, given=markers.posterior(self._measurements, marker_theta))


def _constant_rates(model: Model, analysis: Analysis) -> np.ndarray:
    """The survival parameters with no effects, and each cause's events spread evenly over the time at risk."""
    time_at_risk = (analysis.end - analysis.start).sum()
    parts = [np.zeros(model.effect_places.stop)]
    for cause, baseline in enumerate(model.baselines, start=1):
        n_events = max(np.count_nonzero(analysis.cause == cause), _FEWEST_EVENTS)
        # start(level) is the alpha for a rate of about exp(level) in each of the baseline's units of time.
        parts.append(baseline.start(np.log(n_events / time_at_risk * baseline.unit)))
    return np.concatenate(parts)


def _notes_on_unmeasured(analysis: Analysis) -> list[str]:
    people = analysis.histories
    notes = []
    for marker, readings in zip(analysis.markers, people.y.T, strict=True):
        n_never = people.n - len(np.unique(people.who[~np.isnan(readings)]))
        if n_never:
            notes.append(f"For the {n_never} subjects in whom {marker.name!r} was never measured, its mean stands in.")
    return notes


def _notes_on_uncorrelated(analysis: Analysis, model: Model) -> list[str]:
    names = [marker.name for marker in analysis.markers]
    correlated = model.pairs.T.tolist()
    apart = [
        f"{names[one]} with {names[other]}"
        for one, other in combinations(range(len(names)), 2)
        if [one, other] not in correlated
    ]
    if not apart:
        return []
    return [
        f"The errors of {listing(apart)} are taken as uncorrelated, since they were measured together at fewer than "
        f"{scale.FEWEST_SHARED} visits."
    ]
