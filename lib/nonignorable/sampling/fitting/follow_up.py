"""Do subjects' visits depend on their outcomes, as when the worst affected drop out?

A mixed likelihood usually need not care. It must when selection reads ``mean(y)`` or ``slope(y)``: other outcomes would
then have given other visits, so the chance of being sampled is not that of a fixed schedule. Weighting uses only the
rate at which each subject was in fact sampled, and stays right. The conditional and marginal fits always care.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, log_expit, logit, ndtr

from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check, largest_move
from nonignorable.sampling.fitting.analysis import Analysis, spelt
from nonignorable.sampling.fitting.estimation import marginal_estimate
from nonignorable.sampling.fitting.families import Counts, Poisson
from nonignorable.sampling.fitting.remedies import as_mixed, move_to, p_for_terms, refit_with, updated
from nonignorable.sampling.fitting.reporting import Fitted, run
from nonignorable.sampling.maths.correction import multinomial
from nonignorable.sampling.maths.newton import maximise

_FALL_BACK = 0.02  # the size of the test that turns to weights. A false alarm costs precision, and not validity
_SIZE = 0.005  # of the tests that warn
_WORKING_MODEL = 0.02  # and of one that is made only after such a test has failed
_NAME = "visits do not depend on the outcomes (p)"
_SAME_GAP = 1e-6  # gaps that differ by less than this share of the usual one are one, but for rounding


def run_or_weight(a: Analysis) -> Fitted:
    """Fit the analysis, or its weighted form if the visits show that its likelihood does not hold."""
    fitted = run(a)
    if _needs_fixed_visits(a) and a.strata and a.strata.rates.all() and _p_for_visits(fitted, _FALL_BACK) < _FALL_BACK:
        return run(replace(a.weighted(), fell_back=True))
    return fitted


def checks(fitted: Fitted) -> Iterator[Check]:
    """The check that the fit's method calls for, if subjects differ in their visits."""
    a = fitted.analysis
    if a.method == "marginal":
        yield from _marginal(fitted)
    elif a.method == "weighted":
        yield from _working_model(fitted)
    elif a.method == "conditional":
        yield from _conditional(fitted)
    elif _needs_fixed_visits(a) and a.strata and not a.strata.rates.all():
        yield from _beyond_weighting(fitted)


def _needs_fixed_visits(a: Analysis) -> bool:
    return a.method == "mixed" and a.summaries is not None and bool(a.summaries.whole)


def _p_for_visits(fitted: Fitted, size: float) -> float:
    """Test whether an outcome is related to the visits that follow it. NaN if all subjects have the same."""
    larger = fitted.analysis.with_terms(_later_visits(fitted.analysis))
    return np.nan if larger is None else p_for_terms(fitted, larger, size)


def _later_visits(a: Analysis) -> dict[str, np.ndarray]:
    """What followed each row, beside other subjects' rows at the same visit number."""
    number, is_last = _visit_numbers(a)
    everyone = np.ones(len(number), dtype=bool)
    sizes = np.diff(a.rows.starts)[a.rows.subject]
    return {
        "last visit": is_last - _usual(1.0 * is_last, number, everyone),
        "visits in all": sizes - _usual(1.0 * sizes, number, everyone),
        "gap to the next visit": _extra_gaps(a),
    }


