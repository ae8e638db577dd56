"""Advice works: each error's remedy reaches the right fit, and following the warnings comes to an end."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nonignorable import AssumptionWarning, visits
from nonignorable.visits.paper.booking import booked_clinic
from nonignorable.visits.paper.clinic import clinic, truth

DATA = clinic(np.random.default_rng(0))
CALL = {"data": DATA, "formula": "y ~ arm + time", "subject": "id", "time": "time", "end": "end", "se": "sandwich"}
BLANK = DATA.assign(y=DATA["y"].mask((DATA.index % 9 == 0) & (DATA["time"] > 0)))
FLOORED = DATA.assign(y=DATA["y"].clip(lower=1.5))
LAST_VISIT = DATA.groupby("id")["time"].transform("max")

#: The wrong call, words of the advice, and the changes that follow it.
ERRORS = [
    ({"end": None}, "needs end", {"end": 4}),
    ({"end": 3.0}, "Correct the end", {"end": 4}),
    ({"end": 3.0}, "remove the later visits", {"data": DATA.query("time <= 3")}),
    ({"end": "time"}, "Give each subject one value", {"end": "end"}),
    ({"intensity": "y"}, "write last(y)", {"intensity": "last(y)"}),
    ({"intensity": "lastt(y)"}, "Did you mean 'last'", {"intensity": "last(y)"}),
    ({"intensity": "last(yy)"}, "Did you mean 'y'", {"intensity": "last(y)"}),
    ({"intensity": "last(y) + count(y)"}, "Write count()", {"intensity": "last(y) + count()"}),
    ({"intensity": "last(y) + gap(3, 1)"}, "gap(1, 3)", {"intensity": "last(y) + gap(1, 3)"}),
    ({"intensity": "last(y):strata(site)"}, "last(y) + strata(site)", {"intensity": "last(y) + strata(site)"}),
    ({"intensity": "last(y):due(y)"}, "last(y) + due(y)", {"intensity": "last(y) + due(y)"}),
    ({"intensity": "last(y) + strata(gap())"}, "gap(1, 3)", {"intensity": "last(y) + gap(1, 3)"}),
    ({"intensity": "last(y) + site + strata(site)"}, "Take it out", {"intensity": "last(y) + strata(site)"}),
    ({"periods": [2]}, "first(y):period", {"intensity": "last(y):period"}),
    ({"intensity": "last(y):period", "periods": [730]}, "its units", {"periods": [2]}),
    ({"intensity": "last(y):period", "periods": [3, 2]}, "increasing", {"periods": [2, 3]}),
    ({"trim": 0.01}, "from 0.5 to 1", {"trim": 0.99}),
    ({"stabilise": "True"}, "without quotes", {"stabilise": True}),
    ({"stabilise": "last(y)"}, "may use only 'arm'", {"stabilise": "arm"}),
    ({"quantiles": "median"}, "such as 0.5", {"quantiles": 0.5}),
    ({"data": FLOORED, "lower": 1.5, "quantiles": "mean"}, "Fit a quantile", {"quantiles": 0.5}),
    ({"lower": 1.5}, "Record a censored value as the limit", {"data": FLOORED}),
    ({"data": BLANK}, 'na="keep_visit"', {"na": "keep_visit"}),
    ({"data": BLANK}, 'na="drop"', {"na": "drop"}),
    ({"weights": np.ones(len(DATA))}, "in the data first", {"data": DATA.assign(w=1.0), "weights": "w"}),
    ({"data": DATA.assign(w=0.0), "weights": "w"}, "above 0", {"data": DATA.assign(w=1.0)}),
]


def assert_near_truth(result):
    rows = result.tidy().query("part == 'outcome'").set_index("term")
    assert ((rows["estimate"] - pd.Series(truth())).abs() < 3.5 * rows["se"]).all()


@pytest.mark.parametrize(("wrong", "advice", "changes"), ERRORS, ids=[advice for _, advice, _ in ERRORS])
def test_an_error_s_remedy_reaches_the_right_fit(wrong, advice, changes):
    with pytest.raises(ValueError) as refusal:
        visits.fit(**CALL | wrong)
    assert advice in str(refusal.value)
    assert_near_truth(visits.fit(**CALL | wrong | changes, check=False))


def test_an_outcome_in_words_can_be_counted_as_advised():
    data = DATA.assign(y=np.where(DATA["y"] > 3, "high", "low"))
    with pytest.raises(ValueError, match=r"I\(y == 'low'\)"):
        visits.fit(**CALL | {"data": data})
    call = CALL | {"quantiles": "mean", "check": False}
    words = visits.fit(**call | {"data": data, "formula": "I(y == 'low') ~ arm + time"})
    numbers = visits.fit(**call | {"data": DATA.assign(y=1.0 * (DATA["y"] <= 3))})
    np.testing.assert_allclose(words.tidy()["estimate"], numbers.tidy()["estimate"])


def design(**settings):
    return clinic(np.random.default_rng(0), n=400, **settings)


WARNINGS = {
    "first": {"data": design(rule="first")},
    "arm": {"data": design(rule="arm")},
    "recall": {"data": design(rule="recall")},
    "recall, monthly": {"data": design(rule="recall", monthly=True)},
    "history": {"data": design(rule="history"), "intensity": "site"},
    "wild": {"data": DATA.assign(y=DATA["y"].where(DATA.index % 300 != 5, 999))},
    "end": {"data": DATA.assign(end=LAST_VISIT)},
    "limit": {"data": DATA.assign(y=DATA["y"].clip(lower=2.5)), "quantiles": 0.4},
    "ties": {"data": DATA.assign(y=(DATA["y"] / 2).round())},
    "tail": {"quantiles": [0.5, 0.999]},
    "booked": {"data": booked_clinic(np.random.default_rng(0), looseness=0.6), "formula": "y ~ time"},
}


@pytest.mark.parametrize("name", WARNINGS)
def test_following_the_printed_calls_ends_in_a_quiet_fit(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = visits.fit(**CALL | WARNINGS[name])
    followed = []
    while doubts := [str(each.message) for each in caught if each.category is AssumptionWarning]:
        (doubt,) = doubts
        call = doubt.partition("To repair it: ")[2].splitlines()[0]
        assert call not in followed and len(followed) < 5
        followed.append(call)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = eval(call, {"fit": fit})
    assert followed and fit.converged


@pytest.mark.parametrize("se", ["sandwich", None])
def test_the_move_is_that_of_the_refit(se):
    fit = visits.fit(**CALL | {"data": design(rule="recall"), "check": False})
    row = fit.update(se=se).check().query("check.str.contains('leaves out')").squeeze()
    before, after = (each.tidy().set_index("term").loc["time"] for each in (fit, fit.update(**row["remedy"])))
    assert row["moves"] == pytest.approx(abs(after["estimate"] - before["estimate"]) / before["se"])


def test_the_move_for_leaving_is_near_the_bias_that_it_causes():
    fit = visits.fit(**CALL | {"data": clinic(np.random.default_rng(0), n=2000, leaving=0.1), "check": False})
    row = fit.check().query("check.str.contains('end of follow-up')").squeeze()
    slope = fit.tidy().set_index("term").loc["time"]
    assert row["remedy"] is None
    assert row["moves"] == pytest.approx(abs(slope["estimate"] + 0.3) / slope["se"], rel=0.5)


def test_methods_do_not_repeat_the_warning_and_give_one_at_most():
    with pytest.warns(AssumptionWarning, match="beyond quantile"):
        fit = visits.fit(**CALL | {"quantiles": 0.99, "se": "bootstrap", "n_boot": 20, "seed": 1})
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit.uncorrected().summary()
        fit.summary()
    with pytest.warns(AssumptionWarning, match="At a tilt of 6.*in doubt at 8 too") as caught:
        fit.update(quantiles="mean", check=True).sweep(tilt=[0, 6, 8])
    assert len(caught) == 1


def test_a_flag_given_as_text_is_refused():
    with pytest.raises(ValueError, match="noncrossing must be True or False"):
        visits.fit(**CALL, check=False).predict(DATA, noncrossing="no")


QUICK = CALL | {"intensity": "last(y)", "quantiles": "mean", "check": False}
NAIVE = {"intensity": None}
TWO_QUANTILES = {"quantiles": [0.25, 0.75]}
FIFTH = DATA.index == DATA.index[DATA["time"] > 0][5]
CENSORED = DATA.assign(y=DATA["y"].clip(lower=1.5), floor=np.where(DATA["y"] <= 1.5, 1.5, np.nan))
AT_FLOOR = {"data": CENSORED, "lower": 1.5, "quantiles": 0.5}
UNWEIGHED = DATA.assign(w=np.where(FIFTH, np.nan, 1.0))
NO_FIFTH = {"data": DATA.assign(y=DATA["y"].mask(FIFTH)), "na": "keep_visit"}
WILD = DATA.assign(y=DATA["y"].mask(DATA["time"] == DATA["time"].max(), 1e12))
ON_TIME = DATA.assign(time=DATA.groupby("id").cumcount() * 1.0, end=DATA.groupby("id")["id"].transform("size") - 0.5)


def quick(**changes):
    return visits.fit(**QUICK | changes)


#: The wrong call, words of the advice, the changes that follow it, and the call that was meant.
SLIPS = [
    (
        {"data": ON_TIME, "intensity": "last(y) + due(y)"},
        "take due(y) out",
        {"intensity": "last(y)"},
        {"data": ON_TIME},
    ),
    ({"intensity": "last(y) + due(y) + due(time)"}, "only one due()", {"intensity": "last(y) + due(y)"}, None),
    ({"intensity": "1"}, "pass intensity=None", NAIVE, NAIVE | {"end": None}),
    ({"intensity": ["last(y)"]}, 'such as "last(y)"', {"intensity": "last(y)"}, {}),
    ({"intensity": "last(ns(y, 3))"}, "ns(last(y), df=3)", {"intensity": "ns(last(y), df=3)"}, None),
    (
        {"data": WILD, "quantiles": 0.5},
        'intensity="last(rank(y))"',
        {"intensity": "last(rank(y))"},
        {"data": WILD.replace(1e12, 99), "quantiles": 0.5, "intensity": "last(rank(y))"},
    ),
    ({**NAIVE, "trim": 0.9}, "Leave them out", {"trim": None}, NAIVE),
    ({"formula": "y ~ time", "stabilise": True}, "Leave it out", {"stabilise": False}, {"formula": "y ~ time"}),
    (
        {"data": DATA.assign(all=1), "subject": "all", "time": "y"} | NAIVE | {"end": None},
        "the subject column",
        {"subject": "id", "time": "time"},
        NAIVE,
    ),
    (
        {"data": DATA.assign(all=1), "subject": "all", "time": "y"} | NAIVE | {"end": None},
        "se=None",
        {"se": None},
        NAIVE,
    ),
    ({"tilt": [0, 0.5]}, "such as 0.5", {"tilt": 0.5}, None),
    (AT_FLOOR | {"upper": 1}, "Check lower and upper", {"upper": None}, AT_FLOOR),
    ({"upper": 4, "quantiles": 0.5}, "as the limit itself", {"data": DATA.assign(y=DATA["y"].clip(upper=4))}, None),
    (AT_FLOOR | {"quantiles": "mean"}, "leave out lower and upper", {"lower": None}, {"data": CENSORED}),
    (AT_FLOOR | {"lower": "floor"}, "each row the lower limit", {"data": CENSORED.fillna({"floor": 1.5})}, AT_FLOOR),
    (
        {"data": UNWEIGHED, "weights": "w", "na": "keep_visit"},
        "blank the outcome there too",
        {"data": UNWEIGHED.assign(y=DATA["y"].mask(FIFTH))},
        NO_FIFTH | {"data": NO_FIFTH["data"].assign(w=1.0), "weights": "w"},
    ),
    (
        {"data": DATA.assign(lab=np.nan), "intensity": "last(y) + last(lab)", "na": "keep_visit"},
        "take it out",
        {"intensity": "last(y)"},
        {},
    ),
]


@pytest.mark.parametrize(("wrong", "advice", "changes", "meant"), SLIPS, ids=[row[1] for row in SLIPS])
def test_a_slip_is_put_right(wrong, advice, changes, meant):
    """Where the remedy is the only way to write the model, `meant` is None, and the answer is held to the truth."""
    with pytest.raises(ValueError) as refusal:
        quick(**wrong)
    assert advice in str(refusal.value)
    result = quick(**wrong | changes)
    if meant is None:
        assert_near_truth(result)
    else:
        np.testing.assert_allclose(result.tidy()["estimate"], quick(**meant).tidy()["estimate"], rtol=1e-6)


def test_a_curve_in_the_gap_that_is_too_large_becomes_classes():
    call = {"data": clinic(np.random.default_rng(0), n=900)}
    with pytest.raises(ValueError, match=r"classes such as gap\(1, 3\), which may enter interactions"):
        quick(**call, intensity="last(y) + gap():arm")
    assert_near_truth(quick(**call, intensity="last(y) + gap(1, 3) * arm"))


def test_a_tilt_that_is_too_large_is_taken_from_the_guide():
    with pytest.raises(ValueError, match=r"tilt_guide\(\) gives values"):
        quick(tilt=100)
    tilt = quick().tilt_guide()["tilt"].max()
    tilted, plain = (np.ravel(fit.predict(DATA)).mean() for fit in (quick(tilt=tilt), quick()))
    assert tilted < plain  # high outcomes were seen too often


#: A fit, what is asked of it in vain, the advice, and the changes to the fit that let it answer.
REFITS = [
    (
        {"quantiles": 0.5},
        lambda fit: fit.test_constant(),
        "quantiles=[0.25, 0.5, 0.75]",
        {"quantiles": [0.25, 0.5, 0.75]},
    ),
    (
        TWO_QUANTILES | {"se": None},
        lambda fit: fit.bands(),
        'se="bootstrap"',
        {"se": "bootstrap", "n_boot": 20, "seed": 1},
    ),
    (NAIVE | {"end": None}, lambda fit: fit.balance(), 'end and intensity="auto"', {"end": 4, "intensity": "auto"}),
    (NAIVE | {"end": None}, lambda fit: fit.tilt_guide(), 'end and intensity="auto"', {"end": 4, "intensity": "auto"}),
]


@pytest.mark.parametrize(("call", "ask", "advice", "changes"), REFITS, ids=[row[2] for row in REFITS])
def test_a_refit_gives_what_a_fit_lacks(call, ask, advice, changes):
    fit = quick(**call)
    with pytest.raises(ValueError) as refusal:
        ask(fit)
    assert advice in str(refusal.value)
    table = ask(fit.update(**changes)).select_dtypes(float)
    assert table.size and np.isfinite(table).all(axis=None)


@pytest.mark.parametrize(
    ("call", "tilt", "advice"),
    [({}, [], "Give some values"), ({"data": DATA.eval("y = 2 * time")}, None, "Give the tilts yourself")],
)
def test_a_sweep_is_given_its_tilts(call, tilt, advice):
    fit = quick(**call, se=None)
    with pytest.raises(ValueError, match=advice):
        fit.sweep(tilt)
    swept = fit.sweep([0, 0.5])
    np.testing.assert_allclose(swept.query("tilt == 0")["estimate"], fit.tidy()["estimate"], atol=1e-8)
