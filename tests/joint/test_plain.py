"""The readable file is a second implementation of `fit`, and gives the numbers of the chapter's case by hand."""

import numpy as np
import pytest
from scipy import optimize, stats

from nonignorable.joint import plain
from tests.joint.helpers import cohort, fit, numbers

BY_HAND = plain.Parameters(-np.log(2), np.array([]), 0, 0, gamma=np.array([3.0]), A=np.eye(1), sigma2=1)


def arrays_of(data):
    people = data.groupby("id").first()
    readings = {"subject": data["id"] - 1, "t": data["time"], "y": data["marker"]}
    return {**readings, "V": people["duration"], "delta": people["event"], "z": people[["z1"]]}


@pytest.mark.parametrize("link", ["odds", "hazards"])
def test_it_equals_fit(link):
    data = cohort(3, n=80, link=link).assign(z1=lambda d: 60 + 10 * d["z1"], marker=lambda d: 100 * d["marker"])
    result = fit(data, link=link, check=False)
    found, loglik = plain.joint_model(**arrays_of(data), link=link, nodes=7)
    estimate, se = np.transpose(list(found.values()))
    estimate[2] *= 1 if link == "odds" else -1  # the Weibull's alpha1 is a time, not a rate
    assert loglik == pytest.approx(result.loglik, abs=80 * 5e-5)  # what fit allows its integrals for each subject
    assert np.abs((estimate - numbers(result)[:, 0]) / se).max() < 0.01
    np.testing.assert_allclose(se, numbers(result)[:, 1], rtol=0.01)


@pytest.mark.parametrize(
    ("delta", "g", "average"), [(1, [1 / 72, 1 / 64, 1 / 72], 13 / 864), (0, [1 / 3, 1 / 2, 2 / 3], 1 / 2)]
)
def test_the_chapters_case_by_hand(delta, g, average):
    data = plain.arrange([0, 0], t=[0, 4], y=[3, 6], V=[16], delta=[delta], z=[], w=lambda t: [t**0])
    m, root_C = plain.posterior(data, BY_HAND)
    assert [m.item(), root_C.item() ** 2] == pytest.approx([1, 1 / 3])
    assert plain.follow_up_likelihood(np.array([[[0, 1, 2]]]), data, BY_HAND, "odds", 6)[0] == pytest.approx(g)
    of_readings = np.exp(-3) / (2 * np.pi * np.sqrt(3))
    assert plain.log_likelihood(data, BY_HAND, "odds", nodes=3) == pytest.approx(np.log(of_readings * average))


@pytest.mark.parametrize("A", [[[1.0, 0], [-0.01, 0.02]], [[1.0, 0], [-0.01, 0]]], ids=["full rank", "singular"])
def test_the_readings_have_scipys_normal_density_in_any_order(A):
    rows = cohort(n=6).sample(frac=1, random_state=0)
    data = plain.arrange(**arrays_of(rows), w=plain.straight_line)
    theta = BY_HAND._replace(gamma=np.array([4, -0.1]), A=np.array(A), sigma2=0.6)
    wanted = []
    for _, own in rows.groupby("id"):
        W = np.column_stack([np.ones(len(own)), own["time"]])
        covariance = W @ theta.A @ theta.A.T @ W.T + 0.6 * np.eye(len(own))
        wanted.append(stats.multivariate_normal.logpdf(own["marker"], W @ theta.gamma, covariance))
    assert plain.log_density_of_readings(data, theta, plain.posterior(data, theta)[0]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("link", lambda _: "odd", "'odds' or 'hazards', not 'odd'"),
        ("nodes", lambda _: 0, "at least 1"),
        ("subject", lambda subject: subject + 1, "counting from 0 to 29"),
        ("y", lambda y: y.where(y > 3), "y has a missing"),
        ("t", lambda t: t[1:], "every reading"),
        ("z", lambda z: z.T, "every subject"),
        ("z", lambda z: 0 * z, "must vary"),
        ("delta", lambda delta: delta + 1, "1 for a death"),
        ("delta", lambda delta: 0 * delta, "no death"),
        ("V", lambda V: -V, "negative"),
        ("x", lambda _: lambda t: [np.where(t > 0, t, np.inf)], "terms must be finite"),
    ],
)
def test_it_refuses_bad_input(name, spoil, message):
    arguments = arrays_of(cohort(n=30))
    arguments[name] = spoil(arguments.get(name))
    with pytest.raises(ValueError, match=message):
        plain.joint_model(**arguments)


def test_it_reports_a_search_that_stopped_short(monkeypatch):
    def hurried(function, start, **_):
        return optimize.minimize(function, start, options={"maxiter": 2})

    monkeypatch.setattr(plain, "minimize", hurried)
    with pytest.raises(RuntimeError, match="search for the maximum failed"):
        plain.joint_model(**arrays_of(cohort(n=30)), nodes=3)


@pytest.mark.parametrize("fault", ["a group without deaths", "a covariate given twice"])
def test_it_reports_a_likelihood_without_a_peak(fault):
    arguments = arrays_of(cohort(n=40))
    if fault == "a group without deaths":
        arguments["delta"] = arguments["delta"] * arguments["z"]["z1"]
    else:
        arguments["z"] = np.tile(arguments["z"], 2)
    with pytest.raises(RuntimeError, match="no peak"):
        plain.joint_model(**arguments, nodes=3)
