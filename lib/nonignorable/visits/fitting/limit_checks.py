"""Whether the detection limits that a fit was given match its outcome.

Three slips are looked for: a limit given only in the rows that reached it, a limit on another scale than the outcome,
and a limit that was not given at all. The last two can leave a *pile*: many rows that share the most extreme value.

The *sample* is the visits with an outcome, and ``sample.rounding`` is the distance within which two outcomes count as
equal. A *remedy* is a change to the arguments of ``fit``, which the `Mover` tries, to see how far the estimates move.
See `checks` for where the thresholds come from.
"""

from typing import Any, NamedTuple

import numpy as np

from nonignorable._data.formulas import columns_in
from nonignorable._inference.checks import Check
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.sample import Sample

# The extreme value is a pile if this many rows, and this share of all, have it; and it is so many times as common as
# each of its nearest neighbours.
_PILE_ROWS = 5
_PILE_SHARE = 0.01
_PILE_MULTIPLE = 2
_PILE_NEIGHBOURS = 3

_FAR_OFF = 30  # a limit so many of the outcome's ranges away from it must be on another scale
_RUNS_PAST = 0.01  # the share of rows whose fitted value may lie beyond a pile


class _Side(NamedTuple):
    """One limit, seen as a lower limit. For the upper one, every sign is turned."""

    name: str  #: "lower" or "upper"
    sign: int  #: which turns a value back
    y: np.ndarray
    limit: np.ndarray  #: by row, and minus infinity where there is none
    fitted: np.ndarray  #: quantiles by rows, not clipped at the limit


class _Doubt(NamedTuple):
    advice: str
    remedy: dict[str, Any]  #: empty if the data must be mended


def limits_match(fit: Estimates, mover: Mover) -> Check:
    """One check for both limits."""
    sample = fit.analysis.sample
    fitted = sample.fitted(fit.b)
    lower = _Side("lower", sign=1, y=sample.y, limit=sample.lower, fitted=fitted)
    upper = _Side("upper", sign=-1, y=-sample.y, limit=-sample.upper, fitted=-fitted)
    advice = []
    remedy: dict[str, Any] = {}
    for side in (lower, upper):
        doubt = _doubt(sample, side)
        if doubt is not None:
            advice.append(doubt.advice)
            remedy |= doubt.remedy
    return mover.check(
        "the limits match the outcome (share censored)",
        value=np.mean((sample.y == sample.lower) | (sample.y == sample.upper)),
        passed=not advice,
        advice=" ".join(advice),
        remedy=remedy,
    )


def _doubt(sample: Sample, side: _Side) -> _Doubt | None:
    """What is wrong with one limit, if anything."""
    if (side.y == side.limit).any():
        return _given_only_where_reached(sample, side)
    if np.isfinite(side.limit).any():
        return _given_on_another_scale(sample, side)
    return _not_given(sample, side)


def _given_only_where_reached(sample: Sample, side: _Side) -> _Doubt | None:
    """For a limit that some values reach. It is in doubt if no other row has one, and the fit comes down to it."""
    given_limits = side.limit[np.isfinite(side.limit)]
    n_reached = np.sum(side.y == side.limit)
    fit_reaches_it = (side.fitted <= given_limits.max() + sample.rounding).any()
    uncensored_rows_have_it = n_reached < len(given_limits)
    if n_reached < _PILE_ROWS or uncensored_rows_have_it or not fit_reaches_it:
        return None
    is_one_limit = np.ptp(given_limits) == 0
    return _Doubt(
        advice=(
            f"Only the censored rows have the {side.name} limit, which pushes the fit away from it. Give every row the "
            "limit of its assay, whether or not the value reached it."
        ),
        remedy={side.name: float(side.sign * given_limits.max())} if is_one_limit else {},
    )


def _given_on_another_scale(sample: Sample, side: _Side) -> _Doubt | None:
    """For a limit that no value reaches."""
    pile = _pile(side)
    is_untransformed = _is_value_of_raw_column(sample, side)
    is_far_off = side.y.min() - side.limit.max() > _FAR_OFF * np.ptp(side.y)
    if not (pile or is_untransformed or is_far_off):
        return None
    but_pile = f", but {pile}" if pile else ""
    extreme_value = float(side.sign * side.y.min())
    return _Doubt(
        advice=(
            f"No value of {sample.outcome!r} comes near the {side.name} limit, {side.sign * side.limit.max():g}"
            f"{but_pile}. Give the limit on the scale of the formula's outcome, as with {side.name}=np.log10(limit) "
            "for a log10, or leave it out if there is none."
        ),
        remedy={side.name: extreme_value if pile or is_untransformed else None},
    )


def _not_given(sample: Sample, side: _Side) -> _Doubt | None:
    """For a side without a limit. A pile there matters only if some fitted quantile runs past it."""
    pile = _pile(side)
    share_beyond = np.mean(side.fitted < side.y.min() - sample.rounding, axis=1).max()
    if pile is None or share_beyond <= _RUNS_PAST:
        return None
    extreme_value = float(side.sign * side.y.min())
    return _Doubt(
        advice=(
            f"{pile} of {sample.outcome!r}, and the fit runs past it. If that is a detection limit or a bound of the "
            f"scale, treating it as exact flattens the fit: pass {side.name}={extreme_value:.10g}."
        ),
        remedy={side.name: extreme_value},
    )


def _pile(side: _Side) -> str | None:
    """Words for the pile of rows at the extreme value, which is what a limit leaves. None if there is no pile."""
    values, counts = np.unique(side.y, return_counts=True)
    if len(values) <= 2:  # a yes or no is all piles, and has no limit
        return None
    n_at_extreme = counts[0]
    is_many = n_at_extreme >= max(_PILE_ROWS, _PILE_SHARE * len(side.y))
    stands_out = n_at_extreme > _PILE_MULTIPLE * counts[1 : 1 + _PILE_NEIGHBOURS].max()
    if not (is_many and stands_out):
        return None
    return f"{n_at_extreme:,} rows share the value {side.sign * values[0]:.10g}"


def _is_value_of_raw_column(sample: Sample, side: _Side) -> bool:
    """Whether the outcome is a function of one column, as in ``log(y)``, and that column takes the limit's value."""
    columns = columns_in(sample.outcome)
    if len(columns) != 1 or columns == [sample.outcome.strip("`")]:
        return False
    given_limits = side.sign * side.limit[np.isfinite(side.limit)]
    return bool(np.isin(given_limits, sample.rows.values(columns[0])).any())
