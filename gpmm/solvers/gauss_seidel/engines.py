"""Proposes a step for one block of effects, by matrix products or by a sweep."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpmm.linalg.sketch import leading_spectrum
from gpmm.solvers.gauss_seidel.blocks import FactorBlock, FeatureBlock, mix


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
    share one eigenvalue.
    """

    def __init__(
        self, block: FeatureBlock, weights: np.ndarray, rank: int, rng: np.random.Generator
    ) -> None:
        self.block, features = block, block.features
        shares = np.bincount(block.cells.levels, weights) / weights.sum()
        self._vectors: np.ndarray | None = None
        if block.rotation is not None:  # the features are already nearly orthogonal
            self._values = sum(shares[rows] @ strip**2 for rows, strip in features.strips())
            return
        self._values, self._vectors = leading_spectrum(features, shares, rank, rng)
        self._rest = self._values[-1] if len(self._values) else 0.0

    def prepare(self, precisions: np.ndarray) -> None:
        block, prior = self.block, self.block.precision
        totals = np.bincount(block.cells.groups, precisions, block.cells.n_groups)
        if prior.ndim == 1 and len(block.terms) == 1:
            self._transform, strengths = 1 / np.sqrt(prior), totals / prior
        else:
            prior = prior if prior.ndim == 2 else np.diag(prior)
            # Factorising at a unit diagonal keeps traits of any scale equally precise.
            scale = 1 / np.sqrt(prior.diagonal())
            root = np.linalg.inv(np.linalg.cholesky(prior * np.outer(scale, scale))) * scale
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
        gains = 1 / (1 + self._strengths * self._values)
        if self._vectors is None:
            canonical *= gains
        else:
            rest = 1 / (1 + self._strengths * self._rest)
            dtype = self._vectors.dtype
            leading = (self._vectors @ canonical.astype(dtype).T).T * (gains - rest)
            canonical *= rest
            canonical += leading.astype(dtype) @ self._vectors
        step = mix(self._transform.T, canonical)
        if block.scales is not None:
            step /= np.sqrt(block.scales)
        return step, block.values(step)
