"""Means and the AUC over a window of time, for subjects who may be censored inside it.

Whoever's outcome is known at the horizon is weighted by the inverse of their chance of staying uncensored so long. That
chance comes from a Cox model of censoring, and without covariates it is Kaplan-Meier's. Standard errors come from each
subject's influence, through those weights too. Written to judge forecasts from the model of Xiong, He and Yi (2014),
but any risk score will do. Given the covariates, censoring must not depend on the score or on the outcome.

The practice page uses this under "Are the forecasts any good?". The window runs from its landmark to its horizon, and
a *case* has its D = 1. The standard errors go beyond that page. A subject's *influence* is the slope of the statistic
in how many times that subject is counted.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

Of four subjects, one is censored at time 2, and the two who are left each stand for one and a half.

>>> died = np.array([True, False, True, False])
>>> window = Window(end=np.array([1.0, 2, 3, 9]), event=died, case=died, horizon=5.0)
>>> window.weight.round(2).tolist(), round(window.mean(window.case).value, 3)
([1.0, 0.0, 1.5, 1.5], 0.625)
>>> round(window.auc(np.array([0.9, 0.5, 0.1, 0.2])).value, 3)
0.4
"""

from typing import NamedTuple

import numpy as np

# The precision of a normal prior on each log hazard ratio per standard deviation. It weighs about as much as one
# censored subject, and keeps the model finite when few are censored.
_PRIOR_PRECISION = 1.0
# With that prior Newton's method takes a handful of steps to reach rounding error.
_MOST_STEPS = 50
_LEAST_STEP = 1e-9
_LEAST_SHARE_KEPT = 1e-12  # Keeps a logarithm finite at a time when all who are at risk are censored.


class Estimate(NamedTuple):
    """A statistic of the window, with its standard error."""

    value: float
    se: float


class _Cox(NamedTuple):
    """The partial likelihood of censoring, at some coefficients."""

    residuals: np.ndarray  #: subjects by covariates: the score residuals
    information: np.ndarray  #: with the prior's
    mean_x: np.ndarray  #: times of a loss by covariates: their mean among those at risk, weighted by the hazard ratios


