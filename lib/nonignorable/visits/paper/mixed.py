"""A linear mixed model with a random intercept and slope, by maximum likelihood, to compare the weights with.

It is the model of ``sampling.fit(..., family="gaussian", random="1 + time", design=None)``, and is tested to equal
it. The study has its own because no paper's package imports another's.
"""

import numpy as np
from scipy.optimize import minimize


def mixed_line(subject: np.ndarray, time: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean intercept and slope, and their standard errors. ``subject`` runs from 0."""
    columns = np.column_stack([np.ones(len(y)), time, y])
    products = np.zeros((subject.max() + 1, 3, 3))
    np.add.at(products, subject, columns[:, :, None] * columns[:, None, :])

    def profile(entries: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The deviance, the coefficients and their covariance, given the random effects' covariance.

        That is the noise's variance times ``root @ root.T``. Woodbury's identity leaves only 2 by 2 matrices to invert.
        """
        root = np.array([[entries[0], 0], [entries[1], entries[2]]])
        cross = root.T @ products[:, :2]
        precision = np.eye(2) + cross[:, :, :2] @ root
        total = (products - cross.mT @ np.linalg.solve(precision, cross)).sum(axis=0)
        inverse = np.linalg.inv(total[:2, :2])
        coefficients = inverse @ total[:2, 2]
        variance = (total[2, 2] - total[2, :2] @ coefficients) / len(y)
        deviance = len(y) * np.log(variance) + np.linalg.slogdet(precision)[1].sum()
        return deviance, coefficients, variance * inverse

    best = minimize(lambda entries: profile(entries)[0] / len(y), np.array([1.0, 0.0, 0.2]), method="BFGS")
    _, coefficients, cov = profile(best.x)
    return coefficients, np.sqrt(np.diag(cov))
