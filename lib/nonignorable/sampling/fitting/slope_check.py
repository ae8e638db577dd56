"""Do subjects differ in their trend? A cheap screen spares most fits the refit with a random slope that decides."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from nonignorable._data.scaling import whiten
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable.sampling.fitting.analysis import Whitened, spelt
from nonignorable.sampling.fitting.families import Discrete
from nonignorable.sampling.fitting.likelihoods import blocks
from nonignorable.sampling.fitting.remedies import as_mixed, consequence, refit_with
from nonignorable.sampling.fitting.reporting import Fitted, run
from nonignorable.sampling.maths import conditional, marginal, mixed, normal
from nonignorable.sampling.maths.correction import log_probabilities

_SIZE = 0.01  # of the screen, and of the test
_NORMAL_SCREEN = 0.1  # wider, since that screen gives up the outcomes that selection reads


def slope_test(without: Fitted, sloped: Fitted) -> tuple[float, float]:
    """The likelihood ratio for a second random term, and its p."""
    statistic = sloped.gain_over(without)
    return statistic, float(chdtrc([1, 2], statistic).mean())


def one_trend(fitted: Fitted) -> Iterator[Check]:
    """The check, if the model has no random slope. That of a conditional fit compares the two mixed models."""
    a = fitted.analysis
    if (a.random and a.random.names != ("Intercept",)) or np.diff(a.rows.starts).max() < 2:
        return
    name = "subjects share one trend (p for a random slope)"
    if isinstance(a.family, Discrete):
        p = _score_screen(fitted, a.family) if a.random else _screen_given_totals(fitted, a.family)
        is_clear = p >= _SIZE
    else:
        p = _normal_screen(fitted)
        is_clear = p >= _NORMAL_SCREEN
    if is_clear:
        yield check(name, p, True, "")
        return

    without = fitted if a.random else refit_with(as_mixed(a), fitted)
    repair = {}
    if without is not None:
        t = a.rows.values(a.time)
        names = ("Intercept", str(a.time))
        random = Whitened(names, *whiten(np.column_stack([np.ones(len(t)), t]), names))
        sloped = run(replace(without.analysis, random=random))
        p = slope_test(without, sloped)[1]
        remedy = {**as_mixed(a), "random": f"1 + {spelt(a.time)}"} if isinstance(a.time, str) else None
        repair = consequence(remedy, sloped, fitted)
    elif p == 0:  # the screen could not tell either
        return
    advice = (
        f"Subjects differ in their trend over {a.time!r} ({p_text(p)}), and the model has no random slope. That makes "
        f"standard errors too small{', and the correction for sampling wrong' * bool(a.strata)}."
    )
    yield check(name, p, not p < _SIZE, advice, **repair)


def _normal_screen(fitted: Fitted) -> float:
    """Do subjects' trends scatter more than the noise explains, or follow their levels?

    A trend is taken at right angles to the subject's level and to all that selection reads. Without a random slope it
    is then pure noise, whatever the design.
    """
    a, found = fitted.analysis, fitted.found
    first, who = a.rows.starts[:-1], a.rows.subject
    residual = (a.y - a.offset - a.fixed.z @ found.centre) / found.unit - a.fixed.z @ found.x[found.beta]
    residual /= np.exp(found.theta[-1])
    t = a.rows.values(a.time) - a.rows.values(a.time)[first][who]
    apart = np.column_stack([np.ones(len(t)), *([a.summaries.weights] if a.summaries else [])])
    along = normal.project(apart, apart, apart, t, a.rows.starts)
    contrast = t - (along.basis * along.y[who]).sum(axis=1)
    variance = np.add.reduceat(contrast**2, first)
    if variance.sum() < 1e-9 * (t @ t):  # selection reads the trend itself, so only the refit can tell
        return 0.0

    trend = np.add.reduceat(contrast * residual, first)
    trend -= variance * trend.sum() / variance.sum()
    level = np.add.reduceat(a.y, first) / np.diff(a.rows.starts)
    level -= level @ variance / variance.sum()
    spread = (trend**2 - variance).sum() / np.sqrt(2 * variance @ variance)
    with np.errstate(invalid="ignore"):  # where everyone has one level
        tilt = level @ trend / np.sqrt(level**2 @ variance)
    return float(np.nanmin([1, 2 * ndtr(-spread), 4 * ndtr(-abs(tilt))]))


def _score_screen(fitted: Fitted, family: Discrete) -> float:
    """The score test of the slope's covariance with the intercept, and of its variance.

    Those scores are second derivatives of f, over f, for shifts in a subject's level and trend. Taking them given the
    outcomes that selection reads frees them of the design.
    """
    a, theta = fitted.analysis, fitted.found.theta
    assert a.random
    t = a.rows.values(a.time) - a.rows.values(a.time)[a.rows.starts[a.rows.subject]]
    x = np.column_stack([np.ones(len(t)), t / t.std(), a.offset, a.fixed.z])

    def scores(at: np.ndarray, starts: np.ndarray) -> np.ndarray:
        data = blocks(family, x[at], w[at], a.y[at], starts)
        _, first, second = mixed.each_subject(np.append([0, 0, 1], theta), data)
        return np.column_stack([second[:, :2, 1] + first[:, :2] * first[:, 1:2], first[:, 3:]])

    w, n = a.random.z, a.rows.n_subjects
    found = scores(np.arange(len(t)), a.rows.starts)
    if a.summaries and a.summaries.chosen.size:
        found -= scores(a.summaries.chosen.ravel(), a.summaries.chosen.shape[1] * np.arange(n + 1))
    if not np.isfinite(found).all():
        return 0.0
    # What the model's own scores leave of each, in standard errors.
    basis, lengths = np.linalg.qr(np.vstack([np.roll(found, -2, axis=1), 1e-9 * np.eye(found.shape[1])]))
    tilt, spread = (basis[:n].sum(axis=0) * np.sign(np.diag(lengths)))[-2:]
    return float(chdtrc([1, 2], tilt**2 + max(spread, 0) ** 2).mean())


def _screen_given_totals(fitted: Fitted, family: Discrete) -> float:
    """Given their totals, are subjects' events early or late beyond chance, or according to their level?"""
    a, (at, who, starts, eta) = fitted.analysis, fitted.unread()
    if a.model and a.strata and a.summaries and a.model.listed.shape[1] == 2:
        # One binary outcome is read. Its visit can stay, since sampling only adds kappa to its log odds.
        gamma, rates = fitted.found.x[fitted.found.gamma], a.strata.rates[a.strata.group].T
        r1, r0 = (np.exp(log_probabilities(gamma, a.model.listed[:, pattern])) for pattern in (0, 1))
        at, who, starts, eta = fitted._replace(analysis=a.standard()).unread()
        eta[a.summaries.chosen[:, 0]] += marginal.offset(r0, r1, rates)
    if len(at) == len(who):
        return 1.0
    t, y = a.rows.values(a.time)[at], a.y[at]
    t = t - t[starts[:-1]].repeat(np.diff(starts))
    mean, variance = conditional.moments(eta, t, y, starts, family.poisson)
    if not variance.sum() > 0:
        return 1.0
    score = np.add.reduceat(y * t, starts[:-1]) - mean
    score -= variance * score.sum() / variance.sum()
    level = np.log(0.1 + np.add.reduceat(a.y, a.rows.starts[:-1]) / np.diff(a.rows.starts))[who]
    level -= level @ variance / variance.sum()
    excess = score**2 - variance
    with np.errstate(invalid="ignore", divide="ignore"):  # where everyone is alike
        spread = excess.sum() / np.sqrt(min(excess @ excess, 2 * variance @ variance))
        tilt = level @ score / np.sqrt(level**2 @ variance)
    return float(np.nanmin([1, 2 * ndtr(-spread), 4 * ndtr(-abs(tilt))]))
