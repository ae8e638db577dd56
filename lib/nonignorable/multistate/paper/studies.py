"""The simulations of Lan et al. (2017), and ours around them."""

from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nonignorable.multistate.fitting.inspections import Inspections
from nonignorable.multistate.fitting.model import fit
from nonignorable.multistate.fitting.resampling import Resampling, resample_curves
from nonignorable.multistate.fitting.units import Smoothing, Units
from nonignorable.multistate.maths import smoothed_bootstrap
from nonignorable.multistate.maths.bandwidth import plug_in
from nonignorable.multistate.paper import own_studies, pairs, simulate, standin_study, warning_study
from nonignorable.multistate.paper.records import COLUMNS, TEST_LEVEL, draw_seed, occupation_targets
from nonignorable.multistate.paper.simulate import STATES, Design
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages

_CHAIN = np.array([-1, 0, 1])  # each state's parent
_COVERAGE_TIMES = np.arange(0.75, 3.01, 0.25)  # those of Table 2
_BIAS_TIMES = np.array([0.25, 1.0, 2.0])
_EARLIEST = 1e-9  # stands in for time zero, which has no log
_UNCHECKED: dict[str, Any] = {**COLUMNS, "states": STATES, "check": False}


def _units(data: dict[str, np.ndarray]) -> Units:
    """What `fit` builds, without checking a frame, which would cost more than all the rest."""
    sizes = np.bincount(data["cluster"])
    v = 1 / sizes[data["cluster"]]
    return Units(
        inspections=Inspections.at(data["time"]),
        state=data["state"] - 1,  # the paper numbers the states from 1
        cluster=data["cluster"],
        n_clusters=len(sizes),
        parent=_CHAIN,
        v=v,
        u=v,
        smoothing=Smoothing(plug_in(data["time"])),
    )


def _record(method: str, targets: list[str], measure: str, values: np.ndarray) -> dict[Key, float]:
    """A value for each target. Half precision is far finer than the Monte Carlo error, and halves the store."""
    rounded = values.astype(np.float16).ravel().tolist()
    return {(method, target, measure): value for target, value in zip(targets, rounded, strict=True)}


def _risk(rng: np.random.Generator, *, conditional: bool, **settings: Any) -> dict[Key, float]:
    """The mean absolute error over the inspection times: of the marginal curves, or of those at two quartiles of Z4."""
    design = Design(**settings)
    data = design.arrays(rng)
    weighted = _units(data)
    fits = {"weighted": weighted, "unweighted": weighted.unweighted()}
    times = weighted.inspections.points
    values_of_z4 = {" at Q1": design.quartile(1), " at Q3": design.quartile(3)} if conditional else {"": None}
    h = plug_in(data["z4"]) if conditional else np.nan

    record: dict[Key, float] = {}
    for where, z4 in values_of_z4.items():
        truth = design.truth(times, z4)
        targets = [f"P{state}{where}" for state in STATES]
        for method, marginal in fits.items():
            units = marginal if z4 is None else marginal.near(data["z4"], z4, h)
            errors = np.abs(units.occupation(times) - truth)
            record |= _record(method, targets, "L1", errors.mean(axis=0))
    return record


def _coverage(rng: np.random.Generator, *, rule: str, n_boot: int, **settings: Any) -> dict[Key, float]:
    """Intervals at the third quartile of Z4, with a variant that comes from the same resamples."""
    design = Design(**settings)
    data = design.arrays(rng)
    z4 = design.quartile(3)
    h = plug_in(data["z4"])
    units = _units(data).near(data["z4"], z4, h)
    resampled, centre = resample_curves(units, _COVERAGE_TIMES, Resampling(n_boot, draw_seed(rng), rule=rule, h=h))
    p = units.occupation(_COVERAGE_TIMES)
    truth = design.truth(_COVERAGE_TIMES, z4)
    targets = occupation_targets(_COVERAGE_TIMES, STATES)

    def coverage(method: str, lower: np.ndarray, upper: np.ndarray) -> dict[Key, float]:
        return _record(method, targets, "coverage", (lower <= truth) & (truth <= upper))

    delta = smoothed_bootstrap.margin(resampled, centre, level=0.95)
    lower, upper = smoothed_bootstrap.limits(p, delta)
    record = coverage(rule, lower, upper) | _record(rule, targets, "width", upper - lower)
    if rule == "paper":
        without_arcsine = np.sin(np.sqrt(p)) ** 2  # whose angle is the square root of p, as equation 3.3 prints it
        return record | coverage("as printed", *smoothed_bootstrap.limits(without_arcsine, delta))
    narrower = smoothed_bootstrap.margin(resampled, centre, level=0.9)  # which is the 0.95 quantile
    return record | coverage("0.95 quantile", *smoothed_bootstrap.limits(p, narrower))


