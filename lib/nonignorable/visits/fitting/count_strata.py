"""Under ``strata(count())``, the part of the weights that comes from the baseline rate of each visit number.

The chapter leaves the baseline out of the weights, since everyone who is at risk at a time shares it. Here they do
not. Those with high results have had more visits, and so are on other baselines, and leaving those out would bias
the fit. But a baseline rate at one instant cannot be estimated, so we take it as steady for a stretch of time.

A *cell* is one visit number during one such stretch. Its visits' weights are scaled to add up to its *exposure*: the
number of visits that it would hold if everybody who was at risk came at the whole study's rate of the moment. That
common rate is a function of time alone, which does no harm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.timeline import Timeline, Waits

#: In a cell. A judgement: it keeps the error of a cell's rate to about a quarter. The study visits-strata uses it.
FEWEST_VISITS = 20


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a fit."""

    of_visit: np.ndarray  #: the cell of each follow-up visit
    membership: csr_array  #: cells by follow-up visits: the same, as 1s
    exposure: csr_array  #: cells by subjects
    visitor: np.ndarray  #: the subject of each follow-up visit

    def log_factors(self, v: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The log of what scales the weights ``v`` to their cell's exposure, as resamples by follow-up visits.

        ``counts`` is resamples by subjects. The factor is 1 in a cell that a resample has no visit in.
        """
        exposure = self.exposure @ counts.T
        total_weight = self.membership @ (v * counts.take(self.visitor, axis=1)).T
        factors = np.divide(exposure, total_weight, out=np.ones(exposure.shape), where=total_weight > 0)
        return np.log(factors).T.take(self.of_visit, axis=1)

    def centred(self, h: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The terms at each visit less their weighted mean in its cell. Only this part moves a weight once scaled."""
        means = (self.membership @ (v[:, None] * h)) / (self.membership @ v)[:, None]
        return h - means[self.of_visit]

    def influence(self, g: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Subjects by terms: each one's effect on the total of the weighted scores ``g``, by way of the factors.

        A subject raises a cell's factor by their share of its exposure, and lowers it by their share of its weight.
        """
        cell_scores = self.membership @ g
        gained = self.exposure.T @ (cell_scores / self.exposure.sum(axis=1)[:, None])
        per_weight = cell_scores / (self.membership @ v)[:, None]
        weight_by_subject = csr_array((v, (self.of_visit, self.visitor)), shape=self.exposure.shape)
        return gained - weight_by_subject.T @ per_weight


def cells_of(timeline: Timeline, history: History, numerator: np.ndarray | None) -> Cells:
    """Divide the time at risk into cells. ``numerator`` is, by row, the rate that stabilises the weights."""
    waits = history.waits
    subject = timeline.rows.subject
    group = _pooled_strata(timeline, history)
    in_group_order = np.argsort(group, kind="stable")

    parts = []
    cells = []
    n_cells = 0
    for members in np.split(in_group_order, np.flatnonzero(np.diff(group[in_group_order])) + 1):
        of_group = waits.take(members)
        edges = _stretch_edges(of_group.stop[of_group.event])
        pieces = of_group.split(edges)
        parts.append(pieces.waits)
        cells.append(n_cells + pieces.section)
        n_cells += len(edges) + 1
    cell = np.concatenate(cells)
    cut = Waits(
        row=np.concatenate([part.row for part in parts]),
        start=np.concatenate([part.start for part in parts]),
        stop=np.concatenate([part.stop for part in parts]),
        event=np.concatenate([part.event for part in parts]),
    )

    exposure = _visits_at_common_rate(cut)
    if numerator is not None:
        exposure *= numerator[cut.row]
    of_visit = cell[cut.event][np.argsort(cut.row[cut.event])]
    n_visits = len(of_visit)
    return Cells(
        of_visit=of_visit,
        membership=csr_array((np.ones(n_visits), (of_visit, np.arange(n_visits))), shape=(n_cells, n_visits)),
        exposure=csr_array((exposure, (cell, subject[cut.row])), shape=(n_cells, timeline.rows.n_subjects)),
        visitor=subject[timeline.follow_up],
    )


def _pooled_strata(timeline: Timeline, history: History) -> np.ndarray:
    """By interval, a label of its stratum, after neighbouring visit numbers have been pooled to hold enough visits.

    A stratum of the fixed columns in which nobody ever visits joins the largest, since nobody else could speak for it.
    """
    waits = history.waits
    count = timeline.n_visits_so_far[waits.row]
    fixed = history.fixed_stratum[waits.row]
    n_visits = np.zeros((fixed.max() + 1, count.max() + 1), dtype=int)
    np.add.at(n_visits, (fixed[waits.event], count[waits.event]), 1)
    totals = n_visits.sum(axis=1)
    fixed = np.where(totals[fixed] > 0, fixed, totals.argmax())
    pool = np.array([_pools(by_count) for by_count in n_visits])
    return fixed * n_visits.shape[1] + pool[fixed, count]


def _pools(n_visits: np.ndarray) -> np.ndarray:
    """For each visit number, its pool. A pool closes once it has enough visits, and what is left joins the last."""
    pool = np.empty(len(n_visits), dtype=int)
    n_closed = 0
    n_in_open_pool = 0
    for count, n in enumerate(n_visits):
        pool[count] = n_closed
        n_in_open_pool += n
        if n_in_open_pool >= FEWEST_VISITS:
            n_closed += 1
            n_in_open_pool = 0
    return np.minimum(pool, max(n_closed - 1, 0))


def _stretch_edges(visit_times: np.ndarray) -> np.ndarray:
    """Times that cut one stratum's visits into equal parts, each of which includes its upper end.

    The number of parts grows as the cube root of the number of visits, as is usual for the bins of a histogram.
    """
    n = len(visit_times)
    n_stretches = max(1, min(int(np.cbrt(n)), n // FEWEST_VISITS))
    in_order = np.sort(visit_times)
    edges = np.unique(in_order[n * np.arange(1, n_stretches) // n_stretches])
    return edges[edges < in_order[-1]]


def _visits_at_common_rate(waits: Waits) -> np.ndarray:
    """By interval, the visits expected in it if all who were at risk came alike. This is Nelson and Aalen's sum."""
    times, n_visits = np.unique(waits.stop[waits.event], return_counts=True)
    enters = np.searchsorted(times, waits.start, side="right")
    leaves = np.searchsorted(times, waits.stop, side="right")
    size = len(times) + 1
    n_at_risk = np.cumsum(np.bincount(enters, minlength=size) - np.bincount(leaves, minlength=size))[:-1]
    cumulative_rate = np.append(0, np.cumsum(n_visits / n_at_risk))
    return cumulative_rate[leaves] - cumulative_rate[enters]
