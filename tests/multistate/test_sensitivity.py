import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from nonignorable import DataError
from nonignorable.multistate.paper.ordinary import lost_teeth, lost_teeth_truth
from tests.multistate.test_direct import DATA, TIMES, fit

QUICK = {"n_boot": 20, "seed": 1}


def test_weights_do_not_restore_lost_teeth_and_the_true_share_does():
    result = fit(lost_teeth(np.random.default_rng(1), 4000), states=[0, 1])
    table = result.sweep([0, 0.5, 1], full_size=28, lost_state=1, times=[60], **QUICK).query("state == 1")
    assert list(table) == ["share", "time", "state", "estimate", "lower", "upper", "failed"]
    assert table["estimate"].iloc[-1] == pytest.approx(lost_teeth_truth(60.0), abs=0.03)
    assert table["estimate"].iloc[0] < result.occupation([60])[1].item() < 0.45


@pytest.mark.parametrize("weighting", ["cluster", "none"])
def test_a_case_by_hand(weighting):
    """Each has lost half of four units. The other lost ones are like those that remain, but short of state 2."""
    teeth = pd.DataFrame({"cluster": list("AABB"), "time": [1, 1, 2, 2], "state": [0, 1, 1, 2]})
    result = fit(teeth, bandwidth=0.01, weighting=weighting)
    table = result.sweep([0, 0.5], full_size=4, lost_state=2, times=[1, 2], **QUICK)
    expected = [[4, 4, 0], [0, 6, 2], [3, 3, 2], [0, 4, 4]]
    np.testing.assert_allclose(table["estimate"], np.ravel(expected) / 8, atol=1e-9)


@pytest.mark.parametrize("method", ["direct", "product"])
def test_a_share_of_one_is_the_fit_with_the_lost_units_as_rows_and_no_loss_changes_nothing(method):
    options, sizes = {"covariate": "group", "method": method, "bandwidth": 5}, DATA.groupby("cluster").size()
    lost = DATA.drop_duplicates("cluster").assign(state=2, n=25 - sizes.to_numpy())
    whole, result = fit(pd.concat([DATA.assign(n=1), lost]), counts="n", **options), fit(**options)
    found = result.sweep([1], full_size=25, lost_state=2, times=TIMES, at=1, **QUICK)
    np.testing.assert_allclose(found["estimate"], np.ravel(whole.occupation(TIMES, at=1)), atol=1e-9)
    unchanged = result.sweep([0.3], full_size=sizes, lost_state=2, times=TIMES, **QUICK)
    pd.testing.assert_frame_equal(unchanged.drop(columns="share"), result.intervals(TIMES, **QUICK))


def molars_lost_more_often(n):
    """Mouths of six molars and six other teeth, and those that remain. Every lost tooth was diseased."""
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(n), 12)
    whole = pd.DataFrame({"cluster": cluster, "time": rng.uniform(20, 70, n)[cluster], "molar": np.tile([0, 1], 6 * n)})
    whole["state"] = 1 * (rng.random(12 * n) < expit((whole["time"] - 45) / 10 + 0.5 * whole["molar"] - 1.2))
    chance = whole["state"] * np.where(whole["molar"], 0.9, 0.1) * whole["cluster"].duplicated()
    return whole, whole[rng.random(12 * n) >= chance]


@pytest.mark.parametrize("weighting", ["cluster", "none"])
@pytest.mark.parametrize("at", [0, 1])
def test_counting_lost_units_by_level_restores_each_levels_curve(at, weighting):
    whole, remaining = molars_lost_more_often(3000)
    assert (remaining.groupby("cluster")["molar"].sum() == 0).any()  # some mouths have no molar left
    options = {"states": [0, 1], "covariate": "molar", "weighting": weighting, "bandwidth": 2, "check": False}
    table = fit(remaining, **options).sweep(
        [0, 1], full_size=12, full_size_at=6, lost_state=1, times=50, at=at, **QUICK
    )
    least, most = table.query("state == 1")["estimate"]
    assert most == pytest.approx(fit(whole, **options).occupation(50, at=at)[1].item(), abs=1e-9)
    assert least < most == pytest.approx(expit(-0.7 + 0.5 * at), abs=0.03)


def test_the_plot_has_a_line_for_each_time():
    ax = fit().plot_sweep(shares=[0, 1], full_size=25, lost_state=2, times=TIMES, **QUICK)
    assert ax.get_legend_handles_labels()[1] == ["time = 40", "time = 60", "remaining units"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"full_size": 10}, DataError, "more units than full_size"),
        ({"full_size": {0: 30}}, DataError, "no number for the clusters"),
        ({"full_size": "teeth"}, ValueError, "must be a number"),
        ({"shares": [0, 50]}, ValueError, "from 0 to 1"),
        ({"lost_state": 0}, ValueError, "Every unit starts in 0"),
        ({"lost_state": 9}, ValueError, "no state 9"),
    ],
)
def test_bad_requests(options, error, message):
    with pytest.raises(error, match=message):
        fit().sweep(**{"full_size": 25, "lost_state": 2, **options})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"at": 1}, ValueError, "Give full_size_at"),
        ({"full_size_at": 6}, ValueError, "Name it in at"),
        ({"at": 1, "full_size_at": 3}, DataError, "more units than full_size_at"),
        ({"at": 1, "full_size_at": 9}, DataError, "than by full_size they lost in all"),
    ],
)
def test_the_covariate_of_lost_units_is_never_guessed(options, error, message):
    result = fit(molars_lost_more_often(100)[1], states=[0, 1], covariate="molar", check=False)
    with pytest.raises(error, match=message):
        result.sweep(full_size=12, lost_state=1, **options)


def test_independent_units_have_none_to_lose():
    with pytest.raises(ValueError, match="Fit with cluster"):
        fit(cluster=None).sweep(full_size=25, lost_state=2)
