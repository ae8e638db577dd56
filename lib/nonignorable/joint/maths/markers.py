r"""Several markers with correlated random effects and correlated errors: equations 7 and 8 of Xiong, He and Yi (2014).

The m markers have p terms in all. These stand in one list, with the q random ones first. A subject's coefficients are
:math:`\gamma + Lu`, with u standard normal. Markers measured at one visit have errors that may be correlated, and any
marker may be missing at a visit. The parameters ``theta`` are, in order, gamma, the lower triangle of L by rows, the
log of each error variance, and the inverse tanh of each error correlation in ``pairs``.

A visit's *columns* are its p terms and then its m readings. A marker's error is the sum of its own columns times a
*contrast*, which is minus the coefficient for a term and 1 for the reading. So every sum of squares that the model
needs can be had from the columns' cross products.

The chapter's b is Lu here, its A is L, and its xi is v. ``centre`` is gamma plus its posterior mean of b, and
``spread`` is its square root of C. A field ``u`` holds the posterior mean of u. ``weighted``, or W, is the chapter's
W'W / sigma**2, with the readings as further columns.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

Two flat markers have independent effects and errors, all of variance 1. One is measured as 2 and the other is missing,
so the first moves half way to its measurement and the second stays at its mean. Theta is gamma = (0, 0), the
triangle (1, 0, 1) of L, and the log variances (0, 0).

>>> data = gather(np.array([0]), np.ones((1, 2)), np.array([[2.0, np.nan]]), np.array([0, 1]), n=1, q=2)
>>> given = posterior(data, np.array([0.0, 0, 1, 0, 1, 0, 0]))
>>> given.centre.round(3).tolist(), (given.spread @ given.spread.mT).round(3).tolist()
([[1.0, 0.0]], [[[0.5, 0.0], [0.0, 1.0]]])
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

_CACHE = __name__.startswith("nonignorable.")  # A copy may be imported under any name, which a cache cannot survive.
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})

# These keep the starting values off the boundary, for markers that are scaled to a variance near 1.
_LEAST_VARIANCE = 1e-8
_RIDGE = 1e-12
_STARTING_STEPS = 8  # Of EM. It is a judgement: they only bring the search near, and do not change where it ends.


class Measurements(NamedTuple):
    """The data, as sums over cells. A cell holds those visits of one subject at which the same markers were seen."""

    gram: np.ndarray  #: by cell, the cross products of the columns
    visits: np.ndarray  #: by cell, how many it holds
    who: np.ndarray  #: by cell, the subject, ascending. Every subject has a cell, if only an empty one
    pattern: np.ndarray  #: by cell, a row of ``seen``
    seen: np.ndarray  #: patterns by markers
    owner: np.ndarray  #: by column, its marker
    q: int  #: the number of random effects
    pairs: np.ndarray  #: 2 by pairs: the markers whose errors are correlated

    @property
    def m(self) -> int:
        return self.seen.shape[1]

    @property
    def p(self) -> int:
        return len(self.owner) - self.m

    @property
    def membership(self) -> np.ndarray:
        """Columns by markers: 1 where the column is the marker's."""
        return np.eye(self.m)[self.owner]

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Sums over each subject's cells."""
        has_one_cell_each = len(self.who) == self.who[-1] + 1
        if has_one_cell_each:
            return values
        first_cells = np.flatnonzero(np.diff(self.who, prepend=-1))
        return np.add.reduceat(values, first_cells)


class Parameters(NamedTuple):
    """Theta, unpacked."""

    gamma: np.ndarray
    lower: np.ndarray  #: L
    errors: np.ndarray  #: m by m: the covariance of the errors at one visit


