"""The simulations of Lan et al. (2017), and ours around them."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.multistate.fitting import uncertainty
from nonignorable.multistate.fitting.model import fit
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import smoothed_bootstrap
from nonignorable.multistate.maths.bandwidth import plug_in
from nonignorable.multistate.paper import own_studies, pairs, simulate, standin, warning_study
from nonignorable.multistate.paper.simulate import STATES, Design
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages

_CHAIN = np.array([-1, 0, 1])
_COVERAGE_TIMES = np.arange(0.75, 3.01, 0.25)
_BIAS_TIMES = np.array([0.25, 1.0, 2.0])
_COLUMNS: dict[str, Any] = {"time": "time", "state": "state", "cluster": "cluster", "states": STATES, "check": False}


def _units(data: dict[str, np.ndarray]) -> Units:
    """What `fit` builds, without checking a frame, which would cost more than all the rest."""
    sizes = np.bincount(data["cluster"])
    v = 1 / sizes[data["cluster"]]
    return Units(data["time"], data["state"] - 1, data["cluster"], len(sizes), _CHAIN, v, v, plug_in(data["time"]))


def _short(values: np.ndarray) -> Iterable[float]:
    """Rounded to half precision, which is far finer than the Monte Carlo error and halves the store."""
    return values.astype(np.float16).ravel().tolist()


def _risk(rng: np.random.Generator, *, conditional: bool, **settings: Any) -> dict[Key, float]:
    """The mean absolute error over the inspection times."""
    design = Design(**settings)
    data = design.arrays(rng)
    units, ones = _units(data), np.ones(len(data["time"]))
    times = units.distinct[0]
    record: dict[Key, float] = {}
    h = plug_in(data["z4"]) if conditional else 0.0
    places = {" at Q1": design.quartile(1), " at Q3": design.quartile(3)} if conditional else {"": None}
    for place, z4 in places.items():
        truth = design.truth(times, z4)
        for method, chosen in (("weighted", units), ("unweighted", units.weighted(ones, ones))):
            p = (chosen if z4 is None else chosen.near(data["z4"], z4, h)).occupation(times)
            risks = _short(ones @ np.abs(p - truth) / len(ones))
            record |= {(method, f"P{k}{place}", "L1"): risk for k, risk in zip(STATES, risks, strict=True)}
    return record


def _coverage(rng: np.random.Generator, *, rule: str, n_boot: int, **settings: Any) -> dict[Key, float]:
    """Intervals at the third quartile of Z4, with a variant that comes from the same resamples."""
    design = Design(**settings)
    data, z4 = design.arrays(rng), design.quartile(3)
    h = plug_in(data["z4"])
    units = _units(data).near(data["z4"], z4, h)
    options = {"n_boot": n_boot, "seed": int(rng.integers(2**32))}
    resamples, centre = uncertainty.resample_curves(units, "occupation", _COVERAGE_TIMES, rule, h, **options)
    p, truth = units.occupation(_COVERAGE_TIMES), design.truth(_COVERAGE_TIMES, z4)
    delta = smoothed_bootstrap.margin(resamples.draws, centre, 0.95)
    intervals = {rule: smoothed_bootstrap.limits(p, delta)}
    if rule == "paper":
        intervals["as printed"] = smoothed_bootstrap.limits(np.sin(np.sqrt(p)) ** 2, delta)  # undoes the arcsine
    else:
        intervals["0.95 quantile"] = smoothed_bootstrap.limits(
            p, smoothed_bootstrap.margin(resamples.draws, centre, 0.9)
        )
    targets = [f"P{k} at {time:g}" for time in _COVERAGE_TIMES for k in STATES]
    record: dict[Key, float] = {}
    for method, (lower, upper) in intervals.items():
        measures = {"coverage": (lower <= truth) & (truth <= upper), "width": upper - lower}
        for measure in measures if method == rule else ["coverage"]:
            keys = [(method, target, measure) for target in targets]
            record |= dict(zip(keys, _short(measures[measure]), strict=True))
    return record


def _errors(method: str, p: np.ndarray, truth: np.ndarray) -> dict[Key, float]:
    errors = (p - truth)[:, -1]
    record = {(method, f"P3 at {time:g}", "bias"): error for time, error in zip(_BIAS_TIMES, errors, strict=True)}
    return record | {(method, "P3", "mean absolute error"): np.abs(errors).mean()}


def _subclusters(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    data = simulate.subclusters(rng, n)
    record: dict[Key, float] = {}
    for weighting in ("subcluster", "cluster", "none"):
        result = fit(data, weighting=weighting, subcluster="fast" if weighting == "subcluster" else None, **_COLUMNS)
        record |= _errors(weighting, result.occupation(_BIAS_TIMES).to_numpy(), simulate.subcluster_truth(_BIAS_TIMES))
    return record


def _broken(rng: np.random.Generator, *, narrower: float = 1, **settings: Any) -> dict[Key, float]:
    design = Design(**settings)
    data = design.arrays(rng)
    units, ones = _units(data), np.ones(len(data["time"]))
    truth = design.truth(_BIAS_TIMES)
    if design.recovery:
        truth[:, -1] = _still_in_last_state(settings["recovery"])
    fits = {"weighted": units, "unweighted": units.weighted(ones, ones)}
    errors = [_errors(name, each.occupation(_BIAS_TIMES, units.b / narrower), truth) for name, each in fits.items()]
    return errors[0] | errors[1]


@lru_cache
def _still_in_last_state(recovery: float) -> np.ndarray:
    """In Table 1's design: the chance of entering at each earlier time, times that of not having recovered since."""
    edges = np.linspace(1e-9, _BIAS_TIMES[-1], 4001)
    waited = _BIAS_TIMES[:, None] - (edges[1:] + edges[:-1]) / 2
    return ((waited > 0) * np.exp(-recovery * waited)) @ np.diff(Design().truth(edges)[:, -1])


