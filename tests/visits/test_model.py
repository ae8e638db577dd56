import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonignorable import AssumptionWarning, ConvergenceWarning, DataError, visits
from nonignorable.visits.paper import simulate

DATA = simulate.cohort(np.random.default_rng(2), n=120)


def fit(data=DATA, formula="y ~ z1 + z2 + time", **options):
    call = {"subject": "id", "time": "time", "end": "end", "lower": 0.0, "se": None}
    return visits.fit(data, formula, **{**call, **options})


def test_the_chapter_s_case_by_hand():
    tiny = pd.DataFrame({"id": list("AAABBC"), "time": [0, 1, 3, 0, 2, 0], "y": [5, 4, 3, 1, 0, 2]})
    tiny["high"] = tiny["id"] == "A"  # and A's last visit is at the very end of follow-up
    result = fit(tiny, "y ~ 1", end=3, intensity="high", quantiles=0.6)
    np.testing.assert_allclose(result.weights, [1, 4 ** (-1 / 3), 4 ** (-1 / 3), 1, 4 ** (2 / 3), 1])
    np.testing.assert_allclose(result.tidy()["estimate"], [2, np.log(4)])
    assert fit(tiny, "y ~ 1", end=3, intensity=None, quantiles=0.6).tidy()["estimate"][0] == pytest.approx(3)


@settings(max_examples=8)
@given(st.sampled_from([1 / 12, 365.25]), st.sampled_from([0, 1990]), st.sampled_from([1e-6, 1e5]))
def test_units_and_origins(per_year, year, k):
    moved = DATA.assign(y=k * (DATA["y"] + 7), z1=DATA["z1"] + 1e6)
    moved[["time", "end"]] = per_year * (DATA[["time", "end"]] + year)
    options = {"se": "bootstrap", "n_boot": 20, "seed": 1}
    old, new = fit(**options), fit(moved, lower=7 * k, **options)
    factors = np.array([k, k, k / per_year, 1 / k])[:, None]
    np.testing.assert_allclose(new.tidy()[["estimate", "se"]][1:], old.tidy()[["estimate", "se"]][1:] * factors, 1e-5)
    np.testing.assert_allclose(new.predict(moved), k * (old.predict(DATA) + 7), 1e-6)


def test_an_upper_limit_mirrors_a_lower_one():
    mirrored = fit(DATA.assign(y=-DATA["y"]), lower=None, upper=0.0, quantiles=0.7)
    np.testing.assert_allclose(mirrored.tidy()["estimate"], -fit(quantiles=0.3).tidy()["estimate"], atol=1e-8)


def test_limits_by_row_recover_the_truth():
    data = simulate.cohort(np.random.default_rng(0), n=4000)
    data["floor"], data["ceiling"] = np.where(data["time"] < 3, 1.5, 0.5), np.where(data["z2"] == 1, 4.5, np.inf)
    data["seen"] = data["y"].clip(data["floor"], data["ceiling"])
    result = fit(data, "seen ~ z1 + z2 + time", lower="floor", upper="ceiling", intensity="last(y)", se="sandwich")
    table = result.tidy()
    assert (np.abs(table["estimate"] - [*simulate.truth(1, 0.5).values(), 0.2]) < 3.5 * table["se"]).all()


def test_without_an_intercept_the_outcome_is_not_shifted():
    data = pd.DataFrame({"id": range(5), "time": 0, "x": [1.0, 2, 3, 4, 5], "y": [3.0, 6, 9, 12, 40]})
    assert fit(data, "y ~ 0 + x", end=1, intensity=None).tidy()["estimate"][0] == pytest.approx(3)


def test_the_bootstrap_is_the_same_for_any_number_of_jobs():
    one, two, other = (fit(se="bootstrap", n_boot=120, seed=s, n_jobs=j).cov for s, j in [(1, 1), (1, 2), (2, 1)])
    pd.testing.assert_frame_equal(one, two)
    assert not one.equals(other)


def test_failed_resamples_are_counted():
    rare = DATA.assign(rare=DATA["id"].isin([1, 2, 3]))
    with pytest.warns(AssumptionWarning, match="'rare' rests on"):
        result = fit(rare, "y ~ rare + time", se="bootstrap", n_boot=200, seed=1, quantiles=0.75)
    failed = int(result.summary().facts["Standard errors"].split()[-2])
    assert 2 <= failed <= 20  # about exp(-3) of the resamples draw none of the three
    assert np.isfinite(result.tidy()["se"]).all()
    with pytest.warns(AssumptionWarning), pytest.warns(ConvergenceWarning, match="resamples could not be fitted"):
        fit(DATA.assign(rare=DATA["id"] == 1), "y ~ rare + time", se="bootstrap", n_boot=100, seed=1, quantiles=0.75)


def test_weights_follow_the_index_and_can_be_trimmed():
    shuffled = DATA.sample(frac=1, random_state=0)
    full, trimmed = fit(shuffled), fit(shuffled, trim=0.9)
    pd.testing.assert_series_equal(full.weights.sort_index(), fit().weights)
    follow_up = shuffled["time"] > shuffled.groupby("id")["time"].transform("min")
    assert (full.weights[~follow_up] == 1).all()
    cap = full.weights[follow_up].quantile(0.9)
    np.testing.assert_allclose(trimmed.weights[follow_up], full.weights[follow_up].clip(upper=cap))
    assert full.effective_sample_size < trimmed.effective_sample_size < len(DATA)


