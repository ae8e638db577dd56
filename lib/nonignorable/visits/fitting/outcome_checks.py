"""Checks of the outcome's model: its limits, its terms and its quantiles."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from nonignorable._data.formulas import columns_in
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.history import quoted
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.sample import Sample
from nonignorable.visits.fitting.targets import Quantiles, inside
from nonignorable.visits.fitting.uncertainty import influence, resample
from nonignorable.visits.fitting.visit_model import by_subject

FEW = 5  # subjects, under which intervals do not hold their level
_BEND_RESAMPLES = 200  # enough for a test that only ever gives a note


def of_outcome(fit: Estimates, mover: Mover) -> Iterator[Check]:
    """Those that can warn. All but the first are about the intervals, so no move measures them."""
    has_quantiles = isinstance(fit.analysis.target, Quantiles)
    if has_quantiles:
        yield _limits(fit, mover)
    if fit.analysis.se is not None:
        yield _terms_rest_on_many(fit)
        if has_quantiles:
            yield _tails(fit)
            yield _ties(fit)


class _Doubt(NamedTuple):
    advice: str
    remedy: dict[str, Any]  #: empty if the data must be mended


def _limits(fit: Estimates, mover: Mover) -> Check:
    sample = fit.analysis.sample
    fitted = sample.fitted(fit.b)
    lower = _limit_doubt(sample, "lower", sample.y, sample.lower, fitted)
    upper = _limit_doubt(sample, "upper", -sample.y, -sample.upper, -fitted)
    doubts = [doubt for doubt in (lower, upper) if doubt is not None]
    share = np.mean((sample.y == sample.lower) | (sample.y == sample.upper))
    advice = " ".join(doubt.advice for doubt in doubts)
    remedy = {side: limit for doubt in doubts for side, limit in doubt.remedy.items()}
    return mover.check("the limits match the outcome (share censored)", share, not doubts, advice, remedy)


def _limit_doubt(sample: Sample, side: str, y: np.ndarray, limit: np.ndarray, fitted: np.ndarray) -> _Doubt | None:
    """What is wrong with one limit, if anything. An upper limit comes with every sign turned."""
    sign = 1 if side == "lower" else -1
    given = np.isfinite(limit)
    reached = y == limit
    if reached.any():
        if not (FEW <= reached.sum() == given.sum() and (fitted <= limit.max() + sample.rounding).any()):
            return None
        is_one_limit = np.ptp(limit[given]) == 0
        return _Doubt(
            f"Only the censored rows have the {side} limit, which pushes the fit away from it. Give every row the "
            "limit of its assay, whether or not the value reached it.",
            {side: float(sign * limit.max())} if is_one_limit else {},
        )
    values, counts = np.unique(y, return_counts=True)
    is_piled = len(values) > 2 and counts[0] >= max(FEW, 0.01 * len(y)) and counts[0] > 2 * counts[1:4].max()
    extreme = float(sign * values[0])
    pile = f"{counts[0]:,} rows share the value {extreme:.10g}"
    if given.any():
        columns = columns_in(sample.outcome)
        raw = sample.rows.values(columns[0]) if columns != [sample.outcome.strip("`")] else np.empty(0)
        is_raw = len(columns) == 1 and np.isin(sign * limit[given], raw).any()
        if is_piled or is_raw or values[0] - limit.max() > 30 * np.ptp(values):
            return _Doubt(
                f"No value of {sample.outcome!r} comes near the {side} limit, {sign * limit.max():g}"
                f"{', but ' + pile if is_piled else ''}. Give the limit on the scale of the formula's outcome, as with "
                f"{side}=np.log10(limit) for a log10, or leave it out if there is none.",
                {side: extreme if is_piled or is_raw else None},
            )
    elif is_piled and np.mean(fitted < values[0] - sample.rounding, axis=1).max() > 0.01:
        return _Doubt(
            f"{pile} of {sample.outcome!r}, and the fit runs past it. If that is a detection limit or a bound of the "
            f"scale, treating it as exact flattens the fit: pass {side}={extreme:.10g}.",
            {side: extreme},
        )
    return None


def subjects_behind(fit: Estimates) -> np.ndarray:
    """For each term, the number of equal subjects that would share its least-squares variance as these do."""
    sample = fit.analysis.sample
    pull = sample.z @ sample.back.T
    shares = by_subject((pull / np.abs(pull).max(axis=0)) ** 2, sample.rows.subject, sample.rows.n_subjects)
    return shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)


def _terms_rest_on_many(fit: Estimates) -> Check:
    behind = subjects_behind(fit)
    return check(
        "every term rests on enough subjects (fewest, as equal subjects)",
        behind.min(),
        behind.min() >= FEW,
        f"The term {fit.analysis.sample.terms.names[behind.argmin()]!r} rests on the equivalent of {behind.min():.1f} "
        "subjects, too few for its interval to hold its level. Merge rare levels, tame extreme covariates or use "
        "fewer terms; or else report the estimate alone, with se=None.",
    )


def _tails(fit: Estimates) -> Check:
    levels = np.array(fit.analysis.target.levels)
    n = fit.analysis.rows.n_subjects
    beyond = n * np.minimum(levels, 1 - levels)
    least = max(FEW, fit.b.shape[1] / 2)
    is_safe = beyond >= least - 1e-9
    remedy: dict[str, Any] = {"se": None}
    reach = "Pass se=None"
    if 2 * least < n:
        edge = np.ceil(1000 * least / n) / 1000
        reach = f"Keep between {edge:g} and {1 - edge:g}"
        remedy = {"quantiles": np.unique(np.where(is_safe, levels, levels.clip(edge, round(1 - edge, 3)))).tolist()}
    return check(
        "enough subjects lie beyond each quantile (fewest expected)",
        beyond.min(),
        is_safe.all(),
        f"Of {n:,} subjects, only {beyond.min():.2g} are expected beyond quantile {levels[beyond.argmin()]:g}, too "
        f"few for its intervals to hold their level. {reach}.",
        remedy=remedy,
    )


def _ties(fit: Estimates) -> Check:
    sample = fit.analysis.sample
    n, p = sample.z.shape
    on_plane = (np.abs(sample.y - sample.fitted(fit.b)) <= sample.rounding) & inside(sample, fit.b)
    tied = np.maximum(on_plane.sum(axis=1) - p, 0)
    limits = [side for side in ("lower", "upper") if fit.analysis.call.arguments[side] is not None]
    return check(
        "no quantile sits on a heap of tied outcomes (largest share of rows)",
        tied.max() / n,
        tied.max() < max(FEW, 0.05 * n),
        f"Quantile {fit.analysis.target.levels[tied.argmax()]:g} passes exactly through {tied.max() + p:,} of {n:,} "
        "rows. A quantile of tied outcomes moves in jumps, so its intervals mislead. If the values were rounded, "
        "spread each evenly over its rounding interval; otherwise fit the mean of the values as recorded.",
        remedy={"quantiles": "mean", **dict.fromkeys(limits)},
    )


def follows_time(fit: Estimates) -> Iterator[Check]:
    """Add a bend in time to the outcome's terms, and test it. A line is a fair summary of a bend, so it never warns."""
    analysis, sample = fit.analysis, fit.analysis.sample
    times = analysis.times[sample.at]
    middle = np.median(times)
    bend = np.abs(times - middle)
    bend -= bend.mean()
    left = bend - sample.z @ (sample.z.T @ bend) / len(bend)
    if left.std() <= 0.01 * bend.std() or analysis.rows.n_subjects < 2 * FEW:
        return
    z_wider = np.column_stack([sample.z, left / np.sqrt(np.mean(left**2))])
    wider = replace(sample, z=z_wider, back=np.eye(z_wider.shape[1]))
    bent = replace(analysis, sample=wider, n_boot=_BEND_RESAMPLES, seed=0)
    refit = Estimates(bent, fit.visit_model, fit.v, bent.target.solve(wider, fit.v))
    is_resampled = analysis.se == "bootstrap"  # a quick fit gets a quick check
    variances = np.diag(resample(refit).cov()) if is_resampled else (influence(refit) ** 2).sum(axis=0)
    se = np.sqrt(variances[: refit.b.size]).reshape(refit.b.shape)[:, -1]
    z = np.divide(np.abs(refit.b[:, -1]), se, out=np.zeros(len(se)), where=se > 10 * sample.rounding)
    p = min(1.0, 2 * len(z) * ndtr(-z.max()))
    time = quoted(analysis.time)
    knot = round(float(middle), 3 - int(np.floor(np.log10(bend.std()))))  # so near that the bend leaves nothing over
    hinge = f"pmax({time} {'-' if knot >= 0 else '+'} {abs(knot)}, 0)"
    can_bend = analysis.time in sample.terms.columns and sample.rows.frame[analysis.time].dtype.kind in "iuf"
    yield check(
        "the outcome's model follows its course in time (p of a bend)",
        p,
        p >= 0.0025,
        f"The outcome bends over time in a way that the formula does not ({p_text(p)}), so the fit gives an average "
        "trend. To follow the course, add a change of slope or a spline in time.",
        remedy={"formula": f"{analysis.formula} + {hinge}"} if can_bend else None,
        at_risk=False,
    )
