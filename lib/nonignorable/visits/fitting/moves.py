"""How far a remedy moves what a paper would report. It is measured by a refit, without resamples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from nonignorable._inference.checks import Check, Move, check, largest_move
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import Estimates, estimate
from nonignorable.visits.fitting.sample import Sample
from nonignorable.visits.fitting.uncertainty import influence

LEVEL = "the average level"  # reported in place of the intercept, which depends on the origins of the terms


@dataclass(frozen=True, eq=False)
class Mover:
    """Holds other analyses against one fit. The reported estimates are its slopes and its average level."""

    fit: Estimates
    cov: np.ndarray  #: of the fit's parameters, and NaN if it has no standard errors

    def check(self, name: str, value: float, passed: bool | np.bool_, advice: str, remedy: Mapping[str, Any]) -> Check:
        """A row with a remedy, which on a failure is tried. One that cannot be fitted is not offered."""
        refit = None if passed else self.try_remedy(remedy)
        if refit is None:
            return check(name, value, passed, advice)
        return check(name, value, passed, advice, remedy=remedy, move=self.move_to(refit))

    def try_remedy(self, remedy: Mapping[str, Any]) -> Estimates | None:
        """The fit with these arguments changed. None if they change nothing, are refused or do not converge."""
        call = self.fit.analysis.call
        if all(np.array_equal(call.arguments[name], value) for name, value in remedy.items()):
            return None
        try:
            refit = estimate(call.changed(remedy).run())
        except ValueError:
            return None
        return refit if refit.visit_model is None or refit.visit_model.converged else None

    def move_under(self, analysis: Analysis) -> Move:
        """The move to an analysis that no option of the fit gives."""
        return self.move_to(estimate(analysis))

    def move_to(self, other: Estimates) -> Move:
        """The largest difference from another fit, among the estimates that both report."""
        sample, their_sample = self.fit.analysis.sample, other.analysis.sample
        ours = _contrasts(sample)
        theirs = ours if their_sample.terms.names == sample.terms.names else _contrasts(their_sample)
        names, shifts, errors = [], [], []
        for k, tau in enumerate(self.fit.analysis.target.levels):
            before = sample.coefficients(self.fit.b[k])
            after = their_sample.coefficients(other.b[k])
            block = slice(k * len(before), (k + 1) * len(before))
            for name in (name for name in ours if name in theirs):
                names.append(name if len(self.fit.b) == 1 else f"{name} at quantile {tau:g}")
                shifts.append(theirs[name] @ after - ours[name] @ before)
                errors.append(np.sqrt(ours[name] @ self._outcome_cov[block, block] @ ours[name]))
        return largest_move(names, shifts, errors)

    def with_weights(self, factor: np.ndarray) -> Move:
        """The move if each row's weight were multiplied by a factor."""
        return self.move_under(replace(self.fit.analysis, own_weights=factor))

    @cached_property
    def _outcome_cov(self) -> np.ndarray:
        """The fit's own covariance or, for a fit without one, the sandwich."""
        fit = self.fit
        if fit.analysis.se is not None:
            return self.cov
        effects = influence(fit)[:, : fit.b.size].reshape(-1, *fit.b.shape) @ fit.analysis.sample.back.T
        return block_diag(*(level.T @ level for level in effects.swapaxes(0, 1)))


def _contrasts(sample: Sample) -> dict[str, np.ndarray]:
    """Each reported estimate as a combination of the coefficients. In the level, every subject counts the same."""
    rows_each = np.bincount(sample.rows.subject)[sample.rows.subject]
    average = np.linalg.solve(sample.back.T, np.average(sample.z, axis=0, weights=1 / rows_each))
    unit = np.eye(len(average))
    slopes = {repr(name): unit[j] for j, name in enumerate(sample.terms.names) if name != "Intercept"}
    return {LEVEL: average, **slopes}
