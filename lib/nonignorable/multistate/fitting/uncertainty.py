"""From resampled curves to pointwise intervals, and to the differences between two groups.

At some times the data fix a curve only between two *extremes*, as in a gap between the waves of a survey. We call
such a time *open*. Its interval must take in the intervals of both extremes. So the arrays here have a column per
state, and three blocks of rows: one row for every time, then one for each open time's first extreme, and then one
for each open time's second.

See "Confidence intervals" in the chapter, which has the product integral's interval. The direct curves have Wilson's
interval, from the wild bootstrap's mean squared error. ``of`` is "occupation", "entry" or "exit". The *effective
number* of clusters is how many equally weighted ones a local average is worth. SciPy's ``ndtr`` and ``stdtr`` are the
normal and Student distribution functions, and ``ndtri`` and ``stdtrit`` are their inverses.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from nonignorable.multistate.fitting.resampling import Resampling, resample_curves
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import direct, gaps, smoothed_bootstrap

#: Isotonic regression overshoots at the last times, where it pools few clusters. Ten were enough in trial runs.
_LAST_CLUSTERS = 10
_ROUNDING = 1e-9  # a relative error in a sum of weights, or a spread of probabilities, that is only rounding
_N_SEEDS = 2**63  # a fresh seed is drawn from the integers that NumPy's int64 holds


class Errors(NamedTuple):
    """Curves, with their resamples and the truth from which those err. Each has the three blocks of rows."""

    estimate: np.ndarray  #: rows by states
    resampled: np.ndarray  #: resamples by rows by states
    centre: np.ndarray  #: rows by states
    clusters: np.ndarray  #: the effective number behind each row, as a column

    @property
    def deviations(self) -> np.ndarray:
        """Each resample's error, with the bias of smoothing left in."""
        return self.resampled - self.centre

    @property
    def variance(self) -> np.ndarray:
        """The mean squared error, enlarged since each cluster pulls the fit to itself and shrinks its residuals."""
        return _mean(self.deviations**2) * (1 + 1 / self.clusters)


def intervals(units: Units, of: str, times: np.ndarray, level: float, resampling: Resampling) -> dict[str, np.ndarray]:
    """The columns ``estimate, se, lower, upper, failed``, each as an array of times by states."""
    is_open = _is_open(units, of, times)
    errors = _errors(units, of, times, is_open, resampling)
    if units.method == "product":
        variance = _mean(errors.deviations**2)
        margin = smoothed_bootstrap.margin(errors.resampled.clip(0, 1), errors.centre.clip(0, 1), level)
        lower, upper = smoothed_bootstrap.limits(errors.estimate, margin)
    else:
        variance = errors.variance
        lower, upper = direct.limits(errors.estimate, variance, errors.clusters, level)
        is_known = _is_known(units, of)
        lower = np.where(is_known, errors.estimate, lower)
        upper = np.where(is_known, errors.estimate, upper)

    lower = _over_extremes(np.fmin, lower, is_open)
    upper = _over_extremes(np.fmax, upper, is_open)
    own = slice(len(times))  # the first block of rows
    return {
        "estimate": errors.estimate[own],
        "se": np.where(is_open[:, None], implied_error(lower, upper, level), np.sqrt(variance[own])),
        "lower": lower,
        "upper": upper,
        "failed": np.isnan(errors.deviations).sum(axis=0)[own],
    }


