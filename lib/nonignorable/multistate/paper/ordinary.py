"""Designs of ours, of the kinds that real studies have, each with its exact truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

STATES = [0, 1, 2]

# In a `Survey`, state 1 is entered at a log-normal age.
_MEDIAN_ONSET = 42.0
_SD_BETWEEN = 0.5  # of the log of that age, between clusters
_SD_WITHIN = 0.3  # and within them
_LATER = 1.8  # state 2 is entered at this multiple of that age
_PROMPTING = 0.6  # with ``prompted``, the log of the age at inspection follows the cluster's effect with this slope
_OFF_SCHEDULE = 0.05  # the share of the patients who are seen outside the two waves
_EARLIEST_AGE = 1e-9  # stands in for an age of zero, which has no log

# In `proportional_odds`:
ODDS_MEDIANS = (40, 75)  #: the median ages of entering the two states
ODDS_SLOPE = 3  #: of the log odds in the log of age
ODDS_EFFECTS = {"group": 0.5, "x": -0.3, "noise": 0.0}  #: the log odds ratios

# In `lost_teeth`, disease starts at a log-normal age.
_N_TEETH = 28
_TOOTH_MEDIAN_ONSET = 45
_TOOTH_SD = 0.5  # of the log of that age, both between patients and within them


@dataclass(frozen=True)
class Survey:
    """Patients examined once, with an age at onset for each of their units."""

    n: int = 200  #: clusters
    ages: str = "uniform"  #: or "normal", "skewed", "rounded", "waves" or "by unit"
    size: float = 10  #: the typical number of units
    informative: float = 0.0  #: how fast the log of the mean size rises with the log of the age at onset
    share: float = 0.5  #: of the clusters, that have ``group`` 1
    effect: float = 0.0  #: by how much ``group`` lowers the log of the age at onset
    older: float = 0.0  #: by how much ``group`` raises the age at inspection
    branches: bool = False  #: whether half of the units go from state 0 straight to state 2 at onset, and none later
    prompted: bool = False  #: whether the patients of early onset are examined earlier

    @property
    def states(self) -> list[int] | dict[int, list[int]]:
        """The chain or tree, as `fit` takes it."""
        return {0: [1, 2]} if self.branches else STATES

    def frame(self, rng: np.random.Generator) -> pd.DataFrame:
        """One data set, with a row per unit. ``noise`` is a covariate of the cluster that has no effect."""
        frailty = rng.normal(0, _SD_BETWEEN, self.n)  # the cluster's effect on the log of the age at onset
        group = (np.arange(self.n) < self.share * self.n).astype(int)
        sizes = 1 + rng.poisson((self.size - 1) * np.exp(self.informative * frailty))
        cluster = np.repeat(np.arange(self.n), sizes)
        n_units = len(cluster)

        time = self._ages(rng, cluster) + self.older * group[cluster]
        if self.prompted:
            time *= np.exp(_PROMPTING * frailty[cluster])
        shift = frailty - self.effect * group
        onset = _MEDIAN_ONSET * np.exp(shift[cluster] + rng.normal(0, _SD_WITHIN, n_units))
        reaches_last = rng.random(n_units) < 0.5 if self.branches else time > _LATER * onset
        state = np.where(time > onset, np.where(reaches_last, 2, 1), 0)

        noise = rng.normal(size=self.n)[cluster]
        return pd.DataFrame({"cluster": cluster, "time": time, "state": state, "group": group[cluster], "noise": noise})

    def truth(self, times: np.ndarray, group: int | None = None) -> np.ndarray:
        """The occupation probabilities of a typical unit of a typical cluster, times by states."""
        if group is None:
            return (1 - self.share) * self.truth(times, 0) + self.share * self.truth(times, 1)

        def onset_by(age: np.ndarray) -> np.ndarray:
            log_ratio = np.log(np.maximum(age, _EARLIEST_AGE) / _MEDIAN_ONSET)
            return ndtr((log_ratio + self.effect * group) / np.hypot(_SD_BETWEEN, _SD_WITHIN))

        ill = onset_by(times)
        last = ill / 2 if self.branches else onset_by(times / _LATER)
        return np.column_stack([1 - ill, ill - last, last])

    def _ages(self, rng: np.random.Generator, cluster: np.ndarray) -> np.ndarray:
        """Each unit's age at inspection. Unless it is drawn by unit, a cluster's units share one."""
        if self.ages == "by unit":
            return rng.uniform(5, 100, len(cluster))
        if self.ages == "uniform":
            by_cluster = rng.uniform(5, 100, self.n)
        elif self.ages == "normal":
            by_cluster = rng.normal(50, 11, self.n).clip(15)
        elif self.ages == "skewed":
            by_cluster = 5 + rng.gamma(2, 22, self.n)
        elif self.ages == "rounded":
            by_cluster = 10 * rng.integers(1, 10, self.n).astype(np.float64)
        elif self.ages == "waves":
            is_off_schedule = rng.random(self.n) < _OFF_SCHEDULE
            by_cluster = np.where(is_off_schedule, rng.uniform(20, 90, self.n), rng.choice([40.0, 60.0], self.n))
        else:
            raise ValueError(f"There is no design with ages={self.ages!r}.")
        return by_cluster[cluster]


def proportional_odds(rng: np.random.Generator, n: int = 200) -> pd.DataFrame:
    """A chain in which the log odds of having entered state k are 3 log(t / m_k) + 0.5 group - 0.3 x.

    The medians m are 40 and 75. That holds for a typical unit of a typical cluster, and frail clusters are small.
    """
    frailty = rng.normal(size=n)
    group = rng.integers(2, size=n)
    age = rng.normal(50, 12, n).clip(15)
    sizes = 1 + rng.poisson(np.exp(2 - (0.3 + 0.4 * group) * frailty))
    cluster = np.repeat(np.arange(n), sizes)
    n_units = len(cluster)
    x = rng.normal(size=n_units)
    noise = (age - 50) / 12 + rng.normal(size=n)  # it is related to age, and has no effect

    # The liability is logistic for each unit, and correlated within a cluster.
    liability = logit(ndtr(0.6 * frailty[cluster] + 0.8 * rng.normal(size=n_units)))
    effect = ODDS_EFFECTS["group"] * group[cluster] + ODDS_EFFECTS["x"] * x
    baseline = ODDS_SLOPE * np.log(age[cluster, None] / ODDS_MEDIANS)
    has_entered = baseline + (effect + liability)[:, None] > 0
    return pd.DataFrame(
        {
            "cluster": cluster,
            "time": age[cluster],
            "state": has_entered.sum(axis=1),
            "group": group[cluster],
            "x": x,
            "noise": noise[cluster],
        }
    )


def lost_teeth(rng: np.random.Generator, n: int = 300, rate: float = 0.1) -> pd.DataFrame:
    """The remaining teeth of patients who had 28, and lose each diseased one at this ``rate`` a year.

    States are 0, healthy, and 1, diseased. A patient who has lost every tooth gets one diseased row.
    """
    age = rng.uniform(5, 80, n)
    frailty = rng.normal(0, _TOOTH_SD, (n, 1))
    onset = _TOOTH_MEDIAN_ONSET * np.exp(frailty + rng.normal(0, _TOOTH_SD, (n, _N_TEETH)))
    years_diseased = age[:, None] - onset  # negative for a healthy tooth, which is never lost
    is_present = rate * years_diseased < rng.exponential(size=onset.shape)
    has_no_teeth = ~is_present.any(axis=1)
    is_present[has_no_teeth, 0] = True

    patient, tooth = np.nonzero(is_present)
    is_diseased = onset[patient, tooth] <= age[patient]
    return pd.DataFrame({"cluster": patient, "time": age[patient], "state": is_diseased.astype(int)})


def lost_teeth_truth(times: np.ndarray) -> np.ndarray:
    """The share of all 28 teeth that have become diseased by each time."""
    return ndtr(np.log(times / _TOOTH_MEDIAN_ONSET) / np.hypot(_TOOTH_SD, _TOOTH_SD))
