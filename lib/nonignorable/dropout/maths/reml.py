"""The mixed model for repeated measures: a linear mean and an unstructured covariance, by restricted likelihood.

The likelihood is that of Patterson and Thompson (1971), and its derivatives those of Harville (1977). Outcomes are a
table of subjects by visits, with NaN at a missed visit. Subjects who came to the same visits share one inverse
covariance, so the cost is linear in the subjects. The parameters are the covariances themselves.

For one subject, let X be the terms and r the residuals at the visits seen, and S the covariance of those visits. With
sums over the subjects, N outcomes and p terms, minus twice the restricted log-likelihood is

    (N - p) log(2 pi) + sum(log det S) + log det(sum(X' S^-1 X)) + sum(r' S^-1 r).

The third term is what *restricts* it, by allowing for the fitted mean. `least_squares` evaluates this, `derivatives`
differentiates it, and `maximise` climbs it. In the keys of ``einsum``, i is a subject, and a and b are visits.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

With complete data and a mean for each visit, the estimates are the sample's means and covariance:

>>> y = np.array([[1.0, 2.0], [2.0, 1.0], [3.0, 6.0]])
>>> fit = maximise(Trial.of(y, np.tile(np.eye(2), (3, 1, 1)), group=np.zeros(3, dtype=int)))
>>> fit.beta.round(6).tolist(), fit.covariance[0].round(6).tolist()
([2.0, 3.0], [[1.0, 2.0], [2.0, 7.0]])
"""

from typing import NamedTuple

import numpy as np

MOST_STEPS = 100  #: Newton's method needs under ten unless the maximum is at a singular covariance
_MOST_HALVINGS = 30  # after which a step is a billionth of Newton's
_SETTLED = 1e-6  # the last step's squared length in standard errors. The error that it leaves is far smaller still
_FIRST_SHRINKAGE = 0.01  # of the starting covariance towards its diagonal, in case the residuals are collinear


class Trial(NamedTuple):
    """The data, with zeros at the missed visits, and the patterns of attendance."""

    y: np.ndarray  #: subjects by visits
    x: np.ndarray  #: subjects by visits by terms
    group: np.ndarray  #: each subject's, numbered from 0. Each group has its own covariance
    pattern: np.ndarray  #: each subject's
    pattern_seen: np.ndarray  #: patterns by visits
    pattern_group: np.ndarray
    pattern_size: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray, group: np.ndarray) -> "Trial":
        """From outcomes with NaN at the missed visits. A pattern is a group and a set of visits."""
        seen = ~np.isnan(y)
        keys, pattern, size = np.unique(np.column_stack([group, seen]), axis=0, return_inverse=True, return_counts=True)
        return cls(
            y=np.where(seen, y, 0),
            x=np.where(seen[:, :, None], x, 0),
            group=group,
            pattern=pattern.ravel(),
            pattern_seen=keys[:, 1:] == 1,
            pattern_group=keys[:, 0],
            pattern_size=size,
        )


class Fit(NamedTuple):
    """Generalised least squares at one covariance."""

    covariance: np.ndarray  #: groups by visits by visits
    beta: np.ndarray
    beta_root: np.ndarray  #: its product with its transpose is the covariance of beta
    loglik: float  #: restricted
    precision: np.ndarray  #: by pattern: the inverse covariance of the visits seen, with zeros for the others
    weighted_x: np.ndarray  #: each subject's precision times their terms
    weighted_residuals: np.ndarray  #: and times their residuals
    converged: bool = False


class Derivatives(NamedTuple):
    """Of the restricted log-likelihood, in each group's variances and covariances."""

    score: np.ndarray
    observed: np.ndarray  #: information
    expected: np.ndarray
    #: For each parameter a matrix A, such that the covariance of beta has the slope ``beta_root @ A @ beta_root.T``.
    slopes: np.ndarray