def test_one_visit_each_is_the_naive_fit():
    entry = DATA.drop_duplicates("id")
    result = fit(entry, se="bootstrap", n_boot=20, seed=1)
    assert "no visit model" in str(result.summary())
    np.testing.assert_allclose(result.tidy()["estimate"], fit(entry, intensity=None).tidy()["estimate"])


@pytest.mark.parametrize("se", [None, "bootstrap", "sandwich"])
def test_a_quantile_under_the_limit_is_flagged(se):
    with pytest.warns(ConvergenceWarning) as caught:
        result = fit(
            DATA.assign(y=DATA["y"].clip(lower=5)), lower=5, quantiles=0.1, se=se, n_boot=20, seed=1, check=False
        )
    assert "Quantile 0.1 is not identified" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert not result.converged


@pytest.mark.parametrize("se", ["bootstrap", "sandwich"])
def test_separation_in_the_visit_model_is_flagged(se):
    data = DATA.assign(returns=DATA.groupby("id")["y"].transform("size") > 1)
    with pytest.warns(ConvergenceWarning) as caught:
        assert not fit(data, intensity="returns", se=se, n_boot=20, seed=1).converged
    assert "'returns' separates" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"end": 3.0}, DataError, "after the end of follow-up"),
        ({"end": "y"}, DataError, "'y' varies within a subject"),
        ({"end": None}, ValueError, "needs end"),
        ({"lower": 1.0}, DataError, "below the lower limit"),
        ({"upper": 3.0}, DataError, "above the upper limit"),
        ({"upper": 0.0}, DataError, "not below the upper"),
        ({"lower": np.nan}, ValueError, "must be a number"),
        ({"data": DATA.assign(y=0.0)}, DataError, "Every value"),
        ({"intensity": "y"}, DataError, r"write last\(y\)"),
        ({"intensity": "last(yy)"}, DataError, "Did you mean 'y'"),
        ({"intensity": "1"}, ValueError, "no terms"),
        ({"intensity": "z2 + I(1 - z2)"}, DataError, "visit model.*collinear"),
        ({"intensity": "last(y) * period", "periods": [2]}, DataError, r"'period\[T.2\]' does not differ"),
        ({"intensity": "last(y):period", "periods": [200]}, DataError, "Nobody is followed in period 2"),
        ({"intensity": "last(y):period", "periods": [3, 2]}, ValueError, "increasing"),
        ({"periods": [2]}, ValueError, "no effect"),
        ({"intensity": None, "trim": 0.9}, ValueError, "belong to the visit model"),
        ({"trim": 0.01}, ValueError, "from 0.5 to 1"),
        ({"quantiles": [50]}, ValueError, "between 0 and 1"),
        ({"se": "robust"}, ValueError, "'bootstrap', 'sandwich', None"),
        ({"n_boot": 10**9}, ValueError, "1,000,000"),
        ({"formula": "log(y) ~ time"}, DataError, "not finite"),
        ({"quantiles": "mean"}, ValueError, "beyond a detection limit"),
        ({"quantiles": "median"}, ValueError, 'or "mean"'),
        ({"intensity": "lastt(y)"}, ValueError, r"no function lastt\(\). Did you mean 'last'"),
        ({"intensity": "last(y) + strat(z2)"}, ValueError, "Did you mean 'strata'"),
        ({"intensity": "last(y) + strata(gap())"}, ValueError, "can change only at a visit"),
        ({"intensity": "due(y):z2"}, ValueError, "stands alone"),
        ({"intensity": "due(y) * due(z1)"}, ValueError, "stands alone"),
        ({"intensity": "due()"}, ValueError, "takes one result"),
        ({"intensity": "due(y) + due(z1)"}, ValueError, "only one due"),
        ({"stabilise": "due(z1)"}, ValueError, "may use only"),
        ({"stabilise": "False"}, ValueError, "without quotes"),
        ({"stabilise": 2}, ValueError, "True or False"),
        ({"trim": True}, ValueError, "from 0.5 to 1"),
        ({"intensity": "count(y)"}, ValueError, r"Write count\(\)"),
        ({"intensity": "gap(3, 1)"}, ValueError, "classes cut"),
        ({"intensity": "last(y):strata(z2)"}, ValueError, "stands alone"),
        ({"intensity": "last(y) + strata(y)"}, DataError, "A stratum must be the same"),
        ({"intensity": "z2 + strata(z2)"}, DataError, "'z2' does not differ"),
        ({"intensity": "strata(z2)"}, ValueError, "no terms"),
        ({"stabilise": "last(y)"}, ValueError, "may use only 'z1', 'z2'"),
        ({"stabilise": True, "formula": "y ~ time"}, ValueError, "needs a covariate"),
        ({"weights": "z2"}, DataError, "not positive"),
        ({"weights": np.ones(3)}, ValueError, "name of a column"),
        ({"tilt": [0, 1]}, ValueError, "sweep"),
        ({"tilt": 500}, ValueError, "tilt_guide"),
        ({"tilt": 1, "intensity": None}, ValueError, "belong to the visit model"),
        ({"na": "keep"}, ValueError, "keep_visit"),
        ({"formula": "time"}, ValueError, "outcome and terms"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


def test_plots_show_every_visit():
    result = fit(quantiles=[0.3, 0.6], se="sandwich")
    assert sum(len(points.get_offsets()) for points in result.plot_visits().collections[1:]) == len(DATA)
    assert len(result.plot_weights().collections[0].get_offsets()) == len(DATA) - 120
    drawn = result.plot(term="z2").lines[0].get_ydata()
    np.testing.assert_allclose(drawn.astype(float), result.tidy().query("term == 'z2'")["estimate"])
