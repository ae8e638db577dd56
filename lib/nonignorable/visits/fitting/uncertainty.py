"""The estimates on the user's scale, with their covariance by the bootstrap or the sandwich.

The parameters are in one order throughout: the outcome's terms at each level, the visit model's, and then those of
the model of leaving. A *level* is a fitted quantile, or the mean, and ``fit.b`` is levels by terms.

Each model is fitted to rescaled terms, which is *the solver's scale*, and its matrix ``back`` takes the coefficients to
the user's. ``fit.weights.models`` lists the Cox models that the fit has. The *sample* is the visits with an outcome.
See "Large samples, and standard errors" in the chapter.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import listing
from nonignorable._inference.parameters import Label, Parameters
from nonignorable._inference.resampling import Resamples, bootstrap
from nonignorable.visits.fitting.estimation import Estimates

#: What the exponential of a coefficient is, by the outcome's link and by the argument that gave a model of the history.
_OUTCOME_RATIOS = {"identity": None, "logit": "odds ratio", "log": "rate ratio"}
_HISTORY_RATIOS = {"intensity": "rate ratio", "leaving": "hazard ratio"}

_MOST_WEIGHTS = 100_000  # resamples times rows at once, so that they stay in the processor's cache. A judgement
NO_SPREAD = 10  # a standard error under so many times the solver's rounding is 0. A judgement


class Uncertainty(NamedTuple):
    """The parameters with their covariance."""

    parameters: Parameters
    method: str  #: how the covariance was found, for the summary
    problems: list[str]  #: what went wrong with it


def uncertainty_of(fit: Estimates) -> Uncertainty:
    """The parameters on the user's scale, with the kind of covariance that the analysis asks for."""
    analysis = fit.analysis
    labels = _labels(fit)
    estimate = analysis.sample.coefficients(fit.b).ravel()
    on_solver_scale = fit.b.ravel()
    backs = [analysis.sample.back] * len(fit.b)
    for model in fit.weights.models:
        estimate = np.append(estimate, model.cox.back @ model.cox.alpha)
        on_solver_scale = np.append(on_solver_scale, model.cox.alpha)
        backs.append(model.cox.back)
    if analysis.se is None:
        unknown = np.full((len(labels), len(labels)), np.nan)
        return Uncertainty(Parameters(labels, estimate, unknown, "none"), method="none", problems=[])

    to_user_scale = block_diag(*backs)
    if analysis.se == "bootstrap":
        resamples = resample(fit)
        # The solver also shifts the outcome. That cancels in a draw's distance from the estimate, so we convert those.
        draws = estimate + _transformed(resamples.draws - on_solver_scale, to_user_scale)
        cov = Resamples(draws).cov()
        method = resamples.describe()
        problems = resamples.problems()
    else:
        draws = None
        effects = _transformed(influence(fit), to_user_scale)
        cov = effects.T @ effects
        method = "sandwich, by subject"
        problems = _sandwich_problems(fit, cov)

    is_stuck = _has_no_spread(fit, cov, to_user_scale)
    if is_stuck.any():
        problems.append(_no_spread_problem([labels[k] for k in np.flatnonzero(is_stuck)]))
        cov = np.where(is_stuck | is_stuck[:, None], np.nan, cov)
        if draws is not None:
            draws = np.where(is_stuck, np.nan, draws)
    return Uncertainty(Parameters(labels, estimate, cov, analysis.se, draws), method, problems)


