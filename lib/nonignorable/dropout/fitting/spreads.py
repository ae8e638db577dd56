"""Groups whose spreads differ, in a fit that gave them one.

The coefficients hardly notice that, but the quantiles of imputed outcomes do, and so do the population's. So before it
compares those, a fit tests the groups' spreads, and is refitted with ``by`` if they differ. A group's *spread*
is its covariance Sigma of the random effects and its scale sigma of the errors. See the trial chapter's section "When
the arms differ in spread". ``estimates.central`` is the posterior for the median or the mean, with sigma estimated.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nonignorable._data.columns import take_columns
from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import DataError
from nonignorable._inference.scores import score_test
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.attendance import groups_of
from nonignorable.dropout.fitting.estimation import Estimates, estimate

# These are judgements.
_LEVEL = 0.05  # higher than that of a check, since a needless refit costs only time
_LEAST_SUBJECTS = 10  # with outcomes, in every group, for it to be given its own spread unasked
_MOST_GROUPS = 6  # likewise


def most_unequal(estimates: Estimates, columns: Sequence[Hashable]) -> Hashable | None:
    """The column whose groups differ most surely in spread. It is None if none do, or if the fit has ``by``."""
    analysis = estimates.analysis
    if analysis.by is not None:
        return None
    p_values = {}
    for name in columns:
        groups = _groups(analysis, name)
        if groups is not None:
            p_values[name] = _p_value(estimates, groups)
    unequal = [name for name, p in p_values.items() if p * len(p_values) < _LEVEL]  # Bonferroni's correction
    return min(unequal, key=lambda name: p_values[name], default=None)


def refit(estimates: Estimates, by: Hashable) -> Estimates:
    """The same model with a spread for each group, at only the median or the mean, and with its scale estimated."""
    analysis = estimates.analysis
    groups = groups_of(analysis.data, analysis.rows, by)
    return estimate(
        replace(analysis, by=by, groups=groups, taus=[analysis.central_tau], scale=math.nan, sandwich=False)
    )


def _groups(analysis: Analysis, name: Hashable) -> pd.Categorical | None:
    """Each subject's value of a column, if the column makes a few large groups that ``by`` would accept."""
    column = take_columns(analysis.data, [name])[name].iloc[analysis.rows.position]
    if column.nunique() > len(column) / _LEAST_SUBJECTS:  # a measurement, which need not be read any further
        return None
    try:
        groups = groups_of(analysis.data, analysis.rows, name)
    except DataError:  # it varies within a subject
        return None
    n_groups = len(groups.categories)
    sizes = np.bincount(groups.codes[np.unique(analysis.seen.subject)], minlength=n_groups)
    if not 1 < n_groups <= _MOST_GROUPS or sizes.min() < _LEAST_SUBJECTS:
        return None
    distinct_outcomes = pd.Series(analysis.observed).groupby(groups.codes[analysis.seen.subject]).nunique()
    if distinct_outcomes.min() == 1:  # a group with no spread at all
        return None
    if analysis.is_mixture and not analysis.has_terms_for(groups):  # the mixture's spread follows the formula's terms
        return None
    return groups


def _p_value(estimates: Estimates, groups: pd.Categorical) -> float:
    """A score test that each group needs its own covariance of the random effects, and its own scale.

    A subject's *score* is the gradient of their log-likelihood. For a parameter that only one group has, it is their
    score for the common parameter if they are in that group, and 0 if not. With equal spreads these have mean zero.
    `score_test` tests that, after taking out what the scores of the fitted parameters explain.
    """
    central = estimates.central
    q = estimates.analysis.w.shape[1]
    fitted = central.means.scores.T  # subjects by parameters
    of_covariance = fitted[:, -q * q - 1 : -1]  # the scores end with those of Sigma's q * q entries, and then sigma's
    of_scale = fitted[:, -1:]
    if estimates.analysis.diagonal:
        of_covariance = of_covariance[:, np.eye(q, dtype=bool).ravel()]  # the variances alone
    of_spread = np.hstack([of_covariance, of_scale])
    # The first group needs no indicator, since it keeps the common parameters.
    indicators = groups.codes[:, None] == np.arange(1, len(groups.categories))
    products = indicators[:, :, None] * of_spread[:, None]  # subjects by later groups by parameters of the spread
    p = score_test(products.reshape(len(fitted), -1), fitted, correction="leverage").p
    if not estimates.analysis.is_mixture:
        return p
    return 2 * min(p, _p_value_of_residuals(estimates, indicators))  # Bonferroni's correction, for two tests


def _p_value_of_residuals(estimates: Estimates, indicators: np.ndarray) -> float:
    """A test that the groups' residuals are equally large, at the state where a chain stopped.

    The mixture fits the errors' spread, so its scores show no difference, and yet its imputations pool the residuals.
    Here a subject's *excess* takes the place of their score. It is the sum over their outcomes of |residual|, less the
    mean of that over all outcomes. ``indicators`` is subjects by groups, without the first group.
    """
    analysis = estimates.analysis
    sizes = np.abs(estimates.lines(estimates.central.chains[0]).residuals)
    excess = sum_by_subject(sizes - sizes.mean(), analysis.seen.subject, analysis.rows.n_subjects)[:, None]
    return score_test(indicators * excess, excess, correction="leverage").p
