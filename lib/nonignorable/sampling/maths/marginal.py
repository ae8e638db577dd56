r"""The population-averaged logistic model under outcome-related sampling, with working independence.

The method of Schildcrout and Rathouz (2010), Biometrics 66:365, as used for Table 3 of Neuhaus et al. (2014). A model
for z given each visit's outcome gives an offset, and a logistic regression with that offset gives beta. The
symbols are the chapter's: r is the probability of z, gamma its coefficients, and kappa the offset.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

If z is the outcome itself and is sampled at ten times the rate, the offset is log 10, as in a case-control study:

>>> never = np.array([[1.0], [0.0]])
>>> always = np.array([[0.0], [1.0]])
>>> rates = np.array([[1.0], [10.0]])
>>> np.exp(offset(never, always, rates)).round(6).tolist()
[10.0]
"""

import numpy as np
from scipy.special import expit


def offset(r0: np.ndarray, r1: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Each row's kappa: the log of how much likelier a subject is to be sampled if y = 1 than if y = 0.

    ``r0`` and ``r1`` are the probabilities of z given y = 0 and y = 1. All three arrays are by level of z and row.
    """
    chance_if_0 = (rates * r0).sum(axis=0)
    chance_if_1 = (rates * r1).sum(axis=0)
    return np.log(chance_if_1 / chance_if_0)


def offset_slope(r: np.ndarray, terms: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """For each row, the gradient in gamma of the log chance of being sampled, at one value of y.

    The gradient of kappa is this at y = 1 less this at y = 0. ``terms`` are the selection model's, by row and term.
    """
    # In the logit of a level, log(sum of rates r) has the derivative (that level's share of the sum) - r.
    r_in_sample = rates * r / (rates * r).sum(axis=0)
    return by_level(r_in_sample - r, terms)


def by_level(residuals: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each row's terms times its residual, for every level but the first: the row's score in a multinomial logit."""
    return np.hstack([residual[:, None] * terms for residual in residuals[1:]])


def stacked_sandwich(
    x: np.ndarray,
    y: np.ndarray,
    eta: np.ndarray,
    starts: np.ndarray,
    bread: np.ndarray,
    kappa_slope: np.ndarray,
    gamma_influence: np.ndarray,
) -> np.ndarray:
    """The covariance of (beta, gamma), clustered by subject, with no small-sample factor.

    Parameters
    ----------
    x, y, eta
        By row: the terms, the outcome, and the fitted log odds with the offset included.
    starts
        Subject ``i`` has the rows from ``starts[i]`` up to ``starts[i + 1]``.
    bread
        The inverse information of the logistic regression.
    kappa_slope
        By row, the gradient of the offset in gamma.
    gamma_influence
        By row, the score for gamma times its inverse information.
    """
    first_rows = starts[:-1]
    mean = expit(eta)
    variance = mean * (1 - mean)
    score = np.add.reduceat(x * (y - mean)[:, None], first_rows)

    # A subject moves beta directly, through their own score, and also by moving gamma, which moves every row's offset.
    influence_on_gamma = np.add.reduceat(gamma_influence, first_rows)
    fall_in_score_per_gamma = (kappa_slope.T * variance) @ x
    influence_on_beta = (score - influence_on_gamma @ fall_in_score_per_gamma) @ bread

    influence = np.hstack([influence_on_beta, influence_on_gamma])
    return influence.T @ influence
