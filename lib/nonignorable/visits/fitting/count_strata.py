"""Under ``strata(count())``, the part of the weights that comes from the baseline rate of each visit number.

The chapter leaves the baseline out of the weights, since everyone who is at risk at a time shares it. Here they do
not. Those with high results have had more visits, and so are on other baselines, and leaving those out would bias
the fit. But a baseline rate at one instant cannot be estimated, so we take it as steady for a stretch of time.

Neighbouring visit numbers are first merged into *pools* that have enough visits, separately for each stratum of any
columns that are also inside strata(). A *cell* is one pool during one stretch. Its *exposure* is the number of visits
that it would hold if everybody who was at risk came at the whole study's rate of the moment. That common rate is a
function of time alone, which does no harm. With v the weight from the visit model's terms, a visit's weight becomes

    v * (its cell's exposure) / (the sum of v over the cell's visits).

See "A baseline rate for each visit number" in the chapter.

"By row" is for every entry and visit. Of a wait, ``row`` is the row that it follows, and ``event`` says whether it ends
in a visit. ``counts`` says how often the bootstrap drew each subject.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.timeline import Timeline, Waits

#: In a cell. A judgement: the relative error of a cell's rate is then at most about 1 / sqrt(20), or under a quarter.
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

        ``v`` has that shape too, and ``counts`` is resamples by subjects. The factor is 1 in a cell in which a resample
        has no visit.
        """
        exposure = self.exposure @ counts.T
        total_weight = self.membership @ (v * counts.take(self.visitor, axis=1)).T
        factors = np.divide(exposure, total_weight, out=np.ones(exposure.shape), where=total_weight > 0)
        return np.log(factors).T.take(self.of_visit, axis=1)

    def centred(self, h: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The terms ``h`` less their weighted mean in each cell. Only this part moves a weight once it is scaled.

        ``h`` is follow-up visits by terms, and ``v`` holds those visits' scaled weights.
        """
        means = (self.membership @ (v[:, None] * h)) / (self.membership @ v)[:, None]
        return h - means[self.of_visit]

    def influence(self, g: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Subjects by terms: each one's effect on the total of the weighted scores ``g``, by way of the factors.

        ``g`` is follow-up visits by terms, and already includes ``v``, those visits' scaled weights.
        A subject raises a cell's factor by their share of its exposure, and lowers it by their share of its weight.
        """
        cell_scores = self.membership @ g
        gained = self.exposure.T @ (cell_scores / self.exposure.sum(axis=1)[:, None])
        per_weight = cell_scores / (self.membership @ v)[:, None]
        weight_by_subject = csr_array((v, (self.of_visit, self.visitor)), shape=self.exposure.shape)
        return gained - weight_by_subject.T @ per_weight


def cells_of(timeline: Timeline, history: History, stabilising_rate: np.ndarray | None) -> Cells:
    """Divide the time at risk into cells. ``stabilising_rate`` is by row, and is None unless the fit has stabilise."""
    waits, cell = _cut_into_cells(history.waits, _pool_of_waits(timeline, history))
    exposure = _visits_at_common_rate(waits)
    if stabilising_rate is not None:
        exposure *= stabilising_rate[waits.row]

    # The waits are now sorted by pool. Those that end in a visit go back in the order of their rows, as visits are.
    in_row_order = np.argsort(waits.row[waits.event])
    of_visit = cell[waits.event][in_row_order]

    n_cells = cell.max() + 1
    n_visits = len(of_visit)
    subject = timeline.rows.subject
    return Cells(
        of_visit=of_visit,
        membership=csr_array((np.ones(n_visits), (of_visit, np.arange(n_visits))), shape=(n_cells, n_visits)),
        exposure=csr_array((exposure, (cell, subject[waits.row])), shape=(n_cells, timeline.rows.n_subjects)),
        visitor=subject[timeline.follow_up],
    )


def _cut_into_cells(waits: Waits, pool: np.ndarray) -> tuple[Waits, np.ndarray]:
    """The waits, each cut at the edges of its own pool's stretches, and the cell of each piece."""
    in_pool_order = np.argsort(pool, kind="stable")
    pool_starts = np.flatnonzero(np.diff(pool[in_pool_order])) + 1

    waits_by_pool = []
    cells_by_pool = []
    n_cells_so_far = 0
    for members in np.split(in_pool_order, pool_starts):
        of_pool = waits.take(members)
        edges = _stretch_edges(visit_times=of_pool.stop[of_pool.event])
        pieces = of_pool.split(edges)
        stretch = pieces.section  # of each piece, numbered from 0 within the pool
        waits_by_pool.append(pieces.waits)
        cells_by_pool.append(n_cells_so_far + stretch)
        n_cells_so_far += len(edges) + 1
    return Waits.joined(waits_by_pool), np.concatenate(cells_by_pool)


def _pool_of_waits(timeline: Timeline, history: History) -> np.ndarray:
    """By wait, a label of its pool.

    A site stands here for a stratum of the columns inside strata(). With no such column there is one site.
    """
    waits = history.waits
    count = timeline.n_visits_so_far[waits.row]
    site = history.fixed_stratum[waits.row]
    n_counts = count.max() + 1
    n_visits = np.zeros((site.max() + 1, n_counts), dtype=int)  # sites by counts
    np.add.at(n_visits, (site[waits.event], count[waits.event]), 1)

    # A site at which nobody ever visits joins the largest, since nobody else could speak for it.
    site_totals = n_visits.sum(axis=1)
    site = np.where(site_totals[site] > 0, site, site_totals.argmax())

    pool_within_site = np.array([_pools(by_count) for by_count in n_visits])
    return site * n_counts + pool_within_site[site, count]  # one label for each pair of a site and a pool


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
    """Times that cut one pool's visits into nearly equal stretches, each of which includes its upper end.

    The number of stretches grows as the cube root of the number of visits, as is usual for the bins of a histogram.
    """
    n = len(visit_times)
    n_stretches = min(int(np.cbrt(n)), n // FEWEST_VISITS)
    in_order = np.sort(visit_times)
    edges = []
    n_before_stretch = 0
    for stretch in range(1, n_stretches):
        edge = in_order[n * stretch // n_stretches - 1]
        n_up_to_edge = np.searchsorted(in_order, edge, side="right")  # with all the visits that are tied there
        if min(n_up_to_edge - n_before_stretch, n - n_up_to_edge) >= FEWEST_VISITS:
            edges.append(edge)
            n_before_stretch = int(n_up_to_edge)
    return np.array(edges, dtype=float)


def _visits_at_common_rate(waits: Waits) -> np.ndarray:
    """By interval, the visits expected in it if all who were at risk came alike. This is Nelson and Aalen's sum."""
    times, n_visits = np.unique(waits.stop[waits.event], return_counts=True)
    enters = np.searchsorted(times, waits.start, side="right")  # the first of those times at which it is at risk
    exits = np.searchsorted(times, waits.stop, side="right")  # and one past the last
    size = len(times) + 1
    n_at_risk = np.cumsum(np.bincount(enters, minlength=size) - np.bincount(exits, minlength=size))[:-1]
    cumulative_rate = np.append(0, np.cumsum(n_visits / n_at_risk))
    return cumulative_rate[exits] - cumulative_rate[enters]