class Posterior(NamedTuple):
    """Given the measurements, a subject's coefficients are ``centre + spread @ v``, with v standard normal."""

    loglik: np.ndarray  #: by subject, the log density of the measurements
    centre: np.ndarray  #: subjects by terms
    spread: np.ndarray  #: subjects by terms by q
    u: np.ndarray  #: subjects by q: the mean of u
    root: np.ndarray  #: subjects by q by q: the derivative of u with respect to v
    weighted: np.ndarray  #: by subject, the cross products weighted by the errors' precision
    precision: np.ndarray  #: by pattern, that of the errors; 0 for a marker that was not seen
    errors: np.ndarray  #: their covariance

    def turned(self, axes: np.ndarray) -> "Posterior":
        """The same distribution, with v measured along the columns of each subject's orthogonal matrix ``axes``."""
        return self._replace(spread=self.spread @ axes, root=self.root @ axes)


def gather(
    who: np.ndarray, x: np.ndarray, y: np.ndarray, owner: np.ndarray, n: int, q: int, pairs: np.ndarray | None = None
) -> Measurements:
    """From a row for each visit of the ``n`` subjects. ``y`` has a column for each marker, with NaN if it was not seen.

    ``who`` gives each row's subject, and ``owner`` gives the marker of each column of ``x``. The first ``q`` columns
    are random. ``pairs`` is 2 by pairs, such as [[0], [1]] if the errors of markers 0 and 1 are correlated.
    """
    m = y.shape[1]
    is_seen = ~np.isnan(y)
    owner = np.append(owner, np.arange(m))  # Each reading is a further column.
    columns = np.where(is_seen[:, owner], np.column_stack([x, y]), 0.0).T.copy()

    # A pattern's code has a binary digit for each marker. A cell's key is made of its subject and that code.
    digits = 2 ** np.arange(m)
    n_codes = 2**m
    visit_keys = who * n_codes + is_seen @ digits
    never_seen = np.flatnonzero(np.bincount(who, minlength=n) == 0)
    keys = np.unique(np.append(visit_keys, never_seen * n_codes))
    cell = np.searchsorted(keys, visit_keys)
    codes, pattern = np.unique(keys % n_codes, return_inverse=True)

    gram = np.empty((len(keys), len(columns), len(columns)))
    for a, left in enumerate(columns):
        for b, right in enumerate(columns):
            gram[:, a, b] = np.bincount(cell, left * right, len(keys))
    return Measurements(
        gram=gram,
        visits=np.bincount(cell, minlength=len(keys)),
        who=keys // n_codes,
        pattern=pattern,
        seen=(codes[:, None] & digits) > 0,
        owner=owner,
        q=q,
        pairs=np.empty((2, 0), dtype=int) if pairs is None else pairs,
    )


def unpack(theta: np.ndarray, p: int, q: int, pairs: np.ndarray) -> Parameters:
    """For one theta, or for rows of them."""
    lower_end = p + q * (q + 1) // 2
    variances_end = theta.shape[-1] - pairs.shape[1]
    lower = np.zeros((*theta.shape[:-1], q, q))
    lower[..., np.tri(q, dtype=bool)] = theta[..., p:lower_end]

    sd = np.exp(theta[..., lower_end:variances_end] / 2)
    errors = sd[..., None] ** 2 * np.eye(sd.shape[-1])
    for j, (one, other) in enumerate(pairs.T):
        covariance = np.tanh(theta[..., variances_end + j]) * sd[..., one] * sd[..., other]
        errors[..., one, other] = covariance
        errors[..., other, one] = covariance
    return Parameters(theta[..., :p], lower, errors)


