"""One checked frame and every choice made about it. ``dataclasses.replace`` gives the same analysis with a change."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from nonignorable._data.rows import Rows
from nonignorable._inference.calls import Call
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.sample import Sample
from nonignorable.visits.fitting.targets import Mean, Quantiles


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that `estimation.estimate` needs."""

    formula: str
    rows: Rows  #: every visit, with or without an outcome
    time: Hashable
    times: np.ndarray  #: by row
    ends: np.ndarray  #: by row, and NaN if none was given
    sample: Sample  #: the visits that have an outcome
    target: Quantiles | Mean
    history: History | None  #: None for a fit without a visit model
    stabiliser: History | None = None
    own_weights: np.ndarray | None = None  #: by row of the sample
    trim: float | None = None
    tilt: float = 0.0
    se: str | None
    n_boot: int
    seed: int
    n_jobs: int
    check: bool
    call: Call  #: what builds it from the user's arguments, so that a check can try its remedy

    def latest(self, values: np.ndarray, before_any: float) -> np.ndarray:
        """From values by row of the sample, the subject's latest at each visit, that visit's included."""
        if len(values) == len(self.rows):
            return values
        at = np.searchsorted(self.sample.at, np.arange(len(self.rows)), side="right") - 1
        return np.where((at >= 0) & (self.sample.rows.subject[at] == self.rows.subject), values[at], before_any)

    def last_outcome(self) -> np.ndarray:
        """At each visit, the latest recorded outcome. Before any, it is everyone's median."""
        return self.latest(self.sample.y, float(np.median(self.sample.y)))
