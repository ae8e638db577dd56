r"""The chance of not yet having dropped out, from a Cox model of leaving, and what its error does to a weighted sum.

The hazard of leaving is :math:`\kappa_0(t) \exp(h(t)'\gamma)`. The chance of staying until t is the exponential of
minus its integral, with Breslow's estimate of the baseline. The inverse of that chance is the censoring weight of
Robins and Finkelstein (2000), Biometrics 56:779.

The data are intervals over which the terms ``h`` are constant, indexed by the distinct times at which somebody left.
``gamma`` is taken as given: any program for the Cox model can estimate it.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

Of three subjects, the first has twice the others' rate, and is the only one to leave:

>>> sets = RiskSets(enters=np.zeros(3, int), leaves=np.ones(3, int), events=np.array([0]), n_times=1)
>>> sets.hazards(rate=np.array([[2.0], [1.0], [1.0]]), m=np.ones((3, 1))).ravel().tolist()
[0.5, 0.25, 0.25]
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Sensitivity(NamedTuple):
    """How a total, the sum over intervals of a given vector times the hazard, depends on what was estimated."""

    to_gamma: np.ndarray  #: terms by the vector's entries: the total's slope in gamma, with the baseline refitted
    through_baseline: np.ndarray  #: intervals by the vector's entries: each one's influence on it by the baseline


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Which intervals are at risk at each of the distinct times at which somebody left."""

    enters: np.ndarray  #: by interval: the first of those times at which it is at risk
    leaves: np.ndarray  #: and one past the last
    events: np.ndarray  #: the intervals that end with the subject leaving
    n_times: int

    def hazards(self, rate: np.ndarray, m: np.ndarray) -> np.ndarray:
        """The hazard of leaving, integrated over each interval.

        The result, the relative ``rate`` and the times ``m`` that each interval counts are intervals by resamples.
        """
        return rate * self.within(self.baseline_steps(rate, m))

    def baseline_steps(self, rate: np.ndarray, m: np.ndarray) -> np.ndarray:
        """Breslow's estimate, times by resamples: the number who left, over the total rate of those at risk."""
        n_leaving = self._ends_at @ m
        return np.divide(n_leaving, self.totals(m * rate), out=np.zeros(n_leaving.shape), where=n_leaving > 0)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """From rows of values by interval, their sum over those at risk at each time."""
        return np.cumsum(self._changes @ values, axis=0)[:-1]

    def within(self, steps: np.ndarray) -> np.ndarray:
        """From rows of values by time, their sum over the times at which each interval is at risk."""
        before = np.zeros((self.n_times + 1, steps.shape[1]))
        np.cumsum(steps, axis=0, out=before[1:])
        return before.take(self.leaves, axis=0) - before.take(self.enters, axis=0)

    def sensitivity(self, h: np.ndarray, gamma: np.ndarray, vectors: np.ndarray) -> Sensitivity:
        """The first-order error in the sum of ``vectors`` times `hazards`. ``vectors`` has a row for each interval.

        Write q(t) for the mean of the vectors over those at risk, weighted by their rates. With Breslow's baseline
        the total is just the sum of q over the times at which each dropout left. So an interval's influence is the
        integral of q against its observed less its expected leavings. And the slope of q in gamma is the covariance
        of h with the vectors over those at risk.
        """
        rate = np.exp(h @ gamma)[:, None]
        steps = self.baseline_steps(rate, np.ones(rate.shape))
        q = self.totals(rate * vectors) / self.totals(rate)
        expected_q = rate * self.within(q * steps)

        through_baseline = -expected_q
        through_baseline[self.events] += q[self.leaves[self.events] - 1]
        hazards = rate * self.within(steps)
        return Sensitivity(to_gamma=h.T @ (vectors * hazards - expected_q), through_baseline=through_baseline)

    @cached_property
    def _changes(self) -> csr_array:
        """Times by intervals: 1 where an interval joins the risk set, and -1 where it has gone."""
        every = np.arange(len(self.enters))
        return self._marks(self.enters, every) - self._marks(self.leaves, every)

    @cached_property
    def _ends_at(self) -> csr_array:
        """Times by intervals: 1 where an interval ends with the subject leaving."""
        return self._marks(self.leaves[self.events] - 1, self.events)[:-1]

    def _marks(self, times: np.ndarray, intervals: np.ndarray) -> csr_array:
        return csr_array((np.ones(len(times)), (times, intervals)), shape=(self.n_times + 1, len(self.enters)))
