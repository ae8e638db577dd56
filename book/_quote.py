"""What the hidden cells of every page share."""

import textwrap
import warnings
from typing import Any

from myst_nb import glue

from nonignorable import AssumptionWarning

_LINE_WIDTH = 88  # what an output box shows on a laptop


def quote(**values: float | str) -> None:
    """Make computed values available to the prose, as in ``{glue:text}`name:.2f```."""
    for name, value in values.items():
        glue(name, value if isinstance(value, str) else float(value), display=False)


def print_warnings() -> list[str]:
    """From now on, print each `AssumptionWarning` under its cell, and add its text to the list that is returned.

    Any other warning still goes to the standard error, and so fails the build.
    """
    texts: list[str] = []
    show_as_before = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is not AssumptionWarning:
            show_as_before(message, category, *place)
            return
        texts.append(str(message))
        for line in f"AssumptionWarning: {message}".splitlines():
            print(textwrap.fill(line, _LINE_WIDTH))

    warnings.simplefilter("always", AssumptionWarning)
    warnings.showwarning = show  # type: ignore[assignment]
    return texts
