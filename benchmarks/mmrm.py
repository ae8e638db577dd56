"""``dropout.mmrm`` beside R's mmrm, and beside itself on ten times the subjects."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import Race, run_r, timed
from nonignorable import dropout

_VISITS = 10
_FLOOR = 10
# The two fits agree if they are this close.
_MOST_GAP = 1e-3  # in the estimate and its standard error
_MOST_DF_GAP = 0.5


def _trial(n: int) -> pd.DataFrame:
    """Each visit loses 4% of the subjects for good, and 3% of the others miss it."""
    rng = np.random.default_rng(1)
    visits = np.arange(1, _VISITS + 1)
    covariance = 0.3 + 0.7 * 0.7 ** np.abs(visits[:, None] - visits)
    base = rng.normal(size=(n, 1))
    arm = np.arange(n)[:, None] % 2
    y = 0.5 * base - 0.03 * arm * visits + rng.multivariate_normal(np.zeros(_VISITS), covariance, n)
    is_seen = (np.cumsum(rng.random(y.shape) < 0.04, axis=1) == 0) & (rng.random(y.shape) > 0.03)
    who, when = np.nonzero(is_seen)
    return pd.DataFrame({"id": who, "visit": visits[when], "base": base[who, 0], "arm": arm[who, 0], "y": y[is_seen]})


def _contrast(data: pd.DataFrame, check: bool = False) -> pd.Series:
    formula = "y ~ base * factor(visit) + arm * factor(visit)"
    fit = dropout.mmrm(data, formula, subject="id", time="visit", check=check)
    return fit.contrasts("arm").iloc[-1]


def races() -> Iterator[Race]:
    """A fit, and the last visit's contrast with its degrees of freedom."""
    data = _trial(1000)
    job = "MMRM, 1,000 subjects and 10 visits"
    seconds, ours = timed(partial(_contrast, data))
    checked, _ = timed(partial(_contrast, data, check=True))
    larger_seconds, _ = timed(partial(_contrast, _trial(10_000)), 3)
    growth = larger_seconds / seconds
    evidence = f"ten times the subjects take {growth:.1f} times as long"
    peer = run_r("mmrm.R", data, {"repeats": 3}, ("mmrm",))
    if peer is None:
        yield Race(job, "mmrm", _FLOOR, seconds, None, evidence=evidence, checked=checked)
        return
    gap = max(abs(ours["estimate"] - peer["est"]), abs(ours["se"] - peer["se"]))
    df_gap = abs(ours["df"] - peer["df"])
    evidence = (
        f"the estimate and its error within {gap:.0e}, and its degrees of freedom within {df_gap:.2f}; {evidence}"
    )
    agrees = bool(gap < _MOST_GAP and df_gap < _MOST_DF_GAP)
    yield Race(job, "mmrm", _FLOOR, seconds, peer["seconds"], agrees, evidence, checked=checked)
