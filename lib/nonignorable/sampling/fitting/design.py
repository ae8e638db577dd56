"""How the sample was drawn: what the user states, and its check against the data."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, listing

MOST_LEVELS = 20


@dataclass(frozen=True)
class Design:
    """An outcome-related sampling design. Give exactly one of ``cohort``, ``prevalence`` and ``ratio``.

    For strata that were cut on the outcomes themselves, use `from_cuts`.

    Parameters
    ----------
    column : str
        The selection variable z, which has one value per subject and two or more levels. Within a level (and a
        group), subjects were sampled at random. The first level in sorted order is the reference.
    model : str, optional
        The terms of the multinomial logit for z in the population. ``first(y)`` is the value at the first visit,
        ``at(y, 3)`` the value at time 3, and a bare column must be constant within a subject. A normal outcome also
        has ``mean(y)`` and ``slope(y)``. The default is ``first`` of the outcome. It also has the groups of ``by`` if,
        in any of them, the cohort is at least twice the sample at every level: without them such counts would dictate
        the groups' effect on the outcome. The marginal method has a model of its own, and the weighted one needs none.
    by : str, optional
        A column of groups that were sampled at rates of their own. The value given is then a dict from each group
        to such a value as is described below.
    cohort : dict
        The number of subjects at each level of z in the cohort that was sampled, such as ``{0: 4729, 1: 271}``.
        A mixed model then uses the profile likelihood.
    prevalence : float or dict
        The population's share with z = 1, or with each level. It stands for the smallest cohort that has these
        shares and holds the sample, so it also gives the profile likelihood.
    ratio : float or dict
        The sampling rate of z = 1 over that of z = 0, or a relative rate for each level. A mixed model then uses
        the fixed-ratio likelihood. With ``by``, rates for each level are on one scale in all groups, so they also say
        how much more often one group was sampled than another. A single number for each group does not say that,
        and nor does a prevalence: the formula must then have the groups, if they differ in the outcome.
    cuts : tuple
        Set by `from_cuts`.

    Examples
    --------
    >>> from nonignorable.sampling import Design
    >>> design = Design("referred", model="first(adhd)", by="female", prevalence={0: 0.10, 1: 0.05})
    """

    column: Hashable
    _: KW_ONLY
    model: str | None = None
    by: Hashable | None = None
    cohort: Mapping[Any, Any] | None = None
    prevalence: float | Mapping[Any, Any] | None = None
    ratio: float | Mapping[Any, Any] | None = None
    cuts: tuple[float, ...] | None = None

    @classmethod
    def from_cuts(
        cls,
        summary: str,
        cuts: Sequence[float],
        rates: Sequence[float] | Mapping[Any, Sequence[float]],
        *,
        by: Hashable | None = None,
    ) -> "Design":
        """Sampling on a subject's own trajectory: strata cut on one summary of the outcomes, each with a known rate.

        Parameters
        ----------
        summary : str
            ``mean(y)``, ``slope(y)``, ``first(y)`` or ``at(y, 3)``, where ``y`` is the formula's outcome. The mean and
            the least-squares slope on time are over the subject's rows. For those two the likelihood needs a normal
            outcome, and ``method="weighted"`` takes any. If subjects' visits depend on their outcomes, as when the
            worst affected drop out, `fit` turns to weighting, which needs every rate to be above 0.
        cuts : list
            Increasing values of the summary. One that equals a cut is in the stratum below.
        rates : list or dict
            Each stratum's chance of being sampled, from the lowest up. Only their ratios matter, and a rate may be 0.
        by : str, optional
            A column of groups. ``rates`` is then a dict from each group to its list.

        Examples
        --------
        >>> from nonignorable.sampling import Design
        >>> extremes = Design.from_cuts("mean(y)", cuts=[-1, 1], rates=[1, 0.2, 1])
        """
        if (by is not None) != isinstance(rates, Mapping):
            raise ValueError("Give rates as a list, or give by= and a dict from each group to its list.")

        def listed(values: Any) -> dict[int, Any]:
            return dict(enumerate(np.ravel(values).tolist()))

        ratio = {group: listed(each) for group, each in rates.items()} if isinstance(rates, Mapping) else listed(rates)
        return cls(summary, by=by, ratio=ratio, cuts=tuple(np.ravel(cuts).tolist()))

    def __post_init__(self) -> None:
        if self.cuts is not None:
            finite = all(isinstance(cut, numbers.Real) and math.isfinite(cut) for cut in self.cuts)
            if not (finite and 0 < len(self.cuts) < MOST_LEVELS and (np.diff(self.cuts) > 0).all()):
                raise ValueError(f"cuts must be 1 to {MOST_LEVELS - 1} increasing numbers, not {list(self.cuts)}.")
            if not isinstance(self.column, str) or self.model is not None or self.ratio is None:
                raise ValueError('Give cuts as in Design.from_cuts("mean(y)", cuts=[-1, 1], rates=[1, 0.2, 1]).')
        if not isinstance(self.model, str | None):
            raise ValueError(f'model must be terms such as "first(y)", not {self.model!r}.')
        _stated(self)

    def __repr__(self) -> str:
        given = {field.name: _as_typed(getattr(self, field.name)) for field in fields(self)[1:]}
        keywords = ", ".join(f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"sampling.Design({self.column!r}, {keywords})"


@dataclass(frozen=True)
class Strata:
    """A design, matched to a sample. Tables are by group and level."""

    design: Design
    z: np.ndarray  #: each subject's level
    group: np.ndarray  #: each subject's group
    levels: list[Any]
    groups: list[Any]  #: [None] without ``by``
    sampled: np.ndarray
    rates: np.ndarray
    cohort: np.ndarray | None

    @property
    def weights(self) -> np.ndarray:
        """The number of subjects that each one stands for."""
        return 1 / self.rates[self.group, self.z]

    @property
    def counts_dominate(self) -> bool:
        """Whether the counts of some group say much more about its shares than the sample could."""
        return self.cohort is not None and len(self.groups) > 1 and self.rates.max(axis=1).min() <= 0.5

    @property
    def compares_groups(self) -> bool:
        """Whether the design says how often one group was sampled beside another."""
        if self.design.cohort is not None or self.design.cuts is not None:
            return True
        look_like_ratios = all(min(rates.values()) == 1 for rates in _stated(self.design)[1].values())
        return _has_rates(self.design) and not look_like_ratios

    @property
    def reference(self) -> int:
        """The level against which ratios are stated: the first, or of cut strata the one sampled at the lowest rate."""
        return 0 if self.design.cuts is None else int(np.where(self.rates > 0, self.rates, np.inf).min(axis=0).argmin())

    def place(self, group: Any) -> slice:
        """The tables' row for one group, or all of them for None."""
        if group is None:
            return slice(None)
        if (k := match_labels([group], self.groups)[0]) < 0:
            raise ValueError(f"The design has no group {group!r}. Its groups are {listing(self.groups)}.")
        return slice(k, k + 1)

    def scaled(self, factor: float, group: Any = None) -> "Strata":
        """The design with its ratios multiplied by ``factor``, in one group or in all."""
        rates = self.rates.copy()
        rates[self.place(group), self.reference] /= factor
        if self.cohort is None:
            return replace(self, rates=rates)
        rates /= np.maximum(1, rates.max(axis=1, keepdims=True))  # the cohort grows until it holds the sample
        return replace(self, rates=rates, cohort=self.sampled / rates)

    def describe(self) -> str:
        """The sampling ratios, in words."""
        rates = self.rates if self.design.cuts else self.rates / self.rates[:, :1]
        ratios = [" : ".join(f"{rate:.3g}" for rate in row) for row in rates]
        places = ["" if group is None else f" in group {group}" for group in self.groups]
        text = ", ".join(ratio + place for ratio, place in zip(ratios, places, strict=True))
        if self.design.cuts:
            return f"{text}, for {self.design.column} cut at {', '.join(f'{cut:g}' for cut in self.design.cuts)}"
        return f"{text}, for the levels {' : '.join(map(str, self.levels))}"


