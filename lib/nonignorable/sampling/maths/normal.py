r"""The likelihood of a linear mixed model, and the distribution of a subject's mean, slope or first outcome under it.

The normal case of equations 6 to 9 in Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014), Biometrics 70:44. As in
the chapter, x holds the fixed terms by row, w the random terms and y the outcomes. Subject i has the rows from
starts[i] up to starts[i + 1]. The parameters are theta = (beta, L00, L10, L11, log sigma), where L L' is the covariance
of the random effects. One random effect has L00 alone, and the conditional likelihood has no L.

Two facts keep every matrix small. First, the random effects move a subject's outcomes in only one or two directions,
and all else is independent noise. Second, any few linear summaries of the outcomes are normal, with a covariance that
is linear in psi = (the entries of L L', sigma^2). So we differentiate in (beta, psi), and then use the chain rule.

In the subscripts of einsum, j is a row, i a subject, k and l are directions, m is a pattern or a cut, p a fixed term,
q a random term, and r an entry of psi.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

With a random intercept of SD 0.8 and sigma = 1.2, the mean of four outcomes has SD 1, so 2.5% of means exceed 1.96:

>>> one = np.ones((4, 1))
>>> means = project(one / 4, x=one, w=one, y=np.zeros(4), starts=np.array([0, 4]))
>>> stratum_distribution(np.array([0, 0.8, np.log(1.2)]), means, np.array([[1.96]])).mass.round(3).tolist()
[[0.975, 0.025]]
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

_NO_DIRECTION = 1e-12  # summaries are scaled to length 1, so a squared length below this is only rounding
_CERTAIN = 40  # SDs. Beyond it, the normal density and tail are both 0 in floating point
_LATTICE_RADIUS = 6.5  # SDs. Less than a billionth of the probability lies further out, in one or two dimensions

#: The second derivatives of L00^2, L00 L10 and L10^2 + L11^2, which are the entries of L L', in (L00, L10, L11).
_PSI_HESSIANS = np.array(
    [
        [[2, 0, 0], [0, 0, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 2, 0], [0, 0, 2]],
    ],
    dtype=float,
)

#: A function from weights, by subject and pattern, to the weighted sum of some Hessians in theta.
Curvature = Callable[[np.ndarray], np.ndarray]


class Distribution(NamedTuple):
    """The distribution of the *pattern*: which stratum, or which node of a lattice, a subject's summaries fall in."""

    mass: np.ndarray  #: the probabilities, by subject and pattern
    slope: np.ndarray  #: their gradients, by subject, pattern and entry of theta
    curvature: Curvature


class Projection(NamedTuple):
    """Each subject's data along a few orthonormal directions. A direction that a subject lacks is a harmless zero."""

    x: np.ndarray  #: by subject, direction and fixed term
    w: np.ndarray  #: by subject, direction and random term
    y: np.ndarray  #: by subject and direction
    scale: np.ndarray  #: by subject, summary and direction: how much the summary changes for a unit of ``y``
    basis: np.ndarray  #: the directions themselves, by row and direction


class Subjects(NamedTuple):
    """The data, split into the directions that the random effects reach, and the rest, which is independent noise."""

    reached: Projection | None  #: None for the conditional likelihood, which discards that part
    x: np.ndarray  #: the rest of the terms, by row
    y: np.ndarray  #: the rest of the outcomes, by row
    freedom: np.ndarray  #: by subject, the number of visits less the number of directions
    starts: np.ndarray


class Lattice(NamedTuple):
    """Points at which to evaluate an integral over each subject's projection."""

    nodes: np.ndarray  #: by subject, node and direction
    volume: np.ndarray  #: what each of a subject's nodes stands for, as a column


class _Density(NamedTuple):
    log_f: np.ndarray  #: by subject and point
    score: np.ndarray  #: by subject, point and entry of theta
    curvature: Curvature


class _Moments(NamedTuple):
    """The normal distribution of each subject's projection."""

    mean: np.ndarray  #: by subject and direction
    cov: np.ndarray  #: by subject, direction and direction
    cov_in_psi: np.ndarray  #: its derivatives, by subject, entry of psi, direction and direction


