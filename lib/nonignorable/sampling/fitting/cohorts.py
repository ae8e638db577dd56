"""Drawing subjects from a mixed model, and sampling them by a design. `plan` and `Population` rest on this.

The *template* is a set of subjects who lend their covariates and visit times: those of a *pilot*, which is an earlier
study's fit, or those given to a `Population`. To *screen* a subject is to copy one of them, draw new outcomes and a
level of z for the copy, and then accept it with a chance in proportion to that level's sampling rate. Where a design
has *cuts*, z is not drawn: it is the interval in which a summary of the outcomes, such as their mean, falls.

A *level* is a value of z, and the *selection model* is the chapter's referral model. An `Analysis` is a model with its
data, and its `Rows` have one row for each visit. ``rows.subject`` numbers each row's subject from 0, and subject i has
the rows from ``rows.starts[i]`` up to ``rows.starts[i + 1]``. A fit searches on *whitened* terms, which are orthogonal
combinations of the user's. Of an analysis's ``random`` terms, ``matrix`` is whitened and ``raw`` is the chapter's w.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.rows import Rows
from nonignorable._errors import DataError
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.design import Design
from nonignorable.sampling.fitting.estimation import chances
from nonignorable.sampling.fitting.fitted import Fitted
from nonignorable.sampling.fitting.likelihoods import root_of
from nonignorable.sampling.fitting.selection_model import SelectionModel
from nonignorable.sampling.fitting.strata import edges, stated_rates, strata_by_column
from nonignorable.sampling.fitting.summaries import Summaries
from nonignorable.sampling.fitting.terms import fixed_terms
from nonignorable.sampling.maths.correction import log_probabilities

# All of these are judgements. A change in the first two changes which sample a seed gives.
_MOST_OUTCOMES_IN_BATCH = 400_000  # which bounds the memory
_BATCH_OVER_SAMPLE = 20  # a batch screens at most this many times the subjects that are wanted
_MOST_SCREENED = 2_000  # subjects for each one sampled, beyond which we give up
_FEWEST_TO_JUDGE = 100  # we do not give up before screening enough to have sampled this many


class Sample(NamedTuple):
    """Simulated subjects."""

    rows: Rows
    template_rows: np.ndarray  #: the row of the template that each row copies
    y: np.ndarray


class _Accepted(NamedTuple):
    """Subjects who were screened and then sampled."""

    template_subjects: np.ndarray  #: whose covariates and visits each one has
    z: np.ndarray  #: by subject, as a position among the levels
    y: np.ndarray  #: by row


@dataclass(frozen=True, kw_only=True)
class CohortModel:
    """A model for whole cohorts: the covariates and visits of some subjects, and true values on the user's scale."""

    template: Analysis  #: those subjects, of whom each simulated subject is a copy with new outcomes
    share: np.ndarray  #: how common each of them is in the population, in any units
    beta: np.ndarray
    root: np.ndarray  #: the chapter's L, so that the random effects are b = L u
    noise: float  #: sigma for a normal outcome, the dispersion for negative binomial counts, and otherwise 0
    selection: SelectionModel | None = None
    gamma: np.ndarray | None = None  #: the coefficients of the terms that ``selection.at`` gives, which may be whitened
    levels: tuple[Any, ...] = (0, 1)  #: the labels of z

    def draw(self, rng: np.random.Generator, n: int, design: Design | None) -> Sample:
        """Screen batches of subjects until ``n`` have been sampled, and keep ``n`` of those at random."""
        accepted = self._screen(rng, n, design)
        template = self.template.rows
        n_visits = self.template.n_visits[accepted.template_subjects]
        kept = rng.permutation(len(n_visits))[:n]
        y = accepted.y[_rows_of(kept, starts=np.append(0, n_visits.cumsum()))]

        template_rows = _rows_of(accepted.template_subjects[kept], template.starts)
        subject = np.arange(n).repeat(n_visits[kept])
        # ``take`` copies those rows. Each copy of a subject then needs a number and an id of its own, and ``index``
        # stands for the index of a user's frame.
        rows = replace(
            template.take(template_rows), subject=subject, ids=np.arange(1, n + 1), index=pd.RangeIndex(len(subject))
        )
        if design is not None and design.cuts is None:
            labels = pd.Series(self.levels).to_numpy()
            rows.frame[design.column] = labels[accepted.z[kept][subject]]
        return Sample(rows, template_rows, y)

    def analysis(self, rng: np.random.Generator, n: int, design: Design | None, method: str) -> Analysis:
        """Draw a new sample of ``n`` subjects, and make it ready to be fitted with the true model's terms."""
        template = self.template
        assert template.random
        rows, template_rows, y = self.draw(rng, n, design)
        x = template.x[template_rows]
        random = template.random._replace(matrix=template.random.matrix[template_rows])
        standard = replace(
            template.standard(),  # the template's model, without the pilot's design
            method=method,
            rows=rows,
            dropped=None,
            y=y,
            x=x,
            offset=template.offset[template_rows],
            fixed=fixed_terms(x, template.terms.names, y, rows.starts, template.family, method),  # whitened afresh
            random=None if method == "conditional" else random,
        )
        if design is not None and design.cuts is None and self.selection:
            design = replace(self._with_ratios(design), model=design.model or self.selection.formula)
        return standard.sampled_by(design)  # the same analysis, to be corrected for the design

    def _screen(self, rng: np.random.Generator, n: int, design: Design | None) -> _Accepted:
        """At least ``n`` sampled subjects. Each batch holds several copies of every subject of the template."""
        rows = self.template.rows
        # A copy is accepted in proportion to its sampling rate, and to how common its covariates are.
        acceptance = self._rates(design) * self.share[:, None]  # by subject and level
        acceptance /= acceptance.max()
        # With cuts, this describes the summary that they cut, and can compute it from any outcomes.
        cut_summary = self.template.summary_cut_by(design) if design and design.cuts else None
        n_copies = max(1, min(_MOST_OUTCOMES_IN_BATCH // len(rows), _BATCH_OVER_SAMPLE * n // rows.n_subjects))

        batches = []
        n_sampled = 0
        n_screened = 0
        while n_sampled < n:
            if n_screened > _MOST_SCREENED * max(_FEWEST_TO_JUDGE, n_sampled):
                raise DataError(
                    f"Under 1 in {_MOST_SCREENED:,} subjects would be sampled. Check the cuts and the rates."
                )
            y = self._draw_outcomes(rng, n_copies)
            z = self._draw_levels(rng, y, design, cut_summary)
            chance_at_own_level = np.take_along_axis(acceptance, z, axis=1)  # by subject and copy
            is_sampled = rng.random(z.shape) < chance_at_own_level
            subjects, copies = np.nonzero(is_sampled)
            copy_of_row = copies.repeat(self.template.n_visits[subjects])
            sampled_y = y[_rows_of(subjects, rows.starts), copy_of_row]
            batches.append(_Accepted(subjects, z[subjects, copies], sampled_y))
            n_sampled += len(subjects)
            n_screened += z.size
        return _Accepted(
            template_subjects=np.concatenate([batch.template_subjects for batch in batches]),
            z=np.concatenate([batch.z for batch in batches]),
            y=np.concatenate([batch.y for batch in batches]),
        )

    def _draw_outcomes(self, rng: np.random.Generator, n_copies: int) -> np.ndarray:
        """Outcomes with the linear predictor x'beta + w'L u, by the template's row and copy."""
        template = self.template
        assert template.random
        fixed_part = template.x @ self.beta + template.offset
        loadings = template.random.raw @ self.root
        u = rng.normal(size=(template.rows.n_subjects, len(self.root), n_copies))
        random_part = np.einsum("jq,jqc->jc", loadings, u[template.rows.subject])  # a row, a random term, a copy
        return template.family.draw(rng, fixed_part[:, None] + random_part, self.noise)

    def _draw_levels(
        self, rng: np.random.Generator, y: np.ndarray, design: Design | None, cut_summary: Summaries | None
    ) -> np.ndarray:
        """The level of z, by the template's subject and copy."""
        shape = (self.template.rows.n_subjects, y.shape[1])
        if design is None:
            return np.zeros(shape, dtype=int)
        if cut_summary is not None:
            # ``of(y)`` is by subject, copy and summary, of which there is one. The level is the number of cuts below
            # it. `edges` raises the cuts very slightly, so that a summary that equals one falls in the lower level.
            return np.searchsorted(edges(design), cut_summary.of(y)[..., 0])
        assert self.selection and self.gamma is not None  # `_rates` has refused a design without them
        # Compute what selection reads of the new outcomes, such as y1, and then the selection model's terms there.
        terms = self.selection.at(self.selection.summaries.of(y))  # by subject, copy and term
        log_r = log_probabilities(self.gamma, terms.reshape(-1, terms.shape[2]))  # by level, and subject's copy
        # After adding Gumbel noise to the log probabilities, each level is the largest with just its probability.
        return (log_r + rng.gumbel(size=log_r.shape)).argmax(axis=0).reshape(shape)

    def _with_ratios(self, design: Design) -> Design:
        """The design stated by ratios. Counts and prevalences give those that they imply for the pilot's own sample."""
        if design.ratio is not None:
            return design
        if design.column not in self.template.rows.frame:
            raise ValueError("A count or a prevalence says nothing of the rates to be used. Give the design a ratio.")
        # The strata's ``rates`` are by group and level. A group is a value of ``design.by``, or None if there is none.
        strata = strata_by_column(design, self.template.rows)
        by_group = {}
        for group, rates in zip(strata.groups, strata.rates, strict=True):
            by_group[group] = dict(zip(strata.levels, rates, strict=True))
        return replace(design, cohort=None, prevalence=None, ratio=by_group[None] if design.by is None else by_group)

    def _rates(self, design: Design | None) -> np.ndarray:
        """The sampling rates, by the template's subject and level. A design that cannot be simulated is refused."""
        rows = self.template.rows
        if design is None:
            return np.ones((rows.n_subjects, 1))
        if not isinstance(design, Design):
            raise ValueError(f"A design must be a Design, or None for simple random sampling, not {design!r}.")
        if design.by is not None and design.by not in rows.frame:
            raise ValueError(f"The model has no column {design.by!r} to sample by. Add it to the formula.")
        if design.cuts:
            return stated_rates(design, rows, levels=list(range(len(design.cuts) + 1)))
        pilot_strata = self.template.strata
        if self.selection is None or (pilot_strata and pilot_strata.design.column != design.column):
            raise ValueError(
                f"Nothing says how {design.column!r} goes with the outcome. Fit the pilot with a design on that column "
                '(ratio=1 for a random sample) and method="mixed", give a Population its selection, or use from_cuts.'
            )
        return stated_rates(self._with_ratios(design), rows, list(self.levels))


def cohort_model_of(pilot: Fitted) -> CohortModel:
    """The population that a pilot's estimates describe."""
    analysis = pilot.analysis
    solution = pilot.solution
    if analysis.random is None or not pilot.maximised:
        raise ValueError('Planning needs a pilot whose random effects were estimated, with method="mixed".')

    # A subject's covariates are more common in the population, the less likely they were to be sampled. After a
    # corrected fit, which has ``summaries``, that chance is the sum over levels of the chapter's pi_k P_k(x). Otherwise
    # we use the ``weights``, which are 1 / pi_z, or 1 without a design.
    share = 1 / chances(analysis, solution).sum(axis=1) if analysis.summaries else analysis.weights
    # The search's parameters, theta, are beta, the entries of L, and last any noise parameter. ``solution.random`` is
    # where those after beta lie. They are for whitened terms, which ``to_user`` undoes, and for an outcome that was
    # divided by ``unit``, which is 1 unless it is normal.
    whitened_root = root_of(solution.values[solution.random], len(analysis.random.names))
    model = CohortModel(
        template=analysis,
        share=share,
        beta=pilot.beta,
        root=solution.unit * analysis.random.to_user @ whitened_root,
        noise=analysis.family.noise_value(solution.theta[-1], solution.unit).value,
    )
    if analysis.selection is None or analysis.strata is None:
        return model
    return replace(model, selection=analysis.selection, gamma=solution.gamma, levels=tuple(analysis.strata.levels))


def _rows_of(subjects: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The numbers of the rows of these subjects, one subject after another. A subject may be repeated."""
    sizes = np.diff(starts)[subjects]
    new_starts = sizes.cumsum() - sizes
    place_within_subject = np.arange(sizes.sum()) - new_starts.repeat(sizes)
    return starts[subjects].repeat(sizes) + place_within_subject
