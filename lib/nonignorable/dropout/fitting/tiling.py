"""A posterior, laid out as `transport` takes it."""

import math

import numpy as np

from nonignorable.dropout.maths import gibbs, transport
from nonignorable.dropout.maths.approximation import Factor


class Tiling:
    """Subjects in tiles, sorted by their number of outcomes so that little is padding; and the parameters as phi."""

    def __init__(self, model: gibbs.Model) -> None:
        (y, seen, x, w), missed, prior = model.outcomes, model.statuses, model.prior
        (q, _, n), who = w.shape, missed.subject.astype(int)
        visits, cells = seen.sum(axis=0), np.bincount(who, minlength=n)
        self.order, count = np.lexsort([-visits, -cells]), math.ceil(n / transport.WIDEST)
        self.shape = count, min(transport.WIDEST, 16 * math.ceil(n / 16))

        k, m = np.nonzero(missed.u.any(axis=2))
        by_subject = np.argsort(who, kind="stable")
        self._who, self._place, self._most_cells = who, np.empty_like(who), cells.max()
        self._place[by_subject] = np.arange(len(who)) - np.searchsorted(who[by_subject], who[by_subject])
        most = self.lay(np.array([(seen * np.arange(1, len(seen) + 1)[:, None]).max(axis=0), cells])).max(axis=2)
        sizes = np.column_stack([self.lay(np.ones(n)).sum(axis=1), most]).astype(np.int64)
        rows = self.lay(np.concatenate([[y, seen], x, w]).swapaxes(0, 1))
        self._data = sizes, rows, self.by_cell(np.vstack([missed.events, missed.at_risk, missed.u[k, m]]))

        self.pairs = np.tril_indices(0 if model.diagonal else q, -1)
        powers = np.full(q, prior.df / 2) + (0 if model.diagonal else np.arange(q) - (q - 1) / 2)
        entries, pairs = np.column_stack([len(x) + k, m, missed.kind[k]]), np.column_stack(self.pairs)
        scalars = map(float, (model.tau, model.scale, seen.sum()))
        arrays = (
            np.array(each, dtype=float, order="C") for each in (prior.mean, prior.precision, powers, prior.squares)
        )
        self.law = transport.Law(entries, pairs, len(x), *scalars, *arrays, float(prior.shape), float(prior.rate))  # type: ignore[arg-type, call-arg]

    def lay(self, values: np.ndarray) -> np.ndarray:
        """From an array with subjects along its last axis to tiles."""
        padded = np.zeros((*values.shape[:-1], math.prod(self.shape)))
        padded[..., : len(self.order)] = values[..., self.order]
        return np.ascontiguousarray(np.moveaxis(padded.reshape(*values.shape[:-1], *self.shape), -2, 0))

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """From rows by cells to tiles, which have those rows for each of a subject's cells in turn."""
        table = np.zeros((self._most_cells, len(values), len(self.order)))
        table[self._place, :, self._who] = values.T
        return self.lay(table)

    def gather(self, tiles: np.ndarray) -> np.ndarray:
        """From tiles by rows by subjects, back to rows by subjects."""
        values = np.empty((tiles.shape[1], len(self.order)))
        values[:, self.order] = tiles.swapaxes(0, 1).reshape(len(values), -1)[:, : len(self.order)]
        return values

    def tiles(self, outcomes: Factor, statuses: Factor, sigma: float) -> transport.Tiles:
        """The data, with an approximation that was made at ``sigma``."""
        scaled = Factor(*(part * sigma ** transport.power(self.law.tau) for part in outcomes))
        pulls = np.stack([scaled.pull, statuses.pull], axis=1)
        near = np.concatenate([scaled.precision, statuses.precision, pulls, scaled.slope, statuses.slope], axis=1)
        return transport.Tiles(*self._data, self.lay(near))

    def pack(self, state: gibbs.State) -> np.ndarray:
        """A state's phi."""
        root = np.linalg.cholesky(np.linalg.inv(state.precision))
        u = np.diag(root)[:, None] * np.linalg.inv(root)
        scale = np.log(state.sigma) if math.isnan(self.law.scale) else []
        return np.concatenate([state.theta, -2 * np.log(np.diag(root)), u[self.pairs], scale])

    def unpack(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Theta, the inverse covariance and sigma, for rows of phi."""
        weights, u = self._factors(phi)
        sigma = np.exp(phi[:, -1]) if math.isnan(self.law.scale) else np.full(len(phi), self.law.scale)
        return phi[:, : len(self.law.mean)], np.einsum("sm,smk,sml->skl", weights, u, u), sigma

    def information(self, phi: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """About phi given z, from the subjects' ``Walker.scores`` and the prior."""
        (d, q), (m, k), scores = (len(self.law.mean), len(self.law.powers)), self.pairs, self.gather(scores)
        weights, u = (each[0] for each in self._factors(phi[None]))
        bar = scores[d:-1].reshape(q, q, -1)
        moved = np.einsum("m,ml,kli->mki", weights, u, bar + bar.swapaxes(0, 1))
        on_weights = (np.einsum("mk,mki->mi", u, moved) + 1) / 2
        scores = np.vstack([scores[:d], on_weights, moved[m, k], scores[-1:]])[: len(phi)]
        scores -= scores.mean(axis=1, keepdims=True)
        squares = self.law.squares
        curvature = [np.zeros(d), 0.5 + weights * np.diag(u @ squares @ u.T) / 2, weights[m] * np.diag(squares)[k], [1]]
        information = scores @ scores.T + np.diag(np.concatenate(curvature)[: len(phi)])
        information[:d, :d] += self.law.precision
        return information

    def _factors(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d, q = len(self.law.mean), len(self.law.powers)
        u = np.tile(np.eye(q), (len(phi), 1, 1))
        u[:, *self.pairs] = phi[:, d + q : d + q + len(self.law.pairs)]
        return np.exp(phi[:, d : d + q]), u
