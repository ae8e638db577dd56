"""Whether the outcome's trend bends away from the formula's."""

import math
from collections.abc import Iterator

import numpy as np

from nonignorable._data.formulas import model_matrix, split_formula
from nonignorable._errors import DataError, p_text
from nonignorable._inference.checks import Check, Move, check
from nonignorable.dropout.fitting import moves
from nonignorable.dropout.fitting.analysis import Analysis, quoted
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.omitted import LEAST_LOOKS
from nonignorable.dropout.maths import scores

_LEVEL = 0.005  # the chance of a false alarm
_ROUNDING = 1e-6  # if the formula leaves no more of the standardised square than this, it has the square
_LEAST_FOLLOWED = 0.05  # a row stands for no more than 20 subjects, so that a few late ones cannot dominate


def bend(found: Estimates) -> Iterator[Check]:
    """A score test of the square of time in the outcome model."""
    analysis = found.analysis
    t = analysis.seen.values(analysis.time)
    term = _square(analysis, t)
    if term in analysis.formula or math.isnan(p := _test(found, t)):
        return
    advice = (
        f"The outcome's trend bends away from the formula's ({p_text(p)}), so the lines of any who left are extended "
        "along the wrong shape."
    )
    remedy = move = None
    if p < _LEVEL:
        formula = f"{analysis.formula} + {term}"
        try:
            move = _move(found, formula, t)
            remedy = {"formula": formula}
        except DataError:  # time is no number to the formula
            advice += " Give the formula a term for each visit."
    yield check("the trend needs no square of time (p)", p, p >= _LEVEL, advice, remedy=remedy, move=move)


def _square(analysis: Analysis, t: np.ndarray) -> str:
    """It is centred, so that a straight line's coefficient becomes the slope at mid-study, and keeps its meaning."""
    digits = 2 - math.floor(math.log10(np.ptp(t) or 1))
    middle = round(float(t.min() + t.max()) / 2, digits)
    return f"I(({quoted(analysis.time)} {'-' if middle >= 0 else '+'} {abs(middle):.15g})**2)"


def _test(found: Estimates, t: np.ndarray) -> float:
    """The p-value, or NaN if there is nothing to test."""
    if len(np.unique(t)) < 3 or found.central.looks < LEAST_LOOKS:
        return math.nan
    _, seen, x, _ = found.central.model.outcomes
    square = np.zeros_like(seen)
    square.T[seen.T > 0] = ((t - t.mean()) / t.std()) ** 2
    square -= np.tensordot(np.tensordot(x, square, 2) / len(t), x, 1)  # x is orthonormal
    if np.abs(square).max() < _ROUNDING:
        return math.nan
    averages = found.central.averages
    return scores.omitted((averages.slope * square).sum(axis=0)[:, None], averages.scores.T)


def _move(found: Estimates, formula: str, t: np.ndarray) -> Move:
    """From the fit's coefficients to those that best sum up the bent curve over the whole study, had nobody left.

    A new term changes what the others mean, so the refit's own coefficients cannot be compared.
    """
    analysis = found.analysis
    x, terms = model_matrix(split_formula(formula)[1], analysis.seen, offsets=True)
    bent = moves.coefficients(moves.refit(found, formula=formula, x=x, terms=terms))

    last_times = np.sort(t[np.diff(analysis.seen.subject, append=-1) != 0])
    followed = 1 - np.searchsorted(last_times, t) / len(last_times)
    root_weights = np.maximum(followed, _LEAST_FOLLOWED)[:, None] ** -0.5
    summary = np.linalg.lstsq(root_weights * analysis.x, root_weights * (x @ bent.T))[0].T
    return moves.of_effects(found, summary - moves.coefficients(found))
