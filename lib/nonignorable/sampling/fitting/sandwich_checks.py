"""Checks that rest on a sandwich: whether it has enough subjects, and whether a likelihood agrees with weighting.

A *sandwich* is a covariance that comes from the scatter of subjects' scores, as in the weighted and marginal fits. The
exercise "Why not weight?" shows that weighting needs no selection model, so a likelihood that disagrees with it is
suspect. A `Repair` holds the arguments of ``update`` that mend a fault, and how far they would move the coefficients.

A `Fitted` is an ``analysis``, which is a model with its data, and the estimates that ``run`` found for it. Its ``beta``
and ``se`` are the outcome's coefficients and their standard errors, in the order of ``analysis.fixed.names``. It is
``maximised`` if they reached a finite maximum. A test fails if its p-value is below its *size*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nonignorable._errors import p_text
from nonignorable._inference.checks import Check
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.follow_up import run_or_weight
from nonignorable.sampling.fitting.remedies import (
    FEWEST_FOR_SANDWICH,
    SCREEN_MARGIN,
    Repair,
    can_weight,
    effective_subjects,
    failed,
    move_to,
    passed,
    updated,
)

_SIZE = 0.002  # of the test against weighting; see checks.py
_SUBJECTS_PER_TERM = 10  # with fewer, the marginal fit's sandwich is too small. It is a rule of thumb


class _Contrast(NamedTuple):
    """The test of the differences between two fits' coefficients."""

    p: float
    term: int  #: the place of the coefficient that differs most


def enough_subjects(fitted: Fitted) -> Check:
    """For a weighted or a marginal fit: a sandwich from few subjects gives intervals that are too narrow."""
    analysis = fitted.analysis
    if analysis.method == "weighted":
        return _enough_weight(fitted)
    name = "the sandwich has enough subjects (for each coefficient)"
    per_term = analysis.rows.n_subjects / len(analysis.terms.names)  # the formula's terms, with any intercept
    if per_term >= _SUBJECTS_PER_TERM:
        return passed(name, per_term)
    advice = (
        f"With {per_term:.1f} subjects for each coefficient, the sandwich's intervals are too short. Use fewer terms."
    )
    return failed(name, per_term, advice)


def agrees_with_weighted(fitted: Fitted) -> Iterator[Check]:
    """Hausman's test of a mixed likelihood. One Newton step towards the weighted fit is enough for a clear pass."""
    analysis = fitted.analysis
    # Weighting needs a design with no rate of 0, and weights that leave enough subjects for a sandwich.
    if analysis.method != "mixed" or not can_weight(analysis):
        return
    by_weights = analysis.weighted()  # the same model, to be fitted by weighting
    weighted = run(by_weights, one_step_from=fitted)
    # One step gives only a rough p-value, which must clear the size by a margin.
    is_clear = weighted.maximised and _contrast(fitted, weighted).p > SCREEN_MARGIN * _SIZE
    if not is_clear:
        weighted = run(by_weights)
    if not weighted.maximised:
        return

    name = "the likelihood agrees with weighting (p)"
    p, term = _contrast(fitted, weighted)
    if p > _SIZE:
        yield passed(name, p)
        return
    advice = (
        f"The likelihood gives {analysis.fixed.names[term]!r} as {fitted.beta[term]:.3g}, and weighting gives "
        f"{weighted.beta[term]:.3g} ({p_text(p)}). The likelihood assumes more: that the random effects are normal, "
        "and that the terms are complete."
    )
    yield failed(name, p, advice, Repair({"method": "weighted"}, move_to(weighted, fitted)))


def _contrast(fitted: Fitted, weighted: Fitted) -> _Contrast:
    """Test each coefficient's difference, with Bonferroni's bound.

    If the likelihood is right it is efficient, and a difference has the weighted variance less the likelihood's. That
    estimate is noisy, so we keep it above half the larger of the two.
    """
    least_variance = np.maximum(weighted.se, fitted.se) ** 2 / 2
    variance = np.maximum(weighted.se**2 - fitted.se**2, least_variance)
    z_values = np.abs(fitted.beta - weighted.beta) / np.sqrt(variance)
    p = min(1, 2 * len(z_values) * ndtr(-z_values.max()))
    return _Contrast(p, int(z_values.argmax()))


def _enough_weight(fitted: Fitted) -> Check:
    """Unequal weights w make a sample worth only (sum of w)^2 / (sum of w^2) subjects."""
    name = "the weights leave enough subjects (effective number)"
    worth = effective_subjects(fitted.analysis)
    if worth >= FEWEST_FOR_SANDWICH:
        return passed(name, worth)
    advice = f"The weighted sample is worth {worth:.0f} subjects, too few for a sandwich: its intervals are too narrow."
    return failed(name, worth, advice, _by_likelihood(fitted))


def _by_likelihood(fitted: Fitted) -> Repair:
    """The repair by ``method="mixed"``, unless that would only turn back to weighting.

    Where subjects' visits depend on their outcomes, the likelihood may not hold. ``run_or_weight``, which is how `fit`
    runs an analysis, then gives the weighted fit in its place, and marks that as ``fell_back``.
    """
    if fitted.analysis.fell_back:
        return Repair()
    remedy = {"method": "mixed"}
    mixed = updated(fitted.analysis, remedy)
    if mixed is None:  # `fit` would refuse it
        return Repair()
    refit = run_or_weight(mixed)
    if refit.analysis.fell_back:
        return Repair()
    return Repair(remedy, move_to(refit, fitted), at_risk=True)  # which warns however small the move is
