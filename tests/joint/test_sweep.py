"""The sweep over the association, against separate models and against a general-purpose optimiser."""

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from matplotlib.figure import Figure
from scipy.optimize import minimize

import nonignorable
from nonignorable import ConvergenceWarning, joint
from nonignorable.joint.paper.clinic import Clinic
from tests.joint.brute import Brute
from tests.joint.helpers import case, cohort, expected, fit

SLOPE = Clinic({"death": {"y1": 0.6, "slope(y1)": 2.0, "arm": -0.5}}, "hazards", n=40)


def rows_at(swept, factor):
    return swept[swept["factor"] == factor].set_index("term")


@pytest.mark.parametrize("association", ["value", "value + slope"])
def test_a_factor_of_zero_is_lme_beside_a_weibull_regression(association):
    data, mixed = case("a"), expected("reference")["mixed"]
    result = fit(data, "marker ~ time * z1", link="hazards", association=association, check=False)
    rows = result.sweep([0])
    weibull = WeibullAFTFitter().fit(data.groupby("id").first()[["duration", "event", "z1"]], "duration", "event")
    log_hazard_ratio = -weibull.params_["lambda_", "z1"] * np.exp(weibull.params_["rho_", "Intercept"])

    assert rows["converged"].all()
    np.testing.assert_allclose(rows.query("part == 'marker'")["estimate"], mixed["coef"], atol=1e-4)
    assert rows.query("part == 'outcome'")["estimate"].iloc[-1] == pytest.approx(log_hazard_ratio, abs=1e-3)
    assert rows["loglik"].iloc[0] == pytest.approx(mixed["loglik"] + weibull.log_likelihood_, abs=2e-3)


def test_a_factor_of_one_is_the_fit_with_the_association_known():
    result = fit(cohort(), check=False)
    swept = result.sweep()
    assert list(swept) == ["factor", "converged", "loglik", *result.tidy()]
    rows, table, cov = rows_at(swept, 1), result.tidy(), result.cov.to_numpy()
    np.testing.assert_allclose(rows["estimate"], table["estimate"], rtol=1e-4)
    conditional = np.diag(cov)[1:] - cov[0, 1:] ** 2 / cov[0, 0]
    np.testing.assert_allclose(rows["se"][1:], np.sqrt(conditional), rtol=1e-3)
    assert rows.loc["marker", ["se", "lower", "upper", "p"]].isna().all()

    profile = swept.groupby("factor")["loglik"].first()
    assert profile[1] == pytest.approx(result.loglik, abs=1e-5)
    assert (np.sign(np.diff(profile)) == [1, 1, -1, -1]).all()
    assert len(nonignorable.tipping_point(swept)) == len(table)


def test_a_row_is_the_maximum_of_a_brute_force_likelihood():
    data = SLOPE.cohort(np.random.default_rng(1))
    result = joint.fit(data, **SLOPE.options, check=False)
    rows = rows_at(result.sweep([1.5]), 1.5)
    held = ["y1", "slope(y1)"]
    np.testing.assert_allclose(rows["estimate"][held], 1.5 * result.tidy()["estimate"][:2])

    def loglik(values):
        model = Brute(values.to_dict(), {"y1": "time"}, "hazards", nodes=21)
        return sum(model.loglik(subject) for _, subject in data.groupby("id"))

    assert rows["loglik"].iloc[0] == pytest.approx(loglik(rows["estimate"]), abs=2e-3)
    for term in ["arm", "log(alpha1)", "time", "var(time)"]:
        step = (0.02 * rows["se"]).where(rows.index == term, 0)
        slope_per_se = (loglik(rows["estimate"] + step) - loglik(rows["estimate"] - step)) / 0.04
        assert slope_per_se == pytest.approx(0, abs=0.02)


def test_one_marker_agrees_with_scipy_even_after_em():
    result = fit(case("a"), method="em", check=False)
    kernel, theta = result._fitted.kernel, result._fitted.theta

    def objective(rest):
        loglik, scores = kernel(np.append(0.5 * theta[0], rest))
        return -loglik.sum(), -scores.sum(axis=0)[1:]

    rest = minimize(objective, theta[1:], jac=True).x
    wanted = result._fitted.report(np.append(0.5 * theta[0], rest)[None])[0]
    np.testing.assert_allclose(result.sweep([0.5])["estimate"], wanted, rtol=1e-3)


def test_every_association_of_every_cause_is_held_for_any_n_jobs():
    effects = {"y1": 0.5, "y2": -0.4, "arm": -0.5}
    design = Clinic({"transplant": effects, "death": effects}, n=100, latest_entry=1.0)
    result = joint.fit(design.cohort(np.random.default_rng(1)), **design.options, random="1", check=False)
    swept = result.sweep([0, 2])
    pd.testing.assert_frame_equal(swept, result.sweep([0, 2], n_jobs=2))
    held = swept[swept["se"].isna()]
    assert held["term"].tolist() == 2 * ["transplant: y1", "transplant: y2", "death: y1", "death: y2"]
    estimates = result.tidy().set_index("term")["estimate"]
    np.testing.assert_allclose(held["estimate"], held["factor"] * estimates[held["term"]].to_numpy())


def test_a_group_without_events_leaves_the_other_rows_alone():
    data = cohort()
    is_spared = (data["event"] == 0) & (data["id"] % 3 == 0)
    with pytest.warns(ConvergenceWarning, match="do not determine"):
        result = fit(data.assign(site=is_spared.astype(int)), covariates="z1 + site")
    rows = rows_at(result.sweep([1]), 1)
    assert not rows["converged"].any()
    assert rows.loc["z1", "estimate"] == pytest.approx(result.tidy()["estimate"][1], abs=1e-3)
    assert np.isnan(rows.loc["site", "se"]) and np.isfinite(rows.loc["z1", "se"])


def test_a_factor_that_has_no_maximum_is_flagged():
    with pytest.warns(ConvergenceWarning, match="factors '?1000"):
        swept = fit(cohort(n=40), check=False).sweep([1, 1000])
    assert swept.groupby("factor")["converged"].all().tolist() == [True, False]


def test_what_cannot_be_swept_is_refused():
    result = fit(cohort(), check=False)
    for factors in ([], [np.nan], ["1"]):
        with pytest.raises(ValueError, match="factors must be finite numbers"):
            result.sweep(factors)
    for method in ("carry_forward", "two_stage"):
        with pytest.raises(ValueError, match='method="direct"'):
            result.update(method=method).sweep()


@pytest.mark.parametrize(("covariates", "drawn"), [("z1", "z1"), (None, "time")])
def test_the_plot_leaves_out_the_held_association(covariates, drawn):
    swept = fit(cohort(), covariates=covariates, check=False).sweep([0, 1])
    assert nonignorable.plot_sweep(swept, Figure().subplots()).get_ylabel() == f"coefficient of {drawn}"
