"""Resampling a fit's curves: pointwise intervals, and the differences between two groups."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from nonignorable._errors import DataError, check_count
from nonignorable._inference.resampling import MOST_RESAMPLES, Resamples, bootstrap
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import direct, gaps, occupation, smoothed_bootstrap

_MOST_VALUES = 50_000_000
#: Isotonic regression overshoots at the last times, where it pools few clusters. Ten were enough in our pilots.
_LAST_CLUSTERS = 10


class Errors(NamedTuple):
    """Curves, rows by states, with their resamples and the truth from which those err."""

    estimate: np.ndarray
    resampled: np.ndarray  #: resamples by rows by states
    centre: np.ndarray
    clusters: np.ndarray  #: the effective number behind each row, as a column

    @property
    def draws(self) -> np.ndarray:
        """Each resample's error, with the bias of smoothing left in."""
        return self.resampled - self.centre

    @property
    def variance(self) -> np.ndarray:
        """The mean squared error, allowing for residuals being smaller than errors."""
        return _mean(self.draws**2) * (1 + 1 / self.clusters)


def resample_curves(
    units: Units, of: str, times: np.ndarray, rule: str, h: float | None, **options: Any
) -> tuple[Resamples, np.ndarray]:
    """The curves in smoothed resamples, and the oversmoothed curves on which they centre."""
    _check_request(units, times, options["n_boot"])
    first, last = units.span
    starts = np.searchsorted(units.cluster, np.arange(units.n_clusters + 1))
    earliest = np.full(units.n_clusters, np.inf)  # by cluster; only the paper's rule cuts the noise by it
    if rule == "paper":
        if first < 0:
            raise DataError('rule="paper" needs inspection times that are not negative. Use the default rule.')
        g = max(units.b, h or 0) ** 0.8
        np.minimum.at(earliest, units.cluster, units.time)
        cut, low = np.zeros(len(units.time)), first + g * smoothed_bootstrap.NOISE[0]
    else:
        g = smoothed_bootstrap.oversmoothed(units.b, float(units.time.std(ddof=1)))
        cut, low = ndtr((first - units.time) / g), first
    points, step = np.linspace(low, last + g * smoothed_bootstrap.NOISE[-1], units.size, retstep=True)
    position, noise = (units.time - low) / step, smoothed_bootstrap.NOISE * (g / step)
    refit = refitter(units, points, units.needed(of, times))

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cuts = ndtr(-np.array([earliest[drawn > 0].min() for drawn in counts]))
        arrays = (starts, position, units.state, units.v, units.w, noise, cut, cuts)
        tables = smoothed_bootstrap.jittered_tallies(rng, counts, *arrays, len(points), len(units.parent))
        return units.derive(of, np.array([refit(table, units.b, units.start) for table in tables]))

    return bootstrap(statistic, units.n_clusters, **options), units.curves(of, times, g)


def errors_of(
    units: Units,
    of: str,
    times: np.ndarray,
    is_open: np.ndarray,
    rule: str = "unit-free",
    h: float | None = None,
    *,
    most_first: bool = False,
    **options: Any,
) -> Errors:
    """By the smoothed bootstrap for the product integral, and by the wild bootstrap for the direct curves.

    There is a row for each time. Then, for those that `open_times` marks, there are rows for the least that the curves
    can be there, and rows for the most.
    """
    before, after = units.around(times[is_open])
    ends = [] if of == "occupation" else [units.span[1], _safe_end(units)]
    needed = np.concatenate([times, before, after, ends])
    sections = np.cumsum([len(times), len(before), len(after)])
    if units.method == "product":
        resamples, centre = resample_curves(units, "occupation", needed, rule, h, **options)
    else:
        resamples, centre = _wild_curves(units, needed, **options)

    def with_extremes(p: np.ndarray) -> np.ndarray:
        own, at_before, at_after, at_ends = np.split(p, sections, axis=-2)
        if of == "occupation":
            least, most = gaps.extremes(at_before, at_after, direct.includes(units.parent))
        else:
            at_end, at_safe_end = np.split(at_ends, 2, axis=-2)
            own = occupation.entry_and_exit(own, at_end, units.parent)[of == "exit"]
            least = occupation.entry_and_exit(at_before, at_end, units.parent)[of == "exit"]
            most = occupation.entry_and_exit(at_after, at_safe_end, units.parent)[of == "exit"]
        return np.concatenate([own, most, least] if most_first else [own, least, most], axis=-2)

    clusters = units.clusters_near(np.clip(needed, *units.span), units.wide)[:, None]
    near_time, near_before, near_after, _ = np.split(clusters, sections)
    near_edges = np.minimum(near_before, near_after)
    return Errors(
        with_extremes(units.occupation(needed)).clip(0, 1),
        with_extremes(resamples.draws),
        with_extremes(centre),
        np.concatenate([near_time, near_edges, near_edges]),
    )


