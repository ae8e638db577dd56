"""The designs of Lan et al. (2017), section 3.1, their exact truth, and a design of ours with sub-clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

STATES = [1, 2, 3]
_PROMPTED_DELAY = 1.1  # a prompted inspection comes at this multiple of the time of reaching the last state

# In `subclusters`, the log of the time of reaching the last state is normal.
_SLOW_MEAN = 0.5
_FAST_MEAN = -0.5
_SD_BETWEEN = 0.5
_SD_WITHIN = 0.25


@dataclass(frozen=True)
class Design:
    """Equation 3.2 and the distribution of the cluster sizes. The defaults are Table 1's first scenario.

    The letters are the paper's. Z2 and Z3 are covariates of the cluster, and Z4 is one of the unit. The cluster's
    random effect is a, and the unit's error is e.
    """

    n: int = 200  #: clusters
    beta: Sequence[float] = (0.3, 0.4, -0.2, -0.2, -0.3)
    gamma: Sequence[float] = (1.5, 3.0, 0.0)
    var_z: float = 0.15
    var_a: float = 0.25
    var_e: float = 0.05
    #: Ours, to break an assumption: the share of units whose inspection is brought forward by reaching the last state
    prompted: float = 0.0
    recovery: float = 0.0  #: ours, likewise: the rate at which a unit in the last state returns to the second
    latest: float | None = None  #: where the inspections end, if not at the sample's largest transition time

    def arrays(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One data set, with an entry per unit."""
        b1, b2, b3, b4, b5 = self.beta
        g1, g2, g3 = self.gamma
        z2 = (np.arange(self.n) < self.n / 2).astype(int)
        z3 = rng.normal(1, self.var_z**0.5, self.n)
        a = rng.normal(0, self.var_a**0.5, self.n)
        sizes = 1 + rng.poisson(np.exp(g1 + (g2 + g3 * z2 * z3) * a))
        cluster = np.repeat(np.arange(self.n), sizes)
        n_units = len(cluster)

        z4 = rng.normal(1, self.var_z**0.5, n_units)
        e = rng.normal(0, self.var_e**0.5, n_units)
        of_cluster = b1 + b2 * z2 + (b3 + b5 * z2) * z3 + a
        second_move = np.exp(of_cluster[cluster] + b4 * z4 + e)
        first_move = second_move * rng.random(n_units)

        time = (self.latest or second_move.max()) * rng.random(n_units)
        if self.prompted:
            is_prompted = rng.random(n_units) < self.prompted
            time = np.where(is_prompted, np.minimum(time, _PROMPTED_DELAY * second_move), time)
        state = _state_at(time, first_move, second_move)
        if self.recovery:
            has_recovered = second_move + rng.exponential(1 / self.recovery, n_units) <= time
            state[has_recovered] = 2
        return {"cluster": cluster, "time": time, "state": state, "z2": z2[cluster], "z3": z3[cluster], "z4": z4}

    def frame(self, rng: np.random.Generator) -> pd.DataFrame:
        """One data set, with a row per unit."""
        return pd.DataFrame(self.arrays(rng))

    def quartile(self, which: int) -> float:
        """The first or the third quartile of Z4."""
        return 1 + float(ndtri(which / 4)) * self.var_z**0.5

    def truth(self, times: np.ndarray, z4: float | None = None) -> np.ndarray:
        """The occupation probabilities of a typical unit of a typical cluster, times by states, if none recovers.

        Given Z2, the log of the second transition time is normal. Half of the clusters have each Z2.
        """
        b1, b2, b3, b4, b5 = self.beta
        variance = self.var_a + self.var_e
        if z4 is None:  # averaged over Z4, whose mean is 1
            z4 = 1.0
            variance += b4**2 * self.var_z

        by_z2 = []
        for z2 in (0, 1):
            slope_of_z3 = b3 + b5 * z2  # Z3 also has the mean 1
            mean = b1 + b2 * z2 + slope_of_z3 + b4 * z4
            by_z2.append(chain(times, mean, (variance + slope_of_z3**2 * self.var_z) ** 0.5))
        return np.mean(by_z2, axis=0)


def chain(times: np.ndarray, mean: float, sd: float) -> np.ndarray:
    """The three probabilities when log T2 is normal and T1 is uniform on (0, T2). The second is E(t / T2; T2 > t)."""
    z = (np.log(times) - mean) / sd
    last = ndtr(z)
    middle = times * np.exp(sd**2 / 2 - mean) * ndtr(-z - sd)
    return np.column_stack([1 - middle - last, middle, last])


def subclusters(rng: np.random.Generator, n: int = 100) -> pd.DataFrame:
    """Each cluster has a slow part and a fast part. Where progress is slow, the slow part is also the larger."""
    frailty = rng.normal(0, _SD_BETWEEN, n)
    log_mean_sizes = np.column_stack([2 + 2 * frailty, np.ones(n)])  # of the slow part, and of the fast
    sizes = 1 + rng.poisson(np.exp(log_mean_sizes))
    part = np.repeat(np.arange(2 * n), sizes.ravel())
    cluster, fast = np.divmod(part, 2)
    n_units = len(cluster)

    mean = np.where(fast, _FAST_MEAN, _SLOW_MEAN)
    second_move = np.exp(mean + frailty[cluster] + rng.normal(0, _SD_WITHIN, n_units))
    first_move = second_move * rng.random(n_units)
    time = rng.uniform(0, 4, n_units)
    state = _state_at(time, first_move, second_move)
    return pd.DataFrame({"cluster": cluster, "time": time, "state": state, "fast": fast})


def subcluster_truth(times: np.ndarray) -> np.ndarray:
    """The probabilities for a typical unit of a typical part of a typical cluster."""
    sd = float(np.hypot(_SD_BETWEEN, _SD_WITHIN))
    return (chain(times, _SLOW_MEAN, sd) + chain(times, _FAST_MEAN, sd)) / 2


def _state_at(time: np.ndarray, first_move: np.ndarray, second_move: np.ndarray) -> np.ndarray:
    """The state, 1, 2 or 3, in which an inspection finds each unit."""
    return np.select([second_move <= time, first_move <= time], [3, 2], default=1)
