"""Chooses how each block is stored and solved, from its size alone."""

from dataclasses import dataclass

import numpy as np

from gpmm.design import Design, RandomTerm
from gpmm.design.bases import KernelBasis, MarkerBasis, PrecisionBasis
from gpmm.linalg.cells import compress
from gpmm.linalg.features import CompactFeatures, DenseFeatures, Features
from gpmm.linalg.threads import Threads
from gpmm.solvers.base import Cost
from gpmm.solvers.gauss_seidel.absorption import Absorption
from gpmm.solvers.gauss_seidel.blocks import Block, FactorBlock, FeatureBlock
from gpmm.solvers.gauss_seidel.engines import Engine, FactorEngine, ProductEngine
from gpmm.solvers.gauss_seidel.equations import DEPTH
from gpmm.solvers.gauss_seidel.options import IterationOptions
from gpmm.solvers.gauss_seidel.spectra import Rotation, kernel_features, marker_features
from gpmm.solvers.gauss_seidel.sweeps import SweepEngine

_TYPICAL_STEPS = 60
_SMALL = 4_000_000  # calls; below this, loading compiled kernels takes longer than the fit


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """One block before anything is allocated.

    Attributes
    ----------
    indices : the places of ``terms`` in the design
    observed, levels : the levels that have records, and each record's place among them
    rotated : whether eigenvectors stand in for the basis
    """

    indices: list[int]
    terms: list[RandomTerm]
    observed: np.ndarray
    levels: np.ndarray
    rotated: bool
    options: IterationOptions

    @property
    def n_features(self) -> int:
        n_effects = self.terms[0].n_effects
        return min(len(self.observed), n_effects) if self.rotated else n_effects

    @property
    def n_calls(self) -> int:
        return len(self.observed) * self.n_features

    @property
    def n_groups(self) -> int:
        return max(term.n_groups for term in self.terms)

    @property
    def cells_per_level(self) -> float:
        return min(self.n_groups, len(self.levels) / len(self.observed))

    @property
    def dtype(self) -> np.dtype:
        """Single precision is twice as fast, and carries about six digits."""
        return np.dtype("f8" if self.options.tol < 1e-5 or self.n_calls < 100_000 else "f4")

    @property
    def sweeps(self) -> bool:
        if self.options.engine != "auto":
            return self.options.engine == "sweep"
        # With one effect per marker, a sweep costs less than the two products, and needs no sketch.
        return self.n_groups == 1 and not self.rotated and self.n_calls >= _SMALL

    @property
    def dense(self) -> bool:
        """Whether the calls are copied to floating point, which needs no compiled kernel."""
        return self.n_calls < _SMALL

    @property
    def rank(self) -> int:
        """The size of the sketch, which costs as much as ``rank / groups`` steps."""
        per_group = int(self.cells_per_level * len(self.observed) / self.n_groups)
        affordable = min(125 + 9 * self.n_groups // 2, 200 + 3 * self.n_groups, 640)
        wanted = min(affordable, max(80, per_group // 5))
        return min(wanted, len(self.observed), self.n_features)

    @property
    def spare(self) -> int:
        """How many canonical variates can get inner iterations at little cost beside a step."""
        return 0 if self.dense else int(self.cells_per_level + 26) // 32

    def cost(self) -> Cost:
        rows, basis = sum(term.n_groups for term in self.terms), self.terms[0].basis
        memory = 8.0 * (2 * DEPTH + 14) * rows * self.n_features
        if correlated := any(term.structure.correlated for term in self.terms):
            memory += 8.0 * 30 * rows**2
        if basis is None:
            entries = self.terms[0].incidence.nnz + correlated * rows**2 * self.n_features
            return Cost(_TYPICAL_STEPS * entries * 3e-8, memory + 60.0 * entries)
        work = self.n_calls * min(1 + self.cells_per_level, 8 + self.n_groups / 6) / 1e10
        work += (correlated or len(self.terms) > 1) * rows**2 * (self.n_features + 5 * rows) / 3e9
        seconds = _TYPICAL_STEPS * work * (4 if self.sweeps else 1)
        if self.rotated:
            seconds += self.n_calls * self.n_features / 4e9
            width = self.terms[0].n_effects
            memory += 8.0 * (5 * self.n_calls + 2 * len(self.observed) * width)
        elif isinstance(basis, MarkerBasis):
            copied = basis.genotypes.on_disk or len(self.observed) < self.terms[0].n_levels
            # Sweeps take a transposed copy, and the sketch a sample of the rows.
            copies = copied + (1 if self.sweeps else 0.5)
            memory += self.n_calls * basis.genotypes.dosages.dtype.itemsize * copies
            memory += 16.0 * self.rank * (self.n_features + len(self.observed))
        memory += self.dense * self.n_calls * self.dtype.itemsize
        memory += 20.0 * min(self.n_groups * len(self.observed), 40 * len(self.levels))
        return Cost(seconds, memory)

    def build(
        self, absorption: Absorption, threads: Threads, rng: np.random.Generator
    ) -> tuple[Block, Engine]:
        if self.terms[0].basis is None:
            factor = FactorBlock(self.terms[0])
            return factor, FactorEngine(factor)
        calls, means, rotation = self._calls(absorption)
        features = (DenseFeatures if self.dense else CompactFeatures)(
            np.ascontiguousarray(calls), means.astype(self.dtype), threads
        )
        block = FeatureBlock(self.terms, features, self.levels, rotation)
        if not self.sweeps:
            return block, ProductEngine(block, absorption.weights, self.rank, self.spare, rng)
        inverse_free = self.options.inverse_free
        inverse_free = block.shape[0] > 32 if inverse_free is None else inverse_free
        has_means = absorption.has_means(block.cells.groups, block.cells.n_groups)
        return block, SweepEngine(block, has_means, inverse_free, rng)

    def values(self, effects: np.ndarray, threads: Threads) -> np.ndarray | None:
        """A marker term's values for every genotyped individual, if all calls are in memory."""
        basis = self.terms[0].basis
        if not isinstance(basis, MarkerBasis) or basis.genotypes.on_disk:
            return None
        kind = Features if self.dense else CompactFeatures
        calls = np.ascontiguousarray(basis.genotypes.read())
        return kind(calls, basis.genotypes.means, threads).times(effects.T)

    def _calls(self, absorption: Absorption) -> tuple[np.ndarray, np.ndarray, Rotation | None]:
        basis = self.terms[0].basis
        if isinstance(basis, KernelBasis | PrecisionBasis):
            matrix, rotation = kernel_features(basis, self.observed)
        else:
            assert isinstance(basis, MarkerBasis)
            if not self.rotated:
                return self._read(basis), basis.genotypes.means, None
            weights = np.bincount(self.levels, absorption.weights)
            has_mean = bool(absorption.has_means(np.zeros_like(self.levels), 1)[0])
            matrix, rotation = marker_features(basis, self.observed, weights, has_mean)
        return matrix.astype(self.dtype), np.zeros(matrix.shape[1]), rotation

    def _read(self, basis: MarkerBasis) -> np.ndarray:
        """The compact calls of the individuals with records."""
        genotypes = basis.genotypes
        if not genotypes.on_disk and len(self.observed) == genotypes.shape[0]:
            return genotypes.read()
        calls = np.empty((len(self.observed), basis.n_markers), genotypes.dosages.dtype)
        for rows in genotypes.strips():
            if len(wanted := self.observed[rows]):
                calls[rows] = genotypes.read(wanted)
        return calls


def plan_blocks(design: Design, options: IterationOptions, eigenvectors: bool) -> list[BlockPlan]:
    """A block for each factor, and one for all the terms on the same basis and levels."""
    shared: list[list[int]] = []
    for index, term in enumerate(design.terms):
        for indices in shared:
            other = design.terms[indices[0]]
            if term.basis and term.basis is other.basis and (term.levels == other.levels).all():
                indices.append(index)
                break
        else:
            shared.append([index])
    plans = []
    for indices in shared:
        terms = [design.terms[index] for index in indices]
        kind, observed, levels = terms[0].kind, np.zeros(0, int), np.zeros(0, int)
        if kind != "factor":
            observed, levels = compress(terms[0].levels, terms[0].n_levels)
        rotated = kind != "factor" and (kind != "markers" or eigenvectors)
        plans.append(BlockPlan(indices, terms, observed, levels, rotated, options))
    return plans
