"""Several markers, other associations, late entry and competing events, against brute force and special cases."""

import pickle
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter

from nonignorable import ConvergenceWarning, DataError, joint
from nonignorable.joint.fitting import estimation
from nonignorable.joint.fitting.general import likelihood
from nonignorable.joint.fitting.general.kernel import general_kernel
from nonignorable.joint.fitting.general.likelihood import likelihood_of
from nonignorable.joint.fitting.model import analysis_of
from nonignorable.joint.paper import clinic
from nonignorable.joint.paper.clinic import Clinic
from tests.contract import FitContract
from tests.joint.brute import Brute

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
LINKS = pytest.mark.parametrize("link", ["odds", "hazards"])
ONE = {"death": {"y1": 0.6, "arm": -0.5}}
TWO = {"death": {"y1": 0.6, "y2": -0.4, "arm": -0.5}}
CAUSES = {"transplant": {"y1": 0.3, "y2": 0.3, "arm": 0.0}, **TWO}


def sample(effects, link="odds", n=120, **design):
    made = Clinic(effects, link, n, **design)
    return made.cohort(np.random.default_rng(1)), made.options


def column(result, name="estimate"):
    return result.tidy().set_index("term")[name]


def assert_same(ours, theirs, terms=slice(None), tolerance=2e-3):
    """To a small share of a standard error."""
    ours, theirs = (each.tidy().set_index("term").loc[terms] for each in (ours, theirs))
    assert np.abs((ours["estimate"].to_numpy() - theirs["estimate"]) / theirs["se"]).max() < tolerance
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=tolerance)


@cache
def everything(link):
    """Two markers, one of them curved; every kind of association; late entry; two causes."""
    data, options = sample(CAUSES, link, n=200, latest_entry=2.0)
    options |= {
        "formula": ["y1 ~ time", "y2 ~ exp(-time / 3)"],
        "association": {"y1": "value + value:arm", "y2": "slope + area"},
    }
    result = joint.fit(data, **options)

    def brute(value):
        return Brute(value, {"y1": "time", "y2": "exp(-time / 3)"}, link, ("transplant: ", "death: "))

    return data, result, brute


@LINKS
def test_the_likelihood_and_its_score_equal_brute_force(link):
    data, result, brute = everything(link)
    fitted, ids = result._fitted, result._analysis.rows.ids
    assert result.converged
    function, terms = likelihood_of(fitted.kernel.model, result._analysis, 2), column(result).index
    direction = np.random.default_rng(1).normal(size=len(terms))
    theta = fitted.theta + 0.03 * direction  # away from the maximum
    loglik, scores = function(theta)
    models = [
        brute(dict(zip(terms, row, strict=True))) for row in fitted.report(theta + 1e-4 * np.outer([-1, 1], direction))
    ]
    for code in range(3):
        i = np.flatnonzero(result._analysis.cause == code)[0]
        rows = data[data["id"] == ids[i]]
        low, high = (model.loglik(rows) for model in models)
        jacobian = rows[["y1", "y2"]].count() @ np.log(data[["y1", "y2"]].std(ddof=0))
        assert loglik[i] - jacobian == pytest.approx((low + high) / 2, abs=2e-5)
        assert scores[i] @ direction == pytest.approx((high - low) / 2e-4, abs=1e-3)


@LINKS
def test_forecasts_equal_brute_force(link):
    data, result, brute = everything(link)
    history = data[data["id"] == data.loc[data["duration"].idxmax(), "id"]][:2]
    since = history["time"].max() + 0.5
    chances, mean, variance = brute(column(result).to_dict()).forecast(history, since, 8.0)
    for times in ([8.0], np.linspace(since, 8, 9)):
        assert result.predict_survival(history, times, alive_at=since)["survival"].iloc[-1] == pytest.approx(
            chances[0], abs=2e-5
        )
        np.testing.assert_allclose(
            result.predict_incidence(history, times, alive_at=since)["incidence"][-2:], chances[1:], atol=1e-4
        )
    people = result._analysis.histories.take(
        np.flatnonzero(result._analysis.rows.ids == history["id"].iloc[0]), since - 0.4
    )
    found = result._fitted.paths(people, np.array([since]), np.array([[8.0]]))(result._fitted.theta)
    np.testing.assert_allclose([found[0][0, 0, 0], found[1][0, 0, 0]], [mean, variance], atol=1e-4)


