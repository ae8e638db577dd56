"""What the data can say against the outcome model: a wild value, overdispersion, or a first visit off the trend.

These go beyond the chapter, whose assumption 4 they test. Each yields one `Check`, or nothing if it does not apply. A
test fails if its p-value is below its *size*. Its `Repair` then holds a *remedy*, which is arguments for ``update``,
and a *move*, which is how far that shifts a coefficient, in standard errors.

A `Fitted` is an ``analysis``, which is a model with its data, and the ``solution`` that ``run`` found for it. It is
``maximised`` if beta reached a finite maximum. The data have a row for each visit, and ``rows.subject`` is each row's
subject. The analysis has ``strata`` only if there is a design, and ``random`` terms only if it is a mixed model.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.families import Counts, Gaussian, Poisson
from nonignorable.sampling.fitting.fitted import Fitted, UnreadRows, run
from nonignorable.sampling.fitting.normal_likelihood import NormalLikelihood
from nonignorable.sampling.fitting.remedies import (
    MOST_UNDERSTATED,
    Repair,
    as_mixed,
    by_larger_model,
    error_ratios,
    failed,
    move_to,
    p_for_terms,
    passed,
    refit_with,
)
from nonignorable.sampling.fitting.terms import in_formula
from nonignorable.sampling.maths import conditional

# The sizes of the tests; see checks.py.
_DISPERSION_SIZE = 0.003
_OUTLIER_SIZE = 0.001
_FIRST_VISIT_SIZE = 0.002

_MOST_DISPERSION = 1.2  # up to here, Poisson's standard errors are at most a tenth too small

# The rest are judgements.
_STANDS_ALONE = 15  # a count that is this many times the largest plausible one is taken for a slip
_FEWEST_COUNTS = 20  # with fewer rows we cannot say what is plausible
_PLAUSIBLE_QUANTILE = 0.95
_LEAST_FREE_SHARE = 0.01  # a floor on 1 - leverage, for a row that its subject's own level and trend fit exactly
_LEAST_EXPECTED = 0.1  # a floor on the denominators of Pearson's statistic, so that no one tiny mean decides it
_TREND_STEPS = 8  # of Newton's method, for each subject's own trend
_LONGEST_TREND_STEP = 2  # in the log mean, over the subject's whole follow-up
_LEAST_VARIANCE = 1e-9  # avoids 0 / 0 for a subject with no events

_CORRECT_IT = "If that is a slip or a code for a missing value, correct it."


def huge_count(fitted: Fitted) -> Iterator[Check]:
    """Compare the largest count with what the other rows, and the same subject's other visits, make plausible."""
    analysis = fitted.analysis
    y = analysis.y
    if not isinstance(analysis.family, Counts) or len(y) < _FEWEST_COUNTS:
        return
    worst = int(y.argmax())
    is_other_visit = analysis.rows.subject == analysis.rows.subject[worst]
    is_other_visit[worst] = False
    if is_other_visit.any():
        # Rescale the other counts to this visit's exposure. Adding 1 keeps a count of 0 from making any count huge.
        exposure_ratio = np.exp(analysis.offset[worst] - analysis.offset[is_other_visit])
        next_largest = ((y[is_other_visit] + 1) * exposure_ratio).max()
    else:
        next_largest = np.sort(y)[-2]
    plausible = max(np.quantile(y, _PLAUSIBLE_QUANTILE) + 1, next_largest)

    name = "no count stands alone (largest over the next)"
    ratio = y[worst] / plausible
    if ratio < _STANDS_ALONE:
        yield passed(name, ratio)
        return
    advice = (
        f"The count of {y[worst]:,.0f} for subject {_subject_of(worst, analysis)} is {ratio:,.0f} times what the "
        f"others lead one to expect. {_CORRECT_IT}"
    )
    yield failed(name, ratio, advice, _effect_of_correcting(fitted, worst, np.round(plausible)))


