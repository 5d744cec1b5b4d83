"""The spectral form, for records that fill a table of individuals by sides, or nearly.

Then ``V = K (x) A + I (x) B``. The eigenvectors of ``K``, and those of ``A`` relative to ``B``,
make it diagonal. An empty cell gets a fixed effect of its own, which leaves the restricted
likelihood unchanged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from gpmm.design import Design
from gpmm.errors import ModelError
from gpmm.linalg.eigenbasis import Eigenbasis
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml import costs
from gpmm.solvers.reml.form import Form, Point
from gpmm.solvers.reml.memo import remembered
from gpmm.solvers.reml.parts import Part, parts_of
from gpmm.solvers.reml.projection import ProjectedState, Traces, WhitenedState
from gpmm.solvers.reml.relations import Grid, Independent, Relation

_MOST_COLUMNS = 2000


@dataclass(frozen=True, eq=False)
class Table:
    """Each record's individual and column, and what the columns are to each part.

    Attributes
    ----------
    roots : (individuals,) the square root of each individual's weight
    sides : for each part, the (columns,) side of each column
    sets : for each part, the (columns,) labels that agree where columns are correlated
    """

    relation: Relation
    individuals: np.ndarray
    columns: np.ndarray
    roots: np.ndarray
    sides: list[np.ndarray]
    sets: list[np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.roots), len(self.sides[0])


def table_of(design: Design) -> Table | None:
    """None unless the terms have one known covariance, and the others nest in its levels."""
    return remembered(design, "table", lambda: _table_of(parts_of(design)))


def _table_of(parts: tuple[Part, ...]) -> Table | None:
    related = [part for part in parts if not isinstance(part.relation, Independent)]
    if len({part.relation for part in related}) != 1 or isinstance(related[0].relation, Grid):
        return None
    if not all(part.one_per_record and np.all(part.values == 1) for part in parts[:-1]):
        return None
    individuals, count = related[0].levels, related[0].n_recorded
    roots = np.ones(count)
    roots[individuals] = 1 / parts[-1].values
    if (
        any(not np.array_equal(part.levels, individuals) for part in related)
        or not np.array_equal(roots[individuals], 1 / parts[-1].values)
        or (np.any(roots != 1) and len(related) < len(parts) - 1)
    ):
        return None
    columns = _columns(parts, individuals)
    if (width := int(columns.max()) + 1) > _MOST_COLUMNS:
        return None
    example = np.zeros(width, np.intp)
    example[columns] = np.arange(len(columns))
    sets = []
    for part in parts:
        own = part.groups[example] // part.width
        if part not in related and (own := _nested_sets(part, individuals, columns)) is None:
            return None
        sets.append(own)
    sides = [part.sides[example] for part in parts]
    return Table(related[0].relation, individuals, columns, roots, sides, sets)


def _columns(parts: tuple[Part, ...], individuals: np.ndarray) -> np.ndarray:
    """A column is a group of every part, and the number of the replicate within it."""
    kinds = np.zeros_like(individuals)
    for part in parts:
        kinds = np.unique(kinds * part.n_groups + part.groups, return_inverse=True)[1]
    cells = kinds * (individuals.max() + 1) + individuals
    order = np.argsort(cells, kind="stable")
    replicates = np.empty_like(order)
    replicates[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.unique(kinds * len(order) + replicates, return_inverse=True)[1]


def _nested_sets(part: Part, individuals: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Labels of columns such that a part's slots are exactly the individuals by labels."""
    slots = part.slots[2]
    owners = np.zeros(slots.max() + 1, np.intp)
    owners[slots] = individuals
    if not np.array_equal(owners[slots], individuals):
        return None
    members = sparse.csr_array((np.ones(len(slots)), (columns, slots)))
    count, sets = connected_components(members @ members.T, directed=False)
    return sets if len(np.unique(individuals * count + sets[columns])) == len(owners) else None


class SpectralForm(Form):
    """After one eigendecomposition, an evaluation is linear in the number of records."""

    name = "spectral"

    def __init__(self, design: Design, context: Context) -> None:
        if (table := table_of(design)) is None:
            raise ModelError("The spectral form needs one kernel, within which all else nests.")
        self.design, self.table, self.parts = design, table, parts_of(design)
        (count, width), n_fixed = table.shape, design.fixed.shape[1]
        empty = np.ones(table.shape, bool)
        empty[table.individuals, table.columns] = False
        rows, columns = np.nonzero(empty)
        kernel = table.relation.among(()) * table.roots
        kernel *= table.roots[:, None]
        self.basis = Eigenbasis(kernel, width * (n_fixed + 2) + len(rows))
        self.values = np.maximum(self.basis.values, 0)
        self.response = self.rotate(design.response[:, None])
        self.fixed = np.zeros((count, width, n_fixed + len(rows)))
        self.fixed[:, :, :n_fixed] = self.rotate(design.fixed.toarray())
        selector = np.equal.outer(np.arange(count), rows).astype(float)
        self.fixed[:, columns, n_fixed + np.arange(len(rows))] = self.basis.rotate(selector)

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost | None:
        if (table := table_of(design)) is None:
            return None
        count, width = map(float, table.shape)
        cells, kernel = count * width, costs.kernel_cost(parts_of(design))
        p = design.fixed.shape[1] + cells - design.n_records
        flops = 6 * count**3 + 2 * count * cells * design.fixed.shape[1]
        setup = Cost(kernel.seconds + flops / costs.FLOPS, kernel.memory + 32 * count**2)
        each = (cells * (2 * p**2 + 4 * p * width) + 30 * width**3) / costs.FLOPS
        evaluation = Cost(
            each + (4 * cells * p + 2 * cells * width) / costs.ELEMENTS + 5e-4,
            8 * (cells * (4 * p + width + 5 * costs.count_parameters(design)) + 3 * p**2),
        )
        variate = cells * ((4 * width + 4 * p) / costs.FLOPS + 6 / costs.ELEMENTS)
        return costs.whole_fit(design, setup, evaluation, variate)

    def rotate(self, values: np.ndarray) -> np.ndarray:
        """(records, c) values as an (eigenvectors, columns, c) array."""
        table = self.table
        cells = np.zeros((*table.shape, values.shape[1]))
        cells[table.individuals, table.columns] = values * table.roots[table.individuals, None]
        return self.basis.rotate(cells.reshape(len(cells), -1)).reshape(cells.shape)

    def evaluate(self, point: Point) -> ProjectedState:
        return _SpectralState(self, point)