def strata(design: Design, rows: Rows) -> Strata:
    """Match a design to the subjects of ``rows``."""
    z, levels = _coded(rows, design.column, "The selection variable has one value per subject: repeat it on every row.")
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise DataError(
            f"The selection variable {design.column!r} must have from 2 to {MOST_LEVELS} levels in the sample, and "
            f"has {listing(levels)}. Use the strata in which subjects were sampled."
        )
    (group, groups), kind = _groups(design, rows), _stated(design)[0]
    stated = _matched(design, groups, levels)
    sampled = np.bincount(group * len(levels) + z, minlength=len(groups) * len(levels)).reshape(len(groups), -1)
    for name, counts in zip(groups, sampled, strict=True):
        where = "" if name is None else f" in group {name!r} of {design.by!r}"
        present = [level for level, count in zip(levels, counts, strict=True) if count]
        if not set(stated[name]) == set(present) == set(levels):
            raise DataError(
                f"The {kind} is for the levels {listing(stated[name])}, and column {design.column!r} has "
                f"{listing(present)}{where}. Give a dict with an entry per level, and sample each in every group."
            )
        for level, count in zip(levels, counts, strict=True):
            if kind == "cohort" and stated[name][level] < count:
                raise DataError(
                    f"The cohort is smaller than its sample{where}: it has {stated[name][level]:g} subjects with "
                    f"{design.column!r} = {level!r}, and the data have {count}. Count the sampled subjects too."
                )
    values = np.array([[stated[name][level] for level in levels] for name in groups], dtype=float)
    if kind == "ratio":
        return Strata(design, z, group, levels, groups, sampled, _relative(design, values), None)
    rates = sampled / values
    if kind == "prevalence":
        rates /= rates.max(axis=1, keepdims=True)
    return Strata(design, z, group, levels, groups, sampled, rates, sampled / rates)


