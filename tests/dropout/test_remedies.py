"""Each error that offers a remedy is raised, and the remedy is followed to the fit that was meant."""

import numpy as np
import pandas as pd
import pytest

from nonignorable import dropout, pool
from nonignorable.dropout.fitting import model, validation
from nonignorable.dropout.paper import depression, trials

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


#: More rows like those of FITS.
SLIPS = [
    ({"random": ["1", "time"]}, r'such as "1 \+ time"', {"random": "1 + time"}),
    ({"missing": ["arm", "b1"]}, r'such as "arm \+ b1"', {"missing": "arm + b1"}),
    ({"schedule": 5}, "list the distinct times", {"schedule": SCHEDULE}),
    ({"data": LATE, "schedule": SCHEDULE, "window": (-0.1, 0.1)}, "a length of time", {"window": 0.1}),
    ({"priors": (0, 100)}, "must be a dict such as", {"priors": {"outcome": (0, 100)}}),
    ({"priors": {"outcome": {"Time": (0, 100)}}}, "Did you mean 'time'", {"priors": {"outcome": {"time": (0, 100)}}}),
    ({"data": DATA.assign(y=np.nan)}, "Check the column", {"data": DATA}),
]


@pytest.mark.parametrize(("call", "said", "changes"), SLIPS, ids=[row[1] for row in SLIPS])
def test_a_slip_is_put_right(quick, call, said, changes):
    test_a_refused_fit(quick, call, said, changes)


def test_two_fits_are_made_comparable(result):
    other = result.update(data=DATA.query("id > 5"), missing="1", draws=100)
    with pytest.raises(ValueError, match="Fit both to one frame"):
        result.loo(other, draws=100)
    assert result.loo(other.update(data=DATA), draws=100)["elpd"].item() > 0


def test_quantiles_that_were_fitted_apart_are_tested_one_at_a_time(quick):
    fit = quick(DATA, quantiles=[0.25, 0.75], draws=50)
    with pytest.raises(ValueError, match="within one quantile"):
        fit.hypotheses("scale[0.75] = scale[0.25]")
    scales = fit.tidy().query("term == 'scale'")["estimate"]
    assert fit.hypotheses("scale[0.75]")["estimate"].item() == pytest.approx(scales.iloc[1])


TRIAL = depression.trial(np.random.default_rng(1))
WEEKS = sorted(TRIAL["week"].unique())
NAMES = [f"Week {week:g}" for week in WEEKS]
NAMED = TRIAL.assign(week=TRIAL["week"].map(dict(zip(WEEKS, NAMES, strict=True))))
ORDERED = NAMED.assign(week=pd.Categorical(NAMED["week"], NAMES, ordered=True))
BASELINE = TRIAL.drop_duplicates("id").assign(week=0, y=lambda data: data["base"])
WITH_BASELINE = pd.concat([BASELINE, TRIAL], ignore_index=True)
DAYS = TRIAL.assign(week=TRIAL["week"] + np.random.default_rng(2).uniform(-0.3, 0.3, len(TRIAL)))
ALTERNATE = TRIAL.assign(week=TRIAL["week"].mask((TRIAL["week"] == WEEKS[-1]) & (TRIAL["id"] % 4 < 2), WEEKS[-1] + 0.1))
MEAN = "y ~ base * factor(week) + arm * factor(week)"


def repeated(data=TRIAL, formula=MEAN, **options):
    return dropout.mmrm(data, formula, subject="id", time="week", check=False, **options)


@pytest.fixture(scope="module")
def mmrm():
    return repeated(TRIAL.assign(site=TRIAL["id"] % 3, lone=np.minimum(TRIAL["id"] - TRIAL["id"].min(), 1)))


