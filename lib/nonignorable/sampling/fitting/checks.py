"""What the data can say against a sampling fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, check
from nonignorable.sampling.fitting import follow_up, selection_checks
from nonignorable.sampling.fitting.analysis import Analysis, spelt
from nonignorable.sampling.fitting.families import Counts, Gaussian, Poisson
from nonignorable.sampling.fitting.group_check import groups_alike
from nonignorable.sampling.fitting.likelihoods import Normal
from nonignorable.sampling.fitting.remedies import (
    FEWEST_FOR_SANDWICH,
    MOST_UNDERSTATED,
    SCREEN_MARGIN,
    as_mixed,
    can_weight,
    consequence,
    effective_subjects,
    error_ratios,
    move_to,
    p_for_terms,
    refit_with,
    updated,
)
from nonignorable.sampling.fitting.reporting import Fitted, run
from nonignorable.sampling.fitting.slope_check import one_trend
from nonignorable.sampling.maths import conditional

# The size of each test. With those in the other files, no fit's add up to more than 0.04.
_DISPERSION = 0.003
_OUTLIER = 0.001
_WEIGHTED = 0.002
_FIRST_VISIT = 0.002

_MOST_DISPERSION = 1.2  # up to here, Poisson's standard errors are at most a tenth too small
_STANDS_ALONE = 15  # times the next largest count
_SUBJECTS_PER_TERM = 10  # with fewer, the marginal fit's sandwich is too small
_CORRECT = "If that is a slip or a code for a missing value, correct it."


def quick(fitted: Fitted) -> list[Check]:
    """The checks that every fit makes.

    A gross fault sets off the tests for subtler ones, whose remedies would only hide it. So the checks come in stages,
    from particular causes to general symptoms, and stop at the first stage with a finding that matters.
    """
    found: list[Check] = []
    for stage in _stages(fitted):
        found += stage
        if any(row.matters for row in found):
            break
    return found


def further(fitted: Fitted) -> list[Check]:
    """Without a design, the shape of the trend is the analyst's choice, so a first visit off it is only a note."""
    a = fitted.analysis
    is_likelihood = a.method in ("mixed", "conditional")
    return list(_first_visit(fitted)) if fitted.maximised and is_likelihood and a.strata is None else []


def _stages(fitted: Fitted) -> Iterator[list[Check]]:
    a = fitted.analysis
    yield [*_huge_count(fitted), *_outlier(fitted)]
    if not fitted.maximised:
        return
    if a.method in ("weighted", "marginal"):
        enough = _enough_weight(fitted) if a.method == "weighted" else _enough_subjects(a)
        yield [enough, *groups_alike(fitted), *follow_up.checks(fitted)]
        return
    yield [*follow_up.checks(fitted), *_dispersion(fitted)]
    yield list(groups_alike(fitted))
    yield [*one_trend(fitted), *selection_checks.selection_model(fitted)]
    if a.strata:
        yield [*selection_checks.strata_sizes(fitted), *_first_visit(fitted)]
        yield list(_agrees_with_weighted(fitted))


