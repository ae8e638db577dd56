"""``multistate.fit`` beside an R pipeline of ``KernSmooth::dpik``, isotonic regression and ``ksmooth``."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Race, run_r, timed
from nonignorable import AssumptionWarning, multistate
from nonignorable.multistate.fitting.resampling import Resampling, resample_curves
from nonignorable.multistate.paper import ordinary, simulate, standin

_PEER = "dpik + PAVA + ksmooth"
_N_BOOT = 1000
_PEER_BOOT = 100  # the peer is too slow for more
# The largest differences from the peer that count as agreement.
_PROBABILITY_GAP = 5e-4
_BANDWIDTH_GAP = 1e-9  # relative
_COEFFICIENT_GAP = 0.25  # in standard errors
_COLUMNS: dict[str, Any] = {"time": "time", "state": "state", "cluster": "cluster", "states": [0, 1, 2]}
warnings.simplefilter("ignore", AssumptionWarning)  # the checks are timed, but their verdicts are not the point here


class _Job(NamedTuple):
    """A data set, and the curves that are asked of it."""

    name: str
    data: pd.DataFrame
    times: list[float]
    at: float
    of_cluster: bool  #: whether the covariate is the cluster's, which the peer must be told


def _fit(data: pd.DataFrame, check: bool = False) -> multistate.Result:
    states = range(data["state"].max() + 1)
    columns: dict[str, Any] = {**_COLUMNS, "states": states}
    return multistate.fit(data, covariate="x", check=check, **columns)


def _curves(job: _Job, check: bool) -> pd.DataFrame:
    return _fit(job.data, check).occupation(job.times, at=job.at)


def _intervals(job: _Job, check: bool) -> pd.DataFrame:
    return _fit(job.data, check).intervals(job.times, at=job.at, n_boot=_N_BOOT, seed=1)


def _mean_deviation(job: _Job) -> float:
    """The mean size of the deviations whose upper quantile is the intervals' margin."""
    units = _fit(job.data)._fitted.given(job.at)
    resampled, centre = resample_curves(units, np.array(job.times), Resampling(_N_BOOT, seed=1))
    return float(np.abs(np.arcsin(np.sqrt(resampled)) - np.arcsin(np.sqrt(centre))).mean())


def _regression_race() -> Race:
    """The peer's baseline is a spline of the same size, but is free to fall."""
    data = ordinary.proportional_odds(np.random.default_rng(1), 300)
    regress = partial(multistate.regress, data, "group + x + noise", **_COLUMNS)
    seconds, result = timed(partial(regress, check=False), repeats=21)
    checked, _ = timed(regress, repeats=21)
    race = partial(Race, "regress, 300 clusters", "geepack", 2, seconds, checked=checked)
    peer = run_r("multistate_gee.R", data, {}, ("geepack",))
    if peer is None:
        return race(None)
    ours = result.tidy().query("part == 'outcome'")
    gap = (np.abs(ours["estimate"] - peer["estimate"]) / ours["se"]).max()
    evidence = f"{len(data):,} units; coefficients within {gap:.2f} standard errors"
    return race(peer["seconds"], bool(gap < _COEFFICIENT_GAP), evidence)


def _curve_races(job: _Job) -> Iterator[Race]:
    """One fit with its curves, and one with their intervals."""
    fit_seconds, p = timed(partial(_curves, job, check=False), repeats=201)
    fit_checked, _ = timed(partial(_curves, job, check=True), repeats=201)
    boot_seconds, _ = timed(partial(_intervals, job, check=False), repeats=3)
    boot_checked, _ = timed(partial(_intervals, job, check=True), repeats=3)
    fit_race = partial(Race, f"one fit, {job.name}", _PEER, 10, fit_seconds, checked=fit_checked)
    boot_race = partial(Race, f"{_N_BOOT:,} resamples, {job.name}", _PEER, 100, boot_seconds, checked=boot_checked)

    settings = {"times": job.times, "at": job.at, "of_cluster": job.of_cluster}
    peer = run_r("multistate.R", job.data, {**settings, "n_states": p.shape[1], "n_boot": _PEER_BOOT}, ("KernSmooth",))
    if peer is None:
        yield fit_race(None)
        yield boot_race(None)
        return

    gap = np.abs(p.to_numpy() - peer["p"]).max()
    bandwidth_gap = abs(_fit(job.data).bandwidth / peer["b"] - 1)
    evidence = f"{len(job.data):,} units; probabilities within {gap:.0e}, bandwidth within {bandwidth_gap:.0e}"
    yield fit_race(peer["fit_seconds"], bool(gap < _PROBABILITY_GAP and bandwidth_gap < _BANDWIDTH_GAP), evidence)

    # A mean of absolute normal deviations has the relative error sqrt(pi / 2 - 1) over the root of their number.
    ratio = _mean_deviation(job) / np.mean(peer["deviation"])
    agrees = bool(abs(ratio - 1) < 3 * np.sqrt((np.pi / 2 - 1) / _PEER_BOOT))
    evidence = f"R's time is projected from {_PEER_BOOT} resamples; our mean deviation is {ratio:.2f} times its own"
    yield boot_race(peer["fit_seconds"] + peer["boot_seconds"] * _N_BOOT / _PEER_BOOT, agrees, evidence)


def races() -> Iterator[Race]:
    """The regression; and a fit and its intervals, on the stand-in and on one data set of Table 2's largest design."""
    yield _regression_race()
    design = simulate.Design(gamma=(1.5, 3, 1))
    simulated = design.frame(np.random.default_rng(1)).eval("state = state - 1").rename(columns={"z4": "x"})
    sites = standin.generate().rename(columns={"id": "cluster", "bmi": "x"})[["cluster", "time", "state", "x"]]
    yield from _curve_races(_Job("periodontal stand-in", sites, [30.0, 45.0, 60.0], 35.0, of_cluster=True))
    yield from _curve_races(_Job("Table 2's design", simulated, [0.75, 1.5, 3.0], design.quartile(3), of_cluster=False))
