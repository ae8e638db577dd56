import numpy as np
import pandas as pd
import pytest

from nonignorable import multistate
from nonignorable.multistate import plain
from nonignorable.multistate.paper.ordinary import Survey
from nonignorable.multistate.plain import occupation_probabilities
from tests.multistate.test_direct import TIMES, fit


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")  # the intervals rest on few clusters
@pytest.mark.parametrize(("branches", "at", "n_boot"), [(False, None, 100), (True, 0.3, 2)])
def test_it_equals_fit(branches, at, n_boot):
    survey = Survey(n=80, size=4, ages="by unit", informative=1, branches=branches)
    data = survey.frame(np.random.default_rng(1))
    result = fit(data, states=survey.states, covariate="noise", method="product")
    given = {} if at is None else {"x": data["noise"], "at": at, "h": result.covariate_bandwidth}
    arrays = data["time"], data["state"], data["cluster"], [-1, 0, 0 if branches else 1]
    p, lower, upper = occupation_probabilities(*arrays, TIMES, result.bandwidth, **given, n_boot=n_boot, seed=1)
    np.testing.assert_allclose(p, result.occupation(TIMES, at=at), atol=2e-4)
    if at is None:
        widths = result.intervals(TIMES, n_boot=2000, seed=1).eval("upper - lower")
        assert (upper - lower).mean() == pytest.approx(widths.mean(), rel=0.15)  # other resamples


CHAIN = [-1, 0, 1]
BY_HAND = pd.DataFrame(
    {"id": list("AAAABBBBCDD"), "time": [1.0] * 4 + [2.0] * 5 + [3.0] * 2, "state": [0, 0, 0, 1, 0, 0, 1, 1, 1, 0, 2]}
)


def test_the_chapter_s_case_by_hand():
    t, s = BY_HAND["time"].to_numpy(), BY_HAND["state"].to_numpy()
    times = np.array([1.0, 2.0, 3.0])
    v = plain.cluster_weights(BY_HAND["id"])
    at_risk = plain.local_average(np.eye(3)[s], t, v, times, b=0.05)
    entered = plain.local_average(plain.staircase(plain.has_entered(s, CHAIN), t, v), t, v, times, b=0.05)
    start = [[3 / 4, 1 / 4, 0], [1 / 3, 2 / 3, 0]]
    assert np.allclose(at_risk, [[3 / 4, 1 / 4, 0], [1 / 4, 3 / 4, 0], [1 / 2, 0, 1 / 2]])
    assert np.allclose(entered, [[1, 1 / 4, 0], [1, 2 / 3, 0], [1, 2 / 3, 1 / 2]])
    assert np.allclose(plain.direct_estimate(entered, CHAIN), [*start, [1 / 3, 1 / 6, 1 / 2]])
    assert np.allclose(plain.product_integral(entered, at_risk, CHAIN), [*start, [1 / 3, 2 / 9, 4 / 9]])


def test_the_direct_estimate_of_a_chain_equals_fit():
    data = Survey(n=80, size=4, informative=1).frame(np.random.default_rng(1))
    result = multistate.fit(
        data, time="time", state="state", cluster="cluster", states=[0, 1, 2], method="direct", check=False
    )
    t, v = data["time"].to_numpy(), plain.cluster_weights(data["cluster"])
    stairs = plain.staircase(plain.has_entered(data["state"].to_numpy(), CHAIN), t, v)
    entered = plain.local_average(stairs, t, v, np.asarray(TIMES), result.bandwidth)
    np.testing.assert_allclose(plain.direct_estimate(entered, CHAIN), result.occupation(TIMES), atol=2e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parent": [-1, 2, 0]}, "needs a parent"),
        ({"s": BY_HAND["state"] - 1}, "from 0 to 2"),
        ({"s": BY_HAND["state"] / 2}, "whole number"),
        ({"cluster": ["A"]}, "one entry for each unit"),
        ({"t": np.ones(11)}, "not all the same"),
        ({"b": 0}, "must be positive"),
        ({"at": 1.0}, "give x, at"),
        ({"x": np.arange(11), "at": 1.0}, "give x, at"),
    ],
)
def test_it_refuses_impossible_input(change, message):
    given = {"t": BY_HAND["time"], "s": BY_HAND["state"], "cluster": BY_HAND["id"], "parent": CHAIN, "b": 0.5}
    with pytest.raises(ValueError, match=message):
        occupation_probabilities(**(given | change), times=[2])
