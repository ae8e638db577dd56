"""The model's parameters as one vector phi, in which every value is allowed.

For the model of Yuan and Yin (2010), Biometrics 66:105. The sampler in ``transport.py`` moves all the parameters at
once by *Hamiltonian Monte Carlo*: it gives them a random push, and lets the gradient of the log posterior steer them.
Such a path could stray to a negative variance, so the sampler works in coordinates that have no constraints.

The d coefficients, called theta, need no change. The errors' scale becomes log sigma. The precision P of the q random
effects b, which is the inverse of their covariance, is written

    P = U'DU,    that is,    P[k, l] = sum over m of D[m] U[m, k] U[m, l].

D is diagonal and positive. U is lower triangular with ones on its diagonal, and its entries below that are *free*. Any
values of log D and of the free entries give a valid P. In words, Ub has independent entries whose precisions are D.

Each group of subjects, such as an arm, has its own P and sigma, which make one *block*:

    phi = (theta, the block of group 0, the block of group 1, ...)
    block = (the q values of log D, the free entries of U row by row, log sigma unless sigma is fixed)

In the keys of ``einsum``, s is a draw, i is a subject, and m, k and l are random effects, as in the formula for P.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

One coefficient, and one group with two random effects:

>>> coordinates = Coordinates(d=1, q=2, n_groups=1, diagonal=False, scale=np.nan)
>>> phi = coordinates.pack(np.array([7.0]), np.array([[[5.0, 2.0], [2.0, 1.0]]]), np.array([1.0]))
>>> (phi.round(6) + 0).tolist()  # theta, log D, the entry of U, and log sigma
[7.0, 0.0, 0.0, 2.0, 0.0]
>>> coordinates.unpack(phi[None]).precision.round(6).tolist()
[[[[5.0, 2.0], [2.0, 1.0]]]]
"""

import math
from typing import NamedTuple

import numpy as np

# Added to the information about each log D and log sigma, so that it is positive however few the subjects are. A
# standard deviation of about 1 on the log scale is a judgement, and affects only the speed.
_LEAST_INFORMATION_OF_LOG_D = 0.5
_LEAST_INFORMATION_OF_LOG_SIGMA = 1.0
# These are judgements too. In `mass_root`, the information counts as much as this many sweeps for each parameter.
_SWEEPS_PER_PARAMETER = 4
_SETTLING_SHARE = 0.25  # of the sweeps, in which the chain may still have been on its way to the posterior


class Values(NamedTuple):
    """The parameters as the model has them. The first axis is the draw."""

    theta: np.ndarray  #: draws by d
    precision: np.ndarray  #: draws by groups by q by q
    sigma: np.ndarray  #: draws by groups


