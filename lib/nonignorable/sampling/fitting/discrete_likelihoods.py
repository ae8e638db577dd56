"""The outcome models for binary outcomes and counts: the mixed model, and the model given each subject's total.

They connect an `Analysis` to ``maths/mixed.py`` and ``maths/conditional.py``. ``likelihoods.py`` says what each
method must return. Theta is beta, then for a mixed model the entries of L and any root of the dispersion.

Selection *reads* some outcomes, and a *pattern* is one set of values for them. The correction needs the probability of
each pattern, such as the chapter's p(x) for y1 = 1. A *cell* holds subjects who share those probabilities. A *lattice*
is the chapter's grid over the random effects, and ``step`` is its spacing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonignorable._data.sums import sum_by_subject
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.families import Discrete
from nonignorable.sampling.fitting.likelihoods import (
    BySubject,
    Evaluation,
    Likelihood,
    OutcomeModel,
    PatternDistribution,
    root_of,
    undefined,
)
from nonignorable.sampling.fitting.strata import edges
from nonignorable.sampling.maths import conditional, mixed
from nonignorable.sampling.maths.newton import Derivatives, maximise

# All of these are judgements.
#: Spacings of the lattice over the random effects, in posterior SDs, from coarse to fine.
STEPS = (1.35, 1.0, 0.7, 0.5)
_ACCURATE_STEP = 2  # which of those serves to predict the random effects
# With large counts the Hessian is a small difference between large integrals, which then need a finer lattice.
_LARGE_COUNT = 1000
_FINER_FOR_LARGE_COUNTS = 0.6
_LARGEST_SD = 30  # on the scale of the linear predictor. A search that goes further is running off to infinity
_ROUGH_TOLERANCE = 10  # the regression that gives a start may stop about three standard errors short of its maximum
_STARTING_SLOPE_SHARE = 1 / 4  # a random slope starts with this share of the intercept's SD
_STARTING_ROOT_DISPERSION = 0.6


class _Cells(NamedTuple):
    """The cells of a mixed model."""

    first_subjects: np.ndarray  #: the index of one subject from each cell
    cell: np.ndarray  #: the index of each subject's cell
    #: A pattern's probability is f for a made-up subject who has only the visits read, with the pattern as outcomes.
    #: There is one for each cell and each pattern but the last, which takes the probability that is left.
    made_up: mixed.Blocks | None


def blocks(family: Discrete, x: np.ndarray, w: np.ndarray, y: np.ndarray, starts: np.ndarray) -> mixed.Blocks:
    """Subjects, ready for the integral over their random effects."""
    return mixed.blocks(x, w, y, starts, family.poisson, overdispersed=family.noise is not None)


class _DiscreteLikelihood(Likelihood):
    """What the two share. The mathematics knows no offset, so we give it one as a first term with the coefficient 1."""

    def __init__(self, analysis: Analysis, family: Discrete) -> None:
        super().__init__(analysis)
        self.family = family
        self.has_offset = bool(analysis.offset.any())
        self.x = analysis.fixed.matrix
        self.estimated = slice(0, None)  # where theta lies among the parameters that the mathematics sees
        if self.has_offset:
            self.x = np.column_stack([analysis.offset, self.x])
            self.estimated = slice(1, None)

    def _with_offset(self, theta: np.ndarray) -> np.ndarray:
        """The parameters that the mathematics sees: theta, after the offset's coefficient if there is an offset."""
        return np.append(1, theta) if self.has_offset else theta

    def _in_theta(self, value: float, gradient: np.ndarray, hessian: np.ndarray) -> Derivatives:
        """A log-likelihood, without the derivatives in the offset's coefficient."""
        return Derivatives(value, gradient[self.estimated], hessian[self.estimated, self.estimated])

    def _patterns_in_theta(self, patterns: mixed.Distribution | conditional.GivenTotals) -> PatternDistribution:
        """The patterns' distribution, without the derivatives in the offset's coefficient."""

        def curvature(weights: np.ndarray) -> np.ndarray:
            return patterns.curvature(weights)[self.estimated, self.estimated]

        return PatternDistribution(patterns.mass, patterns.slope[..., self.estimated], curvature)

    def _model(self, evaluate: Callable[[np.ndarray], Evaluation], first_subjects: np.ndarray) -> OutcomeModel:
        """The model, with what links its patterns to z: each one's level if there are cuts, or else its terms."""
        analysis = self.analysis
        model = OutcomeModel(evaluate, first_subjects, self.cell)
        if analysis.patterns is None or analysis.strata is None:
            return model
        if analysis.selection is None:
            summary = analysis.patterns.values[:, 0]
            return model._replace(stratum=np.searchsorted(edges(analysis.strata.design), summary))
        selection_terms = analysis.selection.by_pattern[first_subjects]
        return model._replace(seen=analysis.patterns.seen, selection_terms=selection_terms)


