"""A linear mixed model with a random intercept and slope, by maximum likelihood, to compare the weights with.

It is the model of ``sampling.fit(..., family="gaussian", random="1 + time", design=None)``, and is tested to equal
it. The study has its own because no paper's package imports another's.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

_START = (1.0, 0.0, 0.2)  # for the entries of the root in `_profile`. A rough guess at the booked clinic's values


class Line(NamedTuple):
    """The mean intercept and slope."""

    estimates: np.ndarray
    standard_errors: np.ndarray


class _Profile(NamedTuple):
    deviance: float
    coefficients: np.ndarray
    cov: np.ndarray


def mixed_line(subject: np.ndarray, time: np.ndarray, y: np.ndarray) -> Line:
    """Fit the model. ``subject`` runs from 0."""
    columns = np.column_stack([np.ones(len(y)), time, y])
    products = np.zeros((subject.max() + 1, 3, 3))
    np.add.at(products, subject, columns[:, :, None] * columns[:, None, :])
    n_rows = len(y)
    best = minimize(lambda entries: _profile(entries, products, n_rows).deviance / n_rows, _START, method="BFGS")
    fitted = _profile(best.x, products, n_rows)
    return Line(fitted.coefficients, np.sqrt(np.diag(fitted.cov)))


def _profile(entries: np.ndarray, products: np.ndarray, n_rows: int) -> _Profile:
    """The best fit when the random effects' covariance is the noise's variance times ``root @ root.T``.

    ``entries`` fills the lower triangle of the root. ``products`` holds each subject's sums of products of the columns
    1, time and y. Woodbury's identity turns those into generalised least squares, with only 2 by 2 matrices to invert.
    """
    x = slice(0, 2)  # the places of the terms among those columns
    y = 2
    root = np.zeros((2, 2))
    root[np.tril_indices(2)] = entries
    cross = root.T @ products[:, x]
    precision = np.eye(2) + cross[:, :, x] @ root
    weighted_products = (products - cross.mT @ np.linalg.solve(precision, cross)).sum(axis=0)

    inverse = np.linalg.inv(weighted_products[x, x])
    coefficients = inverse @ weighted_products[x, y]
    noise_variance = (weighted_products[y, y] - weighted_products[y, x] @ coefficients) / n_rows
    deviance = n_rows * np.log(noise_variance) + np.linalg.slogdet(precision).logabsdet.sum()
    return _Profile(deviance, coefficients, noise_variance * inverse)
