"""How far a conditional fit's estimates scatter when subjects differ in their trend, which its model leaves out."""

import numpy as np

from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.estimation import Estimate
from nonignorable.sampling.fitting.likelihoods import likelihood_of
from nonignorable.sampling.maths import correction, marginal


def sandwich_errors(a: Analysis, found: Estimate) -> np.ndarray:
    """Standard errors of a conditional fit's coefficients that hold even if its model does not."""
    likelihood = likelihood_of(a)
    scores = likelihood.scores(found.theta)
    if a.strata:
        model = likelihood.at(found.theta, found.step)
        distribution = model.evaluate(found.theta)[1]
        assert distribution
        mass, slope, _ = distribution
        rates = a.strata.rates[a.strata.group]
        if model.terms is None:
            chance = rates[:, model.level]
            in_gamma = np.empty((len(scores), 0))
        else:
            assert a.model
            chance, in_gamma = _selection_scores(
                found.x[found.gamma], model.terms, a.model.own, a.strata.z, rates, mass
            )
        scores = scores - np.einsum("im,imp->ip", chance, slope) / (chance * mass).sum(axis=1, keepdims=True)
        scores = np.column_stack([scores, in_gamma])
    influence = scores @ found.cov[:, found.beta] @ (found.unit * a.fixed.back).T
    return np.linalg.norm(influence, axis=0)


def _selection_scores(
    gamma: np.ndarray, terms: np.ndarray, own: np.ndarray, z: np.ndarray, rates: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By subject: the chance of being sampled at each pattern, and the score for gamma."""
    r = np.exp(correction.log_probabilities(gamma, terms.reshape(mass.size, -1))).reshape(-1, *mass.shape)
    chance = np.einsum("il,lim->im", rates, r)
    in_logits = (r * (rates.T[:, :, None] - chance))[1:]
    in_denominator = np.einsum("lim,imr->ilr", in_logits * mass, terms).reshape(len(z), -1)
    residuals = (z == np.arange(len(r))[:, None]) - np.exp(correction.log_probabilities(gamma, own))
    return chance, marginal.by_level(residuals, own) - in_denominator / (chance * mass).sum(axis=1, keepdims=True)
