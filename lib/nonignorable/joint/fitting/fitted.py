"""A maximum of the likelihood, as the result, the checks and the forecasts read it.

Theta holds the parameters on the search's *working* scale, and the estimates are the same on the user's. The *kernel*
is the log-likelihood that was maximised. It counts time from the origin, and the methods here take the user's times.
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
    #: Each parameter's part and term. The parts run outcome, baseline, marker (a marker at a time), random.
    labels: list[tuple[str, str]]
    effects: np.ndarray  #: subjects by random terms, a marker at a time: means given all the data, on the user's scale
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
        """Causes by associations: where they stand among the labels. Each cause's covariates follow its own."""
        analysis = self.kernel.analysis
        by_cause = self.places_of("outcome").reshape(len(analysis.causes), -1)
        n_associations = by_cause.shape[1] - analysis.z.shape[1]
        return by_cause[:, :n_associations]

    def effect_covariances(self) -> np.ndarray:
        """By subject, the covariance that goes with ``effects``."""
        with np.errstate(all="ignore"):
            return self.kernel.effect_covariances(self.theta)

    def increments(self) -> list[Increments]:
        """For each cause, its score split over time."""
        with np.errstate(all="ignore"):
            return self.kernel.increments(self.theta)

    def risks(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Risks:
        """From ``theta`` to chances, given each subject's history and that they are free of events at ``since``.

        ``times`` is subjects by times, ascending from ``since``.
        """
        return self.kernel.risks(self.theta, *self._from_origin(people, since, times))

    def risks_and_slopes(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of `risks` at the estimate, and their derivatives along a further axis."""
        return self.kernel.risks_and_slopes(self.theta, *self._from_origin(people, since, times))

    def paths(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Paths:
        """From ``theta`` to the true markers, given the same as in `risks`. Here ``times`` may precede ``since``."""
        return self.kernel.paths(self.theta, *self._from_origin(people, since, times))

    def _from_origin(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[Histories, np.ndarray, np.ndarray]:
        """The same times counted from the origin, before which nobody has an event."""
        origin = self.kernel.analysis.histories.origin
        return people.counted_from(origin), np.maximum(since - origin, 0), times - origin
