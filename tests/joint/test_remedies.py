"""Each error that offers a remedy, with that remedy followed to the right fit.

The errors of associations are followed in test_general.py, and those of forecasts end this file.
"""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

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


@pytest.mark.parametrize(
    "words", [("alive", "dead"), ("No", "Yes"), ("survivor", "non-survivor"), ("no_relapse", "nodal relapse")]
)
def test_an_event_in_words(plain, words):
    data = in_words(DATA, *words)
    np.testing.assert_allclose(numbers(fit(data=data, causes=suggested_causes(data=data))), numbers(plain))


def test_the_advice_never_takes_an_unknown_word_for_censoring():
    assert "non-survivor" in suggested_causes(data=in_words(DATA, "discharged", "non-survivor"))
    with pytest.raises(DataError, match="a fit needs events"):
        fit(data=DATA.assign(event="alive"))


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


def test_resamples_beside_another_kind_of_error_are_not_ignored_in_silence(plain):
    with pytest.warns(UserWarning, match='n_boot is not used.* Add se="bootstrap"'):
        result = fit(se="information", n_boot=20, seed=1)
    resampled = result.update(se="bootstrap").tidy()
    np.testing.assert_allclose(resampled["estimate"], plain.tidy()["estimate"])
    assert not np.allclose(resampled["se"], plain.tidy()["se"])


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        (
            lambda r: r.predict_marker(DATA[:2], 9, measured="no"),
            "True or False",
            lambda r: r.predict_marker(DATA[:2], 9),
        ),
        (lambda r: r.calibration([8, 16], 35), "Call again for each", lambda r: r.calibration(8, 35)),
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


SECOND = DATA.assign(w=np.sin(DATA.index) + DATA["id"] % 3)
SEVEN = DATA.assign(event=DATA["event"] * (1 + DATA["id"] % 7))
LINE = {"random": "1 + time"}
BY_Z1 = {"association": "value + value:z1"}
STEEP = {"association": "slope", "baseline": "exponential"}  # a baseline with a shape would mimic the mean slope
ROUNDED = DATA.assign(duration=DATA["duration"].max())
NO_ID = pd.concat([PEOPLE, PEOPLE[:1].assign(id=np.nan)])
# What is wrong, the advice, the changes that follow it, and how the call that was meant differs from the plain one.
SLIPS = [
    ({"association": "valeu"}, "Did you mean 'value'", {"association": "value"}, {}),
    (
        {"association": "value + z1", "covariates": None},
        "belong in covariates",
        {"association": "value", "covariates": "z1"},
        {},
    ),
    (
        {"association": "value + I(z1)", "covariates": None},
        "belong in covariates",
        {"association": "value", "covariates": "I(z1)"},
        {},
    ),
    ({"data": DATA.assign(no=0.0), "association": "value + value:no"}, "Take it out", {"association": "value"}, {}),
    ({"association": "value + slope"}, "Take it out", {"association": "value"}, {}),
    ({"association": "value + slope"}, "a term in time is among the random", LINE, None),
    (
        {"association": "slope", "method": "last_value", "random": None},
        'method="two_stage"',
        {"method": "two_stage"},
        None,
    ),
    (
        STEEP | {"formula": "marker ~ sqrt(time)", "random": "1 + sqrt(time)"},
        "Shift the time",
        {"formula": "marker ~ sqrt(time + 1)", "random": "1 + sqrt(time + 1)"},
        None,
    ),
    (
        {"data": SECOND, "formula": ["marker ~ poly(time, 6)", "w ~ poly(time, 6)"], "random": "poly(time, 6)"},
        'as in random="1"',
        {"random": "1"},
        None,
    ),
    (
        {"data": SEVEN, "causes": {k: f"cause {k}" for k in range(1, 8)}},
        "Merge the rarest",
        {"data": SEVEN.assign(event=SEVEN["event"].clip(upper=2)), "causes": CAUSES},
        None,
    ),
    ({"data": VISITS, "subjects": NO_ID}, "remove the rows", {"subjects": NO_ID.dropna()}, {}),
    ({"data": DATA.assign(start=-1.0), "entry": "start"}, "from one origin", {"data": DATA.assign(start=0.0)}, {}),
    (
        {"data": DATA.assign(start=999.0), "entry": "start"},
        "from the same origin",
        {"data": DATA.assign(start=0.0)},
        {},
    ),
    (
        {"data": DATA.assign(start=DATA["time"]), "entry": "start"},
        "began in every row",
        {"data": DATA.assign(start=0.0)},
        {},
    ),
    (
        {"data": DATA.assign(duration=DATA["time"])},
        "whole follow-up in every row",
        {"data": DATA.assign(duration=DATA["duration"])},
        {},
    ),
    (
        {"data": DATA.assign(event=DATA["event"].mask(DATA["id"].duplicated(keep="last"), 0))},
        "final status in every row",
        {"data": DATA},
        {},
    ),
    ({"data": DATA.assign(duration=-DATA["duration"])}, "runs from the start of follow-up", {"data": DATA}, {}),
    ({"data": DATA.assign(event=0)}, "Code an event as 1", {"data": DATA}, {}),
    ({"data": TWO, "causes": {1: "dead"}}, "name every other code", {"causes": CAUSES}, None),
    (
        {"data": DATA.assign(years=DATA["duration"] / 52), "covariates": "z1 + years"},
        "Take the term out",
        {"covariates": "z1"},
        {},
    ),
    ({"data": ROUNDED, "baseline": "steps"}, "Choose a parametric one", {"baseline": "exponential"}, None),
    ({"baseline": "steps", "knots": [30, 20]}, "increasing", {"knots": [20, 30]}, None),
]