def resample(fit: Estimates) -> Resamples:
    """Refit the weights and every level on resamples of subjects. The draws are on the solver's scale."""
    analysis = fit.analysis
    refit = analysis.target.refitter(analysis.sample, fit.b)
    subject = analysis.sample.rows.subject
    # One resample's longest array has a value for each interval of a Cox model or, without those, for each row.
    longest = max((len(model.cox.data.m) for model in fit.weights.models), default=len(subject))
    batch_size = max(1, _MOST_WEIGHTS // longest)

    def statistic(counts: np.ndarray, _rng: np.random.Generator) -> np.ndarray:
        """Resamples by parameters. ``counts`` is resamples by subjects, and says how often each was drawn."""
        draws = []
        for first in range(0, len(counts), batch_size):
            batch = counts[first : first + batch_size]
            reweighted = fit.weights.resample(batch)
            row_counts = batch.take(subject, axis=1)  # to draw a subject twice is to double the weights of her rows
            b = refit(row_counts * reweighted.v)
            draws.append(np.hstack([b.reshape(len(batch), -1), *reweighted.coefficients]))
        return np.vstack(draws)

    n_subjects = analysis.rows.n_subjects
    return bootstrap(statistic, n_subjects, n_boot=analysis.n_boot, seed=analysis.seed, n_jobs=analysis.n_jobs)


def influence(fit: Estimates) -> np.ndarray:
    """Subjects by parameters: each subject's first-order effect, which for the outcome is the chapter's -B^-1 xi_i.

    It is on the solver's scale, and is NaN at a level where the sandwich fails.
    """
    target = fit.analysis.target
    sample = fit.analysis.sample
    blocks = []
    for level in range(len(fit.b)):
        g = target.row_scores(sample, fit.v, fit.b, level)  # rows by terms, already weighted
        scores = sum_by_subject(g, sample.rows.subject, fit.analysis.rows.n_subjects)  # the U_i
        inverse_slope = target.inverse_slope(sample, fit.v, fit.b, level, scores)  # B^-1
        xi = fit.weights.corrected(scores, g)  # the U_i, allowing for the weights having been estimated
        blocks.append(-xi @ inverse_slope.T)
    blocks += [model.cox.influence for model in fit.weights.models]
    return np.hstack(blocks)


def _labels(fit: Estimates) -> list[Label]:
    sample = fit.analysis.sample
    labels = []
    for tau in fit.analysis.target.levels:
        labels += [Label("outcome", tau, name, ratio=_OUTCOME_RATIOS[sample.link]) for name in sample.terms.names]
    for model in fit.weights.models:
        part = model.cox.history.formula.argument
        labels += [Label(part, np.nan, name, ratio=_HISTORY_RATIOS[part]) for name in model.cox.history.names]
    return labels


def _transformed(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``values @ matrix.T``, in which a NaN spoils only what depends on it."""
    is_spoilt = np.isnan(values) @ (matrix.T != 0)
    return np.where(is_spoilt, np.nan, np.nan_to_num(values) @ matrix.T)


def _sandwich_problems(fit: Estimates, cov: np.ndarray) -> list[str]:
    variances = np.diag(cov)[: fit.b.size].reshape(fit.b.shape)
    failed_levels = np.array(fit.analysis.target.levels)[np.isnan(variances).any(axis=1)]
    if len(failed_levels) == 0:
        return []
    return [f'The sandwich has no solution {_at_levels(failed_levels)}, for want of data there. Use se="bootstrap".']


def _has_no_spread(fit: Estimates, cov: np.ndarray, to_user_scale: np.ndarray) -> np.ndarray:
    """By parameter, whether it is the outcome's and has a standard error no wider than the solver's rounding."""
    # The rounding of the solver's coefficients, carried to each of the user's as independent errors would be.
    rounding = fit.analysis.sample.rounding_of_b * np.linalg.norm(to_user_scale, axis=1)
    is_of_outcome = np.arange(len(cov)) < fit.b.size
    return is_of_outcome & (np.sqrt(np.diag(cov)) <= NO_SPREAD * rounding)


def _no_spread_problem(stuck: list[Label]) -> str:
    terms = dict.fromkeys(label.term for label in stuck)
    levels = np.array(list(dict.fromkeys(label.quantile for label in stuck)))
    return (
        f"The standard error of {listing(terms)} is 0 {_at_levels(levels)}, and is left blank. The fit rests on tied "
        "outcomes or on very few rows, so that nothing moves it. Choose a quantile away from the ties and the "
        'extremes, or quantiles="mean".'
    )


def _at_levels(levels: np.ndarray) -> str:
    return "for the mean" if np.isnan(levels).all() else f"at quantile {listing(levels)}"
