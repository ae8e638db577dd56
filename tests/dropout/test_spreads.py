"""A spread for each group: ``by``, the refit that quantiles make without it, and the strategies that rest on it."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nonignorable import AssumptionWarning, DataError, studies, table, tipping_point
from nonignorable.dropout.fitting import predictive
from nonignorable.dropout.paper import quartiles

DESIGN = {"lines": 2.0, "noise": 3.0}
AT_THE_END = pd.DataFrame({"arm": [0, 1], "time": 4.0})
SWEEP = {"compare": "arm", "quantiles": quartiles.QUARTILES, "m": 10}


def simulate(n=3000, seed=1, **design):
    return quartiles.trial(np.random.default_rng(seed), n, **DESIGN | design)


def true_quantiles(taus):
    """By arm at the last time, where the outcomes are normal."""
    sds = np.sqrt(np.array([1, 4]) * (0.7**2 + 16 * 0.2**2) + np.array([1, 9]) * 0.5**2)
    return np.array([0, -0.8])[:, None] + sds[:, None] * norm.ppf(taus)


def spread_terms(result):
    return result.tidy().query("part == 'random'").set_index("term")


@pytest.fixture(scope="module")
def by_arm(quick):
    return quick(simulate(), by="arm", quantiles="mean", draws=300)


@pytest.fixture(scope="module")
def small():
    return simulate(200)


def test_each_arm_s_variances_and_scale_are_its_own(by_arm):
    control = {"var(Intercept)": 0.49, "var(time)": 0.04, "cov(Intercept, time)": 0, "scale": 0.5}
    treated = {"var(Intercept)": 1.96, "var(time)": 0.16, "cov(Intercept, time)": 0, "scale": 1.5}
    truth = pd.concat([pd.Series(control).add_suffix("[arm 0]"), pd.Series(treated).add_suffix("[arm 1]")])
    found = spread_terms(by_arm)
    assert set(found.index) == set(truth.index)
    assert ((found["estimate"] - truth[found.index]).abs() < 3 * found["se"]).all()
    assert by_arm.hypotheses("scale[arm 1] = 3 * scale[arm 0]")["p"].item() > 0.01


@pytest.mark.parametrize(("errors", "allowed"), [("working", 0.6), ("mixture", 1.0)])
def test_with_no_coefficient_in_common_the_fit_is_that_of_each_arm_alone(quick, errors, allowed):
    """The mixture's arms still share the errors' shape, so they may differ by more than the chains' noise."""
    data = simulate(600)
    options = {"missing": None, "errors": errors, "se": "sandwich", "draws": 800}
    together = spread_terms(quick(data, by="arm", **options))
    for arm, rows in data.groupby("arm"):
        alone = spread_terms(quick(rows, "y ~ time", **options)).add_suffix(f"[arm {arm}]", axis="index")
        own = together.reindex(alone.index).dropna(subset="estimate")
        assert len(own) == (4 if errors == "working" else 3)  # the mixture reports one scale
        assert ((own["estimate"] - alone["estimate"]).abs() / alone["se"]).max() < allowed
        assert np.log(own["se"] / alone["se"]).abs().max() < 0.5


@pytest.mark.parametrize("strategy", [None, "jump", "copy", "increments"])
def test_each_strategy_recovers_the_outcomes_that_truly_follow_it(by_arm, strategy):
    """The recorded outcomes are the same whatever follows them, so one fit serves."""
    whole = simulate(after=strategy)
    assumption = {"reference": strategy and {"arm": 0}, "strategy": strategy}
    swept = by_arm.sweep(**SWEEP, **assumption)
    np.testing.assert_allclose(swept["estimate"], list(quartiles.differences(whole).values()), atol=0.2)

    true = whole.query("time == 4 and arm == 1 and y.isna()")["complete"]
    imputed = by_arm.impute(10, **assumption).query("time == 4 and arm == 1 and imputed")["y"]
    assert imputed.mean() == pytest.approx(true.mean(), abs=0.25)
    assert imputed.std() == pytest.approx(true.std(), rel=0.08)