@pytest.mark.parametrize(("wrong", "advice", "remedy", "meant"), SLIPS, ids=[row[1] for row in SLIPS])
def test_a_slip_is_put_right(plain, wrong, advice, remedy, meant):
    """Where `meant` is None the remedy leads to another model, which must converge."""
    with pytest.raises(ValueError, match=advice):
        fit(**wrong)
    result = fit(**wrong | remedy)
    assert result.converged
    if meant is not None:
        np.testing.assert_allclose(numbers(result), numbers(plain), rtol=2e-3)


HISTORY = DATA.query("id == 7").head(2)
ARMS = pd.DataFrame({"z1": [1], "time": 0}), pd.DataFrame({"z1": [0], "time": 0})
STRANGER = HISTORY.assign(id=999)


def of_z1(result, term="z1"):
    return result.tidy().query("part == 'outcome'").set_index("term")["estimate"][term]


def ratio(result, new=ARMS[0], **options):
    return result.comparisons(new, ARMS[1], part="outcome", **options)["estimate"]


def risk(result, history=HISTORY, **options):
    return result.predict_survival(history, 30, **options)["survival"]


# The fit, a question that it refuses, the advice, a question that follows it, and another way to the same numbers.
QUESTIONS = [
    ({}, lambda r: ratio(r, ARMS[0].assign(marker=1)), "or in neither", ratio, of_z1),
    (
        {},
        lambda r: r.comparisons(*ARMS, exponentiate=True),
        'pass part="outcome"',
        lambda r: ratio(r, exponentiate=True),
        lambda r: np.exp(of_z1(r)),
    ),
    (
        {"data": TWO, "causes": CAUSES},
        ratio,
        "as in cause='dead'",
        lambda r: ratio(r, cause="dead"),
        lambda r: of_z1(r, "dead: z1"),
    ),
    (BY_Z1, ratio, r"in hypotheses\(\)", lambda r: r.hypotheses("z1")["estimate"], of_z1),
    (
        {},
        lambda r: risk(r, HISTORY.assign(z1=[HISTORY["z1"].iloc[0], np.nan])),
        "Fill it in",
        risk,
        lambda r: risk(r, STRANGER),
    ),
    ({}, lambda r: risk(r, alive_at=[20, 25]), "one time for all", lambda r: risk(r, alive_at=30), lambda r: 1),
    (
        {},
        lambda r: r.predict(STRANGER.drop(columns="marker"), level="subject"),
        r"to predict_marker\(\)",
        lambda r: r.predict_marker(STRANGER, 30)["estimate"],
        lambda r: r.predict_marker(HISTORY, 30)["estimate"],
    ),
    (
        {"covariates": None},
        lambda r: r.curves(30, by="z1"),
        "add it to covariates",
        lambda r: r.update(covariates="z1").curves(30, by="z1")["estimate"],
        lambda r: fit().curves(30, by="z1")["estimate"],
    ),
    (
        {"covariates": "z1 + sin(id)"},
        lambda r: r.curves(30, by="id"),
        r"Use predict_survival\(\)",
        risk,
        lambda r: risk(r, HISTORY[::-1]),
    ),
    (
        {},
        lambda r: r.plot_forecast(DATA, 30),
        "the history of one subject",
        lambda r: r.plot_forecast(HISTORY, 30)[0].lines[0].get_xdata().max(),
        lambda r: 30,
    ),
    (
        {},
        lambda r: r.plot_forecast(HISTORY, 30, axes=Figure().subplots(3)),
        "Give 2 axes",
        lambda r: r.plot_forecast(HISTORY, 30, axes=Figure().subplots(2))[0].lines[0].get_xdata().max(),
        lambda r: 30,
    ),
]


@pytest.mark.parametrize(("call", "wrong", "advice", "mended", "right"), QUESTIONS, ids=[row[2] for row in QUESTIONS])
def test_a_question_is_put_again(plain, call, wrong, advice, mended, right):
    result = fit(**call) if call else plain
    with pytest.raises(ValueError, match=advice):
        wrong(result)
    np.testing.assert_allclose(mended(result), right(result), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
def test_an_earlier_horizon_has_survivors():
    result = fit(data=DATA.assign(event=1))
    with pytest.raises(DataError, match="Choose an earlier horizon"):
        result.accuracy(8, DATA["duration"].max())
    assert 0.5 < result.accuracy(8, 30)["auc"].item() < 1


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning", "ignore::nonignorable.ConvergenceWarning")
def test_a_rare_category_is_merged_for_cross_validation():
    site = (DATA["id"] % 2).mask(DATA["id"] == 7, 2)
    result = fit(data=DATA.assign(site=site), covariates="factor(site)")
    with pytest.raises(DataError, match="merge rare categories"):
        result.accuracy(8, 30, folds=2, seed=1)
    merged = result.update(data=DATA.assign(site=site.clip(upper=1)))
    assert 0 < merged.accuracy(8, 30, folds=2, seed=1)["auc"].item() < 1


def test_a_problem_too_large_for_em_is_solved_directly(plain, monkeypatch):
    monkeypatch.setattr("nonignorable.joint.fitting.em.MOST_NODES", 100)  # in place of a very large cohort
    with pytest.raises(ValueError, match='Use method="direct"'):
        fit(method="em")
    np.testing.assert_allclose(numbers(fit(method="direct")), numbers(plain))


def test_hypotheses_about_two_parts_are_tested_apart(plain):
    with pytest.raises(ValueError, match="Test each apart"):
        plain.hypotheses(["z1", "time"])
    found = [plain.hypotheses(term)["estimate"].item() for term in ("z1", "time")]
    np.testing.assert_allclose(found, plain.tidy().set_index("term")["estimate"][["z1", "time"]])
