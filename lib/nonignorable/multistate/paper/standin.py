"""A synthetic stand-in for the periodontal study, tuned to the summaries in Lan et al. (2017), section 4.

The coefficients in this file were chosen so that the data resemble those summaries. They are estimates of nothing.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, expit, ndtri

NAME = "periodontal"
SEED = 1
STATES = ["healthy", "slight", "moderate", "severe"]

_PAIRS = 144  # of patients, since the study had 288
# Rough ages at eruption, from the central incisor to the second molar, in the upper jaw and then the lower.
_ERUPTION = np.repeat([7.5, 8.5, 11.5, 10.5, 11, 6.5, 12.5, 6.5, 7.5, 9.5, 11, 11.5, 6.5, 12], 2)
_SITES = 6  # on each tooth
_DRAWS = 50_000  # of sites, for the truth
_SHARES = {"female": 0.76, "smoker": 0.31, "hba1c": 0.41}  # of the patients
_HIGH_BMI = 40  # from here on, severe disease rises faster in old teeth


def generate(seed: int | np.random.Generator = SEED) -> pd.DataFrame:
    """The stand-in. Patients come in pairs with opposite frailties, so it is no use for studying a test's size."""
    rng = np.random.default_rng(seed)
    patients = _patients(rng)
    half = rng.normal(size=(3, _PAIRS))
    frailties = np.hstack([half, -half])  # three kinds by patients. The first also decides the loss of teeth

    chance_of_keeping = expit(0.82 - 0.7 * frailties[0] - 0.035 * (patients["age"] - 56))
    luck = rng.random((2 * _PAIRS, len(_ERUPTION)))
    is_luckiest = luck == luck.min(axis=1, keepdims=True)  # every patient keeps at least this tooth
    is_present = (luck < chance_of_keeping[:, None]) | is_luckiest
    patient, tooth = np.repeat(np.nonzero(is_present), _SITES, axis=1)

    time = patients["age"][patient] - _ERUPTION[tooth]
    covariates = {name: values[patient] for name, values in patients.items() if name != "age"}
    normals = np.vstack([frailties[:, patient], rng.normal(size=(2, len(patient)))])
    state = _states(time, normals, **covariates)
    ids = rng.permutation(2 * _PAIRS) + 1
    data = pd.DataFrame({"id": ids[patient], "tooth": tooth + 1, "time": time, "state": state, **covariates})
    return data.sort_values("id", kind="stable", ignore_index=True)


def truth(times: np.ndarray, **given: float) -> np.ndarray:
    """The true occupation probabilities, times by states, for the covariates ``given``, such as ``female=1``.

    They are shares of 50,000 simulated sites, so each has a standard error of at most 0.003.
    """
    rng = np.random.default_rng(SEED)
    patients = _patients(rng)
    covariates = {name: rng.choice(values, _DRAWS) for name, values in patients.items() if name != "age"}
    for name, value in given.items():
        if name not in covariates:
            raise ValueError(f"The stand-in has no covariate {name!r}. Choose from {list(covariates)}.")
        covariates[name] = np.full(_DRAWS, value)
    normals = rng.normal(size=(5, _DRAWS))
    counts = [np.bincount(_states(time, normals, **covariates), minlength=len(STATES)) for time in times]
    return np.array(counts) / _DRAWS


def _states(time: Any, normals: np.ndarray, female: Any, smoker: Any, hba1c: Any, bmi: Any) -> np.ndarray:
    """Each site's state, from its patient's three frailties and two normal numbers of its own."""
    frailty, frailty_for_slight, frailty_for_moderate, own_for_milder, own_for_severe = normals
    wear = np.log(time / 45)
    late_in_high_bmi = np.where(bmi >= _HIGH_BMI, np.clip((time - 56) / 10, 0, 1.5), 0)
    by_bmi = 0.45 * np.clip((34 - bmi) / 6, -1, 1) + 1.3 * late_in_high_bmi

    # A site has reached a state if its own normal number is under that state's threshold.
    severe = -1.72 + 0.4 * frailty + 0.13 * smoker + 0.03 * female + 0.7 * wear + by_bmi
    moderate = -0.92 + 0.45 * frailty_for_moderate + 0.3 * frailty
    moderate = moderate + 0.13 * (smoker - hba1c) + 0.03 * female + 0.4 * wear
    slight = 1.2 + 0.6 * frailty_for_slight + 0.2 * frailty + 0.22 * female + 0.3 * wear
    reached = [own_for_severe < severe, own_for_milder < moderate, own_for_milder < slight]
    return np.select(reached, [3, 2, 1], default=0)


def _patients(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Covariates spread evenly over the ages and over each other, each profile used twice."""
    rank = np.arange(_PAIRS)
    # The fractional parts of the multiples of an irrational number fill the unit interval more evenly than random ones.
    uniform = (np.sqrt([2, 3, 5, 7])[:, None] * rank + rng.random((4, 1))) % 1
    for_bmi, for_female, for_smoker, for_hba1c = uniform
    age = np.round(26 + 61 * betaincinv(3, 3, (rank + 0.5) / _PAIRS))
    profiles = {
        "age": np.maximum(36, age),
        "female": (for_female < _SHARES["female"]).astype(int),
        "smoker": (for_smoker < _SHARES["smoker"]).astype(int),
        "hba1c": (for_hba1c < _SHARES["hba1c"]).astype(int),
        "bmi": (34 * np.exp(0.24 * ndtri(for_bmi))).round(1),
    }
    return {name: np.tile(values, 2) for name, values in profiles.items()}