def least_squares(trial: Trial, covariance: np.ndarray) -> Fit:
    """The best coefficients for this covariance: beta = sum(X' S^-1 X)^-1 sum(X' S^-1 y).

    It raises `LinAlgError` unless the covariance is positive definite.
    """
    n_visits, n_terms = trial.x.shape[1:]
    np.linalg.cholesky(covariance)  # only to raise the error
    both_seen = trial.pattern_seen[:, :, None] & trial.pattern_seen[:, None, :]
    # The identity in the missed visits' rows and columns changes neither the determinant nor the rest of the inverse.
    padded = np.where(both_seen, covariance[trial.pattern_group], np.eye(n_visits))
    precision = np.linalg.inv(padded) * both_seen

    own_precision = precision[trial.pattern]
    weighted_x = own_precision @ trial.x
    stacked = weighted_x.reshape(-1, n_terms)
    information_root = np.linalg.cholesky(stacked.T @ trial.x.reshape(-1, n_terms))
    beta_root = np.linalg.inv(information_root).T
    beta = beta_root @ (beta_root.T @ (stacked.T @ trial.y.ravel()))

    residuals = trial.y - trial.x @ beta
    weighted_residuals = np.einsum("iab,ib->ia", own_precision, residuals)
    n_outcomes = trial.pattern_size @ trial.pattern_seen.sum(axis=1)
    deviance = (
        (n_outcomes - n_terms) * np.log(2 * np.pi)
        + trial.pattern_size @ np.linalg.slogdet(padded).logabsdet
        + 2 * np.log(np.diag(information_root)).sum()  # the term that restricts the likelihood
        + np.sum(residuals * weighted_residuals)
    )
    return Fit(covariance, beta, beta_root, -deviance / 2, precision, weighted_x, weighted_residuals)


def derivatives(trial: Trial, fit: Fit) -> Derivatives:
    """The score, which is the gradient, and the observed and expected information, which are minus the curvature.

    Stack all the outcomes. Write W for their precision, u = Wr for the weighted residuals, and V for the slope of their
    covariance in one parameter. With H = ``weighted_x @ beta_root`` and P = W - HH', the score is (u'Vu - tr PV) / 2.
    For two parameters, whose slopes are V and U,

        expected = tr(PVPU) / 2 = tr(WVWU) / 2 - tr(WVHH'U) + tr(H'VH H'UH) / 2
        observed = u'VPUu - expected = u'VWUu - (H'Vu)'(H'Uu) - expected.

    W and V link no two subjects, so a term with W in it is a sum over subjects, and `_traces` takes it a pattern at a
    time. The other terms need only H'VH and H'Vu. The names below spell out their products, so that ``hvu`` is H'Vu.
    """
    n_groups, n_visits = fit.covariance.shape[:2]
    basis = _basis(n_visits)
    h = fit.weighted_x @ fit.beta_root
    n_terms = h.shape[2]
    u = fit.weighted_residuals
    hh = _sum_by_pattern(trial, h @ h.transpose(0, 2, 1))
    uu = _sum_by_pattern(trial, u[:, :, None] * u[:, None, :])
    total_precision = trial.pattern_size[:, None, None] * fit.precision

    size = n_groups * len(basis)
    score = np.empty(size)
    observed = np.zeros((size, size))
    expected = np.zeros((size, size))
    hvh = np.empty((size, n_terms, n_terms))
    hvu = np.empty((size, n_terms))
    for group in range(n_groups):
        block = slice(group * len(basis), (group + 1) * len(basis))
        own = trial.pattern_group == group
        score[block] = basis @ (uu + hh - total_precision)[own].sum(axis=0).ravel() / 2
        observed[block, block] = _traces(basis, fit.precision[own], (uu + hh - total_precision / 2)[own])
        expected[block, block] = _traces(basis, fit.precision[own], (total_precision / 2 - hh)[own])

        # For each two visits, sum the products of H's rows over the subjects. Each V then picks out its own two visits.
        own_h = h[trial.group == group].reshape(-1, n_visits * n_terms)
        products = (own_h.T @ own_h).reshape(n_visits, n_terms, n_visits, n_terms).transpose(0, 2, 1, 3)
        hvh[block] = (basis @ products.reshape(n_visits**2, -1)).reshape(-1, n_terms, n_terms)
        hvu[block] = basis @ (u[trial.group == group].T @ own_h).reshape(n_visits**2, n_terms)

    between_subjects = hvh.reshape(size, -1) @ hvh.reshape(size, -1).T / 2
    return Derivatives(score, observed - between_subjects - hvu @ hvu.T, expected + between_subjects, hvh)


