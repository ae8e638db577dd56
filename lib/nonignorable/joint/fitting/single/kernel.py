"""The likelihood of the paper's case on a full Gauss-Hermite grid, and its forecasts.

This wraps `maths.likelihood` as a `Kernel`. Theta holds the parameters on the search's scale, and ``count`` says how
often each subject counts. A forecast is a ratio of two likelihoods: that of being censored at the later time, over that
of being censored at the earlier. So its derivatives come from their scores.

A *kernel* is one sample's log-likelihood under one *rule*: the nodes and weights of the chapter's step 4, from
`terms.RULES`. An *elapsed* analysis counts time from the start of the survival model. `likelihood.evaluate` takes a
`Problem`, which holds the arrays, and returns a `Value`. By subject, its ``marker`` is log p(y), its ``survival`` is
log E g, and its ``scores`` are the derivatives of their sum. Its ``mean`` is that of the random effects given all the
data, and ``model.random_back`` puts those on the user's scale.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nonignorable.joint.fitting import em
from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.kernel import (
    Evaluation,
    Increments,
    Kernel,
    Objective,
    OnStep,
    Paths,
    Risks,
    no_progress,
)
from nonignorable.joint.fitting.single import terms
from nonignorable.joint.maths import bfgs, likelihood
from nonignorable.joint.maths.likelihood import Problem, Value

_FORECAST_RULE = 2  # A forecast's rule is not checked, so it is a fine one.
_BLOCK = 5000  # Subjects whose nodes are held at a time, under a rule that may be used only once.


def is_papers_case(analysis: Analysis) -> bool:
    """Whether this kernel fits the analysis. Only it has EM, so it also refuses EM with too many random effects."""
    marker, *others = analysis.markers
    return (
        not others
        and marker.association.strip() == "value"
        and (len(marker.random_names) <= terms.MOST_RANDOM or analysis.method == "em")
        and not analysis.is_late.any()
        and len(analysis.causes) == 1
        and analysis.method != "two_stage"
    )


def single_kernel(analysis: Analysis) -> "SingleKernel":
    """The kernel of an elapsed analysis, under the coarsest rule."""
    model = terms.model_of(analysis)
    subjects = model.sample(analysis)
    no_effects = np.zeros(model.effect_places.stop)
    event_rate = analysis.cause.sum() / analysis.end.sum()
    alpha = model.baseline.start(np.log(event_rate * model.baseline.unit))
    marker_theta = np.empty(0)
    if model.trajectory:
        n_measurements = np.bincount(subjects.people.who, minlength=len(analysis.end)).astype(float)
        marker_theta = em.marker_start(subjects.gram, n_measurements, model.q)
    return SingleKernel(
        analysis=analysis,
        model=model,
        subjects=subjects,
        count=np.ones(len(analysis.end)),
        initial_theta=np.concatenate([no_effects, alpha, marker_theta]),
        rule_number=0,
    )


@dataclass(kw_only=True)
class SingleKernel(Kernel):
    """A `Kernel`, whose methods are described there."""

    has_exact_score: ClassVar[bool] = True

    analysis: Analysis
    model: terms.Model
    subjects: terms.Subjects
    count: np.ndarray
    initial_theta: np.ndarray
    rule_number: int

    @cached_property
    def data(self) -> Problem:
        """The whole sample's arrays."""
        return self.model.problem(self.subjects, self.analysis.end, self.analysis.cause, self.rule_number)

    # Fitting

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return em.terms(self.data, theta)

    def search(
        self, theta: np.ndarray, inverse: np.ndarray | None, tolerance: float, on_step: OnStep = no_progress
    ) -> tuple[bfgs.Maximum, Self]:
        """By EM if the user chose it, unless there is a guess at the ``inverse`` information.

        A guess may hold some parameters fixed, by giving them no variance. Only the direct search can respect that.
        """
        if self.model.method == "em" and inverse is None:
            return em.maximise(self.data, theta, on_step), self
        return super().search(theta, inverse, tolerance, on_step)

    @property
    def is_finest(self) -> bool:
        return self.rule_number == len(terms.RULES) - 1

    def refined(self) -> "SingleKernel":
        return replace(self, rule_number=self.rule_number + 1)

    def evaluate(self, theta: np.ndarray) -> Evaluation:
        n = len(self.count)
        if self.rule_number == 0 or n <= _BLOCK:
            values = [likelihood.evaluate(self.data, theta)]
        else:
            blocks = np.split(np.arange(n), range(_BLOCK, n, _BLOCK))
            values = [likelihood.evaluate(self._data_of(who), theta) for who in blocks]
        return Evaluation(
            loglik=np.concatenate([value.marker + value.survival for value in values]),
            scores=np.concatenate([value.scores for value in values]),
            effects=np.concatenate([value.mean for value in values]) @ self.model.random_back.T,
        )

    def _data_of(self, who: np.ndarray) -> Problem:
        analysis = self.analysis
        return self.model.problem(self.subjects.take(who), analysis.end[who], analysis.cause[who], self.rule_number)

    @property
    def log_jacobian(self) -> float:
        """Each reading was divided by the marker's unit, so its density in the user's units is divided by that too."""
        if not self.model.trajectory:
            return 0.0
        return float(-len(self.subjects.y) * np.log(self.model.unit))

    def resampler(self, start: np.ndarray) -> Callable[[np.ndarray], Objective]:
        loglik, scores = self(start)

        def resample(count: np.ndarray) -> Objective:
            drawn = np.flatnonzero(count)
            return _Resample(likelihood.take(self.data, drawn), count[drawn], start, (loglik[drawn], scores[drawn]))

        return resample

    # For the checks

    def effect_covariances(self, theta: np.ndarray) -> np.ndarray:
        value = likelihood.evaluate(self.data, theta, keep_posterior=True)
        back = self.model.random_back
        return back @ _covariances(self.data, value) @ back.T

    def increments(self, theta: np.ndarray) -> list[Increments]:
        # By time node: the derivative of the log-likelihood in log r, and the node's share of the score of beta_x.
        level, association = likelihood.evaluate(self.data, theta, by_node=True).by_node
        nodes = self.model.nodes(self.subjects.people, self.analysis.end, self.rule_number)
        who = np.repeat(np.arange(len(self.count)), np.diff(nodes.starts))
        return [Increments(who, nodes.time, level, association[None])]

    # Forecasts

    def risks(self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Risks:
        alive = self._alive_at(people, np.column_stack([since, times]))

        def chances(theta: np.ndarray) -> np.ndarray:
            chance, _ = _chances(alive, theta, people.n)
            return chance

        return chances

    def risks_and_slopes(
        self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        alive = self._alive_at(people, np.column_stack([since, times]))
        return _chances(alive, estimate, people.n)

    def paths(self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Paths:
        model = self.model
        assert model.trajectory is not None
        alive = self._alive_at(people, since[:, None])
        who = np.arange(people.n).repeat(times.shape[1])
        x = model.trajectory.at(people, who, times.ravel()).T.reshape(*times.shape, -1)  # subjects by times by terms
        w = x[..., : model.q]  # The random terms come first.

        def moments(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with np.errstate(all="ignore"):
                value = likelihood.evaluate(alive, theta, keep_posterior=True)
            # The path is x'gamma + w'b, so its mean is x'gamma + w'E(b), and its variance is w' cov(b) w.
            mean = x @ theta[model.slices.gamma] + (w * value.mean[:, None]).sum(axis=-1)
            variance = ((w @ _covariances(alive, value)) * w).sum(axis=-1)
            return model.origin + model.unit * mean[..., None], model.unit**2 * variance[..., None]

        return moments

    def _alive_at(self, people: Histories, times: np.ndarray) -> Problem:
        """The likelihood of being censored at ``times``, with a copy of each subject for each time in their row."""
        who = np.arange(people.n).repeat(times.shape[1])
        copies = self.model.subjects(people).take(who)
        return self.model.problem(copies, times.ravel(), np.zeros(len(who)), _FORECAST_RULE)


@dataclass
class _Resample(Objective):
    """The subjects who were drawn. Every resample starts at one theta, where their likelihood is known already."""

    data: Problem
    count: np.ndarray
    start: np.ndarray
    at_start: tuple[np.ndarray, np.ndarray]

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.at_start if theta is self.start else em.terms(self.data, theta)


def _covariances(data: Problem, value: Value) -> np.ndarray:
    """Each subject's covariance of the working random effects, given the measurements and the follow-up.

    The effects are a centre plus ``spread @ v``, where v runs over the grid's ``points`` (the chapter's xi).
    ``value.posterior`` is subjects by points, and holds the weights of the candidate paths, as in the chapter's step 5.
    """
    points = likelihood.hermite(data.n_hermite, data.q).points
    q, n_points = points.shape
    products = (points[:, None] * points).reshape(q * q, n_points)
    mean = value.posterior @ points.T
    mean_square = (value.posterior @ products.T).reshape(len(mean), q, q)
    covariance_of_v = mean_square - mean[:, None] * mean[:, :, None]
    return value.spread @ covariance_of_v @ value.spread.mT


def _chances(alive: Problem, theta: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The chances of living and of dying from each subject's first time to each later one, and their derivatives.

    ``alive`` is from `_alive_at`, for ``n`` subjects. The chances are subjects by later times by (living, dying), and
    the derivatives have a further axis for theta. The readings' part of the score cancels in the difference.
    """
    with np.errstate(all="ignore"):
        value = likelihood.evaluate(alive, theta)
        log_survival = value.survival.reshape(n, -1)
        scores = value.scores.reshape(n, -1, len(theta))
        # Where even the first time is out of reach in double precision, the event is at hand.
        log_ratio = np.nan_to_num(log_survival[:, 1:] - log_survival[:, :1], nan=-np.inf)
        log_ratio = np.minimum(log_ratio, 0)  # The integrals' errors must not take a chance above 1.
        living = np.exp(log_ratio)
        slopes = np.nan_to_num(living[..., None] * (scores[:, 1:] - scores[:, :1]))
    dying = -np.expm1(log_ratio)
    return np.stack([living, dying], axis=2), np.stack([slopes, -slopes], axis=2)