def open_times(units: Units, of: str, times: np.ndarray) -> np.ndarray:
    """Where the data give a curve only between two extremes.

    That is so in a gap between inspections. It is so at all times for entry and exit, if the share by which they are
    divided is known only to be no less than at `_safe_end`.
    """
    has_open_end = of != "occupation" and _safe_end(units) < units.span[1]
    return np.less(*units.around(times)) | has_open_end


def _safe_end(units: Units) -> float:
    """The time from which the last few clusters' worth of weight were inspected, or else the last half of it.

    The smoothed bootstrap resamples the last clusters, so for the product integral it is the last time itself.
    """
    if units.method == "product":
        return units.span[1]
    by_cluster = np.bincount(units.cluster, units.w)
    late_weight = min(_LAST_CLUSTERS * by_cluster @ by_cluster / by_cluster.sum(), by_cluster.sum() / 2)
    from_the_end = np.cumsum(units.table[:-1].sum(axis=0)[::-1])
    return float(units.distinct[0][::-1][from_the_end.searchsorted(late_weight * (1 - 1e-9))])


def intervals(
    units: Units, of: str, times: np.ndarray, level: float, rule: str, h: float | None, **options: Any
) -> dict[str, np.ndarray]:
    """``estimate, se, lower, upper, failed``, each times by states."""
    is_open = open_times(units, of, times)
    errors = errors_of(units, of, times, is_open, rule, h, **options)
    estimate = errors.estimate
    if units.method == "product":
        margin = smoothed_bootstrap.margin(errors.resampled.clip(0, 1), errors.centre.clip(0, 1), level)
        lower, upper = smoothed_bootstrap.limits(estimate, margin)
        variance = _mean(errors.draws**2)
    else:
        variance = errors.variance
        limits = direct.limits(estimate, variance, errors.clusters, level)
        lower, upper = (np.where(_is_fixed(units, of), estimate, limit) for limit in limits)
    failed = np.isnan(errors.draws).sum(axis=0)
    found = {"estimate": estimate, "se": np.sqrt(variance), "lower": lower, "upper": upper, "failed": failed}
    found = _widened(found, is_open)
    found["se"][is_open] = implied_error(found["lower"], found["upper"], level)[is_open]
    return found


