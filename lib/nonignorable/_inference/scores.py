"""The score test for terms that a model leaves out, from each subject's own contribution to the score.

If the omitted coefficients are zero, each subject's score for them has mean zero. The test compares the sum of those
scores with their spread between subjects, so it needs no model for the dependence within a subject. This is the
generalised score test of Boos (1992), The American Statistician 46:327.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

Correction = Literal["none", "leverage", "hotelling"]

#: Columns are scaled to length 1, so a direction shorter than this is rounding, or too nearly a repeat to test.
_NEGLIGIBLE_LENGTH = 1e-6
#: A subject whom the fitted scores single out has a leverage of 1. This floor on 1 - leverage limits the inflation of
#: that subject's score to twentyfold. It is a judgement.
_LEAST_UNEXPLAINED_SHARE = 0.05
#: Keeps Hotelling's ratio finite when every subject has the very same score.
_LEAST_RESIDUAL_SUM = 1e-9


class ScoreTest(NamedTuple):
    """The statistic, the number of directions that were tested, and the p-value, which is NaN if there is no test."""

    statistic: float
    df: int
    p: float


def score_test(
    omitted: np.ndarray,
    fitted: np.ndarray | None = None,
    *,
    correction: Correction = "none",
    fewest_residual_df: int = 1,
) -> ScoreTest:
    """Test that the omitted terms' coefficients are all zero.

    Parameters
    ----------
    omitted : array of subjects by terms
        Each subject's scores for the omitted terms. A column that the others span is not counted.
    fitted : array of subjects by parameters, optional
        Each subject's scores for the parameters that were estimated. What they explain is taken out first, which
        allows for the estimation, even if the fit is not at a maximum.
    correction : {"none", "leverage", "hotelling"}
        For small samples. With ``"none"`` the statistic is referred to chi-square. ``"leverage"`` does so too, after
        it has restored the spread that the fitted scores took, as the HC3 sandwich does. ``"hotelling"`` refers it to
        Hotelling's distribution, which is exact for normal scores.
    fewest_residual_df : int
        Hotelling's test is not made unless the subjects outnumber the parameters by at least this many.

    Examples
    --------
    With one term, Hotelling's test is Student's test that the scores have mean zero.

    >>> test = score_test(np.array([[1.0], [2.0], [3.0], [6.0]]), correction="hotelling")
    >>> round(test.statistic, 2), test.df, round(test.p, 4)
    (2.88, 1, 0.0691)
    """
    n_subjects = len(omitted)
    if fitted is None:
        fitted = np.empty((n_subjects, 0))
    if not (np.isfinite(omitted).all() and np.isfinite(fitted).all()):
        return ScoreTest(math.nan, 0, math.nan)

    fitted_basis = _orthonormal_basis(_to_unit_length(fitted))
    scaled = _to_unit_length(omitted)
    unexplained = scaled - fitted_basis @ (fitted_basis.T @ scaled)
    new_basis = _orthonormal_basis(unexplained)
    df = new_basis.shape[1]
    if df == 0:
        return ScoreTest(0.0, 0, math.nan)

    # The basis is orthonormal, so the variance of its total is estimated by the identity matrix.
    total = new_basis.sum(axis=0)
    statistic = float(total @ total)

    if correction == "hotelling":
        residual_df = n_subjects - fitted_basis.shape[1] - df
        if residual_df < fewest_residual_df:
            return ScoreTest(statistic, df, math.nan)
        residual_sum = max(n_subjects - statistic, _LEAST_RESIDUAL_SUM)
        f_ratio = (statistic / df) / (residual_sum / residual_df)
        return ScoreTest(statistic, df, float(fdtrc(df, residual_df, f_ratio)))

    if correction == "leverage":
        leverage = (fitted_basis**2).sum(axis=1, keepdims=True)
        inflated = new_basis / np.maximum(1 - leverage, _LEAST_UNEXPLAINED_SHARE)
        variance = inflated.T @ inflated
        statistic = float(total @ np.linalg.solve(variance, total))
    return ScoreTest(statistic, df, float(chdtrc(df, statistic)))


def _to_unit_length(columns: np.ndarray) -> np.ndarray:
    """Each column divided by its length, so that its units do not matter. A column of zeros stays as it is."""
    length = np.linalg.norm(columns, axis=0)
    return columns / np.where(length > 0, length, 1)


def _orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span these, without the directions that are only rounding."""
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, lengths > _NEGLIGIBLE_LENGTH]
