"""Do subjects' visits depend on their outcomes, as when the worst affected drop out?

A mixed likelihood usually need not care. It must when selection reads ``mean(y)`` or ``slope(y)``: other outcomes would
then have given other visits, so the chance of being sampled is not that of a fixed schedule. Weighting uses only the
rate at which each subject was in fact sampled, and stays right. The conditional and marginal fits always care.

This is the chapter's assumption 5. A test fails if its p-value is below its *size*. Its `Repair` then holds a *remedy*,
which is arguments for ``update``, and a *move*, which is how far that shifts a coefficient, in standard errors.
`passed` and `failed` make the record of a check, and `move_to` measures the move from a fit to a refit.

An `Analysis` holds the data and options, and `run` turns it into a `Fitted`, which has the estimates too. *Selection*
is the chapter's referral, and *reads* the outcomes that it depends on. An analysis's ``strata`` are the sets of
subjects that were each sampled at one rate, and are None without a design. With *cuts* they are intervals of a summary
of the outcomes, and not values of a column z.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check, largest_move
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.attendance import attendance, later_visits
from nonignorable.sampling.fitting.families import Poisson
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.marginal_fit import marginal_estimate
from nonignorable.sampling.fitting.remedies import (
    Repair,
    as_mixed,
    failed,
    move_to,
    p_for_terms,
    passed,
    refit_with,
    updated,
)
from nonignorable.sampling.fitting.terms import in_formula

# The sizes of the tests; see checks.py.
_FALL_BACK_SIZE = 0.02  # of the test that turns to weighting. A false alarm costs precision, and not validity
_SIZE = 0.005  # of the tests that warn
_SECOND_TEST_SIZE = 0.02  # of a test that is made only after one of those has failed

_NAME = "visits do not depend on the outcomes (p)"


def run_or_weight(analysis: Analysis) -> Fitted:
    """Fit the analysis, or its weighted form if the visits show that its likelihood does not hold."""
    fitted = run(analysis)
    may_fall_back = _needs_fixed_visits(analysis) and _samples_every_stratum(analysis)
    if may_fall_back and _p_for_visits(fitted, _FALL_BACK_SIZE) < _FALL_BACK_SIZE:
        return run(replace(analysis.weighted(), fell_back=True))  # the flag records why it is weighted
    return fitted


def checks(fitted: Fitted) -> Iterator[Check]:
    """The check that the fit's method calls for, if subjects differ in their visits."""
    analysis = fitted.analysis
    if analysis.method == "marginal":
        yield from _marginal_check(fitted)
    elif analysis.method == "weighted":
        yield from _weighted_checks(fitted)
    elif analysis.method == "conditional":
        yield from _conditional_check(fitted)
    elif _needs_fixed_visits(analysis) and not _samples_every_stratum(analysis):
        yield from _check_where_weighting_is_impossible(fitted)


def some_of_each_kind_are_followed(analysis: Analysis) -> Iterator[Check]:
    """A failure of positivity: strata that are cut on the outcome, of which one is seen only at the first visit.

    With referral, some who were followed have the same first outcome as those who were not. With cuts, none has.
    ``strata_seen_once`` names such strata in words, and is empty if there are none. ``seen_once`` lists them.
    """
    if analysis.strata is None or analysis.strata.design.cuts is None or not analysis.strata_seen_once:
        return
    advice = (
        f"Every subject in {analysis.strata_seen_once} has a single visit. The strata are cut on the outcome, so "
        "nobody like them was followed, and the model alone says how they would have gone on. The data cannot check "
        "that, and if it is wrong a trend can have the wrong sign."
    )
    n_not_followed = len(analysis.strata.seen_once(analysis.n_visits))
    name = "every range of the outcome is followed (strata that are not)"
    yield check(name, n_not_followed, passed=False, advice=advice)


def _needs_fixed_visits(analysis: Analysis) -> bool:
    """Whether it is a mixed likelihood in which selection reads a mean or a slope, which ``trajectories`` lists."""
    return analysis.method == "mixed" and analysis.summaries is not None and bool(analysis.summaries.trajectories)


def _samples_every_stratum(analysis: Analysis) -> bool:
    """Whether there is a design with no sampling rate of 0, so that the weights 1 / rate exist."""
    return analysis.strata is not None and bool(analysis.strata.rates.all())


def _p_for_visits(fitted: Fitted, size: float) -> float:
    """Test whether an outcome is related to the visits that follow it. NaN if all subjects have the same visits.

    We add terms that describe those visits to the outcome model: whether the row is the last, the number of visits,
    and the gap to the next. ``larger`` is that model, or None if they add nothing, and `p_for_terms` tests them
    together. A p-value far above ``size`` is only approximate.
    """
    larger = fitted.analysis.with_terms(later_visits(fitted.analysis))
    return np.nan if larger is None else p_for_terms(fitted, larger, size)


