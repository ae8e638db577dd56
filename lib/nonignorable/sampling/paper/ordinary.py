"""The default fit on designs that no paper used: is it right, or does it say that it is not?"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from nonignorable.sampling import Design, fit
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch

# Every number in this file is our own choice.
TRUTH = {"t": 0.2, "arm": 0.5}
_INTERCEPTS = {"binomial": (-3.0, 1.8), "poisson": (-0.7, 0.7), "gaussian": (0.0, 1.0)}  # the intercept and its SD
_SELECTION = {"binomial": (-3, 2.5), "poisson": (-3.5, 0.4), "gaussian": (-3, 1)}  # z's intercept and slope
_N_VISITS = 6
_REGISTRY = 50_000  # subjects
_COHORT_OVER_STRATUM = 20  # otherwise, the cohort is this many times the number sampled at each level
_SHARE_OFF_SCHEDULE = 0.3
_LARGEST_SHIFT = 0.45  # of a visit that is off its schedule
_CUTS = (-0.5, 2.0)  # of the mean outcome
_CUT_RATES = (0.25, 0.05, 0.25)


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
    size = _REGISTRY if registry else _COHORT_OVER_STRATUM * each
    arm = (rng.random(size) < treated).astype(int)
    t = _times(rng, size, heaped)
    trait = rng.exponential(size=size) - 1 if skewed else rng.normal(size=size)
    intercept, sd = _INTERCEPTS[family]
    eta = intercept + TRUTH["t"] * t + TRUTH["arm"] * arm[:, None] + sd * trait[:, None]
    eta += slope * rng.normal(size=(size, 1)) * t
    weeks = rng.choice([1, 2, 4], t.shape)
    y = _outcomes(rng, eta, weeks, family, noise)

    selection_intercept, on_first_outcome = _SELECTION[family]
    log_odds = selection_intercept + on_first_outcome * y[:, 0]
    causes = {"second": y[:, 1], "arm": arm, "trait": trait}
    for name, effect in (selects or {}).items():
        log_odds += effect * causes[name]
    z = (rng.random(size) < expit(log_odds)).astype(int)

    group = arm if registry else np.zeros(size, dtype=int)
    sampled, counts = _sample_strata(rng, z, group, each, willingness=np.exp(keen * z * trait))
    design = Design("z", by="arm", cohort=counts) if registry else Design("z", cohort=counts[0])
    if cut:  # this sample takes the place of the one above
        design = Design.from_cuts("mean(y)", _CUTS, _CUT_RATES)
        rate = np.take(_CUT_RATES, np.searchsorted(_CUTS, y.mean(axis=1)))
        sampled = np.flatnonzero(rng.random(size) < rate)

    leaves_after = (y > 0) & (rng.random(t.shape) < leaving)
    is_seen = np.ones(t.shape, dtype=bool)
    is_seen[:, 1:] = leaves_after.cumsum(axis=1)[:, :-1] == 0
    number, visit = np.nonzero(is_seen[sampled])
    subject = sampled[number]
    data = pd.DataFrame(
        {
            "id": number + 1,
            "t": t[subject, visit],
            "arm": arm[subject],
            "weeks": weeks[subject, visit],
            "z": z[subject],
            "y": y[subject, visit],
        }
    )
    if noise == "999":
        data.loc[rng.integers(len(data)), "y"] = 999
    return data, design


def _times(rng: np.random.Generator, size: int, heaped: bool) -> np.ndarray:
    """By subject and visit. If they are ``heaped``, most later visits are on schedule, and the rest early or late."""
    t = np.tile(np.arange(_N_VISITS, dtype=float), (size, 1))
    if heaped:
        shape = (size, _N_VISITS - 1)
        is_off_schedule = rng.random(shape) < _SHARE_OFF_SCHEDULE
        shifts = rng.uniform(-_LARGEST_SHIFT, _LARGEST_SHIFT, shape).round(1)
        t[:, 1:] += np.where(is_off_schedule, shifts, 0)
    return t


def _outcomes(rng: np.random.Generator, eta: np.ndarray, weeks: np.ndarray, family: str, noise: str) -> np.ndarray:
    """Outcomes with the linear predictor ``eta``. The noise "gamma" overdisperses counts, and "t" has heavy tails."""
    if family == "binomial":
        return (rng.random(eta.shape) < expit(eta)).astype(float)
    if family == "poisson":
        frailty = rng.gamma(2, 0.5, eta.shape) if noise == "gamma" else 1
        return rng.poisson(weeks * np.exp(eta) * frailty).astype(float)
    if noise == "t":
        return eta + rng.standard_t(3, eta.shape) / np.sqrt(3)  # scaled to a variance of 1
    return eta + rng.normal(size=eta.shape)


def _sample_strata(
    rng: np.random.Generator, z: np.ndarray, group: np.ndarray, each: int, willingness: np.ndarray
) -> tuple[np.ndarray, dict[int, dict[int, int]]]:
    """``each`` subjects at each level of z, shared equally between the groups, and the counts by group and level."""
    n_groups = group.max() + 1
    drawn = []
    counts: dict[int, dict[int, int]] = {}
    for number in range(n_groups):
        counts[number] = {}
        for level in (0, 1):
            stratum = np.flatnonzero((group == number) & (z == level))
            counts[number][level] = len(stratum)
            chances = willingness[stratum] / willingness[stratum].sum()
            drawn.append(rng.choice(stratum, min(each // n_groups, len(stratum)), replace=False, p=chances))
    return np.concatenate(drawn), counts


def _replicate(rng: np.random.Generator, *, kind: str, **settings: Any) -> dict[Key, float]:
    data, design = generate(rng, **settings)
    family = settings.get("family", "binomial")
    formula = "y ~ t + arm + offset(log(weeks))" if family == "poisson" else "y ~ t + arm"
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