class _SpectralState(WhitenedState):
    def __init__(self, form: SpectralForm, point: Point) -> None:
        super().__init__(form.design, form.parts, point)
        self.form, table = form, form.table
        count, width = table.shape
        flops = 2 * (count + width) + 4 * form.fixed.shape[2]
        self.seconds_per_column = count * width * (flops / costs.FLOPS + 6 / costs.ELEMENTS)
        related, independent = np.zeros((2, width, width))
        for part, covariance, sides, sets in zip(
            self.parts, point.covariances, table.sides, table.sets, strict=True
        ):
            total = related if part.relation is table.relation else independent
            total += covariance[np.ix_(sides, sides)] * (sets[:, None] == sets)
        # Relative to the sum, which stays well conditioned when the residual all but vanishes.
        typical = form.values.mean() or 1.0
        root = np.linalg.cholesky(independent + typical * related)
        inverse = solve_triangular(root, np.eye(width), lower=True)
        self._mixing = np.linalg.eigh(inverse @ independent @ inverse.T)[1].T @ inverse
        slopes, levels = (
            np.sum(self._mixing @ m * self._mixing, 1) for m in (related, independent)
        )
        if not np.all(levels > 0):
            raise np.linalg.LinAlgError("The residual covariance is not positive definite.")
        self._scales = (form.values[:, None] * np.maximum(slopes, 0) + levels)[:, :, None] ** -0.5
        determinant = 2 * (count * np.log(root.diagonal()).sum() - np.log(self._scales).sum())
        determinant -= 2 * np.log(table.roots[table.individuals]).sum()
        self.regress(self._mix(form.fixed), self._mix(form.response)[:, 0], determinant)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self._mix(self.form.rotate(values))

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        table = self.form.table
        cells = self.form.basis.restore(self._unmix(values)) * table.roots[:, None]
        return cells[table.individuals, table.columns]

    def variate_products(self, mixtures: sparse.sparray) -> tuple[np.ndarray, np.ndarray]:
        """Along the eigenvectors, where the kernel is its eigenvalues and nothing is rotated."""
        table, plain = self.form.table, self._unmix(self._remainder)
        scaled, start = self.form.values[:, None] * plain, 0
        variates = np.zeros((mixtures.shape[1], *table.shape))
        for part, sides, sets in zip(self.parts, table.sides, table.sets, strict=True):
            stop = start + len(part.structure.entries[0])
            own, start = mixtures[start:stop].toarray(), stop
            source = scaled if part.relation is table.relation else plain
            linked = sets[:, None] == sets
            for number in np.flatnonzero(own.any(axis=0)):
                change = part.structure.from_entries(own[:, number])
                variates[number] += source @ (change[np.ix_(sides, sides)] * linked)
        remainders = self._remainders(self._mix(variates.transpose(1, 2, 0)))
        quadratics = self._by_entry(self._by_side(plain.T @ scaled, plain.T @ plain))
        return quadratics, remainders.T @ remainders

    def traces(self) -> list[Traces]:
        table, values = self.form.table, self.form.values
        absorbed = self.orthonormal.reshape(*table.shape, self.orthonormal.shape[1])
        blocks = np.eye(table.shape[1]) - absorbed @ absorbed.swapaxes(1, 2)  # of P, once scaled
        blocks *= self._scales * self._scales.swapaxes(1, 2)
        related, independent = (
            self._mixing.T @ np.tensordot(weights, blocks, 1) @ self._mixing
            for weights in (values, np.ones(len(values)))
        )
        return self._by_side(related, independent)

    def _by_side(self, related: np.ndarray, independent: np.ndarray) -> list[Traces]:
        """For each part, the sums by its sides of one of two (columns, columns) matrices."""
        table, result = self.form.table, []
        for part, sides, sets in zip(self.parts, table.sides, table.sets, strict=True):
            total = related if part.relation is table.relation else independent
            members = np.eye(part.structure.size)[sides]
            result.append((members.T @ (total * (sets[:, None] == sets)) @ members, np.zeros(0)))
        return result

    def _mix(self, rotated: np.ndarray) -> np.ndarray:
        mixed = self._mixing @ rotated
        mixed *= self._scales
        return mixed.reshape(self._scales.size, rotated.shape[2])

    def _unmix(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_mix` on one vector, as an (eigenvectors, columns) array."""
        return values.reshape(self.form.table.shape) * self._scales[:, :, 0] @ self._mixing
