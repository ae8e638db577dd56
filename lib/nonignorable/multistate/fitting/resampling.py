"""A fit's occupation probabilities in resamples of its clusters. See "Confidence intervals" in the chapter.

The product integral has the paper's smoothed bootstrap, and the direct curves have a wild bootstrap. To *jitter* a
time is to add normal noise to it, with the chapter's standard deviation g. A *table* or *tally* has the total weight of
the units in each state at each of some times, the *points*. It is all that an estimator needs of a resample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from nonignorable._errors import DataError, check_count
from nonignorable._inference.resampling import MOST_RESAMPLES, Resamples, bootstrap
from nonignorable.multistate.fitting.units import Smoothing, Units
from nonignorable.multistate.maths import direct, occupation, smoothed_bootstrap
from nonignorable.multistate.maths.smoothed_bootstrap import NOISE

_MOST_VALUES = 50_000_000  # in the array of all the resampled curves, which then takes 400 MB


class Resampling(NamedTuple):
    """The user's options for resampling."""

    n_boot: int
    seed: int | None
    n_jobs: int = 1
    rule: str = "unit-free"  #: how the smoothed bootstrap jitters times, or else "paper"
    h: float | None = None  #: the covariate's bandwidth, which only the paper's rule uses

    def run(self, statistic: Callable[[np.ndarray, np.random.Generator], np.ndarray], n_clusters: int) -> Resamples:
        """Apply a ``statistic`` to blocks of resamples, each given as its counts: resamples by clusters.

        A count is how many times the cluster was drawn. The values come back as ``draws``, with a row per resample.
        """
        return bootstrap(statistic, n_clusters, n_boot=self.n_boot, seed=self.seed, n_jobs=self.n_jobs)


class ResampledCurves(NamedTuple):
    """Occupation probabilities in resamples, and the truth from which they err."""

    resampled: np.ndarray  #: resamples by times by states
    centre: np.ndarray  #: times by states


class _Jitter(NamedTuple):
    """The noise that the smoothed bootstrap adds to the times. It is cut off below, to keep them from being early.

    A *cut* is the share of the normal distribution that is never drawn. To cut at z standard deviations it is Phi(z),
    which SciPy calls ``ndtr``. The larger of a unit's cut and its resample's applies.
    """

    g: float  #: its standard deviation
    earliest: float  #: no jittered time is before this
    cut_by_unit: np.ndarray
    cut_by_cluster: np.ndarray  #: a resample has the largest cut of the clusters that it draws


def resample_curves(units: Units, times: np.ndarray, resampling: Resampling) -> ResampledCurves:
    """Resample the occupation probabilities at ``times``, in the way that suits the fit's method."""
    check_clusters(units)
    check_count("n_boot", resampling.n_boot, 2, MOST_RESAMPLES)
    if resampling.n_boot * len(times) * units.n_states > _MOST_VALUES:
        raise ValueError(f"n_boot x times x states may be at most {_MOST_VALUES:,}. Ask for fewer times.")
    if units.method == "product":
        return _smoothed_bootstrap(units, times, resampling)
    return _wild_bootstrap(units, times, resampling)


def check_clusters(units: Units) -> None:
    """Refuse to resample a single cluster."""
    if units.cluster[0] == units.cluster[-1]:  # the units are in order of cluster
        raise DataError("These units are all in one cluster, so resampling clusters says nothing. More are needed.")


def refit_product(
    units: Units, points: np.ndarray, table: np.ndarray, smoothing: Smoothing, times: np.ndarray
) -> np.ndarray:
    """The product integral of a resample of ``units``, from its ``table`` at ``points``.

    The table has a row for each state with its sum of the weights u, and a last row with the sum of v.
    Half the usual grid is enough for a resample, at a quarter of the cost.
    """
    size = units.grid_size // 2 + 1
    return occupation.estimate(points, table, units.parent, smoothing.b, size, times, smoothing.start)


def _smoothed_bootstrap(units: Units, times: np.ndarray, resampling: Resampling) -> ResampledCurves:
    """Draw clusters, jitter their units' times and refit. The truth is the fit with the jitter's wider bandwidth."""
    jitter = _papers_jitter(units, resampling.h) if resampling.rule == "paper" else _unit_free_jitter(units)
    # NOISE has the standard normal quantiles from which noise is drawn. Jittered times are rounded to an even grid.
    latest = units.inspections.last + jitter.g * NOISE.max()
    points, step = np.linspace(jitter.earliest, latest, units.grid_size, retstep=True)
    position = (units.time - jitter.earliest) / step  # in steps of that grid, as is the noise
    noise = NOISE * (jitter.g / step)
    starts = np.searchsorted(units.cluster, np.arange(units.n_clusters + 1))  # each cluster's first unit, and the end

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        tables = smoothed_bootstrap.jittered_tallies(
            rng,
            counts,
            starts=starts,
            position=position,
            state=units.state,
            v=units.v,
            w=units.u,
            noise=noise,
            cut_unit=jitter.cut_by_unit,
            cut_resample=np.where(counts > 0, jitter.cut_by_cluster, 0).max(axis=1),
            n_points=len(points),
            n_states=units.n_states,
        )
        return np.array([refit_product(units, points, table, units.smoothing, times) for table in tables])

    resamples = resampling.run(statistic, units.n_clusters)
    return ResampledCurves(resamples.draws, centre=units.occupation(times, jitter.g))


def _unit_free_jitter(units: Units) -> _Jitter:
    """Our rule: the noise scales with the spread of the times, and takes no unit to before the first inspection."""
    g = smoothed_bootstrap.oversmoothed(units.b, float(units.time.std(ddof=1)))
    first = units.inspections.first
    return _Jitter(g, first, cut_by_unit=ndtr((first - units.time) / g), cut_by_cluster=np.zeros(units.n_clusters))


def _papers_jitter(units: Units, h: float | None) -> _Jitter:
    """The paper's rule: everybody's noise is cut off below at -g times the resample's earliest time."""
    if units.inspections.first < 0:
        raise DataError('rule="paper" needs inspection times that are not negative. Use the default rule.')
    g = max(units.b, h or 0) ** smoothed_bootstrap.OVERSMOOTHING_POWER
    # Noise of -g t is -t standard deviations, so a cluster whose earliest time is t has the cut Phi(-t).
    first_in_cluster = np.full(units.n_clusters, np.inf)
    np.minimum.at(first_in_cluster, units.cluster, units.time)
    earliest = units.inspections.first + g * NOISE.min()
    return _Jitter(g, earliest, cut_by_unit=np.zeros(len(units.time)), cut_by_cluster=ndtr(-first_in_cluster))


def _wild_bootstrap(units: Units, times: np.ndarray, resampling: Resampling) -> ResampledCurves:
    """Multiply each cluster's residuals by one normal number, and refit.

    The truth is the *pilot* curves, which are direct curves with the wider bandwidth g.
    """
    times = units.inspections.clip(times)
    points, point = units.coarse  # the distinct times with near neighbours merged, and each unit's index among them
    cell = units.state * len(points) + point  # in a flattened table of states by points
    shape = (units.n_states * len(points), units.n_clusters)
    tallies = sparse.csr_array((units.u, (cell, units.cluster)), shape=shape)
    truth_at_points, truth_at_times = np.split(units.pilot(np.append(points, times)), [len(points)])
    refit = direct.wild_bootstrap(points, tallies, truth_at_points, units.parent, units.b, times)

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return refit(rng.standard_normal(counts.shape))  # every cluster stays, so only the shape of counts is used

    return ResampledCurves(resampling.run(statistic, units.n_clusters).draws, centre=truth_at_times)