def posterior(data: Measurements, theta: np.ndarray) -> Posterior:
    """Each subject's normal distribution of the coefficients, as in the chapter's step 3.

    Raises `numpy.linalg.LinAlgError` if the errors' correlations are impossible.
    """
    gamma, lower, errors = unpack(theta, data.p, data.q, data.pairs)

    # In each pattern, a marker that was not seen is given an error of its own, which then gets no weight.
    both_seen = data.seen[:, :, None] & data.seen[:, None, :]
    seen_errors = np.where(both_seen, errors, np.eye(data.m))
    half_log_determinant = np.log(np.diagonal(np.linalg.cholesky(seen_errors), axis1=1, axis2=2)).sum(axis=1)
    log_constant = half_log_determinant + data.seen.sum(axis=1) * math.log(2 * math.pi) / 2
    precision = np.linalg.inv(seen_errors) * both_seen

    # The product of two columns is weighted by the errors' precision between their two markers.
    column_weights = precision[:, data.owner[:, None], data.owner]
    weighted = np.ascontiguousarray(data.by_subject(data.gram * column_weights.take(data.pattern, axis=0)))

    contrast = np.append(-gamma, np.ones(data.m))
    loglik, u, root, effects, spread = _condition(weighted, contrast, lower, data.p)
    loglik -= data.by_subject(data.visits * log_constant[data.pattern])
    return Posterior(loglik, gamma + effects, spread, u, root, weighted, precision, errors)


@_compiled
def _condition(weighted: np.ndarray, contrast: np.ndarray, lower: np.ndarray, p: int) -> tuple[np.ndarray, ...]:
    """The log density but for its constant; the mean and covariance root of u; and those of Lu, padded to p terms.

    Let r be each term's weighted product with the residuals from the mean path, and shift = spread' r. The mean of Lu
    is spread @ shift. Minus twice the log density is the weighted sum of squares, less shift'shift, plus log det P.
    P is as in `_orthonormalise`. The chapter derives this under "Completing the square".
    """
    n = len(weighted)
    q = len(lower)
    loglik = np.empty(n)
    u = np.zeros((n, q))
    root = np.zeros((n, q, q))
    effects = np.zeros((n, p))
    spread = np.zeros((n, p, q))
    residual = np.empty(len(contrast))  # Each column's weighted product with the residuals from the mean path.
    scratch = np.empty((q, q))
    for i in range(n):
        squares = 0.0
        for a in range(len(contrast)):
            residual[a] = 0.0
            for b in range(len(contrast)):
                residual[a] += weighted[i, a, b] * contrast[b]
            squares += contrast[a] * residual[a]
        log_determinant = _orthonormalise(weighted[i], lower, root[i], spread[i], scratch)

        # Along each axis, the residuals move the random effects, and are partly explained by them.
        for d in range(q):
            shift = 0.0
            for a in range(q):
                shift += residual[a] * spread[i, a, d]
            squares -= shift**2
            for a in range(q):
                u[i, a] += shift * root[i, a, d]
                effects[i, a] += shift * spread[i, a, d]
        loglik[i] = -(log_determinant + squares) / 2
    return loglik, u, root, effects, spread


@_compiled
def _orthonormalise(
    weighted: np.ndarray, lower: np.ndarray, root: np.ndarray, spread: np.ndarray, w_spread: np.ndarray
) -> float:
    """Fill in one subject's ``root`` from zeros, and ``spread = L @ root``. ``w_spread`` is room for ``W @ spread``.

    With W the weighted cross products, the posterior precision of u is P = I + L'WL. Gram-Schmidt in the inner product
    of P gives columns with root' P root = I, and so root root' is the covariance. Returns the log determinant of P.
    Only the first q rows and columns of W are read. The root is the transposed inverse of P's Cholesky factor, as in
    the chapter, and this way finds it without a call to LAPACK for each subject.
    """
    q = len(lower)
    log_determinant = 0.0
    for d in range(q):
        root[d, d] = 1.0
        for a in range(q):
            spread[a, d] = lower[a, d]

        for e in range(d):  # Take out what lies along each earlier column.
            product = 0.0
            for a in range(q):
                product += root[a, d] * root[a, e] + spread[a, d] * w_spread[a, e]
            for a in range(q):
                root[a, d] -= product * root[a, e]
                spread[a, d] -= product * spread[a, e]

        squared_length = 0.0
        for a in range(q):
            w_spread[a, d] = 0.0
            for b in range(q):
                w_spread[a, d] += weighted[a, b] * spread[b, d]
            squared_length += root[a, d] ** 2 + spread[a, d] * w_spread[a, d]
        log_determinant += math.log(squared_length)
        scale = 1 / math.sqrt(squared_length)
        for a in range(q):
            root[a, d] *= scale
            spread[a, d] *= scale
            w_spread[a, d] *= scale
    return log_determinant


