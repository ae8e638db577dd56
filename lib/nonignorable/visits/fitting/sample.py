"""The visits that have an outcome: its values, limits and terms, on the user's scale and on the solver's.

The solver works with whitened terms ``z``, and with the outcome less its offset and its median, so that no answer
depends on the user's units. ``b`` holds the solver's coefficients, with a row for each *level*: a fitted quantile, or
the mean. With x the user's terms and beta their coefficients, z = x @ back, and x'beta = z'b + origin.
"""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonignorable._data.formulas import Terms, model_matrix, response
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError
from nonignorable.visits.maths import mean, powell

# Judgements of what differs only by rounding.
_CONSTANT = 1e-8  # how nearly the terms must reproduce a column of 1s
_JITTERS = 10  # two outcomes must differ by so many times the jitter, the tiny noise with which the solver breaks ties
_AT_LIMIT = 1e-6  # a value's distance from its limit, relative to the outcome's scale. It covers single precision
_BEYOND_LIMIT = 10  # the factor on that for a value beyond its limit, which cannot be a real one


class Outcomes(NamedTuple):
    """The outcome and its two limits, by row."""

    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """What the outcome's model is fitted to."""

    rows: Rows
    at: np.ndarray  #: the positions of these rows among all the entries and visits
    outcome: str  #: the formula's left side, as typed
    link: str
    terms: Terms  #: of its right side. ``fitted_offset`` is the offset of each row, or 0s
    y: np.ndarray
    lower: np.ndarray  #: by row, the detection limit c, or minus infinity
    upper: np.ndarray  #: by row, or infinity
    z: np.ndarray  #: rows by whitened terms, whose columns are orthogonal and have a mean square of 1
    back: np.ndarray  #: from their coefficients to the user's

    @cached_property
    def origin(self) -> float:
        """What the solver takes off the outcome. The shift can be undone only in a linear model with a constant."""
        has_constant = np.allclose(self.z @ self._coefficients_of_one, 1, rtol=0, atol=_CONSTANT)
        if self.link != "identity" or not has_constant:
            return 0.0
        return float(np.median(self.y - self.terms.fitted_offset))

    @property
    def _coefficients_of_one(self) -> np.ndarray:
        """Least squares of a column of 1s on z. It is the mean of z, because z'z is n times the identity."""
        return self.z.mean(axis=0)

    @cached_property
    def shifted(self) -> Outcomes:
        """The outcome and its limits, less the offset and the origin."""
        shift = self.origin + self.terms.fitted_offset
        return Outcomes(self.y - shift, self.lower - shift, self.upper - shift)

    @cached_property
    def quantile_problem(self) -> powell.Problem:
        """The rows as the solver for quantiles takes them."""
        return powell.problem(self.z, *self.shifted)

    @cached_property
    def mean_problem(self) -> mean.Data:
        """The rows as the solver for the mean takes them."""
        return mean.Data(x=self.z, y=self.y - self.origin, offset=self.terms.fitted_offset, link=self.link)

    @cached_property
    def rounding(self) -> float:
        """The distance within which the solver cannot tell two outcomes apart."""
        return _JITTERS * float(self.quantile_problem.jitter.max())

    @property
    def rounding_of_b(self) -> float:
        """The same for the solver's coefficients. Under a link they are not on the outcome's scale, and have none."""
        return self.rounding if self.link == "identity" else 0.0

    @cached_property
    def n_subjects(self) -> int:
        """The number of subjects who have an outcome."""
        return int(self.rows.is_first.sum())

    def coefficients(self, b: np.ndarray) -> np.ndarray:
        """The solver's coefficients, along the last axis, as the user's."""
        return (b + self.origin * self._coefficients_of_one) @ self.back.T

    def fitted(self, b: np.ndarray) -> np.ndarray:
        """Levels by rows: the fitted values on the outcome's scale, not clipped at the limits."""
        return mean.inverse_link(self.link, b @ self.z.T + self.origin + self.terms.fitted_offset)

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """The residuals of values by row, from least squares on the terms."""
        return values - self.z @ (self.z.T @ values) / len(values)


