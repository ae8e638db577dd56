"""The parameters as one vector phi without constraints, in which `transport` can move freely.

For the model of Yuan and Yin (2010), Biometrics 66:105. Phi starts with the d coefficients theta. Then each group of
subjects has a block for its spread. The precision of its q random effects is written U'DU, where D is diagonal and U is
unit lower triangular. The block holds log D, the free entries of U, and log sigma unless the errors' scale is fixed.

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
_SWEEPS_PER_PARAMETER = 4  # the weight of the subjects' scores beside the gradients in `mass_root`, also a judgement


class Values(NamedTuple):
    """The parameters as the model has them. The first axis is the draw."""

    theta: np.ndarray
    precision: np.ndarray  #: draws by groups by q by q
    sigma: np.ndarray  #: draws by groups


class Coordinates:
    """With ``diagonal`` the random effects are independent, so U is the identity. ``scale`` is sigma, or NaN."""

    def __init__(self, d: int, q: int, n_groups: int, diagonal: bool, scale: float) -> None:
        self._d = d
        self._q = q
        self._n_groups = n_groups
        self._diagonal = diagonal
        self._scale = scale
        self._rows, self._columns = np.tril_indices(0 if diagonal else q, -1)
        self.free = np.column_stack([self._rows, self._columns])  #: the row and column of each free entry of U

    def powers(self, df: float) -> np.ndarray:
        """The power of each entry of D in a Wishart density with these degrees of freedom, counting the Jacobian."""
        powers = np.full(self._q, df / 2)
        if self._diagonal:
            return powers
        return powers + (np.arange(self._q) - (self._q - 1) / 2)

    def pack(self, theta: np.ndarray, precision: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """One phi, from theta and each group's precision and sigma."""
        pieces = [theta]
        for group in range(self._n_groups):
            root = np.linalg.cholesky(np.linalg.inv(precision[group]))
            u = np.diag(root)[:, None] * np.linalg.inv(root)
            pieces.append(-2 * np.log(np.diag(root)))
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
            precision[:, group] = np.einsum("sm,smk,sml->skl", diagonal, u, u)
            if math.isnan(self._scale):
                sigma[:, group] = np.exp(block[:, -1])
        return Values(phi[:, : self._d], precision, sigma)

    def information(
        self, phi: np.ndarray, scores: np.ndarray, group: np.ndarray, prior_precision: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """About phi: the cross-products of the subjects' centred scores, plus the curvature of the prior.

        ``scores`` has a column for each subject, and rows for theta, the entries of their own group's precision, and
        its log sigma. ``prior_precision`` is theta's, and ``squares`` is the inverse of the Wishart's scale.
        """
        in_phi = [scores[: self._d]]
        curvatures = [np.zeros(self._d)]
        for number, block in enumerate(self._blocks(phi[None])):
            block_scores, curvature = self._block_information(block, scores[self._d :], squares)
            in_phi.append(block_scores * (group == number))
            curvatures.append(curvature)
        centred = np.vstack(in_phi)
        centred -= centred.mean(axis=1, keepdims=True)
        information = centred @ centred.T + np.diag(np.concatenate(curvatures))
        information[: self._d, : self._d] += prior_precision
        return information

    def _block_information(
        self, block: np.ndarray, scores: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores carried to one group's block by the chain rule, and the prior's curvature along it."""
        (diagonal,), (u,) = self._factors(block)
        on_precision = scores[:-1].reshape(self._q, self._q, -1)
        on_u = np.einsum("m,ml,kli->mki", diagonal, u, on_precision + on_precision.swapaxes(0, 1))
        on_log_d = (np.einsum("mk,mki->mi", u, on_u) + 1) / 2  # the 1 is from the determinant in the density of b
        block_scores = [on_log_d, on_u[self._rows, self._columns]]
        curvature = [
            _LEAST_INFORMATION_OF_LOG_D + diagonal * np.diag(u @ squares @ u.T) / 2,
            diagonal[self._rows] * np.diag(squares)[self._columns],
        ]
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
    """A square root of the inverse information, which shapes the Hamiltonian move like the posterior.

    ``gradients`` has the gradient of the log posterior at some recent sweeps. Its spread is the information even where
    the model is wrong, so it is averaged in, without the first quarter in which the chain may still have been settling.
    """
    if gradients is not None:
        settled = gradients[len(gradients) // 4 :]
        weight = _SWEEPS_PER_PARAMETER * len(information)
        information = (weight * information + settled.T @ settled) / (weight + len(settled))
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(information)).T)
