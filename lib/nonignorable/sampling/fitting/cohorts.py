"""Drawing subjects from a mixed model, and sampling them by a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.rows import Rows
from nonignorable._errors import DataError
from nonignorable.sampling.fitting.analysis import Analysis, cut_summary, estimable
from nonignorable.sampling.fitting.design import Design, edges, stated_rates, strata
from nonignorable.sampling.fitting.estimation import chances
from nonignorable.sampling.fitting.likelihoods import root_of
from nonignorable.sampling.fitting.reporting import Fitted
from nonignorable.sampling.fitting.selection_model import SelectionModel
from nonignorable.sampling.maths.correction import log_probabilities

_BATCH = 400_000  # outcomes drawn at once
_MOST_SCREENED = 2_000  # subjects for each one sampled


@dataclass(frozen=True)
class World:
    """A model for whole cohorts: the covariates and visits of some subjects, and true values on the user's scale."""

    template: Analysis
    share: np.ndarray  #: how common each of its subjects' covariates are
    beta: np.ndarray
    root: np.ndarray  #: of the random effects' covariance
    noise: float  #: the value of the family's parameter of that name
    model: SelectionModel | None = None
    gamma: np.ndarray | None = None
    levels: tuple[Any, ...] = (0, 1)

    def draw(self, rng: np.random.Generator, n: int, design: Design | None) -> tuple[Rows, np.ndarray, np.ndarray]:
        """Screen subjects until ``n`` are sampled. Returns their rows, those rows' places in the template, and y."""
        a, rows, rates = self.template, self.template.rows, self._rates(design)
        assert a.random
        read = cut_summary(design, a) if design and design.cuts else None
        mean, loadings, sizes = a.x @ self.beta + a.offset, a.random.raw @ self.root, np.diff(rows.starts)
        kept: list[tuple[np.ndarray, ...]] = []
        m, sampled, screened = max(1, min(_BATCH // len(rows), 20 * n // rows.n_subjects)), 0, 0
        accept = rates * self.share[:, None] / (rates.max(axis=1) * self.share).max()
        while sampled < n:
            if screened > _MOST_SCREENED * max(100, sampled):
                raise DataError(
                    f"Under 1 in {_MOST_SCREENED:,} subjects would be sampled. Check the cuts and the rates."
                )
            u = rng.normal(size=(rows.n_subjects, len(self.root), m))
            y = a.family.draw(rng, mean[:, None] + np.einsum("jq,jqm->jm", loadings, u[rows.subject]), self.noise)
            z = np.zeros((rows.n_subjects, m), dtype=int)
            if design and read:
                z = np.searchsorted(edges(design), read.of(y)[..., 0])
            elif design and self.model and self.gamma is not None:
                log_r = log_probabilities(self.gamma, self.model.at(self.model.summaries.of(y)).reshape(z.size, -1))
                z = (log_r + rng.gumbel(size=log_r.shape)).argmax(axis=0).reshape(z.shape)
            who, copy = np.nonzero(rng.random(z.shape) < np.take_along_axis(accept, z, axis=1))
            kept.append((who, z[who, copy], y[_rows_of(rows.starts, who), copy.repeat(sizes[who])]))
            sampled, screened = sampled + len(who), screened + z.size
        who, z, y = (np.concatenate(part) for part in zip(*kept, strict=True))
        chosen = rng.permutation(len(who))[:n]
        y, who, z = y[_rows_of(np.append(0, sizes[who].cumsum()), chosen)], who[chosen], z[chosen]
        at, subject = _rows_of(rows.starts, who), np.arange(n).repeat(sizes[who])
        taken = replace(rows.take(at), subject=subject, ids=np.arange(1, n + 1), index=pd.RangeIndex(len(at)))
        if design and not design.cuts:
            taken.frame[design.column] = pd.Series(self.levels).to_numpy()[z[subject]]
        return taken, at, y

    def analysis(self, rng: np.random.Generator, n: int, design: Design | None, method: str) -> Analysis:
        """A sample, ready to be fitted with the true model's terms."""
        a, (rows, at, y) = self.template, self.draw(rng, n, design)
        assert a.random
        fixed = estimable(a.x[at], a.terms.names, y, rows, a.family, method)
        random = None if method == "conditional" else a.random._replace(z=a.random.z[at])
        changes: dict[str, Any] = {"y": y, "x": a.x[at], "offset": a.offset[at], "fixed": fixed, "random": random}
        drawn = replace(a.standard(), rows=rows, dropped=None, method=method, **changes)
        if design and self.model and not design.cuts:
            design = replace(design, model=design.model or self.model.formula, **self._as_ratio(design))
        return drawn.sampled_by(design)

    def _as_ratio(self, design: Design) -> dict[str, Any]:
        """A design's rates as ratios. Counts and prevalences give those that they imply for the pilot's own sample."""
        if design.ratio is not None:
            return {}
        if design.column not in self.template.rows.frame:
            raise ValueError("A count or a prevalence says nothing of the rates to be used. Give the design a ratio.")
        found = strata(design, self.template.rows)
        ratio = {g: dict(zip(found.levels, row, strict=True)) for g, row in zip(found.groups, found.rates, strict=True)}
        return {"cohort": None, "prevalence": None, "ratio": ratio[None] if design.by is None else ratio}

    def _rates(self, design: Design | None) -> np.ndarray:
        """By the template's subjects, and level."""
        rows, pilot = self.template.rows, self.template.strata
        if design is None:
            return np.ones((rows.n_subjects, 1))
        if not isinstance(design, Design):
            raise ValueError(f"A design must be a Design, or None for simple random sampling, not {design!r}.")
        if design.by is not None and design.by not in rows.frame:
            raise ValueError(f"The model has no column {design.by!r} to sample by. Add it to the formula.")
        if design.cuts:
            return stated_rates(design, rows, list(range(len(design.cuts) + 1)))
        if self.model is None or (pilot and pilot.design.column != design.column):
            raise ValueError(
                f"Nothing says how {design.column!r} goes with the outcome. Fit the pilot with a design on that column "
                '(ratio=1 for a random sample) and method="mixed", give a Population its selection, or use from_cuts.'
            )
        return stated_rates(replace(design, **self._as_ratio(design)), rows, list(self.levels))


def world_of(fitted: Fitted) -> World:
    """The population that a pilot's estimates describe."""
    a, found = fitted.analysis, fitted.found
    if a.random is None or not fitted.maximised:
        raise ValueError('Planning needs a pilot whose random effects were estimated, with method="mixed".')
    q, share = len(a.random.names), np.ones(a.rows.n_subjects)
    if a.strata:
        share = 1 / chances(a, found).sum(axis=1) if a.summaries else a.strata.weights
    root = found.unit * a.random.back @ root_of(found.x[found.random][: 2 * q - 1])
    world = World(a, share, fitted.coefficients[0], root, a.family.noise_value(found.theta[-1], found.unit)[0])
    if a.model is None or a.strata is None:
        return world
    return replace(world, model=a.model, gamma=found.x[found.gamma], levels=tuple(a.strata.levels))


def _rows_of(starts: np.ndarray, who: np.ndarray) -> np.ndarray:
    sizes = np.diff(starts)[who]
    return np.repeat(starts[who] - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())