@pytest.mark.parametrize("strategy", ["copy", "increments"])
def test_copying_is_right_with_one_spread_too(quick, strategy):
    """A large effect sets the strategies' answers well apart."""
    data = simulate(2000, lines=1, noise=1)
    data["y"] -= data["arm"] * data["time"]
    fit = quick(data, missing=None, draws=100)
    at_random = fit.impute(4).query("arm == 1")
    moved = fit.impute(4, reference={"arm": 0}, strategy=strategy).query("arm == 1")
    shift = (moved["y"] - at_random["y"]).to_numpy().reshape(-1, 5)[:, -1]
    n_seen = (~moved["imputed"]).to_numpy().reshape(-1, 5).sum(axis=1)

    t = quartiles.TIMES
    gain = -1.2 * t
    covariance = 0.7**2 + 0.2**2 * np.outer(t, t) + 0.5**2 * np.eye(5)
    for k in range(1, 5):
        carried_over = covariance[-1, :k] @ np.linalg.solve(covariance[:k, :k], gain[:k])
        kept = gain[k - 1] if strategy == "increments" else carried_over
        assert shift[n_seen == k].mean() == pytest.approx(kept - gain[-1], abs=0.2)


@pytest.mark.parametrize("strategy", ["jump", "copy", "increments"])
def test_bounds_clip_the_quantile_model_s_draws_and_the_sweep_sees_that(quick, small, strategy):
    fit = quick(small.assign(y=small["y"].clip(-2, 2)), by="arm", draws=100)
    options = {"m": 3, "reference": {"arm": 0}, "strategy": strategy}
    free = fit.impute(**options)
    bounded = fit.impute(**options, bounds=(-2, 2))
    assert free["y"].min() < -2 and free["y"].max() > 2
    np.testing.assert_array_equal(bounded["y"], free["y"].clip(-2, 2))

    swept = fit.sweep(compare="arm", quantiles="mean", bounds=(-2, 2), **options)
    means = bounded.query("time == 4").groupby("arm")["y"].mean()
    assert swept["estimate"].item() == pytest.approx(means[1] - means[0])


def test_the_tipping_point_of_a_quartile_is_that_of_the_complete_data(by_arm):
    whole = simulate(after="jump")
    whole["complete"] += whole["y"].isna() & (whole["arm"] == 1)
    after_a_shift_of_1 = quartiles.differences(whole)[0.75]
    swept = by_arm.sweep([0, 0.5, 1, 1.5, 2], "arm == 1", reference={"arm": 0}, **SWEEP | {"quantiles": 0.75})
    without_limits = swept.assign(lower=swept["estimate"], upper=swept["estimate"])
    assert tipping_point(without_limits, value=after_a_shift_of_1)["delta"].item() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("errors", "by"), [("working", "arm"), ("working", None), ("mixture", None)])
def test_the_population_s_quantiles_are_each_arm_s_own_whether_or_not_by_was_given(quick, errors, by):
    fit = quick(simulate(400), by=by, errors=errors, quantiles=[0.1, 0.9], draws=200)
    truth = true_quantiles([0.1, 0.9])
    each = fit.predictions(AT_THE_END, marginal=True)
    assert (np.abs(each["estimate"] - truth.ravel()) < 3 * each["se"]).all()
    for found in (fit.comparisons(AT_THE_END[1:], AT_THE_END[:1], marginal=True), fit.sweep(compare="arm", m=10)):
        assert (np.abs(found["estimate"] - (truth[1] - truth[0])) < 3 * found["se"]).all()
        assert np.ptp(found["estimate"]) > 2.5  # a shift alone would give 0


def test_the_mixture_refits_if_only_the_errors_differ(quick):
    fit = quick(simulate(300, lines=1), errors="mixture", draws=100)
    assert fit._imputer("arm").by == "arm"


def test_equal_spreads_need_no_refit_and_a_mean_never_does(quick, small):
    alike = quick(simulate(200, lines=1, noise=1), draws=100)
    assert alike._imputer("arm").by is None
    unlike = quick(small, draws=100)
    unlike.sweep(compare="arm", quantiles="mean", m=2)
    assert list(unlike._sources) == [None]


def test_the_check_offers_by_and_is_then_silent(quick):
    fit = quick(simulate(400), draws=200)
    row = fit.check().query("check.str.contains('spreading')").iloc[0]
    assert not row["passed"] and row["remedy"] == {"by": "arm"}
    with warnings.catch_warnings(action="ignore"):
        repaired = fit.update(**row["remedy"])
    assert repaired.check().query("check.str.contains('spreading') and not passed").empty


