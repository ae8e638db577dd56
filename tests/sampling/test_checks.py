"""Each wrong model is warned of, each remedy works when followed, and the population's means are right."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

from nonignorable import AssumptionWarning, DataError, compare, datasets, sampling, studies
from nonignorable.sampling import Design
from nonignorable.sampling.paper import ordinary

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")


def sample(**settings):
    return ordinary.generate(np.random.default_rng(0), **settings)


def fit(data, design, formula="y ~ t + arm", **options):
    return sampling.fit(data, formula, subject="id", time="t", design=design, **options)


def advice(pattern, *arguments, **options):
    """The one warning that matches, which is also a failed row of ``check()``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(*arguments, **options)
    (text,) = (str(w.message) for w in caught if w.category is AssumptionWarning and re.search(pattern, str(w.message)))
    assert text.startswith(tuple(result.check().query("not passed")["advice"]))
    return text


def assert_right(result, terms=("t", "arm")):
    table = result.tidy(0.99).query("part == 'outcome'").set_index("term")
    assert all(table["lower"][term] < ordinary.TRUTH[term] < table["upper"][term] for term in terms)


def test_a_correct_model_passes_every_check():
    table = fit(*sample()).check()
    assert table["passed"].all() and len(table) == 6


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("method", ["mixed", "conditional"])
def test_a_random_slope(family, method):
    data, design = sample(slope=0.6 if family == "binomial" else 0.3, family=family)
    formula = "y ~ t" + " + offset(log(weeks))" * (family == "poisson")
    assert "random='1 + t'" in advice("differ in their trend", data, design, formula, family=family, method=method)
    assert_right(fit(data, design, formula, family=family, random="1 + t"), ["t"])


def test_a_term_that_the_selection_model_lacks():
    data, design = sample(selects={"second": 2}, each=300)
    call = advice(r"depends on at\(y, 1\)", data, design).partition("fit.update(design=")[2]
    assert eval(call[:-1]) == replace(design, model="first(y) + at(y, 1)")
    assert_right(fit(data, eval(call[:-1])))
    assert_right(fit(data, design, method="weighted"))


def test_a_failure_that_moves_nothing_is_only_a_note():
    result = fit(*sample(selects={"arm": 1.5}, each=300))
    (row,) = result.check().query("not passed").to_dict("records")
    assert row["remedy"]["design"].model == "first(y) + arm" and row["moves"] < 0.6
    assert "depends on arm" in str(result.summary())
    assert_right(result)


def test_large_counts_by_group_do_not_make_a_group_effect():
    """The arms differ in referral, so a selection model without them can match the counts only by a false effect."""
    data, design = sample(registry=True, selects={"arm": 0.4})
    default = fit(data, design)
    assert "first(y) + arm" in str(default.summary())
    assert_right(default)
    assert "model='first(y) + arm'" in advice("precision of 'arm'", data, replace(design, model="first(y)"))
    with pytest.warns(AssumptionWarning):
        wrong = fit(data, replace(design, model="first(y)"))
    assert wrong.tidy().set_index("term")["lower"]["arm"] > ordinary.TRUTH["arm"]


def test_the_papers_own_counts_keep_its_selection_model():
    design = Design("referred", by="female", cohort={0: {0: 2150, 1: 113}, 1: {0: 475, 1: 25}})
    formula, options = "adhd ~ I(year == 1) + year * female", {"subject": "id", "time": "year", "random": "1 + year"}
    result = sampling.fit(datasets.load("adhd"), formula, design=design, **options)
    assert list(result.tidy().query("part == 'selection'")["term"]) == ["Intercept", "first(adhd)"]


def test_overdispersed_counts_and_a_forgotten_exposure():
    data, design = sample(family="poisson", noise="gamma")
    formula = "y ~ t + arm + offset(log(weeks))"
    assert "offset" not in advice(
        "times as much as Poisson.*negative_binomial", data, design, formula, family="poisson"
    )
    assert_right(fit(data, design, formula, family="negative_binomial"))
    assert_right(fit(data, design, formula, family="poisson", method="weighted"))
    data, design = sample(family="poisson")
    assert "offset(log(exposure))" in advice("times as much as Poisson", data, design, family="poisson")
    assert_right(fit(data, design, formula, family="poisson"))


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
def test_one_huge_count_is_named():
    data, design = sample(family="poisson")
    formula, options = "y ~ t + arm + offset(log(weeks))", {"family": "poisson"}
    first, last = (data.assign(y=data["y"].mask((data["id"] == 7) & (data["t"] == t), 99999)) for t in (0, 5))
    with pytest.raises(DataError, match=r"count of 99,999.* subject 7\. .*leave the subject out") as error:
        fit(first, design, formula, **options)
    assert "fewer visits" not in str(error.value)
    assert_right(fit(first.query("id != 7"), design, formula, **options))
    advice("99,999 for subject 7 ", last, design, formula, **options)


