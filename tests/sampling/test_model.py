"""What `sampling.fit` and its result do for a user: identities, units, diagnostics and bad input."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from nonignorable import ConvergenceWarning, DataError, datasets, sampling, studies
from nonignorable.sampling import Design
from nonignorable.sampling.fitting import discrete_likelihoods
from nonignorable.sampling.paper import simulate

DATA, COHORT = simulate.intercepts(np.random.default_rng(1), size=2000)
DESIGN = Design("z", cohort=COHORT)
RATIO = COHORT[0] / COHORT[1]
SOMEONE = DATA["id"].iloc[-1]
ADHD = datasets.load("adhd").rename(columns={"year": "t", "adhd": "y", "referred": "z"}).eval("entry = t == 1")
BY_SEX = Design("z", by="female", prevalence={0: 0.05, 1: 0.05})
# Several models here leave out the stand-in's random slope on purpose. test_checks.py has the warnings.
pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
each_method = pytest.mark.parametrize("method", ["mixed", "conditional", "marginal"])


def fit(data=DATA, formula="y ~ t + x_bin", design=DESIGN, **options):
    return sampling.fit(data, formula, subject="id", time="t", design=design, **options)


def numbers(result, part="outcome"):
    return result.tidy().query("part == @part").set_index("term")[["estimate", "se"]]


def assert_same(left, right, part="outcome"):
    np.testing.assert_allclose(numbers(left, part), numbers(right, part), rtol=1e-3, atol=1e-5)


@each_method
@pytest.mark.parametrize("stated", [{"ratio": 1}, {"cohort": dict.fromkeys((0, 1), COHORT[1])}])
def test_equal_rates_give_the_standard_fit(method, stated):
    assert_same(fit(design=Design("z", **stated), method=method), fit(design=None, method=method))


@pytest.mark.parametrize("method", ["mixed", "conditional"])
def test_selection_that_ignores_the_outcome_needs_no_correction(method):
    assert_same(fit(design=Design("z", model="1", ratio=9), method=method), fit(method=method).uncorrected())


def test_a_first_visit_term_takes_up_the_whole_conditional_correction():
    result = fit(ADHD, "y ~ entry + t", Design("z", ratio=22), method="conditional")
    r = expit(numbers(result, "selection")["estimate"].cumsum().to_numpy())
    kappa = np.diff(np.log(1 + 21 * r))[0]
    shift = numbers(result.uncorrected())["estimate"] - numbers(result)["estimate"]
    np.testing.assert_allclose(shift, [kappa, 0], atol=1e-7)


def test_ways_of_stating_one_design_agree():
    assert_same(fit(design=Design("z", prevalence=COHORT[1] / 2000)), fit(), "selection")
    assert_same(fit(design=Design("z", model="at(y, 1)", cohort=pd.Series(COHORT))), fit(), "selection")
    words = DATA.assign(z=DATA["z"].map({0: "well", 1: "ill"}), site="one")
    assert_same(fit(words, design=Design("z", by="site", cohort={"one": {"well": COHORT[0], "ill": COHORT[1]}})), fit())
    assert_same(fit(design=Design("z", ratio={0: 0.01, 1: 0.09})), fit(design=Design("z", ratio=9)))
    assert_same(
        fit(DATA.assign(site=1), design=Design("z", by="site", cohort={"1": {"0": COHORT[0], 1.0: COHORT[1]}})), fit()
    )
    spaced = DATA.rename(columns={"y": "a (b)"})
    assert_same(fit(spaced, "`a (b)` ~ t + x_bin"), fit(), "selection")


@each_method
@settings(max_examples=4)
@given(st.sampled_from([1e-3, 12.0, 365.25]), st.sampled_from([0.0, 2000.0, 1e6]))
def test_units_and_origin_of_time(method, unit, origin):
    options = {"design": BY_SEX, "method": method, "random": "1 + t" if method == "mixed" else "1"}
    years = fit(ADHD, "y ~ entry + t", **options)
    other = fit(ADHD.assign(t=unit * (ADHD["t"] + origin)), "y ~ entry + t", **options)
    np.testing.assert_allclose(unit * numbers(other).loc["t"], numbers(years).loc["t"], rtol=1e-4)
    assert other.loglik == pytest.approx(years.loglik, abs=1e-4)
    if method == "mixed":
        np.testing.assert_allclose(
            unit * numbers(other, "random").loc["sd(t)"], numbers(years, "random").loc["sd(t)"], rtol=1e-4
        )


def test_staggered_entry_uses_each_subjects_earliest_row():
    late = DATA.assign(clock=DATA["t"], t=DATA["t"] + DATA["id"] / 100)
    assert_same(fit(late, "y ~ clock + x_bin"), fit())
    late.loc[late.index[-8], "y"] = np.nan
    with pytest.raises(DataError, match=rf"first visit has a missing value for subject {SOMEONE}\b"):
        fit(late, na="drop")


def test_the_sweep_refits_at_each_ratio():
    result = fit()
    table = result.sweep([0.01, 2]).query("part == 'outcome'")
    np.testing.assert_allclose(table["ratio"].unique(), [RATIO / 100, 2 * RATIO])
    doubled = fit(design=Design("z", cohort={0: 2 * COHORT[0], 1: COHORT[1]}))
    np.testing.assert_allclose(table.query("factor == 2")[["estimate", "se"]], numbers(doubled), rtol=1e-6)
    ax = result.plot_sweep(term="t", factors=[0.01, 2])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table.query("term == 't'")["estimate"])
    with pytest.raises(ValueError, match="Did you mean 'x_bin'"):
        result.plot_sweep(term="xbin", factors=[1])
    with pytest.raises(ValueError, match="positive"):
        result.sweep([0])
    with pytest.raises(ValueError, match="Give fit a design"):
        result.uncorrected().sweep()


def test_the_sweep_of_one_group():
    result = fit(ADHD, "y ~ entry + t", BY_SEX)
    boys = fit(ADHD, "y ~ entry + t", Design("z", by="female", prevalence={0: 0.1, 1: 0.05}))
    np.testing.assert_allclose(result.sweep([9 / 19], group=0)["estimate"], boys.tidy()["estimate"], rtol=1e-6)
    with pytest.raises(ValueError, match="no group 2"):
        result.sweep(group=2)


def test_the_slope_test_is_a_likelihood_ratio_on_the_boundary():
    slopes, intercepts = (fit(ADHD, "y ~ entry + t", BY_SEX, random=terms) for terms in ("1 + t", "1"))
    statistic = 2 * (slopes.loglik - intercepts.loglik)
    np.testing.assert_allclose(
        slopes.test_slope()[["statistic", "p"]], [statistic, stats.chi2.sf(statistic, [1, 2]).mean()], rtol=1e-6
    )
    assert not slopes.singular
    with pytest.raises(ValueError, match="no random slope"):
        intercepts.test_slope()


def test_intervals_for_the_random_effects_are_symmetric_on_unbounded_scales():
    table = fit(ADHD, "y ~ entry + t", BY_SEX, random="1 + t").tidy().query("part == 'random'")
    sd, _, corr = (row for _, row in table.iterrows())
    assert sd["lower"] * sd["upper"] == pytest.approx(sd["estimate"] ** 2)
    assert np.log(sd["upper"] / sd["estimate"]) == pytest.approx(1.96 * sd["se"] / sd["estimate"], rel=1e-4)
    fisher = np.arctanh(corr[["lower", "estimate", "upper"]].to_numpy(float))
    np.testing.assert_allclose(np.diff(fisher), 1.96 * corr["se"] / (1 - corr["estimate"] ** 2), rtol=1e-4)


def test_fits_with_different_terms_share_the_rows_of_a_plot():
    ax = fit().plot(label="mixed")
    conditional = fit(formula="y ~ x_bin", method="conditional")
    points = conditional.plot(ax, label="conditional").containers[1].lines[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["Intercept", "t", "x_bin"]
    np.testing.assert_allclose(points.get_xydata(), [[numbers(conditional)["estimate"]["x_bin"], 2.18]])


def test_a_correlation_of_one_is_flagged_and_has_no_interval():
    rng, t = np.random.default_rng(0), np.tile(np.arange(6), 300)
    b = rng.normal(size=300).repeat(6)
    y = np.round(np.exp(2 + 0.5 * b + 0.1 * b * t))  # without noise, so one random effect explains it all
    data = pd.DataFrame({"id": np.arange(300).repeat(6), "t": t, "y": y})
    with pytest.warns(UserWarning, match="correlation is ±1"):
        result = fit(data, "y ~ t", None, random="1 + t", family="poisson")
    corr = result.tidy().iloc[-1]
    assert result.singular and result.converged and corr["estimate"] == 1
    assert corr[["se", "lower", "upper"]].isna().all()
    assert result.tidy()["se"][:-1].notna().all()


def test_a_conditional_fit_names_what_it_cannot_estimate():
    with pytest.warns(UserWarning, match="cannot estimate 'female',"):
        result = fit(ADHD, "y ~ t * female", BY_SEX, method="conditional")
    assert "'female'" in str(result.summary())
    assert_same(result, fit(ADHD, "y ~ t + t:female", BY_SEX, method="conditional"))
    new = pd.DataFrame({"t": [3, 1], "female": [1, 0]}, index=[7, 7])
    np.testing.assert_allclose(result.predict(new), [[3, 3], [1, 0]] @ numbers(result)["estimate"].to_numpy())
    with pytest.raises(DataError, match="cannot estimate 'Intercept', 'female'"):
        fit(ADHD, "y ~ female", BY_SEX, method="conditional")
    with pytest.raises(DataError, match="'age' is collinear with 't'"):
        fit(ADHD.eval("age = t + id"), "y ~ t + age", BY_SEX, method="conditional")


@each_method
def test_a_term_that_separates_is_named(method):
    with pytest.warns(ConvergenceWarning, match="do not bound 'sign'"):
        result = fit(DATA.eval("sign = y * (t == 3)"), "y ~ t + sign", None, method=method)
    assert not result.converged
    assert numbers(result)["se"].isna().to_dict() == {**dict.fromkeys(numbers(result).index, False), "sign": True}


def test_degenerate_data_are_flagged():
    with pytest.warns(ConvergenceWarning, match="one visit each"):
        fit(DATA.query("t == 1"), "y ~ x_bin")
    with pytest.warns(ConvergenceWarning, match="do not identify 'sd"):  # two variances cannot give three parameters
        fit(DATA.eval("site = id % 2"), random="1 + site")
    assert fit(DATA.query("t == 1"), "y ~ 1", method="marginal").converged
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit(DATA.assign(y=DATA.groupby("id")["y"].transform("first")))


def test_a_lattice_that_is_too_coarse_is_refined_or_reported(monkeypatch):
    accurate = fit()
    monkeypatch.setattr(discrete_likelihoods, "STEPS", (3.0, 2.2, 1.2, 0.8, 0.6))
    assert_same(fit(), accurate)
    monkeypatch.setattr(discrete_likelihoods, "STEPS", (4.0, 1.0))
    with pytest.warns(ConvergenceWarning, match="had not settled"):
        fit()


def test_a_level_that_no_first_visit_has_makes_no_selection_term():
    data = DATA.assign(site=np.where(DATA["id"] % 2, "a", "b"))
    design = Design("z", model="first(y) + first(site)", cohort=COHORT)
    moved = data.assign(site=data["site"].where(data["t"] < 4, "c"))
    assert_same(fit(moved, design=design), fit(data, design=design))


def test_a_summary_in_the_selection_model_is_of_the_subjects():
    data = simulate.counts(np.random.default_rng(2), size=1500)[0]
    median = data.query("t == 1")["y"].median()
    models = ["I(first(y) > median(first(y)))", f"I(first(y) > {median})"]
    assert_same(*(fit(data, "y ~ t", Design("z", model=m, ratio=20), family="poisson") for m in models), "selection")


def test_very_large_counts():
    """Then each subject's level is all but known, and the intercept's standard error is that of their mean."""
    rng = np.random.default_rng(1)
    b = rng.normal(size=50)
    data = pd.DataFrame(
        {"id": np.arange(50).repeat(3), "t": [0, 1, 2] * 50, "y": rng.poisson(np.exp(12 + b.repeat(3)))}
    )
    result = fit(data, "y ~ 1", None, family="poisson")
    np.testing.assert_allclose(numbers(result).iloc[0], [12 + b.mean(), b.std() / np.sqrt(50)], rtol=2e-3)
    with pytest.raises(DataError, match="too large to sum over"):
        fit(data.eval("z = id % 2"), "y ~ 1", Design("z", ratio=2), family="poisson")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA.assign(z=np.append(DATA["z"][:-1], 2))}, f"'z' varies within a subject for subject {SOMEONE}"),
        ({"data": DATA.drop(DATA.index[-8])}, rf"no outcome at the first visit \('t' = 1\) for subject {SOMEONE}"),
        ({"data": DATA.query("z == 1")}, "from 2 to 20 levels"),
        ({"data": DATA.assign(y=DATA["y"] + 1)}, "is not 0 or 1"),
        ({"data": DATA.assign(y=DATA["y"] / 2), "family": "poisson"}, "is not a count"),
        ({"data": DATA.assign(y=DATA["y"] * 1e9), "family": "poisson"}, "above the limit"),
        ({"data": DATA.assign(y=0)}, "no events"),
        ({"design": Design("z", cohort={0: 5000, 1: 3})}, "cohort is smaller than its sample: it has 3 subjects"),
        ({"design": Design("z", cohort={1: 5000, 2: 300})}, "is for the levels 1, 2, and column 'z' has 0, 1"),
        ({"design": Design("Z", ratio=2)}, "Did you mean 'z'"),
        ({"data": DATA.eval("g = id % 2"), "design": Design("z", by="g", ratio={0: 2})}, "no entry for 1 in column"),
        ({"design": Design("z", model="y", ratio=2)}, r"as in first\(y\)"),
        ({"design": Design("z", model="x_bin", ratio=2)}, r"as in first\(x_bin\)"),
        ({"data": DATA[:-1], "design": Design("z", model="at(y, 8)", ratio=2)}, f"'t' = 8 for subject {SOMEONE}"),
        ({"formula": "I(1 - y) ~ t", "design": Design("z", model="first(y)", ratio=2)}, r"as in first\(I\(1 - y"),
        ({"random": "1 + t + x_bin"}, "limit is 2 random terms"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(DataError, match=message):
        fit(**change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Design("z"), "exactly one"),
        (lambda: Design("z", ratio=2, prevalence=0.1), "exactly one"),
        (lambda: Design("z", prevalence=5), "between 0 and 1"),
        (lambda: Design("z", prevalence={0: 0.05, 1: 0.05}), "give by="),
        (lambda: Design("z", ratio=np.nan), "positive number"),
        (lambda: Design("z", by="female", ratio=2), "dict from each group"),
        (lambda: fit(design=Design("z", model="last(y)", ratio=2)), "name a visit"),
        (lambda: fit(design=Design("z", model="at(y)", ratio=2)), "name a visit"),
        (lambda: fit(design="z"), "or a Design"),
        (lambda: fit(method="gee"), "not an option"),
        (lambda: fit(method="conditional", random="1 + t"), "belongs to the mixed model"),
        (lambda: fit(method="marginal", family="poisson"), "binary outcomes"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_extensions_are_unbiased_and_cover_where_the_standard_fit_is_not():
    cells = studies.load("sampling-extensions").summary().query("target == 't'")
    corrected, standard = cells.query("method != 'CML'"), cells.query("method == 'CML' and measure == 'percent bias'")
    for measure, aim in {"percent bias": 0, "coverage": 95}.items():
        rows = corrected[corrected["measure"] == measure]
        assert len(rows) == 6 and ((rows["value"] - aim).abs() < 3 * rows["mcse"]).all()
    assert (standard["value"] < -10 * standard["mcse"]).all()
