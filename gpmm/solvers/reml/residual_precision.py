"""The inverse of the residual covariance as a sparse matrix, with its derivatives."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpmm.design import Residual
from gpmm.linalg import autoregression
from gpmm.solvers.reml.relations import Rhos


def neighbours(
    positions: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of the inverse of a separable autoregression, for cells in boxes in C order.

    Takes (cells, axes) positions and box lengths. Returns for each entry its cell, the distance in
    C order to the other cell, and its place in `kind_values`.
    """
    strides = np.cumprod(lengths[:, ::-1], axis=1)[:, ::-1] // lengths
    own, digits = (
        autoregression.diagonal_kinds(positions, lengths),
        4 ** np.arange(lengths.shape[1]),
    )
    pieces = []
    for steps in itertools.product((0, -1, 1), repeat=lengths.shape[1]):
        shift = np.array(steps, np.intp)
        cells = np.flatnonzero(np.all((positions + shift >= 0) & (positions + shift < lengths), 1))
        kinds = np.where(shift == 0, own[cells], autoregression.NEIGHBOUR)
        pieces.append((cells, strides[cells] @ shift, kinds @ digits))
    cells, distances, kinds = map(np.concatenate, zip(*pieces, strict=True))
    return cells, distances, kinds


def kind_values(rhos: Rhos, axis: int | None = None) -> np.ndarray:
    """The entry of each kind that `neighbours` gives, or its derivative by one autocorrelation."""
    result = np.ones(1)
    for number, rho in enumerate(rhos):
        result = np.kron(autoregression.precision_values(rho)[int(number == axis)], result)
    return result