def moments(given: Posterior, d_coefficients: np.ndarray) -> np.ndarray:
    """By subject, the mean of (1, v)(1, v)', once v is also given some further data, such as the follow-up.

    Let g be the likelihood of those data if the coefficients U were known, and E the mean given all the data.
    ``d_coefficients`` is subjects by p by 1 + q, and holds E(dlog g/dU (1, v')). Those are also the derivatives of the
    data's averaged log-likelihood with respect to ``centre`` (column 0) and to ``spread``.

    Integration by parts (Stein's identity) gives E(v) = E(dlog g/dv) and E(vv') = I + E(dlog g/dv v'). Since
    dlog g/dv is spread' dlog g/dU, those two means are ``spread'`` times ``d_coefficients``.
    """
    n, _, q = given.spread.shape
    square = np.empty((n, 1 + q, 1 + q))
    square[:, 1:] = given.spread.mT @ d_coefficients
    square[:, 0, 0] = 0  # The identity, which is added below, makes it 1.
    square[:, 0, 1:] = square[:, 1:, 0]
    return square + np.eye(1 + q)


def scores(data: Measurements, theta: np.ndarray, given: Posterior, d_coefficients: np.ndarray) -> np.ndarray:
    """Subjects by parameters: the posterior mean of the score that we would have if the random effects were known.

    ``d_coefficients`` is as in `moments`. Let s be the score of a subject's coefficients: the weighted product of each
    term with the errors, plus the further data's part. Then gamma has the score E(s), and L has E(s u').
    """
    n, p, q = given.spread.shape
    # A subject's own contrast is this matrix times (1, v).
    contrast = np.zeros((n, p + data.m, 1 + q))
    contrast[:, :p, 0] = -given.centre
    contrast[:, :p, 1:] = -given.spread
    contrast[:, p:, 0] = 1
    contrast_moments = contrast @ moments(given, d_coefficients)

    # E(s) in column 0, and E(s v') in the rest. The standard effects are u + root @ v, which gives E(s u').
    d_total = given.weighted[:, :p] @ contrast_moments + d_coefficients
    d_gamma = d_total[:, :, 0]
    d_lower = d_total[:, :q, :1] * given.u[:, None] + d_total[:, :q, 1:] @ given.root.mT

    contrast_squares = contrast_moments @ contrast.mT
    d_errors = _error_scores(data, theta, given, contrast_squares)
    return np.hstack([d_gamma, d_lower[:, np.tri(q, dtype=bool)], d_errors])


def _error_scores(data: Measurements, theta: np.ndarray, given: Posterior, contrast_squares: np.ndarray) -> np.ndarray:
    """The scores of the errors' variances and correlations, from each subject's mean square of the contrast."""
    d_covariance = _covariance_scores(
        data.gram, data.visits, data.who, data.pattern, data.owner, given.precision, contrast_squares
    )
    # Raising log variance j by h multiplies row j and column j by exp(h / 2). The two halves are equal, by symmetry.
    d_log_variances = (d_covariance * given.errors).sum(axis=2)

    one, other = data.pairs
    sd = np.sqrt(np.diag(given.errors))
    tanh_slope = 1 / np.cosh(theta[len(theta) - len(one) :]) ** 2
    d_correlations = 2 * d_covariance[:, one, other] * (sd[one] * sd[other] * tanh_slope)  # Each stands twice.
    return np.hstack([d_log_variances, d_correlations])


