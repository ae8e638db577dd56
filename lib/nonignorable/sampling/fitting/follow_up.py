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
from scipy.special import chdtrc, expit

from nonignorable._errors import p_text
from nonignorable._inference.checks import MOST_MOVE, Check, check, largest_move
from nonignorable.sampling.fitting.analysis import Analysis, spelt
from nonignorable.sampling.fitting.estimation import marginal_estimate
from nonignorable.sampling.fitting.families import Counts, Poisson
from nonignorable.sampling.fitting.remedies import move_to, p_for_terms
from nonignorable.sampling.fitting.reporting import Fitted, run
from nonignorable.sampling.maths.correction import multinomial
from nonignorable.sampling.maths.newton import maximise

_FALL_BACK = 0.02  # the size of the test that turns to weights. A false alarm costs precision, and not validity
_SIZE = 0.005  # of the tests that warn
_NAME = "visits do not depend on the outcomes (p)"
_SAME_GAP = 1e-6  # gaps that differ by less than this share of the longest are one, but for rounding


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
    gap = np.diff(a.rows.values(a.time), append=0) * ~is_last

    def centred(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        usual = np.bincount(number, values * among) / np.maximum(np.bincount(number, among), 1)
        return (values - usual[number]) * among

    everyone = np.ones(len(number))
    terms = {
        "last visit": centred(1.0 * is_last, everyone),
        "visits in all": centred(1.0 * np.diff(a.rows.starts)[a.rows.subject], everyone),
    }
    longer = centred(gap, 1.0 * ~is_last)
    if np.abs(longer).max() > _SAME_GAP * gap.max():
        terms["gap to the next visit"] = longer
    return terms


def _visit_numbers(a: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among its subject's, from 0, and whether it is their last."""
    return np.arange(len(a.y)) - a.rows.starts[a.rows.subject], np.roll(a.rows.is_first, -1)


def _leaving(a: Analysis) -> tuple[float, np.ndarray]:
    """Regress dropping out on the latest outcome. Returns its p-value, and each row's chance of having been seen."""
    number, is_last = _visit_numbers(a)
    share = (np.bincount(number, is_last) / np.bincount(number))[number]
    at = np.flatnonzero((share > 0) & (share < 1))
    if not len(at):
        return np.nan, np.ones(len(number))
    usual = np.log(share[at] / (1 - share[at]))
    others = np.column_stack([np.ones(len(at)), a.fixed.z[at]])
    latest = np.log1p(a.y[at]) if isinstance(a.family, Counts) else a.y[at]
    outcomes = np.array([~is_last[at], is_last[at]], dtype=float)

    def regress(columns: np.ndarray) -> tuple[float, np.ndarray]:
        terms = orth(columns, rcond=1e-9) * np.sqrt(len(at))
        likelihood = partial(multinomial, terms=terms, observed=outcomes, offset=np.outer([0, 1], usual))
        found = maximise(likelihood, np.zeros(terms.shape[1]), tolerance=1e-4)
        return found.value, expit(usual + terms @ found.x)

    without, _ = regress(others)
    loglik, hazard = regress(np.column_stack([others, (latest - latest.mean()) / (latest.std() or 1)]))
    log_stays = np.zeros(len(number))
    log_stays[at] = np.log1p(-hazard.clip(max=1 - 1e-9))
    before = log_stays.cumsum() - log_stays
    return float(chdtrc(1, max(0, 2 * (loglik - without)))), np.exp(before - before[a.rows.starts[a.rows.subject]])


def _conditional(fitted: Fitted) -> Iterator[Check]:
    p = _p_for_visits(fitted, _SIZE)
    if np.isnan(p):
        return
    advice = (
        f"Subjects' later visits depend on their outcomes ({p_text(p)}), as when the worst affected drop out. That "
        "biases a conditional fit, and a mixed model allows for it."
    )
    remedy = {"method": "mixed"}
    move = None if p > _SIZE else move_to(run_or_weight(fitted.analysis.updated(**remedy)), fitted)
    yield check(_NAME, p, p > _SIZE, advice, remedy=remedy, move=move)


def _marginal(fitted: Fitted) -> Iterator[Check]:
    """A mixed model has other coefficients, so the move is to the fit that weights rows by their chance to be seen."""
    a = fitted.analysis
    p, seen = _leaving(a)
    if np.isnan(p):
        return
    advice = (
        f"Dropping out depends on the latest outcome ({p_text(p)}), which biases a marginal fit. A mixed model allows "
        "for it, and its predictions(new, marginal=True) are the population's."
    )
    move = None
    if p <= _SIZE:
        beta, se = fitted.coefficients
        shifts = a.fixed.back @ marginal_estimate(a, 1 / seen).x[fitted.found.beta] - beta
        at = [k for k, name in enumerate(a.fixed.names) if name != "Intercept"] or [0]
        move = largest_move([repr(a.fixed.names[k]) for k in at], shifts[at], se[at])
    yield check(_NAME, p, p > _SIZE, advice, remedy={"method": "mixed"}, move=move)


def _working_model(fitted: Fitted) -> Iterator[Check]:
    """A sandwich forgives a wrong variance, but not if the model must also stand in for those who dropped out."""
    a = fitted.analysis
    assert a.random
    larger = {}
    if isinstance(a.family, Poisson):
        larger["overdispersion"] = {"family": "negative_binomial"}
    if a.random.names == ("Intercept",):
        larger["a random slope"] = {"random": f"1 + {spelt(a.time)}"}
    if not larger or not (a.fell_back or _leaving(a)[0] < _SIZE):
        return
    for what, remedy in larger.items():
        move = move_to(run(a.updated(**remedy)), fitted)
        if np.isfinite(move.size):
            advice = f"Subjects' visits depend on their outcomes, so the answer rests on a model that lacks {what}."
            name = f"with dropout, {what} changes nothing (largest move)"
            yield check(name, move.size, move.size < MOST_MOVE, advice, remedy=remedy, move=move)


def _beyond_weighting(fitted: Fitted) -> Iterator[Check]:
    p = _p_for_visits(fitted, _SIZE)
    if not np.isnan(p):
        advice = (
            f"Subjects' later visits depend on their outcomes ({p_text(p)}), so the correction for sampling is wrong. "
            "Weighting would be right, but needs some subjects from the stratum whose rate is 0."
        )
        yield check(_NAME, p, p > _SIZE, advice)