def implied_error(lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """The standard error that would give a normal interval of this width."""
    return (upper - lower) / (2 * ndtri((1 + level) / 2))


def differences(
    first: Units, second: Units, of: str, times: np.ndarray, *, level: float, simultaneous: bool, resampling: Resampling
) -> dict[str, np.ndarray]:
    """The columns ``estimate, lower, upper, failed, p`` of the first group less the second, each times by states.

    Both groups are refitted to the same resamples, so a cluster may have units in both. At an open time the difference
    runs from the least of the first less the most of the second, to the reverse.
    """
    if resampling.seed is None:  # the two groups must share one
        resampling = resampling._replace(seed=int(np.random.default_rng().integers(_N_SEEDS)))
    is_open = _is_open(first, of, times) | _is_open(second, of, times)
    of_first = _errors(first, of, times, is_open, resampling)
    of_second = _errors(second, of, times, is_open, resampling, most_first=True)  # to pair with the first's least
    estimate = of_first.estimate - of_second.estimate
    deviations = of_first.deviations - of_second.deviations

    variance = _mean(deviations**2) + _allowance(of_first) + _allowance(of_second)
    se = np.where(_is_known(first, of), np.nan, np.sqrt(variance))  # a known curve has no test
    df = _satterthwaite_df(of_first, of_second)
    p = 2 * stdtr(df, -np.abs(estimate) / se)
    tail = (1 - level) / 2
    if simultaneous:  # Westfall and Young's adjustment, by the smallest p-value in each resample
        least_p = _least_p_by_resample(deviations)
        # The adjustment may only widen the limits and raise p. The data count as one more resample.
        tail = min(tail, float(np.quantile(least_p, 1 - level)) / 2)
        adjusted = (1 + np.searchsorted(least_p, p, "right")) / (1 + len(least_p))
        p = np.maximum(p, adjusted)
    margin = np.nan_to_num(-stdtrit(df, tail) * se)  # 0 for a known curve

    own = slice(len(times))  # the first block of rows
    return {
        "estimate": estimate[own],
        "lower": _over_extremes(np.fmin, np.maximum(estimate - margin, -1), is_open),
        "upper": _over_extremes(np.fmax, np.minimum(estimate + margin, 1), is_open),
        "failed": np.isnan(deviations).sum(axis=0)[own],
        "p": _p_over_extremes(p, estimate, is_open),
    }


def _allowance(errors: Errors) -> np.ndarray:
    """What a group adds to the variance of a difference, for having few clusters.

    The first part is the mean squared error over the number of clusters, by which `Errors.variance` is enlarged too.
    The second is an error of half a cluster's weight, since a share of 0 or 1 shows no variance.
    """
    return errors.variance / (errors.clusters + 1) + (0.5 / errors.clusters) ** 2


def _satterthwaite_df(first: Errors, second: Errors) -> np.ndarray:
    """The degrees of freedom of the sum of two groups' variances, as in Welch's test."""
    first_variance = first.variance + _allowance(first)
    second_variance = second.variance + _allowance(second)
    first_part = first_variance**2 / direct.degrees_of_freedom(first.clusters)
    second_part = second_variance**2 / direct.degrees_of_freedom(second.clusters)
    return (first_variance + second_variance) ** 2 / (first_part + second_part)


def _least_p_by_resample(deviations: np.ndarray) -> np.ndarray:
    """Each resample's smallest pointwise p-value over all the rows and states, in increasing order."""
    centred = np.nan_to_num(deviations - _mean(deviations))
    z = np.abs(centred) / np.maximum(centred.std(axis=0), _ROUNDING)
    return np.sort(2 * ndtr(-z.max(axis=(1, 2))))


def _errors(
    units: Units, of: str, times: np.ndarray, is_open: np.ndarray, resampling: Resampling, most_first: bool = False
) -> Errors:
    """Resample the curves at ``times``, and their extremes at the open ones: the least first, unless ``most_first``."""
    edges = units.edges_around(times[is_open])
    ends = [] if of == "occupation" else [units.inspections.last, _safe_end(units)]
    needed_times = np.concatenate([times, edges.before, edges.after, ends])
    block_ends = np.cumsum([len(times), len(edges.before), len(edges.after)])

    def with_extremes(occupation: np.ndarray) -> np.ndarray:
        """From occupation probabilities at the needed times, to the curves in their three blocks of rows."""
        at_times, at_before, at_after, at_ends = np.split(occupation, block_ends, axis=-2)  # states come last
        if of == "occupation":
            own = at_times
            least, most = gaps.extremes(at_before, at_after, direct.includes(units.parent))
        else:  # these curves are divided by N_k at the end of time, so the earlier end makes them larger
            at_last, at_safe_end = np.split(at_ends, 2, axis=-2)
            own = units.entry_or_exit(of, at_times, p_end=at_last)
            least = units.entry_or_exit(of, at_before, p_end=at_last)
            most = units.entry_or_exit(of, at_after, p_end=at_safe_end)
        blocks = [own, most, least] if most_first else [own, least, most]
        return np.concatenate(blocks, axis=-2)

    curves = resample_curves(units, needed_times, resampling)
    clusters = units.clusters_near(units.inspections.clip(needed_times), units.pilot_bandwidth)
    near_times, near_before, near_after, _ = np.split(clusters, block_ends)
    near_edges = np.minimum(near_before, near_after)
    return Errors(
        estimate=with_extremes(units.occupation(needed_times)).clip(0, 1),
        resampled=with_extremes(curves.resampled),
        centre=with_extremes(curves.centre),
        clusters=np.concatenate([near_times, near_edges, near_edges])[:, None],
    )


def _is_open(units: Units, of: str, times: np.ndarray) -> np.ndarray:
    """Whether the data fix the curves only between two extremes, at each time.

    That is so in a gap between inspections. It is so at all times for entry and exit, if the share by which they are
    divided is known only to be no less than at `_safe_end`.
    """
    has_open_end = of != "occupation" and _safe_end(units) < units.inspections.last
    return units.edges_around(times).in_gap | has_open_end


def _safe_end(units: Units) -> float:
    """A time near the end, early enough to escape the overshoot of isotonic regression at the last inspections.

    It is the latest time from which `_LAST_CLUSTERS` clusters' worth of weight remain, or half the weight if less.
    The smoothed bootstrap resamples the last clusters, so for the product integral it is the last time itself.
    """
    if units.method == "product":
        return units.inspections.last
    weight_of_cluster = np.bincount(units.cluster, units.u)
    total = weight_of_cluster.sum()
    typical_weight = weight_of_cluster @ weight_of_cluster / total  # the total over the effective number of clusters
    late_weight = min(_LAST_CLUSTERS * typical_weight, total / 2)

    backwards = units.inspections.points[::-1]
    weight_since = np.cumsum(units.u_by_point[::-1])
    return float(backwards[weight_since.searchsorted(late_weight * (1 - _ROUNDING))])


def _at_open_times(values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """From the three blocks of rows, a stack of three tables of the open times: their own values and both extremes."""
    own, extremes = np.split(values, [len(is_open)])
    first_extreme, second_extreme = np.split(extremes, 2)
    return np.stack([own[is_open], first_extreme, second_extreme])


def _over_extremes(outermost: np.ufunc, values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """A row for each time. At an open time it is the ``outermost`` of its own value and those of its extremes."""
    by_time = values[: len(is_open)].copy()
    by_time[is_open] = outermost.reduce(_at_open_times(values, is_open))
    return by_time


def _p_over_extremes(p: np.ndarray, estimate: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """A row for each time. An open time has the largest of its three p-values, or 1 if its extremes straddle zero."""
    by_time = _over_extremes(np.maximum, p, is_open)
    own_sign, *extreme_signs = np.sign(_at_open_times(estimate, is_open))
    straddles_zero = np.any(np.array(extreme_signs) != own_sign, axis=0)
    has_test = np.isfinite(p[: len(is_open)][is_open])
    by_time[is_open] = np.where(straddles_zero & has_test, 1, by_time[is_open])
    return by_time


def _is_known(units: Units, of: str) -> np.ndarray:
    """The states whose curve is known beforehand: all have entered the root, and none leaves a last state."""
    states = np.arange(units.n_states)
    if of == "entry":
        return states == 0
    if of == "exit":
        return ~np.isin(states, units.parent)
    return np.zeros(units.n_states, dtype=bool)


def _mean(draws: np.ndarray) -> np.ndarray:
    """The mean over the resamples that gave a value. It is NaN, with no warning, where none did."""
    n_usable = np.isfinite(draws).sum(axis=0)
    return np.nansum(draws, axis=0) / np.where(n_usable > 0, n_usable, np.nan)
