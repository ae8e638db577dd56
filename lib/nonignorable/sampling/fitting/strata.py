"""A design, matched to a sample: each subject's stratum, and each stratum's size and sampling rate.

A *stratum* is one level of the selection variable z within one group of the design's ``by``. Where a design has cuts,
the levels are the intervals between them, numbered from the lowest. In the chapter's symbols, a stratum has
``sampled`` m_k, ``cohort`` N_k and ``rates`` pi_k.

A `Design` is the user's statement. Its ``column`` names z or, with ``cuts``, the summary that was cut, such as
``mean(y)``. Its *kind* says which numbers it gives: the counts of a "cohort", the shares of a "prevalence", or relative
rates as a "ratio", which is also the kind of a design with cuts. ``stated_numbers`` returns those as
``{group: {level: number}}``. Rates are *on one scale* if they were given for each level of each group, so that one
group's can be compared with another's.

`Rows` is the data, with a row for each visit. ``rows.subject`` numbers each row's subject, ``rows.starts[:-1]`` is each
subject's first row, and ``rows.refuse`` raises an error that names the subjects of any rows that it is given as bad.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, listing
from nonignorable.sampling.fitting.design import MOST_LEVELS, Design, has_rates_on_one_scale, kind_of, stated_numbers

_DOMINATING_RATE = 0.5  # counts dominate where every level's cohort is at least twice its sample. A judgement
_ROUNDING = 1e-12  # of the largest cut: well above the rounding error of a mean or a slope


@dataclass(frozen=True, kw_only=True)
class Strata:
    """The strata of one sample. The last three fields are tables, by group and level."""

    design: Design
    z: np.ndarray  #: each subject's level, as a position in `levels`
    group: np.ndarray  #: each subject's group, as a position in `groups`
    levels: list[Any]
    groups: list[Any]  #: [None] without ``by``
    sampled: np.ndarray  #: the number of subjects in the sample
    rates: np.ndarray  #: sampled / cohort. Without a cohort, only their ratios mean anything
    cohort: np.ndarray | None  #: the number in the cohort, or None if the design gives only ratios

    @property
    def weights(self) -> np.ndarray:
        """The number of subjects that each one stands for."""
        return 1 / self.rates[self.group, self.z]

    @property
    def counts_dominate(self) -> bool:
        """Whether the cohort's counts say much more about some group's shares of z than its sample could."""
        if self.cohort is None or len(self.groups) < 2:
            return False
        highest_rate_in_group = self.rates.max(axis=1)
        return bool(highest_rate_in_group.min() <= _DOMINATING_RATE)

    @property
    def compares_groups(self) -> bool:
        """Whether the design says how often one group was sampled beside another."""
        if self.design.cohort is not None or self.design.cuts is not None:
            return True
        # If every group's lowest rate is given as 1, the user most likely meant ratios within each group.
        look_like_ratios = all(min(rates.values()) == 1 for rates in stated_numbers(self.design).values())
        return has_rates_on_one_scale(self.design) and not look_like_ratios

    @property
    def reference(self) -> int:
        """The level against which ratios are stated: the first, or with cuts the one with the lowest rate above 0."""
        if self.design.cuts is None:
            return 0
        positive_rates = np.where(self.rates > 0, self.rates, np.inf)
        return int(positive_rates.min(axis=0).argmin())

    def rows_of(self, group: Any) -> slice:
        """The tables' row for one group, or all of their rows for None."""
        if group is None:
            return slice(None)
        (position,) = match_labels([group], self.groups)  # -1 if it is not among them
        if position < 0:
            raise ValueError(f"The design has no group {group!r}. Its groups are {listing(self.groups)}.")
        return slice(position, position + 1)

    def scaled(self, factor: float, group: Any = None) -> "Strata":
        """The same strata with their ratios multiplied by ``factor``, in one group or in all."""
        rates = self.rates.copy()
        rates[self.rows_of(group), self.reference] /= factor
        if self.cohort is None:
            return replace(self, rates=rates)
        rates /= np.maximum(1, rates.max(axis=1, keepdims=True))  # no rate may pass 1, so the cohort grows instead
        return replace(self, rates=rates, cohort=self.sampled / rates)

    def seen_once(self, n_visits: np.ndarray) -> list[str]:
        """The names of the strata in which nobody has a second visit, although others in their group do."""
        has_follow_up = np.zeros(self.sampled.shape, dtype=bool)
        is_followed = n_visits > 1
        has_follow_up[self.group[is_followed], self.z[is_followed]] = True
        group_has_follow_up = has_follow_up.any(axis=1, keepdims=True)
        is_seen_once = (self.sampled > 0) & ~has_follow_up & group_has_follow_up
        return [self._name(group, level) for group, level in np.argwhere(is_seen_once)]

    def describe(self) -> str:
        """The sampling ratios, in words."""
        cuts = self.design.cuts
        shown = self.rates if cuts else self.rates / self.rates[:, :1]  # with cuts, the first rate may be 0
        phrases = []
        for group, rates in zip(self.groups, shown, strict=True):
            ratio = " : ".join(f"{rate:.3g}" for rate in rates)
            phrases.append(ratio if group is None else f"{ratio} in group {group}")
        ratios = ", ".join(phrases)
        if cuts:
            return f"{ratios}, for {self.design.column} cut at {', '.join(f'{cut:g}' for cut in cuts)}"
        return f"{ratios}, for the levels {' : '.join(map(str, self.levels))}"

    def _name(self, group: int, level: int) -> str:
        """One stratum, as the user would know it."""
        column = self.design.column
        cuts = self.design.cuts
        if cuts is None:
            name = f"{column!r} = {self.levels[level]!r}"
        elif level == 0:
            name = f"{column} <= {cuts[0]:g}"
        elif level == len(cuts):
            name = f"{column} > {cuts[-1]:g}"
        else:
            name = f"{cuts[level - 1]:g} < {column} <= {cuts[level]:g}"
        return name + _in_group(self.design, self.groups[group])


