"""The user's chain or tree of states, checked and numbered. See "The states" in the chapter.

A state's *name* is the user's label for it, and its *number* is the chapter's k. The *root* is the first state, and a
*transition* is a possible move from a parent to a child. ``match_labels`` gives a label's index, or -1 if it has none.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._data.rows import Rows
from nonignorable._errors import listing, suggestion

#: A chain, as a list in order; or a tree, as a dict from each state to those that can come next.
States = Sequence[Hashable] | Mapping[Any, Sequence[Hashable]]

_MOST_STATES = 100  # a judgement: a longer list is likely to be a whole column, passed by mistake
_MOST_LISTED = 12  # states in an error's message


class _Transition(NamedTuple):
    source: Hashable
    target: Hashable


@dataclass(frozen=True)
class Tree:
    """States numbered from the root, which is 0. Each comes after its parent."""

    names: tuple[Hashable, ...]
    parent: np.ndarray  #: by state: the number of the state before it, and -1 for the root

    def __len__(self) -> int:
        return len(self.names)

    def number(self, name: Hashable) -> int:
        """The number of the state that the user named."""
        k = match_labels([name], self.names)[0] if isinstance(name, Hashable) else -1
        if k < 0:
            raise ValueError(f"There is no state {name!r}. {suggestion(name, self.names)}")
        return int(k)

    def only(self, k: int) -> np.ndarray:
        """A mask over the states that marks state ``k`` alone."""
        return np.arange(len(self)) == k

    def beyond(self, k: int) -> np.ndarray:
        """A mask over the states that marks those which a unit can be in once it has entered state ``k``."""
        has_entered = self.only(k)
        for later in range(k + 1, len(self)):  # a parent comes before its children, so it is marked by now
            has_entered[later] = has_entered[self.parent[later]]
        return has_entered

    def describe(self) -> str:
        """The transitions, as a summary shows them."""
        is_chain = (self.parent == np.arange(len(self)) - 1).all()
        if is_chain:
            return " -> ".join(map(str, self.names))
        return ", ".join(f"{self.names[self.parent[k]]} -> {self.names[k]}" for k in range(1, len(self)))

    def encode(self, rows: Rows, column: Hashable) -> np.ndarray:
        """Each row's state as its number. The text "2" matches the state 2."""
        recorded = rows.frame[column].values
        numbers = self._encode_integers(recorded)
        if numbers is not None:
            return numbers

        codes, values = pd.factorize(recorded)
        number_of_value = match_labels(values, self.names)
        unknown = [as_typed(value) for value, k in zip(values, number_of_value, strict=True) if k < 0]
        numbers = number_of_value[codes]
        rows.refuse(
            numbers < 0,
            f"Column {column!r} has the state {listing(unknown)}, which is not in states,",
            f"Correct the value or add it to states, which has {listing(self.names, _MOST_LISTED)}.",
        )
        return numbers

    def _encode_integers(self, recorded: Any) -> np.ndarray | None:
        """A quick way for the usual case, in which the states are integers and every row has one. Otherwise None."""
        if not isinstance(recorded, np.ndarray) or any(type(name) is not int for name in self.names):
            return None
        names = np.array(self.names)
        order = names.argsort()
        # A value above every name would fall off the end. It is given the last name, and fails the comparison below.
        place_in_order = np.minimum(names[order].searchsorted(recorded), len(names) - 1)
        numbers = order[place_in_order]
        return numbers if (names[numbers] == recorded).all() else None


def parse(states: States) -> Tree:
    """Check the argument ``states`` of a fit, and number the states."""
    mentioned, transitions = _read(states)
    if not all(isinstance(name, Hashable) for name in mentioned):
        raise ValueError("A state is a number or a text. Give branches as a dict, such as {0: [1, 2], 1: [3]}.")
    names = list(dict.fromkeys(mentioned))  # each once, in order
    if not 2 <= len(names) <= _MOST_STATES:
        raise ValueError(f"states must name from 2 to {_MOST_STATES} states, not {len(names)}.")
    _refuse_cycles(names, transitions)
    parent_of = _parents(transitions)

    roots = [name for name in names if name not in parent_of]
    if len(roots) > 1:
        raise ValueError(f"states must have one first state, but nothing leads to {listing(roots)}.")
    ordered = roots
    for name in ordered:  # the list grows as it is read, a generation at a time
        ordered.extend(child for child, parent in parent_of.items() if parent == name)
    parent_numbers = [ordered.index(parent_of[name]) for name in ordered[1:]]
    return Tree(tuple(ordered), np.array([-1, *parent_numbers]))


def as_typed(value: Any) -> Any:
    """A label as the user would have typed it: 2, and not the 2.0 that a checked frame holds."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _read(states: States) -> tuple[list[Hashable], list[_Transition]]:
    """Every mention of a state, and the transitions between them."""
    if isinstance(states, Mapping):
        transitions = []
        for source, following in states.items():
            targets = following if _is_list(following) else [following]
            transitions += [_Transition(source, target) for target in targets]
        return [*states, *(transition.target for transition in transitions)], transitions
    if _is_list(states) and not isinstance(states, set | frozenset):
        chain = list(states)
        return chain, [_Transition(source, target) for source, target in pairwise(chain)]
    raise ValueError(f"states must be a list in order, or a dict such as {{0: [1, 2], 1: [3]}}, not {states!r}.")


def _parents(transitions: list[_Transition]) -> dict[Hashable, Hashable]:
    """The one state that leads to each of the others."""
    parent_of: dict[Hashable, Hashable] = {}
    for source, target in transitions:
        if target in parent_of and parent_of[target] != source:
            raise ValueError(
                f"The state {target!r} can be reached from both {parent_of[target]!r} and {source!r}, so one "
                "inspection cannot tell which way a unit came. Split it into a state for each path, if the data "
                "record the path."
            )
        parent_of[target] = source
    return parent_of


def _refuse_cycles(names: list[Hashable], transitions: list[_Transition]) -> None:
    """Strip the states that lack a way in or a way out, again and again. Any that remain are in a cycle."""
    while transitions:
        has_way_out = {transition.source for transition in transitions}
        has_way_in = {transition.target for transition in transitions}
        has_both = has_way_out & has_way_in
        kept = [transition for transition in transitions if {transition.source, transition.target} <= has_both]
        if len(kept) == len(transitions):
            raise ValueError(
                f"states has a cycle through {listing(name for name in names if name in has_both)}. "
                "The method needs states that a unit never returns to: merge those of the cycle into one."
            )
        transitions = kept


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
