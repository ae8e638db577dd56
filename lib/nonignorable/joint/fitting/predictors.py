"""The two sub-models as linear predictors for contrasts, and the likelihood as `compare` reads it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from nonignorable._data.formulas import columns_in
from nonignorable._data.rows import check_rows
from nonignorable._inference.comparison import Likelihood
from nonignorable._inference.predictors import Predictor
from nonignorable.joint.fitting import terms
from nonignorable.joint.fitting.analysis import Analysis, Fitted


@dataclass(frozen=True, kw_only=True)
class MarkerPredictor(Predictor):
    """One marker's mean path. Among several, a coefficient's name starts with its marker's."""

    analysis: Analysis

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.analysis.prefix(self.outcome) + name for name in self.terms.names)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        each = [(self.analysis.prefix(marker.name), marker.terms) for marker in self.analysis.markers]
        return {
            start + term: tuple(start + name for name in names)
            for start, own in each
            for term, names in (own.groups.items() if own else ())
        }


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
        causes, own = self.analysis.causes, self.analysis.covariates
        starts = [f"{cause}: " for cause in causes] if len(causes) > 1 else [""]
        groups = own.groups.items() if own else ()
        return {start + term: tuple(start + name for name in names) for start in starts for term, names in groups}

    def matrix(self, new: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """A marker whose columns ``new`` lacks is taken as 0, which holds it fixed in a comparison."""
        analysis, x = self.analysis, np.zeros((len(new), len(self.names)))
        given = [marker for marker in analysis.markers if set(columns_in(marker.name)) & set(new)]
        if any(marker.association != "value" for marker in (analysis.markers if given else ())) or any(
            ":" in marker.association or "*" in marker.association for marker in analysis.markers
        ):
            raise ValueError("Rows cannot describe these associations. Write the contrast out in hypotheses().")
        for k, marker in enumerate(analysis.markers):
            if any(marker is each for each in given):
                rows = check_rows(new, subject=None, time=None, outcome=marker.name)
                x[rows.position, 1 + k] = marker.outcome.values(rows)
        x[:, 0] = 1
        if analysis.z.size and analysis.covariates:
            x[:, -analysis.z.shape[1] :] = analysis.covariates.matrix(new)[:, 1:]
        return x, np.zeros(len(new))


def predictors(analysis: Analysis, fitted: Fitted, marker: int, cause: int) -> dict[str, Predictor]:
    """One marker's predictor, if it has a model, and one cause's."""
    outcome = np.reshape([term for part, term in fitted.labels if part == "outcome"], (len(analysis.causes), -1))
    own, common = analysis.markers[marker], {"rows": analysis.rows, "time": analysis.time, "analysis": analysis}
    found: dict[str, Predictor] = {}
    if own.terms:
        found["marker"] = MarkerPredictor(own.terms, own.name, **common)  # type: ignore[arg-type]
    labels = outcome[cause].tolist()
    found["outcome"] = SurvivalPredictor(analysis.covariates, "", labels=labels, **common)  # type: ignore[arg-type]
    return found


def likelihood(analysis: Analysis, fitted: Fitted) -> Likelihood:
    """What the log-likelihood gives a chance to, and the spans that tell whether one model lies within another."""
    people, ids, n = analysis.histories, pd.Index(analysis.rows.ids, dtype=object), len(analysis.end)
    observed = pd.DataFrame({"entry": analysis.start, "end": analysis.end, "cause": analysis.cause}, ids)
    own = np.reshape([term for part, term in fitted.labels if part == "outcome"], (len(analysis.causes), -1))
    named = [*own[0, : own.shape[1] - analysis.z.shape[1]], *(t for _, t in fitted.labels if t.endswith(": error)"))]
    spans = {
        "covariates": pd.DataFrame(np.column_stack([np.ones(n), analysis.z]), ids),
        "baseline": pd.DataFrame(_baseline_span(analysis.elapsed()), ids),
        "named": pd.DataFrame(np.eye(len(named)), named),
    }
    form: Hashable = analysis.link, analysis.has_level, analysis.origin
    if analysis.is_naive:
        return Likelihood(f"the likelihood of survival alone, by method={analysis.method!r}", observed, n, spans, form)
    order = np.argsort([marker.name for marker in analysis.markers])
    visits = pd.MultiIndex.from_arrays([ids[people.who], people.time])
    observed = pd.DataFrame(np.hstack([people.y[:, order], observed.to_numpy()[people.who]]), visits)
    stacked = pd.MultiIndex.from_tuples([(k, *visit) for k in range(len(order)) for visit in visits])
    markers = [analysis.markers[k] for k in order]
    spans["marker"] = pd.DataFrame(block_diag(*(marker.x for marker in markers)), stacked)
    spans["random"] = pd.DataFrame(block_diag(*(marker.x @ marker.random for marker in markers)), stacked)
    return Likelihood("the joint likelihood of the measurements and survival", observed, n, spans, form)


def _baseline_span(analysis: Analysis) -> np.ndarray:
    """The functions of time that the baseline combines, at the ends of follow-up."""
    law = terms.baseline(analysis, analysis.end[analysis.cause > 0])
    clock = law.clock(np.maximum(analysis.end, 1e-9 * law.unit)).T
    return clock if len(law.knots) else np.column_stack([np.ones(len(clock)), clock])[:, : len(law.names)]
