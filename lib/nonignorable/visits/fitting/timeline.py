"""When each subject was followed and seen, and the waits into which the visits cut that time.

A *row* is a subject's entry or a later visit, and the rows are in order of subject and time. "By row" describes an
array with a value for each. ``rows.subject`` numbers the subjects from 0, and subject i has the rows from
``rows.starts[i]`` up to ``rows.starts[i + 1]``. The waits are those of the chapter's "The same idea in ten lines".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonignorable._data.rows import Rows
from nonignorable._data.times import same_times

#: How far "just after" is, at most, as a share of the study's length. A judgement: over rounding, and under any effect.
_JUST_AFTER = 1e-6


@dataclass(frozen=True, eq=False)
class Waits:
    """Intervals (start, stop] at risk of an event, which is a visit or dropping out. They are in the order of `row`."""

    row: np.ndarray  #: the subject's latest row when the interval starts
    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray  #: whether it ends in the event

    def __len__(self) -> int:
        return len(self.row)

    @staticmethod
    def joined(parts: Sequence["Waits"]) -> "Waits":
        """One part after another, which loses the order of `row`."""
        return Waits(
            row=np.concatenate([part.row for part in parts]),
            start=np.concatenate([part.start for part in parts]),
            stop=np.concatenate([part.stop for part in parts]),
            event=np.concatenate([part.event for part in parts]),
        )

    def take(self, chosen: np.ndarray) -> "Waits":
        """Some of the intervals, by their places or by a mask."""
        return Waits(self.row[chosen], self.start[chosen], self.stop[chosen], self.event[chosen])

    def split(self, edges: np.ndarray) -> "Pieces":
        """The intervals cut at sorted ``edges``, which all of them share.

        The edges divide time into sections, numbered from 0. With edges at 2 and 5, the interval (1, 6] becomes
        (1, 2], (2, 5] and (5, 6], in sections 0, 1 and 2. Only the last piece can end in the event.
        """
        first_section = np.searchsorted(edges, self.start, side="right")
        last_section = np.searchsorted(edges, self.stop)
        n_pieces = last_section - first_section + 1
        origin = np.repeat(np.arange(len(self)), n_pieces)
        first_piece = np.cumsum(n_pieces) - n_pieces
        n_earlier_pieces = np.arange(len(origin)) - first_piece[origin]  # of the same interval
        section = first_section[origin] + n_earlier_pieces

        bounds = np.concatenate([[-np.inf], edges, [np.inf]])
        start = np.maximum(self.start[origin], bounds[section])
        stop = np.minimum(self.stop[origin], bounds[section + 1])
        is_last_piece = stop == self.stop[origin]
        return Pieces(Waits(self.row[origin], start, stop, self.event[origin] & is_last_piece), origin, section)

    def split_each(self, marks: np.ndarray) -> "Pieces":
        """Each interval cut at its own times. ``marks`` is intervals by cuts, and increases along each line."""
        start, stop, marks = same_times(self.start, self.stop, marks)  # makes equal those that differ only by rounding
        # A mark outside its interval is moved to the nearer end. It then makes a piece of no length, which is left out.
        bounds = np.column_stack([start, np.clip(marks, start[:, None], stop[:, None]), stop])
        origin, section = np.nonzero(np.diff(bounds) > 0)
        piece_start = bounds[origin, section]
        piece_stop = bounds[origin, section + 1]
        event = self.event[origin] & (piece_stop == stop[origin])
        return Pieces(Waits(self.row[origin], piece_start, piece_stop, event), origin, section)


class Pieces(NamedTuple):
    """Intervals after they have been cut."""

    waits: Waits
    origin: np.ndarray  #: for each piece, the interval that it came from
    section: np.ndarray  #: and how many of the cuts lie at or before its start


@dataclass(frozen=True, kw_only=True, eq=False)
class Timeline:
    """Each subject's entry, follow-up visits and end. A subject's first row is the entry.

    Ordinarily the entry is a visit. Under ``entry=`` it is a row that the fit has added, which records nothing.
    """

    rows: Rows
    times: np.ndarray  #: by row
    ends: np.ndarray  #: by row: the subject's end of follow-up, or NaN if none was given
    dropped_out: np.ndarray | None  #: by row: whether that end is the subject's dropping out. None if nobody said
    entry_is_visit: bool

    @cached_property
    def follow_up(self) -> np.ndarray:
        """The rows that are follow-up visits. The row before each is the same subject's."""
        return np.flatnonzero(~self.rows.is_first)

    @cached_property
    def is_visit(self) -> np.ndarray:
        """By row, whether the subject was seen then. Only an entry under ``entry=`` is no visit."""
        return ~self.rows.is_first | self.entry_is_visit

    @cached_property
    def n_visits_so_far(self) -> np.ndarray:
        """By row, the subject's number of visits up to and including it. This is ``count()`` in the wait after it."""
        n_follow_up = np.arange(len(self.rows)) - self.rows.starts[self.rows.subject]
        return n_follow_up + 1 if self.entry_is_visit else n_follow_up

    def first_row_where(self, has_begun: np.ndarray) -> np.ndarray:
        """By row, the subject's first row at which ``has_begun`` is true. Before that, the row itself.

        Once true, the mask must stay true for the rest of the subject's rows.
        """
        starts = self.rows.starts[:-1]
        n_before = np.add.reduceat((~has_begun).astype(int), starts)  # by subject, the rows at which it is false
        first_row = (starts + n_before)[self.rows.subject]
        return np.minimum(first_row, np.arange(len(self.rows)))

    def waits_for_visit(self) -> Waits:
        """The wait after each row, which runs to the next visit or else to the end of follow-up."""
        returns = np.append(~self.rows.is_first[1:], False)  # by row, whether the next row is the same subject's
        time_of_next_row = np.roll(self.times, -1)
        stop = np.where(returns, time_of_next_row, self.ends)
        row = np.flatnonzero(self.times < stop)  # no wait follows a row at the very end of follow-up
        return Waits(row, start=self.times[row], stop=stop[row], event=returns[row])

    def waits_for_end(self, counts_as_event: np.ndarray) -> Waits:
        """The same intervals, where the event is the end of follow-up. The mask, by row, says whose end counts."""
        waits = self.waits_for_visit()
        reaches_end = waits.stop == self.ends[waits.row]
        return replace(waits, event=reaches_end & counts_as_event[waits.row])

    def with_ends_after_visits(self) -> "Timeline":
        """The timeline with each end that falls at the time of anybody's visit moved to just after it.

        Someone can be seen on the day that they leave. So the result of that day may bear on their leaving, and their
        leaving has no bearing on the weight of any visit that day.
        """
        distinct = np.unique([self.times, self.ends])
        to_next_time = np.diff(distinct, append=np.inf)[np.searchsorted(distinct, self.ends)]
        delay = np.minimum(to_next_time / 2, _JUST_AFTER * np.ptp(distinct))  # so that an end passes no other time
        return replace(self, ends=np.where(np.isin(self.ends, self.times), self.ends + delay, self.ends))
