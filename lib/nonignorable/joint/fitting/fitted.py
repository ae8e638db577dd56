"""A maximum of the likelihood, as the result, the checks and the forecasts read it.

Theta holds the parameters on the search's *working* scale, for which the data were centred and scaled. The *estimates*
are the same parameters on the user's scale, as ``tidy()`` shows them. The *kernel* is the log-likelihood that was
maximised. It counts time from the *origin*, at which the survival model starts, but the forecasts here (`risks`,
`risks_and_slopes` and `paths`) take the user's times. `Histories` holds some subjects' readings and covariates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable.joint.fitting.analysis import Histories
from nonignorable.joint.fitting.kernel import Increments, Kernel, Paths, Risks


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What `estimation.estimate` makes of an `Analysis`."""

    kernel: Kernel  #: with the quadrature rule under which the maximum was found
    theta: np.ndarray  #: on the kernel's working scale
    cov: np.ndarray  #: of ``theta``, or NaN if the information has no inverse
    loglik: float | None  #: on the user's scale, with all its constants; None for the method "two_stage"
    #: Each estimate's (part, term), as in ``tidy()``. The parts, in order, are "outcome" (the chapter's betas),
    #: "baseline" (alpha), "marker" (gamma, a marker at a time) and "random" (Sigma, and then the errors' variances).
    labels: list[tuple[str, str]]
    #: The random effects' means given all the data, on the user's scale: subjects by random terms, a marker at a time.
    effects: np.ndarray
    scores: np.ndarray  #: subjects by ``theta``: the derivatives of each subject's log-likelihood
    problems: list[str]  #: why the fit did not converge or is not identified
    notes: list[str]  #: for the summary
    is_singular: bool  #: whether the covariance of the random effects lies on its boundary
    #: By label, whether the parameter has no estimate because some group, such as a small site, had no events. The
    #: likelihood then rises for ever as that group's rate falls to 0: see `separation`.
    undetermined: np.ndarray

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
        """By subject, the covariance of the random effects given all the data, whose mean is ``effects``."""
        with np.errstate(all="ignore"):
            return self.kernel.effect_covariances(self.theta)

    def increments(self) -> list[Increments]:
        """For each cause, what each time node of a subject's follow-up adds to their score.

        The checks of the survival model weight these by functions of time, to test for a trend that the fit has missed.
        """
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

        As in `risks`, they are conditional on each subject's history and on being free of events at ``since``. But here
        ``times`` may precede ``since``.
        """
        return self.kernel.paths(self.theta, *self._from_origin(people, since, times))

    def _from_origin(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[Histories, np.ndarray, np.ndarray]:
        """The same times counted from the origin. Nobody has an event before it, so an earlier ``since`` becomes 0."""
        # The kernel's clock is already shifted, so its `analysis.origin` is 0. Its histories keep the user's origin.
        origin = self.kernel.analysis.histories.origin
        return people.counted_from(origin), np.maximum(since - origin, 0), times - origin
