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
    posterior, tables = result.posterior, {}
    for tau in posterior["tau"].to_numpy():
        draws = {
            part: pd.DataFrame(values.to_numpy().reshape(-1, values.shape[-1]), columns=values[values.dims[-1]])
            for part, values in posterior.sel(tau=tau).items()
        }
        beta = draws.pop("outcome").to_numpy()
        named = {f"β{k}": beta[:, k] for k in range(4)}
        named |= dict(zip(["λ0", "λ1"], draws.pop("random").to_numpy().T, strict=False))
        high, low = (beta[:, [2, 0]] + code * beta[:, [3, 1]] for code in (-0.5, 0.5))
        for kind, terms in zip("ID", draws.values(), strict=False):
            common, extra = terms[["b1", "b0"]].to_numpy(), terms[["arm:b1", "arm:b0"]].to_numpy()
            at_high, at_low = (common * high).sum(axis=1), ((common + extra) * low).sum(axis=1)
            gamma = [terms["Intercept"] - at_high, *common.T, terms["arm"] + at_high - at_low, *extra.T]
            named |= {f"γ{k}({kind})": values for k, values in enumerate(gamma)}
            alpha = terms.filter(regex="latest|last").to_numpy().T
            named |= {f"α{k}({kind})": values for k, values in enumerate(alpha, start=1)}
        frame = pd.DataFrame(named)
        limits = {"lower": frame.quantile(0.025), "upper": frame.quantile(0.975)}
        tables[tau] = pd.DataFrame({"estimate": frame.mean(), "se": frame.std(), **limits})
    return pd.concat(tables, names=["quantile", "symbol"])
