"""The designs of the studies named ``PAPER-pairs``: every two options or features of the data meet at least once.

An option that is right alone can be wrong beside another. All their combinations are too many to simulate, but one
configuration holds many pairs, so a few configurations hold them all. Such a set is called a covering array.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

Settings = dict[str, Any]
Pair = tuple[tuple[str, int], tuple[str, int]]  #: two factors, each with the number of one of its levels


def all_pairs(
    factors: Mapping[str, Sequence[Any]], allowed: Callable[[Settings], bool] = lambda settings: True
) -> dict[str, Settings]:
    """Labelled configurations in which every pair of levels occurs, if any ``allowed`` configuration has it.

    The choice is greedy and has nothing random in it, so the same factors always give the same study. Every
    combination is listed once, so keep their number to some tens of thousands.

    >>> found = all_pairs({"trim": [False, True], "ties": [False, True], "gaps": [False, True]})
    >>> len(found), list(found)[1]
    (4, 'trim False, ties True, gaps True')
    """
    candidates = []
    for numbers in itertools.product(*(range(len(levels)) for levels in factors.values())):
        chosen = list(zip(factors, numbers, strict=True))
        settings = {factor: factors[factor][number] for factor, number in chosen}
        if allowed(settings):
            candidates.append((settings, frozenset(itertools.combinations(chosen, 2))))

    missing: set[Pair] = set().union(*(pairs for _, pairs in candidates))
    configurations = {}
    while missing:
        settings, pairs = max(candidates, key=lambda candidate: len(candidate[1] & missing))
        configurations[", ".join(f"{factor} {level}" for factor, level in settings.items())] = settings
        missing -= pairs
    return configurations