def test_the_standard_errors_and_the_constants_of_the_likelihood_equal_brute_force():
    data, options = sample({"death": {"y1": 0.6, "slope(y1)": 2.0, "arm": -0.5}}, "hazards", n=40, latest_entry=2.0)
    result = joint.fit(data, **options)
    cov = result.cov.to_numpy()
    step = 0.02 * cov[1] / np.sqrt(cov[1, 1])  # along which the log-likelihood is minus half the square, in SEs
    models = [Brute((column(result) + k * step).to_dict(), {"y1": "time"}, "hazards", nodes=21) for k in (-1, 0, 1)]
    low, middle, high = (sum(model.loglik(rows) for _, rows in data.groupby("id")) for model in models)
    assert result.loglik == pytest.approx(middle, abs=1e-3)
    assert (high - low) / 0.04 == pytest.approx(0, abs=0.02)
    assert (2 * middle - low - high) / 0.02**2 == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"link": "hazards", "formula": "y1 ~ time * arm", "random": "1"},
        {"link": "hazards", "baseline": "loglogistic"},
        {"baseline": "steps", "knots": 2, "formula": "y1 ~ 0 + cr(time, df=3)"},
        {"method": "carry_forward"},
        {"method": "last_value", "baseline": "spline", "knots": 3},
    ],
)
def test_one_marker_equals_the_papers_own_engine(changes):
    data, options = sample(ONE)
    analysis = analysis_of(data.assign(y1=data["y1"] + 1), **options | changes)
    ours, theirs = estimation.maximise(general_kernel(analysis.elapsed())), estimation.estimate(analysis)
    assert (ours.labels, ours.problems) == (theirs.labels, [])
    assert ours.loglik == pytest.approx(theirs.loglik, abs=2e-3)
    people, since, times = analysis.histories.take(np.arange(5), 1.0), np.ones(5), np.tile([2.0, 6.0], (5, 1))
    tables = []
    for fitted in (ours, theirs):
        steps = 1e-5 * np.eye(len(fitted.theta))
        slopes = (fitted.report(fitted.theta + steps) - fitted.report(fitted.theta - steps)) / 2e-5
        (parts,) = fitted.increments()
        late = np.bincount(parts.who, parts.level * np.log1p(parts.time))
        tables.append([
            fitted.report(fitted.theta[None])[0], np.sqrt(np.diag(slopes.T @ fitted.cov @ slopes)), fitted.effects,
            fitted.effect_covariances(),
            fitted.risks(people, since, times)(fitted.theta), late,
        ])  # fmt: skip
    for a, b in zip(*tables, strict=True):
        np.testing.assert_allclose(a, b, rtol=3e-3, atol=1e-3)


def test_with_exact_markers_the_causes_factorise_into_weibull_regressions_with_late_entry():
    data, options = sample(CAUSES, "hazards", n=200, latest_entry=3.0)
    result = joint.fit(data, **options, method="last_value")
    last, total = data.groupby("id").last().drop(columns="time"), 0.0
    for code, cause in options["causes"].items():
        peer = WeibullAFTFitter().fit(last.assign(event=last["event"] == code), "duration", "event", entry_col="entry")
        effects = -peer.params_["lambda_"] * np.exp(peer.params_["rho_"].iloc[0])
        for term in ("y1", "y2", "arm"):
            assert column(result)[f"{cause}: {term}"] == pytest.approx(effects[term], abs=1e-3)
        total += peer.log_likelihood_
    assert result.loglik == pytest.approx(total, abs=1e-4)


