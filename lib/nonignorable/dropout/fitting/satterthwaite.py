"""Coefficients whose every contrast has its own degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from nonignorable._inference.parameters import Parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Satterthwaite(Parameters):
    """A contrast's estimated variance is matched to a scaled chi-square, by its mean and its variance."""

    #: How ``cov`` changes over one standard error in each of some uncorrelated parameters of the outcomes' covariance.
    slopes: np.ndarray

    def degrees(self, c: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the contrast in each row of ``c``. A contrast of nothing is known exactly.

        They are 2 v^2 / var(v), where v = c' cov c. By the delta method, var(v) is the sum of each (c' slope c)^2. In
        the keys of ``einsum``, r is a row of ``c`` and p is a coefficient.
        """
        variance = np.einsum("rp,rp->r", c @ self.cov, c)
        variance_of_variance = sum(np.einsum("rp,rp->r", c @ slope, c) ** 2 for slope in self.slopes)
        return np.divide(2 * variance**2, variance_of_variance, out=np.full(len(c), np.inf), where=variance != 0)

    def take(self, places: Sequence[int]) -> "Satterthwaite":
        taken = super().take(places)
        assert isinstance(taken, Satterthwaite)
        return replace(taken, slopes=self.slopes[:, places][:, :, places])

    def table(self, level: float = 0.95) -> pd.DataFrame:
        return pd.concat([self.keys, self.linear(np.eye(len(self.estimate)), level)], axis="columns")

    def linear(self, c: np.ndarray, level: float, shift: np.ndarray | float = 0.0) -> pd.DataFrame:
        df = self.degrees(c)
        columns = replace(self, df=df)._summarise(c @ self.estimate + shift, self._variances(c), None, level)
        return pd.DataFrame({**columns, "df": df})[["estimate", "se", "lower", "upper", "df", "p"]]

    def test(self) -> tuple[float, int, float]:
        """An F test, whose denominator's degrees of freedom are Fai and Cornelius's (1996), as in R's mmrm."""
        statistic, count, _ = super().test()
        if np.isnan(statistic):
            return statistic, count, np.nan
        # The statistic is a sum of squares of independent t statistics, one along each axis of the covariance.
        each = self.degrees(np.linalg.eigh(self.cov).eigenvectors.T)
        if count == 1:
            df = each.min()
        elif each.min() <= 2:  # then the square of a t has no mean to match
            df = 2.0
        else:
            expected = np.sum(each / (each - 2))
            df = 2 * expected / (expected - count)
        return statistic, count, float(fdtrc(count, df, statistic / count))