def _dispersion(fitted: Fitted) -> Iterator[Check]:
    """Pearson's statistic about each subject's own total and trend."""
    a = fitted.analysis
    if not isinstance(a.family, Poisson):
        return
    at, _, starts, eta = fitted.unread()
    if not len(at):
        return
    first, sizes, y = starts[:-1], np.diff(starts), a.y[at]
    t = a.random.z[at, 1] if a.random and len(a.random.names) > 1 else a.rows.values(a.time)[at]
    span = np.maximum.reduceat(t, first) - np.minimum.reduceat(t, first)
    t, totals = (t - t[first].repeat(sizes)) / np.where(span > 0, span, 1).repeat(sizes), np.add.reduceat(y, first)
    for _ in range(8):
        mean, variance = conditional.moments(eta, t, y, starts, True)
        eta = eta + t * ((np.add.reduceat(y * t, first) - mean) / (variance + 1e-9)).clip(-2, 2).repeat(sizes)
    expected, used = conditional.shares(eta, starts) * totals.repeat(sizes), (totals > 0) & (sizes > 2)
    pearson = np.add.reduceat((y - expected) ** 2 / np.maximum(expected, 0.1), first)[used].sum()
    freedom = (sizes - 1 - (span > 0))[used].sum()
    if freedom <= 0:
        return
    ratio = pearson / freedom
    name = "counts vary as Poisson counts do (dispersion)"
    if ratio < _MOST_DISPERSION or chdtrc(freedom, pearson) > _DISPERSION:
        yield check(name, ratio, True, "")
        return
    advice = (
        f"A subject's counts vary {ratio:.2g} times as much as Poisson counts do. That makes standard errors too small"
        f"{', and biases the correction for sampling' * bool(a.strata)}."
    )
    if not a.offset.any():
        advice += " If exposure differs between visits, first add offset(log(exposure)) to the formula."
    remedy = {**as_mixed(a), "family": "negative_binomial"}
    yield check(name, ratio, False, advice, **consequence(remedy, refit_with(remedy, fitted), fitted))


def _huge_count(fitted: Fitted) -> Iterator[Check]:
    a = fitted.analysis
    if not isinstance(a.family, Counts) or len(a.y) < 20:
        return
    worst = int(a.y.argmax())
    own = a.rows.subject == a.rows.subject[worst]
    own[worst] = False
    own_level = (a.y[own] + 1) * np.exp(a.offset[worst] - a.offset[own])
    plausible = max(np.quantile(a.y, 0.95) + 1, own_level.max() if own.any() else np.sort(a.y)[-2])
    times = a.y[worst] / plausible
    advice = (
        f"The count of {a.y[worst]:,.0f} for subject {listing(a.rows.ids[[a.rows.subject[worst]]])} is {times:,.0f} "
        f"times what the others lead one to expect. {_CORRECT}"
    )
    passed = times < _STANDS_ALONE
    sway = {} if passed else _sway(fitted, worst, np.round(plausible))
    yield check("no count stands alone (largest over the next)", times, passed, advice, **sway)


def _outlier(fitted: Fitted) -> Iterator[Check]:
    """The largest residual about a subject's own level and trend."""
    a = fitted.analysis
    if not isinstance(a.family, Gaussian) or not fitted.maximised:
        return
    data, theta = Normal(a).data, fitted.found.theta
    leverage = (data.reached.basis**2).sum(axis=1) if data.reached else 1 / np.diff(a.rows.starts)[a.rows.subject]
    left = np.maximum(1 - leverage, 0.01)
    residual = data.y - data.x @ theta[fitted.found.beta]
    size = np.abs(residual) / np.exp(theta[-1]) / np.sqrt(left)
    worst = int(size.argmax())
    advice = (
        f"An outcome of subject {listing(a.rows.ids[[a.rows.subject[worst]]])} is {size[worst]:.1f} SDs from that "
        f"subject's others, which is too far for normal errors. {_CORRECT}"
    )
    passed = 2 * len(size) * ndtr(-size[worst]) > _OUTLIER
    sway = {} if passed else _sway(fitted, worst, a.y[worst] - fitted.found.unit * residual[worst] / left[worst])
    yield check("no outcome is wild (largest standardised residual)", size[worst], passed, advice, **sway)


def _sway(fitted: Fitted, row: int, plausible: float) -> dict[str, Any]:
    """The keywords of a failed check on one outcome: what changes if it is given a ``plausible`` value."""
    if not fitted.maximised:
        return {}
    y = fitted.analysis.y.copy()
    y[row] = plausible
    refit = run(replace(fitted.analysis, y=y))
    changes_errors = np.abs(np.log(error_ratios(refit, fitted))).max() > np.log(MOST_UNDERSTATED)
    return {"move": move_to(refit, fitted), "at_risk": changes_errors or not refit.maximised}


