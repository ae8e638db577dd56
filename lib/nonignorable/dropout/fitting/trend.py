"""Whether the outcome's trend bends away from the formula's."""

import math
from collections.abc import Iterator

import numpy as np

from nonignorable._data.formulas import model_matrix, split_formula
from nonignorable._errors import DataError, p_text
from nonignorable._inference.checks import Check, Move, check
from nonignorable._inference.scores import score_test
from nonignorable.dropout.fitting import moves
from nonignorable.dropout.fitting.analysis import Analysis, quoted
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.omitted import LEAST_LOOKS

_LEVEL = 0.005  # the chance of a false alarm, which is a judgement
_LEAST_TIMES = 3  # a line passes through any two
_ROUNDING = 1e-6  # if the formula leaves no more of the standardised square than this, it has the square
_LEAST_FOLLOWED = 0.05  # a row stands for no more than 20 subjects, so that a few late ones cannot dominate


def bend(estimates: Estimates) -> Iterator[Check]:
    """A score test of the square of time in the outcome model."""
    analysis = estimates.analysis
    t = analysis.seen.values(analysis.time)
    term = _square(analysis, t)
    if term in analysis.formula:
        return
    p = _test(estimates, t)
    if math.isnan(p):
        return
    advice = (
        f"The outcome's trend bends away from the formula's ({p_text(p)}), so the lines of any who left are extended "
        "along the wrong shape."
    )
    remedy = move = None
    if p < _LEVEL:
        formula = f"{analysis.formula} + {term}"
        try:
            move = _move(estimates, formula, t)
            remedy = {"formula": formula}
        except DataError:  # time is no number to the formula
            advice += " Give the formula a term for each visit."
    yield check("the trend needs no square of time (p)", p, p >= _LEVEL, advice, remedy=remedy, move=move)


def _square(analysis: Analysis, t: np.ndarray) -> str:
    """The term for the square. It is centred, so that a line's coefficient becomes the slope at mid-study."""
    digits = 2 - math.floor(math.log10(np.ptp(t) or 1))
    middle = round(float(t.min() + t.max()) / 2, digits)  # to about a hundredth of the study's length
    sign = "-" if middle >= 0 else "+"
    return f"I(({quoted(analysis.time)} {sign} {abs(middle):.15g})**2)"


def _test(estimates: Estimates, t: np.ndarray) -> float:
    """The p-value, or NaN if there is nothing to test."""
    if len(np.unique(t)) < _LEAST_TIMES or estimates.central.looks < LEAST_LOOKS:
        return math.nan
    _, seen, x, _ = estimates.central.model.outcomes
    square = np.zeros_like(seen)
    square.T[seen.T > 0] = ((t - t.mean()) / t.std()) ** 2
    coefficients = np.tensordot(x, square, 2) / len(t)  # of its regression on x, which is orthonormal
    square -= np.tensordot(coefficients, x, 1)
    if np.abs(square).max() < _ROUNDING:
        return math.nan
    averages = estimates.central.averages
    scores = (averages.slope * square).sum(axis=0)
    return score_test(scores[:, None], averages.scores.T, correction="leverage").p


def _move(estimates: Estimates, formula: str, t: np.ndarray) -> Move:
    """From the fit's coefficients to those that best sum up the bent curve over the whole study, had nobody left.

    A new term changes what the others mean, so the refit's own coefficients cannot be compared.
    """
    analysis = estimates.analysis
    _, right_side = split_formula(formula)
    x, terms = model_matrix(right_side, analysis.seen, is_main=True)
    bent = moves.coefficients(moves.refit(estimates, formula=formula, x=x, terms=terms))

    last_times = np.sort(analysis.last_times)
    followed = 1 - np.searchsorted(last_times, t) / len(last_times)  # the share of subjects, at each row's time
    root_weights = np.maximum(followed, _LEAST_FOLLOWED)[:, None] ** -0.5
    summary, *_ = np.linalg.lstsq(root_weights * analysis.x, root_weights * (x @ bent.T))
    return moves.of_effects(estimates, summary.T - moves.coefficients(estimates))
