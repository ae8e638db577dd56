"""The simulators draw visits in waves, each with at most one visit of a subject. This puts them into one table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Wave(NamedTuple):
    """Some visits."""

    who: np.ndarray  #: their subjects, numbered from 0
    time: np.ndarray
    y: np.ndarray


def stacked(waves: Sequence[Wave], **by_subject: np.ndarray) -> pd.DataFrame:
    """The columns ``id, time, y``, and then those given by subject. Ids start at 1, and the rows are in their order."""
    who = np.concatenate([wave.who for wave in waves])
    data = pd.DataFrame(
        {
            "id": who + 1,
            "time": np.concatenate([wave.time for wave in waves]),
            "y": np.concatenate([wave.y for wave in waves]),
            **{name: values[who] for name, values in by_subject.items()},
        }
    )
    return data.sort_values("id", kind="stable", ignore_index=True)
