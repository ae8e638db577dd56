"""What the docstrings and pages promise about when a joint estimate is valid, and the test of each.

| Promise | Test |
|---|---|
| Under the model, estimates are unbiased and Wald's intervals cover | test_studies, test_model::a_large_sample |
| The bootstrap's intervals cover too | here: the_bootstrap_covers |
| Visits may depend on earlier readings | here: a_stored_design_covers, and test_pairs |
| Censoring may depend on covariates | test_pairs ("follow selective") |
| Censoring may depend on earlier readings | here: censoring_may_depend_on_the_readings |
| A marker may be blank at some visits | test_extensions (markers), test_pairs |
| Slopes, areas, products, late entry and competing events | test_extensions, test_pairs |
| Entry at the first measurement mends undeclared late entry | test_checks::a_late_first_measurement |
| Ages and calendar years give the fit of time since the first entry | test_origin |
| Units do not matter, nor zeros if the baseline has an intercept | test_model::units, ::a_baseline_with_a_level |
| A spline baseline mends a wrong one | here: a_spline_covers |
| EM finds the same maximum | test_model::em_reaches_the_same_maximum |
| ``carry_forward`` is right for an exact covariate that changes at visits | here: carrying_forward_is_right |
| Beside a group without events, the other estimates and errors stand | test_separation |
| Wald's and likelihood-ratio tests keep their size | here: tests_keep_their_size |
| The limits of curves, of the AUC, the Brier score and a marker's forecast cover | here: forecasts_cover, test_pairs |
| ``accuracy`` allows censoring on covariates and the last reading | test_accuracy::censoring_may_depend |
| Cox-Snell residuals are unit exponential | test_prediction::cox_snell_residuals, test_origin |

Nothing is promised if censoring depends on what was not measured, nor of ``two_stage`` and ``last_value``.
"""

import numpy as np
import pandas as pd
import pytest

from nonignorable import studies
from nonignorable.joint.paper import simulate
from tests.joint.helpers import cohort, fit


def stored(name, query):
    values = studies.load(name).summary().query(query)["value"]
    assert len(values)
    return values


def test_the_bootstrap_covers():
    assert stored("joint-main", "measure == 'coverage (bootstrap)' and target.str.startswith('beta')").min() > 0.91


@pytest.mark.parametrize("design", ["the sicker are seen sooner", "irregular visits, unequal arms"])
def test_a_stored_design_covers(design):
    assert stored("joint-ordinary", f"configuration == {design!r} and measure == 'coverage'").min() >= 0.9


def test_a_spline_covers():
    assert stored("joint-baseline", "method == 'spline' and measure == 'coverage' and target == 'beta_x'").min() > 0.9


def test_tests_keep_their_size():
    assert stored("joint-tests", "measure == 'rejected'").max() < 0.085


def test_forecasts_cover():
    assert stored("joint-forecasts", "measure == 'coverage'").min() >= 0.9


def test_censoring_may_depend_on_the_readings():
    data = cohort(n=3000)
    withdrawn = data["time"].where(data["marker"] < 1.5).groupby(data["id"]).transform("min").fillna(np.inf)
    data = data.assign(
        event=data["event"] * (data["duration"] < withdrawn), duration=data["duration"].clip(upper=withdrawn)
    )
    table = fit(data.query("time <= duration"), check=False).tidy().set_index("term").loc[["marker", "z1", "time"]]
    assert np.isfinite(withdrawn).mean() > 0.3
    assert ((table["estimate"] - [simulate.BETA_X, simulate.BETA_Z, simulate.MEAN[1]]).abs() < 3 * table["se"]).all()


def test_carrying_forward_is_right_for_a_dose():
    rng, n = np.random.default_rng(1), 3000
    dose = rng.normal(size=(n, 4))  # set at the start of each year
    waits = rng.exponential(5 * np.exp(-0.7 * dose))
    end = np.where(waits < 1, np.arange(4) + waits, 4).min(axis=1)
    who, year = np.nonzero(np.arange(4) < end[:, None])
    data = pd.DataFrame(
        {"id": who, "time": year, "marker": dose[who, year], "duration": end[who], "event": end[who] < 4}
    )
    row = fit(data, covariates=None, link="hazards", method="carry_forward", check=False).tidy().iloc[0]
    assert abs(row["estimate"] - 0.7) < 3 * row["se"] < 0.1
