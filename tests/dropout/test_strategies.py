"""Imputation from an MMRM, reference-based strategies, and the analysis of the completed data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nonignorable import AssumptionWarning, DataError, dropout, pool, studies
from nonignorable.dropout.maths import imputation, pooling
from nonignorable.dropout.paper import depression
from tests.dropout.test_mmrm import DATA, fit
from tests.inference.toy import least_squares

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
ANCOVA = {"compare": "arm", "adjust": "base", "seed": 1}


@pytest.fixture(scope="module")
def result():
    return fit()


@pytest.mark.parametrize("strategy", imputation.STRATEGIES)
def test_a_strategy_gives_the_conditional_normal_distribution_of_its_definition(strategy):
    rng, n = np.random.default_rng(1), 100_000
    own, reference = stats.wishart.rvs(8, np.eye(4) / 8, size=2, random_state=rng)
    own_mean, reference_mean = np.array([1.0, 2, 3, 4]), np.array([0.5, 0, 1, 1])
    seen = np.tile([2.0, 1, 0, 0], (n, 1))
    left = np.tile([False, False, True, True], (n, 1))
    precision = np.broadcast_to(np.pad(np.linalg.inv(own[:2, :2]), (0, 2)), (n, 4, 4))
    at_random = own_mean + imputation.fill_residuals(rng, seen - own_mean, own, precision)
    drawn = imputation.refer(
        at_random, left, *np.tile([[own_mean], [reference_mean]], (n, 1)), own, reference, strategy
    )

    mean = {"jump": [1, 2, 1, 1], "copy": reference_mean, "increments": [1, 2, 3, 3]}[strategy]
    slopes = reference[2:, :2] @ np.linalg.inv(reference[:2, :2])
    np.testing.assert_allclose(drawn[:, :2], seen[:, :2], atol=1e-9)
    np.testing.assert_allclose(drawn[:, 2:].mean(axis=0), mean[2:] + slopes @ (seen[0, :2] - mean[:2]), atol=0.015)
    np.testing.assert_allclose(np.cov(drawn[:, 2:].T), reference[2:, 2:] - slopes @ reference[:2, 2:], atol=0.02)


def test_at_random_the_imputations_give_the_likelihood_s_answer(result):
    swept = result.sweep(**ANCOVA, m=400).iloc[0]
    own = result.contrasts("arm").iloc[-1]
    assert swept["estimate"] == pytest.approx(own["estimate"], abs=3 * swept["mcse"])
    assert swept["se"] == pytest.approx(own["se"], rel=0.06)


def test_the_sweep_is_pool_of_an_ancova_of_each_completed_data_set(result):
    options = {"where": "arm == 1", "reference": {"arm": 0}, "strategy": "copy", "bounds": (-20, 60), "m": 4}
    completed = result.impute(delta=2, **options, seed=1).query("week == 6").assign(time=0).groupby("imputation")
    tables = [least_squares("y ~ base + arm", each).tidy().set_index("term") for _, each in completed]
    estimates, errors = (pd.DataFrame([each[name] for each in tables]) for name in ("estimate", "se"))
    pooled = pool(estimates, errors, df=DATA["id"].nunique() - 3)
    columns = ["estimate", "se", "lower", "upper", "p"]
    np.testing.assert_allclose(result.sweep(2, **options, **ANCOVA)[columns].iloc[0], pooled.loc["arm", columns])


def test_pool_by_hand():
    """The total variance is 1 + (4 / 3) 1, of which 4 / 7 is due to the missing data."""
    rubin_df = 2 / (4 / 7) ** 2
    observed_df = 101 / 103 * 100 * 3 / 7
    assert pool([1, 2, 3], [1, 1, 1])["df"].item() == pytest.approx(rubin_df)
    found = pool([1, 2, 3], [1, 1, 1], df=100, level=0.9).iloc[0]
    df = 1 / (1 / rubin_df + 1 / observed_df)
    np.testing.assert_allclose(found[["df", "lower", "upper"]], [df, *stats.t.interval(0.9, df, 2, (7 / 3) ** 0.5)])
    assert pool([2, 2], [1, 1])["p"].item() == pytest.approx(2 * stats.norm.sf(2))
    with pytest.raises(DataError, match="data sets 2"):
        pool([1, np.nan], [1, 1])
    with pytest.raises(ValueError, match="two or more"):
        pool([1], [1])


def test_an_adjusted_quantile_is_that_of_r_s_rq():
    """``summary(rq(y ~ base + arm, 0.33, subset(read.csv("mmrm.csv"), week == 1)), se = "nid")``, quantreg 5.94."""
    rows = DATA.query("week == 1")
    x = np.column_stack([np.ones(len(rows)), rows["base"], rows["arm"]])
    estimate, variance = pooling.last_coefficient(rows["y"].to_numpy()[None], x, 0.33)
    np.testing.assert_allclose([estimate[0], variance[0] ** 0.5], [-2.480909, 1.374618], rtol=1e-5)


def test_only_the_outcomes_after_a_dropout_are_moved(result):
    plain = result.impute(2, seed=1)
    last_seen = plain["week"].mask(plain["imputed"]).groupby(plain["id"]).transform("max")
    left = plain["week"] > last_seen
    assert (plain["imputed"] & ~left).any()
    for strategy in imputation.STRATEGIES:
        moved = result.impute(2, reference={"arm": 0}, strategy=strategy, seed=1)["y"] - plain["y"]
        assert ((moved.abs() > 1e-9) == (left & (plain["arm"] == 1))).all()
    shifted = result.impute(2, 3, "arm == 1", other_delta=-1, grow=True, seed=1)["y"] - plain["y"]
    visits_since = left.groupby([plain["imputation"], plain["id"]]).cumsum()
    np.testing.assert_allclose(shifted, visits_since * np.where(plain["arm"] == 1, 3, -1), atol=1e-9)


def test_bounds_hold_after_a_shift_and_may_be_columns():
    data = DATA.assign(change=DATA["y"] - DATA["base"], least=-20 - DATA["base"])
    result = fit(data, "change ~ base * factor(week) + arm * factor(week)")
    completed = result.impute(3, delta=-40, bounds=("least", None), seed=1)
    assert (completed["change"] - completed["least"]).min() == 0
    with pytest.raises(DataError, match="outside the bounds"):
        result.impute(1, bounds=(0, 52))


def test_an_unadjusted_sweep_of_an_adjusted_fit_warns_unless_it_is_asked_for(result):
    with pytest.warns(AssumptionWarning, match="Pass adjust='base'"):
        unasked = result.sweep(compare="arm", m=2, seed=1)
    pd.testing.assert_frame_equal(result.sweep(compare="arm", m=2, seed=1, adjust="1"), unasked)
    fit(formula="y ~ arm * factor(week)").sweep(compare="arm", m=2)


def test_the_tipping_point_s_error_is_its_spread_over_seeds(result):
    options = {"compare": "arm", "adjust": "base", "m": 20}
    points = pd.concat(
        dropout.tipping_point(result.sweep(range(-20, 21, 4), "arm == 1", **options, seed=k)) for k in range(30)
    )
    assert points["mcse"].mean() == pytest.approx(points["delta"].std(), rel=0.35)


def test_a_grid_over_both_arms_is_drawn_as_a_map(result):
    swept = result.sweep([-20, 0, 20], "arm == 1", other_delta=[-2, 0], **ANCOVA, m=5, n_jobs=2)
    alone = result.sweep([-20, 0, 20], "arm == 1", **ANCOVA, m=5)
    np.testing.assert_array_equal(swept.query("other_delta == 0")[list(alone)], alone)
    assert dropout.tipping_point(swept)["other_delta"].tolist() == [-2, 0]
    sides = dropout.plot_sweep(swept).collections[0].get_array()
    np.testing.assert_array_equal(sides.ravel() != 1, swept["p"] < 0.05)


def test_quantiles_are_imputed_with_each_arm_s_own_spread():
    whole = depression.complete(np.random.default_rng(1), 6000, spread=2.5)
    scores = whole.query("week == 6").groupby("arm")["y"].quantile([0.1, 0.9])
    swept = fit(whole.query("not left"), check=False).sweep(
        compare="arm", adjust="1", quantiles=[0.1, 0.9], m=5, seed=1
    )
    np.testing.assert_allclose(swept["estimate"], scores[1] - scores[0], atol=1.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "copy"}, "needs the arm to follow"),
        ({"strategy": "J2R", "reference": {"arm": 0}}, "Choose from"),
        ({"other_delta": [1]}, "Give where too"),
        ({"grow": "no"}, "True or False"),
        ({"bounds": 52}, "two ends"),
        ({"adjust": "bse"}, "Did you mean 'base'"),
        ({"adjust": "y"}, "being compared"),
        ({"adjust": "base + arm"}, "being compared"),
        ({"adjust": ["base"]}, "must be terms"),
    ],
)
def test_bad_options_are_named(result, options, message):
    with pytest.raises(ValueError, match=message):
        result.sweep(**{**ANCOVA, "m": 2, **options})


def test_a_condition_on_a_column_that_is_unknown_after_the_dropout_is_refused():
    last_week = DATA.dropna().groupby("id")["week"].transform("max")
    data = DATA.dropna().assign(unwell=lambda rows: (rows["week"] == last_week) & (rows["id"] % 2 == 0), note="unwell")
    result = fit(
        data.assign(ever=data.groupby("id")["unwell"].transform("max"), reason=data["note"].where(data["unwell"]))
    )
    for where in ["arm == 1 and unwell != 1", "`unwell` == 1", "y > 0"]:
        with pytest.raises(DataError, match=r"where needs '(unwell|y)'.*one value for each subject"):
            result.impute(1, delta=5, where=where)

    plain = result.impute(1, seed=1)
    for where in ["ever", "reason == 'unwell'"]:  # the second is filled in on one row of some subjects
        moved = result.impute(1, delta=5, where=where, seed=1)["y"] != plain["y"]
        assert set(plain.loc[moved, "id"]) == set(data.loc[data["unwell"] & (last_week < 6), "id"])


@pytest.mark.parametrize(
    ("reference", "message"), [({"arm": 2}, r"No subject has arm 2.*Choose from"), ({"week": 1}, "column of the arms")]
)
def test_a_reference_arm_that_does_not_exist_is_refused(result, reference, message):
    with pytest.raises((DataError, ValueError), match=message):
        result.impute(1, reference=reference)


def test_a_row_off_the_schedule_is_named():
    data = DATA.dropna().reset_index(drop=True)
    data.loc[0, "week"] = 5
    with pytest.raises(DataError, match=rf"few came at week 5.*{data.loc[0, 'id']}.*Round the times"):
        fit(data)


def test_in_the_stored_study_each_strategy_is_unbiased_and_holds_its_level():
    cells = studies.load("dropout-strategies").summary().query("method != 'completers'")
    measures = cells.pivot(index=["configuration", "method", "target"], columns="measure", values="value")
    assert (measures["bias"].abs() < 0.25 * measures["sd"]).all()
    assert (measures["coverage"] > 0.92).all()
    assert (measures.loc["no effect"].loc[["MMRM", "at random", "jump"], "rejects"] < 0.08).all()
