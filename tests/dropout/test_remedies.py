"""Each error that offers a remedy is raised, and the remedy is followed to the fit that was meant."""

import numpy as np
import pandas as pd
import pytest

from nonignorable import dropout
from nonignorable.dropout.paper import trials

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning", "ignore:The subjects .* move")

SCHEDULE = [0, 0.5, 1, 1.5, 2]
DATA = trials.two_arms(np.random.default_rng(1), 150)
DATA["z"] = np.random.default_rng(2).normal(size=len(DATA))
DATA["site"] = DATA["id"] % 3
FREE = trials.two_arms(np.random.default_rng(1), 150, after_gap="free")
LATE = trials.two_arms(np.random.default_rng(1), 150, jitter=0.1)
SPLIT = DATA.assign(time=DATA["time"] + 0.05 * (DATA["id"] % 2))
SEEN = DATA.dropna()
HOLE = DATA.assign(z=DATA["z"].where(DATA.index != SEEN.index[7]))
ZEROS = DATA.assign(left=DATA["left"].where(DATA["left"] <= 2, 0))
WORDS = DATA.assign(y=DATA["y"].map("{:.2f} points".format).where(DATA["y"].notna()))
WITH_Z = {"formula": "y ~ arm * time + z"}
MIXTURE = {"errors": "mixture"}

#: The call that is refused, what its error says, and the changes that follow the advice.
FITS = [
    ({"after_gap": "free", "data": FREE}, "needs dropped_at", {"dropped_at": "left"}),
    ({"dropped_at": "left", "data": FREE}, 'Pass after_gap="free"', {"after_gap": "free"}),
    ({"dropped_at": "left", "missing": None}, "dropped_at=None", {"dropped_at": None}),
    ({"dropped_at": "z"}, "Give each subject one value", {"dropped_at": "left"}),
    ({"dropped_at": "left", "data": ZEROS}, "blank, not 0", {"data": ZEROS.replace({"left": {0: np.nan}})}),
    ({"data": LATE}, r"schedule=\[...\], .* window=", {"schedule": SCHEDULE, "window": 0.1}),
    ({"data": LATE, "schedule": SCHEDULE}, r"Pass window=0\.1 ", {"window": 0.1}),
    ({"data": SPLIT, "window": 0.1}, "Give the schedule", {"schedule": SCHEDULE}),
    ({"data": HOLE, **WITH_Z}, 'na="drop"', {"na": "drop"}),
    ({"data": SEEN, "missing": "b1 + z"}, r"use last\(z\)", {"missing": "b1 + last(z)"}),
    ({"data": SEEN, "missing": "b1 + z"}, "Record it for missed visits too", {"data": DATA}),
    ({"missing": "b1 + b2"}, "random effects are b0, b1", {"missing": "b0 + b1"}),
    ({"missing": "b0 * b1"}, "must be linear", {"missing": "b0 + b1"}),
    ({"random": "C(time) + z + I(z**2)"}, "Simplify random", {"random": "1 + time"}),
    ({"subject": "arm", "data": LATE.assign(time=LATE["time"] + LATE["id"] / 1e6)}, "Check the subject column",
     {"subject": "id", "missing": None}),
    ({"data": WORDS}, "'y'", {"data": WORDS.assign(y=WORDS["y"].str.removesuffix(" points").astype(float))}),
    ({"priors": {"gaps": (0, 5)}}, "Did you mean 'gap'", {"priors": {"gap": (0, 5)}}),
    ({**MIXTURE, "scale": 1}, 'Pass scale="estimate"', {"scale": "estimate"}),
    ({**MIXTURE, "priors": {"outcome": (0, 100)}}, "Take 'outcome' out of priors", {"priors": {}}),
    ({**MIXTURE, "formula": "y ~ 0 + arm * time"}, "needs an intercept", {"formula": "y ~ arm * time"}),
]  # fmt: skip


@pytest.mark.parametrize(("call", "said", "changes"), FITS, ids=[row[1] for row in FITS])
def test_a_refused_fit(quick, call, said, changes):
    call = {"data": DATA, "draws": 200, **call}
    with pytest.raises(ValueError, match=said):
        quick(**call)
    table = quick(**call | changes).tidy().query("part == 'outcome'").set_index("term")
    for term, value in trials.truth().items():
        assert table["estimate"][term] == pytest.approx(value, abs=0.45)