def outlier(fitted: Fitted) -> Iterator[Check]:
    """Test a normal outcome's largest residual about the subject's own level and trend, with Bonferroni's bound.

    Regress each subject's outcomes on their random terms. A residual then has the variance sigma^2 (1 - leverage), and
    divided by 1 - leverage it is the error in predicting that row from the subject's others.
    """
    analysis = fitted.analysis
    solution = fitted.solution
    if not isinstance(analysis.family, Gaussian) or not fitted.maximised:
        return
    # Its x and y are what that regression leaves of the terms and outcomes, by row. Like the search, it measures the
    # outcome in multiples of ``solution.unit``, and so do the residual and sigma below.
    data = NormalLikelihood(analysis).data
    if data.reached:  # the part that the regression explains. Its basis is the subject's random terms, made orthonormal
        leverage = (data.reached.basis**2).sum(axis=1)
    else:  # a conditional fit takes out each subject's mean
        sizes = np.diff(data.starts)
        leverage = 1 / sizes.repeat(sizes)
    free_share = np.maximum(1 - leverage, _LEAST_FREE_SHARE)
    beta = solution.values[solution.fixed]  # on the scale of the search
    residual = data.y - data.x @ beta
    sigma = np.exp(solution.theta[-1])  # log sigma is the last of the outcome model's parameters
    standardised = np.abs(residual) / sigma / np.sqrt(free_share)
    worst = int(standardised.argmax())

    name = "no outcome is wild (largest standardised residual)"
    p = 2 * len(standardised) * ndtr(-standardised[worst])
    if p > _OUTLIER_SIZE:
        yield passed(name, standardised[worst])
        return
    advice = (
        f"An outcome of subject {_subject_of(worst, analysis)} is {standardised[worst]:.1f} SDs from that subject's "
        f"others, which is too far for normal errors. {_CORRECT_IT}"
    )
    predicted_by_others = analysis.y[worst] - solution.unit * residual[worst] / free_share[worst]
    yield failed(name, standardised[worst], advice, _effect_of_correcting(fitted, worst, predicted_by_others))


def dispersion(fitted: Fitted) -> Iterator[Check]:
    """Test whether counts vary more than Poisson counts do, about each subject's own total and trend."""
    analysis = fitted.analysis
    if not isinstance(analysis.family, Poisson):
        return
    unread = fitted.unread()  # the rows on whose outcomes selection does not depend
    if len(unread.rows) == 0:
        return
    pearson, freedom = _pearson_statistic(analysis, unread)
    if freedom <= 0:
        return

    name = "counts vary as Poisson counts do (dispersion)"
    ratio = pearson / freedom
    if ratio < _MOST_DISPERSION or chdtrc(freedom, pearson) > _DISPERSION_SIZE:
        yield passed(name, ratio)
        return
    harm = "makes standard errors too small"
    if analysis.strata:
        harm += ", and biases the correction for sampling"
    advice = f"A subject's counts vary {ratio:.2g} times as much as Poisson counts do. That {harm}."
    if not analysis.offset.any():
        advice += " If exposure differs between visits, first add offset(log(exposure)) to the formula."
    remedy = {**as_mixed(analysis), "family": "negative_binomial"}  # that family has no conditional fit
    # This repair also warns if the refit shows the Poisson fit's standard errors to be too small.
    yield failed(name, ratio, advice, by_larger_model(remedy, refit_with(remedy, fitted), fitted))