def sample_of(
    visits: Rows,
    at: np.ndarray,
    *,
    outcome: str,
    right_side: str,
    link: str,
    lower: float | str | None,
    upper: float | str | None,
) -> Sample:
    """Evaluate the formula on the rows ``at``, and hold the outcome against its limits and its link."""
    rows = visits if len(at) == len(visits) else visits.take(at)
    x, terms = model_matrix(right_side, rows, is_main=True)
    z, back = whiten(x, terms.names, "outcome's model")
    values = _within_limits(rows, outcome, lower, upper)
    _check_range(rows, outcome, values.y, link)
    return Sample(
        rows=rows,
        at=at,
        outcome=outcome,
        link=link,
        terms=terms,
        y=values.y,
        lower=values.lower,
        upper=values.upper,
        z=z,
        back=back,
    )


def by_row(rows: Rows, name: str, value: float | str | None, default: float) -> np.ndarray:
    """The argument ``name``, whose value is a number or a column, for each row."""
    if value is None:
        return np.full(len(rows), default)
    if isinstance(value, str):
        return rows.values(value)
    if not isinstance(value, numbers.Real) or np.isnan(float(value)):
        raise ValueError(f"{name} must be a number or the name of a column, not {value!r}.")
    return np.full(len(rows), float(value))


def _within_limits(rows: Rows, outcome: str, lower: float | str | None, upper: float | str | None) -> Outcomes:
    lower_limit = by_row(rows, "lower", lower, default=-np.inf)
    upper_limit = by_row(rows, "upper", upper, default=np.inf)
    rows.refuse(lower_limit >= upper_limit, "The lower limit is not below the upper limit", "Check lower and upper.")
    y = _snapped_to_lower(response(outcome, rows), lower_limit)
    y = -_snapped_to_lower(-y, -upper_limit)  # with the signs turned, an upper limit is a lower one

    remedy = "Record a censored value as the limit itself, and give the limit on the scale of the formula's outcome."
    rows.refuse(y < lower_limit, f"The outcome {outcome!r} is below the lower limit", remedy)
    rows.refuse(y > upper_limit, f"The outcome {outcome!r} is above the upper limit", remedy)
    if ((y == lower_limit) | (y == upper_limit)).all():
        raise DataError(f"Every value of {outcome!r} is at a detection limit, so no quantile can be estimated.")
    return Outcomes(y, lower_limit, upper_limit)


def _snapped_to_lower(y: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The outcomes, with those that differ from their lower limit only by rounding made equal to it.

    Rounding is judged against the smaller of two sizes: the outcomes' usual distance from the limit, and the limit's
    own size. A limit of 0 has no size, and 1 stands in.
    """
    excess = y - limit
    real_excesses = np.sort(excess[(excess > 0) & (excess < np.inf)])
    if len(real_excesses) == 0:
        return y
    median_excess = real_excesses[(len(real_excesses) - 1) // 2]  # of two middle values, the lower
    limit_size = np.abs(np.where(np.isfinite(limit) & (limit != 0), limit, 1))
    # A value just above its limit may be a real one, so it must be close beside both the other values and the limit.
    scale_above = np.minimum(median_excess, limit_size)
    # One below it would otherwise be refused, and so gets more room.
    scale_below = _BEYOND_LIMIT * np.minimum(median_excess, np.maximum(limit_size, 1))
    tolerance = _AT_LIMIT * np.where(excess > 0, scale_above, scale_below)
    return np.where(np.abs(excess) <= tolerance, limit, y)


def _check_range(rows: Rows, outcome: str, y: np.ndarray, link: str) -> None:
    """Refuse outcomes whose mean the link cannot give."""
    if link == "identity":
        return
    if link == "logit":
        remedy = (
            'link="logit" needs 0 for no and 1 for yes, or a proportion. Recode it, divide a percentage by 100, or '
            'use link="log" for a count.'
        )
        rows.refuse((y < 0) | (y > 1), f"The outcome {outcome!r} is not between 0 and 1", remedy)
    else:
        remedy = 'link="log" needs counts, or other values from 0 up. Correct them, or use link="identity".'
        rows.refuse(y < 0, f"The outcome {outcome!r} is negative", remedy)
    is_all_yes = link == "logit" and (y == 1).all()
    if is_all_yes or not y.any():
        raise DataError(f"The outcome {outcome!r} is {y[0]:g} in every row, so its {link} is infinite. Check the data.")
