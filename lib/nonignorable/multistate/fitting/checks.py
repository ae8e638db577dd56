"""What the data can say against the curves."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtr

from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, Move, check
from nonignorable.multistate.fitting import hypotheses, moves
from nonignorable.multistate.fitting.analysis import Analysis
from nonignorable.multistate.fitting.bands import Bands
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.estimation import estimate
from nonignorable.multistate.fitting.moves import Reported
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import FINEST_GRID, Units
from nonignorable.multistate.maths import direct
from nonignorable.multistate.maths.bandwidth import plug_in

DIRECT = {"method": "direct"}
USE_DIRECT = "To repair it: fit.update(method='direct')"
LEVEL = 0.01  #: of each test, so that a sound fit seldom fails any
#: In standard errors. The two estimators use the same data, so by chance they differ by much less than one.
_STRAY = 1.1
#: The same, where the product integral starts from fewer than `_FEW` effective clusters and so is suspect already.
_STRAY_FROM_FEW = 0.5
_FEW = 3  # effective clusters: with fewer, one patient decides an average
_FEW_TO_RESAMPLE = 15  # effective clusters: with fewer, the smoothed bootstrap covered too rarely in our pilots
_SLIGHT_GAP = 0.025  # in probability, between the two estimators: it would hardly show in a figure
_NEGLIGIBLE_FALL = 0.01  # in probability, of a raw share: it is lost in rounding to a percentage
_LARGE_CHANGE = 0.1  # in probability, from another bandwidth: it would change the look of a figure
_FAR = 100  # bandwidths, and interquartile ranges: over such a range, half the values share 4 of the plug-in's bins
_SPREAD_OF_TIMES = (0.1, 0.25, 0.5, 0.75, 0.9)  # quantiles, short of the edges
_FENCE = 10  # interquartile ranges from the median, within which a value is no outlier


def quick(analysis: Analysis, units: Units, covariate: Covariate | None) -> Iterator[Check]:
    """The checks that can warn. Each is made of the marginal curves and of every group's, and reports the worst."""
    reported = Reported.of(analysis.tree, units, covariate)
    is_continuous = covariate is not None and covariate.h is not None
    yield _rising({"": units} if is_continuous else reported.groups, reported)
    if units.method == "product":
        yield straying(reported)
        yield _start(units, reported)
        yield _clusters_near(units, reported)
    yield _compact_times(analysis, units, reported)
    if covariate is not None and covariate.h is not None and analysis.covariate_bandwidth is None:
        yield _compact(covariate.carried(units), covariate.h, covariate.name, "covariate_bandwidth", analysis, reported)


def further(analysis: Analysis, units: Units, covariate: Covariate | None) -> Iterator[Check]:
    """The rest of the chapter's checklist. These describe the data or the user's choices, and are never warnings."""
    reported = Reported.of(analysis.tree, units, covariate)
    if units.method == "direct":
        yield _clusters_near(units, reported)

    times = np.quantile(units.time, _SPREAD_OF_TIMES)
    p = units.occupation(times)
    change = max(float(np.abs(units.occupation(times, factor * units.b) - p).max()) for factor in (0.5, 2))
    advice = f"Halving or doubling bandwidth changes a probability by {change:.2f}. Report only what survives both."
    name = "the bandwidth matters little (largest change in probability)"
    yield check(name, change, change <= _LARGE_CHANGE, advice, at_risk=False)

    if np.ptp(np.bincount(units.cluster)) > 0:
        yield _size(analysis, units, reported)


def straying(reported: Reported) -> Check:
    """The product integral against the direct curves, on average over all times and over each third of them."""
    largest = 0.0
    findings = []
    for where, units in reported.groups.items():
        p, entered = units.product
        error = p - entered + (units.parent == np.arange(len(p))[:, None]) @ entered
        gap = float(np.abs(error).max())
        largest = max(largest, gap)
        if gap > _SLIGHT_GAP and (stray := _stray(units, error)):
            findings.append((*stray, where))
    name = "the curves stay near the direct ones (largest gap)"
    if not findings:
        return check(name, largest, True, "")
    _, state, gap, where = max(findings)
    advice = (
        f"The curve of the state {reported.tree.names[state]!r}{where} strays from the data by {gap:+.2f}. The product "
        "integral carries error forward from times with few inspections, above all from the earliest. The direct "
        "curves do not."
    )
    return _repaired_by_direct(name, largest, False, advice, reported)


