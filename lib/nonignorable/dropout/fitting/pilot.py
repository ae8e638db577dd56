"""A rough fit by least squares, which sets the units of the sampler and of the default priors.

Its spreads are of residuals, so they do not grow with the trend, and they leave out wild outcomes. The rows are sorted
by subject. Three regressions give three spreads, each usually smaller than the last: on the fixed terms x alone, with a
level for each subject too, and with each subject's own coefficients for all the random terms w. An outcome is *wild* if
its residual is many times the usual size (`_WILD`), and is otherwise *tame*. The chapter has no such fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A residual is wild if it is this many times the 90th percentile of them all. That is 13 standard deviations if they
# are normal, and is a judgement.
_WILD = 8
_USUAL_QUANTILE = 0.9
_MOST_TRIMMINGS = 5  # each can uncover outliers that a wilder one had masked
_LEAST_THIRD_MOMENT_WEIGHT = 10  # about ten residuals' worth. With less, skewness is not estimated. A judgement

# Anything smaller is rounding.
_ROUNDING_OF_OUTCOMES = 1e-13  # a spread, beside the largest outcome
_ROUNDING_OF_SPREADS = 1e-10  # a spread within subjects, beside the whole spread
_ROUNDING_OF_TERMS = 1e-7  # what is left of a standardised term


class Skewness(NamedTuple):
    """Of the errors about each subject's own line."""

    gap: float  #: their mean less their median, as their third moment implies. It is no missed visit
    z: float  #: a test that they are symmetric, or 0 if it cannot be made


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """Root mean squares, in the outcome's units, and the outcomes that they leave out."""

    coefficients: np.ndarray  #: of the fixed terms alone
    unit: float  #: about the fixed terms
    drift: float  #: about the fixed terms and each subject's own level
    noise: float  #: about the fixed terms and each subject's own line
    visits: float  #: outcomes per subject
    wild: np.ndarray  #: the numbers of the wild rows, the wildest first
    inflation: float  #: roughly the factor by which they multiply a residual sum of squares
    skewness: Skewness


class _Line(NamedTuple):
    """A fit of the fixed terms."""

    coefficients: np.ndarray
    residuals: np.ndarray  #: of all the rows
    is_kept: np.ndarray  #: whether each row was used
    spread: float  #: of the kept residuals, or 0 if it is only rounding


class _Within(NamedTuple):
    """A fit in which each subject also has their own coefficients for some terms."""

    residuals: np.ndarray
    spread: float  #: of those that are not wild
    basis: np.ndarray  #: those terms, made orthonormal within each subject, as outcomes by terms


def pilot(subject: np.ndarray, y: np.ndarray, x: np.ndarray, w: np.ndarray) -> Pilot:
    """``x`` and ``w`` are the fixed and random terms, as outcomes by terms, with columns of moderate size."""
    line = _trimmed_least_squares(y, x)
    # A spread of zero would be no unit, so after an exact fit each falls back on the one before.
    unit = line.spread or float(np.std(y))
    kept = np.flatnonzero(line.is_kept)
    about_levels = _within(subject[kept], line.residuals[kept], x[kept], np.ones((len(kept), 1)))
    about_lines = _within(subject[kept], line.residuals[kept], x[kept], w[kept])
    drift = about_levels.spread if about_levels.spread > _ROUNDING_OF_SPREADS * unit else unit
    noise = about_lines.spread if about_lines.spread > _ROUNDING_OF_SPREADS * unit else drift

    # An outcome is wild beside the fixed terms, or else beside its subject's own line. The others have wildness 0.
    errors = about_lines.residuals
    # Subjects with few outcomes are fitted exactly, which can make the usual size tiny. So ``noise`` is a floor.
    is_tame = _is_tame(errors) | (np.abs(errors) < _WILD * noise)
    wildness = np.abs(line.residuals) / unit
    wildness[kept] = np.where(is_tame, 0, np.abs(errors) / noise)
    return Pilot(
        coefficients=line.coefficients,
        unit=unit,
        drift=drift,
        noise=noise,
        visits=len(y) / len(np.unique(subject)),
        wild=np.argsort(-wildness)[: np.count_nonzero(wildness)],
        inflation=1 + float(np.mean(wildness**2)),
        skewness=_skewness(subject[kept], np.where(is_tame, errors, 0), about_lines.basis, noise),
    )


def _is_tame(residuals: np.ndarray) -> np.ndarray:
    return np.abs(residuals) <= _WILD * np.quantile(np.abs(residuals), _USUAL_QUANTILE)


