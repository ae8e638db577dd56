"""Each error that offers a remedy is followed here, and reaches the right fit."""

import numpy as np
import pandas as pd
import pytest

from nonignorable import multistate
from nonignorable.multistate.paper.ordinary import Survey

DATA = Survey(n=60, effect=0.3).frame(np.random.default_rng(1)).eval("side = index % 2").eval("depth = index % 7")
WORDS = ["well", "ill", "dead"]
CALL = {"data": DATA, "time": "time", "state": "state", "states": [0, 1, 2], "cluster": "cluster", "check": False}
QUICK = {"n_boot": 20, "seed": 1}
LOST = {"full_size": 30, "lost_state": 2, "times": 50, **QUICK}
FIRST = DATA["cluster"] == 0


def fit(**changes):
    return multistate.fit(**{**CALL, "method": "direct", **changes})


def regress(formula="group", **changes):
    return multistate.regress(formula=formula, **{**CALL, **changes})


def data(**columns):
    return {"data": DATA.assign(**columns)}


IN_WORDS = data(state=np.take(WORDS, DATA["state"]))
#: The error's words, the arguments that draw it, and those that follow its advice. Each must reach the usual curves.
FITS = [
    ("add it to states", IN_WORDS, IN_WORDS | {"states": WORDS}),
    ("add it to states", {"states": [0, 1]}, {"states": [0, 1, 2]}),
    ("must be a list in order", {"states": {0, 1, 2}}, {"states": [0, 1, 2]}),
    ("Give branches as a dict", {"states": [0, [1, 2]]}, {"states": {0: [1], 1: [2]}}),
    ("merge those of the cycle", {"states": {0: [1], 1: [3, 2], 3: [1]}}, {"states": {0: [1], 1: [2]}}),
    ("Give both or neither", {"subcluster": "group"}, {"subcluster": "group", "weighting": "subcluster"}),
    (
        "Name the column of the cluster's id",
        {"subcluster": "group", "weighting": "subcluster", "cluster": None},
        {"subcluster": "group", "weighting": "subcluster"},
    ),
    ("without a covariate", {"covariate_bandwidth": 1}, {"covariate_bandwidth": 1, "covariate": "noise"}),
    ("or None for the plug-in rule", {"bandwidth": 0}, {"bandwidth": None}),
    ("Give the number of units", data(n=0.5) | {"counts": "n"}, data(n=1) | {"counts": "n"}),
    ("Leave it out, for the marginal", data(x=1) | {"covariate": "x"}, data(x=1)),
    (
        "is categorical. Leave it out",
        data(x=DATA["group"].astype("category")) | {"covariate": "x", "covariate_bandwidth": 1},
        data(x=DATA["group"].astype("category")) | {"covariate": "x"},
    ),
    (
        "Merge some",
        data(x=DATA["cluster"].astype("category")) | {"covariate": "x"},
        data(x=(DATA["cluster"] // 20).astype("category")) | {"covariate": "x"},
    ),
    (
        "Merge it with another",
        data(x=DATA["group"].mask(FIRST, 2).astype("category")) | {"covariate": "x"},
        {"covariate": "group"},
    ),
]


@pytest.mark.parametrize(("words", "wrong", "mended"), FITS, ids=[row[0] for row in FITS])
def test_the_remedies_of_fit(words, wrong, mended):
    with pytest.raises(ValueError, match=words):
        fit(**wrong)
    np.testing.assert_allclose(fit(**mended).occupation(), fit().occupation(), atol=1e-9)


def test_a_state_with_two_ways_in_is_split():
    with pytest.raises(ValueError, match="Split it into a state for each path"):
        fit(states={0: [1, 2], 1: [2]})
    split = data(state=DATA["state"].mask((DATA["state"] == 2) & (DATA["side"] == 1), 3))
    p = fit(**split, states={0: [1, 3], 1: [2]}).occupation([60])
    assert (p[2] + p[3]).item() == pytest.approx(fit().occupation([60])[2].item(), abs=0.03)


#: The error's words, the call that draws it, one that follows its advice, and another way to the same numbers.
CALLS = [
    ("Give only the right side", lambda: regress("x ~ group"), regress, lambda: regress("state ~ group")),
    ("Take the 0 or the -1 out", lambda: regress("0 + group"), regress, lambda: regress("1 + group")),
    ("Take it out", lambda: regress("group + time"), regress, lambda: regress(**IN_WORDS, states=WORDS)),
    (
        r"with \* and not with a colon",
        lambda: regress("factor(group) + factor(group):time"),
        lambda: regress("factor(group) * time"),
        lambda: regress("group + group:time"),
    ),
    (
        "pass by_state=True",
        lambda: regress("group * state"),
        lambda: regress(by_state=True).tidy().head(1),
        lambda: regress(**data(state=DATA["state"].clip(upper=1))).tidy().head(1),
    ),
    (
        'or fit with method="product"',
        lambda: fit().intervals(50, rule="paper"),
        lambda: fit().update(method="product").intervals(50, rule="paper", **QUICK),
        lambda: fit(method="product").intervals(50, **QUICK),
    ),
    (
        "Use the default rule",
        lambda: fit(**data(time=DATA["time"] - 50), method="product").intervals(0, rule="paper"),
        lambda: fit(**data(time=DATA["time"] - 50), method="product").intervals(0, **QUICK),
        lambda: fit(method="product").intervals(50, **QUICK),
    ),
    (
        "at needs a covariate",
        lambda: fit().intervals(50, at=1),
        lambda: fit(covariate="group").intervals(50, at=1, **QUICK),
        lambda: fit(data=DATA.query("group == 1")).intervals(50, **QUICK),
    ),
    (
        r"such as \[0, 1\]",
        lambda: fit(covariate="group").differences(50, at=[1]),
        lambda: fit(covariate="group").differences(50, at=[0, 1], **QUICK),
        lambda: fit(covariate="group").differences(50, **QUICK),
    ),
    (
        "Give a later lost_state",
        lambda: fit().sweep(**LOST | {"lost_state": 0}),
        lambda: fit().sweep([0], **LOST | {"lost_state": 1}),
        lambda: whole_mouths(0).intervals(50, **QUICK),
    ),
    (
        "Fit with cluster, and without subcluster",
        lambda: fit(weighting="subcluster", subcluster="side").sweep(**LOST),
        lambda: fit().sweep([1], **LOST),
        lambda: whole_mouths(2).intervals(50, **QUICK),
    ),
    (
        "Index it by cluster id",
        lambda: fit().sweep(**LOST | {"full_size": pd.Series(30, range(100, 160))}),
        lambda: fit().sweep([1], **LOST | {"full_size": pd.Series(30, range(60))}),
        lambda: whole_mouths(2).intervals(50, **QUICK),
    ),
    (
        "cut into categories",
        lambda: fit(covariate="depth").sweep(at=3, **LOST),
        lambda: fit(**data(deep=DATA["depth"] > 3), covariate="deep", bandwidth=8).sweep(
            [1], at=True, full_size_at=(DATA["depth"] > 3).groupby(DATA["cluster"]).sum(), **LOST
        ),
        lambda: fit(data=DATA.query("depth > 3"), weighting="none", bandwidth=8).intervals(50, **QUICK),
    ),
]


def whole_mouths(lost_state):
    """The fit with the lost units as rows."""
    lost = DATA.drop_duplicates("cluster").assign(state=lost_state, n=30 - DATA.groupby("cluster").size().to_numpy())
    return fit(data=pd.concat([DATA.assign(n=1), lost]), counts="n", bandwidth=fit().bandwidth)


def estimates(found):
    return (found if isinstance(found, pd.DataFrame) else found.tidy())["estimate"]


@pytest.mark.parametrize(("words", "wrong", "mended", "right"), CALLS, ids=[row[0] for row in CALLS])
def test_the_remedies_of_regress_and_of_the_methods(words, wrong, mended, right):
    with pytest.raises(ValueError, match=words):
        wrong()
    np.testing.assert_allclose(estimates(mended()), estimates(right()), atol=1e-4)


def test_the_direct_test_allows_for_subcluster_weights():
    result = fit(
        **data(x=DATA["state"] + DATA["depth"]),
        covariate="x",
        method="product",
        weighting="subcluster",
        subcluster="side",
    )
    with pytest.raises(ValueError, match='Fit with method="direct"'):
        result.test()
    assert result.update(method="direct").test(n_boot=99, seed=1)["p"][0] <= 0.05


NAMED = data(arm=np.where(DATA["group"], "treated", "control")) | {"covariate": "arm"}
APART = data(time=DATA["time"] + 1000 * DATA["group"]) | {"covariate": "group"}
SIDES = data(side=DATA["side"].astype("category")) | {"covariate": "side", "bandwidth": 8}
SIZES = DATA.groupby("cluster").size()
ON_SIDE = DATA.groupby("cluster")["side"].sum()
NONE_LOST = LOST | {"full_size": SIZES}
FEW = {"data": DATA.query("cluster < 6")}


def one_side():
    return fit(**SIDES).sweep([1], at=1, full_size_at=ON_SIDE, **NONE_LOST)


def side_alone():
    return fit(**SIDES).intervals(50, at=1, **QUICK)


def groups_apart(times):
    return fit(**APART).occupation(times, at=0).to_numpy() - fit(**APART).occupation(times, at=1).to_numpy()


#: More rows like those of CALLS.
SLIPS = [
    ('such as "female', lambda: regress(["group"]), regress, lambda: regress("state ~ group")),
    (
        "use multistate.fit",
        lambda: regress("1"),
        lambda: multistate.fit(**CALL).intervals(50, **QUICK),
        lambda: fit(method="product").intervals(50, **QUICK),
    ),
    ("Check the states", lambda: regress(**data(state=0)), regress, lambda: regress(**IN_WORDS, states=WORDS)),
    (
        "Use fewer terms",
        lambda: regress("factor(depth)", **FEW),
        lambda: regress("depth", **FEW),
        lambda: regress("state ~ depth", **FEW),
    ),
    (
        "Did you mean 'treated'",
        lambda: fit(**NAMED).intervals(50, at="Treatd"),
        lambda: fit(**NAMED).intervals(50, at="treated", **QUICK),
        lambda: fit(data=DATA.query("group == 1")).intervals(50, **QUICK),
    ),
    (
        "Name a covariate",
        lambda: fit().differences(50),
        lambda: fit().update(covariate="group").differences(50, **QUICK),
        lambda: fit(**NAMED).differences(50, **QUICK),
    ),
    (
        "Choose some with times",
        lambda: fit(**APART).differences(),
        lambda: fit(**APART).differences([50], **QUICK),
        lambda: pd.DataFrame({"estimate": groups_apart([50]).ravel()}),
    ),
    (
        "Ask for fewer times",
        lambda: fit().intervals(np.linspace(40, 60, 20_000)),
        lambda: fit().intervals([50], **QUICK),
        lambda: pd.DataFrame({"estimate": fit().occupation([50]).to_numpy().ravel()}),
    ),
    (
        r"such as \[0, 0.5, 1\]",
        lambda: fit().sweep([100], **LOST),
        lambda: fit().sweep([1], **LOST),
        lambda: whole_mouths(2).intervals(50, **QUICK),
    ),
    (
        "or a Series of them by cluster id",
        lambda: fit().sweep(**LOST | {"full_size": [30] * 60}),
        lambda: fit().sweep([1], **LOST | {"full_size": pd.Series([30] * 60)}),
        lambda: whole_mouths(2).intervals(50, **QUICK),
    ),
    (
        "in the same units as the rows",
        lambda: fit().sweep(**LOST | {"full_size": 5}),
        lambda: fit().sweep([1], **LOST),
        lambda: whole_mouths(2).intervals(50, **QUICK),
    ),
    (
        "Did you mean 'dead'",
        lambda: fit(**IN_WORDS, states=WORDS).sweep(**LOST | {"lost_state": "Dead"}),
        lambda: fit(**IN_WORDS, states=WORDS).sweep([1], **LOST | {"lost_state": "dead"}),
        lambda: whole_mouths(2).intervals(50, **QUICK),
    ),
    ("Name it in at", lambda: fit(**SIDES).sweep(full_size_at=ON_SIDE, **NONE_LOST), one_side, side_alone),
    ("Correct one of the two", lambda: fit(**SIDES).sweep(at=1, full_size_at=30, **NONE_LOST), one_side, side_alone),
    (
        "Give full_size_at",
        lambda: fit(**SIDES).sweep(at=1, **LOST),
        lambda: fit(**SIDES).sweep([1], at=1, full_size_at=ON_SIDE, **LOST),
        lambda: fit(data=DATA.query("side == 1"), weighting="none", bandwidth=8).intervals(50, **QUICK),
    ),
]


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
@pytest.mark.parametrize(("words", "wrong", "mended", "right"), SLIPS, ids=[row[0] for row in SLIPS])
def test_a_slip_is_put_right(words, wrong, mended, right):
    test_the_remedies_of_regress_and_of_the_methods(words, wrong, mended, right)


def test_a_covariate_is_named_to_be_tested():
    result = fit(**data(x=DATA["state"] + DATA["depth"]))
    with pytest.raises(ValueError, match="Name one in fit"):
        result.test()
    assert result.update(covariate="x").test(n_boot=99, seed=1)["p"][0] <= 0.05


def test_a_regression_s_terms_are_tested_without_part():
    result = regress()
    with pytest.raises(ValueError, match="Leave out part"):
        result.test_terms(part="baseline")
    assert result.test_terms()["p"].item() == pytest.approx(result.tidy()["p"][0])


def test_a_regression_s_state_is_spelt_as_offered():
    result = regress(**IN_WORDS, states=WORDS)
    with pytest.raises(ValueError, match="Did you mean 'dead'"):
        result.predictions(DATA[:2], state="Dead")
    found, expected = result.predictions(DATA[:2], state="dead"), regress().predictions(DATA[:2], state=2)
    np.testing.assert_allclose(found["estimate"], expected["estimate"])