def implied_error(lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """The standard error that would give a normal interval of this width."""
    return (upper - lower) / (2 * ndtri((1 + level) / 2))


def differences(
    groups: Sequence[Units], of: str, times: np.ndarray, level: float, simultaneous: bool, **options: Any
) -> dict[str, np.ndarray]:
    """``estimate, lower, upper, failed, p`` of the first group less the second, each times by states.

    Both groups are refitted to the same resamples, so a cluster may have units in both. At an open time the difference
    runs from the least of the first less the most of the second, to the reverse.
    """
    if options["seed"] is None:
        options["seed"] = int(np.random.default_rng().integers(2**63))
    is_open = np.any([open_times(units, of, times) for units in groups], axis=0)
    first = errors_of(groups[0], of, times, is_open, **options)
    second = errors_of(groups[1], of, times, is_open, most_first=True, **options)
    estimate = first.estimate - second.estimate
    draws = first.draws - second.draws
    # Each group's part allows for few clusters, and for a share of 0 or 1, which shows no variance.
    extra = [(each.variance / (each.clusters + 1) + 0.25 / each.clusters**2) for each in (first, second)]
    se = np.where(_is_fixed(groups[0], of), np.nan, np.sqrt(_mean(draws**2) + sum(extra)))
    parts = [(each.variance + more, each.clusters) for each, more in zip((first, second), extra, strict=True)]
    df = sum(part for part, _ in parts) ** 2 / sum(part**2 / direct.degrees_of_freedom(m) for part, m in parts)
    tail, p = (1 - level) / 2, 2 * stdtr(df, -np.abs(estimate) / se)
    if simultaneous:
        centred = np.nan_to_num(draws - _mean(draws))
        largest = (np.abs(centred) / np.maximum(centred.std(axis=0), 1e-9)).max(axis=(1, 2))
        least = np.sort(2 * ndtr(-largest))  # each resample's smallest pointwise p
        tail = min(tail, float(np.quantile(least, 1 - level)) / 2)
        p = np.maximum(p, (1 + np.searchsorted(least, p, "right")) / (1 + len(least)))
    margin = np.nan_to_num(-stdtrit(df, tail) * se)
    limits = {"lower": np.maximum(estimate - margin, -1), "upper": np.minimum(estimate + margin, 1)}
    found = _widened({"estimate": estimate, **limits, "failed": np.isnan(draws).sum(axis=0), "p": p}, is_open)
    signs = np.sign(_of_open(estimate, is_open))
    could_be_zero = (signs != signs[0]).any(axis=0) & np.isfinite(found["p"][is_open])
    found["p"][is_open] = np.where(could_be_zero, 1, _of_open(p, is_open).max(axis=0))
    return found


def _of_open(values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """From the rows of `errors_of`, three tables for the open times: their own values, and the two extremes."""
    own, extremes = np.split(values, [len(is_open)])
    return np.stack([own[is_open], *np.split(extremes, 2)])


def _widened(columns: dict[str, np.ndarray], is_open: np.ndarray) -> dict[str, np.ndarray]:
    """A row for each time, whose limits at an open time take in those of both extremes."""
    found = {name: values[: len(is_open)].copy() for name, values in columns.items()}
    found["lower"][is_open] = np.fmin.reduce(_of_open(columns["lower"], is_open))
    found["upper"][is_open] = np.fmax.reduce(_of_open(columns["upper"], is_open))
    return found


def _wild_curves(units: Units, times: np.ndarray, **options: Any) -> tuple[Resamples, np.ndarray]:
    """The direct curves in wild resamples, and the pilot curves on which they centre."""
    _check_request(units, times, options["n_boot"])
    (points, point), needed = units.coarse, np.clip(times, *units.span)
    shape = (len(units.parent) * len(points), units.n_clusters)
    tallies = sparse.csr_array((units.w, (units.state * len(points) + point, units.cluster)), shape=shape)
    truth, centre = np.split(units.pilot(np.append(points, needed)), [len(points)])
    refit = direct.wild_bootstrap(points, tallies, truth, units.parent, units.b, needed)

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return refit(rng.standard_normal(counts.shape))

    return bootstrap(statistic, units.n_clusters, **options), centre


def _is_fixed(units: Units, of: str) -> np.ndarray:
    """The states whose curve is known beforehand: all have entered the root, and none leaves a last state."""
    states = np.arange(len(units.parent))
    return (of == "entry") & (states == 0) | (of == "exit") & ~np.isin(states, units.parent)


def _mean(draws: np.ndarray) -> np.ndarray:
    """Over the resamples that gave a value."""
    usable = np.isfinite(draws).sum(axis=0)
    return np.nansum(draws, axis=0) / np.where(usable > 0, usable, np.nan)


def _check_request(units: Units, times: np.ndarray, n_boot: int) -> None:
    check_clusters(units)
    check_count("n_boot", n_boot, 2, MOST_RESAMPLES)
    if n_boot * len(times) * len(units.parent) > _MOST_VALUES:
        raise ValueError(f"n_boot x times x states may be at most {_MOST_VALUES:,}. Ask for fewer times.")


def refitter(units: Units, points: np.ndarray, times: np.ndarray) -> Callable[..., np.ndarray]:
    """The estimator for a tally at ``points``. Half the usual grid is enough, at a quarter of the cost."""
    size = units.size // 2 + 1
    return lambda table, b, start: occupation.estimate(points, table, units.parent, b, size, times, start)


def check_clusters(units: Units) -> None:
    if units.cluster[0] == units.cluster[-1]:
        raise DataError("These units are all in one cluster, so resampling clusters says nothing. More are needed.")