def test_counts_that_are_all_large_follow_either_remedy():
    data, design = sample(family="gaussian")
    data["y"] = np.round(np.exp(7 + data["y"] / 2))
    with pytest.raises(DataError, match=r'log\(y \+ 1\).*family="gaussian".*method="weighted"'):
        fit(data, design, family="poisson")
    assert fit(data, design, "log(y + 1) ~ t + arm", family="gaussian").converged
    assert fit(data, design, family="poisson", method="weighted").converged


@pytest.mark.parametrize("method", ["mixed", "weighted"])
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_wild_measurement_is_named(method):
    data, design = sample(family="gaussian", noise="999", cut=True)
    who = data["id"][data["y"].idxmax()]
    advice(f"outcome of subject {who} is", data, design, family="gaussian", method=method)


def test_wrong_rates_for_cuts():
    data, design = sample(family="gaussian", cut=True, each=500)
    advice("The strata hold", data, replace(design, ratio={0: 0.2, 1: 1, 2: 0.2}), family="gaussian")


def test_too_few_subjects_for_a_sandwich():
    advice("worth 1. subjects", *sample(each=12, family="gaussian"), family="gaussian", method="weighted")


def test_the_standard_fit_fails_at_the_first_visit_without_a_warning():
    table = fit(*sample(each=400)).uncorrected().check()
    assert "I(t == 0)" in table.query("not passed")["advice"].iloc[-1]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_population_means_are_the_integral_over_the_random_effects(family):
    data, design = sample(family=family, slope=0.6 if family == "binomial" else 0.2)
    result = fit(data, design, "y ~ t" + " + offset(log(weeks))" * (family == "poisson"), family=family, random="1 + t")
    new, x = pd.DataFrame({"t": [3.0], "weeks": 2}), result.tidy()["estimate"].to_numpy()[:5]

    def mean(x):
        sd = np.sqrt(x[2] ** 2 + 6 * x[2] * x[3] * x[4] + 9 * x[3] ** 2)
        inverse = expit if family == "binomial" else lambda eta: 2 * np.exp(eta)
        return integrate.quad(lambda u: inverse(x[0] + 3 * x[1] + sd * u) * stats.norm.pdf(u), -12, 12)[0]

    slope = np.array([mean(x + step) - mean(x - step) for step in 1e-4 * np.eye(5)]) / 2e-4
    found = result.predictions(new, marginal=True, scale="response").iloc[0]
    assert_allclose(found[["estimate", "se"]], [mean(x), np.sqrt(slope @ result.cov.iloc[:5, :5] @ slope)], rtol=1e-5)
    batch = result.predictions(pd.concat([new, new.assign(t=40)]), marginal=True, scale="response")
    assert batch["estimate"][0] == pytest.approx(found["estimate"], rel=1e-9)


def test_a_singular_fit_still_has_population_means():
    with pytest.warns(UserWarning, match="singular"):
        result = fit(*ordinary.generate(np.random.default_rng(2), each=60), random="1 + t")
    assert result.predictions(pd.DataFrame({"t": [2], "arm": 1}), marginal=True)["se"][0] > 0


def test_a_binary_subjects_effect_is_its_posterior_mean():
    data, design = sample(each=40)
    result, u = fit(data, design), np.linspace(-8, 8, 401)
    own, b = data.query("id == 50"), u * result.variance_components()["estimate"][0]
    chance = stats.bernoulli.pmf(own[["y"]], expit(result.predict(own).to_numpy()[:, None] + b)).prod(axis=0)
    assert result.random_effects["Intercept"][50] == pytest.approx(
        np.average(b, weights=chance * stats.norm.pdf(u)), abs=1e-5
    )


def test_what_compare_refuses_and_what_it_tests():
    data, design = sample()
    result = fit(data, design)
    larger = fit(data, replace(design, model="first(y) + arm"))
    p = stats.chi2.sf(2 * (larger.loglik - result.loglik), 1)
    assert compare({"a": result, "b": larger})["p"][1] == pytest.approx(p)
    for other in (
        result.uncorrected(),
        fit(data, Design("z", ratio=8)),
        fit(data, design, "y ~ t", method="conditional"),
    ):
        with pytest.raises(ValueError, match="cannot be compared"):
            compare({"a": result, "b": other})


def test_the_stored_sizes_are_nominal():
    cells = studies.load("sampling-tests").summary()
    assert cells.query("measure == 'size'")["value"].between(0.017, 0.083).all()
    assert cells.query("measure == 'coverage'")["value"].between(0.917, 0.983).all()