def doubtful_intervals(units: Units, times: np.ndarray) -> str | None:
    """A warning's text, if the smoothed bootstrap is apt to cover too rarely at a fifth of these times or more."""
    times = np.clip(times, *units.span)
    is_doubtful = np.any([_is_hard_to_resample(units, edge) for edge in np.unique(units.around(times), axis=0)], axis=0)
    if is_doubtful.mean() < 0.2:
        return None
    return (
        f"Near the times {listing(float(f'{time:.4g}') for time in times[is_doubtful])}, few clusters were inspected, "
        "or most of them to one side, so these intervals may cover too rarely. The direct intervals allow for both. "
        f"{USE_DIRECT}"
    )


def _is_hard_to_resample(units: Units, times: np.ndarray) -> np.ndarray:
    is_thin = units.clusters_near(times, units.b) < _FEW_TO_RESAMPLE
    is_lopsided = np.abs(units.local_mean(units.time[:, None], units.b, times)[:, 0] - times) > 0.5 * units.b
    if np.isinf(units.start):  # a heap at either end is no edge
        is_lopsided |= np.minimum(times - units.span[0], units.span[1] - times) < units.b
    return is_thin | is_lopsided


def _start(units: Units, reported: Reported) -> Check:
    clusters = _clusters_at_start(units)
    advice = (
        f"The product integral starts from the earliest inspections, which are worth only {clusters:.1f} clusters, and "
        "carries their error along. The direct curves do not."
    )
    name = "the curves start from several clusters (effective number)"
    return _repaired_by_direct(name, clusters, clusters >= _FEW, advice, reported)


def _clusters_near(units: Units, reported: Reported) -> Check:
    near = float(np.median(moves.effective_clusters(units, np.quantile(units.time, _SPREAD_OF_TIMES))))
    name = "many clusters lie near a typical time (effective number)"
    cause = f"The inspections near a typical time are worth only {near:.1f} clusters."
    if units.method == "direct":
        return check(name, near, near >= _FEW, f"{cause} The intervals allow for that, and are wide.", at_risk=False)
    advice = f"{cause} The direct curves and their intervals allow for so few."
    return _repaired_by_direct(name, near, near >= _FEW_TO_RESAMPLE, advice, reported)


def _repaired_by_direct(name: str, value: float, passed: bool, advice: str, reported: Reported) -> Check:
    move = None if passed else reported.move_to_direct
    return check(name, value, passed, advice, remedy=DIRECT, move=move)


def _stray(units: Units, error: np.ndarray) -> tuple[float, int, float] | None:
    """The mean ``error`` that is furthest beyond chance, if any is: in standard errors, its state, and itself."""
    points = units.distinct[0]
    bands = Bands.of(units, 3)
    size = units.size
    nearest = ((points - points[0]) * ((size - 1) / (points[-1] - points[0])) + 0.5).astype(int)
    mass = np.bincount(bands.of_point * size + nearest, units.table[:-1].sum(axis=0), len(bands.starts) * size)
    mix = np.column_stack([bands.weight / bands.weight.sum(), np.eye(len(bands.starts))])  # all, and then each band
    gaps = error @ mass.reshape(-1, size).T / bands.weight @ mix
    z = np.zeros_like(gaps)
    for k in np.flatnonzero((np.abs(gaps) > _SLIGHT_GAP).any(axis=1)):
        least = np.square(bands.parts @ mix).sum(axis=0)  # one cluster's worth, for a share of 0 or 1
        variance = np.square(bands.influence(np.arange(len(gaps)) == k) @ mix).sum(axis=0) + least**2
        z[k] = np.abs(gaps[k]) * (np.abs(gaps[k]) > _SLIGHT_GAP) / np.sqrt(variance)
    if z.max() <= _STRAY_FROM_FEW or (z.max() <= _STRAY and _clusters_at_start(units) >= _FEW):
        return None
    state, part = np.unravel_index(z.argmax(), z.shape)
    return float(z.max()), int(state), float(gaps[state, part])


def _rising(groups: Mapping[str, Units], reported: Reported) -> Check:
    """Whether the raw share that has entered a state is lower in a later band, by Bonferroni's rule over all pairs."""
    falls = [fall for where, units in groups.items() for fall in _falls(units, reported.tree, where)]
    n_tests = sum(n_pairs for _, _, n_pairs in falls)
    least, finding, _ = min(falls)
    p = min(1.0, least * max(n_tests, 1))
    advice = (
        f"The share that has entered the state {finding} ({p_text(p)}), and the curves cannot. Check the order of "
        "states and the direction of time. If units recover, merge the states that they move between; if they are "
        "lost, add them as rows. If those seen late differ in some other way, fit each kind apart."
    )
    move = None if p >= LEVEL else reported.move_to(reported.by(moves.local_shares))
    return check("no share that has entered a state falls with time (p)", p, p >= LEVEL, advice, move=move)


