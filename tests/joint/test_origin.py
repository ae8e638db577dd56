"""Ages and calendar years as the time scale, and cohorts that enter late."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter, WeibullAFTFitter

from nonignorable import AssumptionWarning, joint
from nonignorable.joint.fitting.observed import observed
from nonignorable.joint.paper.clinic import Clinic

CLINIC = Clinic({"death": {"y1": 0.6, "arm": -0.5}}, "hazards", n=100, latest_entry=3.0)
LATE = CLINIC.cohort(np.random.default_rng(1))
PROMPT = Clinic(CLINIC.effects, "hazards", n=100).cohort(np.random.default_rng(1))


def shifted(data, by):
    return data.assign(**{name: data[name] + by for name in ("time", "entry", "duration")})


def fit(data, **options):
    return joint.fit(data, **CLINIC.options | {"check": False} | options)


@pytest.mark.parametrize(
    ("data", "origin", "options"),
    [
        (PROMPT, 2015, {"entry": None}),
        (PROMPT, 65, {"entry": None, "link": "odds", "baseline": "steps", "knots": np.array([3.0])}),
        (PROMPT, 2015, {"entry": None, "method": "carry_forward"}),
        (LATE, 65, {}),
        (LATE, 2015, {"association": "slope + area", "link": "odds"}),
    ],
)
def test_a_distant_scale_gives_the_fit_and_forecasts_of_time_since_the_first_entry(data, origin, options):
    data = shifted(data, -data["entry"].min())
    near = fit(data, **options)
    far = fit(shifted(data, origin), **options | ({"knots": options["knots"] + origin} if "knots" in options else {}))
    assert far.converged
    assert f"time = {origin}" in str(far.summary())
    assert far.loglik == pytest.approx(near.loglik, abs=1e-3)

    same = "part in ['outcome', 'baseline'] or term in ['time', 'var(time)']"
    columns = ["estimate", "se"]
    np.testing.assert_allclose(far.tidy().query(same)[columns], near.tidy().query(same)[columns], rtol=2e-3)
    np.testing.assert_allclose(far.curves(origin + 4)[columns], near.curves(4)[columns], atol=1e-4)
    np.testing.assert_allclose(far.residuals("cox_snell"), near.residuals("cox_snell"), atol=1e-3)
    np.testing.assert_allclose(far.accuracy(origin + 3, origin + 6), near.accuracy(3, 6), atol=1e-3)
    if "method" not in options:
        history = data.head(2)
        theirs = far.predict_marker(shifted(history, origin), origin + 5)
        np.testing.assert_allclose(theirs, near.predict_marker(history, 5), atol=1e-3)


def test_the_checks_do_not_depend_on_the_scale():
    near, far = (fit(shifted(PROMPT, by), entry=None).check() for by in (0, 2015))
    np.testing.assert_allclose(far["value"], near["value"], atol=1e-3)


def test_an_origin_of_0_is_a_weibull_in_age_as_in_lifelines():
    data = shifted(LATE, 10)
    last = data.groupby("id").last().drop(columns="time")
    peer = WeibullAFTFitter().fit(last, "duration", "event", entry_col="entry")
    assert fit(data, method="last_value", origin=0).loglik == pytest.approx(peer.log_likelihood_, abs=1e-3)


def test_a_forecast_from_before_the_origin_says_what_it_leaves_out():
    result = fit(shifted(PROMPT, 65), entry=None)
    with pytest.warns(AssumptionWarning, match="leaves out all risk before the origin") as caught:
        result.curves([70, 200], alive_at=50)
    assert len(caught) == 1


def test_the_observed_curves_are_those_of_lifelines():
    people = LATE.groupby("id").first()
    entry, end, event = (people[name].to_numpy() for name in ("entry", "duration", "event"))
    peer = KaplanMeierFitter().fit(end, event, entry=entry)
    found = observed(entry, end, event, start=0.0, n_causes=1)
    np.testing.assert_allclose(found.chances[1:, 0], peer.predict(found.times[1:]))
    np.testing.assert_allclose(
        np.transpose([found.lower, found.upper])[1:], peer.confidence_interval_.loc[found.times[1:]]
    )
    cause = event * (1 + people["arm"].to_numpy())
    incidence = AalenJohansenFitter(calculate_variance=False).fit(end, cause, 2).cumulative_density_
    assert observed(0 * end, end, cause, 0.0, 2).chances[-1, 2] == pytest.approx(incidence.iloc[-1].item())


def test_the_plot_starts_after_a_first_entrant_who_dies_alone():
    lone = LATE.head(1).assign(id=0, time=0.2, entry=0.2, duration=0.6, event=1)
    data = shifted(LATE, 1)
    data.loc[len(data)] = lone.iloc[0]
    ax = fit(data).plot(plt.subplots()[1], label="_mine")
    steps, fitted = ax.lines
    assert steps.get_xdata()[0] == fitted.get_xdata()[0] > 1
    assert np.abs(np.interp(fitted.get_xdata(), *steps.get_data()) - fitted.get_ydata())[:40].max() < 0.15
    assert ax.get_legend().get_texts()[-1].get_text().endswith("_mine")


def test_a_cox_snell_residual_counts_the_time_before_the_first_measurement():
    last = PROMPT.groupby("id").tail(1).query("id <= 10")
    data = PROMPT.query("id > 10")
    data = data.merge(last.assign(time=last["duration"]), how="outer")
    result = fit(data, entry=None, covariates=None)
    np.testing.assert_allclose(
        result.residuals("cox_snell")[last["id"]], -np.log(result.survival(last["duration"])), atol=1e-4
    )


def test_a_time_since_entry_on_the_scale_of_age_warns_with_the_age_to_ask_for():
    result = fit(shifted(PROMPT, 65), entry=None)
    with pytest.warns(AssumptionWarning, match="no events by 5.*ask for 70"):
        result.curves(5)
    assert result.curves(70)["estimate"].iloc[0] < 1
