"""Means and the AUC over a window of time, for subjects who may be censored inside it.

Whoever's outcome is known at the horizon is weighted by the inverse of their chance of staying uncensored so long. That
chance comes from a Cox model of censoring, and without covariates it is Kaplan-Meier's. Standard errors come from each
subject's influence, through those weights too. Written to judge forecasts from the model of Xiong, He and Yi (2014),
but any risk score will do. Given the covariates, censoring must not depend on the score or on the outcome.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

Of four subjects, one is censored at time 2, and the two who are left each stand for one and a half.

>>> died = np.array([True, False, True, False])
>>> window = Window(end=np.array([1.0, 2, 3, 9]), event=died, case=died, horizon=5.0)
>>> window.weight.round(2).tolist(), round(window.mean(window.case)[0], 3)
([1.0, 0.0, 1.5, 1.5], 0.625)
>>> round(window.auc(np.array([0.9, 0.5, 0.1, 0.2]))[0], 3)
0.4
"""

import numpy as np

# The precision of a normal prior on each log hazard ratio per standard deviation. It weighs about as much as one
# censored subject, and keeps the model finite when few are censored.
_PRIOR_PRECISION = 1.0
_MOST_STEPS = 50


class Window:
    """Subjects who are all at risk at the start. ``case`` marks those ``event``s that are of the cause of interest.

    An event at the horizon is inside the window, and an event comes before a censoring at the same time. Censoring may
    depend on the ``covariates``, which have a row for each subject.
    """

    def __init__(
        self, end: np.ndarray, event: np.ndarray, case: np.ndarray, horizon: float, covariates: np.ndarray | None = None
    ) -> None:
        self.case = case & (end <= horizon)
        self._lost = ~event & (end < horizon)
        times, self._losses = np.unique(end[self._lost], return_counts=True)
        # Each subject could have been lost at the first `_exposed` of those times.
        self._exposed = np.searchsorted(times, end) + self._lost
        self._at_risk = self._from_here_on(np.ones(len(end)))
        self._x = _standardised(np.empty((len(end), 0)) if covariates is None else covariates)
        self._ratio = self._hazard_ratios()

        # Kaplan-Meier's step in the cumulative hazard, shared among those at risk in proportion to their ratios.
        steps = -np.log(np.maximum(1 - self._losses / self._at_risk, 1e-12))
        self._steps = steps * self._at_risk / self._from_here_on(self._ratio)
        hazard = self._ratio * self._so_far(self._steps)
        self.weight = np.exp(hazard, out=np.zeros(len(end)), where=~self._lost)

    def mean(self, values: np.ndarray) -> tuple[float, float]:
        """The mean of something known at the horizon, and its standard error.

        Of ``case``, and without covariates, it is Aalen-Johansen's risk.
        """
        if not self.weight.any():
            return 0.0, 0.0
        shares = self.weight / self.weight.sum()
        mean = shares @ values
        return float(mean), self._error(shares * (values - mean))

    def auc(self, risk: np.ndarray) -> tuple[float, float]:
        """The chance that a case has a higher ``risk`` than a subject who is none, and its standard error."""
        rank = np.unique(risk, return_inverse=True)[1]
        cases, others = (self.weight * each / (self.weight @ each) for each in (self.case, ~self.case))
        below, beaten = (at.cumsum() - at / 2 for at in (np.bincount(rank, others), np.bincount(rank, cases)))
        auc = cases @ below[rank]
        slopes = cases * (below[rank] - auc) + others * (1 - beaten[rank] - auc)
        return float(auc), self._error(slopes)

    def _from_here_on(self, values: np.ndarray) -> np.ndarray:
        """At each time of a loss, the sum over those who could have been lost then."""
        return np.bincount(self._exposed, values, len(self._losses) + 1)[:0:-1].cumsum()[::-1]

    def _so_far(self, values: np.ndarray) -> np.ndarray:
        """For each subject, the sum over the times at which they could have been lost."""
        sums = np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])
        return sums[self._exposed]

    def _hazard_ratios(self) -> np.ndarray:
        """Each subject's hazard of censoring over the average subject's, by Newton's method."""
        beta = np.zeros(self._x.shape[1])
        for _ in range(_MOST_STEPS):
            residuals, information, _ = self._cox(np.exp(self._x @ beta))
            step = np.linalg.solve(information, residuals.sum(axis=0) - _PRIOR_PRECISION * beta)
            length = np.linalg.norm(step)
            beta += step / max(length, 1)
            if length < 1e-9:
                break
        return np.exp(self._x @ beta)

    def _cox(self, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The score residuals and information of the partial likelihood, and the mean covariates at each loss."""
        x = self._x
        total = self._from_here_on(ratio)
        sums = np.reshape([self._from_here_on(ratio * column) for column in x.T], (x.shape[1], len(total)))
        mean_x = (sums / total).T
        breslow = self._losses / total
        expected = ratio * self._so_far(breslow)

        residuals = ratio[:, None] * self._so_far(breslow[:, None] * mean_x) - expected[:, None] * x
        residuals[self._lost] += x[self._lost] - mean_x[self._exposed[self._lost] - 1]
        information = (x.T * expected) @ x - (mean_x.T * self._losses) @ mean_x
        return residuals, information + _PRIOR_PRECISION * np.eye(x.shape[1]), mean_x

    def _error(self, slopes: np.ndarray) -> float:
        """From a statistic's slopes in the log weights, which are also the influences if the weights are known."""
        total = self._from_here_on(self._ratio)
        pull = slopes * self._ratio  # the slope in each subject's baseline cumulative hazard

        per_loss = self._from_here_on(pull) / total * self._at_risk / np.maximum(self._at_risk - self._losses, 1)
        expected = self._ratio * self._so_far(per_loss * self._losses / total)
        through_baseline = self._lost * np.append(0, per_loss)[self._exposed] - expected

        residuals, information, mean_x = self._cox(self._ratio)
        centred = self._so_far(self._steps)[:, None] * self._x - self._so_far(self._steps[:, None] * mean_x)
        through_coefficients = residuals @ np.linalg.solve(information, pull @ centred)
        return float(np.linalg.norm(slopes + through_baseline + through_coefficients))


def _standardised(covariates: np.ndarray) -> np.ndarray:
    """The columns that vary, each with mean 0 and standard deviation 1."""
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)
