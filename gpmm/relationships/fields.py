"""The inverse of the residual covariance as a sparse matrix, with its derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpmm.linalg.autoregression import kind_values, log_determinant, neighbours
from gpmm.relationships.relationship import SparseInverse


@dataclass(frozen=True, eq=False)
class _Patterns:
    """The (count, k) sets of structure levels that occur together, and the cells of each."""

    levels: np.ndarray
    cells: np.ndarray
    span: slice

    def inverses(self, covariance: np.ndarray) -> tuple[np.ndarray, float]:
        roots = np.linalg.cholesky(covariance[self.levels[:, :, None], self.levels[:, None, :]])
        inverted = np.linalg.inv(roots)
        logarithms = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return inverted.swapaxes(1, 2) @ inverted, 2 * float(self.cells @ logarithms)


class Fields:
    """The independent sets of residuals. Each is some structure levels times its box.

    A *box* is the rectangle around a field's records, or a single cell without autoregression. A
    *layer* is one structure level of a field. The arguments are those of a design's residual,
    and whether its structure is ``correlated``.
    """

    def __init__(
        self,
        groups: np.ndarray,
        units: np.ndarray | None,
        positions: np.ndarray | None,
        weights: np.ndarray | None,
        sections: np.ndarray,
        correlated: bool,
        known: SparseInverse | None,
    ) -> None:
        self.weights, self.known, self.sections, size = weights, known, sections, len(sections)
        keys = np.arange(len(groups)) if units is None else units.astype(np.intp)
        keys = keys * size + (sections[groups] if correlated else groups)
        field = np.unique(keys, return_inverse=True)[1]
        layers, self.layer = np.unique(field * size + groups, return_inverse=True)
        self.layer_fields, self.layer_levels = np.divmod(layers, size)
        self.widths = np.bincount(self.layer_fields)
        positions = np.zeros((len(groups), 0)) if positions is None else positions
        corners = np.full((len(self.widths), positions.shape[1]), np.iinfo(np.intp).max)
        np.minimum.at(corners, field, positions.astype(np.intp))
        self.positions = positions.astype(np.intp) - corners[field]
        self.lengths = np.ones_like(corners)
        np.maximum.at(self.lengths, field, self.positions + 1)
        self.cells = self.lengths.prod(axis=1)

    @property
    def n_entries(self) -> float:
        """At most this many are in the inverse."""
        if self.known:
            return float(self.known.matrix.nnz)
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
        self._n_kinds = 4 ** fields.lengths.shape[1]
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
        if fields.known:
            entries = fields.known.matrix.tocoo()
            self.first, self.second, self.weights = entries.row, entries.col, entries.data
            self.classes = np.zeros(entries.nnz, np.intp)
            self._log_weights = -fields.known.log_determinant
        self._links = np.zeros((fields.sections.max() + 1, lengths.shape[1]))  # between neighbours
        links = cells[:, None] // lengths * (lengths - 1)
        np.add.at(self._links, fields.sections[fields.layer_levels], links)
        firsts = [np.repeat(p.levels[:, 0], p.levels.shape[1] ** 2) for p in self._patterns]
        self._pair_sections = fields.sections[np.concatenate(firsts)]
        places = np.arange(1.0, len(self.first) + 1), (self.first, self.second)
        self._layout = sparse.csr_array(places, (self.size, self.size))
        self._by_rows = self._layout.data.astype(np.intp) - 1

    def values(self, covariance: np.ndarray, rhos: tuple[float, ...]) -> tuple[np.ndarray, float]:
        """The value of each class, and ``log|R|``."""
        inverses, determinants = zip(*(p.inverses(covariance) for p in self._patterns), strict=True)
        table = np.reshape(rhos, self._links.shape)
        determinant = sum(determinants) + log_determinant(table, self._links)[0].sum()
        values = (
            np.concatenate(inverses, axis=None)[:, None] * kind_values(table)[self._pair_sections]
        )
        return values.ravel(), determinant - self._log_weights

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        data = (values[self.classes] * self.weights)[self._by_rows]
        return sparse.csr_array(
            (data, self._layout.indices, self._layout.indptr), self._layout.shape
        )

    def traces(
        self, covariance: np.ndarray, rhos: tuple[float, ...], totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``tr(P dR)``, given each class's weighted total of ``W C⁻¹ W'``.

        They are the derivatives of ``log|R| + totals @ values``.
        """
        totals, table = totals.reshape(-1, self._n_kinds), np.reshape(rhos, self._links.shape)
        by_pair = np.sum(totals * kind_values(table)[self._pair_sections], axis=1)
        by_level, by_kind = np.zeros(covariance.shape), np.zeros((len(table), self._n_kinds))
        for patterns in self._patterns:
            inverses, span = patterns.inverses(covariance)[0], patterns.span
            np.add.at(by_kind, self._pair_sections[span], inverses.reshape(-1, 1) * totals[span])
            explained = inverses @ by_pair[span].reshape(inverses.shape) @ inverses
            places = patterns.levels[:, :, None], patterns.levels[:, None, :]
            np.add.at(by_level, places, patterns.cells[:, None, None] * inverses - explained)
        by_axis = log_determinant(table, self._links)[1]
        for axis in range(len(table.T)):
            by_axis[:, axis] += np.sum(by_kind * kind_values(table, axis), axis=1)
        return by_level, by_axis.ravel()

    def _find_patterns(self, fields: Fields) -> np.ndarray:
        """Returns where each field's inverse covariance starts among those of all patterns."""
        self._patterns: list[_Patterns] = []
        offsets, start = np.zeros(len(fields.widths), np.intp), 0
        for width in np.flatnonzero(np.bincount(fields.widths)).tolist():
            chosen = fields.widths == width
            levels = fields.layer_levels[chosen[fields.layer_fields]].reshape(-1, width)
            levels, which = np.unique(levels, axis=0 if width > 1 else None, return_inverse=True)
            offsets[chosen] = start + which.ravel() * width**2
            span = slice(start, start := start + len(levels) * width**2)
            cells = np.bincount(which.ravel(), fields.cells[chosen])
            self._patterns.append(_Patterns(levels.reshape(-1, width), cells, span))
        return offsets


def _expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, each element's run and its place within the run."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
