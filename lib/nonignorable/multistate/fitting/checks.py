"""What the data can say against the curves. The checks that concern the product integral are in product_checks.py.

``check(name, value, passed, advice)`` makes one row of the table that ``Result.check`` shows. A failure may have a
*remedy*, the options that repair it, and a *move*, the largest shift that a repair makes in the probabilities that the
fit reports (`Reported`), in standard errors. It warns if the move is large, or if it is ``at_risk``, which by default
means that no move was measured. A *group* is the units of the marginal curves, or those for a value of the covariate.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, Move, check
from nonignorable.multistate.fitting import hypotheses, moves, product_checks
from nonignorable.multistate.fitting.bands import Bands
from nonignorable.multistate.fitting.estimation import Fitted, estimate
from nonignorable.multistate.fitting.inspections import quantiles
from nonignorable.multistate.fitting.moves import Reported
from nonignorable.multistate.fitting.units import FINEST_GRID, Units
from nonignorable.multistate.maths.bandwidth import plug_in

# The limits below are our own judgement. The study multistate-warnings records how they do on other designs.
LEVEL = 0.01  #: of each test, so that a sound fit seldom fails any
_N_BANDS = 6  # of time, in the search for a share that falls
_NEGLIGIBLE_FALL = 0.01  # in probability, of a raw share: it is lost in rounding to a percentage
_LARGE_CHANGE = 0.1  # in probability, from another bandwidth: it would change the look of a figure
#: A column has a far outlier if its range is over this many bandwidths, and over this many interquartile ranges too.
#: The plug-in rule bins the whole range, so the middle half of the values then shares about 4 bins or fewer.
_FAR = 100
_FENCE = 10  # interquartile ranges from the median, within which a value is no outlier


class _Fall(NamedTuple):
    """The clearest fall, from an earlier band of time to a later one, in the share that has entered a state."""

    p: float  #: one-sided, and not yet adjusted for the search
    words: str  #: such as "'severe' falls with time, from 0.40 to 0.30"


def quick(fitted: Fitted) -> Iterator[Check]:
    """The checks that can warn, which a fit makes by default. One that looks at several groups gives the worst."""
    reported = Reported.of(fitted)
    yield _shares_rise(fitted, reported)
    if fitted.units.method == "product":
        yield product_checks.straying(reported)
        yield product_checks.start(fitted.units, reported)
        yield product_checks.clusters_near_typical_time(fitted.units, reported)
    yield _no_outlying_time(fitted, reported)

    covariate = fitted.covariate
    if covariate is not None and covariate.h is not None and fitted.analysis.covariate_bandwidth is None:
        yield _no_outlier(covariate.name, covariate.values, covariate.h, "covariate_bandwidth", fitted, reported)


def further(fitted: Fitted) -> Iterator[Check]:
    """The rest of the chapter's checklist. These describe the data or the user's choices, and are never warnings."""
    units = fitted.units
    reported = Reported.of(fitted)
    if units.method == "direct":
        yield product_checks.clusters_near_typical_time(units, reported)
    yield _bandwidth_matters_little(units)
    sizes_vary = np.ptp(np.bincount(units.cluster)) > 0
    if sizes_vary:
        yield _cluster_size(fitted, reported)


def _shares_rise(fitted: Fitted, reported: Reported) -> Check:
    """Whether the raw share that has entered a state is lower in a later band, by Bonferroni's rule over all pairs."""
    # The groups of a continuous covariate overlap, so only its marginal curves are tested.
    groups = reported.groups if fitted.h is None else {"": fitted.units}
    falls = []
    n_tests = 0
    for where, units in groups.items():
        bands = Bands.of(units, _N_BANDS)
        for k in range(1, len(fitted.tree)):
            falls.append(_clearest_fall(bands, fitted.tree.beyond(k), f"{fitted.tree.names[k]!r}{where}"))
            n_tests += math.comb(len(bands), 2)

    clearest = min(falls)  # tuples are compared by their first field, which is p
    p = min(1.0, clearest.p * max(n_tests, 1))
    passed = p >= LEVEL
    advice = (
        f"The share that has entered the state {clearest.words} ({p_text(p)}), and the curves cannot. Check the order "
        "of states and the direction of time. If units recover, merge the states that they move between; if they are "
        "lost, add them as rows. If those seen late differ in some other way, fit each kind apart."
    )
    # No option repairs this, so the move is to the local averages Y, which are free to fall.
    move = None if passed else reported.move_to(reported.by(moves.local_shares))
    return check("no share that has entered a state falls with time (p)", p, passed, advice, move=move)