class _ChainRule:
    """The change of parameters from (beta, psi) to theta, at one value of theta."""

    def __init__(self, theta: np.ndarray, n_fixed: int) -> None:
        self.in_L = slice(n_fixed, -1)
        entries = theta[self.in_L]
        n_entries = len(entries)
        self.sigma_squared = np.exp(2 * theta[-1])
        self.psi_hessians = _PSI_HESSIANS[:n_entries, :n_entries, :n_entries]

        # The entries of L L' are quadratic in those of L, so their Hessians also give their gradients and values.
        psi_gradients = self.psi_hessians @ entries
        self.psi = np.append(psi_gradients @ entries / 2, self.sigma_squared)
        self.jacobian = np.eye(len(theta))
        self.jacobian[self.in_L, self.in_L] = psi_gradients
        self.jacobian[-1, -1] = 2 * self.sigma_squared

    def hessian_in_theta(self, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The Hessian in theta of a function that has this gradient and Hessian in (beta, psi)."""
        in_theta = self.jacobian.T @ hessian @ self.jacobian
        in_theta[self.in_L, self.in_L] += np.tensordot(gradient[self.in_L], self.psi_hessians, 1)
        in_theta[-1, -1] += 4 * self.sigma_squared * gradient[-1]
        return in_theta


def project(
    weights: np.ndarray, x: np.ndarray, w: np.ndarray, y: np.ndarray, starts: np.ndarray, given_total: bool = False
) -> Projection:
    """Project the data on the directions of each subject's summaries. ``weights`` is by row and summary.

    A summary is the sum of weight times outcome over a subject's rows, so a mean has equal weights. With
    ``given_total``, the part of each summary that the subject's total fixes is left out.
    """
    first_rows = starts[:-1]
    sizes = np.diff(starts)

    def cross_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """For each subject, left' right over their own rows."""
        return np.add.reduceat(left[:, :, None] * right[:, None], first_rows)

    length = np.sqrt(np.add.reduceat(weights**2, first_rows))
    vectors = weights / np.where(length > 0, length, 1).repeat(sizes, axis=0)
    if given_total:
        subject_means = np.add.reduceat(vectors, first_rows) / sizes[:, None]
        vectors = vectors - subject_means.repeat(sizes, axis=0)

    # The eigenvectors of the cross products turn a subject's vectors into orthogonal ones, which we scale to length 1.
    squared_lengths, axes = np.linalg.eigh(cross_products(vectors, vectors))
    axis_lengths = np.sqrt(np.where(squared_lengths > _NO_DIRECTION, squared_lengths, 0))[:, None]
    to_basis = axes / np.where(axis_lengths > 0, axis_lengths, np.inf)
    basis = np.einsum("jk,jkl->jl", vectors, to_basis.repeat(sizes, axis=0))
    return Projection(
        x=cross_products(basis, x),
        w=cross_products(basis, w),
        y=np.add.reduceat(basis * y[:, None], first_rows),
        scale=length[:, :, None] * axes * axis_lengths,
        basis=basis,
    )


def subjects(x: np.ndarray, w: np.ndarray, y: np.ndarray, starts: np.ndarray) -> Subjects:
    """Prepare rows sorted by subject. If ``w`` has no columns, the likelihood is given each subject's total."""
    sizes = np.diff(starts)
    is_conditional = w.shape[1] == 0
    directions = np.ones((len(y), 1)) if is_conditional else w
    reached = project(directions, x, w, y, starts)
    return Subjects(
        reached=None if is_conditional else reached,
        x=x - np.einsum("jk,jkp->jp", reached.basis, reached.x.repeat(sizes, axis=0)),
        y=y - np.einsum("jk,jk->j", reached.basis, reached.y.repeat(sizes, axis=0)),
        freedom=sizes - directions.shape[1],
        starts=starts,
    )


def loglik(theta: np.ndarray, data: Subjects, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The weighted sum of log f(y | x) over subjects, each subject's own unweighted score, and the weighted Hessian."""
    in_beta = slice(0, data.x.shape[1])
    log_sigma = theta[-1]
    precision = np.exp(-2 * log_sigma)
    first_rows = data.starts[:-1]

    # The part that is only noise has the likelihood of an ordinary linear regression.
    residual = data.y - data.x @ theta[in_beta]
    squares = precision * np.add.reduceat(residual**2, first_rows)
    log_f = -squares / 2 - data.freedom * (log_sigma + np.log(2 * np.pi) / 2)

    score = np.zeros((len(first_rows), len(theta)))
    score[:, in_beta] = precision * np.add.reduceat(data.x * residual[:, None], first_rows)
    score[:, -1] = squares - data.freedom

    row_weights = weights.repeat(np.diff(data.starts))
    hessian = np.zeros((len(theta), len(theta)))
    hessian[in_beta, in_beta] = (-precision * data.x.T * row_weights) @ data.x
    hessian[in_beta, -1] = hessian[-1, in_beta] = -2 * weights @ score[:, in_beta]
    hessian[-1, -1] = -2 * weights @ squares

    if data.reached is not None:
        density = _density(theta, data.reached, points=data.reached.y[:, None])
        log_f += density.log_f[:, 0]
        score += density.score[:, 0]
        hessian += density.curvature(weights[:, None])
    return weights @ log_f, score, hessian


def effects(theta: np.ndarray, data: Projection) -> np.ndarray:
    """Each subject's expected random effects given their outcomes, from `Subjects.reached`."""
    psi = _ChainRule(theta, data.x.shape[2]).psi
    moments = _moments(theta, psi, data)
    place_in_psi = np.array([[0]] if data.w.shape[2] == 1 else [[0, 1], [1, 2]])
    effects_cov = psi[place_in_psi]
    regression = np.linalg.solve(moments.cov, data.w @ effects_cov)  # of the random effects on the projection
    return np.einsum("ikq,ik->iq", regression, data.y - moments.mean)


def stratum_distribution(theta: np.ndarray, data: Projection, cuts: np.ndarray) -> Distribution:
    """The chance that a single summary falls in each stratum.

    ``cuts`` is by subject and cut, and each is measured from the summary that the subject in fact has.
    """
    n_fixed = data.x.shape[2]
    chain = _ChainRule(theta, n_fixed)
    moments = _moments(theta, chain.psi, data)
    scale = data.scale[:, 0]
    sd = np.sqrt(moments.cov[:, 0])

    # Each cut is u SDs above the summary's mean. A summary that cannot vary stays in its own stratum for certain.
    with np.errstate(divide="ignore", invalid="ignore"):
        u = (cuts - scale * (moments.mean - data.y)) / np.abs(scale * sd)
    u_if_fixed = np.where(cuts >= 0, _CERTAIN, -_CERTAIN)
    u = np.where(scale != 0, u, u_if_fixed).clip(-_CERTAIN, _CERTAIN)
    phi = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)

    # The gradients in (beta, psi) of the mean, in units of the SD; of the log of the SD; and so of Phi(u).
    mean_gradient = np.zeros((len(u), len(theta)))
    mean_gradient[:, :n_fixed] = np.sign(scale) * data.x[:, 0] / sd
    log_sd_gradient = np.zeros((len(u), len(theta)))
    log_sd_gradient[:, n_fixed:] = moments.cov_in_psi[:, :, 0, 0] / (2 * sd**2)
    cdf_gradient = -phi[..., None] * (mean_gradient[:, None] + u[..., None] * log_sd_gradient[:, None])

    def curvature(weights: np.ndarray) -> np.ndarray:
        cut_weights = -np.diff(weights, axis=1)  # a cut is the top of one stratum and the bottom of the next
        weighted_phi = cut_weights * phi
        # In the mean (in SDs) and the variance (in units of twice itself), Phi(u) has these second derivatives.
        twice_in_mean = (weighted_phi * -u).sum(axis=1)
        once_in_each = (weighted_phi * (1 - u**2)).sum(axis=1)
        twice_in_variance = (weighted_phi * u * (3 - u**2)).sum(axis=1)

        cross = (mean_gradient.T * once_in_each) @ log_sd_gradient
        hessian = (mean_gradient.T * twice_in_mean) @ mean_gradient + cross + cross.T
        hessian += (log_sd_gradient.T * twice_in_variance) @ log_sd_gradient
        return chain.hessian_in_theta(np.einsum("im,imp->p", cut_weights, cdf_gradient), hessian)

    # Above the mean we subtract upper tails, since probabilities close to 1 would lose their digits.
    ends = np.pad(u, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    is_above_mean = ends[:, :-1] > 0
    mass = np.where(is_above_mean, -np.diff(ndtr(-ends)), np.diff(ndtr(ends)))
    slope = np.diff(cdf_gradient, axis=1, prepend=0, append=0) @ chain.jacobian
    return Distribution(mass, slope, curvature)


def lattice(theta: np.ndarray, data: Projection, step: float) -> Lattice:
    """Even nodes about the mean of each subject's projection, ``step`` of its SDs apart."""
    moments = _moments(theta, _ChainRule(theta, data.x.shape[2]).psi, data)
    n_directions = moments.mean.shape[1]
    n_each_side = int(_LATTICE_RADIUS / step)
    axis = step * np.arange(-n_each_side, n_each_side + 1)
    square = np.array(np.meshgrid(*[axis] * n_directions)).reshape(n_directions, -1).T
    disc = square[(square**2).sum(axis=1) < _LATTICE_RADIUS**2]

    root = np.linalg.cholesky(moments.cov)
    nodes = moments.mean[:, None] + disc @ root.transpose(0, 2, 1)
    return Lattice(nodes, volume=step**n_directions * np.linalg.det(root)[:, None])


def node_distribution(theta: np.ndarray, data: Projection, grid: Lattice) -> Distribution:
    """The chance of each node of a lattice, and of a last pattern that takes whatever is left.

    The nodes stay where they are during a search. As theta moves away, the last pattern keeps the total at 1.
    """
    density = _density(theta, data, grid.nodes)
    mass = grid.volume * np.exp(density.log_f)
    slope = mass[..., None] * density.score
    score_rows = density.score.reshape(-1, len(theta))

    def curvature(weights: np.ndarray) -> np.ndarray:
        # The last pattern loses whatever another gains. The Hessian of f is f times (Hessian of log f + score score').
        net_weights = mass * (weights[:, :-1] - weights[:, -1:])
        return density.curvature(net_weights) + (score_rows.T * net_weights.ravel()) @ score_rows

    last_mass = 1 - mass.sum(axis=1)
    last_slope = -slope.sum(axis=1, keepdims=True)
    return Distribution(np.column_stack([mass, last_mass]), np.concatenate([slope, last_slope], axis=1), curvature)


def _density(theta: np.ndarray, data: Projection, points: np.ndarray) -> _Density:
    """The log density of each subject's projection at ``points``, which are by subject, point and direction.

    With V the covariance, G its derivative in one entry of psi, and e = V^-1 (point - mean), the score is x'e for beta,
    and trace((e e' - V^-1) G) / 2 for that entry.
    """
    n_subjects, n_points, _ = points.shape
    chain = _ChainRule(theta, data.x.shape[2])
    mean, V, G = _moments(theta, chain.psi, data)
    V_inverse = np.linalg.inv(V)
    residual = points - mean[:, None]
    e = residual @ V_inverse
    log_determinant = np.linalg.slogdet(2 * np.pi * V).logabsdet
    log_f = -((e * residual).sum(axis=2) + log_determinant[:, None]) / 2

    # The trace of a product of symmetric matrices is the dot product of their entries.
    excess = e[..., None] * e[:, :, None] - V_inverse[:, None]
    excess_entries = excess.reshape(n_subjects, n_points, -1)
    G_entries = G.reshape(n_subjects, len(chain.psi), -1)
    score_in_psi = excess_entries @ G_entries.transpose(0, 2, 1) / 2
    score = np.concatenate([e @ data.x, score_in_psi], axis=2)

    def curvature(weights: np.ndarray) -> np.ndarray:
        total_weight = weights.sum(axis=1)[:, None, None]
        weighted_e = weights[..., None] * e
        V_inverse_G = V_inverse[:, None] @ G
        subjects_and_directions = ((0, 1), (0, 1))

        # -x' V^-1 x
        beta_by_beta = -np.tensordot(total_weight * data.x, V_inverse @ data.x, subjects_and_directions)
        # -x' V^-1 G e
        V_inverse_G_e = np.einsum("irkl,il->ikr", V_inverse_G, weighted_e.sum(axis=1))
        beta_by_psi = -np.tensordot(data.x, V_inverse_G_e, subjects_and_directions)
        # trace((V^-1 / 2 - e e') G V^-1 G), with one G for each of the two entries of psi
        first_factor = total_weight * V_inverse / 2 - weighted_e.transpose(0, 2, 1) @ e
        psi_by_psi = np.tensordot(first_factor[:, None] @ G, V_inverse_G, ((0, 2, 3), (0, 3, 2)))

        hessian = np.block([[beta_by_beta, beta_by_psi], [beta_by_psi.T, psi_by_psi]])
        return chain.hessian_in_theta(np.tensordot(weights, score, 2), hessian)

    return _Density(log_f, score @ chain.jacobian, curvature)


def _moments(theta: np.ndarray, psi: np.ndarray, data: Projection) -> _Moments:
    """The projection has the mean x beta and the covariance w L L' w' + sigma^2 I."""
    n_subjects, n_directions, n_fixed = data.x.shape
    n_random = data.w.shape[2]

    def outer(left: int, right: int) -> np.ndarray:
        return data.w[:, :, None, left] * data.w[:, None, :, right]

    derivatives = []  # in the order of psi
    if n_random >= 1:
        derivatives.append(outer(0, 0))
    if n_random == 2:
        derivatives.append(outer(0, 1) + outer(1, 0))
        derivatives.append(outer(1, 1))
    derivatives.append(np.broadcast_to(np.eye(n_directions), (n_subjects, n_directions, n_directions)))
    cov_in_psi = np.stack(derivatives, axis=1)
    return _Moments(data.x @ theta[:n_fixed], np.einsum("irkl,r->ikl", cov_in_psi, psi), cov_in_psi)
