"""The *move* of a failed check: how far its remedy would shift what a paper reports, in standard errors.

A move of `MOST_MOVE` or more makes the fit warn, and a smaller one leaves a note. Start at `Reported.with_move`.

The move is the largest shift among three kinds of estimate:

- the effects on survival;
- the coefficients of each marker's mean path, but for its intercept and those of a spline in time;
- the whole sample's survival at the median follow-up.

It is found in the cheapest way that will do. A *rough* refit, which stops early, is enough to show that a move is
small. A *full* refit confirms one that would warn. Where there is no remedy to fit, `Reported.one_step` estimates it.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from nonignorable._data.formulas import columns_in
from nonignorable._errors import DataError
from nonignorable._inference.checks import MOST_MOVE, Check, Move, check, largest_move
from nonignorable.joint.fitting import estimation, formulas, prediction, reporting
from nonignorable.joint.fitting.analysis import Analysis, Marker
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.remedies import Remedy

_RANK_TOLERANCE = 1e-6  # The rcond of one step's least squares. Scores that are so nearly collinear count as collinear.


class Refit(NamedTuple):
    """The fit under a remedy, and how far it is from the first. It is rough unless the move would warn."""

    fitted: Fitted
    move: Move  #: its ``size`` in standard errors, which is NaN if none could be measured, and the estimate's name


@dataclass(frozen=True)
class Reported:
    """A fit's reported estimates, against which other fits are measured."""

    analysis: Analysis
    fitted: Fitted
    cov: np.ndarray  #: on the user's scale, and NaN if no standard errors were asked for
    # Two checks may have one remedy, so each refit is kept under a key. None is a fit that failed.
    _rough_fits: dict[str, Fitted | None] = field(default_factory=dict)
    _full_fits: dict[str, Fitted | None] = field(default_factory=dict)

    def with_move(self, row: Check, remedy: Remedy | None, omitted_scores: np.ndarray | None = None) -> Check:
        """A failed ``row`` of ``check()``, with its remedy and its move filled in.

        If the check was a score test of terms that the model leaves out, ``omitted_scores`` holds their scores, as
        subjects by terms. There are three outcomes.

        1. The remedy works: the row gets it, and the move to its fit.
        2. It does not, and there are ``omitted_scores``: the row gets no remedy, and the move of `one_step`.
        3. Otherwise the row gets neither.

        A remedy works if it can be fitted. For a score test it must also raise the likelihood.
        """
        failed = partial(check, row.check, row.value, passed=False, advice=row.advice)
        is_score_test = omitted_scores is not None
        if remedy is not None and not self.fitted.problems:
            refit = self.refit_with(remedy)
            if refit is not None and (not is_score_test or refit.fitted.rise_from(self.fitted) > 0):
                return failed(remedy=remedy.changes, move=refit.move)
        if omitted_scores is not None:
            return failed(move=self.one_step(omitted_scores))
        return failed()

    def refit_with(self, remedy: Remedy, with_survival: bool = True) -> Refit | None:
        """As `refit`. A remedy holds the ``changes`` to the call, and the ``analysis`` that they would make."""
        return self.refit(remedy.analysis, key=repr(remedy.changes), with_survival=with_survival)

    def refit(self, analysis: Analysis, key: str, with_survival: bool = True) -> Refit | None:
        """The fit of another analysis, and the move to it. None if the data do not allow that fit.

        The fit is made once for each ``key``. Without ``with_survival``, only the coefficients count towards the move.
        """
        if key not in self._rough_fits:
            self._rough_fits[key] = rough_fit(analysis)
        rough = self._rough_fits[key]
        if rough is None:
            return None

        # The move of survival costs the most to find, and a rough one is of no use once a coefficient has moved.
        move = self._move_of_coefficients(analysis, rough)
        if with_survival and not _would_warn(move):
            move = _larger(move, self._move_of_survival(analysis, rough))
        if not _would_warn(move):
            return Refit(rough, move)

        # A full fit makes the warning's number exact, and shows that its remedy converges.
        if key not in self._full_fits:
            self._full_fits[key] = _full_fit(rough)
        full = self._full_fits[key]
        if full is None:
            return None
        move = self._move_of_coefficients(analysis, full)
        if with_survival:
            move = _larger(move, self._move_of_survival(analysis, full))
        return Refit(full, move)

    def one_step(self, omitted_scores: np.ndarray) -> Move:
        """The move on freeing further parameters, by one step of Newton's method from their scores by subject.

        With S the scores of all the parameters, old and new, as subjects by parameters, the score is S'1 and the
        information is about S'S. So the step is (S'S)^-1 S'1, which is a regression of 1 on S. It is near the refit for
        a slight misfit, and can be far from it for a gross one. Only the effects on survival are compared.
        """
        scores = np.hstack([self.fitted.scores, omitted_scores])
        lengths = np.linalg.norm(scores, axis=0)  # Columns of length 1 make the tolerance free of their units.
        lengths[lengths == 0] = 1
        scaled_step, *_ = np.linalg.lstsq(scores / lengths, np.ones(len(scores)), rcond=_RANK_TOLERANCE)
        step_in_theta = (scaled_step / lengths)[: len(self.fitted.theta)]
        places = self.fitted.places_of("outcome").tolist()  # The rows of tidy() with the effects on survival.
        return self._largest(places, self._jacobian[places] @ step_in_theta)

    # The coefficients. Each has a label (part, term), as in tidy(), and its *place* is its row in that table.

    def _move_of_coefficients(self, analysis: Analysis, other: Fitted) -> Move:
        """The largest shift from our coefficients to those of the ``other`` fit, which is of this ``analysis``."""
        theirs = dict(zip(other.labels, other.estimates, strict=True))
        for k in range(len(analysis.markers)):
            theirs |= self._path_in_our_terms(analysis, other, k)
        places = self._reported_places
        shifts = [theirs[self.fitted.labels[place]] - self.fitted.estimates[place] for place in places]
        return self._largest(places, np.array(shifts))

    def _path_in_our_terms(self, analysis: Analysis, other: Fitted, k: int) -> dict[tuple[str, str], float]:
        """If marker ``k`` has a new formula, the least-squares fit of our terms to its new mean path, by label.

        The fit is over the rows at which the marker was measured. So a curve is compared with our line by the slope of
        the line that comes nearest to it.
        """
        old = self.analysis.markers[k]
        new = analysis.markers[k]
        has_same_formula = old.right == new.right  # the right sides
        if old.terms is None or has_same_formula:
            return {}
        new_path = new.x @ prediction.coefficients(analysis, other, k)
        is_seen = ~np.isnan(analysis.histories.y[:, k])
        coefficients, *_ = np.linalg.lstsq(old.x[is_seen], new_path[is_seen])
        labels = [("marker", analysis.prefix(old.name) + name) for name in old.terms.names]
        return dict(zip(labels, coefficients, strict=True))

    @cached_property
    def _reported_places(self) -> list[int]:
        """Where the effects on survival and the reported coefficients of the paths stand among the labels."""
        in_paths = set()
        for marker in self.analysis.markers:
            prefix = self.analysis.prefix(marker.name)
            in_paths |= {("marker", prefix + name) for name in _reported_terms(marker, self.analysis.time)}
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
    def _jacobian(self) -> np.ndarray:
        """The derivatives of the estimates, a row each, with respect to the search's parameters theta."""
        return reporting.jacobian(self.fitted)

    @cached_property
    def _standard_errors(self) -> np.ndarray:
        """Those that the user sees, which may be a bootstrap's. Without any, the observed information's."""
        from_table = np.diag(self.cov)
        from_information = np.diag(self._jacobian @ self.fitted.cov @ self._jacobian.T)
        return np.sqrt(np.abs(np.where(np.isnan(from_table), from_information, from_table)))

    # The whole sample's survival. As in curves(), its standard error always comes from the observed information.

    def _move_of_survival(self, analysis: Analysis, other: Fitted) -> Move:
        ours, standard_error = self._survival
        theirs = self._curve(analysis, other, with_slopes=False).chances[0, prediction.NO_EVENT]
        name = f"survival at {self.analysis.time} = {self._median_follow_up:.4g}"
        return largest_move([name], theirs - ours, standard_error)

    @cached_property
    def _median_follow_up(self) -> float:
        return float(np.median(self.analysis.end))

    @cached_property
    def _survival(self) -> tuple[float, float]:
        """Our chance of no event by the median follow-up, and its standard error."""
        curve = self._curve(self.analysis, self.fitted, with_slopes=True)
        gradient = curve.slopes[0, prediction.NO_EVENT]
        return curve.chances[0, prediction.NO_EVENT], float(prediction.standard_errors(gradient, self.fitted.cov))

    def _curve(self, analysis: Analysis, fitted: Fitted, with_slopes: bool) -> prediction.Curve:
        """The whole sample's chances, counted from the first entry, as one time (the median follow-up) by states."""
        everyone = np.arange(len(analysis.end))
        since = prediction.first_entry(self.analysis)
        return prediction.curve(analysis, fitted, np.array([self._median_follow_up]), everyone, since, with_slopes)