def _test(rng: np.random.Generator, *, covariate: str, n_boot: int, **settings: Any) -> dict[Key, float]:
    result = fit(Design(**settings).frame(rng), covariate=covariate, **_COLUMNS)
    p_values = result.test(n_boot=n_boot, seed=int(rng.integers(2**32)))["p_value"]
    return {("test", f"P{k}", "rejects at 5%"): p <= 0.05 for k, p in p_values.items()}


def _findings(rng: np.random.Generator, *, n_boot: int) -> dict[Key, float]:
    """Which of the paper's findings a stand-in from another seed shows."""
    data, seed = standin.generate(rng), int(rng.integers(2**32))
    columns: dict[str, Any] = {"time": "time", "state": "state", "cluster": "id", "states": range(4), "check": False}
    fits = {name: fit(data, covariate=name, **columns) for name in ("female", "smoker", "hba1c", "bmi")}
    times, bmi = np.linspace(35, 60, 26), fits.pop("bmi")
    gap = {name: (each.occupation(times, at=1) - each.occupation(times, at=0)).mean() for name, each in fits.items()}
    severe = pd.DataFrame({at: bmi.occupation([40, 50, 60, 70], at=at)[3] for at in (27.5, 35, 45)}).idxmax(axis=1)
    p = pd.concat({name: each.test(n_boot=n_boot, seed=seed)["p_value"] for name, each in {**fits, "bmi": bmi}.items()})
    shown = {
        "women are less often healthy": gap["female"][0] < 0,
        "smokers have more moderate and severe disease, and less slight": (gap["smoker"][1:] * [-1, 1, 1] > 0).all(),
        "controlled HbA1c has more moderate disease": gap["hba1c"][2] < 0,
        "the HbA1c groups are within 0.02 in severe disease": abs(gap["hba1c"][3]) < 0.02,
        "severe disease is highest at BMI 27.5 up to time 60, and at 45 at 70": list(severe) == [27.5, 27.5, 27.5, 45],
        "the test of BMI on severe disease is significant": p["bmi", 3] <= 0.05,
        "none of the other 15 tests is": (p.drop(("bmi", 3)) > 0.05).all(),
    }
    shown["all of these"] = all(shown.values())
    return {("stand-in", finding, "share of seeds"): value for finding, value in shown.items()}


_A: list[float] = [-1, 4, -4]
_B: list[float] = [1.5, 3, 1]
#: By table of the appendix: the variances of the covariates, the cluster effect and the error, and gamma.
_APPENDIX: dict[int, tuple[float, float, float, list[float]]] = {
    4: (0.3, 0.15, 0.2, _A),
    5: (0.3, 0.15, 0.2, _B),
    6: (0.3, 0.15, 0.05, _A),
    7: (0.3, 0.15, 0.05, _B),
    8: (0.3, 0.25, 0.2, _A),
    9: (0.3, 0.25, 0.2, _B),
    10: (0.3, 0.25, 0.05, _A),
    11: (0.15, 0.25, 0.2, _A),
    12: (0.15, 0.25, 0.2, _B),
    13: (0.15, 0.25, 0.05, _A),
    14: (0.15, 0.25, 0.05, _B),
}
_RISKS = {
    f"Table {table}, {scenario}, n = {n}": {
        "n": n,
        "conditional": scenario == "conditional",
        "beta": [0.3, 0.4, -0.2, -0.2, -0.3] if table == 1 else [0.8, 1, -0.75, -0.75, -1.5],
        "gamma": gamma if scenario == "conditional" else [*gamma[:2], 0],
        "var_z": var_z,
        "var_a": var_a,
        "var_e": var_e,
    }
    for table, (var_z, var_a, var_e, gamma) in {1: (0.15, 0.25, 0.05, _B), **_APPENDIX}.items()
    for scenario in ("marginal", "conditional")
    for n in (30, 200 if table == 1 else 100)
}
_EFFECTS = {"z2": (1, 0.4), "z3": (2, 0.5), "z4": (3, 0.5)}  # each covariate's place in beta, and its effect

STUDIES = [
    Study(
        name="multistate-risk",
        title="L1 risk of the weighted and unweighted estimators (Tables 1 and 4 to 14)",
        seed=20171,
        replicates=5000,
        chunk=5000,
        configurations=_RISKS,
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
        configurations={
            f"{covariate}, {'effect' if effect else 'no effect'}": {
                "n": 100,
                "covariate": covariate,
                "beta": [effect * (k == place) for k in range(5)],
                "n_boot": 99,
            }
            for covariate, (place, size) in _EFFECTS.items()
            for effect in (0, size)
        },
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
    Study(
        name="multistate-standin",
        title="The share of seeds in which the synthetic periodontal data show each published finding",
        seed=20177,
        replicates=200,
        chunk=200,
        configurations={"stand-in": {"n_boot": 199}},
        replicate=_findings,
        summarise=averages,
    ),
    *own_studies.STUDIES,
    pairs.STUDY,
    warning_study.STUDY,
]