def _conditional_check(fitted: Fitted) -> Iterator[Check]:
    """A conditional fit takes each subject's visits as given. The remedy is a mixed model."""
    p = _p_for_visits(fitted, _SIZE)
    if np.isnan(p):
        return
    if p > _SIZE:
        yield passed(_NAME, p)
        return
    advice = (
        f"Subjects' later visits depend on their outcomes ({p_text(p)}), as when the worst affected drop out. That "
        "biases a conditional fit, and a mixed model allows for it."
    )
    remedy = as_mixed(fitted.analysis)  # method="mixed", with any terms between subjects that the formula then needs
    mixed = updated(fitted.analysis, remedy)  # None if `fit` would refuse it
    repair = Repair() if mixed is None else Repair(remedy, move_to(run_or_weight(mixed), fitted))
    yield failed(_NAME, p, advice, repair)


def _marginal_check(fitted: Fitted) -> Iterator[Check]:
    """Test whether the latest outcome predicts dropping out, or the wait until the next visit."""
    analysis = fitted.analysis
    p, row_weights = attendance(analysis)  # the weights undo what it predicts. NaN if all have the same visits
    if np.isnan(p):
        return
    if p > _SIZE:
        yield passed(_NAME, p)
        return
    advice = (
        f"Subjects' later visits depend on their outcomes ({p_text(p)}), which biases a marginal fit. A mixed model "
        "allows for it, and its predictions(new_data, marginal=True) are the population's."
    )
    # A mixed model's coefficients mean something else. So we measure the move to a marginal fit in which each row is
    # weighted by 1 over its chance of being seen. That fit's coefficients are for *whitened* terms, orthogonal
    # combinations of the user's, and ``to_user`` carries them back.
    fixed = analysis.fixed
    shifts = fixed.to_user @ marginal_estimate(analysis, row_weights).whitened_beta - fitted.beta
    # The intercept counts only if it is the sole term.
    reported = [place for place, name in enumerate(fixed.names) if name != "Intercept"] or [0]
    move = largest_move([repr(fixed.names[place]) for place in reported], shifts[reported], fitted.se[reported])
    yield failed(_NAME, p, advice, Repair({"method": "mixed"}, move))


def _weighted_checks(fitted: Fitted) -> Iterator[Check]:
    """A sandwich forgives a wrong variance, but not if the model must also stand in for those who dropped out."""
    analysis = fitted.analysis
    assert analysis.random  # the random terms, which a weighted fit always has
    remedies = {}  # from each thing that the model lacks, to the arguments that add it
    if isinstance(analysis.family, Poisson):
        remedies["overdispersion"] = {"family": "negative_binomial"}
    if analysis.random.names == ("Intercept",):
        remedies["random slope"] = {"random": f"1 + {in_formula(analysis.time)}"}
    if not remedies:
        return
    # If it ``fell_back``, `run_or_weight` has already found that they do. Otherwise we test it as for a marginal fit.
    visits_depend_on_outcomes = analysis.fell_back or attendance(analysis).p < _SIZE
    if not visits_depend_on_outcomes:
        return

    for lacking, remedy in remedies.items():
        refit = refit_with(remedy, fitted)  # None if `fit` would refuse it
        if refit is None:
            continue
        name = f"with dropout, the model needs no {lacking} (p)"
        p = _p_for_added_variance(refit, lacking)
        if p > _SECOND_TEST_SIZE:
            yield passed(name, p)
            continue
        advice = (
            f"The model has no {lacking}, and the data do ({p_text(p)}). Subjects' visits depend on their outcomes, so "
            "a sandwich cannot make up for that."
        )
        yield failed(name, p, advice, Repair(remedy, move_to(refit, fitted)))


def _p_for_added_variance(refit: Fitted, added: str) -> float:
    """The one-sided Wald test that the dispersion, or the random slope's variance, is 0."""
    # ``parameters`` holds all the estimates and their covariance, on the user's scale, and this slice picks those of
    # the random part. There the intercept's SD comes first, any slope's second, and the dispersion last.
    random_part = refit.solution.random
    place = random_part.stop - 1 if added == "overdispersion" else random_part.start + 1
    z_value = refit.parameters.estimate[place] / np.sqrt(np.abs(refit.parameters.cov[place, place]))
    if added == "random slope":
        z_value /= 2  # by the delta method, from the SD to the variance, whose estimate is closer to normal
    # `ndtr` is the normal distribution function. A refit with no finite maximum, or no standard error, finds nothing.
    return ndtr(-z_value) if refit.maximised and np.isfinite(z_value) else 1.0


def _check_where_weighting_is_impossible(fitted: Fitted) -> Iterator[Check]:
    """With a rate of 0, `run_or_weight` cannot turn to weighting, so all that we can do is warn."""
    p = _p_for_visits(fitted, _SIZE)
    if np.isnan(p):
        return
    if p > _SIZE:
        yield passed(_NAME, p)
        return
    advice = (
        f"Subjects' later visits depend on their outcomes ({p_text(p)}), so the correction for sampling is wrong. "
        "Weighting would be right, but needs some subjects from the stratum whose rate is 0."
    )
    yield failed(_NAME, p, advice)
