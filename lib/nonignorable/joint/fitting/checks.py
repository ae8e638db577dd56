"""What the data can say against a joint fit, and how far each finding would move what a paper reports.

This file puts the checks in order. They are in `data_checks`, `marker_checks` and `survival_checks`.

A `Check` is one row of ``check()``. A failed one's *move* is how far its repair would shift the estimates, in standard
errors (see `moves`). A large move makes the fit warn, and a small one leaves a *note* in the summary. Four faults of
the data warn whatever the move: a pile of readings at a limit, a blunder in a reading, rounded event times, and late
entry that was not declared.
"""

from collections.abc import Iterator

import numpy as np

from nonignorable._inference.checks import Check
from nonignorable.joint.fitting import data_checks, marker_checks, survival_checks
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.moves import Reported


def quick(analysis: Analysis, fitted: Fitted, cov: np.ndarray) -> Iterator[Check]:
    """The checks that may warn. ``cov`` is the covariance of the estimates, as the user sees them."""
    reported = Reported(analysis, fitted, cov)  # It measures the moves.
    yield survival_checks.has_intercept(reported)
    yield data_checks.measured_from_start(reported)
    yield data_checks.exact_event_times(analysis)

    has_blunder = False
    if not analysis.is_naive:  # The shortcuts have no model of the marker to check.
        for k in range(len(analysis.markers)):
            yield data_checks.no_floor_or_ceiling(analysis, k)
            wild_readings = marker_checks.no_wild_readings(reported, k)
            has_blunder |= wild_readings.value > marker_checks.BLUNDER  # The worst, in standard deviations.
            yield wild_readings

    # The tests of the model need a maximum. A blunder would fail them all, and their remedies would lead away from it.
    if has_blunder or not _has_maximum(fitted):
        return
    if not analysis.is_naive:
        yield from marker_checks.omitted_terms(reported)
    yield from survival_checks.omitted_terms(reported)


def further(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """The rows that are never more than notes."""
    yield data_checks.enough_events(analysis, fitted)
    if _has_maximum(fitted):
        yield from survival_checks.other_link(analysis, fitted)


def _has_maximum(fitted: Fitted) -> bool:
    """Whether one likelihood was maximised without trouble. A fit in two stages has no such likelihood."""
    return not fitted.problems and fitted.loglik is not None
