"""Subjects in *tiles*: blocks that are small enough to stay in the processor's cache while a sampler works on them.

For the sampler in ``transport.py``, of the model of Yuan and Yin (2010), Biometrics 66:105. This is only a way to store
arrays, and holds no statistics. Every tile has the same number of *seats*, its width. A subject has one seat, and spare
seats hold zeros. The sampler takes every subject of a tile through as many visits as the longest record there, so
subjects with records of a like length are seated together. A tile never mixes groups, such as a trial's arms, since
each group has its own variances.

A *cell* is a set of one subject's visits that share their chances of being missed. In the chapter's model the odds are
the same at every visit, so one cell holds them all. A term that changes between visits, such as the time, makes more.
The sampler also takes every subject of a tile through as many cells as the most that anyone there has.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

Three subjects in two groups, with a cell each. Within a group, the subject with the most outcomes then comes first:

>>> tiling = Tiling(group=np.array([0, 1, 0]), visits=np.array([1, 2, 3]), cell_subject=np.array([0, 1, 2]))
>>> tiles = tiling.lay(np.array([[10.0, 20.0, 30.0]]))
>>> tiles[:, 0, :2].tolist(), tiling.gather(tiles).tolist()
([[30.0, 10.0], [20.0, 0.0]], [[10.0, 20.0, 30.0]])
"""

import math

import numpy as np

WIDEST = 128  #: Subjects in a tile. It is a judgement: longer loops gain little, and they crowd the cache.
_VECTOR = 16  # a tile's width is a multiple of this, which is as many numbers as a vectorised loop takes in one turn


class Tiling:
    """Where each subject sits.

    ``group`` and ``visits`` have each subject's group, from 0, and number of outcomes. ``cell_subject`` has each
    cell's subject. The attributes ``group``, ``subjects``, ``visits`` and ``cells`` have an entry for each *tile*.
    """

    def __init__(self, group: np.ndarray, visits: np.ndarray, cell_subject: np.ndarray) -> None:
        cells_of_subject = np.bincount(cell_subject, minlength=len(group))
        group_sizes = np.bincount(group)
        self.width = min(WIDEST, _VECTOR * math.ceil(group_sizes.max() / _VECTOR))
        tiles_in_group = np.ceil(group_sizes / self.width).astype(int)
        self.n_tiles = int(tiles_in_group.sum())

        # A subject's seat counts along the tiles, from the first seat of the first tile. Within a group, those
        # with the most cells come first, and then those with the most outcomes.
        first_seat = self.width * (np.cumsum(tiles_in_group) - tiles_in_group)
        seating_order = np.lexsort([-visits, -cells_of_subject, group])  # lexsort sorts by its last key first
        self._seat = first_seat[group] + _rank_within(group, seating_order)
        self._cell_subject = cell_subject
        # Each subject's cells are numbered from 0, in the order given.
        self._cell_number = _rank_within(cell_subject, order=np.argsort(cell_subject, kind="stable"))

        self.group = np.repeat(np.arange(len(group_sizes)), tiles_in_group)  #: each tile's group
        self.subjects = np.bincount(self._seat // self.width)  #: how many are in each tile
        self.visits = self.lay(visits).max(axis=1).astype(int)  #: the most outcomes of any subject in each tile
        self.cells = self.lay(cells_of_subject).max(axis=1).astype(int)  #: likewise, the most cells

    def lay(self, values: np.ndarray) -> np.ndarray:
        """Put each subject's values in their seat. An array of shape (..., subjects) becomes (tiles, ..., seats)."""
        other_axes = values.shape[:-1]
        padded = np.zeros((*other_axes, self.n_tiles * self.width))
        padded[..., self._seat] = values
        tiled = padded.reshape(*other_axes, self.n_tiles, self.width)
        return np.ascontiguousarray(np.moveaxis(tiled, -2, 0))

    def lay_cells(self, values: np.ndarray) -> np.ndarray:
        """Likewise for each cell's values: (rows, cells) becomes (tiles, most cells of a subject, rows, seats).

        A row is one quantity, such as the count of gaps. A subject with fewer cells than the most has zeros after them.
        """
        table = np.zeros((self.cells.max(), len(values), len(self._seat)))
        # NumPy pairs the two arrays of indices and puts their axis first, so the places filled are (cells, rows).
        table[self._cell_number, :, self._cell_subject] = values.T
        return self.lay(table)

    def gather(self, tiles: np.ndarray) -> np.ndarray:
        """Undo `lay`: (tiles, rows, seats) becomes (rows, subjects)."""
        by_seat = tiles.swapaxes(0, 1).reshape(tiles.shape[1], -1)
        return np.take(by_seat, self._seat, axis=1)


def _rank_within(labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each item's place, from 0, among those with the same label. ``order`` must sort the labels."""
    in_order = labels[order]
    first_with_label = np.searchsorted(in_order, in_order)  # where each item's run of equal labels starts
    ranks = np.empty(len(labels), dtype=int)
    ranks[order] = np.arange(len(labels)) - first_with_label
    return ranks
