"""Separable first-order autoregression over the cells of a grid."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from gpmm.covariance.autoregressive import power_derivative
from gpmm.linalg import autoregression
from gpmm.machine import ELEMENTS
from gpmm.relationships.relationship import Relationship, SparseInverse


class AutoregressiveGrid(Relationship):
    """Cells in C order, which correlate by the product over the axes of ``rho ** distance``.

    Parameters
    ----------
    autocorrelations : one per axis; zeros until `at` gives others
    by_axis : the axis by whose autocorrelation this is the derivative, if any
    """

    kind = "grid"

    def __init__(
        self,
        shape: tuple[int, ...],
        autocorrelations: Sequence[float] | None = None,
        by_axis: int | None = None,
    ) -> None:
        self.shape, self.n_axes, self._by_axis = shape, len(shape), by_axis
        given = (0.0,) * len(shape) if autocorrelations is None else autocorrelations
        self.autocorrelations = tuple(given)

    @property
    def n_levels(self) -> int:
        return int(np.prod(self.shape))

    def at(self, autocorrelations: Sequence[float]) -> "AutoregressiveGrid":
        return AutoregressiveGrid(self.shape, autocorrelations)

    def derivative(self, axis: int) -> "AutoregressiveGrid":
        return AutoregressiveGrid(self.shape, self.autocorrelations, axis)

    def times(self, values: np.ndarray) -> np.ndarray:
        table = values.reshape(*self.shape, -1)
        for axis, rho in enumerate(self.autocorrelations):
            turned = table.swapaxes(0, axis)
            table = autoregression.correlation_times(rho, turned, axis == self._by_axis)
            table = table.swapaxes(0, axis)
        return table.reshape(values.shape)

    def diagonal(self) -> np.ndarray:
        return np.full(self.n_levels, float(self._by_axis is None))

    def scale(self, levels: np.ndarray) -> float:
        return 1.0

    @cached_property
    def inverse(self) -> SparseInverse:
        """Its pattern is the same at all autocorrelations. A derivative's is the derivative of
        the inverse and of the log-determinant."""
        factors, logs = [], []
        for axis, (length, rho) in enumerate(zip(self.shape, self.autocorrelations, strict=True)):
            slope, cells = int(axis == self._by_axis), np.arange(length)
            kinds = autoregression.diagonal_kinds(cells, length)
            kinds = np.r_[kinds, np.full(2 * length - 2, autoregression.NEIGHBOUR)]
            places = np.r_[cells, cells[1:], cells[:-1]], np.r_[cells, cells[:-1], cells[1:]]
            factors.append((*places, autoregression.precision_values(rho)[slope][kinds], length))
            links = self.n_levels * (1 - 1 / length)
            if slope or self._by_axis is None:
                logs.append(autoregression.log_determinant(rho, links)[slope])
        rows, columns, values, size = reduce(_kronecker, factors)
        return SparseInverse(sparse.csc_array((values, (rows, columns)), (size, size)), sum(logs))

    def product_seconds(self, columns: int = 1) -> float:
        return 8 * self.n_axes * self.n_levels * columns / ELEMENTS

    def block_seconds(self, size: int) -> float:
        return 3 * self.n_axes * size**2 / ELEMENTS

    def _block(self, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        first = np.unravel_index(rows, self.shape)
        second = first if columns is None else np.unravel_index(columns, self.shape)
        result = np.ones((len(first[0]), len(second[0])))
        for axis, rho in enumerate(self.autocorrelations):
            lags = np.arange(self.shape[axis])
            by_lag = power_derivative(rho, lags) if axis == self._by_axis else rho**lags
            result *= by_lag[np.abs(first[axis][:, None] - lags)].take(second[axis], axis=1)
        return result


_Entries = tuple[np.ndarray, np.ndarray, np.ndarray, int]  # rows, columns, values and the order


def _kronecker(left: _Entries, right: _Entries) -> _Entries:
    """SciPy's own would drop the entries that are zero."""
    rows = np.add.outer(left[0] * right[3], right[0]).ravel()
    columns = np.add.outer(left[1] * right[3], right[1]).ravel()
    return rows, columns, np.outer(left[2], right[2]).ravel(), left[3] * right[3]
