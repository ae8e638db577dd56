"""Choosing the general model's working scale from the data, and refusing a model that they cannot support.

The *general* model is that of the extensions page, with several markers or causes, slopes, areas or late entry.

The search does best if a change of 1 is large for every parameter. So each marker is centred and scaled, and the
columns of the survival model are centred at a ``reference`` and made uncorrelated. ``whiten`` does the latter, and its
matrix ``back`` turns working coefficients into the user's. Start at `model_of`.

The survival model's columns are the *associations* (the markers' values, slopes or areas) and then the covariates. A
*trajectory* is a marker's terms w(t), and a *naive* method has none, since it takes the readings as exact. An *elapsed*
analysis counts time from the start of the survival model. Theta holds the parameters on the working scale.
"""

from dataclasses import replace

import numpy as np

from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError
from nonignorable.joint.fitting import terms
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.general.association import Association, association_of, is_steep_at_zero
from nonignorable.joint.fitting.general.terms import Model
from nonignorable.joint.maths import markers

# Limits of cost, and both judgements. The covariance of 12 random effects already has 78 parameters.
MOST_RANDOM = 12
MOST_CAUSES = 6
#: Visits at which two markers were both measured, below which their errors count as uncorrelated. It is a judgement.
FEWEST_SHARED = 10
_ROUGH_NODES = 4  # For the integral over time, between one knot and the next. Enough for the size of an area.
# A column is redundant if no more than this share of its length is new. This is looser than the check in `whiten`,
# because a slope is a numerical derivative, whose rounding errors could pass for something new.
_REDUNDANT = 1e-8


def model_of(analysis: Analysis) -> tuple[Model, np.ndarray]:
    """The model of an elapsed analysis, and the markers' part of theta from a rough fit of them alone."""
    _check_size(analysis)
    model = _with_scaled_markers(analysis)

    # The survival model's columns are scaled as they stand at the end of follow-up, on the rough fit's paths.
    data = model.follow_up(analysis.histories, end=analysis.end, cause=analysis.cause, size=_ROUGH_NODES, graded=False)
    marker_theta = np.empty(0)
    coefficients = np.ones((len(analysis.end), 1))  # subjects by terms
    if data.measurements is not None:  # A naive method has no marker model to fit.
        marker_theta = markers.start(data.measurements)
        # The chapter's gamma + m_i on the working scale, with the markers' centring undone.
        coefficients = markers.posterior(data.measurements, marker_theta).centre + model.origin_coefficients

    # A value is w(t) @ coefficients, and a slope or area has the derivative or integral of w in place of w. Each row of
    # data.x is one entry of such a vector, by time node. Multiply it by the subject's coefficient of that term, and add
    # up the products that are members of the same association. In a naive fit it is the reading itself, times 1.
    last_nodes = data.starts[1:] - 1  # Each subject's last node is their end of follow-up.
    products = data.x[:, last_nodes].T * coefficients[:, model.columns.term]
    associations = products @ model.columns.membership  # subjects by associations
    was_at_risk = analysis.end > 0
    at_end = np.column_stack([associations, data.z])[was_at_risk]

    # Centring multiplies every rate by one constant, so it is done only if the baseline can absorb such a factor.
    reference = at_end.mean(axis=0) if analysis.has_level else np.zeros(at_end.shape[1])
    _refuse_redundant(at_end, reference, model.effect_names)
    _, back = whiten(at_end - reference, model.effect_names, "survival model")
    return replace(model, reference=reference, back=back), marker_theta


def _with_scaled_markers(analysis: Analysis) -> Model:
    """The model with each marker scaled as (y - origin) / unit. `model_of` fills in ``reference`` and ``back``."""
    y = analysis.histories.y
    baselines = [_baseline(analysis, cause) for cause in range(len(analysis.causes))]
    associations = [association_of(marker, analysis.rows) for marker in analysis.markers]
    typical_time = baselines[0].unit  # The median time of the first cause's events.
    origins = np.nanmean(y, axis=0)  # Of the markers' scales, not of time.
    trajectories = []
    for k, association in enumerate(associations):
        if analysis.is_naive:
            _refuse_without_path(association, analysis.method)
            continue
        trajectory = _trajectory(analysis, k, association, typical_time)
        trajectories.append(trajectory)
        if not trajectory.constant.any():  # A path without an intercept cannot be centred.
            origins[k] = 0.0
    return Model(
        method=analysis.method,
        odds=analysis.link == "odds",
        baselines=tuple(baselines),
        trajectories=tuple(trajectories),
        associations=tuple(associations),
        origins=origins,
        units=np.nanstd(y, axis=0),
        pairs=_correlated_pairs(analysis),
        covariates=analysis.covariates,
        reference=np.empty(0),
        back=np.empty((0, 0)),
    )