def cut_strata(design: Design, rows: Rows, summary: np.ndarray) -> Strata:
    """Match a design with cuts to subjects who have these values of its summary."""
    z, levels = np.searchsorted(edges(design), summary), list(range(len(edges(design)) + 1))
    group, groups = _groups(design, rows)
    rates, sampled = stated_rates(design, rows, levels), np.zeros((len(groups), len(levels)), dtype=int)
    np.add.at(sampled, (group, z), 1)
    remedy = "Check the cuts and the order of the rates, and that the data have every visit that the summary used."
    rows.refuse((rates[range(len(z)), z] == 0)[rows.subject], f"{design.column} is where the rate is 0", remedy)
    if len(np.unique(z)) == 1 and (rates > 0).sum(axis=1).max() > 1:
        raise DataError(
            f"{design.column} runs from {summary.min():.3g} to {summary.max():.3g}, all in one stratum of the cuts "
            f"{list(design.cuts or ())}. Give cuts on the scale of the formula's outcome, and of the time column."
        )
    return Strata(design, z, group, levels, groups, sampled, rates[np.unique(group, return_index=True)[1]], None)


def edges(design: Design) -> np.ndarray:
    """The cuts, raised by a hair so that a summary that equals one but for rounding is in the stratum below."""
    cuts = np.array(design.cuts, dtype=float)
    return cuts + 1e-12 * np.abs(cuts).max()


def stated_rates(design: Design, rows: Rows, levels: list[Any]) -> np.ndarray:
    """The rates of a design that states its ratios, by subject and level."""
    group, groups = _groups(design, rows)
    stated = _matched(design, groups, levels)
    if wrong := [stated[name] for name in groups if set(stated[name]) != set(levels)]:
        raise ValueError(f"The ratio is for the levels {listing(wrong[0])}. Give one for each of {listing(levels)}.")
    rates = np.array([[stated[name][level] for level in levels] for name in groups], dtype=float)
    return (rates if design.cuts else _relative(design, rates))[group]


def _has_rates(design: Design) -> bool:
    """Whether a design gives a rate for each level of each group, which are then all on one scale."""
    if not isinstance(design.ratio, Mapping | pd.Series):
        return False
    return design.by is None or not any(isinstance(rates, numbers.Real) for _, rates in design.ratio.items())


