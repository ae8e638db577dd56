"""When the product integral and its smoothed bootstrap cannot be trusted. The remedy is always the direct curves.

See "Few early inspections" in the chapter. A *gap* is the product integral less the direct curve, and the curve
*strays* if its mean gap is both visible and beyond chance. The *effective number* of clusters is how many equally
weighted ones an average is worth. `Reported` has the fit's *groups*: the units of the marginal curves, and those for
some values of the covariate. It also measures the *move*, how far the remedy shifts their estimates in standard errors.
"""

from typing import NamedTuple

import numpy as np

from nonignorable._errors import listing
from nonignorable._inference.checks import Check, check
from nonignorable.multistate.fitting import moves
from nonignorable.multistate.fitting.bands import Bands
from nonignorable.multistate.fitting.moves import Reported
from nonignorable.multistate.fitting.units import Units

DIRECT = {"method": "direct"}
USE_DIRECT = "To repair it: fit.update(method='direct')"
TYPICAL_TIMES = (0.1, 0.25, 0.5, 0.75, 0.9)  #: quantiles of the inspections, which stop short of the edges

# The limits below are our own judgement. The study multistate-warnings records how they do on other designs.
#: In standard errors. The two estimators use the same data, so by chance they differ by much less than one.
_STRAY = 1.1
#: The same, where the product integral starts from fewer than `FEW_CLUSTERS` and so is suspect already.
_STRAY_FROM_FEW = 0.5
_SLIGHT_GAP = 0.025  # in probability, between the two estimators: it would hardly show in a figure
_N_BANDS = 3  # the estimators are compared over early, middle and late times
FEW_CLUSTERS = 3  #: effective clusters: with fewer, one patient decides an average
_FEW_TO_RESAMPLE = 15  # effective clusters: with fewer, the smoothed bootstrap covered too rarely in trial runs
_LOPSIDED = 0.5  # in bandwidths: how far from a time the mean of the inspections near it may lie
_DOUBTFUL_SHARE = 0.2  # of the times asked for: a whole curve nearly always has a few doubtful ones at its ends


class _Stray(NamedTuple):
    """A mean gap between the two estimators that is beyond chance. The largest has the greatest ``z``."""

    z: float  #: in standard errors
    state: int
    gap: float  #: in probability: the product integral less the direct curve


def straying(reported: Reported) -> Check:
    """The product integral against the direct curves, on average over all times and over each third of them."""
    largest_gap = 0.0
    strays = {}
    for where, units in reported.groups.items():
        gaps = _gaps_on_grid(units)
        own_largest = float(np.abs(gaps).max())
        largest_gap = max(largest_gap, own_largest)
        stray = _worst_stray(units, gaps) if own_largest > _SLIGHT_GAP else None
        if stray is not None:
            strays[where] = stray

    name = "the curves stay near the direct ones (largest gap)"
    if not strays:
        return check(name, largest_gap, True, "")
    where = max(strays, key=lambda group: strays[group].z)
    state = reported.tree.names[strays[where].state]
    advice = (
        f"The curve of the state {state!r}{where} strays from the data by {strays[where].gap:+.2f}. The product "
        "integral carries error forward from times with few inspections, above all from the earliest. The direct "
        "curves do not."
    )
    return _repaired_by_direct(name, largest_gap, False, advice, reported)


def start(units: Units, reported: Reported) -> Check:
    """Whether the product integral starts from several clusters."""
    clusters = _clusters_at_start(units)
    advice = (
        f"The product integral starts from the earliest inspections, which are worth only {clusters:.1f} clusters, and "
        "carries their error along. The direct curves do not."
    )
    name = "the curves start from several clusters (effective number)"
    return _repaired_by_direct(name, clusters, clusters >= FEW_CLUSTERS, advice, reported)


def clusters_near_typical_time(units: Units, reported: Reported) -> Check:
    """Whether there are enough clusters for the smoothed bootstrap. For the direct curves this is only a note."""
    times = units.inspections.quantiles(TYPICAL_TIMES)
    clusters = float(np.median(moves.effective_clusters(units, times)))
    name = "many clusters lie near a typical time (effective number)"
    cause = f"The inspections near a typical time are worth only {clusters:.1f} clusters."
    if units.method == "direct":
        advice = f"{cause} The intervals allow for that, and are wide."
        return check(name, clusters, clusters >= FEW_CLUSTERS, advice, at_risk=False)
    advice = f"{cause} The direct curves and their intervals allow for so few."
    return _repaired_by_direct(name, clusters, clusters >= _FEW_TO_RESAMPLE, advice, reported)