def _baseline(analysis: Analysis, cause: int) -> terms.Baseline:
    """The baseline of one cause, which is numbered from 0. In ``analysis.cause`` they start at 1, as 0 is censored."""
    try:
        return terms.baseline_of(analysis, analysis.end[analysis.cause == cause + 1])
    except DataError as error:
        if len(analysis.causes) == 1:
            raise
        name = analysis.causes[cause]
        raise DataError(f"{error} Each cause has its own baseline, and this is about {name!r}.") from None


def _trajectory(analysis: Analysis, k: int, association: Association, typical_time: float) -> terms.Trajectory:
    """Marker ``k``'s working terms, from the rows in which it was measured."""
    marker = analysis.markers[k]
    is_seen = ~np.isnan(analysis.histories.y[:, k])
    try:
        trajectory = terms.trajectory(replace(marker, x=marker.x[is_seen]), analysis.time)
    except DataError as error:
        raise DataError(f"{error} This is for the rows in which {marker.name!r} was measured.") from None
    if "slope" in association.kinds and is_steep_at_zero(trajectory, analysis.histories, typical_time):
        raise DataError(
            f"The slope of {marker.name!r} grows without bound towards time 0, and so would the rate of events. "
            f"Shift the time inside a logarithm or root, as in log({analysis.time} + 1)."
        )
    return trajectory


def _correlated_pairs(analysis: Analysis) -> np.ndarray:
    """2 by pairs: the numbers of the markers that were measured together often enough to correlate their errors."""
    if analysis.errors != "correlated":
        return np.empty((2, 0), dtype=int)
    seen = (~np.isnan(analysis.histories.y)).astype(float)
    shared_visits = np.triu(seen.T @ seen, k=1)  # Entry (j, k), for j < k, counts the visits that have both markers.
    return np.array(np.nonzero(shared_visits >= FEWEST_SHARED))


def _check_size(analysis: Analysis) -> None:
    """Refuse EM, and a model with too many random effects or causes."""
    if analysis.method == "em":
        raise ValueError(
            'method="em" is the paper\'s, for the value of one marker, one kind of event and no late entry. '
            'Use method="direct", which finds the same maximum.'
        )
    q = sum(max(len(marker.random_names), 1) for marker in analysis.markers)  # A naive marker counts as 1.
    if q > MOST_RANDOM:
        raise DataError(
            f"There are {q} random effects in all, and the limit is {MOST_RANDOM}. Use fewer markers, or name fewer "
            f'random terms, as in random="1" or random="1 + {analysis.time}".'
        )
    if len(analysis.causes) > MOST_CAUSES:
        raise DataError(f"There are {len(analysis.causes)} causes, and the limit is {MOST_CAUSES}. Merge the rarest.")


def _refuse_without_path(association: Association, method: str) -> None:
    if set(association.kinds) != {"value"}:
        raise ValueError(f'method={method!r} has no path to take a slope or area of. Use method="two_stage".')


def _refuse_redundant(columns: np.ndarray, reference: np.ndarray, names: list[str]) -> None:
    """Refuse a column of the survival model that adds nothing to those before it."""
    if len(columns) <= len(names):  # `whiten` says that there are too few subjects.
        return
    # The diagonal of QR's triangle is the length of what each column adds to those before it.
    length_of_new_part = np.abs(np.diag(np.linalg.qr(columns - reference, mode="r")))
    redundant = np.flatnonzero(length_of_new_part <= _REDUNDANT * np.linalg.norm(columns, axis=0))
    if len(redundant):
        raise DataError(
            f"In the survival model, the term {names[redundant[0]]!r} is the same for everyone, or repeats the terms "
            "before it. Take it out. A slope differs between subjects only if a term in time is among the random ones."
        )
