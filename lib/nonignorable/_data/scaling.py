"""Scale inside, report outside: a model matrix with orthogonal columns, and the way back."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from nonignorable._errors import DataError, listing

#: A column is collinear if at most this share of its length lies outside the span of the earlier ones.
#: This is a judgement: some way above rounding error, and low enough for a covariate far from its origin.
_COLLINEAR = 1e-11
#: The message names an earlier column if it supplies more than this share of the collinear one. Less is rounding.
_LEAST_CONTRIBUTION = 1e-8


def whiten(x: np.ndarray, names: Sequence[str], model: str = "model") -> tuple[np.ndarray, np.ndarray]:
    """Return ``z = x @ back``, whose columns are orthogonal with mean square 1, and ``back``.

    Coefficients ``b`` of ``z`` are ``back @ b`` for ``x``, with covariance ``back @ cov @ back.T``.
    ``back`` is upper triangular, so a leading intercept stays a column of ones, and ``z`` does not
    change with the units of a column, nor with its origin when there is an intercept.
    Raises `DataError`, naming the terms, when they are collinear.
    """
    n_rows, n_terms = x.shape
    if n_terms == 0:
        raise DataError(f"The {model} has no terms. Add one to its formula.")
    if n_rows < n_terms:
        raise DataError(f"The {model} has {n_terms} terms but only {n_rows} rows. Use fewer terms.")
    q, r = np.linalg.qr(x)
    _refuse_collinear(r, names, model)
    scale = np.sign(np.diag(r)) * np.sqrt(n_rows)  # QR leaves each column's sign open, and this fixes it
    z = np.ascontiguousarray(q * scale)
    back = solve_triangular(r, np.diag(scale))
    return z, back


def _refuse_collinear(r: np.ndarray, names: Sequence[str], model: str) -> None:
    """Name the first term that the earlier ones determine. ``r`` is the triangle of the model matrix's QR factors."""
    length = np.linalg.norm(r, axis=0)
    length_outside_span = np.abs(np.diag(r))
    is_collinear = length_outside_span <= _COLLINEAR * length
    if not is_collinear.any():
        return
    j = int(is_collinear.argmax())
    partners = []
    if j > 0:
        coefficients = solve_triangular(r[:j, :j], r[:j, j])  # of column j, regressed on the earlier ones
        contributes = np.abs(coefficients) * length[:j] > _LEAST_CONTRIBUTION * length[j]
        partners = [names[k] for k in np.flatnonzero(contributes).tolist()]
    cause = f"is collinear with {listing(partners)}" if partners else "is zero in every row"
    raise DataError(f"In the {model}, the term {names[j]!r} {cause}. Take it out of the formula.")
