"""Several fits side by side, as a journal prints them."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable._errors import check_count, check_flag, listing, suggestion, warn
from nonignorable._inference.comparison import check_fits

_MOST_DIGITS = 15  # a double holds no more
# How numbers are rounded by default. These are conventions of ours, chosen to resemble a medical journal's tables.
_FIGURES_OF_MARGIN = 2  # significant figures of an interval's half-width
_FIGURES_WITHOUT_INTERVAL = 3  # of an estimate that has none
_FIGURES_OF_RATIO = 2  # at least, so that a small ratio is not printed as 0.0
_HUGE_RATIO = 1e6  # from here on a ratio is printed with a power of ten

_LATEX_ESCAPES = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        **{mark: "{" + mark + "}" for mark in "[]*"},  # after the end of a row, TeX would take one for an option
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_STARTS_A_FORMULA = re.compile(r"[-+=@\t\r]")  # in a spreadsheet
_NEGATIVE_NUMBER = re.compile(r"-[\d.]+")
_NEGATIVE_WITH_INTERVAL = re.compile(r"-[\d.]+ \([-\d., ]+\)")


class TextTable(pd.DataFrame):
    """A DataFrame whose labels and cells stay text when it is written as LaTeX, HTML, CSV or a spreadsheet."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with TeX's special characters escaped unless ``escape`` is given."""
        if "escape" in options:
            return pd.DataFrame(self).to_latex(*arguments, **options)
        escaped = self._with_text_changed(lambda text: text.translate(_LATEX_ESCAPES))
        return escaped.to_latex(*arguments, escape=False, **options)

    def to_html(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with the classes that keep MathJax from reading a dollar sign."""
        options.setdefault("classes", "tex2jax_ignore mathjax_ignore")
        return super().to_html(*arguments, **options)

    def _repr_html_(self) -> str:
        return self.to_html(border=0)

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with an apostrophe before whatever a spreadsheet would run, or a space before an estimate."""
        return self._with_text_changed(_kept_as_text).to_csv(*arguments, **options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """As pandas', which would store text that starts with ``=`` as a formula."""
        if not isinstance(excel_writer, pd.ExcelWriter):
            engine = options.pop("engine", None) or "openpyxl"
            with pd.ExcelWriter(excel_writer, engine=engine) as writer:
                return self.to_excel(writer, sheet_name, **options)

        # xlsxwriter can be told beforehand to write all text as text.
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(sheet_name) or excel_writer.book.add_worksheet(sheet_name)
            sheet.add_write_handler(str, type(sheet).write_string)

        # openpyxl's cells must be mended afterwards, without touching any formulas that the sheet had already.
        users_formulas = _formula_cells(excel_writer, sheet_name)
        pd.DataFrame(self).to_excel(excel_writer, sheet_name=sheet_name, **options)
        for cell, text in _formula_cells(excel_writer, sheet_name).items():
            if users_formulas.get(cell) != text:
                cell.data_type = "s"

    def _with_text_changed(self, change: Callable[[str], str]) -> pd.DataFrame:
        """A plain DataFrame, in which ``change`` is applied to every cell, label and axis name that is text."""

        def if_text(value: Any) -> Any:
            return change(value) if isinstance(value, str) else value

        changed = pd.DataFrame(self).map(if_text)
        changed = changed.rename(index=if_text, columns=if_text)
        return changed.rename_axis(index=if_text, columns=if_text)


def _kept_as_text(text: str) -> str:
    """A cell of a CSV file, marked if need be so that a spreadsheet does not run it as a formula."""
    if not _STARTS_A_FORMULA.match(text) or _NEGATIVE_NUMBER.fullmatch(text):
        return text
    if _NEGATIVE_WITH_INTERVAL.fullmatch(text):
        return " " + text  # a space is enough here, and does not show in a paper
    return "'" + text


def _formula_cells(writer: pd.ExcelWriter, sheet_name: str) -> dict[Any, Any]:
    """The cells of a sheet that openpyxl takes for formulas or for error codes, with their text."""
    if writer.engine != "openpyxl" or sheet_name not in writer.sheets:
        return {}
    cells = chain.from_iterable(writer.sheets[sheet_name].iter_rows())
    return {cell: cell.value for cell in cells if cell.data_type in ("f", "e")}


def table(
    fits: Mapping[str, Any],
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    part: str | None = "outcome",
    digits: int | None = None,
    times: ArrayLike | None = None,
) -> pd.DataFrame:
    """Set fits side by side, with "estimate (lower, upper)" for each term.

    Parameters
    ----------
    fits : dict
        From a column's heading to a result of any ``fit``.
    level, exponentiate
        As in ``tidy``.
    part : str or None
        The part of ``tidy()`` to show, or None for all.
    digits : int, optional
        Decimal places. By default a row has enough to give its narrowest interval's half-width two figures. A
        ratio goes by its own interval, and has at least two figures.
    times : list of float, optional
        For results of ``multistate.fit`` only: the times at which to give the chance of being in each state. By
        default they are the quartiles of each fit's inspections. The cells are those of ``tidy(times=times)``, so a
        fit with a covariate also has rows for its levels or quartiles.

    Returns
    -------
    pandas.DataFrame
        Text, with a row per term and quantile, which is blank where a fit lacks the term. Its ``to_latex``,
        ``to_html``, ``to_excel`` and ``to_csv`` keep a name such as ``50%_dose`` or ``=cmd`` as text.

    Examples
    --------
    >>> from nonignorable import datasets, sampling, table
    >>> adhd = datasets.load("adhd")  # synthetic
    >>> design = sampling.Design("referred", prevalence=0.05)
    >>> formula = "adhd ~ I(year == 1) + year"
    >>> fit = sampling.fit(adhd, formula, subject="id", time="year", design=design, random="1 + year")
    >>> table({"Corrected": fit, "Naive": fit.uncorrected()}, exponentiate=True).index.tolist()
    ['Intercept', 'I(year == 1)', 'year']

    The occupation of each state at two times, with and without the weights:

    >>> from nonignorable import datasets, multistate, table
    >>> sites = datasets.load("periodontal")  # synthetic
    >>> fit = multistate.fit(sites, time="time", state="state", cluster="id", states=[0, 1, 2, 3], method="direct")
    >>> table({"Weighted": fit, "Naive": fit.uncorrected()}, times=[50, 60]).index[[0, -1]].tolist()
    ['P(0) at 50', 'P(3) at 60']
    """
    check_fits(fits)
    check_flag("exponentiate", exponentiate)
    if digits is not None:
        check_count("digits", digits, 0, _MOST_DIGITS)
    options: dict[str, Any] = {"level": level}
    if times is not None:
        _check_have_curves(fits)
        options["times"] = times

    by_fit = [_estimates(name, fit, exponentiate, part, options) for name, fit in fits.items()]
    estimates = pd.concat([rows.assign(column=column) for column, rows in enumerate(by_fit)])
    names = _row_names(estimates, with_part=part is None)
    cells = {name: _row_of_cells(rows, len(fits), digits) for name, rows in estimates.groupby(names, sort=False)}
    return TextTable(list(cells.values()), index=pd.Index(list(cells), name="term"), columns=list(fits))


def _check_have_curves(fits: Mapping[str, Any]) -> None:
    """Refuse ``times`` unless every fit's estimates are curves over time."""
    without_curves = [name for name, fit in fits.items() if "times" not in inspect.signature(fit.tidy).parameters]
    if without_curves:
        raise ValueError(
            f"times is for the curves of multistate.fit, and the fit {listing(without_curves)} has coefficients "
            "instead. Leave times out. For a regression's values at chosen times, use its predictions()."
        )


def _estimates(name: str, fit: Any, exponentiate: bool, part: str | None, options: Mapping[str, Any]) -> pd.DataFrame:
    """The rows of ``fit.tidy(**options)`` to show. The column ``is_ratio`` marks those that were exponentiated."""
    rows = fit.tidy(**options).assign(is_ratio=False)
    if exponentiate:
        exponentiated = fit.tidy(exponentiate=True, **options)
        rows = exponentiated.assign(is_ratio=exponentiated["estimate"] != rows["estimate"])
    if part is None:
        return rows
    if part not in set(rows["part"]):
        raise ValueError(f"There is no part {part!r}. {suggestion(part, rows['part'])}")
    shown = rows[rows["part"] == part]
    if rows["is_ratio"].any() and not shown["is_ratio"].any():  # with no ratio at all, tidy() has said so
        warn(f"The coefficients of {name!r} are no log ratios, so its column is not exponentiated.", UserWarning)
    return shown


def _row_names(estimates: pd.DataFrame, with_part: bool) -> np.ndarray:
    """The table's row for each estimate: its term, with its part and its quantile if those tell rows apart."""
    names = estimates["term"]
    if with_part:
        names = estimates["part"] + ": " + names
    if estimates["quantile"].nunique(dropna=False) > 1:
        names = names + estimates["quantile"].map(lambda tau: "" if np.isnan(tau) else f", quantile {tau:g}")
    return names.to_numpy()


def _row_of_cells(estimates: pd.DataFrame, n_columns: int, digits: int | None) -> list[str]:
    """The text of one term's ``estimates``, each in the column of its fit. The other columns are blank."""
    cells = [""] * n_columns
    for k, row in enumerate(estimates.itertuples()):
        if digits is not None:
            cells[row.column] = _cell(row, digits, _number)
        elif row.is_ratio:  # ratios can differ by orders of magnitude, so each is rounded by its own interval
            cells[row.column] = _cell(row, _default_places(estimates.iloc[[k]]), _ratio)
        else:
            cells[row.column] = _cell(row, _default_places(estimates), _number)
    return cells


def _cell(row: Any, places: int, as_text: Callable[[float, int], str]) -> str:
    """An estimate, with its interval if it has one."""
    if np.isnan(row.estimate):
        return ""
    estimate = as_text(row.estimate, places)
    if np.isnan(row.lower):
        return estimate
    return f"{estimate} ({as_text(row.lower, places)}, {as_text(row.upper, places)})"


def _number(value: float, places: int) -> str:
    return f"{value:z.{places}f}"  # the z prints a negative zero as 0.00


def _ratio(value: float, places: int) -> str:
    if value >= _HUGE_RATIO:
        return f"{value:.1e}"
    return _number(value, max(places, _places_for(value, _FIGURES_OF_RATIO)))


def _default_places(estimates: pd.DataFrame) -> int:
    """The decimal places that suit the narrowest of some intervals or, if there is none, the largest estimate."""
    margins = (estimates["upper"] - estimates["lower"]) / 2
    margins = margins[margins > 0]
    if margins.empty:
        return _places_for(estimates["estimate"].abs().max(), _FIGURES_WITHOUT_INTERVAL)
    return _places_for(margins.min(), _FIGURES_OF_MARGIN)


def _places_for(value: float, figures: int) -> int:
    """The decimal places that give a positive number so many significant figures."""
    if not 0 < value < math.inf:
        return 0
    return max(0, figures - 1 - math.floor(math.log10(value)))