def _falls(units: Units, tree: Tree, where: str) -> Iterator[tuple[float, str, int]]:
    """For each state: the least p-value of a fall between two bands, that fall in words, and the number of pairs."""
    bands = Bands.of(units, 6)
    n_pairs = len(bands.starts) * (len(bands.starts) - 1) // 2
    for name, inside in zip(tree.names[1:], direct.includes(tree.parent).T[1:], strict=True):
        share = bands.share(inside)
        if (np.maximum.accumulate(share) - share).max() <= _NEGLIGIBLE_FALL:
            yield 1.0, "", n_pairs
            continue
        influence = bands.influence(inside)
        few = np.square(bands.parts).sum(axis=0)  # one over the effective clusters
        cov = influence.T @ influence
        own = cov.diagonal() * (1 + few) + few**2 / 4
        z = np.triu(share[:, None] - share) / np.sqrt(own[:, None] + own - 2 * cov)
        early, late = np.unravel_index(z.argmax(), z.shape)
        p = float(stdtr(max(1 / few[early] + 1 / few[late] - 2, 1), -z[early, late]))
        yield p, f"{name!r}{where} falls with time, from {share[early]:.2f} to {share[late]:.2f}", n_pairs


def _compact_times(analysis: Analysis, units: Units, reported: Reported) -> Check:
    """As `_compact`. But no bandwidth helps if the outlier is so far away that the grid's steps are longer."""
    first, last = units.span
    row = _compact(units.time, units.b, analysis.time, "bandwidth", analysis, reported)
    if row.passed or last - first <= FINEST_GRID * (analysis.bandwidth or _bulk_bandwidth(units.time)):
        return row if analysis.bandwidth is None else check(row.check, row.value, True, "")
    advice = (
        f"Column {analysis.time!r} runs from {first:g} to {last:g}, so far beyond most of its values that the curves "
        "cannot resolve them. Look for a code that means missing, or take logs."
    )
    return check(row.check, row.value, False, advice, at_risk=True)


def _compact(
    values: np.ndarray, bandwidth: float, column: Hashable, option: str, analysis: Analysis, reported: Reported
) -> Check:
    """Outliers leave most values in a few of the plug-in rule's bins. The remedy is its answer without them."""
    low, high = values.min(), values.max()
    name = f"{column} has no far outlier (range, in bandwidths)"
    value = (high - low) / bandwidth
    if value <= _FAR or not 0 < _FAR * np.ptp(np.quantile(values, [0.25, 0.75])) < high - low:
        return check(name, value, True, "")
    advice = (
        f"Column {column!r} runs from {low:g} to {high:g}, far beyond most of its values, so the plug-in bandwidth "
        "is unreliable. Look for a code that means missing, take logs, or give a bandwidth."
    )
    remedy = {option: _bulk_bandwidth(values)}
    return check(name, value, False, advice, remedy=remedy, move=_refit_move(analysis, remedy, reported))


def _bulk_bandwidth(values: np.ndarray) -> float:
    """The plug-in bandwidth of all but the far outliers, to three digits."""
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    return float(f"{plug_in(values[np.abs(values - median) <= _FENCE * (third - first)]):.3g}")


def _size(analysis: Analysis, units: Units, reported: Reported) -> Check:
    """A note at most: whoever turns the weights off has chosen whom to describe."""
    p = float(hypotheses.cluster_size(units, analysis.tree)["p"].iloc[0])
    passed = analysis.is_weighted or not p < LEVEL
    advice = (
        f"Cluster size is informative ({p_text(p)}), so these curves describe a typical unit of all those seen. For a "
        "typical cluster, use the weights."
    )
    remedy = {"weighting": "cluster"}
    move = None if passed else _refit_move(analysis, remedy, reported)
    return check("cluster size is weighted for, or is not informative (p)", p, passed, advice, remedy=remedy, move=move)


def _refit_move(analysis: Analysis, remedy: Mapping[str, Any], reported: Reported) -> Move:
    return reported.move_to(Reported.of(analysis.tree, *estimate(replace(analysis, **remedy))).estimates)


def _clusters_at_start(units: Units) -> float:
    """How many equally weighted clusters the product integral starts from."""
    start = max(units.span[0], units.start)
    return float(moves.effective_clusters(units, np.array([start]))[0])
