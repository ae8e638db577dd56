"""Leave-one-subject-out cross-validation, by Pareto-smoothed importance sampling."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from nonignorable._errors import DataError
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.posterior import Posterior
from nonignorable.dropout.maths import gibbs

_NODES, _DF = 64, 5  # of the importance sample of each subject's b, and of the t distribution it is drawn from
MOST_PARETO_K = 0.7  # beyond this, importance sampling needs more draws than is practical
_MOST_ENTRIES = 5 * 10**7  # nodes times outcomes


class LeftOut(NamedTuple):
    """By subject."""

    elpd: np.ndarray  #: the log density of their data under the posterior without them
    pareto_k: np.ndarray  #: above 0.7, that is unreliable
    p_loo: np.ndarray


def predicted(found: Estimates) -> pd.DataFrame:
    """By id, enough to tell whether two fits predict the same data: outcomes, their sum, and visits at risk."""
    analysis, n = found.analysis, found.analysis.rows.n_subjects
    who, risks = analysis.seen.subject, found.risks
    sums = [np.bincount(who, None, n), np.bincount(who, analysis.observed, n), np.bincount(risks.subject, None, n)]
    return pd.DataFrame(np.column_stack(sums), pd.Index(list(analysis.rows.ids)))


def leave_out(found: Estimates, one: Posterior, draws: int, seed: int | None) -> LeftOut:
    """Each subject's expected log predictive density, at one quantile."""
    from arviz_stats.base import array_stats

    loglik = np.array(list(log_likelihoods(found, one, draws, seed))).T
    log_weights, pareto_k = array_stats.psislw(loglik)
    elpd = special.logsumexp(log_weights + loglik, axis=1) - special.logsumexp(log_weights, axis=1)
    return LeftOut(elpd, pareto_k, special.logsumexp(loglik, axis=1) - math.log(draws) - elpd)


def log_likelihoods(found: Estimates, one: Posterior, draws: int, seed: int | None) -> Iterator[np.ndarray]:
    """At each of some states, the log density of each subject's outcomes and statuses, with their b integrated out.

    Given b the weights would be useless, since leaving a subject out changes their b entirely. The integral is an
    importance sample from a t distribution with the subject's posterior mean and covariance, alike for every state.
    """
    y, seen, x, w = one.model.outcomes
    missed = one.model.statuses
    if _NODES * y.size > _MOST_ENTRIES:
        raise DataError(f"loo takes up to {_MOST_ENTRIES // _NODES:,} subjects times visits. Fit a sample of subjects.")
    states, densities = [], []
    for chain in found.states(one, draws, seed):
        states.append(gibbs.State(*(values.copy() for values in chain.state)))
        densities.append(chain.log_density())
    nodes, log_proposal = _nodes(np.array([state.b for state in states]), found.generator(seed, 4))
    (q, count, n), cells = nodes.shape, len(missed.subject)
    lines, visits = np.einsum("mji,mki->kji", w, nodes), seen.sum(axis=0)
    who = (missed.subject + n * np.arange(count, dtype=np.uint64)[:, None]).ravel()
    u, events, at_risk = (np.tile(values, count) for values in (missed.u, missed.events, missed.at_risk))
    copies = gibbs.Statuses(who, u, missed.kind, events, at_risk)
    for (theta, _, precision, _), log_density in zip(states, densities, strict=True):
        r = y - np.tensordot(theta[: len(x)], x, 1) - lines
        log = log_density(r) - visits * math.log(found.scaling.unit) - log_proposal
        log -= (
            (np.tensordot(precision, nodes, 1) * nodes).sum(axis=0) - np.linalg.slogdet(precision / (2 * math.pi))[1]
        ) / 2
        if cells:
            by_cell = gibbs.status_likelihood(copies, theta[len(x) :], nodes.reshape(q, -1))[0]
            log += np.bincount(who.astype(int), by_cell, count * n).reshape(count, n)
        yield special.logsumexp(log, axis=0) - math.log(count)


def _nodes(b: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """From draws by terms by subjects: nodes as terms by nodes by subjects, and their log densities."""
    (draws, q, n), mean = b.shape, b.mean(axis=0)
    root = np.linalg.cholesky(np.einsum("dmi,doi->imo", b - mean, b - mean) / (draws - 1))
    # Each subject has Sobol's points under a shift of their own, so that the errors cancel over subjects.
    points = (stats.qmc.Sobol(q, scramble=False).random(_NODES)[:, None] + rng.random((n, q))) % 1
    z = special.stdtrit(_DF, points.clip(1e-12, 1 - 1e-12))
    log_density = stats.t.logpdf(z, _DF).sum(axis=2) - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return np.ascontiguousarray(mean[:, None] + np.einsum("imo,kio->mki", root, z)), log_density
