"""How good the forecasts at a landmark were: the AUC, the Brier score and calibration, with censoring allowed for.

A forecast is made at the *landmark*, and gives the risk of the event by a later time, the *horizon*. Among those at
risk at the landmark, a *case* has the event by the horizon. The AUC is the chance that a case was given a higher risk
than someone who is not one, and the Brier score is the mean of (case - risk)**2. See "Are the forecasts any good?" on
the practice page.

`Forecasts`, from `landmarks`, holds each such subject's ``risk`` for one pair of times. Its `Window` says by subject
who is a ``case``, and their ``weight``: 0 if they were censored before the horizon, and otherwise the inverse of their
chance of staying uncensored. The window's weighted ``mean`` and ``auc`` each give a ``value`` and its ``se``.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from nonignorable._errors import AssumptionWarning, DataError, check_count, warn
from nonignorable.joint.fitting.landmarks import Forecasts
from nonignorable.joint.maths.censoring import Estimate, Window

_LEAST_REPRESENTED = 0.85  # The weights average 1 under a right model of censoring, give or take a few per cent.
_ROUNDING = 1e-9  # A share that is so near to 0 or 1 is taken to be there, and has no logit.


def accuracy(by_pair: list[Forecasts], z: float) -> pd.DataFrame:
    """A row of scores for each pair of a landmark and a horizon. The limits are ``z`` standard errors out."""
    windows = [forecasts.window() for forecasts in by_pair]
    _warn_once(by_pair, windows)
    return pd.DataFrame([_scores(forecasts, window, z) for forecasts, window in zip(by_pair, windows, strict=True)])


def calibration(forecasts: Forecasts, groups: int, z: float) -> pd.DataFrame:
    """The mean forecast and the observed risk in groups of rising forecasts. Equal forecasts share a group."""
    check_count("groups", groups, 1, len(forecasts.risk))
    _warn_once([forecasts], [forecasts.window()])
    cuts = np.quantile(forecasts.risk, np.arange(1, groups) / groups)
    group_of = np.searchsorted(cuts, forecasts.risk)
    rows = []
    for group in np.unique(group_of):
        is_member = group_of == group
        window = forecasts.window(is_member)
        observed = window.mean(window.case)
        lower, upper = _logit_limits(observed, z)
        if _is_at_edge(observed.value):
            n_known = int(np.count_nonzero(window.weight))
            lower, upper = _wilson_limits_at_edge(observed.value, n_known, z)
        rows.append(
            {
                "at_risk": len(window.case),
                "events": int(window.case.sum()),
                "predicted": forecasts.risk[is_member].mean(),
                "observed": observed.value,
                "lower": lower,
                "upper": upper,
            }
        )
    return pd.DataFrame(rows)


def _scores(forecasts: Forecasts, window: Window, z: float) -> dict[str, float]:
    """One row of `accuracy`. With the one risk p for everybody, the Brier score would be ``brier_null``, p (1 - p)."""
    has_known_control = window.weight[~window.case].any()
    if not has_known_control:
        raise DataError(
            f"Everyone who is followed to the horizon has the event. Choose an earlier horizon than "
            f"{forecasts.pair.horizon:g}."
        )
    auc = window.auc(forecasts.risk)
    brier = window.mean((window.case - forecasts.risk) ** 2)
    auc_lower, auc_upper = _logit_limits(auc, z)
    brier_lower, brier_upper = _logit_limits(brier, z)
    overall_risk = window.mean(window.case).value
    return {
        "landmark": forecasts.pair.landmark,
        "horizon": forecasts.pair.horizon,
        "at_risk": len(forecasts.risk),
        "auc": auc.value,
        "brier": brier.value,
        "auc_lower": auc_lower,
        "auc_upper": auc_upper,
        "brier_lower": brier_lower,
        "brier_upper": brier_upper,
        "brier_null": overall_risk * (1 - overall_risk),
        "events": int(window.case.sum()),
    }


def _warn_once(by_pair: list[Forecasts], windows: list[Window]) -> None:
    """Warn if a fit made for cross-validation had a problem, or else if some kinds of subject are nearly all censored.

    No weight makes up for the latter, so the weights' mean falls short of 1.
    """
    doubt = by_pair[0].doubt  # All the pairs share their folds.
    if doubt:
        warn(doubt)
        return
    represented = [window.weight.mean() for window in windows]
    worst = int(np.argmin(represented))
    if represented[worst] < _LEAST_REPRESENTED:
        warn(
            f"Some kinds of subject are nearly all censored before {by_pair[worst].pair.horizon:g}, so those whose "
            f"outcome is known stand for only {represented[worst]:.0%} of all at risk, and the scores leave out the "
            "rest. Choose an earlier horizon.",
            AssumptionWarning,
        )


def _is_at_edge(share: float) -> bool:
    return not _ROUNDING < share < 1 - _ROUNDING


def _logit_limits(share: Estimate, z: float) -> tuple[float, float]:
    """Limits that are symmetric on the logit scale, or NaN for a share of 0 or 1."""
    if _is_at_edge(share.value):
        return np.nan, np.nan
    margin = z * share.se / (share.value * (1 - share.value))  # The logit's slope is 1 / (p (1 - p)).
    return expit(logit(share.value) - margin), expit(logit(share.value) + margin)


def _wilson_limits_at_edge(share: float, n_known: int, z: float) -> tuple[float, float]:
    """Wilson's limits for a share of 0 or 1, among the subjects whose outcome is known.

    They hold each true share p within z standard errors of it. For 0, p = z sqrt(p (1 - p) / n) gives the width.
    """
    width = z**2 / (z**2 + n_known)
    return (0.0, width) if share < 0.5 else (1 - width, 1.0)
