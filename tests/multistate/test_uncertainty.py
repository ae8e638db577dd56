import numpy as np
import pandas as pd
import pytest

from nonignorable import DataError
from nonignorable.multistate.maths import smoothed_bootstrap
from nonignorable.multistate.paper import simulate
from tests.multistate.test_model import DATA, TIMES, fit

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")  # test_checks.py tests those


@pytest.mark.parametrize("rule", ["unit-free", "paper"])
def test_intervals_match_refitting_resampled_frames(rule):
    rng, result = np.random.default_rng(1), fit()
    b, clusters, draws = result.bandwidth, list(DATA.groupby("cluster").indices.values()), []
    g = b**0.8 if rule == "paper" else DATA["time"].std() ** 0.2 * b**0.8
    for _ in range(300):
        drawn = [clusters[i] for i in rng.integers(len(clusters), size=len(clusters))]
        time, state = (DATA[name].to_numpy()[np.concatenate(drawn)] for name in ("time", "state"))
        bound = -time.min() if rule == "paper" else (DATA["time"].min() - time) / g
        noise = np.full(len(time), -np.inf)
        while (again := noise < bound).any():
            noise[again] = rng.normal(size=again.sum())
        labels = np.repeat(np.arange(len(drawn)), [len(units) for units in drawn])
        resample = pd.DataFrame({"cluster": labels, "time": time + g * noise, "state": state})
        draws.append(fit(resample, bandwidth=b).occupation(TIMES).to_numpy())
    angles = np.arcsin(np.sqrt(draws)) - np.arcsin(np.sqrt(fit(bandwidth=g).occupation(TIMES).to_numpy()))
    margin = np.quantile(np.abs(angles), 0.75, axis=0)
    lower, upper = smoothed_bootstrap.limits(result.occupation(TIMES).to_numpy(), margin)
    ours = result.intervals(TIMES, rule=rule, level=0.5, n_boot=2000, seed=1)
    np.testing.assert_allclose(ours["upper"] - ours["lower"], (upper - lower).ravel(), rtol=0.18)


@pytest.mark.parametrize("of", ["occupation", "entry", "exit"])
def test_intervals_hold_their_estimate_for_any_number_of_threads(of):
    result = fit(covariate="z2")
    table = result.intervals(TIMES, at=1, of=of, n_boot=120, seed=3)
    pd.testing.assert_frame_equal(table, result.intervals(TIMES, at=1, of=of, n_boot=120, seed=3, n_jobs=2))
    np.testing.assert_array_equal(table["estimate"], np.ravel(getattr(result, of)(TIMES, at=1)))
    assert table.eval("0 <= lower <= estimate + 1e-12 and estimate - 1e-12 <= upper <= 1").all()


@pytest.mark.parametrize("covariate", ["z2", "z3", "z4"])
def test_the_statistic_is_the_mean_distance_between_the_curves(covariate):
    result, times = fit(covariate=covariate), np.quantile(DATA["time"], np.arange(0.01, 1, 0.02))
    x = (DATA if covariate == "z4" else DATA.drop_duplicates("cluster"))[covariate]
    values = [0, 1] if covariate == "z2" else x.quantile([0.1, 0.3, 0.5, 0.7, 0.9])
    distances = [(result.occupation(times, at=at) - result.occupation(times)).abs().mean() for at in values]
    table = result.test(n_boot=60, seed=1)
    np.testing.assert_allclose(table["statistic"], np.mean(distances, axis=0), atol=0.002)
    pd.testing.assert_frame_equal(table, result.test(n_boot=60, seed=1, n_jobs=2))


@pytest.mark.parametrize(("covariate", "place"), [("z2", 1), ("z3", 2), ("z4", 3)])
def test_a_strong_effect_is_found_and_an_idle_covariate_is_not(covariate, place):
    data = simulate.Design(n=150, beta=np.eye(5)[place], var_z=0.3).frame(np.random.default_rng(1))
    assert fit(data, covariate=covariate).test(n_boot=99, seed=1)["p"][3] == 0.01
    assert fit(data, covariate="z3" if covariate == "z2" else "z2").test(n_boot=99, seed=1)["p"][3] > 0.01


def test_resamples_that_miss_a_rare_level_are_counted():
    rare = DATA["cluster"].isin(DATA["cluster"].value_counts().index[:2])
    result = fit(DATA.assign(rare=rare), covariate="rare")
    with pytest.warns(UserWarning, match="resamples gave no value"):
        table = result.intervals(TIMES, at=True, n_boot=1000, seed=1)
    assert table["failed"].between(100, 165).all()  # both are missed with chance (58 / 60)^60 = 0.13
    assert np.isfinite(table["upper"]).all()
    with pytest.warns(UserWarning, match="resamples gave no value"):
        assert result.test(n_boot=1000, seed=1)["failed"].between(100, 170).all()


def test_what_cannot_be_resampled():
    with pytest.raises(DataError, match="one cluster"):
        fit(DATA.assign(cluster=1)).intervals(TIMES)
    with pytest.raises(DataError, match="not negative"):
        fit(DATA.eval("time = time - 1")).intervals(TIMES, rule="paper")
    parts = simulate.subclusters(np.random.default_rng(1))
    with pytest.raises(ValueError, match="no valid test"):
        fit(parts, covariate="fast", weighting="subcluster", subcluster="fast").test()