def _enough_weight(fitted: Fitted) -> Check:
    a = fitted.analysis
    size = effective_subjects(a)
    advice = f"The weighted sample is worth {size:.0f} subjects, too few for a sandwich: its intervals are too narrow."
    name = "the weights leave enough subjects (effective number)"
    if size >= FEWEST_FOR_SANDWICH or a.fell_back:
        return check(name, size, size >= FEWEST_FOR_SANDWICH, advice)
    remedy = {"method": "mixed"}
    mixed = updated(a, remedy)
    refit = None if mixed is None else follow_up.run_or_weight(mixed)
    if refit is None or refit.analysis.fell_back:
        return check(name, size, False, advice)
    return check(name, size, False, advice, remedy=remedy, move=move_to(refit, fitted), at_risk=True)


def _enough_subjects(a: Analysis) -> Check:
    each = a.rows.n_subjects / len(a.terms.names)
    advice = f"With {each:.1f} subjects for each coefficient, the sandwich's intervals are too short. Use fewer terms."
    return check("the sandwich has enough subjects (for each coefficient)", each, each >= _SUBJECTS_PER_TERM, advice)


def _agrees_with_weighted(fitted: Fitted) -> Iterator[Check]:
    """Hausman's contrast, with one step towards the weighted fit as a screen."""
    a = fitted.analysis
    if a.method != "mixed" or not can_weight(a):
        return
    weighted = run(a.weighted(), near=fitted)
    if not (weighted.maximised and _contrast(fitted, weighted)[0] > SCREEN_MARGIN * _WEIGHTED):
        weighted = run(a.weighted())
    if not weighted.maximised:
        return
    p, worst = _contrast(fitted, weighted)
    advice = (
        f"The likelihood gives {a.fixed.names[worst]!r} as {fitted.coefficients[0][worst]:.3g}, and weighting gives "
        f"{weighted.coefficients[0][worst]:.3g} ({p_text(p)}). The likelihood assumes more: that the random effects "
        "are normal, and that the terms are complete."
    )
    name = "the likelihood agrees with weighting (p)"
    yield check(name, p, p > _WEIGHTED, advice, remedy={"method": "weighted"}, move=move_to(weighted, fitted))


def _contrast(fitted: Fitted, weighted: Fitted) -> tuple[float, int]:
    """The p-value, and the term that differs most. The variance is noisy, so it is kept above half the weighted one."""
    ours, se = fitted.coefficients
    theirs, wider = weighted.coefficients
    z = np.abs(ours - theirs) / np.sqrt(np.maximum(wider**2 - se**2, np.maximum(wider, se) ** 2 / 2))
    return min(1, 2 * len(z) * ndtr(-z.max())), int(z.argmax())


def _first_visit(fitted: Fitted) -> Iterator[Check]:
    """Sampling distorts the first visit most, so wrong rates or a wrong trend show there."""
    a = fitted.analysis
    larger = a.with_terms({"first visit": 1.0 * a.rows.is_first})
    if larger is None or np.isnan(p := p_for_terms(fitted, larger, _FIRST_VISIT)):
        return
    name = "the first visit lies on the trend (p)"
    if p > _FIRST_VISIT:
        yield check(name, p, True, "")
        return
    times = a.rows.values(a.time)[a.rows.is_first]
    is_scheduled = not np.ptp(times) and isinstance(a.time, str)
    term = f"I({spelt(a.time)} == {times[0]:.15g})" if is_scheduled else "a column that marks the first visit"
    cause = "the sampling rates are wrong" if a.strata else "the sample was chosen on it, which calls for a design"
    advice = f"The first visit is off the fitted trend ({p_text(p)}). Either {cause}, or the formula needs {term}."
    remedy = {"formula": f"{a.formula} + {term}"} if is_scheduled else None
    yield check(name, p, False, advice, remedy=remedy, move=move_to(run(larger), fitted))
