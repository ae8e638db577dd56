"""Against stored values from R's coxph and from an independent solver. Each JSON file names its sources."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nonignorable import visits
from nonignorable._data.sums import sum_by_subject
from nonignorable.visits.maths import sandwich


@pytest.fixture(scope="module", params=["a", "c"])
def case(request):
    path = Path(__file__).parent / "cases" / request.param
    spec, data = json.loads(path.with_suffix(".json").read_text()), pd.read_csv(path.with_suffix(".csv"))
    model = spec["model"]
    terms = f"{model['history']}(y)" + ":period" * bool(model["cuts"])

    def fit(**options):
        call = {"intensity": terms, "periods": model["cuts"] or None, "quantiles": model["taus"], **options}
        formula = "y ~ " + " + ".join(model["covariates"])
        return visits.fit(data, formula, subject="id", time="time", end="end", lower=model["limit"], **call)

    def check(name, value, expected=None):
        if expected is None:
            expected = spec["expected"].get(name) or [each[name] for each in spec["expected"]["fits"]]
        assert np.ravel(value) == pytest.approx(np.ravel(expected), **spec["checks"][name]["tolerance"])

    return fit, check, spec


def part(result, name):
    return result.tidy().query("part == @name")


def test_weighted_fit_and_sandwich(case):
    fit, check, spec = case
    result = fit(se="sandwich")
    check("alpha", part(result, "intensity")["estimate"])
    check("alpha_robust_se", part(result, "intensity")["se"])
    v = result.weights
    check("weights", [v.min(), v.max(), v.sum(), v @ v], list(spec["expected"]["weights"].values()))
    check("coef", part(result, "outcome")["estimate"])
    check("objective", result.objective)
    check("se", part(result, "outcome")["se"])
    assert (result.objective <= [each["crq_objective"] + 1e-8 for each in spec["expected"]["fits"]]).all()


def test_naive_fit(case):
    fit, check, *_ = case
    result = fit(intensity=None, periods=None, se=None)
    check("naive_coef", result.tidy()["estimate"])
    check("naive_objective", result.objective)


def test_bootstrap(case):
    fit, check, *_ = case
    check("bootstrap_se", part(fit(seed=1), "outcome")["se"])


def test_information_and_meat(case):
    fit, check, spec = case
    fitted = fit(se=None)._fit
    model = fitted.weights.visit_model
    cox = model.cox
    rows = fitted.analysis.rows
    check("alpha_se", np.sqrt(np.diag(cox.back @ np.linalg.inv(cox.data.information(cox.alpha)) @ cox.back.T)))

    x, y = np.column_stack([np.ones(len(rows)), rows.frame[spec["model"]["covariates"]]]), rows.values("y")
    for expected in spec["expected"]["fits"]:
        g = sandwich.row_scores(x, y, 0.0, np.inf, fitted.v, expected["tau"], np.array(expected["coef"]))
        scores = sum_by_subject(g, rows.subject, rows.n_subjects)
        xi = sandwich.corrected_scores(scores, g[model.timeline.follow_up], model.h, cox.influence)
        check("meat_known_alpha", scores.T @ scores, expected["meat_known_alpha"])
        check("meat", xi.T @ xi, expected["meat"])
