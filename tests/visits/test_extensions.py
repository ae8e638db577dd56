"""What goes beyond the paper, against R (cases/clinic.R), closed forms and brute force."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import nonignorable
from nonignorable import AssumptionWarning, DataError, visits
from nonignorable.visits.fitting import history
from nonignorable.visits.paper.clinic import clinic, truth

CASES = Path(__file__).with_name("cases")
ALL, R = pd.read_csv(CASES / "clinic.csv"), json.loads((CASES / "clinic.json").read_text())
DATA = ALL.dropna()
pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")


def fit(data=DATA, formula="y ~ arm + time", **options):
    return visits.fit(data, formula, **{"subject": "id", "time": "time", "end": "end", "se": "sandwich", **options})


def part(result, name):
    return result.tidy().query("part == @name")


def assert_matches(result, expected):
    np.testing.assert_allclose(part(result, "intensity")["estimate"], expected["alpha"], rtol=1e-5)
    np.testing.assert_allclose(part(result, "intensity")["se"], expected["se"], rtol=1e-5)
    np.testing.assert_allclose(result.weights.dropna(), expected["v"], rtol=1e-5)
    np.testing.assert_allclose(part(result, "outcome")["estimate"], expected["median"], rtol=1e-5)


@pytest.mark.parametrize("terms", R["models"])
def test_visit_models_match_coxph_and_rq(terms):
    assert_matches(fit(intensity=terms), R["models"][terms])


def test_a_visit_without_an_outcome_stays_in_the_visit_model():
    blank = ALL.assign(arm=ALL["arm"].where(ALL["y"].notna()))
    result = fit(blank, intensity="last(y) + count() + gap()", na="keep_visit")
    assert_matches(result, R["kept"])
    assert result.n_dropped == 0 and result.weights.isna().equals(ALL["y"].isna())
    assert result.plot_weights().has_data() and result.plot_visits().has_data() and len(result.check())
    with pytest.raises(DataError, match='na="keep_visit"'):
        fit(ALL)
    assert "keep_visit" in str(fit(ALL, na="drop").summary())


def test_a_subject_enters_at_the_first_recorded_outcome():
    late = ALL.assign(y=ALL["y"].where((ALL["id"] != 1) & ((ALL["id"] != 2) | (ALL["time"] > 0))))
    begun = late[late.groupby("id")["y"].ffill().notna()]
    result = fit(late, na="keep_visit")
    assert (result.n_dropped, result.n_subjects) == (len(late) - len(begun), 49)
    pd.testing.assert_frame_equal(result.tidy(), fit(begun, na="keep_visit").tidy())


def test_columns_may_be_named_count_and_gap():
    named = fit(DATA.rename(columns={"y": "count", "arm": "gap"}), "count ~ gap + time",
                intensity="last(count) + gap + count() + gap()")  # fmt: skip
    expected = fit(intensity="last(y) + arm + count() + gap()")
    np.testing.assert_allclose(named.tidy()["estimate"], expected.tidy()["estimate"])


def test_a_gap_over_very_many_waits_equals_the_exact_split():
    """exp(alpha * time) would overflow here, so the time cannot simply be left to cancel."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(8).repeat(400), "time": rng.gamma(6, size=(8, 400)).cumsum(axis=1).ravel()})
    data = data.assign(y=rng.normal(size=3200), end=2000.0).query("time < 2000")
    line, exact = (part(fit(data, "y ~ 1", intensity=terms), "intensity") for terms in ("gap()", "I(1 * gap())"))
    np.testing.assert_allclose(line[["estimate", "se"]], exact[["estimate", "se"]], rtol=1e-6)


def test_a_curve_in_the_gap_that_cannot_finish_is_refused(monkeypatch):
    monkeypatch.setattr(history, "MOST_INTERVALS", 1000)
    with pytest.raises(DataError, match=r"limit is 1,000.*gap\(1, 3\)"):
        fit(intensity="log(gap())")
    assert fit(intensity="gap(0.5, 1)").converged


@pytest.mark.parametrize("stabilise", [True, "arm"])
def test_stabilised_weights_are_a_ratio_of_two_models(stabilise):
    np.testing.assert_allclose(fit(intensity="last(y) + arm", stabilise=stabilise).weights, R["stabilised"], rtol=1e-6)


