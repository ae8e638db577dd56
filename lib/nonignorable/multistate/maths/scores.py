"""The score statistic for clustered data, split into a part for each score, for many resamples at little cost.

A term is a cluster's weighted sum of a covariate times a residual, with the weights of Williamson, Datta and Satten
(2003), Biometrics 59:36. Under the null each term has mean 0, and their squares estimate the variance of their sum.
So with U for the sum of the terms and V for the sum of their cross-products, the statistic is U' V^-1 U.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

The first score has U = 12 and V = 50, so its part is 144 / 50. The second only repeats it:

>>> parts(np.array([[1.0, 2.0, 3.0, 6.0], [2.0, 4.0, 6.0, 12.0]])).round(4).tolist()
[2.88, 0.0]
"""

import numpy as np

# These are added to the diagonal of V, so that it has a Cholesky factor even if a score is 0 or repeats the others.
_RELATIVE_JITTER = 1e-10
_ABSOLUTE_JITTER = 1e-18


def parts(terms: np.ndarray) -> np.ndarray:
    """What each score adds to the statistic of those before it. The last two axes of ``terms`` are scores and clusters.

    A score that is 0, or a combination of earlier ones, adds nothing.
    """
    score = terms.sum(axis=-1, keepdims=True)
    variance = terms @ terms.swapaxes(-1, -2)
    each = np.arange(variance.shape[-1])
    variance[..., each, each] += _RELATIVE_JITTER * variance[..., each, each] + _ABSOLUTE_JITTER
    # Solving by the Cholesky factor frees each score of the earlier ones, and scales it to a variance of 1.
    standardised = np.linalg.solve(np.linalg.cholesky(variance), score)
    return standardised.squeeze(axis=-1) ** 2
