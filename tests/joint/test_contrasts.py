"""Ratios, tests and comparisons of fits, against R where it has the model."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from nonignorable import compare, joint, table
from nonignorable.joint.paper.clinic import Clinic
from tests.joint.helpers import case, expected, fit, numbers

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
DATA = case("a").assign(site=lambda data: np.array(list("abc"))[data["id"] % 3])
R = expected("reference")["tests"]


@pytest.fixture(scope="module")
def result():
    return fit(DATA, "marker ~ time * z1")


def test_the_likelihood_ratio_against_survreg():
    fits = {terms: fit(DATA, covariates=terms, method="last_value", link="hazards") for terms in (None, "z1 + site")}
    assert compare(fits)["p"][1] == pytest.approx(R["likelihood_ratio"], rel=1e-4)


def test_terms_and_hazard_ratios_against_car_and_emmeans():
    found = fit(DATA, covariates="z1 + site", method="carry_forward", baseline="steps", knots=[25, 40], link="hazards")
    np.testing.assert_allclose(found.test_terms()["p"], R["wald"], rtol=2e-3)
    a, b = (pd.DataFrame({"z1": [0], "site": site}) for site in "ab")
    ratio = found.comparisons(a, b, part="outcome", exponentiate=True)
    np.testing.assert_allclose(ratio[["estimate", "lower", "upper", "p"]].iloc[0], R["a_to_b"], rtol=1e-3)
    assert "hazard ratio" in str(found)


def test_each_table_says_which_submodel_it_is_about(result):
    tidy, new = result.tidy().set_index(["part", "term"])["estimate"], pd.DataFrame({"time": [6], "z1": 1, "marker": 3})
    of_marker, of_survival = (result.comparisons(new, new.assign(z1=0, marker=1), part=p) for p in (None, "outcome"))
    assert (of_marker.columns.name, of_survival.columns.name) == ("marker", "survival")
    assert of_marker["estimate"][0] == pytest.approx(tidy["marker", "z1"] + 6 * tidy["marker", "time:z1"])
    assert of_marker["p"][0] == pytest.approx(result.hypotheses("z1 + 6 * time:z1 = 0")["p"][0])
    assert of_survival["estimate"][0] == pytest.approx(tidy["outcome", "z1"] + 2 * tidy["outcome", "marker"])
    assert result.predictions(new)["estimate"][0] == pytest.approx(result.predict(new).item())
    with pytest.raises(ValueError, match="both frames"):
        result.comparisons(new, new.drop(columns="marker"), part="outcome")
    with pytest.raises(ValueError, match='pass part="outcome"'):
        result.comparisons(new, new, exponentiate=True)


def test_only_the_outcome_part_is_exponentiated(result):
    logs, ratios = result.tidy()["estimate"], result.tidy(exponentiate=True)["estimate"]
    np.testing.assert_allclose(ratios, [*np.exp(logs[:2]), *logs[2:]])


def test_uncorrected_carries_forward(result):
    np.testing.assert_allclose(numbers(result.uncorrected()), numbers(fit(DATA, method="carry_forward")))
    assert table({"joint": result, "naive": result.uncorrected()}).shape == (2, 2)


def test_compare_knows_what_is_nested_and_what_is_comparable():
    fits = {
        "intercepts": fit(DATA, random="1"),
        "slopes": fit(DATA),
        "spline": fit(DATA, baseline="spline"),
        "hazards": fit(DATA, link="hazards"),
    }
    found = compare(fits)
    gain = 2 * np.diff(found["loglik"])
    np.testing.assert_allclose(found["p"], [np.nan, chi2.sf(gain[0], [1, 2]).mean(), chi2.sf(gain[1], 3), np.nan])
    for other, message in [
        (fits["slopes"].uncorrected(), "survival alone"),
        (fit(DATA.query("id > 5")), "different rows"),
        (fit(DATA, "I(2 * marker) ~ time"), "outcomes differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare({"one": fits["slopes"], "other": other})


def test_several_markers_and_causes_reach_every_table():
    design = Clinic({"relapse": {"y1": 0.6, "arm": -0.5}, "death": {"y2": -0.6}}, "hazards", 150, latest_entry=1)
    data = design.cohort(np.random.default_rng(1))
    result, history = joint.fit(data, **design.options), data.query("id == 1").head(2)
    tidy = result.tidy().set_index("term")["estimate"]
    assert list(tidy.index[:4]) == ["relapse: y1", "relapse: y2", "relapse: arm", "death: y1"]
    one, none = pd.DataFrame({"arm": [1], "time": 1}), pd.DataFrame({"arm": [0], "time": 0})
    assert result.comparisons(one, none, part="outcome", cause="death")["estimate"][0] == tidy["death: arm"]
    assert result.comparisons(one, none, marker="y2")["estimate"][0] == pytest.approx(tidy["y2: time"])
    own = result.predict(data, level="subject", marker="y2")
    np.testing.assert_allclose(result.residuals(marker="y2"), data["y2"] - own)
    assert list(result.random_effects) == ["y1: Intercept", "y1: time", "y2: Intercept", "y2: time"]
    risks, surviving = result.predict_incidence(history, 5), result.predict_survival(history, 5)
    assert risks["incidence"].sum() + surviving["survival"].item() == pytest.approx(1)
    assert risks.eval("lower < incidence < upper").all()
    assert len(result.plot_forecast(history, 5)) == 3
    assert result.accuracy(1, 5, cause="death")["auc_lower"][0] > 0.5
    assert result.uncorrected().tidy()["term"][:6].tolist() == list(tidy.index[:6])
    assert len(result.plot(by="arm").get_legend().get_lines()) == 5
    assert result.check()["passed"].mean() > 0.85
    independent = joint.fit(data, **design.options, errors="independent")
    assert compare({"independent": independent, "correlated": result})["p"][1] < 0.001


def test_the_order_of_the_markers_does_not_matter_to_a_comparison():
    design = Clinic({"death": {"y1": 0.5, "y2": -0.6, "arm": -0.5}}, link="hazards", n=80, scales={"death": 8})
    data = design.cohort(np.random.default_rng(1))
    full = joint.fit(data, **design.options, random="1", check=False)
    reduced = full.update(covariates=None, formula=design.options["formula"][::-1])
    assert compare({"reduced": reduced, "full": full})["p"][1] == pytest.approx(
        chi2.sf(2 * (full.loglik - reduced.loglik), 1)
    )
