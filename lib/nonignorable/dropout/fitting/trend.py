"""Whether the outcome's trend bends away from the formula's.

The model extends each leaver's own line to the end of the study, so a trend of the wrong shape biases it, as the
chapter's section "When it fails" shows. The check asks whether the outcome model needs one more term, the square of
time. A *score test* can tell without fitting that term: if it is not needed, the derivative of each subject's
log-likelihood in its coefficient has mean zero. Only if the test fails is the term fitted, to see how much it matters.

``analysis.seen`` holds the rows with an outcome, sorted by subject. A *remedy* is the change of options that repairs a
failed check, and its *move* is the largest shift that it causes in a coefficient, in standard errors.
"""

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
from nonignorable.dropout.fitting.omitted import LEAST_SNAPSHOTS

_LEVEL = 0.005  # the chance of a false alarm, which is a judgement
_LEAST_TIMES = 3  # a line passes through any two
_ROUNDING = 1e-6  # if regressing the square on the formula's terms leaves less than this, they span it already
_LEAST_FOLLOWED = 0.05  # a row stands for no more than 20 subjects, so that a few late ones cannot dominate


def bend(estimates: Estimates) -> Iterator[Check]:
    """The check's row, or nothing if `_test` cannot be made. ``t`` is the time of each row with an outcome."""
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
        except DataError:  # the square cannot be added, as when the column of times is categorical
            advice += " Give the formula a term for each visit."
    yield check("the trend needs no square of time (p)", p, p >= _LEVEL, advice, remedy=remedy, move=move)


def _square(analysis: Analysis, t: np.ndarray) -> str:
    """The term for the square. It is centred, so that a line's coefficient becomes the slope at mid-study."""
    digits = 2 - math.floor(math.log10(np.ptp(t) or 1))
    middle = round(float(t.min() + t.max()) / 2, digits)  # to about a hundredth of the study's length
    sign = "-" if middle >= 0 else "+"
    return f"I(({quoted(analysis.time)} {sign} {abs(middle):.15g})**2)"


def _test(estimates: Estimates, t: np.ndarray) -> float:
    """The p-value of the square. Subject i's score for it is a sum over their outcomes j:

        score[i] = sum of (the derivative of the log-likelihood in the fitted value [i, j]) * square[i, j].

    The derivative is averaged over the posterior of the median or the mean. The p-value is NaN if there are too few
    distinct times, if the formula spans the square already, or if the chains were too short to give that average.
    """
    posterior = estimates.central
    if len(np.unique(t)) < _LEAST_TIMES or posterior.n_snapshots < LEAST_SNAPSHOTS:
        return math.nan
    # In these tables of `gibbs.Outcomes`, a subject's outcomes run down a column that is padded with zeros.
    has_outcome = posterior.model.outcomes.seen > 0  # visits by subjects
    x = posterior.model.outcomes.x  # terms by visits by subjects
    square = np.zeros(has_outcome.shape)
    square.T[has_outcome.T] = ((t - t.mean()) / t.std()) ** 2  # transposed, since t runs subject by subject

    # Keep only what the formula's terms do not explain. The sampler's X'X is len(t) times the identity matrix.
    coefficients = np.tensordot(x, square, 2) / len(t)
    square -= np.tensordot(coefficients, x, 1)
    if np.abs(square).max() < _ROUNDING:
        return math.nan
    scores = (posterior.means.outcome_scores * square).sum(axis=0)
    scores_of_fitted_parameters = posterior.means.scores.T
    return score_test(scores[:, None], scores_of_fitted_parameters, correction="leverage").p


def _move(estimates: Estimates, formula: str, t: np.ndarray) -> Move:
    """The largest change in a coefficient, in its standard errors, from allowing for the bend in ``formula``.

    A new term changes what the others mean, so the refit's own coefficients cannot be compared with the fit's. Instead
    we regress the refit's fitted values on the original terms, by weighted least squares. A row's weight is 1 over the
    share of subjects who were still followed at its time, so that the late times count as if nobody had left.
    """
    analysis = estimates.analysis
    _, right_side = split_formula(formula)
    bent_x, bent_terms = model_matrix(right_side, analysis.seen, is_main=True)  # rows with an outcome, by terms
    bent_fit = moves.refit(estimates, formula=formula, x=bent_x, terms=bent_terms)
    bent_values = bent_x @ moves.coefficients(bent_fit).T  # rows by quantiles

    last_times = np.sort(analysis.last_times)  # of each subject's last outcome
    share_followed = 1 - np.searchsorted(last_times, t) / len(last_times)
    weights = 1 / np.maximum(share_followed, _LEAST_FOLLOWED)
    root_weights = np.sqrt(weights)[:, None]
    projected, *_ = np.linalg.lstsq(root_weights * analysis.x, root_weights * bent_values)
    shifts = projected.T - moves.coefficients(estimates)  # quantiles by terms
    return moves.of_effects(estimates, shifts)