def strata_by_column(design: Design, rows: Rows) -> Strata:
    """Match a design with a selection variable to the subjects of ``rows``."""
    z, levels = _coded(rows, design.column, "The selection variable has one value per subject: repeat it on every row.")
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise DataError(
            f"The selection variable {design.column!r} must have from 2 to {MOST_LEVELS} levels in the sample, and "
            f"has {listing(levels)}. Use the strata in which subjects were sampled."
        )
    group, groups = _groups(design, rows)
    sampled = _count(group, z, shape=(len(groups), len(levels)))
    stated = _stated_in_own_labels(design, groups, levels)
    for name, counts in zip(groups, sampled, strict=True):
        _check_group(design, name, stated[name], sampled=dict(zip(levels, counts, strict=True)))

    values = _as_table(stated, levels)
    if kind_of(design) == "ratio":
        rates = _relative(design, values)
        cohort = None
    else:
        rates = sampled / values  # for a prevalence the values are shares, so these are only in proportion so far
        if kind_of(design) == "prevalence":  # the smallest cohort with these shares has one level sampled in full
            rates /= rates.max(axis=1, keepdims=True)
        cohort = sampled / rates
    return Strata(
        design=design, z=z, group=group, levels=levels, groups=groups, sampled=sampled, rates=rates, cohort=cohort
    )


def strata_by_cuts(design: Design, rows: Rows, summary: np.ndarray) -> Strata:
    """Match a design with cuts to subjects who have these values of its summary."""
    assert design.cuts
    z = np.searchsorted(edges(design), summary)  # the number of cuts below each subject's value
    levels = list(range(len(design.cuts) + 1))
    group, groups = _groups(design, rows)
    rates = _rates_by_group(design, groups, levels)

    is_impossible = rates[group, z] == 0
    remedy = "Check the cuts and the order of the rates, and that the data have every visit that the summary used."
    rows.refuse(is_impossible[rows.subject], f"{design.column} is where the rate is 0", remedy)
    samples_several_strata = (rates > 0).sum(axis=1).max() > 1
    if samples_several_strata and len(np.unique(z)) == 1:
        raise DataError(
            f"{design.column} runs from {summary.min():.3g} to {summary.max():.3g}, all in one stratum of the cuts "
            f"{list(design.cuts)}. Give cuts on the scale of the formula's outcome, and of the time column."
        )
    sampled = _count(group, z, shape=rates.shape)
    return Strata(
        design=design, z=z, group=group, levels=levels, groups=groups, sampled=sampled, rates=rates, cohort=None
    )


def edges(design: Design) -> np.ndarray:
    """The cuts, raised very slightly, so that a summary that equals one but for rounding is in the stratum below."""
    cuts = np.array(design.cuts, dtype=float)
    return cuts + _ROUNDING * np.abs(cuts).max()