def _errors_in_last_state(method: str, p: np.ndarray, truth: np.ndarray) -> dict[Key, float]:
    errors = p[:, -1] - truth[:, -1]
    record = {(method, f"P3 at {time:g}", "bias"): error for time, error in zip(_BIAS_TIMES, errors, strict=True)}
    record[method, "P3", "mean absolute error"] = np.abs(errors).mean()
    return record


def _subclusters(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    """The errors of each weighting, when the target is a typical unit of a typical sub-cluster."""
    data = simulate.subclusters(rng, n)
    truth = simulate.subcluster_truth(_BIAS_TIMES)
    record: dict[Key, float] = {}
    for weighting, subcluster in {"subcluster": "fast", "cluster": None, "none": None}.items():
        result = fit(data, weighting=weighting, subcluster=subcluster, **_UNCHECKED)
        record |= _errors_in_last_state(weighting, result.occupation(_BIAS_TIMES).to_numpy(), truth)
    return record


def _broken(rng: np.random.Generator, *, narrower: float = 1, **settings: Any) -> dict[Key, float]:
    """The errors with and without weights. The bandwidth is the plug-in rule's over ``narrower``."""
    design = Design(**settings)
    weighted = _units(design.arrays(rng))
    truth = design.truth(_BIAS_TIMES)
    if design.recovery:
        truth[:, -1] = _still_in_last_state(design.recovery)
    record: dict[Key, float] = {}
    for method, units in {"weighted": weighted, "unweighted": weighted.unweighted()}.items():
        record |= _errors_in_last_state(method, units.occupation(_BIAS_TIMES, units.b / narrower), truth)
    return record


@lru_cache
def _still_in_last_state(recovery: float) -> np.ndarray:
    """In Table 1's design: the chance of entering at each earlier time, times that of not having recovered since."""
    edges = np.linspace(_EARLIEST, _BIAS_TIMES[-1], 4001)
    chance_of_entering = np.diff(Design().truth(edges)[:, -1])
    midpoints = (edges[1:] + edges[:-1]) / 2
    time_since = _BIAS_TIMES[:, None] - midpoints
    chance_of_staying = np.where(time_since > 0, np.exp(-recovery * time_since), 0)
    return chance_of_staying @ chance_of_entering


def _test(rng: np.random.Generator, *, covariate: str, n_boot: int, **settings: Any) -> dict[Key, float]:
    """Whether the paper's test rejects, for each state."""
    result = fit(Design(**settings).frame(rng), covariate=covariate, **_UNCHECKED)
    p_by_state = result.test(n_boot=n_boot, seed=draw_seed(rng))["p"]
    return {("test", f"P{state}", "rejects at 5%"): p <= TEST_LEVEL for state, p in p_by_state.items()}


class _Table(NamedTuple):
    """The settings of one of the paper's tables of risks, named as in `Design`."""

    var_z: float
    var_a: float
    var_e: float
    gamma: list[float]


# The paper's two settings for the cluster sizes.
_A: list[float] = [-1, 4, -4]
_B: list[float] = [1.5, 3, 1]
_TABLES = {
    1: _Table(0.15, 0.25, 0.05, _B),
    4: _Table(0.3, 0.15, 0.2, _A),
    5: _Table(0.3, 0.15, 0.2, _B),
    6: _Table(0.3, 0.15, 0.05, _A),
    7: _Table(0.3, 0.15, 0.05, _B),
    8: _Table(0.3, 0.25, 0.2, _A),
    9: _Table(0.3, 0.25, 0.2, _B),
    10: _Table(0.3, 0.25, 0.05, _A),
    11: _Table(0.15, 0.25, 0.2, _A),
    12: _Table(0.15, 0.25, 0.2, _B),
    13: _Table(0.15, 0.25, 0.05, _A),
    14: _Table(0.15, 0.25, 0.05, _B),
}


def _risk_configurations() -> dict[str, dict[str, Any]]:
    """Each table has a marginal and a conditional scenario, at two numbers of clusters."""
    configurations = {}
    for number, table in _TABLES.items():
        is_in_appendix = number != 1
        beta = [0.8, 1, -0.75, -0.75, -1.5] if is_in_appendix else [0.3, 0.4, -0.2, -0.2, -0.3]
        cluster_counts = (30, 100) if is_in_appendix else (30, 200)
        gamma_1, gamma_2, gamma_3 = table.gamma
        for scenario, n in product(("marginal", "conditional"), cluster_counts):
            is_conditional = scenario == "conditional"
            configurations[f"Table {number}, {scenario}, n = {n}"] = {
                "n": n,
                "conditional": is_conditional,
                "beta": beta,
                "gamma": [gamma_1, gamma_2, gamma_3 if is_conditional else 0],
                "var_z": table.var_z,
                "var_a": table.var_a,
                "var_e": table.var_e,
            }
    return configurations


def _test_configurations() -> dict[str, dict[str, Any]]:
    """Each covariate with no effect, and then as the only one with an effect."""
    beta_with_effect = {
        "z2": [0.0, 0.4, 0.0, 0.0, 0.0],
        "z3": [0.0, 0.0, 0.5, 0.0, 0.0],
        "z4": [0.0, 0.0, 0.0, 0.5, 0.0],
    }
    configurations = {}
    for covariate, beta in beta_with_effect.items():
        configurations[f"{covariate}, no effect"] = {"n": 100, "covariate": covariate, "beta": [0] * 5, "n_boot": 99}
        configurations[f"{covariate}, effect"] = {"n": 100, "covariate": covariate, "beta": beta, "n_boot": 99}
    return configurations


STUDIES = [
    Study(
        name="multistate-risk",
        title="L1 risk of the weighted and unweighted estimators (Tables 1 and 4 to 14)",
        seed=20171,
        replicates=5000,
        chunk=5000,
        configurations=_risk_configurations(),
        replicate=_risk,
        summarise=averages,
    ),
    Study(
        name="multistate-coverage",
        title="Coverage of the paper's smoothed-bootstrap intervals (Table 2)",
        seed=20172,
        replicates=1000,
        configurations={f"n = {n}": {"n": n, "gamma": _B, "rule": "paper", "n_boot": 1000} for n in (50, 100, 200)},
        replicate=_coverage,
        summarise=averages,
    ),
    Study(
        name="multistate-intervals",
        title="Coverage of the library's default intervals (our rule)",
        seed=20173,
        replicates=1000,
        chunk=500,
        configurations={"n = 100": {"n": 100, "gamma": _B, "rule": "unit-free", "n_boot": 1000}},
        replicate=_coverage,
        summarise=averages,
    ),
    Study(
        name="multistate-subclusters",
        title="Three weightings when sub-cluster size is informative (our design)",
        seed=20174,
        replicates=1000,
        chunk=1000,
        configurations={f"n = {n}": {"n": n} for n in (50, 200)},
        replicate=_subclusters,
        summarise=averages,
    ),
    Study(
        name="multistate-test",
        title="Size and power of the covariate test (our designs)",
        seed=20175,
        replicates=1000,
        chunk=1000,
        configurations=_test_configurations(),
        replicate=_test,
        summarise=averages,
    ),
    Study(
        name="multistate-broken",
        title="One assumption broken at a time (our designs)",
        seed=20176,
        replicates=1000,
        chunk=1000,
        configurations={
            "as designed": {},
            "a third of the bandwidth": {"narrower": 3},
            "size is not informative": {"gamma": [1.5, 0, 0]},
            "illness prompts inspection": {"prompted": 0.3},
            "units recover": {"recovery": 1.0},
        },
        replicate=_broken,
        summarise=averages,
    ),
    standin_study.STUDY,
    *own_studies.STUDIES,
    pairs.STUDY,
    warning_study.STUDY,
]
