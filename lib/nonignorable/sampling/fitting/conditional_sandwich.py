"""How far a conditional fit's estimates scatter when subjects differ in their trend, which its model leaves out.

`plan` needs this. A subject's corrected log-likelihood is log f + log r - log D, where D is their chance of being
sampled given their total. We find each subject's score, and from it their influence on the coefficients.
"""

import numpy as np

from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.estimation import likelihood_of
from nonignorable.sampling.fitting.likelihoods import OutcomeModel
from nonignorable.sampling.fitting.solution import Solution
from nonignorable.sampling.maths.correction import log_probabilities
from nonignorable.sampling.maths.marginal import by_level


def sandwich_errors(analysis: Analysis, solution: Solution) -> np.ndarray:
    """Standard errors of a conditional fit's coefficients that hold even if its model does not."""
    likelihood = likelihood_of(analysis)
    scores = likelihood.scores(solution.theta)
    if analysis.strata:
        scores = _corrected_scores(scores, likelihood.at(solution.theta, solution.step), analysis, solution)
    whitened_influence = scores @ solution.cov[:, solution.fixed]
    influence = whitened_influence @ (solution.unit * analysis.fixed.to_user).T
    return np.linalg.norm(influence, axis=0)


def _corrected_scores(standard: np.ndarray, model: OutcomeModel, analysis: Analysis, solution: Solution) -> np.ndarray:
    """From each subject's ``standard`` score for theta to their corrected score for theta and gamma.

    In the subscripts, i is a subject, l a level of z, m a pattern, p an entry of theta and t a selection term.
    """
    strata = analysis.strata
    patterns = model.evaluate(solution.theta).patterns
    assert strata and patterns
    rates = strata.rates[strata.group]  # by subject and level

    def score_for_theta(chance: np.ndarray) -> np.ndarray:
        """Given the chance of being sampled, by subject and pattern."""
        denominator = (chance * patterns.mass).sum(axis=1, keepdims=True)
        return standard - np.einsum("im,imp->ip", chance, patterns.slope) / denominator

    if model.selection_terms is None:  # with cuts the chance is known, and there is no gamma
        return score_for_theta(rates[:, model.stratum])

    terms = model.selection_terms.reshape(patterns.mass.size, -1)
    r = np.exp(log_probabilities(solution.gamma, terms)).reshape(-1, *patterns.mass.shape)
    chance = np.einsum("il,lim->im", rates, r)
    denominator = (chance * patterns.mass).sum(axis=1, keepdims=True)
    chance_in_logits = (r * (rates.T[:, :, None] - chance))[1:]  # the reference level has no coefficients
    denominator_in_gamma = np.einsum("lim,imt->ilt", chance_in_logits * patterns.mass, model.selection_terms)

    assert analysis.selection
    observed_terms = analysis.selection.observed
    is_level = np.eye(len(strata.levels))[:, strata.z]
    residuals = is_level - np.exp(log_probabilities(solution.gamma, observed_terms))
    score_for_gamma = by_level(residuals, observed_terms) - denominator_in_gamma.reshape(len(rates), -1) / denominator
    return np.column_stack([score_for_theta(chance), score_for_gamma])
