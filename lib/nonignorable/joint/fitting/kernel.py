"""What the search in `estimation`, the checks and the forecasts ask of a likelihood.

A *kernel* is one sample's log-likelihood under one *rule*: the nodes and weights of its integrals, as in the chapter's
step 4. There are two kinds. That in `single` is the paper's case, for which it is the quicker, and that in `general`
fits every model. Both take parameters ``theta`` on a *working scale*, where a change of 1 in any entry is a large
change. A kernel's `Model` converts to the user's scale.

An *association* is a marker's coefficient in the survival model, such as the chapter's beta_x. The *origin* is the time
at which that model starts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from nonignorable.joint.fitting.analysis import Analysis, Histories
from nonignorable.joint.fitting.separation import Direction
from nonignorable.joint.maths import bfgs

#: Called at each step of a long task, to move a progress bar.
OnStep = Callable[[], object]
#: From theta to subjects by times by states: the chance of being still free of events, and then of each cause.
Risks = Callable[[np.ndarray], np.ndarray]
#: From theta to the mean and the variance of the true markers, each as subjects by times by markers.
Paths = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

#: The step of a forward difference on the working scale, where its error and that of rounding are both slight.
DIFFERENCE = 1e-6


def no_progress() -> None:
    """An `OnStep` for a task without a bar."""


class Model(Protocol):
    """Where the parameters stand in theta, and what they mean."""

    @property
    def q(self) -> int:
        """The number of random effects."""

    @property
    def effect_places(self) -> slice:
        """The associations and the covariates' effects, with which theta starts."""

    @property
    def survival_places(self) -> slice:
        """Those and the baselines' parameters."""

    @property
    def lower_places(self) -> np.ndarray:
        """The lower triangle of L, by rows. The random effects' covariance is LL'."""

    def labels(self, markers: list[str], causes: tuple[str, ...]) -> list[tuple[str, str]]:
        """The part and term of each reported parameter, from the markers' and the causes' names."""

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of working parameters on the user's scale, in the order of `labels`."""

    def direction(self, change: Direction, size: int) -> np.ndarray:
        """A change in one cause's baseline and covariates' effects, as a change in theta, of length ``size``."""

    def least_spread(self, theta: np.ndarray) -> float:
        """The least standard deviation of any mixture of the random effects, as a share of the errors'."""


class Evaluation(NamedTuple):
    """What a kernel makes of one theta, by subject."""

    loglik: np.ndarray
    scores: np.ndarray  #: subjects by theta
    effects: np.ndarray  #: subjects by random terms: their means given all the data, on the user's scale
    chance_of_entering: float = 1.0  #: the median subject's chance of being free of events at their time of entry


class Increments(NamedTuple):
    """One cause's score, split over nodes in time. Weighting it by a function of time gives the score of a new term.

    Suppose that c h(t) were added to the log of the cause's rate r. A subject's score for c, at c = 0, is the sum over
    their nodes of ``level * h(time)``. With ``association`` in place of ``level``, it is the score for an association
    that changes by c h(t).
    """

    who: np.ndarray  #: by node, the subject's number
    time: np.ndarray  #: since the origin
    level: np.ndarray  #: the derivative of the subject's log-likelihood with respect to log r at the node
    association: np.ndarray  #: associations by nodes: each node's share of the score of that coefficient


class Objective(ABC):
    """A log-likelihood to maximise: a sample's, or that of a resample."""

    count: np.ndarray  #: by subject, how many times they count

    @abstractmethod
    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' log-likelihoods and scores."""

    def search(
        self, theta: np.ndarray, inverse: np.ndarray | None, tolerance: float, on_step: OnStep = no_progress
    ) -> tuple[bfgs.Maximum, Self]:
        """Climb from ``theta``, until the squared distance to the maximum, in standard errors, is under ``tolerance``.

        ``inverse`` is a guess at the inverse information, if there is one. The objective is returned too, because a
        general kernel moves its nodes during the search.
        """

        def function(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            on_step()
            return self(point)

        return bfgs.maximise(function, theta, self.count, inverse, tolerance), self

    def information(self, theta: np.ndarray, on_step: OnStep = no_progress) -> np.ndarray:
        """The observed information."""
        return information_of(self, theta, self.count, on_step)


class Kernel(Objective):
    """One sample's log-likelihood, under one of a series of ever finer rules."""

    #: Whether the score is the exact derivative of the rule's own sum. If it is not, `estimation` checks more.
    has_exact_score: ClassVar[bool]

    analysis: Analysis  #: with its times counted from the origin
    model: Model
    initial_theta: np.ndarray  #: no effects, constant rates, and the markers' model fitted roughly on its own
    rule_number: int  #: from 0, which is the coarsest

    @property
    @abstractmethod
    def is_finest(self) -> bool:
        """Whether this rule is the last of the series."""

    @abstractmethod
    def refined(self) -> "Kernel":
        """The same likelihood under the next rule."""

    def fixed_at(self, theta: np.ndarray) -> "Kernel":
        """The same, with its rule planned once, for this theta. A general kernel may otherwise plan it at each call."""
        return self

    @abstractmethod
    def evaluate(self, theta: np.ndarray) -> Evaluation:
        """The subjects' log-likelihoods and scores, with their random effects and the chance of entering."""

    @property
    @abstractmethod
    def log_jacobian(self) -> float:
        """What to add to the log-likelihood to put the measurements back in the user's units."""

    @abstractmethod
    def resampler(self, start: np.ndarray) -> Callable[[np.ndarray], Objective]:
        """A function from how often each subject is drawn to the resample's likelihood, to climb from ``start``."""

    @abstractmethod
    def effect_covariances(self, theta: np.ndarray) -> np.ndarray:
        """By subject, the covariance that goes with `Evaluation.effects`."""

    @abstractmethod
    def increments(self, theta: np.ndarray) -> list[Increments]:
        """For each cause, what the checks of the survival model read."""

    def notes(self) -> list[str]:
        """What the summary should say about this kind of model."""
        return []

    @abstractmethod
    def risks(self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Risks:
        """The chances at ``times``, given each subject's readings and that they are free of events at ``since``.

        ``times`` is subjects by times, and all times are counted from the origin. The function that is returned is for
        values of theta near the ``estimate``.
        """

    @abstractmethod
    def paths(self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Paths:
        """The true markers at ``times``, given the same as in `risks`."""

    @abstractmethod
    def risks_and_slopes(
        self, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of `risks` at the estimate, and their derivatives along a further axis."""


def information_of(function: bfgs.Function, theta: np.ndarray, count: np.ndarray, on_step: OnStep) -> np.ndarray:
    """The observed information of a likelihood in which subject i counts ``count[i]`` times."""

    def totals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        on_step()
        loglik, scores = function(point)
        # `bfgs.information` counts each subject once, so it is given the weighted totals as if of one subject.
        return count[None] @ loglik, count[None] @ scores

    return bfgs.information(totals, theta)


def with_slopes(function: Callable[[np.ndarray], ArrayLike], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function's value, and its derivatives by forward differences along a further axis."""
    value = np.asarray(function(theta))
    steps = DIFFERENCE * np.eye(len(theta))
    slopes = [(np.asarray(function(theta + step)) - value) / DIFFERENCE for step in steps]
    return value, np.stack(slopes, axis=-1)
