"""Groups without events, such as small sites. Their own effects have no estimate, and all the others do.

The likelihood rises for ever as such a group's rate falls to 0, and in the limit the group tells only about the marker.
The search stops near that limit, where the likelihood is flat along a few known directions and regular along the rest.

This is what a logistic regression calls *separation*. `flat_directions` finds those directions from the covariates
alone. A baseline *has a level* if it can absorb a constant factor, and so acts as an intercept.

This goes beyond the chapter. ``analysis.z`` is subjects by covariates, and ``analysis.cause`` is 0 for censoring or
else counts from 1. ``labels`` names each row of ``tidy()`` by a (part, term). The part "outcome" has a block for each
cause, which ends with its covariates. A matrix of ``directions``, or ``flat``, has a column for each flat direction,
as a change in the search's parameters.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from nonignorable._data.formulas import columns_in
from nonignorable._errors import listing
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.terms import prefixes

#: The variance that stands for "unknown" along a flat direction. Its interval spans every rate from none to certain.
_UNKNOWN_VARIANCE = 1e4
# The columns are scaled to a standard deviation of 1, and these allow for their rounding.
_ROUNDING = 1e-7  # A smaller change in a coefficient is none.
_RANK_TOLERANCE = 1e-10
_DECIMALS = 9  # Rows that agree so far are the same row.
# The linear program's changes are bounded, and a row counts as lowered if it falls by the second number. Their ratio
# lets it find a group that is set apart by a millionth of a standard deviation.
_MOST_CHANGE = 1e3
_LEAST_FALL = 1e-3


class Direction(NamedTuple):
    """A change in one cause's log rate that leaves alone everyone but subjects whose rate has run to 0."""

    cause: int  #: from 0
    level: float  #: the change in the log of the baseline
    covariates: np.ndarray  #: the change in their coefficients


def flat_directions(analysis: Analysis) -> list[Direction]:
    """A basis of all such changes. It is empty for most data."""
    z = analysis.z
    if not z.size:
        return []
    # If the baseline has a level, it acts as an intercept, and stands first.
    centre = z.mean(axis=0) if analysis.has_level else np.zeros(z.shape[1])
    scale = np.sqrt(((z - centre) ** 2).mean(axis=0))
    columns = (z - centre) / scale
    if analysis.has_level:
        columns = np.column_stack([np.ones(len(z)), columns])

    directions = []
    for cause in range(len(analysis.causes)):
        is_separated = _separated(columns, has_event=analysis.cause == cause + 1)
        if not is_separated.any():
            continue
        # Each change is one in the coefficients of the scaled columns, and is turned into one in those of z.
        for change in _unseen_by(columns[~is_separated]).T:
            change[np.abs(change) < _ROUNDING] = 0
            covariates = change[-z.shape[1] :] / scale
            level = change[0] - centre @ covariates if analysis.has_level else 0.0
            if abs(level) <= _ROUNDING:
                level = 0.0
            directions.append(Direction(cause, level, covariates))
    return directions


