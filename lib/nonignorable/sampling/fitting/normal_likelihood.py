"""The outcome model for measurements: the linear mixed model, or the linear model given each subject's total.

It connects an `Analysis` to ``maths/normal.py``, and ``likelihoods.py`` says what each method must return. Theta is
beta, the entries of L (none for a conditional fit), and log sigma.

This goes beyond the chapter. Selection reads one or two *summaries*, such as ``mean(y)``, which are weighted sums of a
subject's outcomes and so are normal. The chapter's sum over y1 becomes a sum over *patterns*: the intervals between a
design's cuts, or for a selection model the nodes of a *lattice*, or grid, over the summaries.

The `Analysis` holds the data, with a row for each visit. Its ``fixed.matrix`` is the terms, made orthogonal, and its
``starts`` say where each subject's rows start. Its ``summaries`` are None unless the fit is to be corrected, and its
``selection``, the chapter's referral model, is None also where a design has cuts. From `Likelihood` we inherit ``w``,
the random terms by row (no columns in a conditional fit), ``everyone``, the subjects' indices, and ``weighted_total``,
which is `weighted` with the scores added up. The likelihood itself needs no lattice, so it is given a ``step`` of 0.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from nonignorable._errors import DataError
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.likelihoods import (
    BySubject,
    Evaluation,
    Likelihood,
    OutcomeModel,
    PatternDistribution,
)
from nonignorable.sampling.fitting.strata import edges
from nonignorable.sampling.maths import normal
from nonignorable.sampling.maths.newton import maximise

_ROUNDING = 1e-13  # residuals that are less than this share of the outcome's size are only rounding

# The rest are judgements. Variances are shares of the residual variance of least squares.
#: For one summary and for two: the spacings of the lattice over them, in their SDs, from coarse to fine.
_STEPS = {1: (0.5, 0.25, 0.12, 0.06), 2: (0.8, 0.55, 0.4, 0.3)}
_LEAST_LOG_SIGMA = -15  # a search that goes lower has found that there is no noise at all
_LEAST_STARTING_NOISE = 1e-12
_LEAST_STARTING_INTERCEPT_VARIANCE = 0.05  # it must not start at 0, where its score vanishes
_STARTING_SLOPE_SHARE = 1 / 3  # a random slope starts with this share of the intercept's SD
_ROUGH_TOLERANCE = 0.1  # the weighted fit that gives a start may stop a third of a standard error short


class NormalLikelihood(Likelihood):
    """It works on the residuals of least squares divided by their SD, so that the outcome's units do not matter."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        x = analysis.fixed.matrix
        y = analysis.y - analysis.offset
        self.is_conditional = analysis.random is None
        self.centre, self.unit = self._least_squares(x, y)  # beta is ``centre + unit *`` its part of theta
        self.y = (y - x @ self.centre) / self.unit
        # Its ``reached`` is the part of each subject's data along their random terms. Its x and y are the rest, in
        # which there is only noise, with ``freedom`` degrees of freedom.
        self.data = normal.subjects(x, self.w, self.y, analysis.starts)

        # Dividing an outcome by the unit multiplies its density by the unit. A total that is given counts as one
        # outcome fewer.
        n_outcomes = np.diff(analysis.starts) - (1 if self.is_conditional else 0)
        self.log_jacobian = -np.log(self.unit) * n_outcomes
        if analysis.selection and analysis.summaries:
            # The spacings to try in turn. With no summary we keep the inherited single one, which means no lattice.
            self.steps = _STEPS.get(analysis.summaries.n_summaries, self.steps)

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Split the variance between the noise and the subjects. With a correction, go on to a rough weighted fit."""
        freedom = self.data.freedom.clip(min=0).sum()
        noise = 0.5  # an even split, if no subject has enough visits to show it
        if freedom > 0:
            noise = max(self.data.y @ self.data.y / freedom, _LEAST_STARTING_NOISE)
        sd = np.sqrt(max(1 - noise, _LEAST_STARTING_INTERCEPT_VARIANCE))
        # The entries of L, in the order L00, L10, L11.
        root_by_number_of_terms = {0: [], 1: [sd], 2: [sd, 0, _STARTING_SLOPE_SHARE * sd]}
        root = root_by_number_of_terms[self.w.shape[1]]
        theta = np.concatenate([np.zeros(self.n_fixed), root, [np.log(noise) / 2]])
        if self.analysis.summaries is None:
            return theta
        weighted = partial(self.weighted_total, step=0.0, weights=weights / weights.mean())
        return maximise(weighted, theta, tolerance=_ROUGH_TOLERANCE).x

    def at(self, theta: np.ndarray, step: float) -> OutcomeModel:
        """The model that the correction needs, with any lattice laid about ``theta`` at the spacing ``step``.

        Beside the patterns' probabilities, it links them to z. With cuts, ``stratum`` is each pattern's level of z.
        With a selection model, ``selection_terms`` are its terms by subject, pattern and term, and ``seen`` is the
        position of the subject's own pattern. ``selection.at`` gives those terms at any summaries, and
        ``selection.by_pattern`` has them at a single pattern, the subject's own.
        """
        analysis = self.analysis
        if analysis.summaries is None or analysis.strata is None:
            return self._model(distribution_at=None)
        if analysis.selection and analysis.summaries.n_summaries == 0:
            return self._model(self._one_certain_pattern)._replace(selection_terms=analysis.selection.by_pattern)

        # The projection gives each subject's summaries in orthonormal coordinates. Its y is where the subject in fact
        # lies, and its scale turns a change of coordinates into a change of summaries, in multiples of the unit.
        # ``summaries.weights`` holds each row's weight in each of its subject's summaries.
        observed = analysis.summaries.of(analysis.y)  # by subject and summary, on the user's scale
        projection = normal.project(
            analysis.summaries.weights, analysis.fixed.matrix, self.w, self.y, analysis.starts, self.is_conditional
        )
        if analysis.selection is None:  # with cuts, the patterns are the strata
            # `edges` is the cuts, raised very slightly so that a summary that equals one falls below it.
            cuts = (edges(analysis.strata.design) - observed) / self.unit  # measured from each subject's own summary
            model = self._model(partial(normal.stratum_distribution, data=projection, cuts=cuts))
            return model._replace(stratum=np.arange(len(analysis.strata.levels)))

        # With a selection model, the patterns are the nodes of a lattice, and then the subject's own summaries.
        # That last one supplies the numerator's r. Its mass is only the little that the nodes leave over.
        grid = normal.lattice(theta, projection, step)
        distance_from_observed = grid.nodes - projection.y[:, None]  # by subject, node and coordinate
        at_nodes = observed[:, None] + self.unit * distance_from_observed @ projection.scale.transpose(0, 2, 1)
        selection_terms = np.concatenate([analysis.selection.at(at_nodes), analysis.selection.by_pattern], axis=1)
        model = self._model(partial(normal.node_distribution, data=projection, grid=grid))
        n_nodes = grid.nodes.shape[1]
        return model._replace(seen=n_nodes, selection_terms=selection_terms)

    def weighted(self, theta: np.ndarray, step: float, weights: np.ndarray) -> BySubject:
        """The sum of weight times log f(y | x), each subject's unweighted score, and the Hessian of the sum."""
        if theta[-1] < _LEAST_LOG_SIGMA:  # a value of NaN makes the search shorten its step
            return BySubject(np.nan, np.zeros((len(weights), len(theta))), np.eye(len(theta)))
        value, scores, hessian = normal.loglik(theta, self.data, weights)
        return BySubject(value + weights @ self.log_jacobian, scores, hessian)

    def effects(self, theta: np.ndarray) -> np.ndarray:
        """Each subject's expected random effects given their outcomes, as coefficients of the columns of ``w``."""
        assert self.data.reached  # which only a conditional fit lacks
        return self.unit * normal.effects(theta, self.data.reached)

    def _least_squares(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients and the residual SD. For a conditional fit, both are within subjects."""
        if self.is_conditional:
            within = normal.subjects(x, self.w, y, self.analysis.starts)  # its x and y are less each subject's mean
            x = within.x
            y = within.y
        coefficients, *_ = np.linalg.lstsq(x, y, rcond=None)
        sd = float(np.sqrt(np.mean((y - x @ coefficients) ** 2)))
        if sd <= _ROUNDING * np.abs(self.analysis.y).mean():
            raise DataError(
                f"The terms give {self.analysis.outcome!r} exactly. Take out any that was computed from the outcome."
            )
        return coefficients, sd

    def _model(self, distribution_at: Callable[[np.ndarray], normal.Distribution] | None) -> OutcomeModel:
        """The model whose patterns have this distribution, as a function of theta.

        It evaluates to the log-likelihood that ignores the sampling, and the patterns' distribution if there is one. A
        *cell* holds subjects who share that distribution, to save work. Here each subject is a cell of their own.
        """
        equal_weights = np.ones(len(self.log_jacobian))

        def evaluate(theta: np.ndarray) -> Evaluation:
            standard = self.weighted_total(theta, 0.0, equal_weights)
            if distribution_at is None or not np.isfinite(standard.value):
                return Evaluation(standard)
            return Evaluation(standard, PatternDistribution(*distribution_at(theta)))

        return OutcomeModel(evaluate, first_subjects=self.everyone, cell=self.everyone)

    def _one_certain_pattern(self, theta: np.ndarray) -> normal.Distribution:
        """The distribution where selection reads no outcome. Its probability, or ``mass``, is 1, with derivatives 0."""
        n_subjects = len(self.everyone)
        return normal.Distribution(
            mass=np.ones((n_subjects, 1)),
            slope=np.zeros((n_subjects, 1, len(theta))),
            curvature=lambda _weights: np.zeros((len(theta), len(theta))),
        )
