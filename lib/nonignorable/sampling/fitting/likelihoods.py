"""What every outcome model gives the correction: a log-likelihood, and the distribution of what selection reads.

The models are in ``discrete_likelihoods.py`` and ``normal_likelihood.py``. Each works on whitened terms, in theta =
(beta, the entries of L, the family's noise parameter). As in the chapter, L L' is the random effects' covariance. The
noise parameter is log sigma for a normal outcome, and the square root of the dispersion for negative binomial counts.

A *pattern* is one set of values for the outcomes that selection reads. A *cell* holds subjects who share the
distribution of their pattern, which is then computed only once. *Whitened* terms are orthogonal, with a mean square
of 1; see ``terms.py``. A *lattice* is the chapter's grid, on which an integral is a sum.

In the chapter, selection reads y1 alone, so there are two patterns. A mixed model gives them the masses p(x) and
1 - p(x). With *cuts* there is no selection model, and the level of z is the interval in which a pattern lies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.maths.newton import Derivatives


class PatternDistribution(NamedTuple):
    """The probability of each pattern in the population, with its derivatives in theta."""

    mass: np.ndarray  #: by cell and pattern
    slope: np.ndarray  #: the gradients, by cell, pattern and entry of theta
    curvature: Callable[[np.ndarray], np.ndarray]  #: from weights, shaped like mass, to the weighted sum of Hessians


class Evaluation(NamedTuple):
    """An outcome model at one value of theta."""

    standard: Derivatives  #: the log-likelihood that ignores the sampling
    patterns: PatternDistribution | None = None  #: None without a correction, and where the likelihood is not finite


class BySubject(NamedTuple):
    """A weighted log-likelihood, with the scores kept apart for a sandwich."""

    value: float
    scores: np.ndarray  #: unweighted, by subject and entry of theta
    hessian: np.ndarray


class OutcomeModel(NamedTuple):
    """An outcome model whose integrals have one fixed accuracy. The last three fields link its patterns to z."""

    evaluate: Callable[[np.ndarray], Evaluation]
    first_subjects: np.ndarray  #: the index of one subject from each cell
    cell: np.ndarray  #: the index of each subject's cell
    seen: np.ndarray | int = 0  #: with a selection model: the index of each subject's own pattern
    selection_terms: np.ndarray | None = None  #: with a selection model: its terms, by cell, pattern and term
    stratum: np.ndarray | None = None  #: with cuts: the level of z for each pattern


class Likelihood:
    """The base class of the outcome models."""

    steps: tuple[float, ...] = (0.0,)  #: the lattice spacings to try in turn. A single one means there is no lattice
    # A normal outcome is centred and scaled, and its whitened coefficients are then ``centre + unit * beta``.
    centre: np.ndarray | float = 0.0
    unit = 1.0

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.n_fixed = len(analysis.fixed.names)
        self.everyone = np.arange(analysis.rows.n_subjects)  # the subjects' indices
        self.w = analysis.random.matrix if analysis.random else np.empty((len(analysis.y), 0))  # the random terms

    @property
    def cell(self) -> np.ndarray:
        """Each subject's cell. Unless a model finds subjects who are alike, each has their own."""
        return self.everyone

    def start(self, weights: np.ndarray) -> np.ndarray:
        """A rough theta from which to search, given how many subjects each one stands for."""
        raise NotImplementedError

    def at(self, theta: np.ndarray, step: float) -> OutcomeModel:
        """The model with this lattice spacing, to be evaluated close to ``theta``."""
        raise NotImplementedError

    def weighted(self, theta: np.ndarray, step: float, weights: np.ndarray) -> BySubject:
        """The standard log-likelihood, with a weight for each subject."""
        raise NotImplementedError

    def weighted_total(self, theta: np.ndarray, step: float, weights: np.ndarray) -> Derivatives:
        """The same, with the scores added up into a gradient."""
        value, scores, hessian = self.weighted(theta, step, weights)
        return Derivatives(value, weights @ scores, hessian)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Each subject's score in the standard likelihood."""
        return self.weighted(theta, self.steps[-1], np.ones(len(self.everyone))).scores

    def effects(self, theta: np.ndarray) -> np.ndarray:
        """Each subject's expected whitened random effects. Given the outcomes, selection says nothing about them."""
        raise NotImplementedError


def undefined(n_parameters: int) -> Derivatives:
    """What a log-likelihood returns where it cannot be computed. The search then shortens its step."""
    return Derivatives(np.nan, np.zeros(n_parameters), np.eye(n_parameters))


def root_of(entries: np.ndarray, n_random: int) -> np.ndarray:
    """L, from entries of theta that start with L00, and for two random terms go on with L10 and L11."""
    if n_random == 1:
        return np.array([[entries[0]]])
    return np.array([[entries[0], 0], [entries[1], entries[2]]])
