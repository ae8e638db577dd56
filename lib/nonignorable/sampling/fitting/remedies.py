"""What the checks share: a test for more terms, and how far a remedy would change the answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc

from nonignorable._data.formulas import model_matrix
from nonignorable._data.formulas.syntax import parse
from nonignorable._errors import DataError
from nonignorable._inference.checks import Move, largest_move
from nonignorable.sampling.fitting.analysis import SPANNED, Analysis, spelt
from nonignorable.sampling.fitting.reporting import Fitted, run

#: If the true standard error is this many times the reported one, a 95% interval covers 90% of the time.
MOST_UNDERSTATED = 1.19
#: With fewer subjects than this, a sandwich's intervals are too narrow.
FEWEST_FOR_SANDWICH = 30
#: One Newton step is trusted to say that a test passes if its p-value is this many times the test's size.
SCREEN_MARGIN = 3


def p_for_terms(fitted: Fitted, larger: Analysis, size: float) -> float:
    """The p-value for the fixed terms that ``larger`` adds, or NaN if it cannot be fitted.

    A likelihood gives the score test, and the likelihood ratio where that is near ``size``. A sandwich gives Wald's.
    """
    old = len(fitted.analysis.fixed.names)
    new = slice(old, len(larger.fixed.names))
    freedom = new.stop - old
    if larger.method in ("mixed", "conditional"):
        p = chdtrc(freedom, run(larger, near=fitted).gain_over(fitted))
        return float(p if p > SCREEN_MARGIN * size else chdtrc(freedom, run(larger).gain_over(fitted)))
    refit = run(larger)
    if not refit.maximised:
        return np.nan
    beta = refit.found.x[new] + np.broadcast_to(refit.found.centre, new.stop)[new] / refit.found.unit
    return float(chdtrc(freedom, beta @ np.linalg.pinv(refit.found.cov[new, new]) @ beta))


def move_to(refit: Fitted, fitted: Fitted) -> Move:
    """How far the coefficients of ``refit`` are from those of ``fitted``. The intercept counts only if it is alone."""
    if not refit.maximised:
        return Move()
    names, ours, theirs = _reported(fitted, refit)
    shifts = refit.coefficients[0][theirs] - fitted.coefficients[0][ours]
    return largest_move([repr(name) for name in names], shifts, fitted.coefficients[1][ours])


def error_ratios(refit: Fitted, fitted: Fitted) -> np.ndarray:
    """The standard errors of the same coefficients in ``refit``, over those in ``fitted``."""
    _, ours, theirs = _reported(fitted, refit)
    return refit.coefficients[1][theirs] / fitted.coefficients[1][ours]


def updated(a: Analysis, remedy: Mapping[str, Any]) -> Analysis | None:
    """The analysis that a remedy gives, or None if ``fit`` would refuse it, so that it is no remedy."""
    try:
        return a.updated(**remedy)
    except (DataError, KeyError):  # the latter from a column whose name is not text, which no formula can read
        return None


def refit_with(remedy: Mapping[str, Any], fitted: Fitted) -> Fitted | None:
    """The fit that a remedy gives, if any."""
    changed = updated(fitted.analysis, remedy)
    return None if changed is None else run(changed)


def consequence(remedy: Mapping[str, Any] | None, refit: Fitted | None, fitted: Fitted) -> dict[str, Any]:
    """The keywords of a failed check whose remedy gives ``refit``, a larger model whose standard errors are right."""
    if refit is None:
        return {}
    too_narrow = error_ratios(refit, fitted).max() > MOST_UNDERSTATED
    return {"remedy": remedy, "move": move_to(refit, fitted), "at_risk": too_narrow or not refit.maximised}


def as_mixed(a: Analysis) -> dict[str, Any]:
    """The arguments that make a conditional fit a mixed one. There are none for a fit that has random effects.

    A conditional formula such as ``y ~ t + t:arm`` has no use for ``arm`` itself, but a mixed one is biased without it.
    """
    if a.random:
        return {}
    formula, x = a.formula, a.x
    for label in ("1", *parse(a.terms.text).variables):
        term = spelt(label) if label in a.terms.columns else label
        values = model_matrix(term, a.rows)[0]
        is_constant = np.array_equal(values, values[a.rows.starts[a.rows.subject]])
        unexplained = values - x @ np.linalg.lstsq(x, values, rcond=None)[0]
        if is_constant and np.linalg.norm(unexplained) > SPANNED * np.linalg.norm(values):
            formula += f" + {term}"
            x = np.column_stack([x, values])
    return {"method": "mixed"} if formula == a.formula else {"method": "mixed", "formula": formula}


def effective_subjects(a: Analysis) -> float:
    """The number of equally weighted subjects that the weighted sample is worth."""
    weights = a.strata.weights if a.strata else np.ones(a.rows.n_subjects)
    return float(weights.sum() ** 2 / (weights @ weights))


def can_weight(a: Analysis) -> bool:
    """Whether weighting is a remedy: it must exist, and pass its own check, or the advice would go round."""
    return a.strata is not None and bool(a.strata.rates.all()) and effective_subjects(a) >= FEWEST_FOR_SANDWICH


def by_weighting(fitted: Fitted) -> dict[str, Any]:
    """The keywords of a failed check that weighting repairs. There are none if it cannot."""
    remedy = {**as_mixed(fitted.analysis), "method": "weighted"}
    refit = refit_with(remedy, fitted) if can_weight(fitted.analysis) else None
    return {} if refit is None else {"remedy": remedy, "move": move_to(refit, fitted)}


def _reported(fitted: Fitted, refit: Fitted) -> tuple[list[str], list[int], list[int]]:
    ours, theirs = fitted.analysis.fixed.names, refit.analysis.fixed.names
    shared = [name for name in ours if name in theirs]
    names = [name for name in shared if name != "Intercept"] or shared
    return names, [ours.index(name) for name in names], [theirs.index(name) for name in names]