def test_the_mean_under_own_weights_matches_geeglm():
    result = fit(DATA.assign(v=R["models"]["last(y)"]["v"]), quantiles="mean", intensity=None, weights="v")
    np.testing.assert_allclose(result.tidy()[["estimate", "se"]].T, [R["gee"]["estimate"], R["gee"]["se"]], rtol=1e-7)
    assert result.test_terms()["statistic"].iloc[1] == pytest.approx(R["gee"]["wald"])
    assert list(result.predict(DATA)) == ["mean"]
    np.testing.assert_allclose(part(fit(quantiles="mean"), "outcome")["estimate"], R["gee"]["estimate"], rtol=1e-7)


@pytest.mark.parametrize("tilt", [0, 0.5])
def test_the_sandwich_of_the_mean_matches_the_jackknife(tilt):
    data, options = clinic(np.random.default_rng(1), n=80, tilt=tilt), {"quantiles": "mean", "tilt": tilt}
    left_out = [fit(data[data["id"] != k], se=None, **options).tidy()["estimate"] for k in range(1, 81)]
    np.testing.assert_allclose(fit(data, **options).tidy()["se"], np.std(left_out, axis=0) * np.sqrt(79), rtol=0.15)


def test_a_tilt_matches_a_weighted_coxph():
    result = fit(tilt=0.5)
    alpha = part(result, "intensity").iloc[0]
    assert (alpha["estimate"], alpha["se"]) == pytest.approx((R["tilted"]["alpha"], R["tilted"]["se"]))
    np.testing.assert_allclose(result.weights[DATA["time"] > 0], R["tilted"]["follow_up"], rtol=1e-6)


@pytest.mark.parametrize("unmeasured", [0, 0.4])
def test_the_true_tilt_removes_the_bias(unmeasured):
    data = clinic(np.random.default_rng(0), n=6000, tilt=0.4, unmeasured=unmeasured)
    table = fit(data, na="keep_visit").sweep(tilt=[0, 0.4]).query("part == 'outcome'")
    z = (table["estimate"] - table["term"].map(truth())) / table["se"]
    assert z[table["tilt"] == 0].abs().max() > 4 and z[table["tilt"] == 0.4].abs().max() < 3


def test_a_sweep_is_the_same_on_two_threads():
    result = fit(DATA, se="bootstrap", n_boot=120, seed=1)
    pd.testing.assert_frame_equal(result.sweep([0, 0.3], n_jobs=2), result.sweep([0, 0.3]))
    with pytest.raises(ValueError, match="n_jobs"):
        result.sweep(n_jobs=0)


def test_a_sweep_starts_from_the_fit_and_is_equivariant():
    result = fit(se="bootstrap", n_boot=30, quantiles=[0.3, 0.6])
    table = result.sweep()
    assert list(table) == ["tilt", *result.tidy()]
    np.testing.assert_allclose(table.query("tilt == 0")[["estimate", "se"]], result.tidy()[["estimate", "se"]])
    moved = fit(DATA.assign(y=1000 * DATA["y"] + 1e5), quantiles=[0.3, 0.6]).sweep()
    np.testing.assert_allclose(1000 * moved["tilt"], table["tilt"], atol=1e-9)
    slopes = table["term"] == "time"
    np.testing.assert_allclose(moved["estimate"][slopes] / 1000, table["estimate"][slopes], rtol=1e-6)
    drawn = result.plot_sweep(sweep=table).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, table["estimate"][slopes & (table["quantile"] == 0.3)])
    for bad in ([], ["a"], np.nan):
        with pytest.raises(ValueError, match="tilt"):
            result.sweep(tilt=bad)
    with pytest.raises(ValueError, match="has none"):
        result.uncorrected().sweep()


def test_curves_from_a_spline_match_rq():
    result = fit(formula="y ~ arm + bs(time, df=4)", quantiles=[0.25, 0.75], se="bootstrap", n_boot=30, seed=1)
    found = result.predictions(pd.DataFrame({"arm": 1, "time": [0.5, 2, 3.5]}))
    np.testing.assert_allclose(found["estimate"], np.ravel(R["curve"]), rtol=1e-6)
    assert len(result.plot().get_legend().get_texts()) == 2


def test_an_offset_is_taken_off_the_outcome_and_its_limit():
    data = DATA.assign(y=DATA["y"].clip(lower=2), k=DATA["time"] ** 2 / 10)
    data = data.assign(rest=data["y"] - data["k"], floor=2 - data["k"])
    offset = fit(data, "y ~ time + offset(k)", lower=2)
    by_hand = fit(data, "rest ~ time", lower="floor", intensity="last(y)")
    np.testing.assert_allclose(offset.tidy()["estimate"], by_hand.tidy()["estimate"])
    np.testing.assert_allclose(offset.predict(data)[0.5], by_hand.predict(data)[0.5] + data["k"])


