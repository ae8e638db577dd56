"""Leave-one-subject-out cross-validation, by Pareto-smoothed importance sampling.

Weighting each posterior draw by 1 / (a subject's likelihood) gives the posterior without that subject, so nothing is
refitted. The largest weights are smoothed by a Pareto distribution, whose shape k says whether they can be trusted.
This is behind ``loo``, and goes beyond the chapter. With L a subject's likelihood at a draw, and sums over the draws,

    elpd = log(sum(weight * L) / sum(weight)),    p_loo = log(mean of L) - elpd.

A *state* is one draw on the sampler's scale: theta, which is beta and then gamma; b, as random effects by subjects; the
inverse of each group's Sigma, called its precision; and sigma.

A *node* is one trial value of a subject's random effects b. In the keys of ``einsum``, i is a subject, j a visit, k a
node, d a draw, and m and o are random effects.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import DataError
from nonignorable.dropout.fitting.estimation import Estimates, Stream
from nonignorable.dropout.fitting.posterior import Posterior
from nonignorable.dropout.maths import gibbs

_NODES = 64  # of the importance sample of each subject's b. Sobol's points need a power of 2
_DF = 5  # of the t distribution that they come from, whose tails outlast the posterior's. It is a judgement
MOST_PARETO_K = 0.7  #: By convention. Beyond it, importance sampling needs more draws than is practical.
_MOST_ENTRIES = 5 * 10**7  # nodes times outcomes, which is 400 MB
_LEAST_TAIL = 1e-12  # which keeps a node finite


class LeftOut(NamedTuple):
    """By subject."""

    elpd: np.ndarray  #: the log density of their data under the posterior without them
    pareto_k: np.ndarray  #: above 0.7, that is unreliable
    p_loo: np.ndarray  #: how much lower that is than under the whole posterior. It sums to the effective parameters


def predicted(estimates: Estimates) -> pd.DataFrame:
    """By id, enough to tell whether two fits predict the same data."""
    analysis = estimates.analysis
    n = analysis.rows.n_subjects
    columns = {
        "outcomes": np.bincount(analysis.seen.subject, minlength=n),
        "sum": sum_by_subject(analysis.observed, analysis.seen.subject, n),
        "visits at risk": np.bincount(estimates.risks.subject, minlength=n),
    }
    return pd.DataFrame(columns, pd.Index(list(analysis.rows.ids)), dtype=float)


def leave_out(estimates: Estimates, posterior: Posterior, draws: int, seed: int | None) -> LeftOut:
    """Each subject's expected log predictive density, at one quantile."""
    from arviz_stats.base import array_stats

    loglik = np.array(list(log_likelihoods(estimates, posterior, draws, seed))).T  # subjects by draws
    log_weights, pareto_k = array_stats.psislw(loglik)  # which negates them itself, and smooths
    elpd = special.logsumexp(log_weights + loglik, axis=1) - special.logsumexp(log_weights, axis=1)
    without_leaving_out = special.logsumexp(loglik, axis=1) - math.log(draws)
    return LeftOut(elpd, pareto_k, without_leaving_out - elpd)


def log_likelihoods(estimates: Estimates, posterior: Posterior, draws: int, seed: int | None) -> Iterator[np.ndarray]:
    """At each of some states, the log density of each subject's outcomes and statuses, with their b integrated out.

    Given b the weights would be useless, since leaving a subject out changes their b entirely. The integral is an
    importance sample from a t distribution with the subject's posterior mean and covariance, alike for every state:

        L = the mean over nodes of f(outcomes | node) f(node | Sigma) S(node, gamma) / (the t density at the node).

    The numerator is the braces of the chapter's posterior, and S is its status factor.
    """
    model = posterior.model
    y, seen, x, w = model.outcomes  # visits by subjects, padded with zeros. x and w have such a table for each term
    p = len(x)
    if _NODES * y.size > _MOST_ENTRIES:
        raise DataError(f"loo takes up to {_MOST_ENTRIES // _NODES:,} subjects times visits. Fit a sample of subjects.")
    states = []
    densities = []  # for each state, a function from residuals to each subject's log density of their outcomes
    for chain in estimates.states(posterior, draws, seed):  # which moves on after each turn, so its state is copied
        states.append(gibbs.State(*(values.copy() for values in chain.state)))
        densities.append(chain.log_density())

    nodes, log_proposal = _nodes(np.array([state.b for state in states]), estimates.generator(seed, Stream.NODES))
    q, _, n = nodes.shape
    random_part = np.einsum("mji,mki->kji", w, nodes)
    log_jacobian = -seen.sum(axis=0) * math.log(estimates.scaling.unit)  # to the user's units
    copies = _copy_for_each_node(model.statuses, n)
    for state, log_density in zip(states, densities, strict=True):
        residuals = y - np.tensordot(state.theta[:p], x, 1) - random_part
        log_joint = log_density(residuals) + log_jacobian + _log_density_of_effects(nodes, state.precision, model.group)
        if len(copies.subject):  # missed visits are modelled. A cell is some visits of one subject with equal chances
            by_cell, _, _ = gibbs.status_likelihood(copies, state.theta[p:], nodes.reshape(q, -1))
            log_joint += sum_by_subject(by_cell, copies.subject.astype(int), _NODES * n).reshape(_NODES, n)
        yield special.logsumexp(log_joint - log_proposal, axis=0) - math.log(_NODES)


def _copy_for_each_node(missed: gibbs.Statuses, n: int) -> gibbs.Statuses:
    """The statuses as if each node of each of the n subjects were a subject. Node k of i is number k n + i."""
    subject = missed.subject + n * np.arange(_NODES, dtype=np.uint64)[:, None]
    return gibbs.Statuses(
        subject=subject.ravel(),
        u=np.tile(missed.u, _NODES),
        kind=missed.kind,
        events=np.tile(missed.events, _NODES),
        at_risk=np.tile(missed.at_risk, _NODES),
    )


def _log_density_of_effects(nodes: np.ndarray, precision: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The normal log density at each node, as nodes by subjects, given each group's precision."""
    squares = np.einsum("mki,imo,oki->ki", nodes, precision[group], nodes)
    log_determinant = np.linalg.slogdet(precision / (2 * math.pi)).logabsdet
    return (log_determinant[group] - squares) / 2


def _nodes(b: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """From draws by terms by subjects: nodes as terms by nodes by subjects, and their log densities.

    A node is mean + root @ z, from the mean of the subject's draws of b and the Cholesky root of their covariance. The
    entries of z are t variables, so its density is the product of theirs, over det(root). They are the t quantiles of
    *Sobol's points*, which fill the unit cube more evenly than random ones. The densities are nodes by subjects.
    """
    draws, q, n = b.shape
    mean = b.mean(axis=0)
    root = np.linalg.cholesky(np.einsum("dmi,doi->imo", b - mean, b - mean) / (draws - 1))
    # Each subject has Sobol's points under a shift of their own, so that the errors cancel over subjects.
    sobol = stats.qmc.Sobol(q, scramble=False).random(_NODES)
    points = (sobol[:, None] + rng.random((n, q))) % 1  # nodes by subjects by terms
    z = special.stdtrit(_DF, points.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    log_density = stats.t.logpdf(z, _DF).sum(axis=2) - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return np.ascontiguousarray(mean[:, None] + np.einsum("imo,kio->mki", root, z)), log_density
