"""A checked frame with its model, for ``mmrm``; and draws of its missed outcomes.

The fit works with *orthogonal terms*: the formula's, recombined so that X'X is a multiple of the identity, which keeps
the arithmetic accurate. The draws are those of the trial chapter's technical point "how the draws are made".
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nonignorable._data.formulas import Terms
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._inference.resampling import check_seed
from nonignorable.dropout.fitting.attendance import Attendance
from nonignorable.dropout.fitting.completion import Draw
from nonignorable.dropout.maths import imputation, reml, status

# Successive draws of the covariance are correlated by about the fraction of its information that is missing. The
# chain starts at the estimate, and the coefficients are drawn afresh, so few sweeps are needed.
_WARM_UP = 20
_SWEEPS_BETWEEN = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class RepeatedAnalysis:
    """The options are those of ``mmrm``, already checked."""

    data: pd.DataFrame
    rows: Rows  #: those without an outcome too
    y: np.ndarray  #: by row, and NaN at a missed visit
    seen: Rows  #: the rows with an outcome
    x: np.ndarray  #: their terms
    terms: Terms
    formula: str
    outcome: str
    subject: Hashable
    time: Hashable  #: a column of numbers: the user's, or one that numbers named visits
    visits: pd.Index  #: as the user knows them, under the name of the user's column
    attendance: Attendance  #: the ``status`` of each subject at each visit, and its ``row`` in ``rows``, or -1
    by: Hashable | None  #: the column whose groups each have their own covariance
    groups: pd.Categorical  #: each subject's

    @property
    def order(self) -> np.ndarray:
        """The subjects' numbers, in the order of the user's frame."""
        return self.rows.order_given

    @cached_property
    def is_seen(self) -> np.ndarray:
        """Subjects by visits. Its true cells, in order, are the rows of ``seen``."""
        return self.attendance.status == status.OBSERVED

    @cached_property
    def back(self) -> np.ndarray:
        """The orthogonal terms are ``x @ back``. If beta is their coefficients, the formula's are ``back @ beta``."""
        return whiten(self.x, self.terms.names)[1]

    @cached_property
    def trial(self) -> reml.Trial:
        """The outcomes less any offset, and the orthogonal terms, as tables of subjects by visits.

        An *offset* is a term whose coefficient is fixed at 1, and ``fitted_offset`` is their sum at the seen rows.
        `reml.Trial.of` puts 0 at the missed visits, and numbers each subject's *pattern*: their group and visits seen.
        """
        y = np.full(self.is_seen.shape, np.nan)
        y[self.is_seen] = self.y[~np.isnan(self.y)] - self.terms.fitted_offset
        x = np.zeros((*y.shape, self.x.shape[1]))
        x[self.is_seen] = self.x @ self.back
        return reml.Trial.of(y, x, self.groups.codes.astype(int))


def draws(analysis: RepeatedAnalysis, fit: reml.Fit, grid: pd.DataFrame, m: int, seed: int | None) -> Iterator[Draw]:
    """Completed data under missing at random, from a Gibbs sampler with Jeffreys' priors.

    A sweep draws beta given the covariance, the missed outcomes given both, and the covariance given those. The sweeps
    up to number 0 are the warm-up. ``grid`` has a row for every subject and visit, sorted in that order, and so gives
    the terms of the missed visits too. Each of the ``m`` results has the outcomes, as subjects by visits, and the
    parameters behind them.

    ``fit`` always holds the generalised least squares for the latest covariance, which is groups by visits by visits.
    Given that, beta is normal with mean ``fit.beta`` and covariance RR', where R is ``fit.beta_root``.
    """
    check_seed(seed)
    rng = np.random.default_rng(seed)
    trial = analysis.trial
    x = analysis.terms.matrix(grid).reshape(*analysis.is_seen.shape, -1)
    offset = analysis.terms.offset(grid).reshape(analysis.is_seen.shape)
    recorded = analysis.y[analysis.attendance.row]  # subjects by visits. A row of -1 gives a value that is never used
    members = [trial.group == group for group in range(len(fit.covariance))]
    for sweep in range(1 - _WARM_UP, m * _SWEEPS_BETWEEN + 1):
        beta = fit.beta + fit.beta_root @ rng.standard_normal(len(fit.beta))
        residuals = trial.y - trial.x @ beta
        for own, covariance in zip(members, fit.covariance, strict=True):
            precision = fit.precision[trial.pattern[own]]  # each member's inverse covariance of the visits seen
            # Draw the missed visits' residuals, given those that were seen.
            residuals[own] = imputation.fill_residuals(rng, residuals[own], covariance, precision)
        if sweep > 0 and sweep % _SWEEPS_BETWEEN == 0:
            coefficients = analysis.back @ beta
            values = np.where(analysis.is_seen, recorded, x @ coefficients + offset + residuals)
            yield Draw(values, coefficients, fit.covariance)
        fit = reml.least_squares(trial, np.array([imputation.draw_covariance(rng, residuals[own]) for own in members]))
