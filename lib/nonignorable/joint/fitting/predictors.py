"""The two sub-models as linear predictors for contrasts, and the likelihood as `compare` reads it.

The shared contrasts ask a `Predictor` for the model matrix at new rows, and for the ``names`` of the coefficients that
its columns multiply. ``groups`` maps each term of a formula to its coefficients, for a joint test.

`compare` offers a likelihood ratio test only if one model is nested in the other. It learns that from ``spans``: for
each part of the model, columns whose linear combinations that part can fit. Fits of a different ``form`` never nest.

An *association* is a marker's coefficient in the survival model, such as the chapter's beta_x. A *naive* fit takes the
readings as exact, and has no model of the marker. ``fitted.labels`` names each row of ``tidy()`` by a (part, term), and
a *place* is a position among them. The part "outcome" has, for each cause, its associations and then its covariates.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from nonignorable._data.formulas import Terms, columns_in
from nonignorable._data.rows import check_rows
from nonignorable._inference.comparison import Likelihood
from nonignorable._inference.predictors import Predictor
from nonignorable.joint.fitting import terms
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted

_EARLIEST = 1e-9  # Of a typical time. It stands in for a follow-up of length 0, whose log has no value.


@dataclass(frozen=True, kw_only=True)
class MarkerPredictor(Predictor):
    """One marker's mean path. Among several, a coefficient's name starts with its marker's.

    It inherits ``terms``, which is the right side of the marker's formula, and ``outcome``, which is the marker's name.
    """

    analysis: Analysis

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.analysis.prefix(self.outcome) + name for name in self.terms.names)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """Of every marker, and not just this one, since the joint tests cover the whole part "marker"."""
        groups: dict[str, tuple[str, ...]] = {}
        for marker in self.analysis.markers:
            groups |= _prefixed_groups(marker.terms, self.analysis.prefix(marker.name))
        return groups


@dataclass(frozen=True, kw_only=True)
class SurvivalPredictor(Predictor):
    """One cause's log rate. The baseline stands for its intercept, so only differences are known."""

    analysis: Analysis
    labels: list[str]  #: of the cause's associations and covariates

    @property
    def names(self) -> tuple[str, ...]:
        return ("Intercept", *self.labels)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The covariates' terms for every cause, since the joint tests cover the whole part "outcome"."""
        groups: dict[str, tuple[str, ...]] = {}
        for prefix in terms.prefixes(self.analysis.causes):
            groups |= _prefixed_groups(self.analysis.covariates, prefix)
        return groups

    def matrix(self, new_data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The model matrix, with a column for each of `names`, and an offset of zeros.

        A marker whose columns are absent from ``new_data`` is taken as 0, and so is held fixed in a difference.
        """
        analysis = self.analysis
        # A marker's name is the left side of its formula, such as "log(cd4)", so it may not itself be a column.
        given = [k for k, marker in enumerate(analysis.markers) if set(columns_in(marker.name)) & set(new_data)]
        associations = [marker.association for marker in analysis.markers]
        are_all_values = all(text == "value" for text in associations)
        has_product = any(":" in text or "*" in text for text in associations)
        if has_product or (given and not are_all_values):
            raise ValueError("Rows cannot describe these associations. Write the contrast out in hypotheses().")

        x = np.zeros((len(new_data), len(self.names)))
        x[:, 0] = 1
        # If any marker is given, each has one association, its value. So marker k has column 1 + k.
        for k in given:
            marker = analysis.markers[k]
            rows = check_rows(new_data, subject=None, time=None, outcome=marker.name)
            x[rows.position, 1 + k] = marker.outcome.values(rows)
        # The covariates fill the last columns, without their own intercept.
        if analysis.z.size and analysis.covariates:
            x[:, -analysis.z.shape[1] :] = analysis.covariates.matrix(new_data)[:, 1:]
        return x, np.zeros(len(new_data))


def predictors(analysis: Analysis, fitted: Fitted, marker: int, cause: int) -> dict[str, Predictor]:
    """One marker's predictor, if it has a model, and one cause's. Both are chosen by their number, from 0."""
    shared: dict[str, Any] = {"rows": analysis.rows, "time": analysis.time, "analysis": analysis}
    by_part: dict[str, Predictor] = {}
    chosen = analysis.markers[marker]
    if chosen.terms:
        by_part["marker"] = MarkerPredictor(chosen.terms, chosen.name, **shared)
    places = fitted.places_of("outcome").reshape(len(analysis.causes), -1)[cause]
    labels = _terms_at(fitted, places)
    # Its ``terms`` are the covariates, or None if there are none, and its ``outcome`` has no name.
    by_part["outcome"] = SurvivalPredictor(analysis.covariates, "", labels=labels, **shared)  # type: ignore[arg-type]
    return by_part


def likelihood(analysis: Analysis, fitted: Fitted) -> Likelihood:
    """The data whose density is the likelihood, and the spans that tell whether one model lies within another.

    Each span is a frame, whose index lets `compare` match its rows with those of another fit.
    """
    n = len(analysis.end)
    ids = pd.Index(analysis.rows.ids, dtype=object)
    follow_up = pd.DataFrame({"entry": analysis.start, "end": analysis.end, "cause": analysis.cause}, ids)
    # The associations have no columns to span, so they are matched by name. So are the errors' parameters of several
    # markers, such as "var(y1: error)" and "cov(y1: error, y2: error)".
    # In an identity matrix with the names as its index, one set lies within another just if its span does.
    named = _terms_at(fitted, fitted.association_places[0])  # Every cause has the same associations.
    named += _error_terms(analysis, fitted)
    spans = {
        "covariates": pd.DataFrame(np.column_stack([np.ones(n), analysis.z]), ids),
        "baseline": pd.DataFrame(_baseline_span(analysis.elapsed()), ids),
        "named": pd.DataFrame(np.eye(len(named)), named),
    }
    # ``has_level`` is whether the baseline can absorb a constant factor. It tells apart, for example, a Weibull and a
    # log-logistic baseline, whose spans are the same.
    form: Hashable = (analysis.link, analysis.has_level, analysis.origin)
    if analysis.is_naive:
        return Likelihood(f"the likelihood of survival alone, by method={analysis.method!r}", follow_up, n, spans, form)

    # The markers go in the order of their names, so that these frames do not depend on the order of the formulas.
    people = analysis.histories
    order = np.argsort([marker.name for marker in analysis.markers])
    markers = [analysis.markers[k] for k in order]
    visits = pd.MultiIndex.from_arrays([ids[people.who], people.time])
    observed = pd.DataFrame(np.hstack([people.y[:, order], follow_up.to_numpy()[people.who]]), visits)
    # Each marker has a block of rows, one for each visit. Its x is visits by terms, and x @ random is the random ones.
    readings = pd.MultiIndex.from_tuples([(k, *visit) for k, visit in product(range(len(markers)), visits)])
    spans["marker"] = pd.DataFrame(block_diag(*(marker.x for marker in markers)), readings)
    spans["random"] = pd.DataFrame(block_diag(*(marker.x @ marker.random for marker in markers)), readings)
    return Likelihood("the joint likelihood of the measurements and survival", observed, n, spans, form)


def _error_terms(analysis: Analysis, fitted: Fitted) -> list[str]:
    """The names of the errors' parameters, with each pair in alphabetical order and not in that of the formulas."""
    errors = sorted(f"{marker.name}: error" for marker in analysis.markers)
    in_order = {f"cov({second}, {first})": f"cov({first}, {second})" for first, second in combinations(errors, 2)}
    return [in_order.get(term, term) for _, term in fitted.labels if term.endswith(": error)")]


def _terms_at(fitted: Fitted, places: np.ndarray) -> list[str]:
    every_term = [term for _, term in fitted.labels]
    return [every_term[place] for place in places]


def _prefixed_groups(formula: Terms | None, prefix: str) -> dict[str, tuple[str, ...]]:
    """From each term of a formula to its coefficients' names, all with a prefix."""
    groups = {}
    if formula is not None:
        for term, names in formula.groups.items():
            groups[prefix + term] = tuple(prefix + name for name in names)
    return groups


def _baseline_span(analysis: Analysis) -> np.ndarray:
    """Subjects by the functions of time that the baseline combines, at the ends of follow-up.

    With knots, these are the steps or the spline's basis. Otherwise they are 1 and log t, or just 1 for an exponential.
    One baseline stands for all the causes here, so any knots at quantiles are those of all the events together.
    """
    baseline = terms.baseline_of(analysis, analysis.end[analysis.cause > 0])
    functions_of_time = baseline.clock(np.maximum(analysis.end, _EARLIEST * baseline.unit)).T
    if analysis.has_knots:
        return functions_of_time
    one_and_log_time = np.column_stack([np.ones(len(functions_of_time)), functions_of_time])
    n_parameters = len(baseline.names)
    return one_and_log_time[:, :n_parameters]