def _would_warn(move: Move) -> bool:
    """False for a move that could not be measured."""
    return move.size >= MOST_MOVE


def _larger(move: Move, other: Move) -> Move:
    """The larger of two moves, or the one that could be measured."""
    return other if other.size > move.size or np.isnan(move.size) else move


def rough_fit(analysis: Analysis) -> Fitted | None:
    """A fit that stops early and leaves its integrals unchecked, never by EM. None if the data do not allow one."""
    if analysis.method == "em":
        analysis = replace(analysis, method="direct")
    try:
        fitted = estimation.rough_estimate(analysis)
    except DataError:  # Such as too few distinct times for a spline.
        return None
    return None if fitted.problems else fitted


def _full_fit(rough: Fitted) -> Fitted | None:
    """The rough fit carried on to the usual accuracy, or None if that fails."""
    try:
        fitted = estimation.finish(rough)
    except DataError:  # A finer rule may reach times at which a path is not defined.
        return None
    return None if fitted.problems else fitted


def _reported_terms(marker: Marker, time: Hashable) -> list[str]:
    """The coefficients of a path that mean something alone: all but the intercept and those of a spline in time.

    Of "y ~ arm * ns(t, 2)" that leaves only "arm". Of "y ~ arm * t" it leaves "arm", "t" and "arm:t".
    """
    if marker.terms is None:
        return []
    names = marker.terms.names
    factors = set(chain.from_iterable(formulas.terms_in(marker.right)))
    splines = [factor for factor in factors if columns_in(factor) == [time] and _has_several_columns(factor, names)]
    reported = []
    for name in names:
        is_of_spline = any(spline in name for spline in splines)
        if name != "Intercept" and not is_of_spline:
            reported.append(name)
    return reported


def _has_several_columns(factor: str, names: tuple[str, ...]) -> bool:
    """Whether the ``names`` have the factor with more than one index, as in ns(t, 2)[1] and ns(t, 2)[2]."""
    indices = re.findall(re.escape(factor) + r"\[(.*?)\]", " ".join(names))
    return len(set(indices)) > 1
