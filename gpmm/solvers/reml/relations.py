"""The covariance among a component's levels, restricted to the levels that have records."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from gpmm.covariance.autoregressive import power_derivative
from gpmm.design.bases import Basis, GridBasis, KernelBasis, MarkerBasis, PrecisionBasis
from gpmm.linalg.autoregression import correlation_times
from gpmm.linalg.strips import Dosages, whole_numbers
from gpmm.linalg.tiles import split

Rhos = tuple[float, ...]

_CACHED_CELLS = 2**18


class Relation(ABC):
    """A covariance ``K`` among ``n_levels`` levels, of which ``recorded`` have records.

    With an ``axis``, a method gives the derivative by that axis's autocorrelation.
    """

    n_axes = 0

    def __init__(self, n_levels: int, recorded: np.ndarray) -> None:
        self.n_levels, self.recorded = n_levels, recorded

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The (n_levels,) variances."""

    @abstractmethod
    def full_times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        """``K`` times (n_levels, c) values."""

    def effects(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        """The covariance of the effects with the recorded levels, times (recorded, c) values."""
        padded = np.zeros((self.n_levels, values.shape[1]))
        padded[self.recorded] = values
        return self.full_times(padded, rhos, axis)

    def times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        """`among` times (recorded, c) values."""
        return self.effects(values, rhos, axis)[self.recorded]

    def cross(self, levels: np.ndarray, rhos: Rhos) -> np.ndarray:
        """The (recorded, k) covariances with some levels."""
        selector = np.zeros((self.n_levels, len(levels)))
        selector[levels, np.arange(len(levels))] = 1
        return self.full_times(selector, rhos)[self.recorded]

    def among(self, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        """The (recorded, recorded) covariance."""
        return self._among

    def typical_variance(self) -> float:
        return float(self.diagonal()[self.recorded].mean())

    @cached_property
    def _among(self) -> np.ndarray:
        pieces = -(-self.n_levels * len(self.recorded) // 2**23)
        return np.hstack(
            [self.cross(component, ()) for component in np.array_split(self.recorded, pieces)]
        )


class Independent(Relation):
    def diagonal(self) -> np.ndarray:
        return np.ones(self.n_levels)

    def full_times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        return values


class Known(Relation):
    """A kernel or a pedigree."""

    def __init__(self, basis: KernelBasis | PrecisionBasis, recorded: np.ndarray) -> None:
        super().__init__(len(basis.diagonal()), recorded)
        self.basis = basis

    def diagonal(self) -> np.ndarray:
        return self.basis.diagonal()

    def full_times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        return self.basis.times(values)

    def cross(self, levels: np.ndarray, rhos: Rhos) -> np.ndarray:
        if isinstance(self.basis, KernelBasis):
            return self.basis.matrix[np.ix_(self.recorded, levels)]
        return super().cross(levels, rhos)


class Markers(Relation):
    """``K = Z Z'`` for centred dosages ``Z``. The effects are the markers'."""

    def __init__(self, basis: MarkerBasis, recorded: np.ndarray) -> None:
        super().__init__(basis.genotypes.shape[0], recorded)
        self.basis = basis

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def full_times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        return self.basis.times(self._transposed_times(np.arange(self.n_levels), values))

    def effects(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        return self._transposed_times(self.recorded, values)

    def times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        if self.few_markers:
            return self.dosages @ (self.dosages.T @ values)
        return self._among @ values

    def cross(self, levels: np.ndarray, rhos: Rhos) -> np.ndarray:
        result, known = np.empty((len(self.recorded), len(levels))), np.isin(levels, self.recorded)
        known &= not self.few_markers
        if known.any():
            result[:, known] = self._among[:, np.searchsorted(self.recorded, levels[known])]
        if not known.all():
            result[:, ~known] = np.hstack(
                [
                    np.vstack([block @ other.T for block in self.basis.blocks(self.recorded)])
                    for other in self.basis.blocks(levels[~known])
                ]
            )
        return result

    def typical_variance(self) -> float:
        """From at most a few hundred markers, since only a starting value depends on it."""
        markers = slice(None, None, max(1, self.basis.n_markers // 256))
        rows = self.recorded[:: max(1, len(self.recorded) // 5000)]
        sample = self.basis.genotypes.centred(rows, markers)
        return float(np.mean(sample**2)) * self.basis.n_markers

    @property
    def few_markers(self) -> bool:
        return self.basis.n_markers < len(self.recorded)

    @cached_property
    def dosages(self) -> np.ndarray:
        """The (recorded, markers) centred dosages."""
        return self.basis.genotypes.centred(self.recorded)

    @cached_property
    def _among(self) -> np.ndarray:
        genotypes = self.basis.genotypes
        if whole_numbers(genotypes):
            return _whole_number_kernel(genotypes, self.recorded)
        return self.basis.covariance(self.recorded)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.basis.diagonal()

    def _transposed_times(self, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = np.zeros((self.basis.n_markers, values.shape[1]))
        height = max(values.shape[1], 8, _CACHED_CELLS // self.basis.n_markers)
        for rows in split(0, len(levels), height):
            result += self.basis.genotypes.centred(levels[rows]).T @ values[rows]
        return result


def _whole_number_kernel(genotypes: Dosages, levels: np.ndarray) -> np.ndarray:
    """``Z Z'`` from the calls as they are, whose products are exact in float32 up to 2²⁴."""
    means, count = genotypes.means, len(levels)
    total, shifts, room = np.zeros((count, count)), np.zeros(count), 2**24
    upper = np.zeros((count, count), np.float32, order="F")
    for columns in split(0, len(means), 1024):
        calls = genotypes.read(levels, columns)
        shifts += np.einsum("ij,j->i", calls, means[columns])
        largest = calls.shape[1] * max(int(calls.max()), -int(calls.min())) ** 2
        if largest > room:
            _move_triangle(upper, total)
            room = 2**24
        room -= largest
        # SciPy's BLAS factorises next, and the waiting threads of NumPy's would compete with it.
        blas.ssyrk(1.0, calls.astype(np.float32).T, 1.0, upper, trans=1, overwrite_c=1)
    _move_triangle(upper, total)
    shifts -= np.sum(means**2) / 2
    total -= shifts
    total -= shifts[:, None]
    return total


def _move_triangle(upper: np.ndarray, total: np.ndarray) -> None:
    """Adds the symmetric matrix of an upper triangle to a total, and zeroes the triangle."""
    np.fill_diagonal(upper, upper.diagonal() / 2)
    total += upper + upper.T
    upper[:] = 0


class Grid(Relation):
    """Separable autoregression over the cells of a grid."""

    def __init__(self, shape: tuple[int, ...], recorded: np.ndarray) -> None:
        super().__init__(int(np.prod(shape)), recorded)
        self.shape, self.n_axes = shape, len(shape)

    def diagonal(self) -> np.ndarray:
        return np.ones(self.n_levels)

    def full_times(self, values: np.ndarray, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        table = values.reshape(*self.shape, -1)
        for number, rho in enumerate(rhos):
            table = correlation_times(rho, table.swapaxes(0, number), number == axis)
            table = table.swapaxes(0, number)
        return table.reshape(values.shape)

    def among(self, rhos: Rhos, axis: int | None = None) -> np.ndarray:
        result = np.ones((len(self.recorded),) * 2)
        for number, positions in enumerate(np.unravel_index(self.recorded, self.shape)):
            lags, rho = np.arange(self.shape[number]), rhos[number]
            by_lag = power_derivative(rho, lags) if number == axis else rho**lags
            result *= by_lag[np.abs(positions[:, None] - positions)]
        return result


def relation_of(basis: Basis | None, n_levels: int, recorded: np.ndarray) -> Relation:
    if basis is None:
        return Independent(n_levels, recorded)
    if isinstance(basis, GridBasis):
        return Grid(basis.shape, recorded)
    return Markers(basis, recorded) if isinstance(basis, MarkerBasis) else Known(basis, recorded)
