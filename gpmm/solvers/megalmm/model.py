"""What the chains share and never change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpmm.design import Design
from gpmm.solvers.megalmm.blocks import Block, build_blocks
from gpmm.solvers.traits import FixedEffects, RowKernel, Spectrum, TraitTable


@dataclass(frozen=True, eq=False)
class HorseshoeMarkers:
    """The term whose effects on the factors are horseshoe, and its (markers, rows) rotated dosages.

    ``scale`` is that of the half-Cauchy prior on each factor's global scale.
    """

    term: int
    dosages: np.ndarray
    scale: float


@dataclass(frozen=True, eq=False)
class FactorModel:
    """``Y = X B + F Λ + Σ U_R + E_R`` with ``F = Σ U_F + E_F``, on standardised traits.

    Attributes
    ----------
    recorded : (traits, rows) booleans
    spectra : each term's, on all rows
    in_factors : whether each term, and last the residual, has a Gaussian part in the factors
    directions : per term, (c, rows) rotated vectors that every trait's fixed effects can absorb
    loading_scale : of the half-Cauchy prior on the first factor's global scale
    """

    fixed: FixedEffects
    kernels: tuple[RowKernel, ...]
    units: np.ndarray | None
    recorded: np.ndarray
    spectra: tuple[Spectrum, ...]
    blocks: tuple[Block, ...]
    in_factors: np.ndarray
    directions: tuple[np.ndarray, ...]
    loading_scale: float
    markers: HorseshoeMarkers | None

    @classmethod
    def of(cls, design: Design, sparsity: float, horseshoe_term: int | None) -> "FactorModel":
        table = TraitTable.of(design)
        fixed, recorded, n_rows = (
            FixedEffects.of(design, table),
            table.arrange(True),
            table.shape[1],
        )
        kernels = tuple(map(RowKernel, design.terms, table.levels))
        matrices = [kernel.matrix() for kernel in kernels]
        spectra = tuple(Spectrum.of(matrix, [np.arange(n_rows)]) for matrix in matrices)
        shared = fixed.shared / fixed.scales[:, None]
        blocks = build_blocks(fixed.patterns, matrices, spectra, shared, recorded)
        in_factors = np.array([part.structure.correlated for part in design.components])
        # Piironen and Vehtari's global scale for an expected share of non-zero coefficients.
        scale, markers = sparsity / (1 - sparsity) / np.sqrt(n_rows), None
        if horseshoe_term is not None:
            in_factors[horseshoe_term] = False
            dosages = spectra[horseshoe_term].rotate(kernels[horseshoe_term].dosages().T)
            markers = HorseshoeMarkers(horseshoe_term, dosages, scale * np.sqrt(len(dosages)))
        common = _common_directions(blocks, n_rows)
        directions = tuple(spectrum.rotate(common) for spectrum in spectra)
        return cls(
            fixed,
            kernels,
            table.units,
            recorded,
            spectra,
            blocks,
            in_factors,
            directions,
            scale,
            markers,
        )

    @property
    def n_traits(self) -> int:
        return self.recorded.shape[0]

    @property
    def n_rows(self) -> int:
        return self.recorded.shape[1]

    @property
    def n_terms(self) -> int:
        return len(self.kernels)

    @property
    def dtype(self) -> type[np.floating]:
        """The precision of the cells. Several terms rotate theirs to and fro, and errors add up."""
        return np.float32 if self.n_terms == 1 else np.float64

    @property
    def spreads(self) -> np.ndarray:
        """What each term's variances, and last the residual's, are divided by to be its own."""
        return np.array([*(kernel.spread for kernel in self.kernels), 1.0])

    @cached_property
    def incomplete(self) -> np.ndarray:
        """The traits that have missing cells, those with the most first."""
        counts = self.recorded.sum(axis=1)
        return np.argsort(counts, kind="stable")[: np.count_nonzero(counts < self.n_rows)]

    def standardised(self) -> np.ndarray:
        """The (traits, rows) responses, with zero in missing cells.

        Seven digits are kept: a chain would amplify a difference in the last ones, and so depend
        on the units.
        """
        return (self.fixed.centred / self.fixed.scales[:, None]).astype(np.float32)

    def working_coefficients(self, own: list[np.ndarray], shared: np.ndarray) -> np.ndarray:
        """(p,) coefficients in the response's units, from each block's and the shared ones."""
        working = np.zeros(len(self.fixed.offsets) + 1)  # the last takes the padding
        for block, values in zip(self.blocks, own, strict=True):
            standard = (values[:, None] @ block.back)[:, 0]
            working[block.columns] = standard * self.fixed.scales[block.traits, None]
        working[len(working) - 1 - len(shared) : -1] = shared
        return working[:-1]


def _common_directions(blocks: tuple[Block, ...], n_rows: int) -> np.ndarray:
    """Combinations of a constant and one complete block's columns that all blocks contain."""
    candidates = np.full((1, n_rows), n_rows**-0.5)
    if blocks[0].complete:
        candidates = np.vstack([candidates, blocks[0].spectra[0].restore(blocks[0].fixed[0][0])])
    _, lengths, candidates = np.linalg.svd(candidates, full_matrices=False)
    candidates = candidates[lengths > 1e-6]
    outside = np.zeros((len(candidates), len(candidates)))
    for block in blocks:
        rotated = candidates[:, block.rows].swapaxes(0, 1) @ block.spectra[0].vectors
        rotated -= rotated @ block.fixed[0].swapaxes(1, 2) @ block.fixed[0]
        outside += (rotated @ rotated.swapaxes(1, 2)).sum(axis=0)
    distances, combinations = np.linalg.eigh(outside)
    return combinations[:, distances < 1e-13].T @ candidates
