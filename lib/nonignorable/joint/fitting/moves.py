"""How far a repair would move the estimates that a paper quotes.

Those are the effects on survival, the whole sample's survival at the median follow-up, and the coefficients of each
marker's mean path but for its intercept and those of a spline in time. If the repair changes a path's formula, the new
path is summarised in the old formula's terms: a curve is compared with a line by its average slope.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonignorable._data.formulas import columns_in
from nonignorable._errors import DataError
from nonignorable._inference.checks import MOST_MOVE, Check, Move, check, largest_move
from nonignorable.joint.fitting import estimation, formulas, prediction, reporting
from nonignorable.joint.fitting.analysis import Analysis, Marker
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.remedies import Remedy

_NEGLIGIBLE_SCORE = 1e-6  # Relative to the others. One step does not go along a mixture of the scores that is so short.


class Refit(NamedTuple):
    """The fit under a repair, and how far it is from the first."""

    fitted: Fitted
    move: Move


@dataclass(frozen=True)
class Reported:
    """A fit's reported estimates, against which other fits are measured."""

    analysis: Analysis
    fitted: Fitted
    cov: np.ndarray  #: on the user's scale, and NaN if no standard errors were asked for
    # Two checks may have one remedy, so each refit is kept under its name. None is a fit that failed.
    _rough_fits: dict[str, Fitted | None] = field(default_factory=dict)
    _full_fits: dict[str, Fitted | None] = field(default_factory=dict)

    def with_move(self, row: Check, remedy: Remedy | None, omitted_scores: np.ndarray | None = None) -> Check:
        """A failed row with its remedy and its move, if the remedy can be fitted.

        A score test gives its ``omitted_scores``. Its remedy must then also raise the likelihood, and without one the
        move is a step from those scores.
        """
        if remedy is not None and not self.fitted.problems:
            refit = self.under(remedy)
            if refit is not None and (omitted_scores is None or refit.fitted.rise_from(self.fitted) > 0):
                return check(row.check, row.value, False, row.advice, remedy=remedy.changes, move=refit.move)
        move = None if omitted_scores is None else self.one_step(omitted_scores)
        return check(row.check, row.value, False, row.advice, move=move)

    def under(self, remedy: Remedy, with_survival: bool = True) -> Refit | None:
        """As `refit`, for a remedy."""
        return self.refit(remedy.analysis, repr(remedy.changes), with_survival)

    def refit(self, analysis: Analysis, name: str, with_survival: bool = True) -> Refit | None:
        """Another fit, which is kept under ``name``, and the move to it. None if the data do not allow that fit.

        A rough fit is enough to dismiss a finding. One that would warn is fitted in full, so that the warning's number
        is exact and its remedy is known to converge.
        """
        if name not in self._rough_fits:
            self._rough_fits[name] = rough_fit(analysis)
        rough = self._rough_fits[name]
        if rough is None:
            return None

        # The move of survival costs the most to find, and a rough one is of no use once a coefficient has moved.
        move = self._move_of_coefficients(analysis, rough)
        if with_survival and not move.size >= MOST_MOVE:
            move = self._or_move_of_survival(move, analysis, rough)
        if not move.size >= MOST_MOVE:
            return Refit(rough, move)

        if name not in self._full_fits:
            self._full_fits[name] = _full_fit(rough)
        full = self._full_fits[name]
        if full is None:
            return None
        move = self._move_of_coefficients(analysis, full)
        if with_survival:
            move = self._or_move_of_survival(move, analysis, full)
        return Refit(full, move)

    def one_step(self, omitted_scores: np.ndarray) -> Move:
        """The move on freeing further parameters, by one step of Newton's method from their scores by subject.

        The step takes the outer product of the scores for the information, which makes it a regression of 1 on them.
        It is near the refit for a slight misfit, and can be far from it for a gross one, so it is used only where
        there is nothing to refit. Only the effects on survival are compared.
        """
        scores = np.hstack([self.fitted.scores, omitted_scores])
        lengths = np.linalg.norm(scores, axis=0)
        lengths[lengths == 0] = 1
        scaled_step, *_ = np.linalg.lstsq(scores / lengths, np.ones(len(scores)), rcond=_NEGLIGIBLE_SCORE)
        step_in_theta = (scaled_step / lengths)[: len(self.fitted.theta)]
        places = self.fitted.places_of("outcome").tolist()
        return self._largest(places, self._slopes[places] @ step_in_theta)

    # The coefficients

    def _move_of_coefficients(self, analysis: Analysis, other: Fitted) -> Move:
        theirs = dict(zip(other.labels, other.estimates, strict=True))
        for k, (old, new) in enumerate(zip(self.analysis.markers, analysis.markers, strict=True)):
            if old.terms is None or old.right == new.right:
                continue
            new_path = new.x @ prediction.coefficients(analysis, other, k)
            seen = ~np.isnan(analysis.histories.y[:, k])
            in_old_terms, *_ = np.linalg.lstsq(old.x[seen], new_path[seen])
            labels = [("marker", analysis.prefix(old.name) + name) for name in old.terms.names]
            theirs.update(zip(labels, in_old_terms, strict=True))
        places = self._quoted_places
        shifts = [theirs[self.fitted.labels[place]] - self.fitted.estimates[place] for place in places]
        return self._largest(places, np.array(shifts))

    @cached_property
    def _quoted_places(self) -> list[int]:
        """Where the effects on survival and the quoted coefficients of the paths stand among the labels."""
        in_paths = set()
        for marker in self.analysis.markers:
            prefix = self.analysis.prefix(marker.name)
            in_paths |= {("marker", prefix + name) for name in _quoted_terms(marker, self.analysis.time)}
        return [
            place
            for place, (part, term) in enumerate(self.fitted.labels)
            if part == "outcome" or (part, term) in in_paths
        ]

    def _largest(self, places: list[int], shifts: np.ndarray) -> Move:
        names = []
        for place in places:
            part, term = self.fitted.labels[place]
            names.append(f"the effect of {term!r}" if part == "outcome" else f"the path's {term!r}")
        return largest_move(names, shifts, self._standard_errors[places])

    @cached_property
    def _slopes(self) -> np.ndarray:
        return reporting.slopes(self.fitted)

    @cached_property
    def _standard_errors(self) -> np.ndarray:
        """The table's own, or else those of the observed information."""
        from_table = np.diag(self.cov)
        from_information = np.diag(self._slopes @ self.fitted.cov @ self._slopes.T)
        return np.sqrt(np.abs(np.where(np.isnan(from_table), from_information, from_table)))

    # The whole sample's survival

    def _or_move_of_survival(self, move: Move, analysis: Analysis, other: Fitted) -> Move:
        """The ``move``, or that of survival if it is larger."""
        ours, standard_error = self._survival
        theirs = self._curve(analysis, other, with_slopes=False).chances[0, 0]
        name = f"survival at {self.analysis.time} = {self._typical_time:.4g}"
        of_survival = largest_move([name], theirs - ours, standard_error)
        return of_survival if of_survival.size > move.size else move

    @cached_property
    def _typical_time(self) -> float:
        return float(np.median(self.analysis.end))

    @cached_property
    def _survival(self) -> tuple[float, float]:
        """The chance of no event by the typical time, and its standard error."""
        curve = self._curve(self.analysis, self.fitted, with_slopes=True)
        return curve.chances[0, 0], float(prediction.standard_errors(curve.slopes[0, 0], self.fitted.cov))

    def _curve(self, analysis: Analysis, fitted: Fitted, with_slopes: bool) -> prediction.Curve:
        """The whole sample's chances at the typical time, counted from the first entry."""
        everyone = np.arange(len(analysis.end))
        since = prediction.first_entry(self.analysis)
        return prediction.curve(analysis, fitted, np.array([self._typical_time]), everyone, since, with_slopes)


def rough_fit(analysis: Analysis) -> Fitted | None:
    """A rough fit, never by EM, or None if the data do not allow one."""
    if analysis.method == "em":
        analysis = replace(analysis, method="direct")
    try:
        fitted = estimation.rough_estimate(analysis)
    except DataError:  # Such as too few distinct times for a spline.
        return None
    return None if fitted.problems else fitted


def _full_fit(rough: Fitted) -> Fitted | None:
    try:
        fitted = estimation.finish(rough)
    except DataError:  # A finer rule may reach times at which a path is not defined.
        return None
    return None if fitted.problems else fitted


def _quoted_terms(marker: Marker, time: Hashable) -> list[str]:
    """The coefficients of a path that mean something alone: all but the intercept and those of a spline in time."""
    if marker.terms is None:
        return []
    with_several_columns = {label for label, names in marker.terms.groups.items() if len(names) > 1}
    main_effects = {term[0] for term in formulas.terms_in(marker.right) if len(term) == 1}
    splines = [factor for factor in main_effects & with_several_columns if columns_in(factor) == [time]]
    quoted = []
    for name in marker.terms.names:
        is_of_spline = any(spline in name for spline in splines)
        if name != "Intercept" and not is_of_spline:
            quoted.append(name)
    return quoted
