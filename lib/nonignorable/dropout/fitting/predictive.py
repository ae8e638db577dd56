"""Posterior predictive replicates of the outcomes and of dropout, to hold against the data.

A *replicate* is a new data set from one posterior draw: each subject's own line plus residuals drawn again from their
group, at the visits that they attended, and new dropouts from their fitted chances. If the model is right, a summary of
the real data should lie among the same summaries of the replicates. ``plot_check`` draws the comparison.

``estimates.risks`` lists the visits that could be missed. For each it has the ``subject``, the number of the scheduled
``visit``, and the ``cell``, which is a set of one subject's visits that share their chances. Its ``events`` and
``at_risk`` say whether each kind of missed visit happened there, and whether it could have, as kinds by those visits.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from nonignorable._errors import DataError
from nonignorable.dropout.fitting.attendance import groups_of
from nonignorable.dropout.fitting.estimation import Estimates, Stream
from nonignorable.dropout.fitting.samplers import AnyChain
from nonignorable.dropout.maths import status

LEVELS = (0.1, 0.5, 0.9)  #: the quantiles at which the data are compared with the fit
_REPLICATES = 200  # which leaves five beyond each end of a 95% band
_MOST_GROUPS = 6  # as many columns of axes as a figure can show


def replicates(estimates: Estimates, by: Hashable | None, seed: int | None) -> pd.DataFrame:
    """What was seen at each visit, and the central 95% of its replicates: ``group, what, time, seen, lower, upper``.

    ``what`` is a quantile of the observed outcomes, or "staying", the share who have not dropped out. Each visit's
    dropouts are redrawn among those who were really at risk.
    """
    analysis = estimates.analysis
    groups = pd.Categorical(["all"] * analysis.rows.n_subjects)
    if by is not None:
        groups = groups_of(analysis.data, analysis.rows, by)
    if len(groups.categories) > _MOST_GROUPS:
        raise DataError(
            f"Column {by!r} has {len(groups.categories)} values, and the limit is {_MOST_GROUPS}. Group them."
        )
    summary = _Summary(estimates, groups)
    kinds = [part.name for part in estimates.risks.parts]
    dropout_kind = kinds.index("dropout") if "dropout" in kinds else None

    rng = estimates.generator(seed, Stream.REPLICATES)
    states = estimates.states(estimates.central, _REPLICATES, seed)  # of the fit of the median, or the mean
    replicated = [summary.of(*_replicate(estimates, chain, dropout_kind, rng)) for chain in states]
    lower, upper = np.quantile(replicated, [0.025, 0.975], axis=0)
    seen = summary.of(analysis.observed, None if dropout_kind is None else estimates.risks.events[dropout_kind])
    keys = [groups.categories, analysis.attendance.times, [*LEVELS, "staying"]]
    index = pd.MultiIndex.from_product(keys, names=["group", "time", "what"])
    columns = {"seen": seen.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
    return pd.DataFrame(columns, index).dropna().reset_index()


def _replicate(
    estimates: Estimates, chain: AnyChain, dropout_kind: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """A new outcome for each row that has one, and whether the subject leaves at each visit that could be missed.

    ``dropout_kind`` is the dropout's number among the kinds of missed visit. If it is None, so is the second result.
    """
    risks = estimates.risks
    leaves = None
    if dropout_kind is not None:
        chance = chain.chances()[dropout_kind, risks.cell] * risks.at_risk[dropout_kind]
        leaves = rng.random(len(risks.cell)) < chance
    residuals = estimates.lines(chain).residuals
    y = estimates.analysis.observed - residuals  # each subject's own line
    for rows in estimates.analysis.rows_of_groups:  # the groups of the fit's by, which need not be the figure's
        y[rows] += rng.choice(residuals[rows], len(rows))
    return y, leaves


class _Summary:
    """What is compared, for each group and visit."""

    def __init__(self, estimates: Estimates, groups: pd.Categorical) -> None:
        analysis = estimates.analysis
        risks = estimates.risks
        n_visits = len(analysis.attendance.times)
        self._shape = (len(groups.categories), n_visits)
        # For each group and scheduled visit, the positions of its outcomes among all those observed.
        self._outcomes = {
            (group, visit): analysis.outcomes_at(visit, groups.codes == group)
            for group, visit in np.ndindex(self._shape)
        }
        # For each visit that could be missed, its place in a flattened table of groups by scheduled visits.
        self._place_of_risk = groups.codes[risks.subject].astype(int) * n_visits + risks.visit
        # Who had not dropped out before each visit, as subjects by visits, and then their count in each group.
        is_present = analysis.attendance.status != status.GONE
        self._present = np.array([is_present[groups.codes == group].sum(axis=0) for group in range(self._shape[0])])

    def of(self, y: np.ndarray, leaves: np.ndarray | None) -> np.ndarray:
        """Groups by visits by the `LEVELS` and the share staying. It is NaN where there is nothing to compare.

        ``y`` and ``leaves`` are as `_replicate` returns them, or are the real ones. The share staying is Kaplan and
        Meier's: the product, over the visits so far, of 1 - leavers / those present.
        """
        table = np.full((*self._shape, len(LEVELS) + 1), np.nan)
        for (group, visit), outcomes in self._outcomes.items():
            if len(outcomes):
                table[group, visit, :-1] = np.quantile(y[outcomes], LEVELS)
        if leaves is not None:
            leavers = np.bincount(self._place_of_risk, weights=leaves, minlength=self._present.size)
            share_leaving = leavers.reshape(self._shape) / np.maximum(self._present, 1)  # 0 if nobody is left
            table[:, :, -1] = np.cumprod(1 - share_leaving, axis=1)
        return table
