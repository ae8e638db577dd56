"""Ordinary data on which a fit must be right, or warn with a remedy that works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from nonignorable import AssumptionWarning, ConvergenceWarning, DataError, visits
from nonignorable.visits.paper.clinic import clinic, truth

DATA = clinic(np.random.default_rng(0))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fit(data=DATA, formula="y ~ arm + time", **options):
    call = {"subject": "id", "time": "time", "end": "end", "n_boot": 40, "seed": 1}
    return visits.fit(data, formula, **{**call, **options})


def assert_near_truth(result):
    rows = result.tidy().query("part == 'outcome'").set_index("term").loc[list(truth())]
    assert ((rows["estimate"] - pd.Series(truth())).abs() < 3.5 * rows["se"]).all()


def messages(*arguments, **options):
    with pytest.warns((AssumptionWarning, ConvergenceWarning)) as caught:
        result = fit(*arguments, **options)
    return result, " ".join(str(each.message) for each in caught)


def finding(result, words):
    """The one failed row of the checklist whose name has these words."""
    failed = result.check().query("~passed")
    return failed[failed["check"].str.contains(words)].squeeze(axis="index")


def test_a_correct_model_passes_every_check():
    table = fit().check()
    assert table["passed"].all() and len(table) >= 10


@pytest.mark.parametrize("untreated", [1, 3])
@pytest.mark.parametrize("se", [None, "bootstrap", "sandwich"])
def test_raw_viral_loads_over_many_orders_of_magnitude(se, untreated):
    rng, n = np.random.default_rng(4), 151
    data = pd.DataFrame({"id": np.repeat(range(n), 4), "time": np.tile(range(4), n), "end": 3})
    logs = np.where(data["time"] < untreated, rng.normal(7.5, 1, 4 * n), rng.normal(2.3 - 0.25 * data["time"], 0.5))
    data["y"] = np.maximum(np.round(10**logs), 20)
    result = fit(data, "y ~ 0 + C(time)", lower=20, intensity=None, se=se)
    np.testing.assert_allclose(result.tidy()["estimate"], data.groupby("time")["y"].median(), rtol=1e-7)
    assert result.summary().facts["Censored rows"].startswith(f"{(data['y'] == 20).sum()} at")
    assert se is None or 0.5 < result.tidy()["se"].iloc[-1] < 15


@pytest.mark.parametrize("se", ["bootstrap", "sandwich"])
@pytest.mark.parametrize("wild", [999999999, 1e30])
def test_how_far_out_an_outlier_lies_changes_nothing(se, wild):
    def table(value):
        data = DATA.assign(y=DATA["y"].clip(lower=2).where(DATA.index != 5, value))
        result = fit(data, lower=2, quantiles=[0.5, 0.7], intensity="last(rank(y))", se=se, check=False)
        return result.tidy()[["estimate", "se"]]

    np.testing.assert_allclose(table(wild), table(99), rtol=1e-6)


def test_an_outlier_in_the_visit_model_is_named():
    data = DATA.assign(y=DATA["y"].where(DATA.index != 5, 999999999))
    result, text = messages(data)
    assert f"999999999 for subject {DATA['id'][5]}" in text
    assert_near_truth(result.update(**finding(result, "wild")["remedy"]))


def test_the_remedy_for_a_wild_function_of_the_last_result_still_reads_the_last():
    data = DATA.assign(y=DATA["y"].where(DATA.index != 5, 999))
    result, _ = messages(data, intensity="I(last(y) ** 3)")
    repaired = result.update(**finding(result, "wild")["remedy"])
    np.testing.assert_allclose(repaired.weights, result.update(intensity="last(rank(y))").weights)


@pytest.mark.parametrize("limit", [np.log10(400), 2.60206, np.float32(np.log10(400))])
def test_a_limit_and_its_values_may_be_rounded_differently(limit):
    data = DATA.assign(y=DATA["y"].clip(lower=np.log10(400)))
    result = fit(data, lower=float(limit), intensity=None, se=None)
    assert result.summary().facts["Censored rows"].startswith(f"{(DATA['y'] < np.log10(400)).sum()} at")


def test_times_that_differ_only_by_rounding_are_the_same():
    data = clinic(np.random.default_rng(1), monthly=True)
    data["time"] = (12 * data["time"]).round() / 10
    noise = 1 + 2e-16 * np.random.default_rng(0).integers(-1, 2, len(data))
    options = {"intensity": "last(y):period + gap(0.3)", "se": None}
    exact = fit(data, end=4.8, periods=[0.3], **options)
    noisy = fit(data.assign(time=data["time"] * noise, end=4.8 * noise[::-1]), periods=[0.1 + 0.2], **options)
    np.testing.assert_allclose(noisy.tidy()["estimate"], exact.tidy()["estimate"], rtol=1e-9)


def test_a_zero_inflated_outcome_has_no_standard_error_of_zero():
    data = DATA.assign(y=(DATA["y"] - 4).clip(lower=0))
    result, text = messages(data)
    assert "is 0 at quantile 0.5" in text and not result.converged
    assert result.tidy().query("part == 'outcome'")[["se", "p"]].isna().all(axis=None)
    assert not messages(data, se="sandwich")[0].converged
    assert (fit(data, quantiles="mean", intensity=None).tidy()["se"] > 0).all()


def test_a_quantile_on_a_heap_of_ties_is_flagged():
    data = DATA.assign(y=(DATA["y"] / 2).round())
    assert "passes exactly through" in messages(data, intensity=None)[1]
    fit(data.assign(y=data["y"] + np.random.default_rng(0).uniform(-0.5, 0.5, len(data))), intensity=None)


@pytest.mark.parametrize("se", ["bootstrap", "sandwich"])
def test_extreme_quantiles_and_tiny_samples_are_flagged(se):
    assert "Keep between 0.025 and 0.975" in messages(quantiles=0.999, se=se)[1]
    assert fit(quantiles=0.975).converged
    result, text = messages(DATA[DATA["id"] <= 4], "y ~ time", se=se)
    assert "se=None" in text and finding(result, "beyond each quantile")["remedy"] == {"se": None}
    fit(DATA[DATA["id"] <= 4], "y ~ time", se=None)


@pytest.mark.parametrize("quantiles", [0.5, "mean"])
def test_a_sandwich_for_a_level_that_one_subject_holds(quantiles):
    busiest = DATA["id"].value_counts().idxmax()
    data = DATA.assign(centre=np.where(DATA["id"] == busiest, "c", np.where(DATA["site"] == 1, "a", "b")))
    result, text = messages(data, "y ~ centre + time", se="sandwich", quantiles=quantiles)
    assert "'centre[T.c]', which one subject" in text and not result.converged
    assert fit(data.replace({"centre": {"c": "b"}}), "y ~ centre + arm + time", se="sandwich").converged


@pytest.mark.parametrize("after", [0, 1 / 365])
def test_an_end_at_the_last_visit_is_flagged(after):
    assert "ends at the last visit" in messages(DATA.assign(end=DATA.groupby("id")["time"].transform("max") + after))[1]


def test_a_last_visit_at_the_close_of_the_study_is_not():
    data = pd.DataFrame({"id": np.arange(60).repeat(4), "time": np.tile(range(4), 60), "end": 3, "arm": 0})
    data["y"] = np.random.default_rng(0).normal(size=240)
    assert fit(data, "y ~ time").tidy()["estimate"].iloc[-1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("formula", ["log10(rna) ~ arm + time", "y ~ arm + time"])
@pytest.mark.parametrize("ceiling", [20_000, 750_000, 10**9])
def test_a_limit_on_another_scale_is_noted(formula, ceiling):
    data = DATA.assign(rna=(10 ** DATA["y"]).clip(upper=ceiling)).assign(y=lambda d: np.log10(d["rna"]))
    result = fit(data, formula, upper=ceiling, intensity=None)
    row = finding(result, "limits match")
    assert "on the scale of the formula's outcome" in row["advice"] and row["moves"] < 0.6  # so it is only a note
    assert row["remedy"]["upper"] in (None, pytest.approx(np.log10(ceiling)))
    assert row["remedy"]["upper"] or (data["rna"] == ceiling).sum() < 10
    assert result.update(**row["remedy"]).check()["passed"].all()


def test_a_limit_that_was_left_out_is_named():
    data = DATA.assign(y=DATA["y"].clip(lower=2.5))
    assert "pass lower=2.5" in messages(data, intensity=None, quantiles=0.35, se=None)[1]
    fit(data, intensity=None, quantiles=0.35, se=None, lower=2.5)


@pytest.mark.parametrize("na", ["raise", "drop", "keep_visit"])
def test_a_blank_limit_gets_a_remedy_that_works(na):
    data = DATA.assign(y=DATA["y"].clip(lower=2), lod=np.where(DATA["y"] <= 2, 2, np.nan), top=np.nan)
    with pytest.raises(DataError, match="whether or not the value reached it") as caught:
        fit(data, lower="lod", na=na)
    assert "drop" not in str(caught.value)
    with pytest.raises(DataError, match="no such limit") as caught:
        fit(data, lower=2, upper="top", na=na)
    exec(re.search(r"use (data.*)\.$", str(caught.value))[1], {"data": data, "np": np})
    assert_near_truth(fit(data.assign(lod=2), lower="lod", upper="top", na=na))


def test_a_few_blank_limits_can_be_dropped():
    assert fit(DATA.assign(lod=np.where(DATA.index < 3, np.nan, -1)), lower="lod", na="drop").n_dropped == 3


def test_a_limit_on_the_censored_rows_alone_is_flagged():
    data = DATA.assign(y=DATA["y"].clip(lower=3), lod=np.where(DATA["y"] <= 3, 3, -np.inf))
    assert "Only the censored rows" in messages(data, lower="lod", intensity=None, se=None)[1]


@pytest.mark.parametrize("rule", ["first", "arm"])
def test_a_term_that_the_visit_model_lacks_is_named(rule):
    data = clinic(np.random.default_rng(0), n=400, rule=rule)
    term = re.search(r"Add (\S+) to intensity", messages(data)[1])[1]
    assert rule in term
    assert_near_truth(fit(data, intensity=f"last(y) + {term.replace('rank(y)', 'y')}"))


def test_an_effect_that_changes_over_time_is_named():
    data = clinic(np.random.default_rng(0), n=400, rule="recall")
    assert "update(intensity='last(y):period', periods=[" in messages(data)[1]
    assert_near_truth(fit(data, intensity="last(y):period", periods=[2, 3.5]))


def test_leaving_after_a_high_value_is_flagged():
    assert "Follow-up ends sooner" in messages(clinic(np.random.default_rng(0), leaving=0.1))[1]


def test_recording_that_depends_on_the_last_outcome_is_flagged():
    data = clinic(np.random.default_rng(0), n=400)
    skipped = (data.groupby("id")["y"].shift() > 3.5) & (np.random.default_rng(1).random(len(data)) < 0.6)
    assert "likelier to record" in messages(data.assign(y=data["y"].mask(skipped)), na="keep_visit")[1]


def test_strata_that_bear_on_the_outcome_belong_in_its_model():
    data = DATA.assign(y=DATA["y"] + DATA["site"])
    assert "Add C(site) to the formula" in messages(data, intensity="last(y) + strata(site)")[1]
    fit(data, "y ~ arm + time + C(site)", intensity="last(y) + strata(site)")


def test_a_subject_who_dominates_the_weights_is_named():
    assert "Subject 7 holds" in messages(DATA.assign(w=1 + 100 * (DATA["id"] == 7)), weights="w")[1]


def test_the_checks_find_a_bend_and_a_history():
    bent = DATA.assign(y=DATA["y"] + 0.4 * (DATA["time"] - 2) ** 2)
    for se in ("bootstrap", None):
        straight = fit(bent, intensity=None, se=se)
        assert "1 of" in straight.summary().facts["Checks"]
        assert straight.update(**finding(straight, "bend")["remedy"]).check()["passed"].all()
    assert fit(bent, "y ~ arm + bs(time, df=4)", intensity=None).check()["passed"].all()
    data = clinic(np.random.default_rng(0), n=400, rule="history")
    result = fit(data, "y ~ arm + time", intensity="last(y) + count() + strata(site)", check=False)
    assert finding(result, "earlier visits")["remedy"] == {"intensity": "last(y) + count() + strata(site) + gap()"}


@pytest.mark.parametrize("sign", [1, -1])
def test_visits_that_follow_the_value_beyond_a_limit_are_flagged(sign):
    data = clinic(np.random.default_rng(0), n=400)
    data["y"], limit = sign * data["y"].clip(lower=2.5), {"lower" if sign > 0 else "upper": sign * 2.5}
    term = re.search(r"Add (I\(last.*?\d\)) to intensity", messages(data, se=None, **limit)[1])[1]
    with warnings.catch_warnings(action="ignore"):
        result = fit(data, intensity=f"last(y) + {term}", **limit)
    assert result.tidy()["upper"].iloc[-1] < 0 and result.balance()["after"].iloc[:2].abs().max() < 0.1