#: The same for a mixed model for repeated measures. Each remedy must give the usual contrasts.
REPEATED = [
    ({"data": DAYS}, "Round the times", {"data": DAYS.assign(week=DAYS["week"].round())}),
    ({"data": ALTERNATE}, "none has an outcome at both .* merge", {"data": ALTERNATE.round({"week": 0})}),
    ({"data": NAMED}, r"pd.Categorical\(data\['week'\], \['Week .*ordered=True", {"data": ORDERED}),
    ({"data": WITH_BASELINE}, "leave out its rows", {"data": WITH_BASELINE.query("week > 0")}),
    ({"data": TRIAL.assign(site=TRIAL["id"] // 3), "by": "site"}, "Leave out by", {"by": None}),
    ({"by": "week"}, "Give each subject one value", {"by": None}),
]


@pytest.mark.parametrize(("call", "said", "changes"), REPEATED, ids=[row[1] for row in REPEATED])
def test_a_refused_mmrm(mmrm, call, said, changes):
    with pytest.raises(ValueError, match=said):
        repeated(**call)
    found = repeated(**call | changes).contrasts("arm")
    np.testing.assert_allclose(found["estimate"], mmrm.contrasts("arm")["estimate"], atol=1e-5)


#: The same for its sweep, which with no shift must be near the fit's own contrast at the last visit.
STRATEGIES = [
    ({"strategy": "copy"}, "as in reference=", {"reference": {"arm": 0}, "where": "arm == 0"}),
    ({"reference": {"Arm": 0}, "where": "arm == 0"}, "Did you mean 'arm'", {"reference": {"arm": 0}}),
    ({"bounds": 100}, "the two ends of the scale", {"bounds": (-100, 100)}),
    ({"bounds": (100, -100)}, "the lower first", {"bounds": (-100, 100)}),
    ({"other_delta": 0.01}, "Give where too", {"where": "arm == 1"}),
    ({"where": "arm", "delta": 0.01}, 'such as "arm == 1"', {"where": "arm == 1"}),
    ({"where": "Arm == 1", "delta": 0.01}, "The columns are .*'arm'", {"where": "arm == 1"}),
    ({"delta": "10%"}, "in the outcome's units", {"delta": 0}),
    ({"adjust": ["base"]}, "must be terms such as", {"adjust": "base"}),
    ({"adjust": "base + arm"}, "Give only the covariates", {"adjust": "base"}),
    ({"adjust": "0 + base"}, "keep its intercept", {"adjust": "base"}),
    ({"adjust": "factor(id)"}, "Use fewer", {"adjust": "base"}),
    ({"compare": "lone"}, "Choose other groups", {"compare": "arm"}),
]


@pytest.mark.parametrize(("call", "said", "changes"), STRATEGIES, ids=[row[1] for row in STRATEGIES])
def test_a_refused_strategy(mmrm, call, said, changes):
    call = {"compare": "arm", "adjust": "base", "m": 10, "seed": 1, **call}
    with pytest.raises(ValueError, match=said):
        mmrm.sweep(**call)
    own = mmrm.contrasts("arm").iloc[-1]
    assert mmrm.sweep(**call | changes)["estimate"].item() == pytest.approx(own["estimate"], abs=own["se"] / 2)


def last_contrast(fit):
    return fit.contrasts("arm")["estimate"].iloc[-1]


def one_point_higher(fit):
    rows = pd.DataFrame({"base": [21, 20], "arm": 0, "week": WEEKS[0]})
    return fit.comparisons(rows[:1], rows[1:])["estimate"].item()


#: A question that the fit refuses, the advice, a question that follows it, and another way to the same number.
QUESTIONS = [
    (
        lambda fit: fit.contrasts("Arm"),
        "Did you mean 'arm'",
        last_contrast,
        lambda fit: fit.means("arm")["estimate"].diff().iloc[-1],
    ),
    (
        lambda fit: fit.contrasts("base"),
        r"Use comparisons\(\)",
        one_point_higher,
        lambda fit: fit.hypotheses("base")["estimate"].item(),
    ),
    (
        lambda fit: repeated(ORDERED).sweep(compare="arm", adjust="base", time="week 1"),
        "Did you mean 'Week 1'",
        lambda fit: (
            repeated(ORDERED).sweep(compare="arm", adjust="base", time="Week 1", m=3, seed=1)["estimate"].item()
        ),
        lambda fit: fit.sweep(compare="arm", adjust="base", time=1, m=3, seed=1)["estimate"].item(),
    ),
    (
        lambda fit: pool([last_contrast(fit)], [1]),
        "two or more completed data sets",
        lambda fit: pool([last_contrast(fit)] * 2, [1, 1])["estimate"].item(),
        last_contrast,
    ),
]


@pytest.mark.parametrize(("wrong", "said", "mended", "right"), QUESTIONS, ids=[row[1] for row in QUESTIONS])
def test_a_question_is_put_again(mmrm, wrong, said, mended, right):
    with pytest.raises(ValueError, match=said):
        wrong(mmrm)
    assert mended(mmrm) == pytest.approx(right(mmrm), abs=1e-5)


def test_a_tipping_point_is_found_in_a_sweep_s_table(mmrm):
    with pytest.raises(ValueError, match=r"the table that a fit's sweep\(\) returns"):
        dropout.tipping_point(mmrm)
    swept = mmrm.sweep([-50, 0, 50], "arm == 1", compare="arm", adjust="base", m=5, seed=1)
    assert abs(dropout.tipping_point(swept)["delta"].item()) < 50


def test_a_map_is_given_one_quantile(mmrm):
    swept = mmrm.sweep(
        [0, 2], "arm == 1", other_delta=[0, 2], compare="arm", adjust="1", quantiles=[0.25, 0.5], m=3, seed=1
    )
    with pytest.raises(ValueError, match=r'swept.query\("quantile == 0.5"\)'):
        dropout.plot_sweep(swept)
    assert dropout.plot_sweep(swept.query("quantile == 0.5")).collections


LEAVER = DATA.query("arm == 0 and left <= 2")["id"].iloc[0]


def test_a_few_subjects_take_the_strategy_that_needs_no_covariance(quick):
    few = DATA[DATA["id"].isin(DATA.dropna().query("time == 2").groupby("arm").head(2)["id"]) | (DATA["id"] == LEAVER)]
    fit, call = quick(few, missing=None, random="1", draws=100), {"m": 2, "seed": 1}
    with pytest.raises(ValueError, match='Use strategy="jump"'):
        fit.impute(**call, reference={"arm": 0}, strategy="copy")
    jumped = fit.impute(**call, reference={"arm": 0}, strategy="jump")
    np.testing.assert_allclose(jumped["y"], fit.impute(**call)["y"])  # the one leaver is in the reference arm already


@pytest.mark.parametrize(
    ("call", "said", "changes"),
    [
        ({"term": "tim"}, "Did you mean 'time'", {"term": "time"}),
        ({"part": "outcom"}, "Did you mean 'outcome'", {"part": "outcome"}),
    ],
)
def test_a_trace_s_names_are_spelt_as_offered(result, call, said, changes):
    with pytest.raises(ValueError, match=said):
        result.plot_trace(**call)
    drawn = result.plot_trace(**changes).lines[0].get_ydata()
    assert drawn.mean() == pytest.approx(trials.truth()["time"], abs=0.45)


def test_a_term_of_two_parts_is_given_its_part(result):
    with pytest.raises(ValueError, match="Pass part='gap' or another"):
        result.hypotheses("b0")
    own = result.tidy().query("part == 'gap' and term == 'b0'")["estimate"].item()
    assert result.hypotheses("b0", part="gap")["estimate"].item() == pytest.approx(own)


def test_what_is_too_large_is_made_smaller(quick, result, monkeypatch):
    """The limits are lowered, in place of very large trials."""
    monkeypatch.setattr(model, "MOST_ENTRIES", 150 * 5 * 6)
    monkeypatch.setattr(validation, "_MOST_ENTRIES", validation._NODES * 100 * 5)
    monkeypatch.setattr("nonignorable.dropout.fitting.repeated._MOST_ENTRIES", 200_000)
    with pytest.raises(ValueError, match="Use fewer terms"):
        quick(DATA, **WITH_Z)
    assert quick(DATA, draws=50).tidy()["estimate"][0] == pytest.approx(trials.truth()["Intercept"], abs=0.45)
    with pytest.raises(ValueError, match="Fit a sample of subjects"):
        result.loo()
    assert np.isfinite(result.update(data=DATA.query("id % 3 == 0"), draws=100).loo(draws=100)["elpd"]).all()
    with pytest.raises(ValueError, match="Use fewer visits, terms or groups of by"):
        repeated(TRIAL.assign(site=TRIAL["id"] % 50), by="site")
    assert repeated(by="arm").converged
