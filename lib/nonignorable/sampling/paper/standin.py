"""A synthetic stand-in for the ADHD study, drawn from the random-slope column of Table 3 in Neuhaus et al. (2014)."""

import numpy as np
import pandas as pd
from scipy.special import expit

NAME = "adhd"
SEED = 1

_YEARS = np.array([1, 2, 3, 4, 6, 7, 8, 9])
_SAMPLE = {(0, 0): 96, (0, 1): 113, (1, 0): 21, (1, 1): 25}  # the study's numbers of children, by female and referred

# The random effects of Table 3, which gives each SD as its log. The slope is on the year less 5.
_SD_INTERCEPT = np.exp(1.0)
_SD_SLOPE = np.exp(-1.03)
_CORRELATION = -0.32
_MIDDLE_YEAR = 5

# These are our own choices.
_POPULATION = 20_000
_SHARE_FEMALE = 0.2
_ETHNIC_SHARES = [0.64, 0.30, 0.06]  # white, African American and other
_CHANCE_OF_LEAVING = 0.03  # after each visit


def generate(seed: int | np.random.Generator = SEED) -> pd.DataFrame:
    """The stand-in. The shares of girls and of ethnic groups, and the 3% who leave after each visit, are ours."""
    rng = np.random.default_rng(seed)
    female = rng.random((_POPULATION, 1)) < _SHARE_FEMALE
    ethnicity = rng.choice(3, (_POPULATION, 1), p=_ETHNIC_SHARES)
    african = ethnicity == 1
    other = ethnicity == 2

    u0, u1 = rng.normal(size=(2, _POPULATION, 1))
    random_intercept = _SD_INTERCEPT * u0
    random_slope = _SD_SLOPE * (_CORRELATION * u0 + np.sqrt(1 - _CORRELATION**2) * u1)

    # The coefficients are those of Table 3.
    level = -2.59 + 0.03 * female + 0.18 * african + 1.13 * other + random_intercept
    trend = (-0.01 - 0.16 * female + 0.25 * african) * _YEARS + random_slope * (_YEARS - _MIDDLE_YEAR)
    early_visits = -3.55 * (_YEARS == 1) - 0.77 * (_YEARS == 2)
    adhd = rng.random(trend.shape) < expit(level + trend + early_visits)
    referred = rng.random(_POPULATION) < expit(-5.46 + 6.53 * adhd[:, 0])

    drawn = []
    for (is_girl, is_referred), size in _SAMPLE.items():
        stratum = np.flatnonzero((female[:, 0] == is_girl) & (referred == is_referred))
        drawn.append(rng.choice(stratum, size, replace=False))
    children = rng.permutation(np.concatenate(drawn))

    n_visits = rng.geometric(_CHANCE_OF_LEAVING, (len(children), 1))
    number, visit = np.nonzero(np.arange(len(_YEARS)) < n_visits)
    child = children[number]
    columns = {
        "id": number + 1,
        "year": _YEARS[visit],
        "adhd": adhd[child, visit],
        "referred": referred[child],
        "female": female[child, 0],
        "african": african[child, 0],
        "other": other[child, 0],
    }
    return pd.DataFrame(columns).astype("int64")
