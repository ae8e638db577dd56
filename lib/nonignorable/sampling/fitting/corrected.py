"""The corrected log-likelihood: an outcome model's own, plus what ``maths/correction.py`` adds for the sampling.

In the chapter's fixed-ratio likelihood, the outcome model gives log f, and the correction is log(pi r) - log D. The
denominator D adds up, over the patterns, the chance c of being sampled times the pattern's probability, or ``mass``.
A *pattern* is one set of values for the outcomes that selection reads, such as y1 = 1. A *cell* holds subjects who
share the patterns' probabilities and the selection model's terms, and so share D.

Theta holds the outcome model's parameters and gamma the selection model's. The sample *separates* z if some terms
predict a level perfectly, as when everyone with a first event was referred. The regression of z then has its maximum at
infinity.

The selection model is the chapter's referral model, and a *level* is a value of z. A design with *cuts* has no such
model: its levels are intervals of a summary of the outcomes. An `Analysis` holds the data and the models. In its
``strata``, ``z`` numbers each subject's level and ``group`` their group, such as their sex. The sampling ``rates`` pi
and any ``cohort`` counts N are by group and level.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.likelihoods import OutcomeModel, PatternDistribution, undefined
from nonignorable.sampling.fitting.solution import LEAST_INFORMATION
from nonignorable.sampling.maths import correction
from nonignorable.sampling.maths.newton import Derivatives, Objective, maximise

_ADDED_COUNT = 0.3  # keeps the log of an empty count finite, in a rough start. A judgement
_TOLERANCE = 1e-9  # small enough that a coefficient which separates climbs until its information is negligible


class GammaSearch(NamedTuple):
    """How the selection model's coefficients are searched: gamma = start + free @ (the search's own coordinates).

    A direction in which the sample separates z is held at its limit. Selection on an outcome itself is then treated as
    the certainty that it is.
    """

    start: np.ndarray
    free: np.ndarray  #: as columns, the directions that the sample bounds
    held: np.ndarray  #: and the directions that separate

    @property
    def n_free(self) -> int:
        return self.free.shape[1]

    def gamma(self, coordinates: np.ndarray) -> np.ndarray:
        """The coefficients at a point of the search."""
        return self.start + self.free @ coordinates

    def coordinates(self, gamma: np.ndarray) -> np.ndarray:
        """The point of the search that is closest to these coefficients."""
        return (gamma - self.start) @ self.free  # a projection, since the directions are orthonormal

    def jacobian(self, n_theta: int) -> np.ndarray:
        """The derivatives of (theta, gamma) in (theta, the coordinates)."""
        jacobian = np.eye(n_theta + len(self.start), n_theta + self.n_free)
        jacobian[n_theta:, n_theta:] = self.free
        return jacobian


def gamma_search(analysis: Analysis, cell: np.ndarray) -> GammaSearch:
    """Start from the regression of z on the sample's own outcomes, with the log sampling rates as an offset.

    That is the first factor of the chapter's "Step 3". ``cell`` is each subject's, and serves to merge equal rows.
    """
    strata = analysis.strata
    if analysis.selection is None or strata is None:
        return GammaSearch(start=np.empty(0), free=np.empty((0, 0)), held=np.empty((0, 0)))

    # Subjects with the same cell and the same pattern of their own make one row of the regression. A normal
    # outcome has no list of patterns, but then each subject is a cell.
    key = cell
    if analysis.patterns is not None:
        n_patterns = len(analysis.patterns.values)
        own_pattern = analysis.patterns.seen  # by subject, as a position in the list
        key = cell * n_patterns + own_pattern  # a different number for each pair
    _, first_subjects, merged_row = np.unique(key, return_index=True, return_inverse=True)
    terms = analysis.selection.observed[first_subjects]  # at the outcomes that were seen, by merged row and term
    offset = np.log(strata.rates[strata.group[first_subjects]].T)  # by level and merged row, as are the counts
    counts = np.zeros((len(strata.levels), len(first_subjects)))
    np.add.at(counts, (strata.z, merged_row), 1)

    # Least squares on the log counts gives rough coefficients for every level. Gamma is their excess over the first's.
    rough, *_ = np.linalg.lstsq(terms, (np.log(counts + _ADDED_COUNT) - offset).T, rcond=None)
    rough_gamma = (rough[:, 1:] - rough[:, :1]).T.ravel()
    loglik = partial(correction.multinomial, terms=terms, observed=counts, offset=offset)
    maximum = maximise(loglik, rough_gamma, tolerance=_TOLERANCE)

    # Along a direction that separates, the log-likelihood levels off, and leaves next to no information per subject.
    curvature, axes = np.linalg.eigh(maximum.information)
    is_bounded = curvature > LEAST_INFORMATION * counts.sum()
    return GammaSearch(start=maximum.x, free=axes[:, is_bounded], held=axes[:, ~is_bounded])


def corrected_loglik(model: OutcomeModel, analysis: Analysis, search: GammaSearch) -> Objective:
    """The log-likelihood as a function of theta followed by the coordinates of gamma.

    ``model.evaluate(theta)`` gives two things. ``standard`` is the sum of log f, with its gradient and Hessian.
    ``patterns`` has their ``mass``, by cell and pattern, and its gradient in theta, ``slope``. It is None where log f
    cannot be computed. We then return `undefined`, whose value of NaN makes the search shorten its step.
    """
    if analysis.summaries is None:  # there is nothing to correct for
        return lambda theta: model.evaluate(theta).standard
    correction_at = _correction(model, analysis)

    def loglik(point: np.ndarray) -> Derivatives:
        n_theta = len(point) - search.n_free
        standard, patterns = model.evaluate(point[:n_theta])
        if patterns is None:
            return undefined(len(point))
        with np.errstate(invalid="ignore", divide="ignore"):  # a wild trial step gives NaN, and is then halved
            value, gradient, hessian, in_mass = correction_at(search.gamma(point[n_theta:]), patterns)
            value += standard.value
            gradient[:n_theta] += standard.gradient
            # The correction's Hessian lacks the masses' own second derivatives. By the chain rule, each is weighted by
            # ``in_mass``, the correction's derivative in that mass.
            hessian[:n_theta, :n_theta] += standard.hessian + patterns.curvature(in_mass)
            if not np.isfinite(value):
                return undefined(len(point))
            jacobian = search.jacobian(n_theta)
            return Derivatives(value, gradient @ jacobian, jacobian.T @ hessian @ jacobian)

    return loglik


def _correction(
    model: OutcomeModel, analysis: Analysis
) -> Callable[[np.ndarray, PatternDistribution], correction.Correction]:
    """The correction as a function of gamma and of the patterns' distribution, for cuts or for a selection model.

    Of the ``model``, we use these fields.

    - ``cell`` numbers each subject's cell, and ``first_subjects`` picks one subject from each cell.
    - With cuts, ``stratum`` is the level in which each pattern lies.
    - With a selection model, ``selection_terms`` are its terms, by cell, pattern and term. ``seen`` numbers each
      subject's own pattern, and is a single number if that is the same for all.
    """
    strata = analysis.strata
    assert strata
    group = strata.group[model.first_subjects]  # by cell

    if model.selection_terms is None:  # with cuts, a pattern fixes the level, and c is just that level's rate
        chance = strata.rates[group][:, model.stratum]  # by cell and pattern
        cell_sizes = np.bincount(model.cell)
        log_rates = -np.log(strata.weights).sum()  # each numerator has the subject's own rate, 1 / weight

        def with_cuts(_gamma: np.ndarray, patterns: PatternDistribution) -> correction.Correction:
            known = correction.known_correction(patterns.mass, patterns.slope, chance, cell_sizes)
            return known._replace(value=known.value + log_rates)

        return with_cuts

    n_cells, n_patterns, _ = model.selection_terms.shape
    observed = np.zeros((len(strata.levels), n_cells, n_patterns))  # the number of subjects with each
    np.add.at(observed, (strata.z, model.cell, np.asarray(model.seen)), 1)
    # Given the cohort's counts, the correction is that of the profile likelihood.
    cohort = strata.cohort if analysis.method == "mixed" else None  # a conditional fit uses only the ratios
    cells = correction.Cells(model.selection_terms, observed, group, strata.rates, cohort)

    def with_selection_model(gamma: np.ndarray, patterns: PatternDistribution) -> correction.Correction:
        return correction.correction(gamma, patterns.mass, patterns.slope, cells)

    return with_selection_model
