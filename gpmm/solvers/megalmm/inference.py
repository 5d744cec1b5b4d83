"""Posterior variances, computed from the kept draws when they are asked for."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from gpmm.design.bases import MarkerBasis
from gpmm.linalg.weighted_grams import inverse_variances
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.summary import Draw
from gpmm.solvers.solution import Inference, ValuePart

_PATIENT_FLOPS = 3e12


class Posterior(Inference):
    """Posterior variances. ``shares`` and ``products`` are the means of the traits' (t, terms + 1)
    shares of variance and of their outer products."""

    def __init__(
        self, model: FactorModel, draws: list[Draw], shares: np.ndarray, products: np.ndarray
    ) -> None:
        self._model, self._draws, self._shares, self._products = model, draws, shares, products

    def heritabilities(self, terms: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        chosen = list(terms)
        means = self._shares[:, chosen].sum(axis=1)
        squares = self._products[:, chosen][:, :, chosen].sum(axis=(1, 2))
        return means, np.sqrt(np.maximum(squares - means**2, 0))

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray | None:
        return _covariance(self._combined(combinations))

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray | None:
        return self._combined(combinations).var(axis=1, ddof=1) if len(self._draws) > 1 else None

    def entry_covariance(self, entries: np.ndarray) -> np.ndarray | None:
        return _covariance(self.entries(entries))

    def entries(self, entries: np.ndarray) -> np.ndarray:
        """The (r, draws) values of (r, 3) covariance entries: component, row and column."""
        components, rows, columns = entries.T
        scales = self._model.fixed.scales
        units = scales[rows] * scales[columns] / self._model.spreads[components]
        values = []
        for draw in self._draws:
            products = draw.loadings[:, rows] * draw.loadings[:, columns]
            common = np.sum(products * draw.factor_variances[:, components], axis=0)
            values.append(common + draw.trait_variances[rows, components] * (rows == columns))
        return (np.array(values) * units).T

    def effect_variances(self, term: int, force: bool) -> np.ndarray | None:
        source = self._model.kernels[term].term
        parts = [ValuePart(term, np.arange(source.n_effects), np.arange(source.n_groups))]
        return self._variances(parts, force, effects=True)

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        return self._variances(parts, force, effects=False)

    def total_variances(self, parts: Sequence[ValuePart]) -> np.ndarray | None:
        if len(self._draws) < 2 or any((part.levels < 0).any() for part in parts):
            return None
        targets = [_Target(self._model, self._draws, part, effects=False) for part in parts]
        if any(target.unexplained.max() > 1e-6 for target in targets):
            return None  # the draws leave out how the individuals without records covary
        totals = [values.sum(axis=0) for values in self._sums(targets, np.random.default_rng(0))]
        return np.var(totals, axis=0, ddof=1) * targets[0].units

    def _combined(self, combinations: sparse.csr_array) -> np.ndarray:
        working = np.array([draw.fixed for draw in self._draws])
        return combinations @ (self._model.fixed.transform @ working.T)

    def _sums(
        self, targets: list["_Target"], rng: np.random.Generator | None = None
    ) -> Iterator[np.ndarray]:
        for draw in self._draws:
            total = targets[0].values(draw, rng)
            for target in targets[1:]:
                total += target.values(draw, rng)
            yield total

    def _variances(
        self, parts: Sequence[ValuePart], force: bool, effects: bool
    ) -> np.ndarray | None:
        cells = sum(len(part.levels) * len(part.groups) for part in parts)
        work = 2.0 * cells * self._model.n_rows * len(self._draws)
        if len(self._draws) < 2 or (work > _PATIENT_FLOPS and not force):
            return None
        targets = [_Target(self._model, self._draws, part, effects) for part in parts]
        sums = self._sums(targets)
        first, count = next(sums), len(self._draws)
        total, squares = np.zeros_like(first), np.zeros_like(first)
        for values in sums:  # differences from the first draw keep single precision enough
            values -= first
            total += values
            squares += np.square(values, out=values)
        variances = np.maximum(squares - total * total / count, 0).astype(float) / (count - 1)
        for target in targets:
            variances += target.remaining()
        variances *= targets[0].units
        return variances


class _Target:
    """Some of a term's effects or values, as a regression on its values in the rows plus a rest.

    The rest is independent of the data, so its variance is added exactly and never drawn. So is
    that of a lone term's specific values about their expectation.
    """

    def __init__(
        self, model: FactorModel, draws: list[Draw], part: ValuePart, effects: bool
    ) -> None:
        kernel, self._part = model.kernels[part.term], part
        term, whitener = kernel.term, model.spectra[part.term].whitener
        slopes = [kernel.effects(whitener, copy) for copy in range(term.copies)]
        self._markers = None
        prior = np.ones(term.n_effects)
        if not effects and isinstance(term.basis, MarkerBasis):
            slopes = [term.values(matrix) for matrix in slopes]
        if term.basis is not None and not (effects and term.kind == "markers"):
            prior = term.basis.diagonal()
        explained = np.column_stack([np.einsum("ij,ij->i", matrix, matrix) for matrix in slopes])
        self.unexplained = np.maximum(prior[:, None] / kernel.spread - explained, 0)
        self._slopes = [matrix.astype(np.float32) for matrix in slopes]
        gaussian = model.in_factors[part.term]
        self._variances = np.mean(
            [
                (draw.variances() if gaussian else draw.trait_variances)[:, part.term]
                for draw in draws
            ],
            axis=0,
        )
        if model.markers is not None and model.markers.term == part.term:
            stacked = np.vstack([draw.marker_effects for draw in draws]).T / np.sqrt(kernel.spread)
            stacked = (stacked if effects else term.values(stacked)).astype(np.float32)
            self._markers = dict(zip(draws, np.hsplit(stacked, len(draws)), strict=True))
        self._spread = None
        if model.n_terms == 1:
            spectrum = model.spectra[0]
            eigenvalues = spectrum.values[0, spectrum.positive].astype(np.float32)
            self._spread = np.zeros((model.n_traits, len(eigenvalues)), np.float32)
            for draw in draws:
                precisions = (1 / draw.trait_variances[:, ::-1]).astype(np.float32)
                self._spread += inverse_variances(precisions, eigenvalues)
            self._spread /= len(draws)
        self.units = model.fixed.scales[part.groups % model.n_traits] ** 2
        self.unexplained[np.setdiff1d(np.arange(len(prior)), part.levels)] = 0

    def values(self, draw: Draw, rng: np.random.Generator | None) -> np.ndarray:
        """The (N, G) values of a draw; ``rng`` adds a lone term's specific variation."""
        whitened = draw.values[self._part.term].astype(np.float32).T
        if rng is not None and self._spread is not None:
            whitened += rng.normal(0, np.sqrt(self._spread)).T
        copies = [matrix @ whitened for matrix in self._slopes]
        if self._markers is not None:
            copies[0] += self._markers[draw] @ draw.loadings
        return self._pick(copies[0] if len(copies) == 1 else np.hstack(copies))

    def remaining(self) -> np.ndarray:
        """The (N, G) variances that `values` leaves out without ``rng``."""
        variances = np.kron(self.unexplained, self._variances[None]).astype(np.float32)
        if self._spread is not None:
            variances += np.hstack([matrix**2 @ self._spread.T for matrix in self._slopes])
        return self._pick(variances)

    def _pick(self, values: np.ndarray) -> np.ndarray:
        levels, groups = self._part.levels, self._part.groups
        if levels.ndim > 1:
            values = values[levels, groups]
        elif np.array_equal(groups, np.arange(values.shape[1])):
            values = values[levels]
        else:
            values = values[levels][:, groups]
        values[levels < 0] = 0
        return values


def _covariance(draws: np.ndarray) -> np.ndarray | None:
    """The covariance of the rows of (r, draws) values."""
    return np.atleast_2d(np.cov(draws)) if draws.shape[1] > 1 else None
