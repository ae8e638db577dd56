"""What the checks share: a test for more terms, and how far a remedy would change the answer.

A test fails if its p-value is below its *size*. A *remedy* is the arguments of ``update`` that repair the fault. Its
*move* is the largest shift that it makes in a reported coefficient, in that coefficient's standard errors. A failure
warns only if the move is large, or if the answer is *at risk* in a way that no move measures.

An `Analysis` is a model with its data, and ``run`` fits one. The *fixed* terms are the chapter's x, with coefficients
beta. ``chdtrc(df, statistic)`` is the p-value of a chi-square statistic.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from nonignorable._data.formulas import model_matrix
from nonignorable._data.formulas.syntax import parse
from nonignorable._errors import DataError
from nonignorable._inference.checks import Check, Move, check, largest_move
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.terms import LEAST_UNEXPLAINED, in_formula

#: If the true standard error is this many times the reported one, a 95% interval covers 90% of the time: 1.96 / 1.645.
MOST_UNDERSTATED = 1.19
#: With fewer subjects than this, a sandwich's intervals are too narrow. It is a rule of thumb.
FEWEST_FOR_SANDWICH = 30
#: One Newton step is trusted to say that a test passes if its p-value is over this many times the size. A judgement.
SCREEN_MARGIN = 3


class Repair(NamedTuple):
    """What a failed check offers. The defaults say that nothing repairs it."""

    remedy: Mapping[str, Any] | None = None  #: the arguments of ``update``
    move: Move | None = None  #: how far the remedy shifts the answer
    at_risk: bool | np.bool_ | None = None  #: whether to warn however small that is. None warns if it was not measured


def passed(name: str, value: float) -> Check:
    """The record of a check that found nothing."""
    return check(name, value, True, "")


def failed(name: str, value: float, advice: str, repair: Repair | None = None) -> Check:
    """The record of a check that found something."""
    remedy, move, at_risk = repair or Repair()
    return check(name, value, False, advice, remedy=remedy, move=move, at_risk=at_risk)


def p_for_terms(fitted: Fitted, larger: Analysis, size: float) -> float:
    """The p-value for the fixed terms that ``larger`` adds, or NaN if it cannot be fitted.

    With a likelihood, the statistic is twice the gain in log-likelihood (``gain_over``). To save time we first take
    one Newton step from ``fitted``, and use the gain that a quadratic predicts. With the gradient U and information J,
    twice that gain is U' J^-1 U, the score statistic. The full fit follows unless its p-value is well above ``size``.

    The weighted and marginal methods have a sandwich and no likelihood. Their test is Wald's, b' V^-1 b, where b holds
    the added coefficients and V is their covariance.
    """
    n_added = len(larger.fixed.names) - len(fitted.analysis.fixed.names)
    if larger.method in ("mixed", "conditional"):
        score_statistic = run(larger, one_step_from=fitted).gain_over(fitted)
        score_p = chdtrc(n_added, score_statistic)
        if score_p > SCREEN_MARGIN * size:  # not so for NaN, which also goes on to the full fit
            return float(score_p)
        return float(chdtrc(n_added, run(larger).gain_over(fitted)))

    refit = run(larger)
    if not refit.maximised:
        return np.nan
    solution = refit.solution
    # The solution is for *whitened* terms: each is the user's term less what the earlier ones explain, rescaled.
    # The added terms come last, so their whitened coefficients are all 0 just when the user's are.
    added = slice(solution.n_fixed - n_added, solution.n_fixed)
    # ``cov`` is for an outcome that was divided by ``unit``, which is 1 unless the outcome is normal.
    coefficients = solution.whitened_beta[added] / solution.unit
    wald = coefficients @ np.linalg.pinv(solution.cov[added, added]) @ coefficients
    return float(chdtrc(n_added, wald))


def move_to(refit: Fitted, fitted: Fitted) -> Move:
    """How far the reported coefficients of ``refit`` are from those of ``fitted``."""
    if not refit.maximised:
        return Move()
    names = _reported_terms(fitted, refit)
    before = _places(names, fitted)
    shifts = refit.beta[_places(names, refit)] - fitted.beta[before]
    return largest_move([repr(name) for name in names], shifts, fitted.se[before])


def error_ratios(refit: Fitted, fitted: Fitted) -> np.ndarray:
    """The standard errors of the reported coefficients in ``refit``, over those in ``fitted``."""
    names = _reported_terms(fitted, refit)
    return refit.se[_places(names, refit)] / fitted.se[_places(names, fitted)]


def updated(analysis: Analysis, remedy: Mapping[str, Any]) -> Analysis | None:
    """The analysis that a remedy gives, or None if ``fit`` would refuse it, so that it is no remedy."""
    try:
        return analysis.updated(**remedy)
    except (DataError, KeyError):  # the latter from a column whose name is not text, which no formula can read
        return None


def refit_with(remedy: Mapping[str, Any], fitted: Fitted) -> Fitted | None:
    """The fit that a remedy gives, if any."""
    changed = updated(fitted.analysis, remedy)
    return None if changed is None else run(changed)


def by_larger_model(remedy: Mapping[str, Any] | None, refit: Fitted | None, fitted: Fitted) -> Repair:
    """The repair by ``refit``, the fit of a larger model, whose standard errors we take to be right.

    It warns, whatever the move, if those of ``fitted`` are too small beside them, or if ``refit`` reached no maximum.
    """
    if refit is None:
        return Repair()
    are_too_narrow = error_ratios(refit, fitted).max() > MOST_UNDERSTATED
    return Repair(remedy, move_to(refit, fitted), at_risk=are_too_narrow or not refit.maximised)


def by_weighting(fitted: Fitted) -> Repair:
    """The repair by ``method="weighted"``, if that is one."""
    if not can_weight(fitted.analysis):
        return Repair()
    remedy = {**as_mixed(fitted.analysis), "method": "weighted"}
    refit = refit_with(remedy, fitted)
    return Repair() if refit is None else Repair(remedy, move_to(refit, fitted))


def as_mixed(analysis: Analysis) -> dict[str, Any]:
    """The arguments that make a conditional or marginal fit a mixed one. A fit with random effects needs none.

    A conditional formula such as ``y ~ t + t:arm`` has no use for ``arm`` itself, but a mixed one is biased without it.
    So we add each of the formula's variables that is constant within subjects, and that its terms do not yet span.
    A call counts as one variable, so ``t:log(age)`` adds ``log(age)``, and ``I(t * arm)`` adds nothing.
    """
    if analysis.random:
        return {}
    rows = analysis.rows
    own_first_row = rows.starts[rows.subject]  # by row, its subject's first row
    formula = analysis.formula
    x = analysis.x
    for variable in ("1", *parse(analysis.terms.text).variables):  # "1" is the intercept
        term = in_formula(variable) if variable in analysis.terms.columns else variable
        columns, _ = model_matrix(term, rows)
        is_constant_within = np.array_equal(columns, columns[own_first_row])
        if not is_constant_within:
            continue
        coefficients, *_ = np.linalg.lstsq(x, columns, rcond=None)
        is_new = np.linalg.norm(columns - x @ coefficients) > LEAST_UNEXPLAINED * np.linalg.norm(columns)
        if is_new:
            formula += f" + {term}"
            x = np.column_stack([x, columns])
    if formula == analysis.formula:
        return {"method": "mixed"}
    return {"method": "mixed", "formula": formula}


def effective_subjects(analysis: Analysis) -> float:
    """The number of equally weighted subjects that the weighted sample is worth: Kish's effective sample size."""
    weights = analysis.weights
    return float(weights.sum() ** 2 / (weights @ weights))


def can_weight(analysis: Analysis) -> bool:
    """Whether weighting is a remedy.

    The weights are 1 / rate, so they need a design with no rate of 0. They must also leave enough effective subjects,
    or the weighted fit would fail a check of its own, and the advice would be circular.
    """
    if analysis.strata is None or not analysis.strata.rates.all():
        return False
    return effective_subjects(analysis) >= FEWEST_FOR_SANDWICH


def _reported_terms(fitted: Fitted, refit: Fitted) -> list[str]:
    """The terms that both fits have. A paper seldom reports the intercept, so that counts only if it is alone."""
    shared = [name for name in fitted.analysis.fixed.names if name in refit.analysis.fixed.names]
    return [name for name in shared if name != "Intercept"] or shared


def _places(names: list[str], fitted: Fitted) -> list[int]:
    """The positions of these terms among the fit's coefficients."""
    return [fitted.analysis.fixed.names.index(name) for name in names]
