"""Imputation from the shared-parameter model: each subject's own line, plus an error drawn from the residuals.

A subject's *own line* is x'beta + w'b. The working likelihood is not the errors' true distribution, so an error is not
drawn from it. It is a recorded outcome's residual, from the same group at the same visit. The ``grid`` has the data's
columns at every scheduled visit of each subject in turn. A *group* has its own spread, by the argument ``by`` of
``fit``. Without that, everyone is in one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.completion import Draw, require
from nonignorable.dropout.fitting.estimation import Estimates, Stream
from nonignorable.dropout.maths import status

_LEAST_RESIDUALS = 30  # of a group at a visit, for its errors to be drawn from those alone. It is a judgement


class _Pool(NamedTuple):
    """One group at one visit."""

    takers: np.ndarray  #: the numbers of its missed outcomes, among all that were missed
    donors: np.ndarray  #: the numbers of the observed outcomes whose residuals stand for their errors


def draws(estimates: Estimates, grid: pd.DataFrame, m: int, seed: int | None) -> Iterator[Draw]:
    """Each imputation takes the lines from one state of the chain, and the errors from that state's residuals.

    The chain is that of ``estimates.central``, the fit of the median or the mean. ``b`` is subjects by random terms,
    and there is a residual for each recorded outcome.
    """
    analysis = estimates.analysis
    is_missed = analysis.attendance.status != status.OBSERVED
    subject, visit = np.nonzero(is_missed)
    unseen = grid[is_missed.ravel()]
    require(analysis, unseen, analysis.random_terms.columns)
    x = analysis.terms.matrix(unseen)
    w = analysis.random_terms.matrix(unseen)
    offset = analysis.terms.offset(unseen)

    rng = estimates.generator(seed, Stream.IMPUTATIONS)
    pools = list(_pools(analysis, subject, visit))
    for chain in estimates.states(estimates.central, m, seed):
        beta, b, residuals = estimates.lines(chain)
        # The errors' distribution is not known either, so each subject's residuals get a random weight. That is the
        # Bayesian bootstrap.
        weights = rng.standard_exponential(len(b))[analysis.seen.subject]
        errors = np.empty(len(x))
        for takers, donors in pools:
            errors[takers] = rng.choice(residuals[donors], len(takers), p=weights[donors] / weights[donors].sum())
        values = analysis.y[analysis.attendance.row]  # subjects by visits, and so far right only where attended
        random_part = np.einsum("rm,rm->r", w, b[subject])  # w'b: for each row r, a sum over the random effects m
        values[is_missed] = x @ beta + offset + random_part + errors
        yield Draw(values, beta)


def _pools(analysis: Analysis, subject: np.ndarray, visit: np.ndarray) -> Iterator[_Pool]:
    """From the subject and the visit of each missed outcome. A small pool borrows from its group's other visits."""
    group = analysis.groups.codes
    for this_visit in np.unique(visit):
        is_at_visit = visit == this_visit
        for this_group in np.unique(group[subject[is_at_visit]]):
            takers = np.flatnonzero(is_at_visit & (group[subject] == this_group))
            donors = analysis.outcomes_at(this_visit, group == this_group)
            if len(donors) < _LEAST_RESIDUALS:
                donors = analysis.rows_of_groups[this_group]
            yield _Pool(takers, donors)
