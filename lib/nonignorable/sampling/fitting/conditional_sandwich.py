"""How far a conditional fit's estimates scatter when subjects differ in their trend, which its model leaves out.

`plan` needs this. It goes beyond the chapter, but starts from its "Step 3". A *pattern* m is one set of values for the
outcomes that selection depends on, such as y1 = 1. Apart from a constant, a subject's corrected log-likelihood is

    log f(y | x, s) + log r(z | their own pattern) - log D,    D = sum over m of c(m) mass(m),

where c(m) is the chance of being sampled, and mass(m) the pattern's probability given the subject's total s. In the
chapter, D = c(0) P(y1 = 0 | x, s) + c(1) P(y1 = 1 | x, s). The parameters are theta for f and gamma for r. A subject's
*score* is the gradient of their log-likelihood. Their *influence* on the estimates is their score times the inverse
information, and the sandwich variance is the sum of the squared influences.

The `Analysis` holds the model and its data, and the `Solution` the estimates and their inverse information, ``cov``.
Those are for *whitened* terms, which are orthogonal combinations of the user's, and for an outcome that was divided by
``unit``, which is 1 unless it is normal. A *level* is a value of z, and the *selection model* is the chapter's referral
model. A design with *cuts* has none: its levels are intervals of a summary of the outcomes, such as their mean.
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
    likelihood = likelihood_of(analysis)  # f, which ignores the sampling
    scores = likelihood.scores(solution.theta)  # by subject and parameter
    if analysis.strata:  # there is a design
        # This gives the patterns' probabilities. For a normal outcome the patterns may be a grid, ``step`` apart.
        model = likelihood.at(solution.theta, solution.step)
        scores = _corrected_scores(scores, model, analysis, solution)
    whitened_influence = scores @ solution.cov[:, solution.fixed]  # ``fixed`` picks the columns for beta
    to_user = solution.unit * analysis.fixed.to_user  # from the search's coefficients to those of the user's terms
    influence = whitened_influence @ to_user.T
    return np.linalg.norm(influence, axis=0)  # for each coefficient, the root of the sum of squares over subjects


def _corrected_scores(standard: np.ndarray, model: OutcomeModel, analysis: Analysis, solution: Solution) -> np.ndarray:
    """From each subject's ``standard`` score for theta to their corrected score for theta and gamma.

    Of the two factors in D, only the mass depends on theta, and only c on gamma. So the scores are

        for theta:  standard score - (sum over m of c(m) d mass(m) / d theta) / D,
        for gamma:  d log r / d gamma - (sum over m of mass(m) d c(m) / d gamma) / D.

    In the subscripts, i is a subject, l a level of z, m a pattern, p an entry of theta and t a selection term.
    ``patterns.mass`` is by i and m, and ``patterns.slope`` is its gradient in theta, by i, m and p.
    ``model.selection_terms`` holds the selection model's terms at every pattern, by i, m and t. In general these
    arrays are by *cell*, a set of subjects who are alike, but in a conditional fit each subject is a cell of their own.
    """
    strata = analysis.strata
    patterns = model.evaluate(solution.theta).patterns
    assert strata and patterns
    # The rates pi may differ between groups, such as the sexes, so look up those of each subject's group.
    rates = strata.rates[strata.group]  # by subject and level

    def score_for_theta(chance: np.ndarray) -> np.ndarray:
        """The standard score less the gradient of log D, given the ``chance`` c by subject and pattern."""
        denominator = (chance * patterns.mass).sum(axis=1, keepdims=True)
        return standard - np.einsum("im,imp->ip", chance, patterns.slope) / denominator

    if model.selection_terms is None:  # with cuts the chance is known, and there is no gamma
        return score_for_theta(rates[:, model.stratum])  # model.stratum holds each pattern's level

    # `log_probabilities` takes a table, so give it a row for each subject and pattern, and then unfold its answer.
    terms = model.selection_terms.reshape(patterns.mass.size, -1)
    r = np.exp(log_probabilities(solution.gamma, terms)).reshape(-1, *patterns.mass.shape)  # by l, i and m
    chance = np.einsum("il,lim->im", rates, r)  # c is the sum over levels of pi r
    denominator = (chance * patterns.mass).sum(axis=1, keepdims=True)
    # The derivative of c in the logit of level l is r_l (pi_l - c). The first level has no coefficients, so drop it.
    dchance_dlogit = (r * (rates.T[:, :, None] - chance))[1:]
    # The derivative of a logit in one of its coefficients is that coefficient's term. Then add over the patterns.
    denominator_gradient = np.einsum("lim,imt->ilt", dchance_dlogit * patterns.mass, model.selection_terms)

    # The gradient of log r is the usual score of a logistic regression, with any number of levels.
    assert analysis.selection
    observed_terms = analysis.selection.observed  # the terms at each subject's own pattern, by i and t
    is_level = np.eye(len(strata.levels))[:, strata.z]  # by level and subject. ``z`` numbers each one's level
    residuals = is_level - np.exp(log_probabilities(solution.gamma, observed_terms))
    log_r_gradient = by_level(residuals, observed_terms)  # residual times term, for each level but the first
    log_denominator_gradient = denominator_gradient.reshape(len(rates), -1) / denominator
    score_for_gamma = log_r_gradient - log_denominator_gradient
    return np.column_stack([score_for_theta(chance), score_for_gamma])
