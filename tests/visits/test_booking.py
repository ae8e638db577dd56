"""Visits that are booked from the last result: ``due()``, the verdict on positivity, and the way out."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter

from nonignorable import AssumptionWarning, DataError, sampling, studies, visits
from nonignorable.visits.fitting import booking, columns
from nonignorable.visits.paper.booking import TRUTH, booked_clinic
from nonignorable.visits.paper.mixed import mixed_line

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DUE = "last(y) + due(y)"


def clinic(**design):
    return booked_clinic(np.random.default_rng(0), **design)


def fit(data, **options):
    call = {"subject": "id", "time": "time", "end": "end", "quantiles": "mean", "se": "sandwich"}
    return visits.fit(data, "y ~ time", **{**call, **options})


def errors_in_se(result):
    rows = result.tidy().query("part == 'outcome'").set_index("term")
    return ((rows["estimate"] - pd.Series(TRUTH)) / rows["se"]).abs()


def test_the_usual_wait_is_the_booked_one_although_waits_are_cut_short():
    rng = np.random.default_rng(0)
    y = rng.normal(size=8000)
    booked = np.where(y > 0, 0.25, 1.0)
    room = rng.uniform(0, 3, len(y))
    waited = np.minimum(booked * rng.lognormal(0, 0.8, len(y)), room)
    usual = booking.usual_waits(columns.rank(y), waited, room)
    assert np.median(np.abs(np.log(usual / booked))) < 0.06
    np.testing.assert_allclose(booking.usual_waits(columns.rank(-y), waited, room), usual)


def test_due_matches_lifelines_on_waits_that_are_split_by_hand():
    data = clinic(n=50, looseness=0.8)
    following = data.groupby("id")["time"].shift(-1)
    stop = following.fillna(4.0)
    usual = booking.usual_waits(columns.rank(data["y"]), *(np.asarray(t - data["time"]) for t in (stop, 4.0)))
    log_usual = np.log(usual) - np.log(usual)[following.notna()].mean()
    pieces = []
    for k, (low, high) in enumerate([(0, 0.5), (0.5, 0.75), (0.75, 1), (1, np.inf)]):
        start, end = data["time"] + low * usual, np.minimum(data["time"] + high * usual, stop)
        terms = {f"stage {j}": float(j == k) for j in (1, 2, 3)} | {
            f"power {j}": log_usual * (j == k) for j in range(4)
        }
        piece = data[["id", "y"]].assign(start=start, stop=end, visit=end == following, **terms)
        pieces.append(piece[start < end])
    cox = CoxTimeVaryingFitter().fit(pd.concat(pieces), id_col="id", event_col="visit")
    ours = fit(data, intensity=DUE, check=False).tidy().query("part == 'intensity'")
    np.testing.assert_allclose(ours["estimate"], cox.params_, atol=1e-4)


def test_due_has_no_units_and_combines_with_other_terms():
    data = clinic(n=150, looseness=0.8)
    terms = "last(y) + gap(0.5) + count() + due(y)"
    years = fit(data, intensity=terms, check=False)
    days = data.assign(time=365 * data["time"] + 1e4, end=365 * 4 + 1e4, y=-data["y"])
    in_days = fit(days, intensity="last(y) + gap(182.5) + count() + due(last(exp(y)))", check=False)
    np.testing.assert_allclose(in_days.weights, years.weights, rtol=1e-5)


@pytest.mark.parametrize("design", [{"looseness": 0.7}, {"walk_ins": 0.5}])
def test_where_patients_can_come_early_the_remedy_repairs_the_slope(design):
    with pytest.warns(AssumptionWarning, match=r"booked.*update\(intensity='last\(y\) \+ due\(y\)'\)"):
        default = fit(clinic(n=2000, **design))
    assert errors_in_se(default)["time"] > 3
    assert errors_in_se(default.update(intensity=DUE, check=False)).max() < 3


@pytest.mark.parametrize("rule", ["threshold", "sliding"])
def test_tight_booking_is_sent_to_a_mixed_model_which_is_right(rule):
    data = clinic(n=1500, rule=rule)
    with pytest.warns(AssumptionWarning, match=r"positivity fails.*wrong tool.*sampling\.fit"):
        default = fit(data)
    assert errors_in_se(default)["time"] > 3
    assert not any("intensity" in remedy for remedy in default.check()["remedy"].dropna())
    with pytest.raises(DataError, match=r"wrong tool.*sampling\.fit"):
        default.update(intensity=DUE)
    mixed = sampling.fit(data, "y ~ time", subject="id", time="time", family="gaussian", design=None, check=False)
    assert errors_in_se(mixed).max() < 3


def test_a_schedule_that_ignores_the_result_is_no_fault():
    table = fit(clinic(rule="fixed"), check=False).check()
    early = table[table["check"].str.contains("early visits")]
    assert len(early) == 2 and early["passed"].all() and (early["value"] < 0.01).all()


def test_visits_on_a_grid_are_not_taken_for_booked_ones():
    """Nobody can come between the days of the grid, but on each of them anybody can."""
    rng = np.random.default_rng(0)
    level = rng.normal(size=300)
    last = level + rng.normal(size=300)
    waves = [pd.DataFrame({"id": range(300), "time": 0, "y": last})]
    for day in range(1, 8):
        comes = rng.random(300) < np.minimum(0.6 * np.exp(0.1 * last), 1)
        last = np.where(comes, level + rng.normal(size=300), last)
        waves.append(pd.DataFrame({"id": range(300), "time": day, "y": last})[comes])
    table = fit(pd.concat(waves), end=7, check=False).check()
    assert table["passed"][table["check"].str.contains("early visits")].all()


def test_the_study_s_mixed_model_is_that_of_sampling():
    data = clinic(n=100, slope_sd=0.2)
    call = {"subject": "id", "time": "time", "family": "gaussian", "random": "1 + time", "check": False}
    theirs = sampling.fit(data, "y ~ time", **call).tidy().query("part == 'outcome'")
    estimates, errors = mixed_line(data["id"].to_numpy() - 1, data["time"].to_numpy(), data["y"].to_numpy())
    np.testing.assert_allclose(estimates, theirs["estimate"], atol=1e-3)
    np.testing.assert_allclose(errors, theirs["se"], rtol=0.05)  # expected information, against observed


def test_the_stored_study_bears_out_the_advice():
    cells = studies.load("visits-booked").summary().set_index(["measure", "method", "configuration"]).sort_index()
    repaired = ["fairly loose", "loose", "tight, with walk-ins", "sliding, loose, own slopes"]
    mixed = cells.loc["bias", "mixed model"]
    assert (mixed["value"].abs() < 3.5 * mixed["mcse"]).all()
    due, weighted = (cells.loc["bias", method].loc[repaired, "value"].abs() for method in ("due", "weighted"))
    assert (due < weighted).all() and (due < 0.6 * cells.loc["sd", "due"].loc[repaired, "value"]).all()
    assert cells.loc["coverage", "due"].loc[repaired, "value"].min() > 0.85
    coverage = cells.loc["coverage", "weighted"].groupby("configuration")["value"].min()
    warned = cells.loc["warned", "weighted"]["value"]
    assert coverage["tight"] < 0.5 and (warned[coverage < 0.85] > 0.5).all()
    assert warned["fixed schedule"] < 0.1