def test_two_stages_are_the_mixed_model_and_then_a_regression_on_its_fitted_values():
    data, options = sample(ONE, "hazards", latest_entry=2.0)
    result = joint.fit(data, **options | {"association": "slope"}, method="two_stage")
    value, first = column(result), data.groupby("id").first()[["arm", "entry", "duration", "event"]]

    def mixed(value):
        model = Brute(value.to_dict(), {"y1": "time"}, "hazards", nodes=1)
        return [model.given(rows) for _, rows in data.groupby("id")]

    step = 1e-3 * column(result, "se").where(result.tidy()["part"].isin(["marker", "random"]).to_numpy(), 0)
    rise = sum(high[0] - low[0] for low, high in zip(mixed(value - step), mixed(value + step), strict=True))
    assert rise / 2e-3 == pytest.approx(0, abs=1e-3)
    peer = WeibullAFTFitter().fit(
        first.assign(b=[b[0, 1] for _, b in mixed(value)]), "duration", "event", entry_col="entry"
    )
    assert value["slope(y1)"] == pytest.approx(
        -peer.params_["lambda_", "b"] * np.exp(peer.params_["rho_"].iloc[0]), abs=2e-3
    )
    assert result.loglik is None
    assert "Two stages" in str(result.summary())


@LINKS
def test_the_likelihood_factorises_when_the_second_marker_is_unrelated(link):
    data, options = sample(TWO, link)
    both = estimation.estimate(analysis_of(data, **options, errors="independent"))
    alone = joint.fit(data.dropna(subset="y1"), **options | {"formula": "y1 ~ time", "association": "value"})
    other = joint.fit(
        data.dropna(subset="y2"), **options | {"formula": "y2 ~ time", "association": "value"}, method="two_stage"
    )
    value = pd.Series(0.0, [term for _, term in both.labels])
    for y, result in (("y2", other), ("y1", alone)):
        table = result.tidy() if y == "y1" else result.tidy().query("part in ['marker', 'random']")
        own = table["term"].str.replace(r"(Intercept|time|error)", rf"{y}: \1", regex=True)
        value[own] = table["estimate"].to_numpy()
    theta = both.theta
    for _ in range(12):  # Newton's method for the working parameters that report these values
        slopes = (both.report(theta + 1e-6 * np.eye(len(theta))) - both.report(theta[None])) / 1e-6
        theta = theta + np.linalg.solve(slopes.T, value.to_numpy() - both.report(theta[None])[0])
    function = replace(both.kernel.likelihood, rule=None)
    mixed = Brute(column(other).to_dict(), {"y2": "time"}, link, nodes=1)
    expected = alone.loglik + sum(mixed.given(rows)[0] for _, rows in data.groupby("id"))
    assert both.loglik + (function(theta)[0] - function(both.theta)[0]).sum() == pytest.approx(expected, abs=3e-3)


def test_the_order_units_and_origins_of_markers_causes_and_time_do_not_matter():
    effects = {cause: terms | {"slope(y1)": 1.0, "area(y2)": 0.0} for cause, terms in CAUSES.items()}
    data, options = sample(effects, "hazards", n=150, latest_entry=2.0)
    changed = data.assign(y1=1e4 * data["y1"] + 1e6, y2=-data["y2"] / 100, arm=data["arm"] + 2000)
    changed[["time", "entry", "duration"]] *= 365.0
    swapped = options | {"formula": options["formula"][::-1], "causes": {2: "death", 1: "transplant"}}
    ours, theirs = joint.fit(changed, **swapped), joint.fit(data, **options)
    for term, factor in {"y1": 1e4, "slope(y1)": 1e4 / 365, "y2": -0.01, "area(y2)": -3.65, "arm": 1}.items():
        for name in (f"death: {term}", f"transplant: {term}"):
            se = column(theirs, "se")[name]
            assert column(ours)[name] * factor == pytest.approx(
                column(theirs)[name], abs=0.02 * se
            )  # each fit is checked to 0.01
            assert column(ours, "se")[name] * abs(factor) == pytest.approx(se, rel=0.01)