def _relative(design: Design, rates: np.ndarray) -> np.ndarray:
    """Stated rates, by group and level, as shares of the largest that they can be compared with."""
    return rates / (rates.max() if _has_rates(design) else rates.max(axis=1, keepdims=True))


def _as_typed(value: Any) -> Any:
    """A value in Python's own types, whose ``repr`` can be pasted."""
    if isinstance(value, Mapping | pd.Series):
        return {_as_typed(key): _as_typed(entry) for key, entry in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _groups(design: Design, rows: Rows) -> tuple[np.ndarray, list[Any]]:
    if design.by is None:
        return np.zeros(rows.n_subjects, dtype=int), [None]
    return _coded(rows, design.by, "Give each subject one group.")


def _matched(design: Design, groups: list[Any], levels: list[Any]) -> dict[Any, dict[Any, float]]:
    """The design's numbers under the data's own labels, so that 1 and "1" are one."""

    def relabelled(values: Mapping[Any, Any], known: list[Any]) -> dict[Any, Any]:
        places = match_labels(values, known)
        return {known[k] if k >= 0 else key: values[key] for key, k in zip(values, places, strict=True)}

    kind, stated = _stated(design)
    stated = stated if design.by is None else relabelled(stated, groups)
    if missing := [name for name in groups if name not in stated]:
        raise DataError(f"The {kind} has no entry for {listing(missing)} in column {design.by!r}. Give one per group.")
    return {name: relabelled(stated[name], levels) for name in groups}


def _coded(rows: Rows, column: Hashable, remedy: str) -> tuple[np.ndarray, list[Any]]:
    rows.baseline(column, remedy)
    codes, levels = pd.factorize(rows.frame[column].iloc[rows.starts[:-1]], sort=True)
    return codes, [int(level) if isinstance(level, float) and level.is_integer() else level for level in levels]


def _stated(design: Design) -> tuple[str, dict[Any, dict[Any, float]]]:
    """Which of the three was given, and its numbers by group and level."""
    kinds = [kind for kind in ("cohort", "prevalence", "ratio") if getattr(design, kind) is not None]
    if len(kinds) != 1:
        raise ValueError("A design needs exactly one of cohort, prevalence and ratio.")
    kind, value = kinds[0], getattr(design, kinds[0])
    read = partial(_by_level, kind) if design.cuts is None else partial(_by_stratum, len(design.cuts) + 1)
    if design.by is None:
        return kind, {None: read(value)}
    if not isinstance(value, Mapping | pd.Series):
        raise ValueError(f"With by={design.by!r}, {kind} must be a dict from each group to its value, not {value!r}.")
    return kind, {group: read(entry) for group, entry in value.items()}


def _by_stratum(size: int, value: Any) -> dict[Any, float]:
    rates = list(value.values()) if isinstance(value, Mapping) else [value]
    valid = all(isinstance(rate, numbers.Real) and 0 <= float(rate) < math.inf for rate in rates)
    if len(rates) != size or not valid or not any(rates):
        raise ValueError(f"The cuts make {size} strata. Give {size} rates, none negative and not all 0, not {rates}.")
    return dict(enumerate(rates))


def _by_level(kind: str, value: Any) -> dict[Any, float]:
    given = value
    if isinstance(value, numbers.Real) and kind != "cohort":
        value = {0: 1 - value if kind == "prevalence" else 1, 1: value}
    entries = dict(value.items()) if isinstance(value, Mapping | pd.Series) else {}
    valid = len(entries) > 1 and all(isinstance(x, numbers.Real) and 0 < float(x) < math.inf for x in entries.values())
    if not valid or (kind == "prevalence" and abs(sum(entries.values()) - 1) > 1e-6):
        wanted = {
            "cohort": "a dict from each level to a positive count, such as {0: 4729, 1: 271}",
            "prevalence": "a number between 0 and 1, or a dict from each level to shares that add up to 1",
            "ratio": "a positive number, or a dict from each level to its relative sampling rate",
        }
        raise ValueError(f"{kind} must be {wanted[kind]}, not {given!r}. For values by group, give by= as well.")
    return entries
