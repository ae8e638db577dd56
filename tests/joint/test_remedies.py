"""Each error that offers a remedy, with that remedy followed to the right fit.

The errors of associations are followed in test_general.py, and those of forecasts end this file.
"""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from nonignorable import DataError, joint
from tests.joint.helpers import COLUMNS, cohort, numbers

DATA = cohort(n=60)
VISITS = DATA[["id", "time", "marker"]]
PEOPLE = DATA.groupby("id", as_index=False)[["duration", "event", "z1"]].first()
TWO = DATA.assign(event=DATA["event"] * (1 + DATA["id"] % 2))
CAUSES = {1: "dead", 2: "transplanted"}
LATE = DATA.assign(start=DATA["id"] % 2 * 0.5)
CALL = {"data": DATA, "formula": "marker ~ time", "random": "1", "covariates": "z1", "check": False, **COLUMNS}


def fit(**changes):
    return joint.fit(**CALL | changes)


def seventh(**values):
    return DATA.assign(**{name: DATA[name].mask(DATA["id"] == 7, value) for name, value in values.items()})


def in_words(data, *words):
    return data.assign(event=pd.Categorical.from_codes(data["event"], words))


# What is wrong, the advice, and the further changes that follow it. These must give the plain call's fit.
BACK_TO_PLAIN = [
    ({"n_boot": 20}, "leave n_boot out", {"n_boot": None}),
    ({"knots": 3}, "Leave them out", {"knots": None}),
    ({"origin": "65"}, "Leave it out", {"origin": None}),
    ({"origin": 65}, "leave it out", {"origin": None}),
    ({"random": {"markr": "1"}}, "Did you mean 'marker'", {"random": {"marker": "1"}}),
    ({"covariates": ["z1"]}, "terms joined by", {"covariates": "z1"}),
    ({"covariates": "0 + z1"}, "Leave the 0", {"covariates": "z1"}),
    ({"covariates": "offset(z1)"}, "as an ordinary term", {"covariates": "z1"}),
    ({"covariates": "z1 + duration"}, "Take the term out", {"covariates": "z1"}),
    ({"formula": ["marker ~ time", "marker ~ 1"]}, "one formula", {"formula": "marker ~ time"}),
    (
        {"data": DATA.assign(w=np.nan), "formula": ["marker ~ time", "w ~ 1"]},
        "Leave out its",
        {"formula": "marker ~ time"},
    ),
    ({"data": DATA.astype({"time": "category"})}, r"Write I\(time\)", {"formula": "marker ~ I(time)"}),
    ({"formula": "marker ~ factor(time)"}, r"Write I\(time\)", {"formula": "marker ~ I(time)"}),
    ({"causes": {1: "dead", 2: "moved"}}, "Leave it out of causes", {"causes": {1: "dead"}}),
    ({"causes": ["dead"]}, "its own name", {"causes": {1: "dead"}}),
    ({"data": DATA.assign(event=DATA["event"] + 1)}, "Code an event as 1 and censoring as 0", {"data": DATA}),
    ({"data": DATA.assign(duration=DATA["duration"] / 52)}, "the same units", {"data": DATA}),
    ({"data": seventh(z1=DATA["time"])}, "its value at the start", {"data": DATA}),
    ({"data": VISITS, "subjects": pd.concat([PEOPLE, PEOPLE[:1]])}, "one row per subject", {"subjects": PEOPLE}),
    ({"data": VISITS, "subjects": PEOPLE[1:]}, "the same subjects", {"subjects": PEOPLE}),
    ({"subjects": PEOPLE.assign(z1=1 - PEOPLE["z1"])}, "in one table", {"subjects": PEOPLE.drop(columns="z1")}),
    (
        {"data": in_words(DATA, "B", "A")},
        r"data\['event'\].isin",
        {"data": DATA.assign(event=in_words(DATA, "B", "A")["event"].isin(["A"]))},
    ),
]
# These lead to another model, which must converge.
ELSEWHERE = [
    ({"n_boot": 20, "seed": 1}, 'Add se="bootstrap"', {"se": "bootstrap"}),
    ({"method": "last_value"}, "Leave out random", {"random": None}),
    ({"formula": "marker ~ 1", "random": "1 + time"}, "Add it there too", {"formula": "marker ~ time"}),
    ({"formula": "marker ~ time + z1", "random": "1 + z1"}, r'random="1 \+ time"', {"random": "1 + time"}),
    ({"formula": "marker ~ bs(time, df=4)"}, r"use ns\(", {"formula": "marker ~ ns(time, 4)"}),
    ({"formula": "marker ~ factor(time)"}, r"ns\(time, 3\)", {"formula": "marker ~ ns(time, 3)"}),
    ({"formula": "marker ~ ns(time, 4)", "random": None, "method": "em"}, 'random="1"', {"random": "1"}),
    ({"baseline": "steps", "knots": [30, 900]}, "Remove a knot", {"knots": [30]}),
    ({"data": TWO}, "name competing events", {"causes": CAUSES}),
    ({"data": LATE, "entry": "start", "origin": 0.4}, "an earlier time", {"origin": 0}),
    ({"data": LATE, "entry": "start", "method": "em"}, 'Use method="direct"', {"method": "direct"}),
    (
        {"data": seventh(duration=0.0, event=1).query("id != 7 or time == 0")},
        "leave those subjects out",
        {"data": DATA.query("id != 7")},
    ),
]