def grid_determinant(rhos: Rhos, links: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-determinant and its derivatives, given the pairs of neighbours along each axis."""
    pairs = np.reshape(list(map(autoregression.log_determinant, rhos, links)), (-1, 2))
    return float(pairs[:, 0].sum()), pairs[:, 1]


@dataclass(frozen=True, eq=False)
class _Patterns:
    """The (count, k) sets of sides that occur together, and the cells that each covers."""

    structure_levels: np.ndarray
    cells: np.ndarray
    span: slice

    def inverses(self, covariance: np.ndarray) -> tuple[np.ndarray, float]:
        roots = np.linalg.cholesky(
            covariance[self.structure_levels[:, :, None], self.structure_levels[:, None, :]]
        )
        inverted = np.linalg.inv(roots)
        logarithms = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return inverted.swapaxes(1, 2) @ inverted, 2 * float(self.cells @ logarithms)


class Fields:
    """The independent sets of residuals. Each is some sides times the box around its records.

    A *layer* is one side of a field. Without autoregression, a box is a single cell.
    """

    def __init__(self, residual: Residual) -> None:
        groups, size = residual.groups, residual.structure.size
        self.n_structure_levels, self.weights = size, residual.weights
        keys = np.arange(len(groups)) if residual.units is None else residual.units.astype(np.intp)
        keys = keys if residual.structure.correlated else keys * size + groups
        field = np.unique(keys, return_inverse=True)[1]
        layers, self.layer = np.unique(field * size + groups, return_inverse=True)
        self.layer_fields, self.layer_levels = np.divmod(layers, size)
        self.widths = np.bincount(self.layer_fields)
        positions = np.zeros((len(groups), 0)) if residual.positions is None else residual.positions
        corners = np.full((len(self.widths), positions.shape[1]), np.iinfo(np.intp).max)
        np.minimum.at(corners, field, positions.astype(np.intp))
        self.positions = positions.astype(np.intp) - corners[field]
        self.lengths = np.ones_like(corners)
        np.maximum.at(self.lengths, field, self.positions + 1)
        self.cells = self.lengths.prod(axis=1)

    @property
    def n_entries(self) -> float:
        """At most this many are in the inverse."""
        return float(self.cells @ self.widths.astype(float) ** 2) * 3 ** self.lengths.shape[1]


class ResidualPrecision:
    """``R⁻¹``, whose entries take the values of a few *classes*, times constant weights.

    The gaps in a field get rows after the records'. Each needs a fixed effect of its own, which
    leaves the restricted likelihood unchanged and keeps the inverse sparse.

    Attributes
    ----------
    size : the number of records and gaps
    first, second, classes, weights : for each entry, its row, column, class and weight
    """

    def __init__(self, fields: Fields) -> None:
        self._n_kinds, self._size = 4 ** fields.lengths.shape[1], fields.n_structure_levels
        count = len(fields.layer)
        cells, lengths = fields.cells[fields.layer_fields], fields.lengths[fields.layer_fields]
        starts, self.size = np.cumsum(cells) - cells, int(cells.sum())
        strides = np.cumprod(lengths[:, ::-1], axis=1)[:, ::-1] // lengths
        row = np.full(self.size, -1)  # of each cell of each layer
        occupied = starts[fields.layer] + np.sum(fields.positions * strides[fields.layer], axis=1)
        row[occupied] = np.arange(count)
        row[row < 0] = np.arange(count, self.size)
        layer, local = _expand(cells)
        positions = local[:, None] // strides[layer] % lengths[layer]
        cell, distances, kinds = neighbours(positions, lengths[layer])
        # Each entry within a layer recurs towards every layer of the same field.
        entry, rank = _expand(fields.widths[fields.layer_fields[layer[cell]]])
        cell, own = cell[entry], layer[cell[entry]]
        field = fields.layer_fields[own]
        leading = (np.cumsum(fields.widths) - fields.widths)[field]
        self.first = row[cell]
        self.second = row[starts[leading + rank] + local[cell] + distances[entry]]
        pairs = self._find_patterns(fields)[field] + (own - leading) * fields.widths[field] + rank
        self.classes = pairs * self._n_kinds + kinds[entry]
        self.n_classes = self._patterns[-1].span.stop * self._n_kinds
        roots = np.ones(self.size)
        roots[:count] = 1 if fields.weights is None else np.sqrt(fields.weights)
        self.weights = roots[self.first] * roots[self.second]
        self._log_weights = 2 * float(np.log(roots).sum())
        self._links = np.sum(cells[:, None] // lengths * (lengths - 1), axis=0)
        places = np.arange(1.0, len(self.first) + 1), (self.first, self.second)
        self._layout = sparse.csr_array(places, (self.size, self.size))
        self._by_rows = self._layout.data.astype(np.intp) - 1

    def values(self, covariance: np.ndarray, rhos: Rhos) -> tuple[np.ndarray, float]:
        """The value of each class, and ``log|R|``."""
        inverses, determinants = zip(*(p.inverses(covariance) for p in self._patterns), strict=True)
        determinant = sum(determinants) + grid_determinant(rhos, self._links)[0] - self._log_weights
        return np.kron(np.concatenate(inverses, axis=None), kind_values(rhos)), determinant

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        data = (values[self.classes] * self.weights)[self._by_rows]
        return sparse.csr_array(
            (data, self._layout.indices, self._layout.indptr), self._layout.shape
        )

    def traces(
        self, covariance: np.ndarray, rhos: Rhos, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``tr(P dR)`` by side and by axis, given each class's weighted total of ``W C⁻¹ W'``.

        They are the derivatives of ``log|R| + totals @ values``.
        """
        totals, structure_levels = (
            totals.reshape(-1, self._n_kinds),
            np.zeros((self._size, self._size)),
        )
        by_pair, by_kind = totals @ kind_values(rhos), np.zeros(self._n_kinds)
        for patterns in self._patterns:
            inverses = patterns.inverses(covariance)[0]
            by_kind += inverses.ravel() @ totals[patterns.span]
            explained = inverses @ by_pair[patterns.span].reshape(inverses.shape) @ inverses
            places = patterns.structure_levels[:, :, None], patterns.structure_levels[:, None, :]
            np.add.at(
                structure_levels, places, patterns.cells[:, None, None] * inverses - explained
            )
        axes = [by_kind @ kind_values(rhos, axis) for axis in range(len(rhos))]
        return structure_levels, grid_determinant(rhos, self._links)[1] + axes

    def _find_patterns(self, fields: Fields) -> np.ndarray:
        """Returns where each field's inverse covariance starts among those of all patterns."""
        self._patterns: list[_Patterns] = []
        offsets, start = np.zeros(len(fields.widths), np.intp), 0
        for width in np.flatnonzero(np.bincount(fields.widths)).tolist():
            chosen = fields.widths == width
            structure_levels = fields.layer_levels[chosen[fields.layer_fields]].reshape(-1, width)
            structure_levels, which = np.unique(
                structure_levels, axis=0 if width > 1 else None, return_inverse=True
            )
            offsets[chosen] = start + which.ravel() * width**2
            span = slice(start, start := start + len(structure_levels) * width**2)
            cells = np.bincount(which.ravel(), fields.cells[chosen])
            self._patterns.append(_Patterns(structure_levels.reshape(-1, width), cells, span))
        return offsets


def _expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, each element's run and its place within the run."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
