"""What our own studies share in recording a fit."""

import numpy as np
import pandas as pd

from nonignorable.dropout import Result


def doubts(result: Result) -> bool:
    """Whether a fit warned of its assumptions. A study's short chains also warn of convergence, which is left out."""
    return any(row.matters for row in result._checks[1:])


def tolerance(stored: pd.Series) -> pd.Series:
    """Another chain may give another verdict, but not an estimate that is far off by its own Monte Carlo error."""
    allowed = {}
    for method, target, quantity in stored.index:
        ess, se = stored.get((method, "fit", "ess"), 25), stored.get((method, target, "se"), 0.0)
        is_estimate = quantity in ("bias", "estimate", "se")
        allowed[method, target, quantity] = 1e-4 + 6 * se * np.sqrt(2 / ess) if is_estimate else np.inf
    return pd.Series(allowed)