def _trimmed_least_squares(y: np.ndarray, x: np.ndarray) -> _Line:
    """Refit without the wild outcomes, until no more appear."""
    line = _least_squares(y, x, np.ones(len(y), dtype=bool))
    for _ in range(_MOST_TRIMMINGS):
        is_kept = line.is_kept & _is_tame(line.residuals)
        if (is_kept == line.is_kept).all():
            break
        trimmed = _least_squares(y, x, is_kept)
        if not trimmed.spread:  # most outcomes are tied, as at a floor, and the rest are all the spread that there is
            break
        line = trimmed
    return line


def _least_squares(y: np.ndarray, x: np.ndarray, is_kept: np.ndarray) -> _Line:
    coefficients, *_ = np.linalg.lstsq(x[is_kept], y[is_kept])
    residuals = y - x @ coefficients
    spread = float(np.sqrt(np.mean(residuals[is_kept] ** 2)))
    if spread <= _ROUNDING_OF_OUTCOMES * np.abs(y[is_kept]).max():
        spread = 0.0
    return _Line(coefficients, residuals, is_kept, spread)


def _within(subject: np.ndarray, y: np.ndarray, x: np.ndarray, w: np.ndarray) -> _Within:
    """Regress ``y`` on ``x``, and on ``w`` with each subject's own coefficients.

    Each subject's own fit on w is taken out of both y and x, and what is left of y is regressed on what is left of x.
    By the Frisch-Waugh theorem, that gives the residuals of the whole regression.
    """
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    counts = np.diff(starts, append=len(y))
    axes: list[np.ndarray] = []

    def subject_total(columns: np.ndarray) -> np.ndarray:
        """In each row, the sum over that subject's rows."""
        return np.repeat(np.add.reduceat(columns, starts), counts, axis=0)

    def less_own_fit(columns: np.ndarray) -> np.ndarray:
        for axis in axes:
            columns = columns - axis * subject_total(axis * columns)
        return columns

    for term in w.T:  # Gram-Schmidt, for all subjects at once
        rest = less_own_fit(term[:, None])
        length = np.sqrt(subject_total(rest**2))
        # If a subject's earlier terms determine this one, as with one outcome and a slope, their axis is zero.
        axes.append(rest / np.where(length > _ROUNDING_OF_TERMS, length, np.inf))
    basis = np.hstack(axes)

    both = less_own_fit(np.column_stack([y, x]))
    y_within = both[:, 0]
    x_basis, sizes, _ = np.linalg.svd(both[:, 1:], full_matrices=False)
    x_basis = x_basis[:, sizes > _ROUNDING_OF_TERMS * np.sqrt(len(y))]  # nothing is left of a term such as the arm
    residuals = y_within - x_basis @ (x_basis.T @ y_within)

    # Each row's share of the residual degrees of freedom is 1 less its leverage. The few that x takes are ignored.
    freedom = 1 - (basis**2).sum(axis=1)
    informative = np.flatnonzero(freedom > _ROUNDING_OF_TERMS)
    if not len(informative):
        return _Within(residuals, 0.0, basis)
    tame = informative[_is_tame(residuals[informative])]
    return _Within(residuals, float(np.sqrt(np.sum(residuals[tame] ** 2) / freedom[tame].sum())), basis)


def _skewness(subject: np.ndarray, residuals: np.ndarray, basis: np.ndarray, noise: float) -> Skewness:
    """The errors' third moment, from residuals about each subject's own line, and a test of their symmetry.

    With H a subject's hat matrix, their residuals are (I - H) times their errors. So the sum of their cubes has as its
    mean the errors' third moment, times the sum of the cubed entries of I - H. The mean less the median is about that
    third moment over 6 times the variance. The test's z is the total of the subjects' sums of -tanh(residual / noise),
    over the root of their sum of squares. It is positive for a long right tail, where most of the residuals are
    negative.
    """
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    leverage = (basis**2).sum(axis=1)
    # The cubes of I - H are (1 - h)^3 on the diagonal, and elsewhere minus those of H, which is basis @ basis.T.
    # The loops take off the cubes of all of H, so its diagonal is added first. They never form H: the sum of its cubes
    # is that, over every three columns of the basis, of the square of the subject's total of their product.
    cubes = np.add.reduceat((1 - leverage) ** 3 + leverage**3, starts)
    for first in basis.T:
        for second in basis.T:
            cubes -= (np.add.reduceat((first * second)[:, None] * basis, starts) ** 2).sum(axis=1)
    if cubes.sum() < _LEAST_THIRD_MOMENT_WEIGHT:
        return Skewness(0.0, 0.0)
    third_moment = (residuals**3).sum() / cubes.sum()
    gap = third_moment / (6 * noise**2)  # by Edgeworth's expansion
    bounded = np.add.reduceat(-np.tanh(residuals / noise), starts)  # with mean 0 for any symmetric errors, however wild
    return Skewness(float(gap), float(bounded.sum() / (np.linalg.norm(bounded) or 1)))