def _visit_numbers(a: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among its subject's, from 0, and whether it is their last."""
    return np.arange(len(a.y)) - a.rows.starts[a.rows.subject], np.roll(a.rows.is_first, -1)


def _usual(values: np.ndarray, number: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, the mean of the values at its visit number."""
    return (np.bincount(number, values * among) / np.maximum(np.bincount(number, among), 1))[number]


def _extra_gaps(a: Analysis) -> np.ndarray:
    """By what share the wait after each row was longer than usual. It is 0 after a last visit."""
    number, is_last = _visit_numbers(a)
    gap = np.diff(a.rows.values(a.time), append=0)
    ratio = np.divide(gap, _usual(gap, number, ~is_last), out=np.ones(len(gap)), where=~is_last)
    return np.where(np.abs(ratio - 1) > _SAME_GAP, ratio - 1, 0.0)


def _attendance(a: Analysis) -> tuple[float, np.ndarray]:
    """Does the latest outcome predict dropping out, or the next wait? Returns the p-value, and weights that undo it."""
    latest = np.log1p(a.y) if isinstance(a.family, Counts) else a.y
    latest = (latest - latest.mean()) / latest.std()
    others = np.column_stack([np.ones(len(latest)), a.fixed.z])
    found = [each for each in (_dropping_out(a, latest, others), _waiting(a, latest, others)) if each]
    if not found:
        return np.nan, np.ones(len(latest))
    statistics, weights = zip(*found, strict=True)
    return float(chdtrc(len(found), sum(statistics))), np.prod(weights, axis=0)


def _dropping_out(a: Analysis, latest: np.ndarray, others: np.ndarray) -> tuple[float, np.ndarray] | None:
    """A logistic regression's chi-square, and one over each row's chance that its subject had stayed so long."""
    number, is_last = _visit_numbers(a)
    share = _usual(1.0 * is_last, number, np.ones(len(number), dtype=bool))
    at = np.flatnonzero((share > 0) & (share < 1))
    if not len(at):
        return None
    usual = logit(share[at])
    outcomes = np.array([~is_last[at], is_last[at]], dtype=float)

    def regress(columns: np.ndarray) -> tuple[float, np.ndarray]:
        terms = orth(columns[at], rcond=1e-9) * np.sqrt(len(at))
        likelihood = partial(multinomial, terms=terms, observed=outcomes, offset=np.outer([0, 1], usual))
        found = maximise(likelihood, np.zeros(terms.shape[1]), tolerance=1e-4)
        return found.value, usual + terms @ found.x

    without, _ = regress(others)
    loglik, log_odds = regress(np.column_stack([others, latest]))
    log_stays = np.zeros(len(number))
    log_stays[at] = log_expit(-log_odds)
    before = log_stays.cumsum() - log_stays
    return max(0, 2 * (loglik - without)), np.exp(before[a.rows.starts[a.rows.subject]] - before)


def _waiting(a: Analysis, latest: np.ndarray, others: np.ndarray) -> tuple[float, np.ndarray] | None:
    """A linear regression's robust chi-square, and for each row the wait before it that the last outcome predicts."""
    extra = _extra_gaps(a)
    at = np.flatnonzero(~_visit_numbers(a)[1])
    if not extra.any():
        return None
    basis = orth(others[at], rcond=1e-9)
    new = latest[at] - basis @ (latest[at] @ basis)
    products = np.bincount(a.rows.subject[at], new * extra[at])
    if not products.any():
        return None
    weights = np.ones(len(extra))
    weights[at + 1] = np.exp(new * products.sum() / (new @ new))
    return products.sum() ** 2 / (products @ products), weights


def _conditional(fitted: Fitted) -> Iterator[Check]:
    p = _p_for_visits(fitted, _SIZE)
    if np.isnan(p):
        return
    if p > _SIZE:
        yield check(_NAME, p, True, "")
        return
    advice = (
        f"Subjects' later visits depend on their outcomes ({p_text(p)}), as when the worst affected drop out. That "
        "biases a conditional fit, and a mixed model allows for it."
    )
    remedy = as_mixed(fitted.analysis)
    if (mixed := updated(fitted.analysis, remedy)) is None:
        yield check(_NAME, p, False, advice)
    else:
        yield check(_NAME, p, False, advice, remedy=remedy, move=move_to(run_or_weight(mixed), fitted))


def _marginal(fitted: Fitted) -> Iterator[Check]:
    """A mixed model has other coefficients, so the move is to the fit that weights rows by their chance to be seen."""
    a = fitted.analysis
    p, weights = _attendance(a)
    if np.isnan(p):
        return
    advice = (
        f"Subjects' later visits depend on their outcomes ({p_text(p)}), which biases a marginal fit. A mixed model "
        "allows for it, and its predictions(new, marginal=True) are the population's."
    )
    move = None
    if p <= _SIZE:
        beta, se = fitted.coefficients
        shifts = a.fixed.back @ marginal_estimate(a, weights).x[fitted.found.beta] - beta
        at = [k for k, name in enumerate(a.fixed.names) if name != "Intercept"] or [0]
        move = largest_move([repr(a.fixed.names[k]) for k in at], shifts[at], se[at])
    yield check(_NAME, p, p > _SIZE, advice, remedy={"method": "mixed"}, move=move)


def _working_model(fitted: Fitted) -> Iterator[Check]:
    """A sandwich forgives a wrong variance, but not if the model must also stand in for those who dropped out."""
    a = fitted.analysis
    assert a.random
    larger = {}  # from a parameter that the model lacks, to its name in words and the remedy
    if isinstance(a.family, Poisson):
        larger["dispersion"] = "overdispersion", {"family": "negative_binomial"}
    if a.random.names == ("Intercept",):
        larger["slope"] = "random slope", {"random": f"1 + {spelt(a.time)}"}
    if not larger or not (a.fell_back or _attendance(a)[0] < _SIZE):
        return
    for parameter, (what, remedy) in larger.items():
        if (refit := refit_with(remedy, fitted)) is None:
            continue
        at = refit.found.random.stop - 1 if parameter == "dispersion" else refit.found.random.start + 1
        z = refit.parameters.estimate[at] / np.sqrt(np.abs(refit.parameters.cov[at, at]))
        if parameter == "slope":
            z /= 2  # from the SD to the variance, whose estimate is nearer to normal
        p = ndtr(-z) if refit.maximised and np.isfinite(z) else 1.0
        advice = (
            f"The model has no {what}, and the data do ({p_text(p)}). Subjects' visits depend on their outcomes, so a "
            "sandwich cannot make up for that."
        )
        name = f"with dropout, the model needs no {what} (p)"
        yield check(name, p, p > _WORKING_MODEL, advice, remedy=remedy, move=move_to(refit, fitted))


def _beyond_weighting(fitted: Fitted) -> Iterator[Check]:
    p = _p_for_visits(fitted, _SIZE)
    if not np.isnan(p):
        advice = (
            f"Subjects' later visits depend on their outcomes ({p_text(p)}), so the correction for sampling is wrong. "
            "Weighting would be right, but needs some subjects from the stratum whose rate is 0."
        )
        yield check(_NAME, p, p > _SIZE, advice)
