"""The user's chain or tree of states, checked and numbered."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._data.rows import Rows
from nonignorable._errors import listing, suggestion

_MOST_STATES = 100


@dataclass(frozen=True)
class Tree:
    """States numbered from the root, each after its parent."""

    names: tuple[Hashable, ...]
    parent: np.ndarray  #: -1 for the root

    def number(self, name: Hashable) -> int:
        k = match_labels([name], self.names)[0] if isinstance(name, Hashable) else -1
        if k < 0:
            raise ValueError(f"There is no state {name!r}. {suggestion(name, self.names)}")
        return int(k)

    def beyond(self, k: int) -> np.ndarray:
        """Which states a unit can be in once it has entered state ``k``."""
        inside = np.arange(len(self.names)) == k
        for later in range(k + 1, len(inside)):
            inside[later] = inside[self.parent[later]]
        return inside

    def describe(self) -> str:
        if (self.parent == np.arange(len(self.names)) - 1).all():
            return " -> ".join(map(str, self.names))
        return ", ".join(f"{self.names[up]} -> {self.names[k]}" for k, up in enumerate(self.parent) if k)

    def encode(self, rows: Rows, column: Hashable) -> np.ndarray:
        """Each row's state as its number. The text "2" matches the state 2."""
        found = rows.frame[column].values
        if isinstance(found, np.ndarray) and all(type(name) is int for name in self.names):  # the usual, quick case
            names = np.array(self.names)
            order = names.argsort()
            numbers = order[np.minimum(names[order].searchsorted(found), len(names) - 1)]
            if (names[numbers] == found).all():
                return numbers
        codes, values = pd.factorize(found)
        numbers = match_labels(values, self.names)
        unknown = [_as_typed(value) for value, k in zip(values, numbers, strict=True) if k < 0]
        rows.refuse(
            numbers[codes] < 0,
            f"Column {column!r} has the state {listing(unknown)}, which is not in states,",
            f"Correct the value or add it to states, which has {listing(self.names, 12)}.",
        )
        return numbers[codes]


def parse(states: Sequence[Hashable] | Mapping[Any, Sequence[Hashable]]) -> Tree:
    """A chain, given as a list, or a tree, given as a dict from each state to those that can come next."""
    if isinstance(states, Mapping):
        edges = [(up, down) for up, after in states.items() for down in (after if _is_list(after) else [after])]
        named = [*states, *(down for _, down in edges)]
    elif _is_list(states) and not isinstance(states, set | frozenset):
        named = list(states)
        edges = [(named[k - 1], named[k]) for k in range(1, len(named))]
    else:
        raise ValueError(f"states must be a list in order, or a dict such as {{0: [1, 2], 1: [3]}}, not {states!r}.")
    if not all(isinstance(name, Hashable) for name in named):
        raise ValueError("A state is a number or a text. Give branches as a dict, such as {0: [1, 2], 1: [3]}.")
    named = list(dict.fromkeys(named))
    if not 2 <= len(named) <= _MOST_STATES:
        raise ValueError(f"states must name from 2 to {_MOST_STATES} states, not {len(named)}.")
    _refuse_cycles(named, edges)

    parents: dict[Hashable, Hashable] = {}
    for up, down in edges:
        if parents.setdefault(down, up) != up:
            raise ValueError(
                f"The state {down!r} can be reached from both {parents[down]!r} and {up!r}, so one inspection cannot "
                "tell which way a unit came. Split it into a state for each path, if the data record the path."
            )
    order = [name for name in named if name not in parents]
    if len(order) > 1:
        raise ValueError(f"states must have one first state, but nothing leads to {listing(order)}.")
    for name in order:  # the list grows as it is read
        order.extend(down for down, up in parents.items() if up == name)
    return Tree(tuple(order), np.array([-1, *(order.index(parents[name]) for name in order[1:])]))


def _refuse_cycles(named: list[Hashable], edges: list[tuple[Hashable, Hashable]]) -> None:
    """Strip the states that lack a way in or a way out, until none is left or only cycles are."""
    while True:
        inner = {up for up, _ in edges} & {down for _, down in edges}
        kept = [edge for edge in edges if inner.issuperset(edge)]
        if not kept:
            return
        if len(kept) == len(edges):
            raise ValueError(
                f"states has a cycle through {listing(name for name in named if name in inner)}. "
                "The method needs states that a unit never returns to: merge those of the cycle into one."
            )
        edges = kept


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _as_typed(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
