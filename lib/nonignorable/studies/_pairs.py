"""The designs of the studies named ``PAPER-pairs``: every two options or features of the data meet at least once.

An option that is right alone can be wrong beside another. All their combinations are too many to simulate, but one
configuration holds many pairs, so a few configurations hold them all. Such a set is called a covering array.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

Settings = dict[str, Any]
Level = tuple[str, int]  #: a factor, and the number of one of its levels
Pair = tuple[Level, Level]


class _Candidate(NamedTuple):
    """A configuration, and the pairs of levels that meet in it."""

    settings: Settings
    pairs: frozenset[Pair]


def all_pairs(
    factors: Mapping[str, Sequence[Any]], allowed: Callable[[Settings], bool] = lambda settings: True
) -> dict[str, Settings]:
    """Labelled configurations in which every pair of levels occurs, if any ``allowed`` configuration has it.

    The choice is greedy and has nothing random in it, so the same factors always give the same study. Every
    combination is listed once, so keep their number to some tens of thousands.

    >>> configurations = all_pairs({"trim": [False, True], "ties": [False, True], "gaps": [False, True]})
    >>> len(configurations), list(configurations)[1]
    (4, 'trim False, ties True, gaps True')
    """
    candidates = []
    level_numbers = [range(len(levels)) for levels in factors.values()]
    for numbers in itertools.product(*level_numbers):
        chosen = list(zip(factors, numbers, strict=True))
        settings = {factor: factors[factor][number] for factor, number in chosen}
        if allowed(settings):
            candidates.append(_Candidate(settings, frozenset(itertools.combinations(chosen, 2))))

    uncovered: set[Pair] = set()
    for candidate in candidates:
        uncovered |= candidate.pairs
    configurations = {}
    while uncovered:
        best = max(candidates, key=lambda candidate: len(candidate.pairs & uncovered))
        label = ", ".join(f"{factor} {level}" for factor, level in best.settings.items())
        configurations[label] = best.settings
        uncovered -= best.pairs
    return configurations