@_compiled
def _covariance_scores(
    gram: np.ndarray, visits: np.ndarray, who: np.ndarray, pattern: np.ndarray, owner: np.ndarray,
    precision: np.ndarray, contrast_squares: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Subjects by m by m: the derivatives with respect to each entry of the errors' covariance.

    A cell adds (Q E Q - visits * Q) / 2, where Q is its precision and E its expected sum of the errors' products.
    """
    m = precision.shape[1]
    out = np.zeros((len(contrast_squares), m, m))
    E = np.empty((m, m))
    for cell in range(len(gram)):
        i = who[cell]
        Q = precision[pattern[cell]]
        E[:] = 0.0
        for a in range(len(owner)):  # An error is a sum over its marker's columns, so a product is a double sum.
            for b in range(len(owner)):
                E[owner[a], owner[b]] += gram[cell, a, b] * contrast_squares[i, a, b]

        for one in range(m):
            for other in range(m):
                QEQ = 0.0
                for j in range(m):
                    for k in range(m):
                        QEQ += Q[one, j] * E[j, k] * Q[k, other]
                out[i, one, other] += (QEQ - visits[cell] * Q[one, other]) / 2
    return out


def start(data: Measurements, steps: int = _STARTING_STEPS) -> np.ndarray:
    """Theta after a few EM steps from least squares, with the errors uncorrelated."""
    p = data.p
    q = data.q
    membership = data.membership
    n_readings = data.visits @ data.seen[data.pattern]
    is_same_marker = membership @ membership.T
    gram = data.by_subject(data.gram) * is_same_marker
    total = gram.sum(axis=0)
    inverse = np.linalg.inv(total[:p, :p])

    # Half of the variance about the least-squares fit goes to the errors, and as much to each random effect.
    gamma = inverse @ total[:p, p:].sum(axis=1)
    contrast = np.append(-gamma, np.ones(data.m))
    squares = (contrast * (total @ contrast)) @ membership
    variances = np.maximum(squares / n_readings / 2, _LEAST_VARIANCE)
    theta = _pack(data, gamma, np.diag(variances[data.owner[:q]]), variances)

    for _ in range(steps):
        # E-step: the mean and covariance of each subject's random effects.
        given = posterior(data, theta)
        effects = (given.centre - gamma)[:, :q]
        covariances = given.spread[:, :q] @ given.spread[:, :q].mT

        # M-step for the errors: the expected sum of squares is that of the residuals, plus the paths' own variance.
        contrasts = np.column_stack([-given.centre, np.ones((len(gram), data.m))])
        products = (gram @ contrasts[:, :, None])[:, :, 0]  # By subject, each column's product with the residuals.
        squares = (products * contrasts).sum(axis=0) @ membership
        squares += (gram[:, :q, :q] * covariances).sum(axis=(0, 1)) @ membership[:q]
        variances = np.maximum(squares / n_readings, _LEAST_VARIANCE)

        # M-step for gamma and Sigma: regress the residuals on the terms, and move the effects' mean into gamma.
        # Letting the effects have a mean for one step is parameter-expanded EM, which needs far fewer steps.
        mean = effects.mean(axis=0)
        gamma = gamma + inverse @ products[:, :p].sum(axis=0)
        gamma[:q] += mean
        sigma = covariances.mean(axis=0) + (effects - mean).T @ (effects - mean) / len(gram)
        theta = _pack(data, gamma, sigma, variances)
    return theta


def _pack(data: Measurements, gamma: np.ndarray, sigma: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Theta for random effects of covariance ``sigma``, and uncorrelated errors with these ``variances``."""
    lower = np.linalg.cholesky(sigma + _RIDGE * np.eye(data.q))
    correlations = np.zeros(data.pairs.shape[1])
    return np.concatenate([gamma, lower[np.tri(data.q, dtype=bool)], np.log(variances), correlations])
