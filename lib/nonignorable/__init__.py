"""Estimators for studies in which who is observed, when and how depends on the outcome.

The public interface is what ``__all__`` lists, here and in each subpackage. Each name is
imported on first use, so importing the package is quick and compiles nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nonignorable import _moved
from nonignorable._errors import AssumptionWarning, ConvergenceWarning, DataError

if TYPE_CHECKING:
    from nonignorable import datasets, dropout, joint, multistate, sampling, studies, style, visits
    from nonignorable._data.files.reader import read_table
    from nonignorable._inference.comparison import compare
    from nonignorable._inference.sweep_plots import plot_sweep
    from nonignorable._inference.sweeps import tipping_point
    from nonignorable._inference.tables import table
    from nonignorable.dropout.fitting.contrast import pool

__version__ = "1.2.0"
__all__ = [
    "AssumptionWarning",
    "ConvergenceWarning",
    "DataError",
    "compare",
    "datasets",
    "dropout",
    "joint",
    "multistate",
    "plot_sweep",
    "pool",
    "read_table",
    "sampling",
    "studies",
    "style",
    "table",
    "tipping_point",
    "visits",
]
_FUNCTIONS = {
    "pool": "dropout.fitting.contrast",
    "compare": "_inference.comparison",
    "read_table": "_data.files.reader",
    "table": "_inference.tables",
    "plot_sweep": "_inference.sweep_plots",
    "tipping_point": "_inference.sweeps",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name in _FUNCTIONS:
        return getattr(importlib.import_module(f"{__name__}.{_FUNCTIONS[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