@pytest.fixture(scope="module")
def plain():
    return fit()


@pytest.mark.parametrize(("wrong", "advice", "remedy"), BACK_TO_PLAIN)
def test_a_remedy_leads_back_to_the_right_fit(plain, wrong, advice, remedy):
    with pytest.raises(ValueError, match=advice):
        fit(**wrong)
    np.testing.assert_allclose(numbers(fit(**wrong | remedy)), numbers(plain), rtol=1e-5)


@pytest.mark.parametrize(("wrong", "advice", "remedy"), ELSEWHERE)
def test_a_remedy_leads_to_a_sound_fit(wrong, advice, remedy):
    with pytest.raises(ValueError, match=advice):
        fit(**wrong)
    assert fit(**wrong | remedy).converged


def suggested_causes(**call):
    with pytest.raises(DataError, match="has the words") as caught:
        fit(**call)
    return ast.literal_eval(re.search(r"causes=(\{.*\})", str(caught.value))[1])


def test_an_event_in_words(plain):
    data = in_words(DATA, "alive", "dead")
    np.testing.assert_allclose(numbers(fit(data=data, causes=suggested_causes(data=data))), numbers(plain))


@pytest.mark.parametrize("causes", [None, CAUSES, {"dead": "dead"}, {"ded": "dead", "transplanted": "transplanted"}])
def test_causes_in_words_stay_apart(causes):
    data = in_words(TWO, "alive", "dead", "transplanted")
    result = fit(data=data, causes=suggested_causes(data=data, causes=causes))
    pd.testing.assert_frame_equal(result.tidy(), fit(data=TWO, causes=CAUSES).tidy())


def test_two_words_for_censoring():
    data = in_words(
        TWO.assign(event=TWO["event"].mask(TWO.eval("event == 0 and id > 30"), 3)), "alive", *CAUSES.values(), "lost"
    )
    causes = suggested_causes(data=data)
    data["event"] = data["event"].astype(object).replace(["alive", "lost"], "censored")
    pd.testing.assert_frame_equal(fit(data=data, causes=causes).tidy(), fit(data=TWO, causes=CAUSES).tidy())


def test_resamples_beside_another_kind_of_error_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="n_boot is not used"):
        fit(se="information", n_boot=20)


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        (
            lambda r: r.predict_marker(DATA[:2], 9, measured="no"),
            "True or False",
            lambda r: r.predict_marker(DATA[:2], 9),
        ),
        (lambda r: r.accuracy([8, 16], 35), "Call again for each", lambda r: r.accuracy(8, 35)),
        (lambda r: r.accuracy(20, 10), "a time, not a gap", lambda r: r.accuracy(20, 30)),
        (lambda r: r.accuracy(0, 0.001), "Widen the window", lambda r: r.accuracy(0, 30)),
        (lambda r: r.residuals("cox_snell", marker="marker"), "Leave out marker", lambda r: r.residuals("cox_snell")),
        (
            lambda r: r.predictions(DATA[:1], part="outcome"),
            "predict_survival",
            lambda r: r.predict_survival(DATA[:1], 9),
        ),
        (
            lambda r: r.predict_survival(DATA[:3], 9, alive_at=1),
            "only the history up to",
            lambda r: r.predict_survival(DATA[:1], 9, alive_at=1),
        ),
        (
            lambda r: r.uncorrected().random_effects,
            'method="direct"',
            lambda r: r.uncorrected().update(method="direct", random="1").random_effects,
        ),
    ],
)
def test_a_result_s_errors(plain, wrong, advice, right):
    with pytest.raises(ValueError, match=advice):
        wrong(plain)
    assert np.isfinite(right(plain).to_numpy(float)).all()