def stated_rates(design: Design, rows: Rows, levels: list[Any]) -> np.ndarray:
    """The rates of a design that states its ratios, by subject and level."""
    group, groups = _groups(design, rows)
    return _rates_by_group(design, groups, levels)[group]


def _rates_by_group(design: Design, groups: list[Any], levels: list[Any]) -> np.ndarray:
    """The rates of a design that states its ratios, by group and level."""
    stated = _stated_in_own_labels(design, groups, levels)
    for by_level in stated.values():
        if set(by_level) != set(levels):
            raise ValueError(
                f"The ratio is for the levels {listing(by_level)}. Give one for each of {listing(levels)}."
            )
    rates = _as_table(stated, levels)
    return rates if design.cuts else _relative(design, rates)


def _check_group(design: Design, group: Any, stated: dict[Any, float], sampled: dict[Any, int]) -> None:
    """Refuse a group whose stated numbers do not fit its sample. Both dicts are by level."""
    kind = kind_of(design)
    where = _in_group(design, group)
    present = [level for level, count in sampled.items() if count > 0]
    if not set(stated) == set(present) == set(sampled):
        raise DataError(
            f"The {kind} is for the levels {listing(stated)}, and column {design.column!r} has "
            f"{listing(present)}{where}. Give a dict with an entry per level, and sample each in every group."
        )
    for level, count in sampled.items():
        if kind == "cohort" and stated[level] < count:
            raise DataError(
                f"The cohort is smaller than its sample{where}: it has {stated[level]:g} subjects with "
                f"{design.column!r} = {level!r}, and the data have {count}. Count the sampled subjects too."
            )


def _in_group(design: Design, group: Any) -> str:
    return "" if group is None else f" in group {group!r} of {design.by!r}"


def _count(group: np.ndarray, z: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The number of subjects, by group and level."""
    counts = np.zeros(shape, dtype=int)
    np.add.at(counts, (group, z), 1)
    return counts


def _as_table(stated: dict[Any, dict[Any, float]], levels: list[Any]) -> np.ndarray:
    """The stated numbers as an array, by group and level."""
    table = np.empty((len(stated), len(levels)))
    for row, by_level in enumerate(stated.values()):
        table[row] = [by_level[level] for level in levels]
    return table


def _relative(design: Design, rates: np.ndarray) -> np.ndarray:
    """Stated rates, by group and level, as shares of the largest that they can be compared with."""
    if has_rates_on_one_scale(design):
        return rates / rates.max()
    return rates / rates.max(axis=1, keepdims=True)


def _groups(design: Design, rows: Rows) -> tuple[np.ndarray, list[Any]]:
    """Each subject's group as a number, and the groups' labels."""
    if design.by is None:
        return np.zeros(rows.n_subjects, dtype=int), [None]
    return _coded(rows, design.by, "Give each subject one group.")


def _coded(rows: Rows, column: Hashable, remedy: str) -> tuple[np.ndarray, list[Any]]:
    """Each subject's value of a column as a number, and the sorted labels. The label 1.0 is given as 1."""
    rows.baseline(column, remedy)  # refuses a column that varies within a subject
    codes, labels = pd.factorize(rows.frame[column].iloc[rows.starts[:-1]], sort=True)
    return codes, [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]


def _stated_in_own_labels(design: Design, groups: list[Any], levels: list[Any]) -> dict[Any, dict[Any, float]]:
    """The design's numbers for these groups, in their order. Keys take the data's labels, so that 1 and "1" are one."""
    stated = stated_numbers(design)
    if design.by is not None:
        stated = _relabelled(stated, groups)
    missing = [group for group in groups if group not in stated]
    if missing:
        raise DataError(
            f"The {kind_of(design)} has no entry for {listing(missing)} in column {design.by!r}. Give one per group."
        )
    return {group: _relabelled(stated[group], levels) for group in groups}


def _relabelled(values: Mapping[Any, Any], labels: list[Any]) -> dict[Any, Any]:
    """The same dict, with each key that matches one of ``labels`` replaced by that label."""
    relabelled = {}
    for key, position in zip(values, match_labels(values, labels), strict=True):
        label = labels[position] if position >= 0 else key  # a key that matches none has the position -1
        relabelled[label] = values[key]
    return relabelled
