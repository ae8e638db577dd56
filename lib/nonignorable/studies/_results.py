"""The replicates of a study, and their summary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from nonignorable.studies._measures import Cell
from nonignorable.studies._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """What `run` and `load` return."""

    study: Study  #: The design.
    #: For each configuration, a frame of replicates by ``(method, target, quantity)``.
    draws: Mapping[str, pd.DataFrame]
    cpu_seconds: float  #: What the replicates cost.

    def summary(self) -> pd.DataFrame:
        """A row per cell: ``configuration, method, target, measure, value, mcse, replicates, failed``.

        ``replicates`` counts the data sets behind the cell, and ``failed`` those that gave it no value.
        """
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        rows = []
        for label, draws in self.draws.items():
            for entries in self.study.summarise(draws, **self.study.configurations[label]):
                cell = Cell(*entries)  # a user's study may give plain tuples
                n_failed = len(draws) - cell.replicates
                rows.append((label, *cell, n_failed))
        return pd.DataFrame(rows, columns=["configuration", *Cell._fields, "failed"])

    def __repr__(self) -> str:
        total = sum(map(len, self.draws.values()))
        return f"<{self.study.name}: {total:,} replicates in {len(self.draws)} configurations>"
