"""Bayesian quantile regression with informative gaps and dropout (Yuan and Yin, 2010)."""

import nonignorable._compiling  # noqa: F401
from nonignorable import _moved, _released
from nonignorable.dropout.fitting.describe import patterns, plot_patterns
from nonignorable.dropout.fitting.model import fit
from nonignorable.dropout.fitting.repeated import mmrm
from nonignorable.dropout.fitting.repeated_result import MMRMResult
from nonignorable.dropout.fitting.result import Result

__all__ = ["MMRMResult", "Result", "fit", "mmrm", "patterns", "plot_patterns"]
__getattr__ = _moved.submodules(__name__)
_released.restore_sweep_functions(globals())
