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
    ({"intensity": "last(y) + strata(count())"}, "C(pmin(count(), 4))", {"intensity": "last(y) + C(pmin(count(), 4))"}),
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