def test_uncorrected_is_the_naive_fit():
    options = {"se": "bootstrap", "n_boot": 20, "seed": 3}
    naive = fit(trim=0.9, tilt=0.2, **options).uncorrected()
    pd.testing.assert_frame_equal(naive.tidy(), fit(intensity=None, **options).tidy())
    assert nonignorable.table({"Weighted": fit(), "Naive": naive}).shape[1] == 2


@pytest.fixture(scope="module")
def process():
    data = clinic(np.random.default_rng(0), n=600, fan=0.8)
    return fit(data, quantiles=[0.75, 0.25, 0.5], se="bootstrap", n_boot=100, seed=1)


def test_bands_hold_their_level_under_the_joint_normal_law(process):
    bands, at = process.bands(0.9).query("term == 'arm'"), [1, 4, 7]
    assert list(bands) == list(process.tidy())
    reach = (bands["upper"] - bands["estimate"]).to_numpy()
    inside = multivariate_normal.cdf(reach, cov=process.cov.to_numpy()[np.ix_(at, at)], lower_limit=-reach)
    assert inside == pytest.approx(0.9, abs=0.005)
    assert (bands["p"] >= process.tidy()["p"][at]).all()


def test_constancy_tells_a_shift_from_a_fan(process):
    p = process.test_constant().set_index("term")["p"]
    assert p["arm"] < 0.001 and p["time"] > 0.01
    two = fit(quantiles=[0.3, 0.7])
    difference = (two.tidy()["estimate"][1] - two.tidy()["estimate"][4]) ** 2
    c = np.eye(7)[1] - np.eye(7)[4]
    assert two.test_constant()["statistic"][1] ** 2 == pytest.approx(difference / (c @ two.cov.to_numpy() @ c))
    with pytest.raises(ValueError, match="several quantiles"):
        fit().test_constant()
    with pytest.raises(ValueError, match="needs standard errors"):
        fit(se=None).bands()


def test_noncrossing_predictions_are_sorted_by_level(process):
    new = pd.DataFrame({"arm": [-5, 0], "time": 1})
    raw, tidy = process.predict(new), process.predict(new, noncrossing=True)
    assert raw.loc[0, 0.25] > raw.loc[0, 0.75]
    np.testing.assert_array_equal(tidy[[0.25, 0.5, 0.75]], np.sort(raw, axis=1))


def test_balance_by_brute_force():
    result = fit()
    stop = DATA.groupby("id")["time"].shift(-1)
    times, before = stop.dropna(), DATA["y"][stop.notna()]
    at_risk = np.array([DATA["y"][(DATA["time"] < t) & (t <= stop.fillna(4))].to_numpy() for t in times])
    sd, gaps = np.sqrt(at_risk.var(axis=1).mean()), before - at_risk.mean(axis=1)
    after = np.average(gaps, weights=result.weights[DATA["time"] > 0])
    found = result.balance().iloc[0][["at_risk", "visits", "before", "after"]].astype(float)
    np.testing.assert_allclose(found, [at_risk.mean(), before.mean(), gaps.mean() / sd, after / sd])
    assert len(result.plot_balance().get_yticklabels()) == len(result.balance())


def test_right_weights_balance_the_history_and_wrong_ones_do_not():
    data = clinic(np.random.default_rng(0), n=3000, rule="arm")
    right = fit(data, intensity="last(y) + arm").balance().set_index("term")
    assert right["after"].abs().max() < 0.05 < 0.3 < right.loc["arm", "before"]
    with pytest.warns(AssumptionWarning, match="Add arm"):
        assert fit(data).balance().set_index("term").loc["arm", "after"] > 0.3


def test_a_tilt_without_any_outcome_at_follow_up_is_refused_for_that_reason():
    data = DATA.assign(y=DATA["y"].mask(DATA.duplicated("id")))
    options = {"intensity": "arm", "na": "keep_visit", "quantiles": "mean", "check": False}
    with pytest.raises(DataError, match=r"none was recorded\. Leave tilt out"):
        fit(data, "y ~ arm", tilt=0.001, **options)
    assert fit(data, "y ~ arm", **options).converged
