"""The functions to copy give the chapter's numbers, agree with brute force, and equal the library."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nonignorable import sampling
from nonignorable.sampling import plain
from nonignorable.sampling.paper import simulate

TWELVE = {
    "y": [0, 0, 0, 1, 1, 0] + [0, 1] + [1, 0] * 2 + [1, 1] * 6,
    "x": [[0], [1]] * 12,
    "w": None,
    "subject": np.repeat(range(12), 2),
    "z": [0] * 6 + [1] * 18,
    "cohort": (12, 9),
}


def test_the_case_by_hand():
    fit = plain.corrected_fit(**TWELVE)
    assert_allclose(np.exp(fit["estimate"]), [3 / 2, 1 / 8, 16], rtol=1e-5)
    assert_allclose(plain.chance_sampled(fit["estimate"][1:], np.array([1 / 4, 1])), [1 / 3, 3 / 4], rtol=1e-5)
    assert fit["se"][2] == pytest.approx(np.sqrt(1 / 2 + 1 + 1 + 1 / 8), rel=1e-3)  # Woolf's, for the table of z by y1


def test_the_records_can_keep_gamma_finite_when_everyone_with_a_first_event_is_referred():
    data, cohort = simulate.intercepts(np.random.default_rng(1086))  # one of the rare seeds with that empty cell
    assert data.query("t == 1 and y == 1")["z"].all()
    arrays = (data["y"], data[["t", "x_bin"]], None, data["id"], data["z"])
    fit = plain.corrected_fit(*arrays, [cohort[0], cohort[1]])
    assert abs(fit["estimate"][-1] - 3) < 2 * fit["se"][-1] < 2


def test_the_recursion_equals_a_list_of_the_records():
    odds = np.random.default_rng(0).lognormal(size=(6, 5))
    listed = [sum(np.prod(events) for events in combinations(row, s)) for s, row in enumerate(odds)]
    assert_allclose(plain.sum_over_records(odds, np.arange(6)), listed)


@pytest.mark.parametrize(("random", "larger"), [("1", 1), ("1", 5), ("1 + t", 1), (None, 1)])
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_plain_equals_fit(random, larger):
    rng = np.random.default_rng(3)
    data, cohort = simulate.slopes(rng, size=800, span=3, sd=2)
    data = data[data["t"] <= rng.uniform(0, 9, data["id"].max() + 1)[data["id"]]]  # some leave early
    cohort = {level: larger * count for level, count in cohort.items()}
    common = {"subject": "id", "time": "t", "design": sampling.Design("z", cohort=cohort), "check": False}
    if random:
        fit = sampling.fit(data, "y ~ t + group", random=random, **common)
        x = data.assign(one=1)[["one", "t", "group"]].to_numpy()
        w = x[:, : 1 + ("t" in random)]
    else:
        fit = sampling.fit(data, "y ~ t", method="conditional", **common)
        x = data[["t"]].to_numpy()
        w = None
    copied = plain.corrected_fit(data["y"], x, w, data["id"], data["z"], list(cohort.values()))
    table = fit.tidy()
    shared = [*range(x.shape[1]), -2, -1]
    assert_allclose(copied["estimate"][shared], table["estimate"].iloc[shared], atol=2e-3)
    assert_allclose(copied["se"][shared], table["se"].iloc[shared], rtol=5e-3)
    if random:
        sds = table[table["term"].str.startswith("sd")]["estimate"]
        assert_allclose(np.sqrt(np.diag(copied["Sigma"])), sds, atol=3e-3)
        assert copied["loglik"] == pytest.approx(fit.loglik, abs=5e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": [2, *TWELVE["y"][1:]]}, "0 or 1"),
        ({"z": [2] * 6 + [1] * 18}, "0 or 1"),
        ({"z": [1] * 24}, "with z = 0 and with z = 1"),
        ({"x": [np.nan] + [1] * 23}, "x must have a finite value"),
        ({"x": np.ones(24)}, "vary within subjects"),
        ({"w": np.ones((24, 3))}, "one or two columns"),
        ({"subject": np.tile(range(12), 2)}, "must be together"),
        ({"w": np.ones(24), "cohort": (9, 0.5)}, "those sampled included"),
    ],
)
def test_impossible_input_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        plain.corrected_fit(**TWELVE | change)


@pytest.mark.parametrize(
    "change",
    [{"z": [0] * 4 + [1] * 20}, {"x": TWELVE["y"]}],
    ids=["everyone with a first event is referred", "a term predicts the outcome perfectly"],
)
def test_an_infinite_estimate_is_reported(change):
    with pytest.raises(RuntimeError, match="No convergence"):
        plain.corrected_fit(**TWELVE | change)