def test_a_spread_that_no_groups_explain_still_warns(quick):
    data = simulate(400, lines=1, noise=1)
    data["dose"] = np.random.default_rng(1).random(401)[data["id"]]
    data["y"] *= np.exp(2 * data["dose"])
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        fit = quick(data, "y ~ dose + time", missing=None, draws=100, check=True)
    with pytest.warns(AssumptionWarning, match="more widely spread"):
        fit.predictions(data[:1], marginal=True)
    with pytest.warns(AssumptionWarning, match="more widely spread"):
        fit.sweep(compare="arm", adjust="1", m=2)
    with warnings.catch_warnings(action="error", category=AssumptionWarning):
        fit.sweep(compare="arm", adjust="1", m=2, quantiles="mean")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {"quantiles": [0.25, 0.5], "se": "sandwich"},
        {"scale": 1.0, "covariance": "diagonal", "priors": {"random": (3, 0.1)}},
        {"errors": "mixture", "random": "1", "missing": "arm * b0 + last(y)"},
        {"quantiles": "mean", "missing": None},
    ],
)
def test_by_works_with_the_other_options_and_methods(quick, small, options):
    named = small.assign(arm=small["arm"].map({0: "placebo", 1: "drug"}))
    fit = pickle.loads(pickle.dumps(quick(named, by="arm", draws=100, check=True, **options)))
    assert "var(Intercept)[arm drug]" in str(fit.summary())
    assert "var(Intercept)[arm placebo]" in spread_terms(fit.uncorrected()).index
    assert np.isfinite(fit.tidy()["se"]).all() and fit.check()["value"].notna().all()
    assert np.isfinite(fit.sweep(compare="arm", reference={"arm": "placebo"}, m=2)["estimate"]).all()
    assert table({"by arm": fit}) is not None


@pytest.mark.filterwarnings("ignore:The subjects .* move the fit")
def test_predictive_checks_and_loo_see_each_arm_s_spread(quick, small):
    fit = quick(small, by="arm", draws=100)
    assert fit.loo(quick(small, draws=100), draws=100).eval("elpd > 3 * se").item()
    bands = predictive.replicates(fit._estimates, "arm", seed=1)
    assert bands.eval("lower <= seen <= upper").mean() > 0.9
    assert fit.plot_curves(marginal=True).lines
    assert fit.plot_check("arm").shape[1] == 2
    plt.close("all")


def test_groups_outside_the_formula_are_pooled_unless_a_row_names_one(quick, small):
    fit = quick(small, "y ~ time", by="arm", quantiles=0.9, draws=100)
    control, treated = fit.predictions(AT_THE_END, marginal=True)["estimate"]
    assert control < fit.predictions(AT_THE_END[["time"]][:1], marginal=True)["estimate"].item() < treated
    with pytest.raises(DataError, match="its own spread"):
        fit.predictions(AT_THE_END.assign(arm=2), marginal=True)


def test_a_value_between_the_groups_warns_if_by_was_not_asked_for(quick, small):
    fit = quick(small, draws=100)
    with pytest.warns(AssumptionWarning, match=r"no subject had 0\.5"):
        assert np.isfinite(fit.predictions(AT_THE_END.assign(arm=0.5), marginal=True)["estimate"]).all()


def test_groups_that_cannot_have_a_spread_are_refused(quick, small):
    for by, message in [("id", "limit for by"), ("time", "varies"), ("nowhere", "nowhere")]:
        with pytest.raises(DataError, match=message):
            quick(small, by=by)
    with pytest.raises(ValueError, match="one column"):
        quick(small, by=["arm"])
    with pytest.raises(DataError, match="more than 2 subjects"):
        quick(small.assign(site=small["id"] < 3), by="site")
    with pytest.raises(DataError, match="no spread in arm 0"):
        quick(small.assign(y=small["y"] * small["arm"]), by="arm")
    with pytest.raises(ValueError, match=r"Add factor\(arm\)"):
        quick(small, "y ~ time", by="arm", errors="mixture")
    assert len(quick(small, "y ~ time + factor(arm)", by="arm", errors="mixture", draws=20).tidy())


def test_in_the_stored_study_a_spread_for_each_arm_removes_the_bias_of_one_for_both():
    cells = studies.load("dropout-quartiles").summary().query("target != 'fit'")
    measures = cells.pivot(index=["method", "configuration", "target"], columns="measure", values="value")
    relative_bias = (measures["bias"] / measures["sd"]).abs().groupby("method").max()
    assert relative_bias["one spread"] > 1
    assert (relative_bias[["default", "by arm"]] < 0.25).all()
    assert (measures.loc[["default", "by arm"], "coverage"] > 0.9).all()