class Window:
    """Subjects who are all at risk at the start, and their weights.

    ``end`` is the time at which each one's follow-up ends. ``event`` is True if it ends in an event of any cause, and
    ``case`` if that is the cause of interest. The attribute ``case`` keeps only those inside the window. ``weight`` is
    exp(cumulative hazard of censoring), which is one over the chance of staying uncensored, or is 0 for a lost subject.

    An event at the horizon is inside the window, and an event comes before a censoring at the same time. Censoring may
    depend on the ``covariates``, which have a row for each subject. A subject censored before the horizon is *lost*.
    """

    def __init__(
        self, end: np.ndarray, event: np.ndarray, case: np.ndarray, horizon: float, covariates: np.ndarray | None = None
    ) -> None:
        n = len(end)
        self.case = np.logical_and(case, end <= horizon)  # These two functions also take flags of 0 and 1.
        self._is_lost = np.logical_not(event) & (end < horizon)
        loss_times, self._n_lost = np.unique(end[self._is_lost], return_counts=True)
        # A subject is *exposed* at the times of loss when they could have been lost: all those before their end, and
        # their own if they are lost. These are always the first so many, so a count says which they are.
        self._n_exposures = np.searchsorted(loss_times, end) + self._is_lost
        self._own_loss = self._n_exposures[self._is_lost] - 1  # By lost subject, their time's index in loss_times.
        self._n_at_risk = self._sum_at_risk(np.ones(n))
        self._x = np.empty((n, 0)) if covariates is None else _standardised(covariates)
        self._ratio = self._hazard_ratios()

        # Kaplan-Meier's step in the cumulative hazard, shared among those at risk in proportion to their ratios.
        share_kept = np.maximum(1 - self._n_lost / self._n_at_risk, _LEAST_SHARE_KEPT)
        self._baseline_steps = -np.log(share_kept) * self._n_at_risk / self._sum_at_risk(self._ratio)
        cumulative_hazard = self._ratio * self._sum_while_exposed(self._baseline_steps)
        self.weight = np.exp(cumulative_hazard, out=np.zeros(n), where=~self._is_lost)

    def mean(self, values: np.ndarray) -> Estimate:
        """The mean of something known at the horizon. Of ``case``, without covariates, it is Aalen-Johansen's risk."""
        if not self.weight.any():
            return Estimate(0.0, 0.0)
        shares = self.weight / self.weight.sum()
        mean = shares @ values
        slopes = shares * (values - mean)  # The derivative in each subject's log weight.
        return Estimate(float(mean), self._standard_error(slopes))

    def auc(self, risk: np.ndarray) -> Estimate:
        """The chance that a case has a higher ``risk`` than a control, who is anyone else. A tie counts as a half."""
        case_shares = self.weight * self.case / (self.weight @ self.case)
        control_shares = self.weight * ~self.case / (self.weight @ ~self.case)
        controls_below = _share_below(risk, control_shares)
        cases_above = 1 - _share_below(risk, case_shares)
        auc = case_shares @ controls_below
        # The derivative in each subject's log weight: their share, times how far their own comparisons beat the AUC.
        slopes = case_shares * (controls_below - auc) + control_shares * (cases_above - auc)
        return Estimate(float(auc), self._standard_error(slopes))

    def _sum_at_risk(self, values: np.ndarray) -> np.ndarray:
        """At each time of a loss, the sum over those who could have been lost then."""
        # Entry 0 of the count is of those who were never exposed. The rest are at risk up to their last exposure.
        by_last_exposure = np.bincount(self._n_exposures, values, len(self._n_lost) + 1)[1:]
        return by_last_exposure[::-1].cumsum()[::-1]

    def _sum_while_exposed(self, values: np.ndarray) -> np.ndarray:
        """For each subject, the sum over the times at which they were exposed. ``values`` has a row for each time."""
        before_any = np.zeros((1, *values.shape[1:]))
        return np.concatenate([before_any, values.cumsum(axis=0)])[self._n_exposures]

    def _hazard_ratios(self) -> np.ndarray:
        """Each subject's exp(x'beta), their hazard of censoring over that at the mean of x, by Newton's method."""
        beta = np.zeros(self._x.shape[1])
        for _ in range(_MOST_STEPS):
            cox = self._cox(np.exp(self._x @ beta))
            score = cox.residuals.sum(axis=0) - _PRIOR_PRECISION * beta
            step = np.linalg.solve(cox.information, score)
            length = np.linalg.norm(step)
            beta += step / max(length, 1)  # A step is at most 1 long, lest it overshoot.
            if length < _LEAST_STEP:
                break
        return np.exp(self._x @ beta)

    def _cox(self, ratio: np.ndarray) -> _Cox:
        """The partial likelihood where the subjects have these hazard ratios.

        A subject's score residual is the sum, over the times of loss, of (x - mean_x) times their observed less their
        expected losses. The information is the sum over the losses of the variance of x among those at risk.
        """
        x = self._x
        total = self._sum_at_risk(ratio)
        mean_x = np.empty((len(total), x.shape[1]))
        for j, column in enumerate(x.T):
            mean_x[:, j] = self._sum_at_risk(ratio * column) / total
        breslow_steps = self._n_lost / total  # The baseline hazard that goes with the partial likelihood.
        expected_losses = ratio * self._sum_while_exposed(breslow_steps)

        # Everyone has the part of the residual from their expected losses. The lost also have the observed part.
        expected_mean_x = ratio[:, None] * self._sum_while_exposed(breslow_steps[:, None] * mean_x)
        residuals = expected_mean_x - expected_losses[:, None] * x
        residuals[self._is_lost] += x[self._is_lost] - mean_x[self._own_loss]
        information = (x.T * expected_losses) @ x - (mean_x.T * self._n_lost) @ mean_x
        return _Cox(residuals, information + _PRIOR_PRECISION * np.eye(x.shape[1]), mean_x)

    def _standard_error(self, slopes: np.ndarray) -> float:
        """From a statistic's slopes in the log weights, which would be the influences if the weights were known.

        A subject also has influence through the model of censoring: through its baseline, and its coefficients. The
        link is that log weight = hazard ratio * baseline cumulative hazard. The variance is the sum of the squared
        influences.
        """
        d_baseline = slopes * self._ratio  # The slope in each subject's baseline cumulative hazard.
        influence = slopes + self._through_baseline(d_baseline) + self._through_coefficients(d_baseline)
        return float(np.linalg.norm(influence))

    def _through_baseline(self, d_baseline: np.ndarray) -> np.ndarray:
        """What one more loss at each time would do, times each subject's observed less expected losses then."""
        total = self._sum_at_risk(self._ratio)
        n_kept = np.maximum(self._n_at_risk - self._n_lost, 1)  # Not 0, even when all who are at risk are lost.
        # A baseline step is -log(1 - n_lost / n_at_risk) * n_at_risk / total. This uses its slope in n_lost.
        per_loss = self._sum_at_risk(d_baseline) / total * self._n_at_risk / n_kept
        observed = np.zeros(len(d_baseline))
        observed[self._is_lost] = per_loss[self._own_loss]
        expected = self._ratio * self._sum_while_exposed(per_loss * self._n_lost / total)
        return observed - expected

    def _through_coefficients(self, d_baseline: np.ndarray) -> np.ndarray:
        """The statistic's slope in the coefficients, times each subject's influence on those."""
        cox = self._cox(self._ratio)
        # In the coefficients, the log of a subject's ratio has the slope x, and that of a baseline step has -mean_x.
        own_x = self._sum_while_exposed(self._baseline_steps)[:, None] * self._x
        mean_x = self._sum_while_exposed(self._baseline_steps[:, None] * cox.mean_x)
        d_coefficients = d_baseline @ (own_x - mean_x)
        return cox.residuals @ np.linalg.solve(cox.information, d_coefficients)


def _share_below(risk: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each subject, the total of the ``shares`` with a lower risk, and half of those with the same."""
    rank = np.unique_inverse(risk).inverse_indices
    at_rank = np.bincount(rank, shares)
    return (at_rank.cumsum() - at_rank / 2)[rank]


def _standardised(covariates: np.ndarray) -> np.ndarray:
    """The columns that vary, each with mean 0 and standard deviation 1."""
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)
