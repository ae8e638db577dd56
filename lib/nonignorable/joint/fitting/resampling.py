"""The bootstrap of a joint fit. Each resample of subjects is maximised directly, from the estimate.

A resample is a ``count`` of how often each subject is drawn. It may have no maximum, as when a group loses all its
events, and a search would then stop wherever the slope became slight. `_Judge` finds those, and they count as failed.
Theta holds the parameters on the search's *working* scale, and ``fitted.cov`` is its covariance. L, which is part of
it, is the lower triangular square root of the random effects' covariance.

The *kernel* is the sample's log-likelihood under one *rule*: the nodes and weights of its integrals (the chapter's
step 4). An *objective* is the same for a resample. Its ``search`` takes a start, a guess at the inverse information
and a tolerance. It returns a `bfgs.Maximum`, and the objective with its nodes where the search left them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable._inference.resampling import Resamples, bootstrap
from nonignorable.joint.fitting import identification
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.kernel import Kernel, Objective
from nonignorable.joint.maths import bfgs

_TOLERANCE = 1e-4  # A squared distance: 0.01 standard errors, which is nothing beside the resamples' own spread of 1.
_MOST_NUDGE = 0.1  # On the working scale. See `_off_the_boundary`.
# A resample that keeps less than this share of the information in some direction may have no maximum, and is examined.
# It is a judgement, and a generous one, since the examination decides.
_SUSPECT_INFORMATION = 0.02
# The general kernel's rule was checked near the estimate. Beyond this many standard errors it is checked again, and
# the next rule must give the same log-likelihood to within the second limit. Both are judgements.
_FAR = 4
_MOST_LOGLIK_CHANGE = 0.1


def resample(fitted: Fitted, n_boot: int, seed: int | None, n_jobs: int) -> Resamples:
    """The working parameters of each resample, or NaN for one that has no maximum.

    All are NaN if the fit itself has no covariance, or has a parameter that the data do not determine.
    """
    if np.isnan(fitted.cov).any() or fitted.undetermined.any():
        return Resamples(np.full((n_boot, len(fitted.theta)), np.nan))
    start = _off_the_boundary(fitted)
    objective_of = fitted.kernel.resampler(start)
    judge = _Judge(fitted)

    def refit(count: np.ndarray) -> np.ndarray:
        maximum, objective = objective_of(count).search(start, fitted.cov, _TOLERANCE)
        if maximum.converged and judge.has_lost_information(maximum, objective):
            maximum = judge.examined(maximum, objective)
        if not maximum.converged or judge.is_artefact_of_rule(maximum, count):
            return np.full(len(start), np.nan)
        return maximum.theta

    def block(counts: np.ndarray, _rng: np.random.Generator) -> np.ndarray:
        return np.array([refit(count) for count in counts])

    return bootstrap(block, len(fitted.scores), n_boot=n_boot, seed=seed, n_jobs=n_jobs)


def _off_the_boundary(fitted: Fitted) -> np.ndarray:
    """The estimate, with each diagonal entry of L kept off zero by its standard error, or at most `_MOST_NUDGE`.

    The score of such an entry vanishes with the entry, so a search that started at zero would stay there.
    """
    model = fitted.kernel.model
    rows, columns = np.tril_indices(model.q)
    diagonal = model.lower_places[rows == columns]
    least = np.minimum(np.sqrt(fitted.cov[diagonal, diagonal]), _MOST_NUDGE)
    theta = fitted.theta.copy()
    theta[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), least), theta[diagonal])
    return theta


@dataclass(frozen=True)
class _Judge:
    """Tells a resample's true maximum from a search that only stopped."""

    fitted: Fitted

    def has_lost_information(self, maximum: bfgs.Maximum, objective: Objective) -> bool:
        """Whether the resample's scores hardly vary along some direction of the survival model.

        The sum of the scores' outer products estimates the resample's information. In units of the fit's own standard
        errors it would be about the identity, so each eigenvalue is the share of the information that is kept.
        """
        standardised = maximum.scores[:, self._survival] @ self._survival_root
        shares_kept = np.linalg.eigvalsh((standardised.T * objective.count) @ standardised)
        return bool(shares_kept[0] < _SUSPECT_INFORMATION)

    def examined(self, maximum: bfgs.Maximum, objective: Objective) -> bfgs.Maximum:
        """Search on to full accuracy. As for the fit itself, it converges only if no direction is all but flat."""
        with np.errstate(all="ignore"):
            maximum, objective = objective.search(maximum.theta, None, bfgs.TOLERANCE)
            information = objective.information(maximum.theta)
        covariance = identification.covariance(self.fitted.kernel.model, maximum.theta, information)
        return maximum._replace(converged=maximum.converged and covariance.weakest is None)

    def is_artefact_of_rule(self, maximum: bfgs.Maximum, count: np.ndarray) -> bool:
        """Whether an inexact score has led the search far off, to a maximum that a finer rule does not confirm."""
        fitted = self.fitted
        if fitted.kernel.has_exact_score:
            return False
        distances = np.abs(maximum.theta - fitted.theta) / np.sqrt(np.diag(fitted.cov))
        if distances[self._survival].max() <= _FAR:
            return False
        loglik, _ = self._finer(maximum.theta)
        is_confirmed = abs(count @ loglik - maximum.loglik) < _MOST_LOGLIK_CHANGE  # False for NaN.
        return not is_confirmed

    @cached_property
    def _survival(self) -> slice:
        """Where the effects on survival and the baselines' parameters stand in theta."""
        return self.fitted.kernel.model.survival_places

    @cached_property
    def _survival_root(self) -> np.ndarray:
        return np.linalg.cholesky(self.fitted.cov[self._survival, self._survival])

    @cached_property
    def _finer(self) -> Kernel:
        return self.fitted.kernel.refined()
