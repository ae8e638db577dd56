"""How far a remedy moves what a paper would report. It is measured by a refit, without resamples.

A *remedy* is a change to the arguments of ``fit`` that would repair a failed check, such as ``{"lower": 0.0}``. Its
*move* is the largest shift that it causes in a reported estimate, in that estimate's standard errors.

``fit.b`` has a row of coefficients for each ``level``, which is a quantile, or the mean. They belong to the solver's
rescaled terms z = x @ back, and ``sample.coefficients`` turns them into those of the user's terms x. The *sample* is
the visits with an outcome. The *average level* is another thing: the fitted x'beta at the average x.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nonignorable._inference.checks import Check, Move, check, largest_move
from nonignorable.visits.fitting.estimation import Estimates, estimate
from nonignorable.visits.fitting.sample import Sample
from nonignorable.visits.fitting.uncertainty import influence

AVERAGE_LEVEL = "the average level"  # reported in place of the intercept, which depends on the origins of the terms


@dataclass(frozen=True, eq=False)
class Mover:
    """Holds other analyses against one fit. The reported estimates are its slopes and its average level."""

    fit: Estimates
    cov: np.ndarray  #: of the user's coefficients, which start with each level's in turn. NaN under ``se=None``

    def check(
        self, name: str, *, value: float, passed: bool | np.bool_, advice: str, remedy: Mapping[str, Any]
    ) -> Check:
        """A `Check` whose remedy is tried if it has failed. A remedy that cannot be fitted is not offered."""
        refit = None if passed else self._try_remedy(remedy)
        if refit is None:
            return check(name, value, passed, advice)
        return check(name, value, passed, advice, remedy=remedy, move=self._move_to(refit))

    def move_with_weights(self, factors: np.ndarray) -> Move:
        """The move if the weight of each row of the sample were multiplied by a factor."""
        analysis = self.fit.analysis
        if analysis.own_weights is not None:
            factors = factors * analysis.own_weights
        return self._move_to(estimate(replace(analysis, own_weights=factors)))

    def _try_remedy(self, remedy: Mapping[str, Any]) -> Estimates | None:
        """The fit with these arguments changed. None if they change nothing, are refused or do not converge."""
        call = self.fit.analysis.call  # running it builds an `Analysis` from the arguments of ``fit``
        if all(np.array_equal(call.arguments[name], value) for name, value in remedy.items()):
            return None
        try:
            refit = estimate(call.changed(remedy).run())
        except ValueError:
            return None
        return refit if refit.weights.converged else None

    def _move_to(self, other: Estimates) -> Move:
        """The largest difference from another fit, among the estimates that both report."""
        our_sample = self.fit.analysis.sample
        their_sample = other.analysis.sample
        ours = _reported(our_sample)
        has_same_terms = their_sample.terms.names == our_sample.terms.names
        theirs = ours if has_same_terms else _reported(their_sample)
        shared = [name for name in ours if name in theirs]

        names = []
        shifts = []
        standard_errors = []
        for level, tau in enumerate(self.fit.analysis.target.levels):
            before = our_sample.coefficients(self.fit.b[level])
            after = their_sample.coefficients(other.b[level])
            for name in shared:
                names.append(name if len(self.fit.b) == 1 else f"{name} at quantile {tau:g}")
                shifts.append(theirs[name] @ after - ours[name] @ before)
                standard_errors.append(np.sqrt(ours[name] @ self._level_covs[level] @ ours[name]))
        return largest_move(names, shifts, standard_errors)

    @cached_property
    def _level_covs(self) -> list[np.ndarray]:
        """The covariance of each level's coefficients: the fit's own or, for a fit without one, the sandwich."""
        n_levels, n_terms = self.fit.b.shape
        blocks = [slice(level * n_terms, (level + 1) * n_terms) for level in range(n_levels)]
        if self.fit.analysis.se is not None:
            return [self.cov[block, block] for block in blocks]
        # Subjects by parameters: each subject's effect on the estimates. The sandwich is the sum of their products.
        on_solver_scale = influence(self.fit)
        effects = [on_solver_scale[:, block] @ self.fit.analysis.sample.back.T for block in blocks]
        return [of_level.T @ of_level for of_level in effects]


def _reported(sample: Sample) -> dict[str, np.ndarray]:
    """For each reported estimate, the vector c that gives it as c'beta. In the average x, every subject counts once."""
    n_rows_of_subject = np.bincount(sample.rows.subject)[sample.rows.subject]
    average_z = np.average(sample.z, axis=0, weights=1 / n_rows_of_subject)
    average_x = np.linalg.solve(sample.back.T, average_z)
    reported = {AVERAGE_LEVEL: average_x}
    for name, unit_vector in zip(sample.terms.names, np.eye(len(average_z)), strict=True):
        if name != "Intercept":
            reported[repr(name)] = unit_vector
    return reported