def test_the_slope_and_area_of_a_spline_come_from_its_formula():
    """A quadratic B-spline with no inner knots is a polynomial under another name."""
    data, options = sample(ONE)
    options |= {"association": "value + slope + area", "random": "1 + time"}
    spline = f"y1 ~ bs(time, degree=2, lower_bound=0, upper_bound={float(data['duration'].max())!r})"
    ours, theirs = (joint.fit(data, **options | {"formula": f}) for f in (spline, "y1 ~ time + I(time**2)"))
    assert_same(ours, theirs, ["y1", "slope(y1)", "area(y1)", "arm"])


def test_a_category_may_multiply_an_association():
    data, options = sample(ONE)
    data["group"] = data["arm"].map({0: "control", 1: "drug"})
    coded, contrast, each = (
        joint.fit(data, **options | {"association": text})
        for text in ("value + value:arm", "value + group:value", "value:group")
    )
    assert list(column(contrast).index[:3]) == ["y1", "y1:group[T.drug]", "arm"]
    assert_same(contrast, coded)
    assert column(each).iloc[1] == pytest.approx(column(coded).iloc[:2].sum(), abs=1e-3)


def test_markers_may_have_their_own_times_and_terms_or_be_absent_from_a_subject():
    data, options = sample(TWO)
    second = data.assign(y1=np.nan, time=data["time"] - 0.01).query("id > 10").dropna(subset="y2")
    apart = pd.concat([data.assign(y2=np.nan).dropna(subset="y1"), second])
    result = joint.fit(apart, **options | {"formula": ["y1 ~ time * arm", "y2 ~ time"], "random": {"y2": "1"}})
    assert result.converged
    assert list(result.random_effects) == ["y1: Intercept", "y1: time", "y2: Intercept"]
    assert not column(result).index.str.match("cov.*error").any()
    assert "taken as uncorrelated" in str(result.summary())
    assert "For the 10 subjects in whom 'y2' was never measured" in str(result.uncorrected().summary())


@pytest.mark.parametrize("method", ["direct", "two_stage"])
def test_the_bootstrap_is_near_the_information_for_any_number_of_threads(method):
    data, options = sample(CAUSES, "hazards")
    options |= {"method": method, "formula": "y1 ~ time", "association": "value", "random": "1"}
    data = data.dropna(subset="y1")
    one, two = (joint.fit(data, **options, se="bootstrap", n_boot=51, seed=1, n_jobs=k) for k in (1, 2))
    pd.testing.assert_frame_equal(one.tidy(), two.tidy())
    ratio = column(one, "se") / column(joint.fit(data, **options), "se")
    assert ratio[["death: y1", "death: arm", "Intercept"]].between(0.65, 1.5).all()


def test_an_integral_that_is_too_coarse_is_refined_or_flagged(monkeypatch):
    data, options = sample({"death": {"y1": 2.0, "slope(y1)": 6.0, "arm": 0.0}}, "hazards")
    usual, rules = joint.fit(data, **options), likelihood.RULES
    monkeypatch.setattr(likelihood, "RULES", (rules[0]._replace(most_points=6), *rules[1:]))
    assert_same(joint.fit(data, **options), usual, tolerance=0.02)
    monkeypatch.setattr(likelihood, "RULES", [rule._replace(most_points=k + 1) for k, rule in enumerate(rules)])
    with pytest.warns(ConvergenceWarning):
        assert not joint.fit(data, **options).converged


