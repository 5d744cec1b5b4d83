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
from gpmm.solvers.reml.components import VarianceComponent, components_of
from gpmm.solvers.reml.form import Form, VarianceParameters
from gpmm.solvers.reml.memo import remembered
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
    structure_levels: list[np.ndarray]
    blocks: list[np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.roots), len(self.structure_levels[0])


def table_of(design: Design) -> Table | None:
    """None unless the terms have one known covariance, and the others nest in its levels."""
    return remembered(design, "table", lambda: _table_of(components_of(design)))


def _table_of(components: tuple[VarianceComponent, ...]) -> Table | None:
    related = [
        component for component in components if not isinstance(component.relation, Independent)
    ]
    if len({component.relation for component in related}) != 1 or isinstance(
        related[0].relation, Grid
    ):
        return None
    if not all(
        component.one_per_record and np.all(component.values == 1) for component in components[:-1]
    ):
        return None
    individuals, count = related[0].levels, related[0].n_recorded
    roots = np.ones(count)
    roots[individuals] = 1 / components[-1].values
    if (
        any(not np.array_equal(component.levels, individuals) for component in related)
        or not np.array_equal(roots[individuals], 1 / components[-1].values)
        or (np.any(roots != 1) and len(related) < len(components) - 1)
    ):
        return None
    columns = _columns(components, individuals)
    if (width := int(columns.max()) + 1) > _MOST_COLUMNS:
        return None
    example = np.zeros(width, np.intp)
    example[columns] = np.arange(len(columns))
    blocks = []
    for component in components:
        own = component.groups[example] // component.width
        if (
            component not in related
            and (own := _nested_blocks(component, individuals, columns)) is None
        ):
            return None
        blocks.append(own)
    structure_levels = [component.structure_levels[example] for component in components]
    return Table(related[0].relation, individuals, columns, roots, structure_levels, blocks)


def _columns(components: tuple[VarianceComponent, ...], individuals: np.ndarray) -> np.ndarray:
    """A column is a group of every part, and the number of the replicate within it."""
    kinds = np.zeros_like(individuals)
    for component in components:
        kinds = np.unique(kinds * component.n_groups + component.groups, return_inverse=True)[1]
    cells = kinds * (individuals.max() + 1) + individuals
    order = np.argsort(cells, kind="stable")
    replicates = np.empty_like(order)
    replicates[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.unique(kinds * len(order) + replicates, return_inverse=True)[1]


def _nested_blocks(
    component: VarianceComponent, individuals: np.ndarray, columns: np.ndarray
) -> np.ndarray | None:
    """Labels of columns such that a part's slots are exactly the individuals by labels."""
    equation_numbers = component.equation_numbers[2]
    owners = np.zeros(equation_numbers.max() + 1, np.intp)
    owners[equation_numbers] = individuals
    if not np.array_equal(owners[equation_numbers], individuals):
        return None
    members = sparse.csr_array((np.ones(len(equation_numbers)), (columns, equation_numbers)))
    count, blocks = connected_components(members @ members.T, directed=False)
    return blocks if len(np.unique(individuals * count + blocks[columns])) == len(owners) else None


class SpectralForm(Form):
    """After one eigendecomposition, an evaluation is linear in the number of records."""

    name = "spectral"

    def __init__(self, design: Design, context: Context, reml: bool = True) -> None:
        super().__init__(design, context, reml)
        if (table := table_of(design)) is None:
            raise ModelError("The spectral form needs one kernel, within which all else nests.")
        self.table = table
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
        self.fixed[:, :, len(rows) :] = self.rotate(design.fixed.toarray())
        selector = np.equal.outer(np.arange(count), rows).astype(float)
        self.fixed[:, columns, np.arange(len(rows))] = self.basis.rotate(selector)

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost | None:
        if (table := table_of(design)) is None:
            return None
        count, width = map(float, table.shape)
        cells, kernel = count * width, costs.kernel_cost(components_of(design))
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

    def evaluate(self, parameters: VarianceParameters) -> ProjectedState:
        return _SpectralState(self, parameters)


class _SpectralState(WhitenedState):
    def __init__(self, form: SpectralForm, parameters: VarianceParameters) -> None:
        super().__init__(form, parameters)
        self.form, table = form, form.table
        count, width = table.shape
        flops = 2 * (count + width) + 4 * form.fixed.shape[2]
        self.seconds_per_column = count * width * (flops / costs.FLOPS + 6 / costs.ELEMENTS)
        related, independent = np.zeros((2, width, width))
        for component, covariance, structure_levels, blocks in zip(
            self.components,
            parameters.covariances,
            table.structure_levels,
            table.blocks,
            strict=True,
        ):
            total = related if component.relation is table.relation else independent
            total += covariance[np.ix_(structure_levels, structure_levels)] * (
                blocks[:, None] == blocks
            )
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
        unmixed = self._unmix(values)
        cells = self.form.basis.restore(unmixed.reshape(len(unmixed), -1)) * table.roots[:, None]
        return cells.reshape(unmixed.shape)[table.individuals, table.columns]

    def variate_products(self, mixtures: sparse.sparray) -> tuple[np.ndarray, np.ndarray]:
        """Along the eigenvectors, where the kernel is its eigenvalues and nothing is rotated."""
        table, plain = self.form.table, self._unmix(self._remainder)[:, :, 0]
        scaled, start = self.form.values[:, None] * plain, 0
        variates = np.zeros((mixtures.shape[1], *table.shape))
        for component, structure_levels, blocks in zip(
            self.components, table.structure_levels, table.blocks, strict=True
        ):
            stop = start + len(component.structure.entries[0])
            own, start = mixtures[start:stop].toarray(), stop
            source = scaled if component.relation is table.relation else plain
            linked = blocks[:, None] == blocks
            for number in np.flatnonzero(own.any(axis=0)):
                change = component.structure.from_entries(own[:, number])
                variates[number] += source @ (
                    change[np.ix_(structure_levels, structure_levels)] * linked
                )
        remainders = self._remainders(self._mix(variates.transpose(1, 2, 0)))
        quadratics = self._by_entry(self._by_structure(plain.T @ scaled, plain.T @ plain))
        return quadratics, remainders.T @ remainders

    def traces(self) -> list[Traces]:
        table, values = self.form.table, self.form.values
        absorbed = self.restricting.reshape(*table.shape, self.restricting.shape[1])
        blocks = np.eye(table.shape[1]) - absorbed @ absorbed.swapaxes(1, 2)  # of P, once scaled
        blocks *= self._scales * self._scales.swapaxes(1, 2)
        related, independent = (
            self._mixing.T @ np.tensordot(weights, blocks, 1) @ self._mixing
            for weights in (values, np.ones(len(values)))
        )
        return self._by_structure(related, independent)

    def _by_structure(self, related: np.ndarray, independent: np.ndarray) -> list[Traces]:
        """For each part, the sums by its sides of one of two (columns, columns) matrices."""
        table, result = self.form.table, []
        for component, structure_levels, blocks in zip(
            self.components, table.structure_levels, table.blocks, strict=True
        ):
            total = related if component.relation is table.relation else independent
            members = np.eye(component.structure.size)[structure_levels]
            result.append(
                (members.T @ (total * (blocks[:, None] == blocks)) @ members, np.zeros(0))
            )
        return result

    def _mix(self, rotated: np.ndarray) -> np.ndarray:
        mixed = self._mixing @ rotated
        mixed *= self._scales
        return mixed.reshape(self._scales.size, rotated.shape[2])

    def _unmix(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_mix`."""
        return self._mixing.T @ (values.reshape(*self.form.table.shape, -1) * self._scales)
