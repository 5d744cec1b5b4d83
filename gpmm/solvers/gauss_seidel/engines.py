"""Proposes a step for one block of effects, by matrix products or by a sweep."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpmm.linalg.sketch import leading_spectrum
from gpmm.solvers.gauss_seidel.blocks import FactorBlock, FeatureBlock, mix

_HARD = 1.0  # a strength times the sketch's last eigenvalue, from which inner iterations pay
_INNER_STEPS = 2


class Engine(ABC):
    """An approximate solver of one block's equations, the other blocks held fixed."""

    @abstractmethod
    def prepare(self, precisions: np.ndarray) -> None:
        """Takes the records' residual precisions, and the block's new prior."""

    @abstractmethod
    def propose(self, scores: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step and its values per record, from ``R⁻¹e`` and the prior precision times effects."""


class FactorEngine(Engine):
    """Solves a factor's own equations exactly: they are diagonal, or else sparse."""

    def __init__(self, block: FactorBlock) -> None:
        self.block = block
        self._squares = block.incidence.T.power(2)

    def prepare(self, precisions: np.ndarray) -> None:
        block, prior = self.block, self.block.precision
        if block.terms[0].indicator and prior.ndim == 1:
            diagonal = self._squares @ precisions + np.repeat(prior, block.shape[1])
            self._solve = lambda gradient: gradient / diagonal
            return
        matrix = block.incidence.T @ sparse.diags_array(precisions) @ block.incidence
        square = prior if prior.ndim == 2 else sparse.diags_array(prior)
        matrix = sparse.csc_array(matrix + sparse.kron(square, sparse.eye_array(block.shape[1])))
        options = {"SymmetricMode": True}
        self._solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve

    def propose(self, scores: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = self.block.sums(scores) - penalty
        step = self._solve(gradient.ravel()).reshape(gradient.shape)
        return step, self.block.values(step)


class ProductEngine(Engine):
    """Preconditions the gradient, at two matrix products a step.

    Were every group a scaled copy of the same sample of levels, the equations would be
    ``Z'Z (x) C + I (x) Sigma⁻¹``, which the eigenvectors of ``Z'Z`` and a canonical transformation
    of ``C`` and ``Sigma`` make diagonal. The leading eigenvectors come from a sketch, and the rest
    share one eigenvalue. That is crudest for the strongest canonical variates, such as the mean of
    many correlated environments, so up to ``spare`` of them get a few inner iterations.
    """

    def __init__(
        self,
        block: FeatureBlock,
        weights: np.ndarray,
        rank: int,
        spare: int,
        rng: np.random.Generator,
    ) -> None:
        self.block, features = block, block.features
        self._shares = np.bincount(block.cells.levels, weights) / weights.sum()
        self._vectors: np.ndarray | None = None
        if block.rotation is not None:  # the features are already nearly orthogonal
            self._values = features.combine(self._shares[None], squared=True)
            return
        self._values, self._vectors = leading_spectrum(features, self._shares, rank, rng)
        self._spare = spare
        self._rest = self._values[-1] if len(self._values) else 0.0

    def prepare(self, precisions: np.ndarray) -> None:
        block, prior = self.block, self.block.precision
        totals = np.bincount(block.cells.groups, precisions, block.cells.n_groups)
        if prior.ndim == 1 and len(block.terms) == 1:
            self._transform: np.ndarray = 1 / np.sqrt(prior)
            strengths: np.ndarray = totals / prior
        else:
            square = prior if prior.ndim == 2 else np.diag(prior)
            # Factorising at a unit diagonal keeps traits of any scale equally precise.
            scale = 1 / np.sqrt(square.diagonal())
            root = np.linalg.inv(np.linalg.cholesky(square * np.outer(scale, scale))) * scale
            summed = block.adder @ root.T
            strengths, vectors = np.linalg.eigh(summed.T @ (totals[:, None] * summed))
            self._transform = vectors.T @ root
        self._strengths = np.maximum(strengths, 0)[:, None]

    def propose(self, scores: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block = self.block
        gradient = block.sums(scores) - penalty
        if block.scales is not None:
            gradient /= np.sqrt(block.scales)
        canonical = mix(self._transform, gradient)
        solved = self._divide(canonical, self._strengths)
        if self._vectors is not None and self._spare:
            hard = np.argsort(-self._strengths[:, 0])[: self._spare]
            strengths = self._strengths[hard, 0] * self._rest
            hard = hard[strengths > max(_HARD, 2 * np.median(self._strengths) * self._rest)]
            if len(hard):
                solved[hard] = self._refine(canonical[hard], solved[hard], self._strengths[hard])
        step = mix(self._transform.T, solved)
        if block.scales is not None:
            step /= np.sqrt(block.scales)
        return step, block.values(step)

    def _divide(self, rows: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Each row times the sketch's inverse of ``I + strength Z'Z``."""
        gains = 1 / (1 + strengths * self._values)
        if self._vectors is None:
            return rows * gains
        rest, dtype = 1 / (1 + strengths * self._rest), self._vectors.dtype
        leading = (self._vectors @ rows.astype(dtype).T).T * (gains - rest)
        return rows * rest + leading.astype(dtype) @ self._vectors

    def _refine(self, rows: np.ndarray, first: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Conjugate gradients on ``I + strength Z'Z`` for each row, from its `_divide`."""
        result, direction, product = np.zeros_like(rows), first, _dots(rows, first)
        for _ in range(_INNER_STEPS):
            image = direction + strengths * self.block.features.gram_times(self._shares, direction)
            length = product / _dots(direction, image)
            result += length * direction
            rows = rows - length * image
            divided = self._divide(rows, strengths)
            previous, product = product, _dots(rows, divided)
            direction = divided + product / previous * direction
        return result + length * direction


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row by row, and never quite zero, as they are divided by."""
    return np.einsum("ij,ij->i", left, right)[:, None] + 1e-300
