"""One checked frame and every choice made about it. ``dataclasses.replace`` gives the same analysis with a change.

There are two sets of rows, each in order of subject and time. The timeline has every entry and visit. The sample has
only the visits with an outcome, and ``sample.at`` holds their positions among the timeline's rows.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable._data.rows import Rows
from nonignorable._inference.calls import Call
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.sample import Sample
from nonignorable.visits.fitting.targets import Mean, Quantiles
from nonignorable.visits.fitting.timeline import Timeline


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that `estimation.estimate` needs. The fields without a comment are the arguments of ``fit``."""

    formula: str
    time: Hashable
    given_rows: Rows  #: the user's rows that are in use, which the result counts
    timeline: Timeline  #: every entry and visit, with or without an outcome
    sample: Sample  #: the visits that have an outcome
    target: Quantiles | Mean
    visit_history: History | None  #: the terms of ``intensity``, or None for a fit without a visit model
    leaving_history: History | None  #: the terms of ``leaving``, or None if there is no such model or nobody left
    stabiliser: History | None  #: the terms of ``stabilise``
    own_weights: np.ndarray | None  #: by row of the sample
    trim: float | None
    tilt: float
    se: str | None
    n_boot: int
    seed: int
    n_jobs: int
    check: bool
    call: Call  #: what builds this from the user's arguments, so that a check can try its remedy

    @property
    def rows(self) -> Rows:
        """The timeline's rows. "By row" means by these, unless it says "by row of the sample"."""
        return self.timeline.rows

    @property
    def n_unmeasured(self) -> int:
        """The number of visits without an outcome."""
        return int(self.timeline.is_visit.sum()) - len(self.sample.at)

    @cached_property
    def last_outcome(self) -> np.ndarray:
        """By row, the subject's latest recorded outcome. Before any, it is everyone's median."""
        return self.latest(self.sample.y, before_any=float(np.median(self.sample.y)))

    def latest(self, values: np.ndarray, before_any: float) -> np.ndarray:
        """Carry values by row of the sample forward, to every row. Until a subject has one, it is ``before_any``."""
        if len(values) == len(self.rows):  # every row is in the sample
            return values
        # The sample's last row at or before each row. There may be none (-1), or it may be the previous subject's.
        latest = np.searchsorted(self.sample.at, np.arange(len(self.rows)), side="right") - 1
        is_own = (latest >= 0) & (self.sample.rows.subject[latest] == self.rows.subject)
        return np.where(is_own, values[latest], before_any)
