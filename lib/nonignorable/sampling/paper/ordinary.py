"""The default fit on designs that no paper used: is it right, or does it say that it is not?"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from nonignorable.sampling import Design, fit
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch

TRUTH = {"t": 0.2, "arm": 0.5}
_INTERCEPTS = {"binomial": (-3.0, 1.8), "poisson": (-0.7, 0.7), "gaussian": (0.0, 1.0)}  # the intercept and its SD


def generate(
    rng: np.random.Generator,
    *,
    family: str = "binomial",
    each: int = 150,
    treated: float = 0.5,
    heaped: bool = False,
    leaving: float = 0.0,
    slope: float = 0.0,
    skewed: bool = False,
    noise: str = "",
    selects: dict[str, float] | None = None,
    registry: bool = False,
    cut: bool = False,
    keen: float = 0.0,
) -> tuple[pd.DataFrame, Design]:
    """Six visits of ``each`` subjects at each level of z, and their design.

    By default z depends on the first outcome. ``selects`` adds to its log odds the ``second`` outcome, the ``arm`` or
    the random intercept (``trait``). ``slope`` is the SD of a random slope, and ``leaving`` the chance of dropping out
    after an event. ``registry`` samples within arms of a cohort of 50,000, and ``cut`` on the mean outcome. With
    ``keen`` those with a high random intercept are likelier to join.
    """
    size, (level, sd), selects = 50_000 if registry else 20 * each, _INTERCEPTS[family], selects or {}
    t, arm = np.tile(np.arange(6.0), (size, 1)), 1 * (rng.random((size, 1)) < treated)
    if heaped:  # most come on schedule, and the rest early or late
        t[:, 1:] += (rng.random((size, 5)) < 0.3) * rng.uniform(-0.45, 0.45, (size, 5)).round(1)
    u = rng.exponential(size=(size, 1)) - 1 if skewed else rng.normal(size=(size, 1))
    eta = level + TRUTH["t"] * t + TRUTH["arm"] * arm + sd * u + slope * rng.normal(size=(size, 1)) * t
    weeks = rng.choice([1, 2, 4], t.shape)
    if family == "binomial":
        y = 1.0 * (rng.random(t.shape) < expit(eta))
        logit = -3 + 2.5 * y[:, 0]
    elif family == "poisson":
        y = 1.0 * rng.poisson(weeks * np.exp(eta) * (rng.gamma(2, 0.5, t.shape) if noise == "gamma" else 1))
        logit = -3.5 + 0.4 * y[:, 0]
    else:
        y = eta + (rng.standard_t(3, t.shape) / np.sqrt(3) if noise == "t" else rng.normal(size=t.shape))
        logit = -3 + y[:, 0]
    others = {"second": y[:, 1], "arm": arm[:, 0], "trait": u[:, 0]}
    z = 1 * (rng.random(size) < expit(logit + sum(effect * others[name] for name, effect in selects.items())))

    group, who = arm[:, 0] * registry, []
    counts = {g: dict(enumerate(np.bincount(z[group == g]).tolist())) for g in range(1 + registry)}
    for g, k in np.ndindex(len(counts), 2):
        pool = np.flatnonzero((group == g) & (z == k))
        will = np.exp(keen * k * u[pool, 0])
        who += [*rng.choice(pool, min(each // len(counts), len(pool)), replace=False, p=will / will.sum())]
    design = Design("z", by="arm", cohort=counts) if registry else Design("z", cohort=counts[0])
    if cut:
        design = Design.from_cuts("mean(y)", [-0.5, 2.0], [0.25, 0.05, 0.25])
        who = [*np.flatnonzero(rng.random(size) < np.where(abs(y.mean(axis=1) - 0.75) > 1.25, 0.25, 0.05))]

    stays = np.cumsum((y > 0) & (rng.random(t.shape) < leaving), axis=1) == 0
    subject, visit = np.nonzero(np.column_stack([np.ones(size, dtype=bool), stays[:, :-1]])[who])
    i = np.array(who)[subject]
    columns = {"t": t[i, visit], "arm": arm[i, 0], "weeks": weeks[i, visit], "z": z[i], "y": y[i, visit]}
    data = pd.DataFrame({"id": subject + 1, **columns})
    if noise == "999":
        data.loc[rng.integers(len(data)), "y"] = 999
    return data, design


def _replicate(rng: np.random.Generator, *, kind: str, **settings: Any) -> dict[Key, float]:
    (data, design), family = generate(rng, **settings), settings.get("family", "binomial")
    formula = "y ~ t + arm" + " + offset(log(weeks))" * (family == "poisson")
    result, warned = watch(lambda: fit(data, formula, subject="id", time="t", design=design, family=family))
    table = result.tidy().query("part == 'outcome'").set_index("term")[["estimate", "lower", "upper"]]
    return score({term: tuple(table.loc[term]) for term in TRUTH}, TRUTH, warned)


STUDY = Study(
    name="sampling-ordinary",
    title="The default fit on ordinary designs that the paper did not use (our designs)",
    seed=20148,
    replicates=200,
    chunk=200,
    configurations={
        "80 subjects": {"kind": "correct", "each": 40},
        "heaped times, unequal arms": {"kind": "correct", "heaped": True, "treated": 0.15},
        "dropout after an event": {"kind": "correct", "leaving": 0.3},
        "a registry counted by arm": {"kind": "correct", "registry": True, "selects": {"arm": 0.5}},
        "counts over unequal exposure": {"kind": "correct", "family": "poisson"},
        "normal outcome": {"kind": "correct", "family": "gaussian"},
        "normal, cut on the mean": {"kind": "correct", "family": "gaussian", "cut": True},
        "random slope": {"kind": "wrong", "slope": 0.5},
        "second outcome selects": {"kind": "wrong", "selects": {"second": 1.5}},
        "arm selects": {"kind": "wrong", "selects": {"arm": 1.0}},
        "lasting trait selects": {"kind": "wrong", "selects": {"trait": 0.8}},
        "skewed intercept": {"kind": "wrong", "skewed": True},
        "overdispersed counts": {"kind": "wrong", "family": "poisson", "noise": "gamma"},
        "normal, one outcome of 999": {"kind": "wrong", "family": "gaussian", "noise": "999"},
        "normal, heavy tails, cut": {"kind": "wrong", "family": "gaussian", "noise": "t", "cut": True},
        "normal, skewed intercept, cut": {"kind": "wrong", "family": "gaussian", "skewed": True, "cut": True},
        "the worst affected join": {"kind": "uncheckable", "keen": 0.7},
    },
    replicate=_replicate,
    summarise=averages,
)
