"""Follow the advice of each warning and error, and arrive at the right fit."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nonignorable import AssumptionWarning, ConvergenceWarning, sampling
from nonignorable.sampling import Design
from nonignorable.sampling.fitting.fitted import run
from nonignorable.sampling.paper import pairs
from nonignorable.sampling.paper.scenarios import MODELS, Scenario
from tests.sampling.test_promises import errors

NB = {"family": "negative_binomial"}
SLOPE = {"random": "1 + t"}
MIXED = {"method": "mixed"}
WITH_ARM = {"method": "mixed", "formula": "y ~ t + t:arm + arm"}
WEIGHTED = {"method": "weighted"}

#: The truth, how the first call departs from it, and the remedies that the warnings then give in turn.
WARNINGS = {
    "a slope": ({"design": "ratio", "slope": 2}, {"random": "1"}, [SLOPE]),
    "a slope, conditional": ({"design": "first cut", "slope": 2}, {"method": "conditional"}, [WITH_ARM | SLOPE]),
    "overdispersion, then a slope": (
        {**NB, "design": "first cut", "slope": 2},
        {"family": "poisson", "random": "1"},
        [NB, SLOPE],
    ),
    "overdispersion, conditional": (
        {**NB, "design": "first cut"},
        {"family": "poisson", "method": "conditional"},
        [WITH_ARM | NB],
    ),
    "dropout, conditional": (
        {"family": "binomial", "visits": "dropout", "pull": 3},
        {"method": "conditional"},
        [WITH_ARM],
    ),
    "dropout, marginal": ({"family": "binomial", "visits": "dropout", "pull": 3}, {"method": "marginal"}, [MIXED]),
    "skipped visits, marginal": (
        {"family": "binomial", "visits": "skipped", "pull": 3},
        {"method": "marginal"},
        [MIXED],
    ),
    "dropout, weighted, no slope": (
        {"design": "mean cut", "visits": "dropout", "pull": 3, "slope": 2},
        {"random": "1"},
        [SLOPE],
    ),
    "sites": ({"design": "first cut", "groups": "sites", "slope": 1}, {}, [WEIGHTED]),
    "sites, with unknown sizes": (
        {"design": "prevalence", "groups": "sites", "slope": 1},
        WEIGHTED,
        [{"formula": "y ~ t * arm + site * t"}],
    ),
}


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, [str(each.message) for each in caught if each.category in (AssumptionWarning, ConvergenceWarning)]


def follow(result, said):
    """Paste the call that the warning prints."""
    (text,) = said
    call = text.partition("To repair it: ")[2].splitlines()[0]
    return heard(lambda: eval(call, {"fit": result, "sampling": sampling}))


@pytest.mark.parametrize("case", WARNINGS)
def test_the_warnings_lead_to_a_quiet_fit(case):
    truth, changes, remedies = WARNINGS[case]
    scenario = Scenario(**truth, n=800)
    data, design = scenario.sample(np.random.default_rng(0))
    result, said = heard(lambda: pairs.analyse(data, design, scenario, **MIXED | changes))
    for remedy in remedies:
        row = result.check().sort_values("moves", ascending=False).iloc[0]
        assert row["remedy"] == remedy and said[0].startswith(row["advice"])
        before = result.tidy().query("part == 'outcome' and term != 'Intercept'").set_index("term")
        result, said = follow(result, said)
        if changes.get("method") != "marginal":  # whose remedy has other coefficients
            after = result.tidy().query("part == 'outcome'").set_index("term")["estimate"]
            assert row["moves"] == pytest.approx(((after - before["estimate"]) / before["se"]).abs().max(), rel=0.01)
    assert not said
    assert errors(result, {"t:arm": MODELS[scenario.family].beta["t:arm"]}).max() < 3


@pytest.mark.parametrize("formula", ["y ~ factor(t)", "y ~ t + factor(site)", "y ~ bs(t, df=3)", "y ~ arm"])
@pytest.mark.parametrize("sites", [{0: 0, 1: 1}, {0: "north", 1: "south"}])
def test_the_groups_are_added_to_any_formula(formula, sites):
    data = Scenario(design="prevalence", groups="sites", slope=2).sample(np.random.default_rng(0))[0]
    data = data.assign(y=data["y"] + (data["t"] > 0) * data["site"] * data["t"], site=data["site"].map(sites))
    design = Design("z", by="site", ratio=dict.fromkeys(sites.values(), 7))
    call = {"subject": "id", "time": "t", "design": design, "family": "gaussian", **WEIGHTED}
    result, _ = heard(lambda: sampling.fit(data, formula, **call))
    (remedy,) = result.check().query("check.str.startswith('groups')")["remedy"]
    assert not result.update(**remedy).check()["check"].str.startswith("groups").any()


def test_a_remedy_that_would_be_refused_is_not_offered():
    """The conditional fit drops both copies of the arm, and a mixed one could not."""
    data = Scenario(slope=3).sample(np.random.default_rng(0))[0].eval("twin = arm")
    call = {"subject": "id", "time": "t", "family": "gaussian", "method": "conditional"}
    result, said = heard(lambda: sampling.fit(data, "y ~ t + arm + twin", **call))
    assert "differ in their trend" in said[0] and result.check()["remedy"].isna().all()


def test_a_time_that_no_formula_can_name_is_still_checked():
    data = Scenario(slope=3).sample(np.random.default_rng(0))[0]
    data[0] = data["t"]
    _, said = heard(lambda: sampling.fit(data, "y ~ t", subject="id", time=0, family="gaussian"))
    assert "differ in their trend" in said[0] and "update" not in said[0]


def test_weighting_is_not_advised_where_it_would_advise_the_likelihood():
    scenario = Scenario(design="first cut", groups="sites", slope=1, n=40)
    data, design = scenario.sample(np.random.default_rng(0))
    data["y"] += 3 * data["site"] * data["t"]
    result, said = heard(lambda: pairs.analyse(data, design, scenario, "weighted"))
    assert "too few for a sandwich" in said[0]
    result, said = follow(result, said)
    assert "update(formula=" in said[0]
    assert not follow(result, said)[1]


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "gaussian"])
def test_one_step_is_close_to_the_refit(family):
    """One step only screens the checks. Every move that is reported comes from a refit."""
    scenario = Scenario(family=family, design="cohort", n=500)
    fitted = pairs.analyse(*scenario.sample(np.random.default_rng(0)), scenario, "mixed", check=False)._fitted
    a = fitted.analysis
    for other in a.weighted(), a.with_terms({"first visit": 1.0 * a.rows.is_first}):
        quick = run(other, one_step_from=fitted).beta
        full, se = run(other).beta, run(other).se
        assert (abs(quick - full) < 0.25 * se).all()


def call_of(**truth):
    scenario = Scenario(**truth)
    data, design = scenario.sample(np.random.default_rng(0))
    return {"data": data, "formula": "y ~ t * arm", "design": design, "family": scenario.family}


BINARY = call_of(family="binomial", design="ratio")
COUNTS = call_of(family="poisson", design="ratio")
NORMAL = call_of(design="ratio")
NORMAL["data"]["noise"] = np.sin(NORMAL["data"].index)
TAILS = call_of(design="tails")
COUNTS_CUT = call_of(family="poisson", design="mean cut")
BINARY_CUT = call_of(family="binomial", design="mean cut")
WORDS = BINARY["data"].assign(y=lambda data: np.where(data["y"], "yes", "no"))
WHO = NORMAL["data"]["id"].iloc[0]
LATE = NORMAL["data"].iloc[1:]
BY_SLOPE = Design.from_cuts("slope(y)", [0], [1, 1])


def selecting(call, model):
    return {"design": replace(call["design"], model=model)}


#: A right call, the changes that make it fail, the advice, and the changes that follow it.
ERRORS = [
    (COUNTS, {"family": "binomial"}, 'family="poisson" for counts', {"family": "poisson"}),
    (NORMAL, {"family": "binomial"}, 'family="gaussian" for measurements', {"family": "gaussian"}),
    (NORMAL, NB, 'use family="gaussian"', {"family": "gaussian"}),
    (
        BINARY,
        {"data": WORDS, **selecting(BINARY, None)},
        "write I(y == 'yes')",
        {"formula": "I(y == 'yes') ~ t * arm"},
    ),
    (COUNTS, {**NB, "method": "conditional"}, 'Use method="mixed"', MIXED),
    (BINARY, {**SLOPE, "method": "conditional"}, 'Use method="mixed"', MIXED),
    (BINARY, {**SLOPE, "method": "marginal"}, 'or random="1"', {"random": "1"}),
    (COUNTS, {"method": "marginal"}, 'Use method="mixed"', MIXED),
    (BINARY_CUT, {"method": "marginal"}, 'Use method="weighted"', WEIGHTED),
    (COUNTS_CUT, {}, 'Use method="weighted"', WEIGHTED),
    (TAILS, WEIGHTED, 'Use method="mixed"', MIXED),
    (
        NORMAL,
        {"formula": "y ~ arm", "method": "conditional"},
        'Use method="mixed"',
        {**MIXED, "formula": "y ~ t * arm"},
    ),
    (NORMAL, {"random": "1 + t + arm"}, 'as in "1 + time"', SLOPE),
    (NORMAL, selecting(NORMAL, "y"), "as in first(y)", selecting(NORMAL, "first(y)")),
    (NORMAL, selecting(NORMAL, "first(y) + noise"), "as in first(noise)", selecting(NORMAL, "first(y) + first(noise)")),
    (NORMAL, selecting(NORMAL, "first(y) + at(y, 1) + at(y, 2)"), 'use method="weighted"', WEIGHTED),
    (
        NORMAL,
        selecting(NORMAL, "first(y) + at(y, 1) + at(y, 2)"),
        "as in first(y) + mean(y)",
        selecting(NORMAL, "first(y) + mean(y)"),
    ),
    (COUNTS, selecting(COUNTS, "first(y) + at(y, 1) + at(y, 2)"), "fewer visits", selecting(COUNTS, "first(y)")),
    (NORMAL, {"data": LATE}, "leave these subjects out", {"data": LATE.query("id != @WHO")}),
    (NORMAL, {"design": Design.from_cuts("z", [0.5], [0.15, 1])}, "use Design(column", {"design": NORMAL["design"]}),
    (
        NORMAL,
        {"data": LATE.drop(LATE.index[:3]), "design": BY_SLOPE},
        "Leave these subjects out",
        {"data": LATE.query("id != @WHO"), **WEIGHTED},
    ),
    (
        NORMAL,
        {"design": Design("z", ratio={1: 1, 2: 7})},
        "an entry per level",
        {"design": Design("z", ratio={0: 1, 1: 7})},
    ),
    (
        NORMAL,
        {"design": Design("z", by="arm", ratio={0: 7})},
        "one per group",
        {"design": Design("z", by="arm", ratio={0: 7, 1: 7})},
    ),
    (
        NORMAL,
        {"design": Design("z", cohort={0: 1000, 1: 10})},
        "Count the sampled subjects too",
        {"design": Design("z", cohort={0: 1170, 1: 140})},
    ),
]


@pytest.mark.filterwarnings("ignore:The fit is singular")
@pytest.mark.parametrize(("right", "mistake", "advice", "followed"), ERRORS, ids=[case[2] for case in ERRORS])
def test_an_errors_advice_leads_to_the_right_fit(right, mistake, advice, followed):
    call = {"subject": "id", "time": "t", "check": False, **right, **mistake}
    with pytest.raises(ValueError) as error:
        sampling.fit(**call)
    assert advice in str(error.value)
    result = sampling.fit(**call | followed)
    assert result.converged and errors(result, {"t:arm": MODELS[right["family"]].beta["t:arm"]}).max() < 3


@pytest.mark.parametrize(
    "ask",
    [
        lambda result: result.random_effects,
        lambda result: result.predictions(pd.DataFrame({"t": [1], "arm": 1}), marginal=True),
        lambda result: sampling.plan(result, {}, n=100, term="t"),
    ],
)
def test_what_a_conditional_fit_lacks_the_mixed_one_has(ask):
    call = {**BINARY, "formula": "y ~ t + t:arm", "subject": "id", "time": "t", "check": False}
    result = sampling.fit(**call, method="conditional")
    with pytest.raises(ValueError, match='method="mixed"'):
        ask(result)
    assert len(ask(result.update(method="mixed")))


def test_methods_do_not_repeat_the_fits_warning():
    data = BINARY["data"].eval("sign = y * (t == 3)")
    result, said = heard(lambda: sampling.fit(data, "y ~ t + sign", subject="id", time="t", design=BINARY["design"]))
    assert "do not bound 'sign'" in said[0]
    assert not heard(lambda: (result.sweep(), result.check(), result.summary()))[1]


def test_a_label_is_shown_as_it_is_spelt():
    ax = sampling.fit(**BINARY, subject="id", time="t", check=False).plot(label="_$a$")
    assert [text.get_text().lstrip("\N{ZERO WIDTH SPACE}") for text in ax.get_legend().get_texts()] == [r"_\$a\$"]


def quick(call=NORMAL, **changes):
    return sampling.fit(**{"subject": "id", "time": "t", "check": False, **call, **changes})


def changed(call, **columns):
    return {"data": call["data"].assign(**columns)}


SECOND_ROW = NORMAL["data"].index == NORMAL["data"].index[1]
FIRST_ROW = NORMAL["data"].index == NORMAL["data"].index[0]
STAGGERED = {"data": NORMAL["data"].eval("age = t + id % 3"), "time": "age"}
WITHOUT_WHO = {"data": NORMAL["data"].query("id != @WHO")}
TAIL_RATES = list(TAILS["design"].ratio.values())
WILD = COUNTS["data"].index == COUNTS["data"].index[1]
WILD_FIRST = COUNTS["data"].index == COUNTS["data"].index[0]


def tails(cuts=TAILS["design"].cuts, rates=TAIL_RATES):
    return {"design": Design.from_cuts(TAILS["design"].column, cuts, rates)}


#: More rows like those of ERRORS.
SLIPS = [
    (NORMAL, {"design": "z"}, 'such as Design("z", ratio=', {"design": NORMAL["design"]}),
    (NORMAL, {"random": ["1", "t"]}, 'such as "1" or "1 + time"', SLOPE),
    (NORMAL, changed(NORMAL, z=NORMAL["data"]["id"]), "the strata in which subjects were sampled", changed(NORMAL)),
    (
        NORMAL,
        changed(NORMAL, twice=2 * NORMAL["data"]["y"]) | {"formula": "y ~ t * arm + twice"},
        "Take out any that was computed",
        {"formula": "y ~ t * arm"},
    ),
    (NORMAL, selecting(NORMAL, "mean(noise)"), "as in mean(y)", selecting(NORMAL, "mean(y)")),
    (
        NORMAL,
        selecting(NORMAL, "first(2 * y)") | {"formula": "I(y + 1) ~ t * arm"},
        "as in first(I(y + 1))",
        selecting(NORMAL, "first(I(y + 1))"),
    ),
    (NORMAL, selecting(NORMAL, "first(y) + at(y, 2)") | STAGGERED, "Use at alone", selecting(NORMAL, "at(y, 2)")),
    (NORMAL, selecting(NORMAL, "last(y)"), "name a visit as first(y)", selecting(NORMAL, "first(y)")),
    (
        NORMAL,
        selecting(NORMAL, "first(y) + at(y, 1)") | {"data": NORMAL["data"][~SECOND_ROW]},
        "leave these subjects out",
        WITHOUT_WHO,
    ),
    (
        NORMAL,
        changed(NORMAL, y=NORMAL["data"]["y"].mask(FIRST_ROW)) | {"na": "drop"},
        "leave these subjects out",
        WITHOUT_WHO,
    ),
    (
        NORMAL,
        changed(NORMAL, noise=NORMAL["data"]["noise"].mask(SECOND_ROW))
        | selecting(NORMAL, "mean(y)")
        | {"formula": "y ~ t * arm + noise", "na": "drop"},
        "Fill in the row's other values",
        changed(NORMAL),
    ),
    (COUNTS, changed(COUNTS, y=COUNTS["data"]["y"].mask(WILD_FIRST, 99_999)), "too large to sum over", changed(COUNTS)),
    (TAILS, tails(rates=[0, 1, 0]), "the order of the rates", tails()),
    (TAILS, tails(cuts=[-200, -100]), "on the scale of the formula's outcome", tails()),
    (COUNTS, changed(COUNTS, y=COUNTS["data"]["y"].mask(WILD, 10**9)), "correct it", changed(COUNTS)),
    (
        COUNTS,
        changed(COUNTS, rate=COUNTS["data"]["y"] / 7, days=7) | {"formula": "rate ~ t * arm"},
        "add offset(log(exposure))",
        {"formula": "y ~ t * arm + offset(log(days))"},
    ),
]


@pytest.mark.parametrize(("right", "mistake", "advice", "followed"), SLIPS, ids=[case[2] for case in SLIPS])
def test_a_slip_is_put_right(right, mistake, advice, followed):
    test_an_errors_advice_leads_to_the_right_fit(right, mistake, advice, followed)


VISITS = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1] * 2, "arm": [0, 0, 1, 1]})
POPULATION = {
    "data": VISITS,
    "formula": "y ~ t",
    "subject": "id",
    "time": "t",
    "family": "gaussian",
    "coefficients": {"Intercept": 0, "t": 0.5},
    "sd": 1,
    "sigma": 1,
}
SELECTED = {"selection": {"Intercept": 0, "first(y)": 0}}
EXTREMES = Design.from_cuts("mean(y)", cuts=[-1, 1], rates=[1, 0.2, 1])


def population(**changes):
    return sampling.Population(**POPULATION | changes)


def by_arm(rates):
    return Design.from_cuts("mean(y)", [-1, 1], rates, by="arm")


#: The advice, a design that draws it, and the design that follows it. Neither kind prefers any outcome.
DESIGNS = [
    ("give by= and a dict", lambda: by_arm([1, 1, 1]), lambda: by_arm({0: [1, 1, 1], 1: [1, 1, 1]})),
    ("Give 2 rates", lambda: Design.from_cuts("mean(y)", [0], [1]), lambda: Design.from_cuts("mean(y)", [0], [1, 1])),
    ("as in Design.from_cuts", lambda: Design("mean(y)", cuts=(0,)), lambda: Design.from_cuts("mean(y)", [0], [1, 1])),
    ('such as "first(y)"', lambda: Design("z", ratio=1, model=["y"]), lambda: Design("z", ratio=1, model="first(y)")),
    ("exactly one of", lambda: Design("z", ratio=1, prevalence=0.5), lambda: Design("z", ratio=1)),
    (
        "a dict from each group",
        lambda: Design("z", by="arm", ratio=1),
        lambda: Design("z", by="arm", ratio={0: 1, 1: 1}),
    ),
    (
        "give by= as well",
        lambda: Design("z", ratio={0: {0: 1, 1: 1}, 1: {0: 1, 1: 1}}),
        lambda: Design("z", by="arm", ratio={0: {0: 1, 1: 1}, 1: {0: 1, 1: 1}}),
    ),
    ("Give the design a ratio", lambda: Design("z", prevalence=0.5), lambda: Design("z", ratio=1)),
    ("one for each of 0, 1", lambda: Design("z", ratio={1: 1, 2: 1}), lambda: Design("z", ratio={0: 1, 1: 1})),
    ("or None for simple random sampling", lambda: "random", lambda: None),
    (
        "Check the cuts and the rates",
        lambda: Design.from_cuts("mean(y)", [100], [0, 1]),
        lambda: Design.from_cuts("mean(y)", [-100], [0, 1]),
    ),
]
ARMS = {"formula": "y ~ t + arm", "coefficients": {"Intercept": 0, "t": 0.5, "arm": 0}}


def assert_is_of_the_population(sample):
    np.testing.assert_allclose(sample.groupby("t")["y"].mean(), [0, 0.5], atol=0.25)


@pytest.mark.parametrize(("advice", "wrong", "mended"), DESIGNS, ids=[case[0] for case in DESIGNS])
def test_a_design_is_put_right(advice, wrong, mended):
    people = population(**SELECTED, **ARMS)
    with pytest.raises(ValueError) as error:
        people.sample(500, wrong())
    assert advice in str(error.value)
    assert_is_of_the_population(people.sample(500, mended()))


#: A population that is refused or cannot be sampled, its design, the advice, and the changes that follow it.
POPULATIONS = [
    ({"formula": "log(y) ~ t"}, None, "a plain name, such as y", {"formula": "y ~ t"}),
    ({"random": "1 + t"}, None, "for each of 'Intercept', 't'", {"sd": [1, 0.2]}),
    ({"corr": 0.5}, None, "needs two random terms", {"random": "1 + t", "sd": [1, 0.2]}),
    ({"sigma": None}, None, "Give a positive sigma", {"sigma": 1}),
    ({"dispersion": 1}, None, "and only then", {"dispersion": None}),
    ({"coefficients": {"intercept": 0, "t": 0.5}}, None, "Did you mean 'Intercept'", POPULATION),
    ({"coefficients": [0, 0.5]}, None, "a number for each of 'Intercept', 't'", POPULATION),
    ({}, by_arm({0: [1, 1, 1], 1: [1, 1, 1]}), "Add it to the formula", ARMS),
    ({}, Design("z", ratio=1), "give a Population its selection", SELECTED),
]


@pytest.mark.parametrize(("wrong", "design", "advice", "changes"), POPULATIONS, ids=[case[2] for case in POPULATIONS])
def test_a_population_is_put_right(wrong, design, advice, changes):
    with pytest.raises(ValueError, match=advice):
        population(**wrong).sample(500, design)
    assert_is_of_the_population(population(**wrong | changes).sample(500, design))


@pytest.mark.parametrize(
    ("wrong", "advice", "changes"),
    [
        ({"designs": [EXTREMES]}, "Give designs by name", {"designs": {"extremes": EXTREMES}}),
        ({"fit": population(**ARMS), "term": "arm", "method": "conditional"}, 'method="mixed"', {"method": "mixed"}),
    ],
)
def test_a_plan_is_put_right(wrong, advice, changes):
    call = {"fit": population(), "designs": {}, "n": 100, "term": "t"} | wrong
    with pytest.raises(ValueError, match=advice):
        sampling.plan(**call)
    variance = {"t": 2 / 100, "arm": 1.5 * 4 / 100}[call["term"]]  # of a mean change, and of two arms' mean outcomes
    assert sampling.plan(**call | changes)["se"].iloc[0] == pytest.approx(np.sqrt(variance), rel=0.05)


def test_a_pilot_is_given_a_design_on_the_column_to_be_sampled_by():
    pilot, designs = quick(design=None), {"cases": Design("z", ratio=5)}
    with pytest.raises(ValueError, match=r"a design on that column \(ratio=1 for a random sample\)"):
        sampling.plan(pilot, designs, n=100, term="t")
    assert (sampling.plan(pilot.update(design=Design("z", ratio=1)), designs, n=100, term="t")["se"] > 0).all()


#: A fit, what is asked of it in vain, the advice, and the changes to the fit that let it answer.
REFITS = [
    ({"random": "1"}, lambda fit: fit.test_slope(), r'random="1 \+ time"', SLOPE),
    (SLOPE | WEIGHTED, lambda fit: fit.test_slope(), 'with method="mixed"', MIXED),
    ({"design": None}, lambda fit: fit.sweep()["estimate"], "Give fit a design", {"design": NORMAL["design"]}),
]


@pytest.mark.filterwarnings("ignore:The fit is singular")
@pytest.mark.parametrize(("call", "ask", "advice", "changes"), REFITS, ids=[case[2] for case in REFITS])
def test_a_refit_gives_what_a_fit_lacks(call, ask, advice, changes):
    result = quick(**call)
    with pytest.raises(ValueError, match=advice):
        ask(result)
    assert np.isfinite(ask(result.update(**changes))).all()


def test_a_sweep_s_factors_are_put_right():
    result = quick()
    with pytest.raises(ValueError, match=r"such as \[0.5, 1, 2\]"):
        result.sweep([-1, 0, 1])
    swept = result.sweep([0.5, 1, 2]).query("factor == 1 and term == 't'")
    assert swept["estimate"].item() == pytest.approx(result.tidy().set_index("term")["estimate"]["t"], abs=1e-5)


def test_a_conditional_fit_compares_rows_that_are_alike_in_what_it_lacks():
    result, rows = quick(formula="y ~ t + arm", method="conditional"), pd.DataFrame({"t": [0, 1], "arm": 1})
    with pytest.raises(ValueError, match="comparisons of rows that are alike"):
        result.predictions(rows)
    slope = result.tidy().set_index("term")["estimate"]["t"]
    assert result.comparisons(rows[1:], rows[:1])["estimate"].item() == pytest.approx(slope)


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
def test_a_fit_that_fell_back_on_weights_shows_the_slope_s_sd():
    result = quick(call_of(design="mean cut", visits="dropout", pull=3, slope=2, n=800), **SLOPE)
    with pytest.raises(ValueError, match=r"See the slope's SD in variance_components\(\)"):
        result.test_slope()
    sd = result.variance_components()["estimate"].iloc[1]
    assert sd == pytest.approx(2 * MODELS["gaussian"].sd[1], rel=0.25)


def test_a_plot_s_term_is_spelt_as_offered():
    result = quick()
    with pytest.raises(ValueError, match="Did you mean 't:arm'"):
        result.plot_sweep(term="t*arm")
    assert result.plot_sweep(term="t:arm").lines
