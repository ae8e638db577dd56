"""Draws of missed outcomes from a normal model: at random, and with reference to another arm.

The strategies are those of Carpenter, Roger and Kenward (2013). Every table has a row for each subject and a column
for each visit, and every covariance is of the visits.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

A patient is 1 above her arm's mean at the first visit, and leaves. At a correlation of 0.5 we expect her to be 0.5
above it at the second. Her arm's means are 2 and 4, and the reference arm's are 0 and 1:

>>> at_random, left = np.array([[3.0, 4.5]]), np.array([[False, True]])
>>> means, covariance = (np.array([[2.0, 4.0]]), np.array([[0.0, 1.0]])), np.array([[1, 0.5], [0.5, 1]])
>>> [float(refer(at_random, left, *means, covariance, covariance, way)[0, 1].round(6)) for way in STRATEGIES]
[1.5, 2.5, 3.5]
"""

import numpy as np

STRATEGIES = ("jump", "copy", "increments")


def fill_residuals(
    rng: np.random.Generator, residuals: np.ndarray, covariance: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """One group's residuals, with those at missed visits drawn given the rest.

    ``precision`` is each subject's inverse covariance of the visits seen, with zeros for the others. We draw a whole
    new row, and add its regression on how far it is from the real one at the visits seen.
    """
    fresh = rng.standard_normal(residuals.shape) @ np.linalg.cholesky(covariance).T
    weighted_distance = np.einsum("iab,ib->ia", precision, residuals - fresh)  # for subject i, and visits a and b
    return fresh + weighted_distance @ covariance


def draw_covariance(rng: np.random.Generator, residuals: np.ndarray) -> np.ndarray:
    """A draw from the inverse Wishart posterior of a covariance, given complete residuals, under Jeffreys' prior.

    If LL' is the residuals' sums of squares, and Z is a table of standard normal noise of their shape, it is L (Z'Z)^-1
    L'.
    """
    root = np.linalg.cholesky(residuals.T @ residuals)
    noise = rng.standard_normal(residuals.shape)
    return root @ np.linalg.solve(noise.T @ noise, root.T)


def refer(
    at_random: np.ndarray,
    left: np.ndarray,
    own_mean: np.ndarray,
    reference_mean: np.ndarray,
    own_covariance: np.ndarray,
    reference_covariance: np.ndarray,
    strategy: str,
) -> np.ndarray:
    """Turn outcomes that were completed at random into ones that follow the reference arm wherever ``left`` is true.

    Each outcome is its regression on the earlier ones, plus a surprise. After a subject has left we keep their
    standardised surprises, and take the regression and the surprises' size from the reference arm.
    """
    mean = assumed_mean(left, own_mean, reference_mean, strategy)
    own_root = np.linalg.cholesky(own_covariance)
    reference_root = np.linalg.cholesky(reference_covariance)
    own_surprises = np.linalg.solve(own_root, (at_random - own_mean).T)
    # Those that reproduce the outcomes before leaving. A visit's surprise depends on no later visit.
    recorded_surprises = np.linalg.solve(reference_root, (at_random - mean).T)
    surprises = np.where(left.T, own_surprises, recorded_surprises)
    referred = mean + (reference_root @ surprises).T
    return np.where(left, referred, at_random)


def assumed_mean(left: np.ndarray, own_mean: np.ndarray, reference_mean: np.ndarray, strategy: str) -> np.ndarray:
    """The mean at every visit, before and after leaving, that a strategy supposes a subject to have."""
    if strategy == "copy":
        return reference_mean
    if strategy == "jump":
        return np.where(left, reference_mean, own_mean)
    if strategy != "increments":
        raise ValueError(f"strategy must be one of {STRATEGIES}, not {strategy!r}.")
    gains = np.column_stack([np.zeros(len(left)), own_mean - reference_mean])  # none before the first visit
    gain_on_leaving = gains[np.arange(len(left)), (~left).sum(axis=1)]
    return np.where(left, reference_mean + gain_on_leaving[:, None], own_mean)
