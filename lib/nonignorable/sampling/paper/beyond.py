"""Studies of what goes beyond the paper: normal outcomes, cut strata, weighting, planning, and the tests' sizes."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri, softmax

from nonignorable import compare
from nonignorable.sampling import Design, Population, Result, fit, plan
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, averages, estimation, mean

N = 300
_TIMES = np.arange(5.0)
#: By family: the coefficients, and the SDs of the random intercept and slope.
_LAWS = {
    "gaussian": ({"Intercept": 0.0, "t": 0.2, "arm": 0.3, "t:arm": 0.08}, [1.0, 0.3]),
    "binomial": ({"Intercept": -3.5, "t": 0.2, "arm": 0.3, "t:arm": 0.3}, [2.0, 0.0]),
}
#: Each takes about the top and bottom eighths at eight times the rate of the rest.
_CUTS = {"mean(y)": [-0.8, 2.1], "slope(y)": [-0.25, 0.75], "first(y)": [-1.5, 1.8]}
_RATES = [1, 0.125, 1]
_REFERRAL = {"gaussian": {"Intercept": -3.0, "first(y)": 1.0}, "binomial": {"Intercept": -3.5, "first(y)": 3.0}}


def _design(on: str) -> Design | None:
    if on in _CUTS:
        return Design.from_cuts(on, _CUTS[on], _RATES)
    return Design("z", ratio=10) if on == "z" else None


def _sample(rng: np.random.Generator, family: str, on: str, beta: dict[str, float], slope: float) -> pd.DataFrame:
    """Written apart from `Population`, so that the planned power is checked against other code."""
    size, sd = 12 * N, _LAWS[family][1][0]
    arm, (u0, u1) = rng.integers(2, size=(size, 1)), rng.normal(size=(2, size, 1))
    eta = beta["Intercept"] + beta["arm"] * arm + sd * u0 + (beta["t"] + beta["t:arm"] * arm + slope * u1) * _TIMES
    y = eta + rng.normal(size=eta.shape) if family == "gaussian" else 1.0 * (rng.random(eta.shape) < expit(eta))
    z = rng.random(size) < expit(_REFERRAL[family]["Intercept"] + _REFERRAL[family]["first(y)"] * y[:, 0])
    summaries = {"mean(y)": y.mean(axis=1), "slope(y)": np.polyfit(_TIMES, y.T, 1)[0], "first(y)": y[:, 0]}
    rate = np.take(_RATES, np.digitize(summaries[on], _CUTS[on])) if on in _CUTS else np.where(z | (on != "z"), 1, 0.1)
    who = np.flatnonzero(rng.random(size) < rate)[:N]
    columns = {"id": who, "arm": arm[who, 0], "z": 1 * z[who]}
    return pd.DataFrame({k: v.repeat(5) for k, v in columns.items()} | {"t": np.tile(_TIMES, N), "y": y[who].ravel()})


def _fit(data: pd.DataFrame, formula: str = "y ~ t * arm", **options: Any) -> Result:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is singular|A conditional fit cannot")
        return fit(data, formula, subject="id", time="t", check=False, **options)


def _trajectories(rng: np.random.Generator, *, family: str, on: str, slope: bool) -> dict[Key, float]:
    beta, sd = _LAWS[family]
    data, design = _sample(rng, family, on, beta, sd[1] * slope), _design(on)
    options: dict[str, Any] = {"design": design, "family": family, "random": "1 + t" if slope else "1"}
    fits = {"likelihood": _fit(data, **options)}
    if design:
        fits |= {"weighted": _fit(data, method="weighted", **options), "standard": fits["likelihood"].uncorrected()}
    if design and not slope:
        fits["conditional"] = _fit(data, method="conditional", **options)
    return {
        (method, row["term"], quantity): row[quantity] if result.converged else np.nan
        for method, result in fits.items()
        for row in result.tidy().query("part == 'outcome'").to_dict("records")
        for quantity in ("estimate", "se")
    }


def _summarise(draws: pd.DataFrame, *, family: str, **_settings: Any) -> Iterator[Cell]:
    yield from estimation(draws, _LAWS[family][0])
    for method in draws.columns.unique("method"):
        z = (draws[method, "t:arm", "estimate"] / draws[method, "t:arm", "se"]).dropna()
        yield mean(method, "t:arm", "power", 1.0 * (z.abs() > ndtri(0.975)))


def planned() -> pd.DataFrame:
    """What `plan` foresees for ``t:arm`` in each configuration of the study ``sampling-trajectories``."""
    visits, tables = pd.DataFrame({"id": [0] * 5 + [1] * 5, "t": np.tile(_TIMES, 2)}).eval("arm = id"), []
    for label, settings in STUDIES[0].configurations.items():
        family, slope = settings["family"], settings["slope"]
        beta, sd = _LAWS[family]
        population = Population(
            visits,
            "y ~ t * arm",
            subject="id",
            time="t",
            family=family,
            coefficients=beta,
            random="1 + t" if slope else "1",
            sd=sd[: 1 + slope],
            sigma=1 if family == "gaussian" else None,
            selection=_REFERRAL[family],
        )
        tables.append(plan(population, {label: _design(settings["on"])}, n=N, term="t:arm").tail(1))
    return pd.concat(tables).set_index("design")


def _sizes(rng: np.random.Generator, *, family: str, on: str) -> dict[Key, float]:
    """Each test of a true null, and the coverage of the population's mean at the last visit."""
    beta, design = {**_LAWS[family][0], "arm": 0.0, "t:arm": 0.0}, _design(on)
    data = _sample(rng, family, on, beta, 0.0)
    record: dict[Key, float] = {}
    new, u = pd.DataFrame({"t": 4.0, "arm": [1, 0]}), np.linspace(-8, 8, 161)
    eta = beta["Intercept"] + 4 * beta["t"] + _LAWS[family][1][0] * u
    average = (eta if family == "gaussian" else expit(eta)) @ softmax(-(u**2) / 2)
    fits = {method: _fit(data, design=design, family=family, method=method) for method in ("mixed", "weighted")}
    for method, result in fits.items():
        population: dict[str, Any] = {"marginal": True, "scale": "response"}
        p = {
            "test_terms": result.test_terms(together=["arm", "t:arm"])["p"][0],
            "hypotheses": result.hypotheses("arm + 4 * t:arm = 0")["p"][0],
            "comparisons": result.comparisons(new[:1], new[1:], **population)["p"][0],
        }
        if method == "mixed":
            small, large = (
                _fit(data, "y ~ t", design=design, family=family),
                _fit(data, design=design, family=family, random="1 + t"),
            )
            p["compare, fixed terms"], p["compare, slope"] = compare({"a": small, "b": result, "c": large})["p"][1:]
        record |= {(method, test, "size"): np.nan if np.isnan(value) else value < 0.05 for test, value in p.items()}
        found = result.predictions(new[1:], **population).iloc[0]
        record[method, "population mean", "bias"] = found["estimate"] - average
        record[method, "population mean", "coverage"] = found["lower"] <= average <= found["upper"]
    return record


