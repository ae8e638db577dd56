"""Groups without events, such as small sites. Their own effects have no estimate, and all the others do.

The likelihood rises for ever as such a group's rate falls to 0, and in the limit the group tells only about the marker.
The search stops near that limit, where the likelihood is flat along a few known directions and regular along the rest.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from nonignorable._data.formulas import columns_in
from nonignorable._errors import listing
from nonignorable.joint.fitting.analysis import Analysis

#: The variance that stands for "unknown" along a flat direction. Its interval spans every rate from none to certain.
_UNKNOWN_VARIANCE = 1e4
_ROUNDING = 1e-7  # on columns that are scaled to a standard deviation of 1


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
    centre = z.mean(axis=0) * analysis.has_level
    scale = np.sqrt(((z - centre) ** 2).mean(axis=0))
    columns = np.column_stack([np.ones((len(z), int(analysis.has_level))), (z - centre) / scale])
    directions = []
    for cause in range(len(analysis.causes)):
        is_spared = _spared(columns, analysis.cause == cause + 1)
        if not is_spared.any():
            continue
        for change in _unseen_by(columns[~is_spared]).T:
            change[np.abs(change) < _ROUNDING] = 0
            covariates = change[-z.shape[1] :] / scale
            level = change[0] - centre @ covariates if analysis.has_level else 0.0
            directions.append(Direction(cause, level if abs(level) > _ROUNDING else 0.0, covariates))
    return directions


def across(matrix: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """An information or a covariance, less all that lies along the columns of ``flat``."""
    if not flat.size:
        return matrix
    axes = np.linalg.qr(flat)[0]
    projection = np.eye(len(axes)) - axes @ axes.T
    return projection @ matrix @ projection


def held(information: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The information, with a curvature of 1 along the columns of ``flat``, so that it has an inverse."""
    axes = np.linalg.qr(flat)[0]
    return across(information, flat) + axes @ axes.T


def released(cov: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The inverse of `held`, widened so that a forecast which depends on the flat directions has no useful limits."""
    return cov + _UNKNOWN_VARIANCE * flat @ flat.T


def undetermined(analysis: Analysis, labels: list[tuple[str, str]], directions: list[Direction]) -> np.ndarray:
    """Whether each reported parameter changes along some direction."""
    is_unknown = np.zeros(len(labels), dtype=bool)
    parts = np.array([part for part, _ in labels])
    effects = np.flatnonzero(parts == "outcome").reshape(len(analysis.causes), -1)
    for direction in directions:
        is_unknown[effects[direction.cause, -len(direction.covariates) :]] |= direction.covariates != 0
        if direction.level:
            start = f"{analysis.causes[direction.cause]}: " if len(analysis.causes) > 1 else ""
            is_level = [term.startswith((f"{start}log(alpha1)", f"{start}log(r0)")) for _, term in labels]
            is_unknown |= (parts == "baseline") & is_level
    return is_unknown


def problem(analysis: Analysis, labels: list[tuple[str, str]], directions: list[Direction]) -> str:
    """The warning, which names the terms that are undetermined and every group without events."""
    is_unknown = undetermined(analysis, labels, directions)
    terms = [term for (part, term), unknown in zip(labels, is_unknown, strict=True) if unknown and part == "outcome"]
    groups = []
    for cause in dict.fromkeys(direction.cause for direction in directions):
        of_cause = f" of {analysis.causes[cause]!r}" if len(analysis.causes) > 1 else ""
        groups += [f"There is no event{of_cause} where {group}." for group in _without_events(analysis, cause)]
    errors = 'The other estimates stand, and se="information" gives their errors.'
    if analysis.se != "bootstrap":
        errors = "The other estimates and their standard errors stand."
    return " ".join([
        f"The data do not determine the effect of {listing(terms)}. It may separate those who have the "
        "event from those who do not.",
        *groups,
        errors,
        "To estimate every term, merge each such group with another, or take the covariate out.",
    ])  # fmt: skip


def _spared(columns: np.ndarray, has_event: np.ndarray) -> np.ndarray:
    """The subjects whose rate can be lowered without changing that of any event, and without raising any other."""
    is_spared = np.zeros(len(columns), dtype=bool)
    free = _unseen_by(columns[has_event])
    if not free.size:
        return is_spared
    from scipy import sparse
    from scipy.optimize import linprog

    # A linear program lowers as many distinct rows as it can. Each has a slack, which reaches 1 if the row is lowered.
    changes, row = np.unique((columns[~has_event] @ free).round(9), axis=0, return_inverse=True)
    n_rows, n_free = changes.shape
    solved = linprog(
        c=np.append(np.zeros(n_free), -np.ones(n_rows)),
        A_ub=sparse.hstack([sparse.csr_array(changes), sparse.eye_array(n_rows)]),
        b_ub=np.zeros(n_rows),
        bounds=[(-1e3, 1e3)] * n_free + [(0, 1)] * n_rows,
    )
    if solved.success:
        is_spared[~has_event] = (solved.x[n_free:] > 1e-3)[row.ravel()]
    return is_spared


def _unseen_by(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the changes of coefficients which none of these rows would notice."""
    return null_space(np.linalg.qr(rows, mode="r"), rcond=1e-10)


def _without_events(analysis: Analysis, cause: int) -> list[str]:
    """For each covariate that has some, its values at which nobody has the event."""
    assert analysis.covariates is not None
    has_event = pd.Series(analysis.cause == cause + 1)
    factors = [label for label in analysis.covariates.categories if label not in analysis.covariates.columns]
    groups = []
    for name in analysis.covariates.columns:
        column = analysis.histories.constants[name]
        is_factor = name in analysis.covariates.categories or any(name in columns_in(factor) for factor in factors)
        is_grouping = is_factor or column.nunique() == 2
        any_event = has_event.groupby(column, observed=True).any()
        if is_grouping and not any_event.all():
            values = [f"{value:g}" if isinstance(value, float) else value for value in any_event.index[~any_event]]
            groups.append(f"{name!r} is {listing(values, len(values))}")
    return groups
