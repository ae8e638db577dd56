r"""The hazards of a Cox model of dropping out, and what their errors do to a sum of weighted scores.

The hazard of leaving is :math:`\kappa_0(t) \exp(h(t)'\gamma)`, with Breslow's estimate of the baseline. The chance of
staying until t is the exponential of minus its integral. The inverse of that chance is the censoring weight of
Robins and Finkelstein (2000), Biometrics 56:779. See "Two problems at once" in the closing chapter.

The data are intervals over which the terms ``h``, that chapter's z, are constant. A *time* is one of the distinct times
at which somebody dropped out, numbered from 0. ``gamma`` is taken as given: any Cox program can estimate it.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

Of three subjects, the first has twice the others' rate, and is the only one to drop out. The others' later visits
have the weight exp(0.25):

>>> sets = RiskSets(enters=np.zeros(3, int), exits=np.ones(3, int), events=np.array([0]), n_times=1)
>>> hazards = sets.hazards(rate=np.array([[2.0], [1.0], [1.0]]), count=np.ones((3, 1))).ravel()
>>> hazards.tolist(), np.exp(hazards[1:]).round(3).tolist()
([0.5, 0.25, 0.25], [1.284, 1.284])
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Sensitivity(NamedTuple):
    """How the total score depends on the two estimated parts of the hazard. See `RiskSets.sensitivity`."""

    to_gamma: np.ndarray  #: terms of h by entries of the score: the total's slope in gamma, with the baseline refitted
    through_baseline: np.ndarray  #: intervals by entries of the score: what each adds by moving the baseline


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Which intervals are at risk at each time. All three arrays hold indices."""

    enters: np.ndarray  #: by interval: the first time at which it is at risk
    exits: np.ndarray  #: by interval: one past the last, whether or not it ends in dropping out
    events: np.ndarray  #: the intervals that end with the subject dropping out
    n_times: int

    def hazards(self, rate: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The hazard of dropping out, integrated over each interval.

        ``rate`` is exp(h'gamma), and ``count`` says how often the interval's subject was drawn. They and the result
        are intervals by resamples.
        """
        return rate * self.within(self.baseline_steps(rate, count))

    def baseline_steps(self, rate: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Breslow's estimate, times by resamples: the number who dropped out, over the total rate of those at risk."""
        n_dropouts = self._ends_at @ count
        return np.divide(n_dropouts, self.totals(count * rate), out=np.zeros(n_dropouts.shape), where=n_dropouts > 0)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """From rows of values by interval, their sum over those at risk at each time.

        It is a running sum, and so loses a digit for each factor of 10 by which an earlier value outweighs the rest.
        """
        running = np.cumsum(self._changes @ values, axis=0)
        return running[: self.n_times]

    def within(self, steps: np.ndarray) -> np.ndarray:
        """From rows of values by time, their sum over the times at which each interval is at risk."""
        before = np.zeros((self.n_times + 1, steps.shape[1]))
        np.cumsum(steps, axis=0, out=before[1:])
        return before.take(self.exits, axis=0) - before.take(self.enters, axis=0)

    def sensitivity(self, h: np.ndarray, gamma: np.ndarray, later_scores: np.ndarray) -> Sensitivity:
        """The first-order effect of errors in the hazards on the total weighted score of the outcome's model.

        ``later_scores`` has a row G_i for each interval: the sum of the weighted scores of its subject's later visits.
        Their weights all have the factor exp(hazard_i), so to first order the total moves as T = sum of G_i hazard_i.

        Let E_t be a mean over those at risk at time t, weighted by their rates, and let d_t subjects drop out then.
        Putting in Breslow's baseline gives

            T = sum over t of d_t q_t,  where q_t = E_t(G).

        An interval adds q_t if it ends in dropping out at t, and takes off q_t times its own hazard at each time at
        which it is at risk. That is observed less expected, like the score residual S_i of the visits chapter.
        Differentiating a mean that is weighted by exp(h'gamma) gives a covariance, so

            dT / dgamma = sum over t of d_t (E_t(h G') - E_t(h) q_t') = sum over i of h_i (G_i hazard_i - expected_i)'.
        """
        rate = np.exp(h @ gamma)[:, None]
        steps = self.baseline_steps(rate, count=np.ones(rate.shape))
        hazards = rate * self.within(steps)
        q = self.totals(rate * later_scores) / self.totals(rate)

        expected = rate * self.within(q * steps)
        observed = np.zeros(expected.shape)
        observed[self.events] = q[self._event_times]
        return Sensitivity(to_gamma=h.T @ (later_scores * hazards - expected), through_baseline=observed - expected)

    @property
    def _event_times(self) -> np.ndarray:
        """The time of each dropout, which is the last at which its interval is at risk."""
        return self.exits[self.events] - 1

    @cached_property
    def _changes(self) -> csr_array:
        """Times by intervals: 1 where an interval joins the risk set, and -1 where it has gone."""
        every = np.arange(len(self.enters))
        return self._marks(self.enters, every) - self._marks(self.exits, every)

    @cached_property
    def _ends_at(self) -> csr_array:
        """Times by intervals: 1 where an interval ends with the subject dropping out."""
        return self._marks(self._event_times, self.events)[: self.n_times]

    def _marks(self, times: np.ndarray, intervals: np.ndarray) -> csr_array:
        """A 1 at each given pair. There is one row more than there are times, for exits after the last."""
        return csr_array((np.ones(len(times)), (times, intervals)), shape=(self.n_times + 1, len(self.enters)))