def first_visit(fitted: Fitted) -> Iterator[Check]:
    """Test a term for the first visit. Sampling distorts that visit most, so a wrong rate or trend shows there."""
    analysis = fitted.analysis
    is_first = analysis.rows.is_first
    larger = analysis.with_terms({"first visit": is_first.astype(float)})
    if larger is None:  # the model's terms span that one already
        return
    p = p_for_terms(fitted, larger, _FIRST_VISIT_SIZE)  # NaN if the larger model cannot be fitted
    if np.isnan(p):
        return

    name = "the first visit lies on the trend (p)"
    if p > _FIRST_VISIT_SIZE:
        yield passed(name, p)
        return
    first_times = analysis.times[is_first]
    if np.ptp(first_times) == 0 and isinstance(analysis.time, str):
        term = f"I({in_formula(analysis.time)} == {first_times[0]:.15g})"
        remedy = {"formula": f"{analysis.formula} + {term}"}
    else:
        term = "a column that marks the first visit"
        remedy = None
    cause = (
        "the sampling rates are wrong" if analysis.strata else "the sample was chosen on it, which calls for a design"
    )
    advice = f"The first visit is off the fitted trend ({p_text(p)}). Either {cause}, or the formula needs {term}."
    yield failed(name, p, advice, Repair(remedy, move_to(run(larger), fitted)))


def _pearson_statistic(analysis: Analysis, unread: UnreadRows) -> tuple[float, int]:
    """Pearson's statistic and its degrees of freedom, after fitting each subject a log-linear trend of their own.

    It uses the ``unread`` rows, on whose outcomes selection does not depend. Given a subject's total, their counts are
    multinomial, with shares in proportion to exp(eta). The statistic is the sum of (y - expected)^2 / expected.

    ``unread`` has those rows' indices (``rows``), their linear predictor (``eta``), and where each subject's start
    among them (``starts``, with a last entry for the end). So ``reduceat`` at the starts gives one value per subject.
    """
    first_places = unread.starts[:-1]
    sizes = np.diff(unread.starts)
    y = analysis.y[unread.rows]
    totals = np.add.reduceat(y, first_places)

    # The trend is in the random slope's term if there is one, and otherwise in time. Each subject's has a span of 1.
    if analysis.random and len(analysis.random.names) == 2:
        t = analysis.random.matrix[unread.rows, 1]  # the second column of the chapter's w, made orthogonal to the first
    else:
        t = analysis.times[unread.rows]
    span = np.maximum.reduceat(t, first_places) - np.minimum.reduceat(t, first_places)
    has_trend = span > 0
    t = (t - t[first_places].repeat(sizes)) / np.where(has_trend, span, 1).repeat(sizes)

    # Newton's method for each subject's slope on t. Its score is the sum of y t less that sum's mean given the total,
    # and its information is that sum's variance.
    eta = unread.eta
    observed = np.add.reduceat(y * t, first_places)
    for _ in range(_TREND_STEPS):
        mean, variance = conditional.moments(eta, t, y, unread.starts, poisson=True)
        step = (observed - mean) / (variance + _LEAST_VARIANCE)
        eta = eta + t * step.clip(-_LONGEST_TREND_STEP, _LONGEST_TREND_STEP).repeat(sizes)

    expected = conditional.shares(eta, unread.starts) * totals.repeat(sizes)
    by_subject = np.add.reduceat((y - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED), first_places)
    n_fitted = np.where(has_trend, 2, 1)  # the total, and any slope
    is_informative = (totals > 0) & (sizes > 2)
    return by_subject[is_informative].sum(), (sizes - n_fitted)[is_informative].sum()


def _effect_of_correcting(fitted: Fitted, row: int, plausible: float) -> Repair:
    """What changes if one row's outcome is given a ``plausible`` value. No option does that, so there is no remedy."""
    if not fitted.maximised:
        return Repair()
    y = fitted.analysis.y.copy()
    y[row] = plausible
    refit = run(replace(fitted.analysis, y=y))
    # ``at_risk`` warns however small the move is. It does so if a standard error changes, either way, by the factor
    # that would cut a 95% interval's coverage to 90%.
    new_over_old_errors = error_ratios(refit, fitted)
    changes_errors = np.abs(np.log(new_over_old_errors)).max() > np.log(MOST_UNDERSTATED)
    return Repair(move=move_to(refit, fitted), at_risk=changes_errors or not refit.maximised)


def _subject_of(row: int, analysis: Analysis) -> str:
    """The id of a row's subject, as a message shows it."""
    subject = analysis.rows.subject[row]
    return listing(analysis.rows.ids[[subject]])