STUDIES = [
    Study(
        name="sampling-trajectories",
        title="The likelihood against weighting, for normal outcomes and strata cut on a trajectory (our designs)",
        seed=20149,
        replicates=300,
        chunk=300,
        configurations={
            "simple random": {"family": "gaussian", "on": "", "slope": True},
            "cut on the mean": {"family": "gaussian", "on": "mean(y)", "slope": True},
            "cut on the slope": {"family": "gaussian", "on": "slope(y)", "slope": True},
            "cut on the first value": {"family": "gaussian", "on": "first(y)", "slope": True},
            "referral": {"family": "gaussian", "on": "z", "slope": True},
            "first value, no slope": {"family": "gaussian", "on": "first(y)", "slope": False},
            "referral, no slope": {"family": "gaussian", "on": "z", "slope": False},
            "binary, simple random": {"family": "binomial", "on": "", "slope": False},
            "binary, referral": {"family": "binomial", "on": "z", "slope": False},
        },
        replicate=_trajectories,
        summarise=_summarise,
    ),
    Study(
        name="sampling-tests",
        title="The size of each test, and the coverage of a population mean (our designs)",
        seed=20150,
        replicates=400,
        chunk=200,
        configurations={
            "binary, referral": {"family": "binomial", "on": "z"},
            "normal, cut on the mean": {"family": "gaussian", "on": "mean(y)"},
        },
        replicate=_sizes,
        summarise=averages,
    ),
]