def maximise(trial: Trial) -> Fit:
    """Newton's method, from the covariance of the least-squares residuals.

    Where the surface is not concave, Newton's step might lead downhill. There it uses the expected information in place
    of the observed, which is called Fisher's scoring.
    """
    fit = least_squares(trial, _start(trial))
    basis = _basis(trial.y.shape[1])
    for _ in range(MOST_STEPS):
        score, observed, expected, _ = derivatives(trial, fit)
        is_concave = np.linalg.eigvalsh(observed).min() > 0
        try:
            step = np.linalg.solve(observed if is_concave else expected, score)
        except np.linalg.LinAlgError:
            break
        change = (step.reshape(-1, len(basis)) @ basis).reshape(fit.covariance.shape)
        better = _uphill(trial, fit, change)
        if is_concave and score @ step < _SETTLED:
            return (better or fit)._replace(converged=True)
        if better is None:
            break
        fit = better
    return fit


def _uphill(trial: Trial, fit: Fit, step: np.ndarray) -> Fit | None:
    """The fit after this step, halved until the covariance is positive definite and the likelihood no lower."""
    for halvings in range(_MOST_HALVINGS):
        try:
            moved = least_squares(trial, fit.covariance + step / 2**halvings)
        except np.linalg.LinAlgError:
            continue
        if moved.loglik >= fit.loglik:
            return moved
    return None


def _start(trial: Trial) -> np.ndarray:
    """The residuals' covariance for each group. Zeros at missed visits weaken its correlations but keep it definite."""
    n_visits, n_terms = trial.x.shape[1:]
    beta, *_ = np.linalg.lstsq(trial.x.reshape(-1, n_terms), trial.y.ravel())
    residuals = trial.y - trial.x @ beta
    seen = trial.pattern_seen[trial.pattern]
    start = np.empty((trial.group.max() + 1, n_visits, n_visits))
    for group in range(len(start)):
        scaled = residuals[trial.group == group] / np.sqrt(seen[trial.group == group].sum(axis=0))
        products = scaled.T @ scaled
        start[group] = (1 - _FIRST_SHRINKAGE) * products + _FIRST_SHRINKAGE * np.diag(np.diag(products))
    return start


def _basis(n_visits: int) -> np.ndarray:
    """The slope of the covariance matrix, flattened, in each of its variances and covariances."""
    rows, columns = np.tril_indices(n_visits)
    basis = np.zeros((len(rows), n_visits, n_visits))
    basis[np.arange(len(rows)), rows, columns] = 1
    basis[np.arange(len(rows)), columns, rows] = 1
    return basis.reshape(len(rows), -1)


def _sum_by_pattern(trial: Trial, values: np.ndarray) -> np.ndarray:
    """From a first axis of subjects to one of patterns."""
    starts = np.cumsum(trial.pattern_size) - trial.pattern_size
    return np.add.reduceat(values[np.argsort(trial.pattern, kind="stable")], starts)


def _traces(basis: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For every two slopes V and U, the sum over patterns of tr(V first U second)."""
    n_visits = first.shape[1]
    products = np.tensordot(first, second, axes=(0, 0)).transpose(0, 2, 1, 3)
    return basis @ products.reshape(n_visits**2, n_visits**2) @ basis.T
