"""``sampling.fit``, corrected for the design, beside the uncorrected ``glmer``, ``lmer`` and ``survival::clogit``."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Race, run_r, timed
from nonignorable import datasets, sampling
from nonignorable.sampling.paper import simulate

_ADHD = "adhd ~ I(1 * (t == 1)) + I(1 * (t == 2)) + t * (female + african) + other"
_REPEATS = 9
_FLOOR_AGAINST_GLMER = 20
_CLOSE = 0.02  # estimates agree within this many standard errors, and standard errors within this share
_PACKAGES = ("lme4", "survival")


def races() -> Iterator[Race]:
    """The designs of Tables 1 and 2, and the ADHD stand-in, each with standard errors."""
    intercepts, cohort = simulate.intercepts(np.random.default_rng(1))
    design = sampling.Design("z", cohort=cohort)
    yield _binary("random intercept", intercepts, "y ~ t + x_bin", design, nodes=25)
    slopes, cohort = simulate.slopes(np.random.default_rng(1))
    yield _binary("random slope", slopes, "y ~ t * group", sampling.Design("z", cohort=cohort), random="1 + t")
    adhd = datasets.load("adhd").rename(columns={"year": "t"})
    by_sex = sampling.Design("referred", by="female", prevalence={0: 0.05, 1: 0.05})
    yield _binary("random slope, ADHD stand-in", adhd, _ADHD, by_sex, random="1 + t")
    yield _binary("conditional", intercepts, "y ~ t + x_bin", design, method="conditional")
    yield _normal()


def _our_side(job: str, peer: str, floor: float, data: pd.DataFrame, **options: Any) -> tuple[Race, pd.DataFrame]:
    """The race with our two times filled in, and our uncorrected coefficients, which the peer should match."""
    call = partial(sampling.fit, data, subject="id", time="t", **options)
    seconds, result = timed(partial(call, check=False), repeats=_REPEATS)
    checked, _ = timed(call, repeats=_REPEATS)
    standard = result.uncorrected().tidy().query("part == 'outcome'")
    return Race(job, peer, floor, seconds, None, checked=checked), standard


def _normal() -> Race:
    """Normal outcomes sampled on their slope, beside the uncorrected ``lmer``."""
    visits = pd.DataFrame({"id": np.repeat([0, 1], 5), "t": np.tile(range(5), 2)}).eval("arm = id")
    model: dict[str, Any] = {"formula": "y ~ t * arm", "random": "1 + t", "family": "gaussian"}
    beta = {"Intercept": 0.0, "t": 0.2, "arm": 0.3, "t:arm": 0.1}
    population = sampling.Population(visits, subject="id", time="t", coefficients=beta, sd=[1, 0.3], sigma=1, **model)
    design = sampling.Design.from_cuts("slope(y)", [-0.25, 0.75], [1, 0.125, 1])
    data = population.sample(1000, design)
    race, standard = _our_side("normal outcome, cut on the slope", "lmer", 1, data, design=design, **model)

    peer = run_r("sampling.R", data, {**model, "method": "normal", "nodes": 1, "repeats": 5}, _PACKAGES)
    if peer is None:
        return race
    gap = np.abs((standard["estimate"] - peer["estimate"]) / standard["se"]).max()
    evidence = f"our uncorrected estimates are within {gap:.0e} standard errors"
    return replace(race, theirs=peer["seconds"], agrees=bool(gap < _CLOSE), evidence=evidence)


def _binary(
    job: str,
    data: pd.DataFrame,
    formula: str,
    design: sampling.Design,
    method: str = "mixed",
    random: str = "1",
    nodes: int = 1,
) -> Race:
    """Binary outcomes, beside the uncorrected ``clogit``, or ``glmer`` with this many ``nodes``."""
    is_conditional = method == "conditional"
    name = "clogit" if is_conditional else f"glmer, nAGQ = {nodes}"
    floor = 1 if is_conditional else _FLOOR_AGAINST_GLMER
    model = {"formula": formula, "method": method, "random": random}
    race, standard = _our_side(job, name, floor, data, design=design, **model)

    settings = {**model, "nodes": nodes, "repeats": _REPEATS if is_conditional else 1}
    peer = run_r("sampling.R", data, settings, _PACKAGES)
    if peer is None:
        return race
    race = replace(race, theirs=peer["seconds"])
    if random != "1":
        return replace(race, evidence="with a slope, glmer has only Laplace's approximation")
    gap = np.abs((standard["estimate"] - peer["estimate"]) / standard["se"]).max()
    error_gap = np.abs(standard["se"] / peer["se"] - 1).max()
    evidence = f"our uncorrected estimates are within {gap:.0e} standard errors, and those within {error_gap:.1%}"
    if nodes > 1:
        evidence += ", of an untimed fit with 100 nodes"
    return replace(race, agrees=bool(gap < _CLOSE and error_gap < _CLOSE), evidence=evidence)