class Coordinates:
    """The map between phi and the parameters, for d coefficients, q random effects and ``n_groups`` groups.

    With ``diagonal`` the random effects are independent, so U is the identity and has no free entries. ``scale`` is the
    fixed value of sigma, or NaN if sigma is estimated.
    """

    def __init__(self, d: int, q: int, n_groups: int, diagonal: bool, scale: float) -> None:
        self._d = d
        self._q = q
        self._n_groups = n_groups
        self._diagonal = diagonal
        self._scale = scale
        self._rows, self._columns = np.tril_indices(0 if diagonal else q, -1)  # below the diagonal, or none
        self.free = np.column_stack([self._rows, self._columns])  #: the row and column of each free entry of U

    def powers(self, df: float) -> np.ndarray:
        """The power of each D[m] in the prior density of a block: prod(D^powers) exp(-trace(squares P) / 2).

        The Wishart prior with ``df`` degrees of freedom has the factor det(P)^((df - q - 1) / 2), and det(P) is
        prod(D). Changing variables from P to log D and U multiplies the density by D[m]^(m + 1), with m counted from 0.
        So the power is df / 2 + m - (q - 1) / 2. Independent random effects each have a Wishart of their own, with q =
        1.
        """
        powers = np.full(self._q, df / 2)
        if self._diagonal:
            return powers
        return powers + (np.arange(self._q) - (self._q - 1) / 2)

    def pack(self, theta: np.ndarray, precision: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """One phi, from theta and each group's precision and sigma.

        Let L be the Cholesky factor of the covariance, and l its diagonal. Then D = 1 / l^2 and U = diag(l) L^-1.
        """
        pieces = [theta]
        for group in range(self._n_groups):
            root = np.linalg.cholesky(np.linalg.inv(precision[group]))
            u = np.diag(root)[:, None] * np.linalg.inv(root)
            log_d = -2 * np.log(np.diag(root))
            pieces.append(log_d)
            pieces.append(u[self._rows, self._columns])
            if math.isnan(self._scale):
                pieces.append(np.log(sigma[[group]]))
        return np.concatenate(pieces)

    def unpack(self, phi: np.ndarray) -> Values:
        """The parameters for each row of phi."""
        precision = np.empty((len(phi), self._n_groups, self._q, self._q))
        sigma = np.full((len(phi), self._n_groups), self._scale)
        for group, block in enumerate(self._blocks(phi)):
            diagonal, u = self._factors(block)
            precision[:, group] = np.einsum("sm,smk,sml->skl", diagonal, u, u)  # U'DU, for each draw
            if math.isnan(self._scale):
                sigma[:, group] = np.exp(block[:, -1])
        return Values(phi[:, : self._d], precision, sigma)

    def information(
        self, phi: np.ndarray, scores: np.ndarray, group: np.ndarray, prior_precision: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """An estimate of the information about phi, which is minus the second derivative of the log posterior.

        A subject's *score* is the gradient of their log-likelihood. With g a subject's score in phi, less its mean over
        the subjects, the estimate is sum(g g') plus the curvature of the prior.

        ``scores`` has a column for each subject. Its rows are for theta, for the q * q entries of their own group's P,
        and for its log sigma. ``group`` is each subject's. ``prior_precision`` is that of theta's normal prior, and
        ``squares`` is the chapter's Psi, the sums of squares in the Wishart prior.
        """
        scores_of_phi = [scores[: self._d]]
        curvatures = [np.zeros(self._d)]
        for number, block in enumerate(self._blocks(phi[None])):
            block_scores, curvature = self._block_information(block, scores[self._d :], squares)
            scores_of_phi.append(block_scores * (group == number))  # a block affects only its own subjects
            curvatures.append(curvature)
        centred = np.vstack(scores_of_phi)
        centred -= centred.mean(axis=1, keepdims=True)
        information = centred @ centred.T + np.diag(np.concatenate(curvatures))
        information[: self._d, : self._d] += prior_precision
        return information

    def _block_information(
        self, block: np.ndarray, scores: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' scores for one group's block, and the prior's curvature along each entry of the block.

        Let G[k, l] be a subject's score for P[k, l]. Since P = U'DU, the chain rule gives

            score of U[m, k] = D[m] sum over l of U[m, l] (G[k, l] + G[l, k])
            score of log D[m] = (sum over k of U[m, k] (score of U[m, k]) + 1) / 2

        The 1 comes from the factor det(P)^(1/2) in the density of b, which G leaves out. The curvatures are the second
        derivatives of trace(squares P) / 2: D[m] (U squares U')[m, m] / 2 in log D[m], and D[m] squares[k, k] in
        U[m, k].
        """
        (diagonal,), (u,) = self._factors(block)  # of the block's one row
        score_of_p = scores[:-1].reshape(self._q, self._q, -1)
        score_of_u = np.einsum("m,ml,kli->mki", diagonal, u, score_of_p + score_of_p.swapaxes(0, 1))
        score_of_log_d = (np.einsum("mk,mki->mi", u, score_of_u) + 1) / 2
        block_scores = [score_of_log_d, score_of_u[self._rows, self._columns]]

        curvature_in_log_d = _LEAST_INFORMATION_OF_LOG_D + diagonal * np.diag(u @ squares @ u.T) / 2
        curvature_in_u = diagonal[self._rows] * np.diag(squares)[self._columns]
        curvature = [curvature_in_log_d, curvature_in_u]
        if math.isnan(self._scale):
            block_scores.append(scores[-1:])
            curvature.append([_LEAST_INFORMATION_OF_LOG_SIGMA])
        return np.vstack(block_scores), np.concatenate(curvature)

    def _blocks(self, phi: np.ndarray) -> list[np.ndarray]:
        """Each group's columns of some rows of phi."""
        return np.split(phi[:, self._d :], self._n_groups, axis=1)

    def _factors(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of D, and U, for each row of a block."""
        q = self._q
        u = np.tile(np.eye(q), (len(block), 1, 1))
        u[:, self._rows, self._columns] = block[:, q : q + len(self.free)]
        return np.exp(block[:, :q]), u


def mass_root(information: np.ndarray, gradients: np.ndarray | None = None) -> np.ndarray:
    """A matrix R such that RR' is the inverse of the information, and so is near the posterior covariance of phi.

    The sampler multiplies each push by R, so that it moves far where the posterior is wide, and little where it is
    narrow. In Hamiltonian Monte Carlo the inverse of RR' is called the *mass matrix*. It affects only the speed.

    ``gradients`` has a row g for each of some recent sweeps: the gradient of the log posterior there. Over the
    posterior the mean of g g' equals that of the information, even if the model is wrong. So the two estimates are
    averaged:

        (weight * information + sum of g g') / (weight + number of sweeps)
    """
    if gradients is not None:
        settled = gradients[int(_SETTLING_SHARE * len(gradients)) :]
        weight = _SWEEPS_PER_PARAMETER * len(information)
        information = (weight * information + settled.T @ settled) / (weight + len(settled))
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(information)).T)
