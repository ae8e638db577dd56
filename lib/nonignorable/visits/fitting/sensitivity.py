"""Visits that depend on today's outcome: the fit over a range of tilts, and a scale on which to choose them."""

import numbers
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from nonignorable._errors import AssumptionWarning, warn
from nonignorable._inference.parameters import Parameters, check_level
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.visits.fitting import checks, visit_checks
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import Estimates, estimate
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.uncertainty import parameters_of
from nonignorable.visits.fitting.visit_model import todays_outcome

_RATE_RATIOS = np.array([1 / 2, 2 / 3, 1, 3 / 2, 2])


def check_tilt(tilt: object) -> None:
    """Refuse a tilt that is not a finite number."""
    if isinstance(tilt, bool) or not isinstance(tilt, numbers.Real) or not np.isfinite(float(tilt)):
        raise ValueError(f"A tilt must be a finite number, such as 0.5, not {tilt!r}. sweep() tries several.")


def guide(analysis: Analysis) -> pd.DataFrame:
    """See `Result.tilt_guide`."""
    residuals = todays_outcome(analysis, _history(analysis))[2]
    sd = float(np.std(residuals)) if len(residuals) else 0.0
    if sd <= analysis.sample.rounding:
        raise ValueError("The history predicts today's outcome exactly, so there is no scale. Give the tilts yourself.")
    return pd.DataFrame({"tilt": np.log(_RATE_RATIOS) / sd, "rate_ratio": _RATE_RATIOS, "sd": sd})


def sweep(analysis: Analysis, tilt: float | Iterable[float] | None, level: float, n_jobs: int | None) -> pd.DataFrame:
    """See `Result.sweep`."""
    _history(analysis)
    check_level(level)
    if n_jobs is not None:
        check_seed(None, n_jobs)
        analysis = replace(analysis, n_jobs=n_jobs)
    tilt = guide(analysis)["tilt"] if tilt is None else tilt
    tilts = list(tilt) if isinstance(tilt, Iterable) and not isinstance(tilt, str) else [tilt]
    if not tilts:
        raise ValueError("tilt is empty. Give some values, such as tilt=[0, 0.5].")
    for value in tilts:
        check_tilt(value)

    def refit(value: float) -> tuple[Estimates, Parameters, list[str]]:
        fit = estimate(replace(analysis, tilt=value))
        parameters, _, problems = parameters_of(fit)
        return fit, parameters, [*checks.problems(fit), *problems]

    tables, failures, doubts = [], [], []
    for fit, parameters, problems in in_threads(refit, list(map(float, tilts)), n_jobs=1, what="sweep", unit="tilt"):
        value = fit.analysis.tilt
        if problems and value != analysis.tilt:  # of its own tilt, the fit has warned already
            failures.append((value, problems[0]))
        spread = visit_checks.no_subject_dominates(fit)
        if not spread.passed and value != analysis.tilt:
            doubts.append((value, spread.advice))
        tables.append(parameters.table(level))
        tables[-1].insert(0, "tilt", value)
    if failures:
        warn(_at_tilts(failures))
    elif doubts and analysis.check:
        warn(_at_tilts(doubts), AssumptionWarning)
    swept = pd.concat(tables, ignore_index=True)
    swept.attrs["setting"] = f"tilt (log rate ratio per unit of today's {analysis.sample.outcome})"
    return swept


def _at_tilts(findings: list[tuple[float, str]]) -> str:
    """The first finding in full, and the tilts of the others."""
    (tilt, text), *others = findings
    also = f" The fit is in doubt at {', '.join(f'{value:.3g}' for value, _ in others)} too." if others else ""
    return f"At a tilt of {tilt:.3g}: {text}{also}"


def _history(analysis: Analysis) -> History:
    if analysis.history is None:
        raise ValueError('A tilt is part of a visit model, and this fit has none. Fit with end and intensity="auto".')
    return analysis.history
