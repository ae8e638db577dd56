"""Imputation from the shared-parameter model: each subject's own line, plus an error drawn from the residuals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.completion import Draw, require
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.maths import status

_LEAST_RESIDUALS = 30  # at a visit, for its errors to be drawn from its own


def draws(found: Estimates, grid: pd.DataFrame, m: int, seed: int | None) -> Iterator[Draw]:
    """Each imputation takes the lines from one state of the chain, and the errors from that state's residuals."""
    analysis = found.analysis
    missed = analysis.attendance.status != status.OBSERVED
    who, visit = np.nonzero(missed)
    unseen = grid[missed.ravel()]
    require(analysis, unseen, analysis.random_terms.columns)
    x = analysis.terms.matrix(unseen)
    w = analysis.random_terms.matrix(unseen)
    offset = analysis.terms.offset(unseen)

    rng = found.generator(seed, 1)
    pools = _pools(analysis, visit)
    for chain in found.states(found.central, m, seed):
        beta, b, residuals = found.lines(chain)
        # The Bayesian bootstrap, since the errors' distribution is not known either.
        weights = rng.standard_exponential(len(b))[analysis.seen.subject]
        errors = np.empty(len(x))
        for takers, donors in pools:
            errors[takers] = rng.choice(residuals[donors], len(takers), p=weights[donors] / weights[donors].sum())
        values = analysis.y[analysis.attendance.row]
        values[missed] = x @ beta + offset + np.einsum("rm,rm->r", w, b[who]) + errors
        yield Draw(values, beta)


def _pools(analysis: Analysis, visit: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each visit: the missed outcomes, and the observed rows whose residuals stand for their errors."""
    attendance = analysis.attendance
    number = np.cumsum(~np.isnan(analysis.y)) - 1  # of each row, among those with an outcome
    pools = []
    for at in np.unique(visit):
        own = number[attendance.row[attendance.status[:, at] == status.OBSERVED, at]]
        donors = own if len(own) >= _LEAST_RESIDUALS else np.arange(number[-1] + 1)
        pools.append((np.flatnonzero(visit == at), donors))
    return pools