def across(matrix: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """An information or a covariance, projected on to the space at right angles to the columns of ``directions``."""
    if not directions.size:
        return matrix
    axes = np.linalg.qr(directions).Q
    projection = np.eye(len(axes)) - axes @ axes.T
    return projection @ matrix @ projection


def with_unit_curvature(information: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The information, with a curvature of 1 along the columns of ``directions``, so that it has an inverse."""
    if not directions.size:
        return information
    axes = np.linalg.qr(directions).Q
    return across(information, directions) + axes @ axes.T


def with_unknown_variance(cov: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """A covariance, widened so that a forecast which depends on the ``flat`` directions has no useful limits."""
    return cov + _UNKNOWN_VARIANCE * flat @ flat.T


def undetermined(analysis: Analysis, labels: list[tuple[str, str]], directions: list[Direction]) -> np.ndarray:
    """Whether each reported parameter changes along some direction."""
    is_unknown = np.zeros(len(labels), dtype=bool)
    parts = np.array([part for part, _ in labels])
    effects_by_cause = np.flatnonzero(parts == "outcome").reshape(len(analysis.causes), -1)
    for direction in directions:
        covariates = effects_by_cause[direction.cause, -len(direction.covariates) :]
        is_unknown[covariates] |= direction.covariates != 0
        if direction.level:
            prefix = prefixes(analysis.causes)[direction.cause]
            # A constant factor changes a parametric baseline's alpha1, or else every value of log r0.
            is_level = [term.startswith((f"{prefix}log(alpha1)", f"{prefix}log(r0)")) for _, term in labels]
            is_unknown |= (parts == "baseline") & is_level
    return is_unknown


def problem(analysis: Analysis, labels: list[tuple[str, str]], directions: list[Direction]) -> str:
    """The warning, which names the terms that are undetermined and every group without events."""
    is_unknown = undetermined(analysis, labels, directions)
    terms = [term for (part, term), unknown in zip(labels, is_unknown, strict=True) if unknown and part == "outcome"]
    sentences = [
        f"The data do not determine the effect of {listing(terms)}. It may separate those who have the event from "
        "those who do not."
    ]
    for cause in dict.fromkeys(direction.cause for direction in directions):
        of_cause = f" of {analysis.causes[cause]!r}" if len(analysis.causes) > 1 else ""
        sentences += [f"There is no event{of_cause} where {group}." for group in _without_events(analysis, cause)]
    if analysis.se == "bootstrap":
        sentences.append('The other estimates stand, and se="information" gives their errors.')
    else:
        sentences.append("The other estimates and their standard errors stand.")
    sentences.append("To estimate every term, merge each such group with another, or take the covariate out.")
    return " ".join(sentences)


def _separated(columns: np.ndarray, has_event: np.ndarray) -> np.ndarray:
    """The subjects whose rate can be lowered without changing that of any event, and without raising any other."""
    is_separated = np.zeros(len(columns), dtype=bool)
    free = _unseen_by(columns[has_event])
    if not free.size:
        return is_separated
    from scipy import sparse  # These are slow to import, and most fits do not need them.
    from scipy.optimize import linprog

    # The columns of `free` are the changes of coefficients that leave every event's rate alone. A mixture u of them
    # changes the log rate of another subject by row @ u. A linear program lowers as many distinct rows as it can:
    # maximise the sum of the falls, where row @ u + fall <= 0 and 0 <= fall <= 1. Its variables are u and the falls.
    rounded = (columns[~has_event] @ free).round(_DECIMALS)
    distinct, row_of_subject = np.unique(rounded, axis=0, return_inverse=True)
    n_rows, n_free = distinct.shape
    solution = linprog(
        c=np.append(np.zeros(n_free), -np.ones(n_rows)),
        A_ub=sparse.hstack([sparse.csr_array(distinct), sparse.eye_array(n_rows)]),
        b_ub=np.zeros(n_rows),
        bounds=[(-_MOST_CHANGE, _MOST_CHANGE)] * n_free + [(0, 1)] * n_rows,
    )
    if solution.success:
        is_lowered = solution.x[n_free:] > _LEAST_FALL
        is_separated[~has_event] = is_lowered[row_of_subject.ravel()]
    return is_separated


def _unseen_by(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the changes of coefficients which none of these rows would notice."""
    # QR's triangle has the same null space as the rows, and is small however many they are.
    return null_space(np.linalg.qr(rows, mode="r"), rcond=_RANK_TOLERANCE)


def _without_events(analysis: Analysis, cause: int) -> list[str]:
    """For each covariate that has some, its values at which nobody has the event."""
    covariates = analysis.covariates
    assert covariates is not None
    # The columns that are factors, either as they stand or within an expression such as C(site).
    in_factors = set()
    for label in covariates.categories:
        in_factors.update([label] if label in covariates.columns else columns_in(label))

    has_event = pd.Series(analysis.cause == cause + 1)
    groups = []
    for name in covariates.columns:
        column = analysis.histories.constants[name]
        is_grouping = name in in_factors or column.nunique() == 2
        any_event = has_event.groupby(column, observed=True).any()
        if is_grouping and not any_event.all():
            values = [f"{value:g}" if isinstance(value, float) else value for value in any_event.index[~any_event]]
            groups.append(f"{name!r} is {listing(values, len(values))}")
    return groups