@pytest.fixture(scope="module")
def result(quick):
    return quick(DATA, quantiles="mean")


#: The same for a sweep, whose answer is the difference between the arms at the end.
SWEEPS = [
    ({"compare": "Arm"}, "Did you mean 'arm'", {"compare": "arm"}),
    ({"time": 3}, "Choose from 0.0, 0.5, 1.0, 1.5, 2.0", {"time": 2}),
    ({"groups": (0, 2)}, r"has 0, 1. Choose two with groups", {"groups": (0, 1)}),
    ({"where": "arm == 2", "delta": 0.01}, "Choose others with where", {"where": "arm == 1"}),
    ({"where": "arm = 1", "delta": 0.01}, 'such as "arm == 1"', {"where": "arm == 1"}),
    ({"reference": "treated", "where": "arm == 1"}, 'such as {"arm": ', {"reference": {"arm": 1}}),
]


@pytest.mark.parametrize(("call", "said", "changes"), SWEEPS, ids=[row[1] for row in SWEEPS])
def test_a_refused_sweep(result, call, said, changes):
    call = {"compare": "arm", "m": 10, **call}
    with pytest.raises(ValueError, match=said):
        result.sweep(**call)
    complete = DATA.query("time == 2").groupby("arm")["complete"].mean()
    assert result.sweep(**call | changes)["estimate"].item() == pytest.approx(complete[1] - complete[0], abs=0.45)


@pytest.mark.parametrize(
    ("data", "said"), [(SEEN, "Add a row for each missed visit"), (DATA.assign(imputed=0), "Rename that column")]
)
def test_a_refused_imputation(quick, data, said):
    with pytest.raises(ValueError, match=said):
        quick(data, **WITH_Z, draws=20).impute(1)
    assert np.corrcoef(quick(DATA, **WITH_Z, draws=20).impute(1)["y"], DATA["complete"])[0, 1] > 0.9


def test_several_deltas_go_to_sweep(result):
    with pytest.raises(ValueError, match="use sweep"):
        result.impute(delta=[0, 1])
    assert result.sweep(delta=[0, 1], where="arm == 1", compare="arm", m=5)["estimate"].diff().iloc[1] > 0


def test_a_fit_that_ignores_dropout_is_compared_through_constant_odds(result):
    with pytest.raises(ValueError, match='use missing="1"'):
        result.loo(result.update(missing=None), draws=100)
    assert result.loo(result.update(missing="1"), draws=100)["elpd"].item() > 0


def test_too_many_groups_to_plot_are_grouped(result):
    with pytest.raises(ValueError, match="Group them"):
        result.plot_check(by="id")
    assert result.plot_check(by="site").shape == (2, 3)


def test_quantiles_are_contrasted_once_there_is_an_intercept(quick):
    contrast = "time[0.75] = time[0.25]"
    without = quick(DATA, "I(y - 10) ~ 0 + time + arm:time", quantiles=[0.25, 0.75], draws=200)
    with pytest.raises(ValueError, match="Add one to the formula"):
        without.hypotheses(contrast)
    assert abs(without.update(formula="y ~ time + arm:time").hypotheses(contrast)["estimate"].item()) < 0.25


def test_the_remedy_for_a_fixed_scale_is_a_call_that_runs(quick):
    fixed = quick(DATA, quantiles=0.25, scale=1.0, priors={"outcome": (0, 100), "gap": (0, 5)})
    remedy = fixed.check().query("check.str.contains('working')")["remedy"].item()
    assert remedy == {"errors": "mixture", "scale": "estimate", "priors": {"gap": (0, 5)}}
    assert fixed.update(**remedy).tidy()["estimate"][0] == pytest.approx(trials.truth(0.25)["Intercept"], abs=0.3)


def test_a_column_is_shown_in_a_plot_however_it_is_spelt():
    data = DATA.rename(columns={"time": "_t $1^$", "arm": "_a $2^$"})
    ax = dropout.plot_patterns(data, "y", subject="id", time="_t $1^$", by="_a $2^$")
    ax.figure.canvas.draw()
    assert ax.get_xlabel().endswith(r"_t \$1^\$")
    assert pd.Series([label.get_text() for label in ax.get_yticklabels()]).str.contains("_a").all()
