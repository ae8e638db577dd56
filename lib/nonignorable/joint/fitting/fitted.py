"""A maximum of the likelihood, as the result, the checks and the forecasts read it.

Theta holds the parameters on the search's *working* scale, and the estimates are the same on the user's. The *kernel*
is the log-likelihood that was maximised. It counts time from the *origin*, at which the survival model starts, and the
methods here take the user's times. `Histories` holds some subjects' readings and covariates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable.joint.fitting.analysis import Histories
from nonignorable.joint.fitting.kernel import Increments, Kernel, Paths, Risks


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What `estimation.estimate` makes of an `Analysis`."""

    kernel: Kernel  #: under the rule with which the maximum was found
    theta: np.ndarray  #: on the kernel's working scale
    cov: np.ndarray  #: of ``theta``, or NaN if the information has no inverse
    loglik: float | None  #: on the user's scale, with all its constants. Two stages have none
    #: Each estimate's (part, term), as in ``tidy()``. The parts, in order, are "outcome" (the chapter's betas),
    #: "baseline" (alpha), "marker" (gamma, a marker at a time) and "random" (Sigma, and then the errors' variances).
    labels: list[tuple[str, str]]
    #: The random effects' means given all the data, on the user's scale: subjects by random terms, a marker at a time.
    effects: np.ndarray
    scores: np.ndarray  #: subjects by ``theta``
    problems: list[str]  #: why the fit did not converge or is not identified
    notes: list[str]  #: for the summary
    is_singular: bool  #: whether the covariance of the random effects lies on its boundary
    undetermined: np.ndarray  #: by label, whether the parameter belongs to a group without events

    @cached_property
    def estimates(self) -> np.ndarray:
        """On the user's scale, in the order of ``labels``."""
        return self.report(self.theta[None])[0]

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of working parameters on the user's scale."""
        return self.kernel.model.report(theta)

    def rise_from(self, other: "Fitted") -> float:
        """How much higher the log-likelihood is than another fit's."""
        assert self.loglik is not None and other.loglik is not None
        return self.loglik - other.loglik

    def places_of(self, part: str) -> np.ndarray:
        """Where one part's parameters stand among the labels."""
        return np.flatnonzero([own_part == part for own_part, _ in self.labels])

    @property
    def association_places(self) -> np.ndarray:
        """Where the markers' effects on survival stand among the labels, as causes by associations.

        The part "outcome" has a block for each cause: first its associations, and then its covariates' effects.
        """
        analysis = self.kernel.analysis
        by_cause = self.places_of("outcome").reshape(len(analysis.causes), -1)
        n_associations = by_cause.shape[1] - analysis.z.shape[1]
        return by_cause[:, :n_associations]

    def effect_covariances(self) -> np.ndarray:
        """By subject, the covariance that goes with ``effects``."""
        with np.errstate(all="ignore"):
            return self.kernel.effect_covariances(self.theta)

    def increments(self) -> list[Increments]:
        """For each cause, its score split over time, for the checks of the survival model."""
        with np.errstate(all="ignore"):
            return self.kernel.increments(self.theta)

    def risks(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Risks:
        """A function from theta to chances, given each subject's history and that they are free of events at ``since``.

        ``times`` is subjects by times, ascending from ``since``. The chances are subjects by times by states: first
        that of being still free of events, and then that of each cause.
        """
        return self.kernel.risks(self.theta, *self._from_origin(people, since, times))

    def risks_and_slopes(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of `risks` at the estimate, and their derivatives in theta along a further axis."""
        return self.kernel.risks_and_slopes(self.theta, *self._from_origin(people, since, times))

    def paths(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Paths:
        """A function from theta to the true markers' means and variances, each as subjects by times by markers.

        They are given the same as in `risks`, but here ``times`` may precede ``since``.
        """
        return self.kernel.paths(self.theta, *self._from_origin(people, since, times))

    def _from_origin(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[Histories, np.ndarray, np.ndarray]:
        """The same times counted from the origin, before which nobody has an event."""
        origin = self.kernel.analysis.histories.origin  # The kernel's analysis has 0, and only its histories remember.
        return people.counted_from(origin), np.maximum(since - origin, 0), times - origin