def doubtful_intervals(units: Units, times: np.ndarray) -> str | None:
    """A warning's text, if the smoothed bootstrap is apt to cover too rarely at many of these times."""
    times = units.inspections.clip(times)
    edges = units.edges_around(times)  # between waves of inspections, an interval rests on those at both waves
    is_doubtful = _is_hard_to_resample(units, edges.before)
    if edges.in_gap.any():
        is_doubtful |= _is_hard_to_resample(units, edges.after)
    if is_doubtful.mean() < _DOUBTFUL_SHARE:
        return None
    rounded = [float(f"{time:.4g}") for time in times[is_doubtful]]
    return (
        f"Near the times {listing(rounded)}, few clusters were inspected, or most of them to one side, so these "
        f"intervals may cover too rarely. The direct intervals allow for both. {USE_DIRECT}"
    )


def _is_hard_to_resample(units: Units, times: np.ndarray) -> np.ndarray:
    """Whether few clusters were inspected near each time, or most of them to one side of it."""
    is_thin = units.clusters_near(times, units.b) < _FEW_TO_RESAMPLE
    mean_time_nearby = units.local_mean(units.time[:, None], units.b, times).ravel()
    is_lopsided = np.abs(mean_time_nearby - times) > _LOPSIDED * units.b
    times_are_heaped = np.isfinite(units.smoothing.start)  # it is -inf unless the times come in separate heaps
    if not times_are_heaped:  # a heap at either end is no edge of the data
        distance_to_edge = np.minimum(times - units.inspections.first, units.inspections.last - times)
        is_lopsided |= distance_to_edge < units.b
    return is_thin | is_lopsided


def _repaired_by_direct(name: str, value: float, passed: bool, advice: str, reported: Reported) -> Check:
    move = None if passed else reported.move_to_direct
    return check(name, value, passed, advice, remedy=DIRECT, move=move)


def _clusters_at_start(units: Units) -> float:
    """How many equally weighted clusters the product integral starts from."""
    start_time = max(units.inspections.first, units.smoothing.start)  # later than the first only for heaped times
    return float(moves.effective_clusters(units, np.array([start_time])).item())


def _gaps_on_grid(units: Units) -> np.ndarray:
    """States by grid points: the product integral, less the differences of the shares that have entered."""
    occupation, entered = units.product_on_grid
    is_parent_of = np.arange(units.n_states)[:, None] == units.parent  # at [k, l]: whether l is a child of k
    entered_a_child = is_parent_of @ entered
    return occupation - (entered - entered_a_child)


def _worst_stray(units: Units, gaps: np.ndarray) -> _Stray | None:
    """Of the ``gaps`` averaged over some periods, the one furthest beyond chance, or None if chance explains them all.

    The periods are all of time, and then each of a few bands of time. A gap is measured against the standard error of
    the raw, unsmoothed share in its period.
    """
    bands = Bands.of(units, _N_BANDS)
    # Bands by periods. The first column takes the weighted mean of the bands, and each of the others picks one.
    to_periods = np.column_stack([bands.weight / bands.weight.sum(), np.eye(len(bands))])
    mean_gaps = _mean_in_bands(gaps, bands) @ to_periods  # states by periods
    is_visible = np.abs(mean_gaps) > _SLIGHT_GAP
    if not is_visible.any():
        return None

    one_cluster = np.square(bands.cluster_shares @ to_periods).sum(axis=0)  # one over the effective number
    z = np.zeros_like(mean_gaps)
    for k in np.flatnonzero(is_visible.any(axis=1)):
        influence = bands.influence(np.arange(units.n_states) == k) @ to_periods  # each cluster's part of the error
        # A share of 0 or 1 shows no variance, so each is given a further error of one cluster.
        standard_error = np.sqrt(np.square(influence).sum(axis=0) + one_cluster**2)
        z[k] = np.where(is_visible[k], np.abs(mean_gaps[k]) / standard_error, 0)

    if z.max() <= _STRAY_FROM_FEW:
        return None
    if z.max() <= _STRAY and _clusters_at_start(units) >= FEW_CLUSTERS:
        return None
    state, period = np.unravel_index(z.argmax(), z.shape)
    return _Stray(float(z.max()), int(state), float(mean_gaps[state, period]))


def _mean_in_bands(on_grid: np.ndarray, bands: Bands) -> np.ndarray:
    """States by bands: the mean of some curves on the grid, weighted by where the band's units were inspected."""
    units = bands.units
    cell = bands.of_point * units.grid_size + units.nearest_grid_point()  # in a flat table of bands by grid points
    weight = np.bincount(cell, units.u_by_point, len(bands) * units.grid_size).reshape(len(bands), units.grid_size)
    return on_grid @ weight.T / bands.weight
