"""The paper's analyses of the pediatric AIDS trial, in the paper's symbols, for the synthetic stand-in."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.dropout import Result, fit

SHARED = "arm * (b0 + b1)"
#: Table 3 adds an outcome to the log odds. As published it is the visit's own if attended, and otherwise the last.
AUGMENTED = {"as published": "arm * (b0 + b1 + latest)", "lagged": "arm * (b0 + b1 + last(y))"}


def analyse(data: pd.DataFrame, missing: str | None = SHARED, **options: Any) -> Result:
    """Fit the paper's model to a stand-in. In the outcome model the arms are coded as -0.5 and 0.5.

    The paper makes no checks, so nor does this unless it is given ``check=True``.
    """
    due = pd.MultiIndex.from_product([data["id"].unique(), np.unique(data["time"])], names=["id", "time"])
    full = data.set_index(["id", "time"]).reindex(due)
    carried = full.groupby("id").ffill()
    full = full.assign(arm=carried["arm"], low=carried["arm"] - 0.5, latest=carried["y"]).reset_index()
    paper: dict[str, Any] = {"scale": 1.0, "covariance": "diagonal", "check": False}
    return fit(full, "y ~ low * time", subject="id", time="time", missing=missing, **paper | options)


def symbols(result: Result) -> pd.DataFrame:
    """The ``estimate, se, lower, upper`` of a fit by `analyse`, by quantile and by the paper's name for each.

    As we read the paper's tables, its gammas multiply the child's whole slope and then their whole level. Ours
    multiply b0 and b1, which are measured from the arm's mean, so the intercept and the arm's term must be moved.
    """
    posterior = result.posterior
    tables = {}
    for tau in posterior["tau"].to_numpy():
        draws = {}
        for part, values in posterior.sel(tau=tau).items():
            terms = values[f"{part}_term"].to_numpy()
            draws[str(part)] = pd.DataFrame(values.to_numpy().reshape(-1, len(terms)), columns=terms)
        named = pd.DataFrame(_by_symbol(draws))
        summaries = {"estimate": named.mean(), "se": named.std()}
        tables[tau] = pd.DataFrame({**summaries, "lower": named.quantile(0.025), "upper": named.quantile(0.975)})
    return pd.concat(tables, names=["quantile", "symbol"])


def _by_symbol(draws: dict[str, pd.DataFrame]) -> dict[str, np.ndarray]:
    """The draws under the paper's names, from those of each part of a fit."""
    beta = draws["outcome"].to_numpy()
    variances = draws["random"].to_numpy()
    named = {f"β{k}": beta[:, k] for k in range(4)}
    named["λ0"] = variances[:, 0]
    named["λ1"] = variances[:, 1]

    # Each has a column for the slope, and one for the level.
    average_line = beta[:, [2, 0]]
    low_less_high = beta[:, [3, 1]]
    high_dose_line = average_line - low_less_high / 2
    low_dose_line = average_line + low_less_high / 2
    for part, letter in (("gap", "I"), ("dropout", "D")):
        if part not in draws:
            continue
        terms = draws[part]
        at_high_dose = terms[["b1", "b0"]].to_numpy()
        extra_at_low_dose = terms[["arm:b1", "arm:b0"]].to_numpy()
        # What each arm's mean line adds to the paper's log odds.
        from_high_dose = (at_high_dose * high_dose_line).sum(axis=1)
        from_low_dose = ((at_high_dose + extra_at_low_dose) * low_dose_line).sum(axis=1)
        intercept = terms["Intercept"] - from_high_dose
        arm = terms["arm"] + from_high_dose - from_low_dose
        for k, values in enumerate([intercept, *at_high_dose.T, arm, *extra_at_low_dose.T]):
            named[f"γ{k}({letter})"] = values
        for k, values in enumerate(terms.filter(regex="latest|last").to_numpy().T, start=1):
            named[f"α{k}({letter})"] = values
    return named