def _clearest_fall(bands: Bands, has_entered: np.ndarray, name: str) -> _Fall:
    """Student's test of every pair of bands, for the share in the states that ``has_entered`` marks."""
    share = bands.share(has_entered)
    largest_fall = (np.maximum.accumulate(share) - share).max()
    if largest_fall <= _NEGLIGIBLE_FALL:
        return _Fall(1.0, "")

    influence = bands.influence(has_entered)  # clusters by bands
    covariance = influence.T @ influence
    one_cluster = np.square(bands.cluster_shares).sum(axis=0)  # by band: one over the effective number of clusters
    variance = moves.allow_for_few_clusters(covariance.diagonal(), one_cluster)

    # In these tables the row is the earlier band, and the column is the later.
    fall = np.triu(share[:, None] - share)
    variance_of_fall = variance[:, None] + variance - 2 * covariance
    z = fall / np.sqrt(variance_of_fall)
    early, late = np.unravel_index(z.argmax(), z.shape)
    df = max(1 / one_cluster[early] + 1 / one_cluster[late] - 2, 1)  # as in a two-sample t test
    p = float(stdtr(df, -z[early, late]))  # stdtr is Student's distribution function
    return _Fall(p, f"{name} falls with time, from {share[early]:.2f} to {share[late]:.2f}")


def _no_outlying_time(fitted: Fitted, reported: Reported) -> Check:
    """`_no_outlier` for the times. It has no remedy if even the finest grid has steps longer than the bandwidth."""
    analysis = fitted.analysis
    inspections = fitted.units.inspections
    row = _no_outlier(analysis.time, inspections.time, fitted.units.b, "bandwidth", fitted, reported)
    if row.passed:
        return row

    needed_bandwidth = analysis.bandwidth or _bandwidth_without_outliers(inspections.time)
    if inspections.last - inspections.first > FINEST_GRID * needed_bandwidth:
        advice = (
            f"Column {analysis.time!r} runs from {inspections.first:g} to {inspections.last:g}, so far beyond most of "
            "its values that the curves cannot resolve them. Look for a code that means missing, or take logs."
        )
        return check(row.check, row.value, False, advice, at_risk=True)
    if analysis.bandwidth is not None:  # the outlier could only have misled the plug-in rule, which was not used
        return check(row.check, row.value, True, "")
    return row


def _no_outlier(
    column: Hashable, values: np.ndarray, bandwidth: float, option: str, fitted: Fitted, reported: Reported
) -> Check:
    """Whether a column is free of values so far out that they mislead the plug-in rule, which bins the whole range.

    The remedy sets ``option``, the name of a bandwidth, to what the rule gives without the outliers.
    """
    name = f"{column} has no far outlier (range, in bandwidths)"
    whole_range = np.ptp(values)
    in_bandwidths = whole_range / bandwidth
    if in_bandwidths <= _FAR:
        return check(name, in_bandwidths, True, "")
    interquartile_range = np.ptp(quantiles(values, [0.25, 0.75]))
    if interquartile_range == 0 or whole_range <= _FAR * interquartile_range:
        return check(name, in_bandwidths, True, "")

    advice = (
        f"Column {column!r} runs from {values.min():g} to {values.max():g}, far beyond most of its values, so the "
        "plug-in bandwidth is unreliable. Look for a code that means missing, take logs, or give a bandwidth."
    )
    remedy = {option: _bandwidth_without_outliers(values)}
    return check(name, in_bandwidths, False, advice, remedy=remedy, move=_move_by_refit(remedy, fitted, reported))


def _bandwidth_without_outliers(values: np.ndarray) -> float:
    """The plug-in bandwidth of all but the far outliers, to three digits."""
    first_quartile, median, third_quartile = quantiles(values, [0.25, 0.5, 0.75])
    is_inside = np.abs(values - median) <= _FENCE * (third_quartile - first_quartile)
    return float(f"{plug_in(values[is_inside]):.3g}")


def _bandwidth_matters_little(units: Units) -> Check:
    """How far the marginal curves move if the bandwidth is halved or doubled."""
    times = units.inspections.quantiles(product_checks.TYPICAL_TIMES)
    others = np.array([units.occupation(times, b) for b in (units.b / 2, units.b * 2)])
    change = float(np.abs(others - units.occupation(times)).max())
    advice = f"Halving or doubling bandwidth changes a probability by {change:.2f}. Report only what survives both."
    name = "the bandwidth matters little (largest change in probability)"
    return check(name, change, change <= _LARGE_CHANGE, advice, at_risk=False)


def _cluster_size(fitted: Fitted, reported: Reported) -> Check:
    """Informative size without weights. It is a note at most: whoever turns them off has chosen whom to describe."""
    p = float(hypotheses.cluster_size(fitted.units, fitted.tree)["p"].iloc[0])  # the row for all the states together
    is_informative = p < LEVEL
    passed = fitted.analysis.is_weighted or not is_informative
    advice = (
        f"Cluster size is informative ({p_text(p)}), so these curves describe a typical unit of all those seen. For a "
        "typical cluster, use the weights."
    )
    remedy = {"weighting": "cluster"}
    move = None if passed else _move_by_refit(remedy, fitted, reported)
    return check("cluster size is weighted for, or is not informative (p)", p, passed, advice, remedy=remedy, move=move)


def _move_by_refit(remedy: Mapping[str, Any], fitted: Fitted, reported: Reported) -> Move:
    """How far the reported probabilities move when the analysis is fitted again with these options."""
    refitted = estimate(replace(fitted.analysis, **remedy))
    return reported.move_to(Reported.of(refitted).estimates)
