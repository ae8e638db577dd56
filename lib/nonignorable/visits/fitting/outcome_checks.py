"""Checks of the outcome's model: its terms, its quantiles and its course in time.

The *sample* is the visits with an outcome, and ``fit.v`` holds their weights. Its terms x are *whitened* to
z = x @ back, whose columns are orthogonal with a mean square of 1. ``fit.b`` holds the coefficients of z, with a row
for each of the ``levels``: the fitted quantiles, or just the mean.

A failed check may have a *remedy*, which is a change to the arguments of ``fit``. The `Mover` refits with it, and the
*move* is the largest shift of an estimate, in standard errors. A failure warns if its move is large or was not
measured, unless it has ``at_risk=False``. See `checks` for where the thresholds come from.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.columns import quoted
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.limit_checks import limits_match
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.targets import Quantiles, is_inside_limits
from nonignorable.visits.fitting.uncertainty import NO_SPREAD, influence, resample
from nonignorable.visits.maths import mean

FEW = 5  # subjects, under which intervals do not hold their level

_ROUNDING = 1e-9  # so that 100 subjects times (1 - 0.95) is not short of 5
_QUANTILE_DECIMALS = 3  # of a quantile that a remedy suggests
_HEAP = 0.05  # the share of rows, tied on the fitted quantile, from which it moves in jumps
_FITS_FAR_BETTER = 0.8  # a ratio of deviances. An offset that hardly varies gives about 1, with or without its log

_BEND_LEVEL = 0.0025  # the significance level of the test for a bend
_BEND_RESAMPLES = 200  # enough for a test that only ever gives a note
_BEND_IS_MODELLED = 0.01  # the share of a bend's spread that the terms leave, under which they have it already
_KNOT_DIGITS = 3  # a knot is rounded so many places past the first digit of the bend's SD, which hardly moves the bend


def of_outcome(fit: Estimates, mover: Mover) -> Iterator[Check]:
    """The checks that can warn. The last three are about the confidence intervals, so no move measures them."""
    has_quantiles = isinstance(fit.analysis.target, Quantiles)
    if has_quantiles:
        yield limits_match(fit, mover)
    yield from _offset_is_on_log_scale(fit, mover)
    if fit.analysis.se is None:
        return
    yield _terms_rest_on_many(fit)
    if has_quantiles:
        yield _tails_hold_enough(fit)
        yield _no_heap_of_ties(fit)


def _offset_is_on_log_scale(fit: Estimates, mover: Mover) -> Iterator[Check]:
    """Look for ``offset(days)`` where ``offset(log(days))`` was meant, by comparing the deviances of the two."""
    sample = fit.analysis.sample
    offsets = sample.terms.offsets
    given = sample.mean_problem.offset
    could_lack_log = len(offsets) == 1 and "log(" not in offsets[0] and (given > 0).all()
    if sample.link != "log" or not could_lack_log:
        return
    logged = sample.mean_problem._replace(offset=np.log(given))
    b = mean.solve(logged, fit.v).b
    deviance_if_logged = fit.v @ mean.deviance("log", sample.y, np.exp(sample.z @ b + logged.offset))
    deviance_as_given = fit.v @ mean.deviance("log", sample.y, sample.fitted(fit.b)[0])
    ratio = deviance_if_logged / deviance_as_given

    with_log = f"offset(log{offsets[0].removeprefix('offset')})"
    formula = fit.analysis.formula
    yield mover.check(
        "the offset is on the log scale (deviance with its log, over that without)",
        value=ratio,
        passed=not ratio < _FITS_FAR_BETTER,  # so that a NaN passes
        advice=f"An offset is added to the log of the mean, and {with_log} fits far better than {offsets[0]}.",
        remedy={"formula": formula.replace(offsets[0], with_log)},
    )


def subjects_behind(fit: Estimates) -> np.ndarray:
    """For each term, the effective number of subjects that its coefficient rests on.

    In least squares a coefficient is a sum over the rows of pull * y, where pull is a column of x (x'x)^-1. So with
    independent rows, subject i adds to its variance in proportion to s_i, the sum of her squared pulls. The number is
    (sum of s_i)^2 / (sum of s_i^2), which is n if n subjects have equal shares, and 1 if one has it all.
    """
    sample = fit.analysis.sample
    pull = sample.z @ sample.back.T  # rows by terms: x (x'x)^-1, but for a constant factor
    pull /= np.abs(pull).max(axis=0)  # so that its fourth power cannot overflow
    variance_shares = sum_by_subject(pull**2, sample.rows.subject, sample.rows.n_subjects)
    return variance_shares.sum(axis=0) ** 2 / (variance_shares**2).sum(axis=0)


def _terms_rest_on_many(fit: Estimates) -> Check:
    n_behind = subjects_behind(fit)
    term = fit.analysis.sample.terms.names[n_behind.argmin()]
    return check(
        "every term rests on enough subjects (fewest, as equal subjects)",
        value=n_behind.min(),
        passed=n_behind.min() >= FEW,
        advice=(
            f"The term {term!r} rests on the equivalent of {n_behind.min():.1f} subjects, too few for its interval to "
            "hold its level. Merge rare levels, tame extreme covariates or use fewer terms; or else report the "
            "estimate alone, with se=None."
        ),
    )


def _tails_hold_enough(fit: Estimates) -> Check:
    """Of n subjects, n min(tau, 1 - tau) are expected beyond a quantile. More terms need more of them."""
    levels = np.array(fit.analysis.target.levels)
    n_subjects = fit.analysis.sample.n_subjects
    n_terms = fit.b.shape[1]
    n_beyond = n_subjects * np.minimum(levels, 1 - levels)
    n_needed = max(FEW, n_terms / 2)
    is_safe = n_beyond >= n_needed - _ROUNDING

    remedy: dict[str, Any] = {"se": None}
    instruction = "Pass se=None"
    if 2 * n_needed < n_subjects:  # some quantiles are safe
        lowest = np.ceil(10**_QUANTILE_DECIMALS * n_needed / n_subjects) / 10**_QUANTILE_DECIMALS
        highest = round(1 - lowest, _QUANTILE_DECIMALS)
        remedy = {"quantiles": np.unique(np.where(is_safe, levels, levels.clip(lowest, highest))).tolist()}
        instruction = f"Keep between {lowest:g} and {highest:g}"
    return check(
        "enough subjects lie beyond each quantile (fewest expected)",
        value=n_beyond.min(),
        passed=is_safe.all(),
        advice=(
            f"Of {n_subjects:,} subjects, only {n_beyond.min():.2g} are expected beyond quantile "
            f"{levels[n_beyond.argmin()]:g}, too few for its intervals to hold their level. {instruction}."
        ),
        remedy=remedy,
    )


def _no_heap_of_ties(fit: Estimates) -> Check:
    """The chapter's theorem needs a smooth density at the quantile. Many outcomes exactly on the fit deny that."""
    analysis = fit.analysis
    sample = analysis.sample
    n_rows, n_terms = sample.z.shape
    is_on_plane = np.abs(sample.y - sample.fitted(fit.b)) <= sample.rounding  # levels by rows
    n_on_plane = np.sum(is_on_plane & is_inside_limits(sample, fit.b), axis=1)
    n_tied = np.maximum(n_on_plane - n_terms, 0)  # every fit passes through as many rows as it has terms

    remedy: dict[str, Any] = {"quantiles": "mean"}
    for side in ("lower", "upper"):  # a mean allows no detection limit
        if analysis.call.arguments[side] is not None:
            remedy[side] = None
    return check(
        "no quantile sits on a heap of tied outcomes (largest share of rows)",
        value=n_tied.max() / n_rows,
        passed=n_tied.max() < max(FEW, _HEAP * n_rows),
        advice=(
            f"Quantile {analysis.target.levels[n_tied.argmax()]:g} passes exactly through {n_on_plane.max():,} of "
            f"{n_rows:,} rows. A quantile of tied outcomes moves in jumps, so its intervals mislead. If the values "
            "were rounded, spread each evenly over its rounding interval; otherwise fit the mean of the values as "
            "recorded."
        ),
        remedy=remedy,
    )


def follows_time(fit: Estimates) -> Iterator[Check]:
    """Add a bend in time to the outcome's terms, and test it. A line is a fair summary of a bend, so it never warns."""
    analysis = fit.analysis
    times = analysis.timeline.times[analysis.sample.at]
    knot = float(np.median(times))
    bend = np.abs(times - knot)
    new_part = analysis.sample.unexplained(bend - bend.mean())  # by least squares on the terms, so orthogonal to z
    if new_part.std() <= _BEND_IS_MODELLED * bend.std() or analysis.sample.n_subjects < 2 * FEW:
        return
    p = _added_term_p(fit, new_part / np.sqrt(np.mean(new_part**2)))
    yield check(
        "the outcome's model follows its course in time (p of a bend)",
        value=p,
        passed=p >= _BEND_LEVEL,
        advice=(
            f"The outcome bends over time in a way that the formula does not ({p_text(p)}), so the fit gives an "
            "average trend. To follow the course, add a change of slope or a spline in time."
        ),
        remedy=_bend_remedy(analysis, knot, bend.std()),
        at_risk=False,
    )


def _added_term_p(fit: Estimates, column: np.ndarray) -> float:
    """Wald's p for one more whitened term, with Bonferroni's correction over the levels."""
    analysis = fit.analysis
    z = np.column_stack([analysis.sample.z, column])
    wider_sample = replace(analysis.sample, z=z, back=np.eye(z.shape[1]))  # the test needs no return to the user's x
    wider = replace(analysis, sample=wider_sample, n_boot=_BEND_RESAMPLES, seed=0)
    refit = Estimates(wider, fit.weights, b=wider.target.solve(wider_sample, fit.v))
    if np.isnan(refit.b).any():
        return 1.0

    is_resampled = analysis.se == "bootstrap"  # a quick fit gets a quick check
    variances = np.diag(resample(refit).cov()) if is_resampled else (influence(refit) ** 2).sum(axis=0)
    outcome_variances = variances[: refit.b.size].reshape(refit.b.shape)  # those of the Cox models come after them
    se = np.sqrt(outcome_variances[:, -1])  # of the added term, at each level
    has_spread = se > NO_SPREAD * analysis.sample.rounding_of_b  # if not, it is 0 but for rounding, and tests nothing
    z_scores = np.divide(np.abs(refit.b[:, -1]), se, out=np.zeros(len(se)), where=has_spread)
    return min(1.0, len(z_scores) * 2 * ndtr(-z_scores.max()))


def _bend_remedy(analysis: Analysis, knot: float, spread: float) -> dict[str, str] | None:
    """The formula with a change of slope at the knot, if it has the time as a number."""
    sample = analysis.sample
    numeric_kinds = "iuf"  # NumPy's letters for integers, unsigned integers and floats
    if analysis.time not in sample.terms.columns or sample.rows.frame[analysis.time].dtype.kind not in numeric_kinds:
        return None
    knot = round(knot, _KNOT_DIGITS - int(np.floor(np.log10(spread))))
    sign = "-" if knot >= 0 else "+"
    return {"formula": f"{analysis.formula} + pmax({quoted(analysis.time)} {sign} {abs(knot)}, 0)"}
