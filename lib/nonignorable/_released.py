"""The spellings of earlier releases. They keep working, and are not in the manual. Moved paths are in ``_moved``.

=============================================  ==========================================
Released                                       In the manual
=============================================  ==========================================
``new=``                                       ``new_data=``
``predict(level="subject")`` in ``joint``      ``predict(subject_specific=True)``
``p_value``                                    ``p``
``fit.plot_sweep(...)``                        ``nonignorable.plot_sweep(fit.sweep(...))``
``dropout.plot_sweep``, ``.tipping_point``     ``nonignorable.plot_sweep``, ``.tipping_point``
=============================================  ==========================================
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

from nonignorable import style
from nonignorable._errors import check_choice
from nonignorable._inference.sweep_plots import plot_sweep
from nonignorable._inference.sweeps import tipping_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

F = TypeVar("F", bound=Callable[..., Any])


def restore_sweep_functions(package: dict[str, Any]) -> None:
    """Put the two functions that read a sweep among the names of ``dropout``, also for ``import *``."""
    package.update(plot_sweep=plot_sweep, tipping_point=tipping_point)
    package["__all__"] += ["plot_sweep", "tipping_point"]


def accepts_new(method: F) -> F:
    """Let a method take its ``new_data`` as ``new``."""

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        if "new" in kwargs and "new_data" not in kwargs:
            kwargs["new_data"] = kwargs.pop("new")
        return method(*args, **kwargs)

    return cast(F, call)


def accepts_level_of_effects(predict: F) -> F:
    """Let ``joint``'s ``predict`` take ``level="subject"`` or ``"population"``."""

    @functools.wraps(predict)
    def call(*args: Any, **kwargs: Any) -> Any:
        if "level" in kwargs and "subject_specific" not in kwargs:
            level = kwargs.pop("level")
            check_choice("level", level, ("population", "subject"))
            kwargs["subject_specific"] = level == "subject"
        return predict(*args, **kwargs)

    return cast(F, call)


def with_p_value(table: pd.DataFrame) -> pd.DataFrame:
    """A table of tests, with ``p`` repeated in a last column."""
    return table.assign(p_value=table["p"])


class StatisticAndP(pd.Series):
    """A test's ``statistic`` and ``p``, with ``p`` repeated as ``p_value``. It still unpacks as a pair."""

    @classmethod
    def of(cls, statistic: float, p: float) -> "StatisticAndP":
        return cls({"statistic": statistic, "p": p, "p_value": p})

    def __iter__(self) -> Iterator[float]:
        return iter(self.tolist()[:2])

    def items(self) -> Iterator[tuple[Hashable, float]]:
        return zip(self.index, self.tolist(), strict=True)

    def __repr__(self) -> str:
        return repr(self.iloc[:2])


class OfVisits:
    """Methods of ``visits.Result``."""

    def plot_sweep(
        self: Any, ax: "Axes | None" = None, *, term: str | None = None, sweep: pd.DataFrame | None = None
    ) -> "Axes":
        """:meta private:"""
        swept = self.sweep() if sweep is None else sweep
        if term is None:
            terms = swept.loc[swept["part"] == "outcome", "term"].tolist()
            time = str(self._predictors()["outcome"].axis)
            term = time if time in terms else terms[-1]
        return plot_sweep(swept, ax, term=term)


class OfSampling:
    """Methods of ``sampling.Result``."""

    def plot_sweep(self: Any, ax: "Axes | None" = None, *, term: str, **options: Any) -> "Axes":
        """:meta private:"""
        return plot_sweep(self.sweep(**options), ax, term=term)


class OfMultistate:
    """Methods of ``multistate.Result``."""

    def plot_sweep(self: Any, ax: "Axes | None" = None, *, lost_state: Hashable, **options: Any) -> "Axes":
        """:meta private:"""
        swept = self.sweep(lost_state=lost_state, **options)
        ax = style.axes(ax)
        drawn_before = len(ax.lines)
        plot_sweep(swept, ax)
        times = swept["time"].unique()
        remaining = self.occupation(times, at=options.get("at"))[swept.attrs["lost_state"]]
        for chance, line in zip(remaining, ax.lines[drawn_before:], strict=False):
            ax.axhline(chance, color=line.get_color(), linewidth=1, linestyle=":")
        ax.plot([], [], color=style.GREY, linewidth=1, linestyle=":", label="remaining units")
        ax.legend(frameon=False)
        return ax
