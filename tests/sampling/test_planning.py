"""Planned precision against closed forms, and planned power against simulated power."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nonignorable import AssumptionWarning, sampling, studies
from nonignorable.sampling import Design, Population
from nonignorable.sampling.paper import beyond, planning

VISITS = pd.DataFrame({"id": np.repeat([1, 2], 4), "t": np.tile(range(4), 2), "arm": np.repeat(["a", "b"], 4)})
TRUTH = {"Intercept": 0, "t": 0.2, "arm[T.b]": 1.0, "t:arm[T.b]": 0.1}
CALL = {"subject": "id", "time": "t"}
NORMAL = Population(VISITS, "y ~ t * arm", **CALL, family="gaussian", coefficients=TRUTH, sd=1.5, sigma=1)
BINARY = replace(NORMAL, family="binomial", sigma=None, coefficients={**TRUTH, "Intercept": -3})
BINARY = replace(BINARY, selection={"Intercept": -3, "first(y)": 3})
EXTREMES, REFERRAL = Design.from_cuts("mean(y)", [-1, 3], [1, 0.1, 1]), Design("z", ratio=8)


@pytest.mark.parametrize("method", ["mixed", "conditional", "weighted"])
def test_simple_random_sampling_has_the_textbook_standard_error(method):
    table = sampling.plan(NORMAL, {}, n=200, term="t:arm[T.b]", alpha=0.1, effect=-0.15, method=method)
    se = np.sqrt(2 / (100 * 5))
    assert list(table) == ["design", "se", "power"] and list(table["design"]) == ["simple random"]
    assert_allclose(table[["se", "power"]].iloc[0], [se, stats.norm.cdf(0.15 / se - 1.645)], rtol=0.02)


@pytest.mark.parametrize(("population", "design"), [(NORMAL, EXTREMES), (BINARY, REFERRAL)])
def test_a_large_pilot_plans_as_its_population_does(population, design):
    """The pilot has too many subjects of one arm, which the plan must undo."""
    pilot = sampling.fit(
        population.sample(4000, design), "y ~ t * arm", **CALL, design=design, family=population.family
    )
    z = (pilot.tidy()["estimate"][:4] - list(population.coefficients.values())) / pilot.tidy()["se"][:4]
    assert z.abs().max() < 3
    stated, fitted = (sampling.plan(each, {"d": design}, n=4000, term="arm[T.b]") for each in (population, pilot))
    assert_allclose(fitted["se"], stated["se"], rtol=0.06)
    assert stated["se"][1] == pytest.approx(pilot.tidy()["se"][2], rel=0.06)


def test_a_row_depends_on_the_seed_and_not_on_the_others_or_the_threads():
    one = sampling.plan(NORMAL, {"d": EXTREMES}, n=100, term="t")
    two = sampling.plan(NORMAL, {"d": EXTREMES, "none": None}, n=100, term="t", n_jobs=2)
    assert list(two["se"]) == list(one["se"][::-1])
    assert sampling.plan(NORMAL, {}, n=100, term="t", seed=1)["se"][0] != one["se"][0]


def test_planned_power_matches_simulated_power():
    cells = studies.load("sampling-trajectories").summary().query("method == 'likelihood' and measure == 'power'")
    cells = cells.set_index("configuration")
    assert ((beyond.planned()["power"] - cells["value"]).abs() < 3 * cells["mcse"] + 0.01).all()


def test_each_planned_answer_matches_simulation():
    """The margins beyond the simulation's own error are for that of the plan."""
    cells = studies.load("sampling-planning").summary().set_index(["measure", "configuration"]).sort_index()
    planned, sd, power = planning.planned(), cells.loc["sd"], cells.loc["power"]
    assert ((planned["se"] - sd["value"]).abs() < 3 * sd["mcse"] + 0.02 * sd["value"]).all()
    assert ((planned["power"] - power["value"]).abs() < 3 * power["mcse"] + 0.02).all()
    assert planned["warned"][sd["value"] > 1.3 * cells.loc["mean se"]["value"]].all()


def test_a_conditional_fit_of_subjects_with_their_own_slopes():
    """The estimate is a difference between two means of 100 least-squares slopes."""
    population = replace(NORMAL, random="1 + t", sd=[1.5, 0.6])
    with pytest.warns(AssumptionWarning, match='report a standard error of.*Plan with method="mixed"'):
        table = sampling.plan(population, {}, n=200, term="t:arm[T.b]", method="conditional")
    assert table["se"][0] == pytest.approx(np.sqrt(2 * (0.6**2 + 1 / 5) / 100), rel=0.03)
    assert sampling.plan(population, {}, n=200, term="t:arm[T.b]")["se"][0] == pytest.approx(table["se"][0], rel=0.03)


def test_a_sample_has_each_groups_rate():
    design = Design("z", by="arm", ratio={"a": {0: 0.1, 1: 0.1}, "b": {0: 0.4, 1: 0.4}})
    assert (BINARY.sample(3000, design)["arm"] == "b").mean() == pytest.approx(0.8, abs=0.025)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(NORMAL, coefficients={"t": 1}), "a number for each of 'Intercept'"),
        (lambda: replace(NORMAL, coefficients={**TRUTH, "T": 1}), "Did you mean 't'"),
        (lambda: replace(NORMAL, random="1 + t"), "sd needs a number"),
        (lambda: replace(NORMAL, corr=0.5), "needs two random terms"),
        (lambda: replace(NORMAL, sigma=None), "positive sigma"),
        (lambda: replace(NORMAL, dispersion=1), "and only then"),
        (lambda: replace(BINARY, family="negative_binomial"), "Give a dispersion"),
        (lambda: replace(NORMAL, formula="log(y) ~ t * arm"), "plain name"),
        (lambda: sampling.plan(NORMAL, {"d": REFERRAL}, n=100, term="t"), "Nothing says how 'z'"),
        (lambda: sampling.plan(BINARY, {"d": Design("z", prevalence=0.1)}, n=100, term="t"), "Give the design a ratio"),
        (lambda: sampling.plan(NORMAL, {}, n=100, term="time"), "time"),
        (lambda: sampling.plan(NORMAL, {}, n=0, term="t"), "whole number"),
        (lambda: sampling.plan(NORMAL, [EXTREMES], n=100, term="t"), "by name"),
        (lambda: sampling.plan(NORMAL, {}, n=100, term="arm[T.b]", method="conditional"), "cannot estimate"),
        (lambda: NORMAL.sample(50, Design.from_cuts("mean(y)", [99], [0, 1])), "would be sampled"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