@pytest.mark.parametrize(
    ("wrong", "error", "message", "remedy"),
    [
        ({"association": "slop"}, ValueError, "Did you mean 'slope'", {"association": "slope"}),
        ({"association": "value + arm"}, ValueError, "belong in covariates", {"association": "value"}),
        ({"association": "value * arm"}, ValueError, "belong in covariates", {"association": "value + value:arm"}),
        ({"association": "value:slope"}, ValueError, "one of value, slope", {"association": "value + slope"}),
        ({"association": "I(value**2)"}, ValueError, "one of value, slope", {"association": "value"}),
        ({"association": "slope", "random": "1"}, DataError, "same for everyone", {"random": "1 + time"}),
        (
            {"association": "slope", "formula": "y1 ~ log(time + 1e-30)", "random": "1"},
            DataError,
            "without bound",
            {"formula": "y1 ~ log(time + 1)", "random": None},
        ),
        ({"association": "area", "method": "em"}, ValueError, 'Use method="direct"', {"method": "direct"}),
        ({"association": "area", "method": "last_value"}, ValueError, "two_stage", {"method": "two_stage"}),
        ({"formula": ["y1 ~ bs(time, df=6)", "y2 ~ bs(time, df=6)"]}, DataError, "14 random.*limit is 12", None),
    ],
)
def test_bad_input_is_refused_with_a_remedy_that_works(wrong, error, message, remedy):
    data, options = sample(TWO)
    options |= {"formula": "y1 ~ time", "association": "value"} | wrong
    data = data.dropna(subset="y1")
    with pytest.raises(error, match=message):
        joint.fit(data, **options)
    if remedy:
        assert joint.fit(data, **options | remedy).converged


def test_a_singular_covariance_is_a_note_and_not_a_failure(monkeypatch):
    monkeypatch.setattr(clinic, "SD", clinic.SD * [1, 1e-5, 1, 1e-5, 1, 1])
    design = Clinic({"death": {**TWO["death"], "y3": 0.3}}, "hazards", 150)
    data = design.cohort(np.random.default_rng(0))
    result = joint.fit(data, **design.options)
    assert result.converged
    assert "singular" in str(result.summary())
    assert_same(result, joint.fit(data, **design.options, random={"y1": "1", "y2": "1"}), ["y1", "y2", "y3"], 0.3)


def test_a_covariate_that_separates_one_cause_is_flagged():
    data, options = sample(CAUSES, "hazards")
    data.loc[(data["arm"] == 1) & (data["event"] == 1), "event"] = 0
    with pytest.warns(ConvergenceWarning, match="transplant: arm"):
        result = joint.fit(data, **options)
    assert not pickle.loads(pickle.dumps(result)).converged


class TestContract(FitContract):
    outcome, binary = "y1", "arm"

    def data(self):
        return sample(CAUSES, n=80, latest_entry=1.0)[0]

    def fit(self, data, **options):
        time = options.get("time", "time")
        defaults = Clinic(CAUSES).options | {"formula": [f"y1 ~ {time}", "y2 ~ 1"], "random": "1"}
        return joint.fit(data, **defaults | options)

    def test_update_repeats_the_call_on_the_data_as_they_were(self):
        """It changes the column of time, which the formula must therefore not name."""
        self.fit = partial(self.fit, formula=["y1 ~ 1", "y2 ~ 1"])
        super().test_update_repeats_the_call_on_the_data_as_they_were()


def test_a_step_without_events_names_its_cause_and_a_count_in_quotes_is_refused():
    data, options = sample(CAUSES, "hazards")
    firsts = data.query("event > 0").groupby("event")["duration"].min()
    lacking = options["causes"][firsts.idxmax()]
    with pytest.raises(DataError, match=f"The step after 0 has no events.*about '{lacking}'"):
        joint.fit(data, **options, baseline="steps", knots=[firsts.mean()])
    with pytest.raises(ValueError, match="knots must be a count"):
        joint.fit(data, **options, baseline="steps", knots="3")
