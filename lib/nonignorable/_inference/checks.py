"""What a fit's own data can say against it. The warnings and the table of ``check()`` come from the same rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

#: In standard errors. With a little more bias than this, a 95% interval covers under 90% of the time.
MOST_MOVE = 0.6


class Check(NamedTuple):
    """One assumption, held against the data."""

    check: str  #: what should hold, and in brackets what the value is, as in "no weight dominates (largest share)"
    value: float
    passed: bool
    advice: str  #: whole sentences. On a failure they name the cause and the remedy, and are the warning's text


def check(name: str, value: float, passed: bool | np.bool_, advice: str) -> Check:
    """A row whose advice is kept only on a failure."""
    return Check(name, float(value), bool(passed), "Nothing to do." if passed else advice)


def checklist(checks: Iterable[Check]) -> pd.DataFrame:
    """The checks as a table."""
    return pd.DataFrame(list(checks), columns=list(Check._fields)).astype({"value": float, "passed": bool})
