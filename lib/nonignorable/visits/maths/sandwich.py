r"""The sample-based sandwich for weighted censored quantile regression, which needs no density estimate.

It follows section 4 of Sun, Peng, Manatunga and Marcus (2016), Biometrics 72:64, with each perturbation made in both
directions. Everything is a sum over subjects, so no factor of n appears. The symbols are those of the chapter's two
technical points on large samples: U_i is subject i's summed score, S_i her score residual in the visit model, J that
model's information, and B the slope of the total score in the coefficients b.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

If the summed score is 4 b, then the b that makes it delta is delta / 4, and the inverse slope is a quarter:

>>> inverse_bread(np.array([[1.0], [-2.0], [1.0]]), lambda delta: delta / 4).round(6).tolist()
[[0.25]]
"""

from collections.abc import Callable

import numpy as np

# Judgements of what is zero but for rounding.
_ZERO_RESIDUAL = 1e-7  # as a share of the lower quartile of the residuals' sizes, which no outlier can move
_ROUNDING = 1e-12  # as a share of the largest fitted value, or of the largest variance


def row_scores(
    x: np.ndarray, y: np.ndarray, lower: np.ndarray, upper: np.ndarray, v: np.ndarray, tau: float, b: np.ndarray
) -> np.ndarray:
    """Each row's weighted score, v x I(lower < x'b < upper) (I(y <= x'b) - tau). Their sums by subject are the U_i.

    ``lower`` and ``upper`` are the detection limits, and are infinite where there is none. The chapter calls one c.
    """
    fitted = x @ b
    # The plane passes through a row for each term. Their residuals must count as zero however they were rounded.
    lower_quartile = np.sort(np.abs(y - fitted))[len(y) // 4]
    tolerance = _ZERO_RESIDUAL * lower_quartile + _ROUNDING * np.abs(fitted).max()
    is_inside = (fitted > lower + tolerance) & (fitted < upper - tolerance)
    slope_of_loss = np.where(y <= fitted + tolerance, 1 - tau, -tau)
    return x * np.where(is_inside, v * slope_of_loss, 0.0)[:, None]


def corrected_scores(scores: np.ndarray, g: np.ndarray, h: np.ndarray, alpha_influence: np.ndarray) -> np.ndarray:
    """The xi_i = U_i - A J^-1 S_i, which allow for having estimated the weights.

    ``scores`` holds the U_i and ``alpha_influence`` the J^-1 S_i, a row for each subject. ``g`` and ``h`` have a row
    for each follow-up visit. In the chapter's symbols those rows are v g, already weighted, and h - hbar, already
    centred, so that A is the product g'h.
    """
    return scores - alpha_influence @ (h.T @ g)


def inverse_bread(
    scores: np.ndarray, solve: Callable[[np.ndarray], np.ndarray], back: np.ndarray | None = None
) -> np.ndarray:
    """B^-1, the "bread" of the sandwich, measured by changing the summed score and seeing how far b moves.

    Let M be the symmetric root of the sum of U_i U_i', and let column j of D be the move in b that changes the summed
    score by column j of M. Then B^-1 is about D M^-1. It is NaN if M is singular, or if ``solve`` fails.

    ``scores`` holds the U_i. ``solve(delta)`` returns the b near the estimate at which the summed score is delta, or
    NaN if there is none.

    The symmetric root depends on the units of the terms. If ``scores`` and ``solve`` are for the rescaled terms
    ``x @ back``, whose coefficients ``back`` takes back to those of ``x``, then give ``back``. The result is still for
    the rescaled terms, but the changes in the score are those that the original ``x`` would have had.
    """
    variances, axes = np.linalg.eigh(scores.T @ scores)
    if variances[0] <= _ROUNDING * variances[-1]:
        return np.full_like(axes, np.nan)
    root = (axes * np.sqrt(variances)) @ axes.T
    if back is not None:
        # In the original units this root is back^-T root, which is not symmetric. Write that as P Q, with P symmetric
        # and Q a rotation. P is the root that we want, and in the rescaled units it is root Q'.
        factors = np.linalg.svd(np.linalg.solve(back.T, root))
        rotation = factors.U @ factors.Vh
        root = root @ rotation.T
    deltas = np.ascontiguousarray(root.T)  # the columns of M, laid out as a compiled solver needs them
    moves = [(solve(delta) - solve(-delta)) / 2 for delta in deltas]
    return np.column_stack(moves) @ np.linalg.inv(root)