class MixedLikelihood(_DiscreteLikelihood):
    """The logistic, Poisson or negative binomial mixed model."""

    def __init__(self, analysis: Analysis, family: Discrete) -> None:
        super().__init__(analysis, family)
        self.data = blocks(family, self.x, self.w, analysis.y, analysis.starts)
        self.steps = STEPS
        if analysis.y.max() > _LARGE_COUNT:
            self.steps = tuple(_FINER_FOR_LARGE_COUNTS * step for step in STEPS)

    @property
    def cell(self) -> np.ndarray:
        return self._cells.cell

    def start(self, weights: np.ndarray) -> np.ndarray:
        """A rough regression, weighted back to the population, and rescaled as if for a typical random intercept."""
        x = self.analysis.fixed.matrix
        y = self.analysis.y
        offset = self.analysis.offset
        row_weights = weights[self.analysis.rows.subject]
        row_weights = row_weights / row_weights.mean()

        def regression(beta: np.ndarray) -> Derivatives:
            eta = x @ beta + offset
            log_normaliser, mean, variance = self.family.cumulants(eta)
            return Derivatives(
                value=row_weights @ (y * eta - log_normaliser),
                gradient=(row_weights * (y - mean)) @ x,
                hessian=-(x.T * (row_weights * variance)) @ x,
            )

        constant = x.mean(axis=0)  # the terms are orthonormal, so these coefficients come closest to a column of ones
        intercept = self.family.rough_intercept(np.average(y, weights=row_weights), offset)
        rough = maximise(regression, intercept * constant, tolerance=_ROUGH_TOLERANCE)
        beta, sd = self.family.start_from_regression(rough.x, constant)
        root = [sd] if self.w.shape[1] == 1 else [sd, 0, _STARTING_SLOPE_SHARE * sd]  # L00, L10 and L11
        noise = [_STARTING_ROOT_DISPERSION] if self.family.noise else []
        return np.concatenate([beta, root, noise])

    def at(self, theta: np.ndarray, step: float) -> OutcomeModel:
        cells = self._cells

        def evaluate(theta: np.ndarray) -> Evaluation:
            if self._is_running_off(theta):
                return Evaluation(undefined(len(theta)))
            parameters = self._with_offset(theta)
            standard = self._in_theta(*mixed.loglik(parameters, self.data, step))
            if cells.made_up is None or not np.isfinite(standard.value):
                return Evaluation(standard)
            patterns = mixed.pattern_distribution(parameters, cells.made_up, len(cells.first_subjects), step)
            return Evaluation(standard, self._patterns_in_theta(patterns))

        return self._model(evaluate, cells.first_subjects)

    def weighted(self, theta: np.ndarray, step: float, weights: np.ndarray) -> BySubject:
        integrals = mixed.each_subject(self._with_offset(theta), self.data, step)
        value = np.nan if self._is_running_off(theta) else weights @ integrals.log_f
        hessian = np.tensordot(weights, integrals.hessian, 1)
        return BySubject(value, integrals.score[:, self.estimated], hessian[self.estimated, self.estimated])

    def effects(self, theta: np.ndarray) -> np.ndarray:
        """By Stein's identity, E(b | y) is the covariance of b times the score for moving the mean of b away from 0.

        We get that score by adding the random terms to the fixed ones, with coefficients of 0.
        """
        n_random = self.w.shape[1]
        data = blocks(self.family, np.column_stack([self.w, self.x]), self.w, self.analysis.y, self.analysis.starts)
        parameters = np.append(np.zeros(n_random), self._with_offset(theta))
        score_for_mean = mixed.each_subject(parameters, data, self.steps[_ACCURATE_STEP]).score[:, :n_random]
        root = root_of(theta[self.n_fixed :], n_random)
        return score_for_mean @ root @ root.T

    def _is_running_off(self, theta: np.ndarray) -> bool:
        return np.abs(theta[self.n_fixed :]).max() > _LARGEST_SD

    @cached_property
    def _cells(self) -> _Cells:
        """A cell's subjects agree in their group, their terms at the visits read, and their selection terms."""
        analysis = self.analysis
        if analysis.summaries is None or analysis.patterns is None or analysis.strata is None:
            return _Cells(self.everyone, self.everyone, made_up=None)
        n_subjects = analysis.rows.n_subjects
        rows_read = analysis.summaries.single_rows  # by subject and visit read
        terms_read = np.column_stack([self.x, self.w])[rows_read]
        features = [analysis.strata.group, terms_read.reshape(n_subjects, -1)]
        if analysis.selection:
            features.append(analysis.selection.by_pattern.reshape(n_subjects, -1))
        one_row_each = np.arange(n_subjects + 1)
        first_subjects, cell = mixed.distinct(np.column_stack(features), starts=one_row_each)

        # The made-up subjects come cell by cell, and within a cell pattern by pattern.
        patterns = analysis.patterns.values[:-1]  # by pattern and visit read
        n_made_up = len(first_subjects) * len(patterns)
        rows = rows_read[first_subjects].repeat(len(patterns), axis=0).ravel()
        y = np.tile(patterns.ravel(), len(first_subjects))
        starts = analysis.summaries.n_single * np.arange(n_made_up + 1)
        return _Cells(first_subjects, cell, blocks(self.family, self.x[rows], self.w[rows], y, starts))


class ConditionalLikelihood(_DiscreteLikelihood):
    """The logistic or Poisson model given each subject's total."""

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(self.n_fixed)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """For each term, the subject's sum of y x, less its mean given their total."""
        analysis = self.analysis
        x = analysis.fixed.matrix
        eta = self.x @ self._with_offset(theta)
        scores = sum_by_subject(analysis.y[:, None] * x, analysis.rows.subject, analysis.rows.n_subjects)
        for term, column in enumerate(x.T):
            scores[:, term] -= conditional.moments(eta, column, analysis.y, analysis.starts, self.family.poisson).mean
        return scores

    def at(self, theta: np.ndarray, step: float) -> OutcomeModel:
        analysis = self.analysis
        data = conditional.subjects(
            self.x,
            analysis.y,
            analysis.starts,
            self.family.poisson,
            chosen=analysis.summaries.single_rows if analysis.summaries else None,
            patterns=analysis.patterns.values if analysis.patterns else None,
        )

        def evaluate(theta: np.ndarray) -> Evaluation:
            given_totals = conditional.given_totals(self._with_offset(theta), data)
            standard = self._in_theta(given_totals.value, given_totals.gradient, given_totals.hessian)
            if analysis.patterns is None:
                return Evaluation(standard)
            return Evaluation(standard, self._patterns_in_theta(given_totals))

        return self._model(evaluate, self.everyone)
