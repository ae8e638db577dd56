"""Random effects, reported in one way by every model that has them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from nonignorable._inference.regression import Regression


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Mixed(Regression):
    """A regression that may have a part ``random``.

    A subclass has ``random_effects``: a frame of subjects by terms, or by quantiles and terms.
    """

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """How subjects vary, as standard deviations and correlations: ``quantile, term, estimate, se, lower, upper``.

        The error's standard deviation or scale follows, where the model has one.
        """
        if "random" not in self._parameters.parts:
            raise ValueError("This fit has no random effects.")
        tables = []
        for quantile, places in self._parameters.blocks("random"):
            for term in sorted(places, key=_order_of_report):
                name, summary = self._component(term, places, level)
                columns = summary[["estimate", "se", "lower", "upper"]]
                tables.append(pd.DataFrame({"quantile": quantile, "term": name, **columns}))
        return self._about(pd.concat(tables, ignore_index=True))

    def subject_effects(self) -> pd.DataFrame:
        """Each subject's expected random effects, given their data: ``subject, quantile, term, estimate``."""
        wide = self.random_effects  # type: ignore[attr-defined]
        n_subjects, n_columns = wide.shape
        quantiles = [quantile for quantile, _ in self._parameters.blocks("random")]
        quantile_of_column = np.repeat(quantiles, n_columns // len(quantiles))
        return pd.DataFrame(
            {
                "subject": wide.index.repeat(n_columns),
                "quantile": np.tile(quantile_of_column, n_subjects),
                "term": np.tile(wide.columns.get_level_values(-1), n_subjects),
                "estimate": wide.to_numpy().ravel(),
            }
        )

    def _component(self, term: str, places: Mapping[str, int], level: float) -> tuple[str, pd.DataFrame]:
        """One parameter's name and row in the report: a variance as an SD, and a covariance as a correlation."""
        own = self._parameters.take([places[term]])
        with np.errstate(divide="ignore", invalid="ignore"):  # a variance of 0 leaves no correlation
            if term.startswith("var("):
                return term.replace("var", "sd", 1), own.nonlinear(np.sqrt, level, "log")
            if term.startswith("cov("):
                needed = [term, *_variances_of(term, places)]
                three = self._parameters.take([places[name] for name in needed])
                return term.replace("cov", "corr", 1), three.nonlinear(_correlation, level, "fisher")
            return term, own.table(level)


def _order_of_report(term: str) -> tuple[bool, bool]:
    """The subjects' effects come before the error, and within each the spreads before the correlations."""
    is_of_error = "error)" in term or "(" not in term
    is_of_a_pair = term.startswith(("cov(", "corr("))
    return is_of_error, is_of_a_pair


def _variances_of(covariance: str, terms: Mapping[str, int]) -> tuple[str, str]:
    """The two variances that go with ``cov(a, b)``. A name may hold a comma, so they are looked up and not parsed."""
    names = [term.removeprefix("var(").removesuffix(")") for term in terms if term.startswith("var(")]
    pairs = {f"cov({first}, {second})": (f"var({first})", f"var({second})") for first, second in product(names, names)}
    return pairs[covariance]


def _correlation(rows: np.ndarray) -> np.ndarray:
    """From rows of a covariance and its two variances to a column of correlations."""
    covariance, first_variance, second_variance = rows.T
    return (covariance / np.sqrt(first_variance * second_variance))[:, None]
