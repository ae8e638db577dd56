"""Every fit, on a frame whose every column has a name that Python would refuse or change."""

import re

import numpy as np
import pytest

from nonignorable import datasets, dropout, joint, multistate, sampling, visits


def fit_visits(data, name, formula):
    return visits.fit(
        data, formula("log(pbb) ~ time"), subject=name["id"], time=name["time"], end=name["end"], lower=0.0,
        intensity=formula("first(log(pbb)):period + last(pbb)"), periods=[8.5], n_boot=5, seed=1,
    ).tidy()  # fmt: skip


def fit_sampling(data, name, formula):
    model = formula("first(adhd) + female")
    prevalence = {0: 0.05, 1: 0.05}
    design = sampling.Design(name["referred"], model=model, by=name["female"], prevalence=prevalence)
    options = {"subject": name["id"], "time": name["year"], "design": design, "random": formula("1 + year")}
    return sampling.fit(data, formula("adhd ~ year * female + I(1 * (year == 1))"), **options).tidy()


def fit_joint(data, name, formula):
    options = {"subject": name["id"], "time": name["t"], "duration": name["lifetime"], "event": name["died"]}
    return joint.fit(data, formula("y ~ 0 + log(t) + I(t - 1)"), **options).tidy()


def fit_multistate(data, name, formula):
    options = {"time": name["time"], "state": name["state"], "cluster": name["id"], "covariate": name["bmi"]}
    return multistate.fit(data, states=range(4), **options).intervals([40], at=30, n_boot=5, seed=1)


def fit_dropout(data, name, formula):
    options = {"subject": name["id"], "time": name["time"], "chains": 1, "draws": 20, "seed": 1}
    with pytest.warns(match="not converged"):
        return dropout.fit(data, formula("y ~ arm * time"), missing=formula("arm + b1 + last(y)"), **options).tidy()


FITS = {
    "pbb": fit_visits,
    "adhd": fit_sampling,
    "medfly": fit_joint,
    "periodontal": fit_multistate,
    "pediatric_aids": fit_dropout,
}


@pytest.mark.parametrize("stand_in", FITS)
def test_awkward_names_give_the_same_numbers(stand_in):
    data = datasets.load(stand_in)
    awkward = {column: f"{column}'s (µg/m²), a:b" for column in data}

    def quoted(formula):
        return re.sub(r"\w+", lambda word: f"`{awkward[word[0]]}`" if word[0] in awkward else word[0], formula)

    expected = FITS[stand_in](data, {column: column for column in data}, str)
    found = FITS[stand_in](data.rename(columns=awkward), awkward, quoted)
    np.testing.assert_allclose(found.select_dtypes("number"), expected.select_dtypes("number"), rtol=1e-9)
