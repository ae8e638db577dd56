"""How far a repair would move the estimates that a paper quotes.

Those are the effects on survival, the whole sample's survival at the median follow-up, and the coefficients of each
marker's mean path but for its intercept and those of a spline in time. If the repair changes a path's formula, the new
path is summarised in the old formula's terms: a curve is compared with a line by its average slope.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonignorable._data.formulas import columns_in
from nonignorable._errors import DataError
from nonignorable._inference.checks import MOST_MOVE, Move, largest_move
from nonignorable.joint.fitting import formulas, prediction
from nonignorable.joint.fitting.analysis import Analysis, Fitted, Marker
from nonignorable.joint.fitting.engines import estimate
from nonignorable.joint.fitting.remedies import Remedy

_STEP = 1e-6  # of a forward difference on the working scale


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
    _attempts: dict[tuple[str, bool], Fitted | None] = field(default_factory=dict)

    def under(self, remedy: Remedy, with_survival: bool = True) -> Refit | None:
        """As `refit`. Two checks may have one remedy, which is then fitted once."""
        return self.refit(remedy.analysis, repr(remedy.changes), with_survival)

    def refit(self, analysis: Analysis, name: str, with_survival: bool = True) -> Refit | None:
        """Another fit, which is kept under ``name``, and the move to it. None if the data do not allow that fit.

        A rough fit is enough to dismiss a finding. One that would warn is fitted in full, so that the warning's number
        is exact and its remedy is known to converge.
        """
        rough = self._refit(analysis, name, with_survival, rough=True)
        if rough and rough.move.size >= MOST_MOVE:
            return self._refit(analysis, name, with_survival, rough=False)
        return rough

    def _refit(self, analysis: Analysis, name: str, with_survival: bool, rough: bool) -> Refit | None:
        if (name, rough) not in self._attempts:
            self._attempts[name, rough] = attempt(analysis, rough)
        other = self._attempts[name, rough]
        if other is None:
            return None
        move = self._move_of_coefficients(analysis, other)
        if with_survival and (of_survival := self._move_of_survival(analysis, other)).size > move.size:
            move = of_survival
        return Refit(other, move)

    def _move_of_coefficients(self, analysis: Analysis, other: Fitted) -> Move:
        theirs = dict(zip(other.labels, other.estimates, strict=True))
        for k, (old, new) in enumerate(zip(self.analysis.markers, analysis.markers, strict=True)):
            if old.terms is not None and old.right != new.right:
                path = new.x @ prediction.coefficients(analysis, other, k)
                seen = ~np.isnan(analysis.histories.y[:, k])
                nearest = np.linalg.lstsq(old.x[seen], path[seen])[0]
                labels = [("marker", analysis.prefix(old.name) + name) for name in old.terms.names]
                theirs.update(zip(labels, nearest, strict=True))
        places = self._places(range(len(analysis.markers)))
        shifts = [theirs[self.fitted.labels[at]] - self.fitted.estimates[at] for at in places]
        return self._largest(places, np.array(shifts))

    def _move_of_survival(self, analysis: Analysis, other: Fitted) -> Move:
        ours, standard_error = self._survival
        theirs = self._curve(analysis, other, with_slopes=False)[0][0, 0]
        name = f"survival at {self.analysis.time} = {self._typical_time:.4g}"
        return largest_move([name], theirs - ours, standard_error)

    @cached_property
    def _typical_time(self) -> float:
        return float(np.median(self.analysis.end))

    @cached_property
    def _survival(self) -> tuple[float, float]:
        """The chance of no event by the typical time, and its standard error."""
        chances, slopes = self._curve(self.analysis, self.fitted, with_slopes=True)
        return chances[0, 0], float(prediction.standard_errors(slopes[0, 0], self.fitted.cov))

    def _curve(self, analysis: Analysis, fitted: Fitted, with_slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        """The whole sample's chances at the typical time, counted from the first entry."""
        everyone = np.arange(len(analysis.end))
        since = prediction.first_entry(self.analysis)
        return prediction.curve(analysis, fitted, np.array([self._typical_time]), everyone, since, with_slopes)

    def one_step(self, extra: np.ndarray) -> Move:
        """On freeing further parameters, whose scores by subject are ``extra``, by one step of Newton's method.

        The step takes the outer product of the scores for the information, which makes it a regression of 1 on them.
        It is near the refit for a slight misfit, and can be far from it for a gross one, so it is used only where
        there is nothing to refit. Only the effects on survival are compared.
        """
        scores = np.hstack([self.fitted.scores, extra])
        scale = np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
        step = np.linalg.lstsq(scores / scale, np.ones(len(scores)), rcond=1e-6)[0] / scale
        places = self._places([])
        return self._largest(places, self._slopes[places] @ step[: len(self.fitted.theta)])

    def _places(self, markers: Iterable[int]) -> list[int]:
        """Where the effects on survival stand among the labels, and the reported coefficients of these markers."""
        in_paths = set()
        for k in markers:
            marker = self.analysis.markers[k]
            prefix = self.analysis.prefix(marker.name)
            in_paths |= {("marker", prefix + name) for name in _quoted_terms(marker, self.analysis.time)}
        return [at for at, label in enumerate(self.fitted.labels) if label[0] == "outcome" or label in in_paths]

    def _largest(self, places: list[int], shifts: np.ndarray) -> Move:
        labels = [self.fitted.labels[at] for at in places]
        names = [f"the effect of {term!r}" if part == "outcome" else f"the path's {term!r}" for part, term in labels]
        return largest_move(names, shifts, self._standard_errors[places])

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The derivatives of the estimates, a row each, with respect to theta."""
        theta = self.fitted.theta
        return (self.fitted.report(theta + _STEP * np.eye(len(theta))) - self.fitted.estimates).T / _STEP

    @cached_property
    def _standard_errors(self) -> np.ndarray:
        """The table's own, or else those of the observed information."""
        from_information = np.einsum("ja,ab,jb->j", self._slopes, self.fitted.cov, self._slopes)
        return np.sqrt(np.abs(np.where(np.isnan(np.diag(self.cov)), from_information, np.diag(self.cov))))


def _quoted_terms(marker: Marker, time: Hashable) -> list[str]:
    if marker.terms is None:
        return []
    bases = [label for label, names in marker.terms.groups.items() if len(names) > 1]
    factors = {term[0] for term in formulas.terms_in(marker.right) if len(term) == 1}
    splines = [factor for factor in factors & set(bases) if columns_in(factor) == [time]]
    return [name for name in marker.terms.names if name != "Intercept" and not any(each in name for each in splines)]


def attempt(analysis: Analysis, rough: bool) -> Fitted | None:
    """A fit, or None if the data do not allow one."""
    method = "direct" if analysis.method == "em" else analysis.method
    try:
        fitted = estimate(replace(analysis, method=method), rough)
    except DataError:  # such as too few distinct times for a spline
        return None
    return None if fitted.problems else fitted
