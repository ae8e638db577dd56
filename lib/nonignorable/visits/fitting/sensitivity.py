"""Visits that depend on today's outcome: the fit over a range of tilts, and a scale on which to choose them.

A *tilt* supposes that the rate of visits is also multiplied by exp(tilt * y), with y today's outcome. See "What if
sampling depended on today's level?" on the practice page. ``level`` is here the confidence level.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._errors import AssumptionWarning, warn
from nonignorable._inference.parameters import check_level
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.visits.fitting import checks, visit_checks
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import estimate
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.tilt import check_tilt, todays_outcome
from nonignorable.visits.fitting.uncertainty import uncertainty_of

#: For one standard deviation of today's outcome. A convention of ours, from halving the rate to doubling it.
_RATE_RATIOS = np.array([1 / 2, 2 / 3, 1, 3 / 2, 2])


class _Refit(NamedTuple):
    """The fit at one tilt."""

    tilt: float
    table: pd.DataFrame
    problem: str | None  #: the first reason why its estimates mean nothing
    doubt: str | None  #: that one subject dominates its weights


def guide(analysis: Analysis) -> pd.DataFrame:
    """The tilts at which one SD of today's outcome multiplies the rate by each ratio: exp(tilt * sd) = ratio.

    The SD is that of the residuals from a linear model of the outcome on the history and time. See `Result.tilt_guide`.
    """
    residuals = todays_outcome(analysis, _visit_history(analysis)).residuals
    sd = float(np.std(residuals)) if len(residuals) else 0.0
    if sd <= analysis.sample.rounding:
        raise ValueError("The history predicts today's outcome exactly, so there is no scale. Give the tilts yourself.")
    return pd.DataFrame({"tilt": np.log(_RATE_RATIOS) / sd, "rate_ratio": _RATE_RATIOS, "sd": sd})


def sweep(analysis: Analysis, tilt: float | Iterable[float] | None, level: float, n_jobs: int | None) -> pd.DataFrame:
    """Refit at each tilt, stack the tables, and warn at most once. See `Result.sweep`."""
    _visit_history(analysis)  # only to refuse a fit without a visit model
    check_level(level)
    if n_jobs is not None:
        check_seed(seed=None, n_jobs=n_jobs)  # which checks the number of threads too
        analysis = replace(analysis, n_jobs=n_jobs)
    tilts = _tilts(guide(analysis)["tilt"] if tilt is None else tilt)

    # The tilts go one by one, with a progress bar. It is each one's resamples that the threads share.
    refits = in_threads(partial(_refit, analysis, level), tilts, n_jobs=1, what="sweep", unit="tilt")
    others = [refit for refit in refits if refit.tilt != analysis.tilt]  # of its own tilt, the fit has warned already
    problems = [(refit.tilt, refit.problem) for refit in others if refit.problem]
    doubts = [(refit.tilt, refit.doubt) for refit in others if refit.doubt]
    if problems:
        warn(_in_one_message(problems))
    elif doubts and analysis.check:
        warn(_in_one_message(doubts), AssumptionWarning)

    swept = pd.concat([refit.table for refit in refits], ignore_index=True)
    # In words, what was varied, for a figure's axis.
    swept.attrs["setting"] = f"tilt (log rate ratio per unit of today's {analysis.sample.outcome})"
    return swept


def _tilts(given: float | Iterable[float]) -> list[float]:
    tilts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not tilts:
        raise ValueError("tilt is empty. Give some values, such as tilt=[0, 0.5].")
    for tilt in tilts:
        check_tilt(tilt)
    return [float(tilt) for tilt in tilts]


def _refit(analysis: Analysis, level: float, tilt: float) -> _Refit:
    fit = estimate(replace(analysis, tilt=tilt))
    uncertainty = uncertainty_of(fit)
    table = uncertainty.parameters.table(level)
    table.insert(0, "tilt", tilt)
    problems = [*checks.problems(fit), *uncertainty.problems]
    dominance = visit_checks.no_subject_dominates(fit)
    return _Refit(
        tilt=tilt,
        table=table,
        problem=problems[0] if problems else None,
        doubt=None if dominance.passed else dominance.advice,
    )


def _in_one_message(findings: list[tuple[float, str]]) -> str:
    """The first tilt's finding in full, and the tilts of the others."""
    first_tilt, text = findings[0]
    message = f"At a tilt of {first_tilt:.3g}: {text}"
    other_tilts = [f"{tilt:.3g}" for tilt, _ in findings[1:]]
    if other_tilts:
        message += f" The fit is in doubt at {', '.join(other_tilts)} too."
    return message


def _visit_history(analysis: Analysis) -> History:
    """The visit model's terms. A fit without them is refused."""
    if analysis.visit_history is None:
        raise ValueError('A tilt is part of a visit model, and this fit has none. Fit with end and intensity="auto".')
    return analysis.visit_history
