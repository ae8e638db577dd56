"""Nodes and weights for integrals over each subject's follow-up, as in equation 4 of Xiong, He and Yi (2014).

A *panel* is a stretch of one subject's follow-up that has a Gauss-Legendre rule of its own. The chapter explains the
substitution under "The integral over time". An integral is then the sum of weight times integrand over the nodes.
Each subject also gets one last node, at the end of follow-up, where the likelihood needs the rate of an event. That
node is no part of the integral, so the example leaves it out. A *graded* rule has an extra short panel at time 0.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

The integral of t ** -0.9 over (0, 1) is 10. Only the graded rule comes near it.

>>> for graded in (False, True):
...     starts, t, weight = time_nodes(np.ones(1), 20, graded=graded)
...     print(round((weight * t**-0.9)[:-1].sum(), 3))
7.703
10.0
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# Within a panel, t is a power of the Gauss-Legendre variable, which crowds the nodes towards the panel's start.
_USUAL_POWER = 2
# The graded panel takes this share of what would be the subject's first panel. Its power turns the example's
# t ** -0.9 dt into a polynomial in that variable. Both are judgements.
_GRADED_POWER = 30
_GRADED_SHARE = 1 / 32


class TimeNodes(NamedTuple):
    """Each subject's rule, followed by one more node at the end of their follow-up, with weight 1."""

    starts: np.ndarray  #: subject i has the nodes from ``starts[i]`` up to ``starts[i + 1]``
    time: np.ndarray  #: by node, with all the subjects' nodes in one row
    weight: np.ndarray  #: by node


def time_nodes(
    end: np.ndarray, size: int, cuts: tuple[np.ndarray, np.ndarray] | None = None, graded: bool = False
) -> TimeNodes:
    """Rules on (0, ``end[i]``), with ``size`` nodes in each panel.

    ``cuts`` is two arrays of one length: subjects' numbers, and times at which their integrands are not smooth. A new
    panel starts at each.
    ``graded`` adds a panel whose nodes crowd towards 0, for an integrand that is infinite there.
    """
    n = len(end)
    who, low = _panels(end, cuts, graded)
    # A panel ends where the next starts, or else at the end of follow-up.
    is_subjects_last = np.diff(who, append=n) > 0
    next_low = np.roll(low, -1)
    high = np.where(is_subjects_last, end[who], next_low)
    width = (high - low)[:, None]

    unit_nodes, unit_weights = _unit_rules(size)
    which_rule = ((low == 0) & graded).astype(int)  # By panel: 1 for the graded rule, and 0 for the usual.
    time = low[:, None] + unit_nodes[which_rule] * width  # Panels by nodes.
    weight = unit_weights[which_rule] * width

    # Put each subject's end of follow-up after their last panel.
    n_panels_so_far = np.searchsorted(who, np.arange(n), side="right")  # Those of subjects 0 to i.
    stops = size * n_panels_so_far
    n_ends_so_far = np.arange(1, n + 1)
    starts = np.append(0, stops + n_ends_so_far)
    return TimeNodes(starts, np.insert(time.ravel(), stops, end), np.insert(weight.ravel(), stops, 1.0))


def _panels(end: np.ndarray, cuts: tuple[np.ndarray, np.ndarray] | None, graded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each panel's subject and the time at which it starts, sorted by subject and then by time."""
    everyone = np.arange(len(end))
    who = everyone
    low = np.zeros(len(end))
    first_cut = end.copy()  # By subject, where the first panel would end without grading.
    if cuts is not None:
        cut_who, cut_time = cuts
        inside = (cut_time > 0) & (cut_time < end[cut_who])
        who = np.append(who, cut_who[inside])
        low = np.append(low, cut_time[inside])
        np.minimum.at(first_cut, cut_who[inside], cut_time[inside])
    if graded:
        who = np.append(who, everyone)
        low = np.append(low, _GRADED_SHARE * first_cut)

    order = np.lexsort([low, who])
    who = who[order]
    low = low[order]
    # A cut that is given twice starts only one panel. The -1 is under every subject and time, so the first is kept.
    is_distinct = (np.diff(who, prepend=-1) > 0) | (np.diff(low, prepend=-1) > 0)
    return who[is_distinct], low[is_distinct]


@cache
def _unit_rules(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). Row 0 is the usual rule, and row 1 the graded one.

    Each is Gauss-Legendre's rule in u, for t = u ** power. So a weight is multiplied by dt/du.
    """
    node, weight = np.polynomial.legendre.leggauss(size)
    u = (node + 1) / 2
    power = np.array([[_USUAL_POWER], [_GRADED_POWER]])
    return u**power, weight / 2 * power * u ** (power - 1)
