"""Each random term's unknowns in the sparse equations, and their prior precision.

The effects are ``u = (root (x) I) v`` with ``root root' = Sigma``, as in lme4, so that the prior of
``v`` is ``I (x) K⁻¹`` whatever the variances are, and a singular ``Sigma`` needs no inverse.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from gpmm.design import PrecisionBasis, RandomTerm
from gpmm.solvers.reml.components import VarianceComponent
from gpmm.solvers.reml.relations import Grid, Rhos
from gpmm.solvers.reml.residual_precision import grid_determinant, kind_values, neighbours

_RANK_TOLERANCE = 1e-10  # a level with so small a share of variance left depends on the others
_VANISHING = 1e-30  # stands for a zero eigenvalue; no formula here loses digits as one shrinks


class EquationBlock:
    """Those of one term: for each side of a set, the same *slots*, which are a set and a level.

    Independent levels and dense kernels have slots only where there are records. Pedigrees and
    grids keep all their levels, since that is what makes their precision sparse.
    """

    def __init__(self, term: RandomTerm, component: VarianceComponent, start: int) -> None:
        self.term, self.component, self.start, self.width = term, component, start, component.width
        self.dense = term.kind in ("markers", "kernel")
        self.n_blocks = component.n_groups // component.width
        if term.kind in ("pedigree", "grid"):
            self.keys = np.arange(self.n_blocks * term.n_levels)
        else:
            self.keys = (
                component.equation_numbers[0] * term.n_levels
                + component.relation.recorded[component.equation_numbers[1]]
            )
        self.stop = start + self.width * len(self.keys)

    def find(self, blocks: np.ndarray | int, levels: np.ndarray) -> np.ndarray:
        """The unknown of the first side at some levels, or -1 where there is none."""
        keys = blocks * self.term.n_levels + levels
        equation_numbers = np.searchsorted(self.keys, keys)
        found = (np.append(self.keys, -1)[equation_numbers] == keys) & (levels >= 0)
        return np.where(found, self.start + equation_numbers, -1)

    def incidence(self) -> sparse.csr_array:
        component = self.component
        first = self.find(
            component.groups // self.width, component.relation.recorded[component.levels]
        )
        columns = first - self.start + component.groups % self.width * len(self.keys)
        shape = (component.n_records, self.stop - self.start)
        return sparse.csr_array((component.values, (component.records, columns)), shape)

    def root(self, covariance: np.ndarray, unit: float) -> np.ndarray:
        """An (S, S) root with orthogonal columns once scaled, or its (S,) diagonal."""
        variances = covariance.diagonal()
        deviations = np.sqrt(np.where(variances > 0, variances, _VANISHING * unit))
        if self.width == 1:
            return deviations
        correlations = covariance / np.outer(deviations, deviations)
        np.fill_diagonal(correlations, 1)
        result, kept = np.diag(deviations), np.ix_(*[variances > 0] * 2)
        values, vectors = np.linalg.eigh(correlations[kept])
        result[kept] = result[kept] @ vectors * np.sqrt(np.maximum(values, _VANISHING))
        return result

    def transform(self, root: np.ndarray) -> sparse.sparray:
        """The matrix that takes these unknowns to the effects."""
        if self.width == 1:
            return sparse.diags_array(root[self.structure_levels])
        return sparse.kron(sparse.coo_array(root), sparse.eye_array(len(self.keys)), format="csr")

    @cached_property
    def structure_levels(self) -> np.ndarray:
        """For an uncorrelated structure."""
        return self.keys // self.term.n_levels % self.term.structure.size

    @cached_property
    def prior_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns, and values (for a grid, kinds) on and below the diagonal, if sparse."""
        basis, relation = self.term.basis, self.component.relation
        if isinstance(basis, PrecisionBasis):
            entries = basis.precision.tocoo()
            entries.sum_duplicates()
            rows, columns, values = entries.row, entries.col, entries.data
        elif isinstance(relation, Grid):
            positions = np.indices(relation.shape).reshape(relation.n_axes, -1).T
            rows, steps, values = neighbours(positions, np.zeros_like(positions) + relation.shape)
            columns = rows + steps
        else:
            every = np.arange(self.start, self.start if self.dense else self.stop)
            return every, every, np.ones(len(every))
        offsets = np.arange(self.start, self.stop, self.term.n_levels)[:, None]
        lower = rows >= columns
        rows, columns = (offsets + rows[lower]).ravel(), (offsets + columns[lower]).ravel()
        return rows, columns, np.tile(values[lower], len(offsets))

    def prior_values(self, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        values = self.prior_entries[2]
        return kind_values(rhos, axis)[values] if rhos else values

    def log_determinant(self, rhos: Rhos) -> tuple[float, np.ndarray]:
        """Of a sparse prior's covariance, with its derivative by each autocorrelation."""
        relation = self.component.relation
        if isinstance(relation, Grid):
            return grid_determinant(
                rhos, (self.stop - self.start) * (1 - 1 / np.array(relation.shape))
            )
        if isinstance(self.term.basis, PrecisionBasis):
            return self.component.n_groups * self.term.basis.log_determinant, np.zeros(0)
        return 0.0, np.zeros(0)


class DensePrior:
    """A kernel among some levels, which may be singular and gets no ridge.

    A pivoted Cholesky factorisation finds levels whose covariance has an inverse, and the exact
    regression of the other levels on them.

    Attributes
    ----------
    free, tied : the places of the two kinds of level
    precision : (free, free) upper triangle
    ties : (tied, free)
    """

    def __init__(self, kernel: np.ndarray) -> None:
        least = _RANK_TOLERANCE * kernel.diagonal().max()
        factor, pivots, rank, _ = lapack.dpstrf(kernel.T, tol=least, lower=1, overwrite_a=1)
        self.free, self.tied = np.split(pivots.astype(np.intp) - 1, [rank])
        root = np.asfortranarray(np.tril(factor[:rank, :rank]))
        self.log_determinant = 2 * float(np.log(root.diagonal()).sum())
        self.ties, self.precision = factor[rank:, :rank].copy(), root
        if self.ties.size:
            self.ties = solve_triangular(root, self.ties.T, "T", lower=True).T
        if rank:
            self.precision = lapack.dpotri(root, lower=1, overwrite_c=1)[0].T
