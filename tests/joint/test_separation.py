"""Groups without events lose their own standard errors, and nobody else does."""

import numpy as np
import pytest

from nonignorable import ConvergenceWarning, joint
from nonignorable.joint.paper.clinic import Clinic

CLINIC = Clinic({"death": {"y1": 0.6, "arm": -0.5}}, "hazards", n=120)


def sited(names, **options):
    """The first two of the four sites have no events."""
    data = CLINIC.cohort(np.random.default_rng(1))
    site = np.select([data["id"] <= 5, data["id"] <= 10, data["id"] <= 60], names[:3], names[3])
    data = data.assign(site=site, event=data["event"] * (data["id"] > 10))
    with pytest.warns(ConvergenceWarning) as caught:
        result = joint.fit(data, **CLINIC.options | {"covariates": "arm + site", "check": False} | options)
    (warning,) = caught
    assert f"'site' is {names[0]!r}, {names[1]!r}" in str(warning.message)
    assert not result.converged
    return data, result


def without_errors(result):
    return result.tidy().query("se.isna()")["term"].tolist()


@pytest.mark.parametrize("options", [{}, {"link": "odds", "association": "value + value:arm"}])
def test_the_rest_is_the_fit_in_which_those_sites_were_never_at_risk(options):
    options = options | {"method": "carry_forward"}
    data, result = sited(["x", "y", "a", "b"], **options)
    assert without_errors(result) == ["site[T.x]", "site[T.y]"]
    limit = joint.fit(data.query("id > 10"), **CLINIC.options | {"covariates": "arm + site", "check": False} | options)
    np.testing.assert_allclose(
        result.tidy().dropna(subset="se")[["estimate", "se"]], limit.tidy()[["estimate", "se"]], rtol=2e-3
    )


@pytest.mark.parametrize("options", [{}, {"association": "value + value:arm"}])
def test_a_reference_site_without_events_changes_no_other_error(options):
    _, usual = sited(["x", "y", "a", "b"], **options)
    _, result = sited(["a", "b", "x", "y"], **options)
    assert without_errors(result) == ["site[T.b]", "site[T.x]", "site[T.y]", "log(alpha1)"]
    ours, theirs = (
        each.tidy().set_index("term").loc[["y1", "arm", "time"], ["estimate", "se"]] for each in (result, usual)
    )
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_a_forecast_for_such_a_site_has_no_useful_limits():
    _, result = sited(["x", "y", "a", "b"])
    curves = result.curves(5, by="site").query("state == 'survival'").set_index("group")
    assert curves["lower"]["x"] < 0.01
    assert curves["upper"]["a"] - curves["lower"]["a"] < 0.35
