"""From an analysis to numbers: choose the method's objective, maximise it, and find the covariance.

Theta holds the outcome model's parameters and gamma the selection model's, both for *whitened* terms, which are
orthogonal with a mean square of 1. The search runs over theta and the directions of gamma that the sample bounds, and
holds the other directions fixed: see `GammaSearch`. A *lattice* is the chapter's grid, on which an integral is a sum,
and ``step`` is its spacing. A *pattern* is one set of values for the outcomes that selection reads.

An `Analysis` holds the data and the models. Its ``weights`` are 1 / pi_z, by subject, and its ``strata`` are None
without a design. There ``z`` numbers each subject's *level*, or value of z, and ``group`` their group, such as their
sex. The strata's ``rates`` pi, ``sampled`` m and ``cohort`` N are by group and level. A design with *cuts* has no
selection model: its levels are intervals of a summary of the outcomes.

A `Likelihood` is the chapter's f, which ignores the sampling. Its ``steps`` are the spacings to try, from coarse to
fine, and there is just one if it has no integral. ``at(theta, step)`` lays a lattice that suits points near theta.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nonignorable._progress import progress
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.corrected import corrected_loglik, gamma_search
from nonignorable.sampling.fitting.discrete_likelihoods import ConditionalLikelihood, MixedLikelihood
from nonignorable.sampling.fitting.families import Discrete, Gaussian
from nonignorable.sampling.fitting.likelihoods import Likelihood
from nonignorable.sampling.fitting.marginal_fit import marginal_estimate
from nonignorable.sampling.fitting.normal_likelihood import NormalLikelihood
from nonignorable.sampling.fitting.solution import LEAST_INFORMATION, Solution
from nonignorable.sampling.fitting.strata import Strata
from nonignorable.sampling.maths import correction
from nonignorable.sampling.maths.newton import Maximum, Objective, invert, maximise

#: An integral is refined until the estimates move by under this many standard errors. That is a judgement. The error
#: falls faster than geometrically, so far less than this is left.
SETTLED = 0.1

# The options of `maximise`, which are judgements. A coarse lattice only has to come close, and its values are noisy.
_WITHOUT_LATTICE = {"tolerance": 1e-9}
_ON_COARSE_LATTICE = {"tolerance": 0.05, "noise": 1e-2}
_ON_FINE_LATTICE = {"tolerance": 1e-7, "noise": 1e-4}


class _Search(NamedTuple):
    """The end of a search."""

    maximum: Maximum  #: the point ``x``, the ``value`` and ``information`` there, and whether it ``converged``
    step: float  #: the spacing of the last lattice
    moved: float | None = None  #: by how many standard errors the last refinement moved the estimate


def likelihood_of(analysis: Analysis) -> Likelihood:
    """The outcome model that an analysis calls for."""
    if not isinstance(analysis.family, Discrete):  # neither binary nor counts
        return NormalLikelihood(analysis)
    if analysis.random:
        return MixedLikelihood(analysis, analysis.family)
    return ConditionalLikelihood(analysis, analysis.family)


def estimate(analysis: Analysis, one_step_from: tuple[Analysis, Solution] | None = None) -> Solution:
    """Fit the analysis by its method.

    To save time, a check may ask for a single Newton step from a similar fit. That fit may have fewer fixed terms, or
    be by likelihood where this one is weighted.
    """
    if analysis.method == "marginal":
        return marginal_estimate(analysis)
    likelihood = likelihood_of(analysis)
    theta = likelihood.start(analysis.weights) if one_step_from is None else _carried_over(likelihood, *one_step_from)
    n_theta = len(theta)
    # The search has ``n_free`` coordinates for gamma, which are all 0 at its start. With no selection model it has
    # none. ``likelihood.cell`` says which subjects are alike, to save work.
    gammas = gamma_search(analysis, likelihood.cell)
    relative_weights = analysis.weights / analysis.weights.mean()

    def objective(start: np.ndarray, step: float) -> Objective:
        if analysis.method == "weighted":
            # The sum over subjects of weight times log f.
            return partial(likelihood.weighted_total, step=step, weights=relative_weights)
        return corrected_loglik(likelihood.at(start[:n_theta], step), analysis, gammas)

    if one_step_from is None:
        search = _maximise_and_refine(objective, np.append(theta, np.zeros(gammas.n_free)), likelihood.steps)
    else:
        _, similar = one_step_from
        start = np.append(theta, gammas.coordinates(similar.gamma)) if analysis.selection else theta
        # With an infinite tolerance, `maximise` takes one step, and reports the value that a quadratic predicts.
        search = _Search(maximise(objective(start, similar.step), start, tolerance=np.inf), similar.step)
    maximum = search.maximum

    # The columns of ``flat`` are the directions in which the data do not bound the estimate.
    cov, flat = invert(maximum.information, LEAST_INFORMATION * len(analysis.y))
    if analysis.method == "weighted":
        scores = likelihood.weighted(maximum.x, search.step, relative_weights).scores  # unweighted, by subject
        bread = cov / analysis.weights.mean()  # the information was for the relative weights
        cov = bread @ _variance_of_weighted_score(scores, analysis.weights, analysis.strata) @ bread

    # Go back from the search's coordinates to the whole of (theta, gamma), where the held directions are flat too.
    jacobian = gammas.jacobian(n_theta)
    held = np.vstack([np.zeros((n_theta, gammas.held.shape[1])), gammas.held])
    has_likelihood = analysis.method != "weighted" or analysis.strata is None
    return Solution(
        values=np.append(maximum.x[:n_theta], gammas.gamma(maximum.x[n_theta:])),
        cov=jacobian @ cov @ jacobian.T,
        flat=np.hstack([jacobian @ flat, held]),
        n_fixed=likelihood.n_fixed,
        n_theta=n_theta,
        selection_names=analysis.selection.names if analysis.selection else (),
        selection_to_user=analysis.selection.to_user if analysis.selection else np.empty((0, 0)),
        loglik=float(maximum.value) if has_likelihood else None,
        converged=maximum.converged,
        step=search.step,
        moved=search.moved,
        centre=likelihood.centre,
        unit=likelihood.unit,
    )


def chances(analysis: Analysis, solution: Solution) -> np.ndarray:
    """By subject and level: the fitted chance, given the covariates, of being at that level and being sampled.

    This is the chapter's pi_k P_k(x), where P_k adds up r(k | pattern) times the pattern's probability, or ``mass``.
    A conditional fit's is also given the total. Subjects who share P_k form a *cell*, for which it is found once.
    """
    strata = analysis.strata
    assert strata
    likelihood = likelihood_of(analysis)
    step = likelihood.steps[min(1, len(likelihood.steps) - 1)]  # the first of the fine lattices, if there are any
    model = likelihood.at(solution.theta, step)
    patterns = model.evaluate(solution.theta).patterns
    assert patterns
    # ``patterns.mass`` is by cell and pattern, and ``selection_terms`` by cell, pattern and term.
    if model.selection_terms is None:  # with cuts, each pattern lies in one level, which ``model.stratum`` gives
        is_in_level = np.eye(len(strata.levels))[model.stratum]  # by pattern and level
        level_probabilities = patterns.mass @ is_in_level
    else:
        terms = model.selection_terms.reshape(patterns.mass.size, -1)
        r = np.exp(correction.log_probabilities(solution.gamma, terms)).reshape(-1, *patterns.mass.shape)
        level_probabilities = (r * patterns.mass).sum(axis=2).T  # r is by level, cell and pattern
    return level_probabilities[model.cell] * strata.rates[strata.group]  # ``cell`` is each subject's


def _carried_over(likelihood: Likelihood, other_analysis: Analysis, other: Solution) -> np.ndarray:
    """The theta at which ``likelihood`` describes the same model as another fit does.

    ``fixed.matrix`` holds an analysis's whitened terms, by row and term. Their coefficients, ``whitened_beta``, are
    ``centre + unit * beta``, where beta starts theta. A normal outcome is centred and scaled for the search, and for
    any other ``centre`` is 0 and ``unit`` is 1.
    """
    x = likelihood.analysis.fixed.matrix
    eta = other_analysis.fixed.matrix @ other.whitened_beta
    whitened_beta = eta @ x / len(x)  # least squares, on orthonormal terms
    beta = (whitened_beta - likelihood.centre) / likelihood.unit

    random_part = other.values[other.random].copy()  # the rest of theta: the entries of L, and any noise parameter
    if isinstance(other_analysis.family, Gaussian):  # the two fits divide the outcome by different units
        change_of_unit = other.unit / likelihood.unit
        random_part[:-1] *= change_of_unit  # the entries of L
        random_part[-1] += np.log(change_of_unit)  # log sigma
    return np.append(beta, random_part)


def _maximise_and_refine(
    objective: Callable[[np.ndarray, float], Objective], start: np.ndarray, steps: tuple[float, ...]
) -> _Search:
    """Maximise on the coarsest lattice, and then on finer ones until the estimate has settled."""
    coarse, *finer = steps
    with progress("Fitting", len(steps), "lattice") as bar:

        def climb(start: np.ndarray, step: float, options: dict[str, float]) -> Maximum:
            loglik = objective(start, step)

            def loglik_showing_progress(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
                bar.update(0)  # which shows the time that has passed
                return loglik(point)

            maximum = maximise(loglik_showing_progress, start, **options)
            bar.update()
            return maximum

        if not finer:
            return _Search(climb(start, coarse, _WITHOUT_LATTICE), coarse)
        maximum = climb(start, coarse, _ON_COARSE_LATTICE)
        for step in finer:
            previous = maximum.x
            maximum = climb(previous, step, _ON_FINE_LATTICE)
            change = maximum.x - previous
            moved = float(np.sqrt(abs(change @ maximum.information @ change)))  # in standard errors
            if moved < SETTLED or not maximum.converged:
                break
    return _Search(maximum, step, moved)


def _variance_of_weighted_score(scores: np.ndarray, weights: np.ndarray, strata: Strata | None) -> np.ndarray:
    """The middle of the sandwich: the sum of w^2 U U' over subjects, with the usual factor for the degrees of freedom.

    A subject's weight w is 1 / pi_z, and U is their row of ``scores``, as in the exercise "Why not weight?".
    """
    variance = (scores.T * weights**2) @ scores
    if strata is not None and strata.cohort is not None:
        # Where the cohort was counted, the number sampled from each stratum is not left to chance. That removes the
        # part of the variance that comes from each stratum's mean score.
        stratum_sums = np.zeros((*strata.rates.shape, scores.shape[1]))  # by group, level and parameter
        np.add.at(stratum_sums, (strata.group, strata.z), scores)
        stratum_weights = 1 / strata.rates
        # A stratum of m subjects with the weight w and the summed score S takes off w (w - 1) S S' / m.
        factor = stratum_weights * (stratum_weights - 1) / strata.sampled
        variance -= np.einsum("gl,glp,glq->pq", factor, stratum_sums, stratum_sums)
    n_subjects, n_parameters = scores.shape
    return variance * n_subjects / max(n_subjects - n_parameters, 1)
