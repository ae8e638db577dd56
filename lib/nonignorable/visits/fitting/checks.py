"""What a fit's own data can say against it: why its estimates mean nothing, or which assumptions are in doubt.

`problems` gives the first kind, in words. `quick` gives the second, as the rows of the result's ``check()``. A failed
check may have a remedy, which is a change to the arguments of ``fit``. A `Mover` refits with it, and measures how far
the estimates move. ``fit.b`` holds those estimates, with a row for each quantile, or one row for a mean.

The tests' significance levels add up to about 1 in 20. They, and the other thresholds of the checks, are our
judgements. The study visits-warnings records how they did on designs that had no part in setting them.
"""

from collections.abc import Iterator

import numpy as np

from nonignorable._inference.checks import Check
from nonignorable.visits.fitting import follow_up_checks, outcome_checks, visit_checks
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.omissions import last_residuals
from nonignorable.visits.fitting.targets import Quantiles, is_inside_limits

# A quantile is identified if the rows between the limits hold, in every direction of the terms, as much as so many
# average rows do, or this share of all of them. With less, a coefficient is left to extrapolation.
_ENOUGH_ROWS = 5
_ENOUGH_SHARE = 0.02

_NEARLY_ONE_SUBJECT = 1.5  # a term that rests on fewer subjects has no spread between them for the sandwich to measure


def problems(fit: Estimates) -> list[str]:
    """Why the estimates mean nothing, if they do not."""
    reasons = list(_separations(fit))
    if isinstance(fit.analysis.target, Quantiles):
        reasons += _unidentified_quantiles(fit)
    elif np.isnan(fit.b).any():
        reasons.append("The weights are so uneven that they do not determine the mean. Simplify the intensity.")
    if fit.analysis.se == "sandwich":
        n_behind = outcome_checks.subjects_behind(fit)  # by term, the effective number of subjects that it rests on
        if n_behind.min() < _NEARLY_ONE_SUBJECT:
            term = fit.analysis.sample.terms.names[n_behind.argmin()]
            reasons.append(
                f"The sandwich cannot give a standard error for {term!r}, which one subject all but decides. "
                "Merge that level with another, or take the term out."
            )
    return reasons


def quick(fit: Estimates, cov: np.ndarray) -> Iterator[Check]:
    """The checks that can warn. ``cov`` is that of the fit's parameters.

    A failure that spoils the tests after it leaves them out, so that their advice cannot lead away from it.
    """
    if np.isnan(fit.b).any():
        return
    mover = Mover(fit, cov)
    yield from outcome_checks.of_outcome(fit, mover)
    if not fit.weights.models:  # there is neither a visit model nor a model of leaving
        return

    ends = follow_up_checks.end_is_not_last_visit(fit, mover)
    yield ends
    if not ends.passed:
        return
    residual = last_residuals(fit)  # at each row, how high the subject's latest outcome was, given its covariates
    visit_model = fit.weights.visit_model
    if visit_model is None:
        yield visit_checks.no_subject_dominates(fit)
    else:
        booking = visit_checks.booking_checks(fit, visit_model, residual, mover)
        yield booking.positivity
        if not booking.positivity.passed:
            return
        yield from visit_checks.of_visit_model(fit, visit_model, booking.allowed_for, residual, mover)
    if not fit.weights.converged:
        return
    yield from follow_up_checks.of_follow_up(fit, residual, mover)
    if visit_model is not None:
        yield from visit_checks.of_what_weights_leave_out(fit, visit_model, residual, mover)


def _separations(fit: Estimates) -> Iterator[str]:
    """A reason for each Cox model that did not converge. It blames the term whose coefficient ran furthest."""
    for model in fit.weights.models:
        if model.cox.converged:
            continue
        history = model.cox.history
        term = history.names[np.abs(model.cox.alpha).argmax()]
        if history.formula.argument == "intensity":
            yield (
                f"The visit model did not converge: {term!r} separates those who visit from those who do not, so the "
                "weights mean nothing. One wild value of it can do that, so check its range. Or simplify the intensity."
            )
        else:
            yield (
                f"The model of leaving did not converge: {term!r} separates those who drop out from those who stay, so "
                "the weights mean nothing. One wild value of it can do that, so check its range. "
                "Use fewer terms in leaving if it has none."
            )


def _unidentified_quantiles(fit: Estimates) -> Iterator[str]:
    """A reason for each quantile that breaks the chapter's assumption 5: too few of its fitted values can be seen.

    The terms z are whitened, so that z'z over all n rows is n times the identity. The least eigenvalue of z'z over
    the rows inside the limits is thus how many average rows they are worth, in their weakest direction.
    """
    sample = fit.analysis.sample
    n_rows = len(sample.y)
    for tau, is_inside in zip(fit.analysis.target.levels, is_inside_limits(sample, fit.b), strict=True):
        z = sample.z[is_inside]
        rows_worth = np.linalg.eigvalsh(z.T @ z).min()
        if rows_worth < min(_ENOUGH_SHARE * n_rows, _ENOUGH_ROWS):
            yield (
                f"Quantile {tau:g} is not identified: its fitted value is between the detection limits in "
                f"{is_inside.sum():,} of {n_rows:,} rows, which do not determine every coefficient. "
                "Choose a quantile further from the limit, or fewer terms."
            )
