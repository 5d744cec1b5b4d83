"""Fixed effects split into each trait's own columns and the few that traits share."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpmm.design import Design
from gpmm.linalg.least_squares import LeastSquares
from gpmm.solvers.traits.table import TraitTable

_NEGLIGIBLE = 1e-9  # of a column's largest entry: what rounding leaves after a projection


@dataclass(frozen=True, eq=False)
class Pattern:
    """Traits that are recorded on the same rows and have the same (rows, p) fixed matrix.

    ``columns`` is (traits, p): the working column that each column of ``matrix`` stands for.
    """

    rows: np.ndarray
    matrix: np.ndarray
    traits: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The fixed matrix in working columns: the traits' own first, then the shared ones.

    Attributes
    ----------
    shared : (shared columns, traits, rows) array, orthogonal to the traits' own columns
    transform : (p, p) sparse array that turns working coefficients into the design's
    centred : (traits, rows) responses less their least-squares fit; zero if missing
    offsets : (p,) working coefficients of that fit
    scales : (traits,) standard deviations of ``centred``
    uninformed : (traits,) whether nothing is left of a trait, so that its scale is borrowed
    """

    patterns: tuple[Pattern, ...]
    shared: np.ndarray
    transform: sparse.csr_array
    centred: np.ndarray
    offsets: np.ndarray
    scales: np.ndarray
    uninformed: np.ndarray

    @classmethod
    def of(cls, design: Design, table: TraitTable) -> "FixedEffects":
        own, owners, shared, transform = _separate(sparse.csc_array(design.fixed), table.traits)
        patterns = _patterns(own, owners, table)
        centred, offsets = table.arrange(design.response), np.zeros(design.fixed.shape[1])
        sizes = np.maximum(centred.max(axis=1), -centred.min(axis=1))
        freedom = np.zeros(table.shape[0])
        for pattern in patterns:
            cells = np.ix_(pattern.traits, pattern.rows)
            values, (basis, triangle) = centred[cells], np.linalg.qr(pattern.matrix)
            for _ in range(2):  # the second pass removes what rounding leaves of a mean of 1e9
                scores = values @ basis
                values -= scores @ basis.T
                offsets[pattern.columns] += np.linalg.solve(triangle, scores.T).T
            centred[cells] = values
            freedom[pattern.traits] = len(pattern.rows) - basis.shape[1]
        tables = np.array([table.arrange(column) for column in shared.T])
        tables = tables.reshape(-1, *table.shape)
        scales, uninformed = _scales(centred, freedom, sizes)
        for _ in range(2 if len(tables) else 0):  # the first weights can be far off
            coefficients = _weighted_fit(tables, centred, scales**2)
            centred -= np.tensordot(coefficients, tables, 1)
            offsets[-len(tables) :] += coefficients
            scales, uninformed = _scales(centred, freedom, sizes)
        centred[uninformed] = 0
        return cls(patterns, tables, transform, centred, offsets, scales, uninformed)

    @staticmethod
    def count_shared(design: Design) -> int:
        """An upper bound on the number of shared columns."""
        owners = _owners(sparse.csc_array(design.fixed), design.residual.groups)
        return int(np.count_nonzero(owners < 0))

    def warnings(self) -> tuple[str, ...]:
        """A sentence about the traits that say nothing of their variances, if there are any."""
        if not (count := np.count_nonzero(self.uninformed)):
            return ()
        return (
            f"{count:,} of the {len(self.scales):,} traits or environments have no variation left "
            "after their fixed effects. Their variances are flagged as not informed by the data.",
        )

    def least_squares(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The design's coefficients, by a weighted fit to what is left of ``centred``."""
        working = np.zeros(len(self.offsets))
        for pattern in self.patterns:
            basis, triangle = np.linalg.qr(pattern.matrix)
            scores = values[pattern.traits].take(pattern.rows, axis=1) @ basis
            working[pattern.columns] = np.linalg.solve(triangle, scores.T).T
        working[len(working) - len(self.shared) :] = _weighted_fit(self.shared, values, variances)
        return self.coefficients(working)

    def coefficients(self, working: np.ndarray) -> np.ndarray:
        """The design's coefficients from (..., p) working coefficients of ``centred``."""
        return (self.transform @ (working + self.offsets).T).T


def _scales(
    centred: np.ndarray, freedom: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The traits' standard deviations, and which are mere rounding beside their ``sizes``."""
    scales = np.sqrt(np.einsum("ij,ij->i", centred, centred) / np.maximum(freedom, 1))
    uninformed = (freedom < 1) | (scales <= 1e-13 * sizes)
    scales[uninformed] = 1 if uninformed.all() else np.median(scales[~uninformed])
    return scales, uninformed


def _weighted_fit(columns: np.ndarray, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The coefficients of (s, traits, rows) columns for values of (traits,) variances."""
    weighted = columns / variances[:, None]
    gram = np.tensordot(weighted, columns, ((1, 2), (1, 2)))
    return np.linalg.solve(gram, np.tensordot(weighted, values, 2))


def _owners(matrix: sparse.csc_array, traits: np.ndarray) -> np.ndarray:
    """For each column, the only trait in which it has entries, or -1."""
    if not matrix.shape[1]:
        return np.zeros(0, dtype=int)
    entries, starts = traits[matrix.indices], matrix.indptr[:-1]
    lowest = np.minimum.reduceat(entries, starts).astype(int)
    return np.where(lowest == np.maximum.reduceat(entries, starts), lowest, -1)


def _separate(
    matrix: sparse.csc_array, traits: np.ndarray
) -> tuple[sparse.csc_array, np.ndarray, np.ndarray, sparse.csr_array]:
    """Own columns, their traits, the (records, s) shared columns, and the change of basis.

    A column can look shared without being so. The intercept of ``~ env``, once the other
    environments' columns are projected out of it, belongs to the first environment.
    """
    transform, projected = sparse.eye_array(matrix.shape[1], format="csc"), -1
    while True:
        owners = _owners(matrix, traits)
        order, count = np.argsort(owners < 0, kind="stable"), int(np.sum(owners >= 0))
        if count < len(owners):
            matrix, transform, owners = matrix[:, order], transform[:, order], owners[order]
        own = matrix if count == len(owners) else matrix[:, :count]
        shared = matrix[:, count:].toarray()
        if count in (len(owners), projected):
            return own, owners[:count], shared, sparse.csr_array(transform)
        explained, left = LeastSquares(sparse.csr_array(own)).split(shared)
        left[np.abs(left) < _NEGLIGIBLE * np.abs(left).max(axis=0)] = 0
        moved = transform[:, count:] - transform[:, :count] @ sparse.csc_array(explained)
        transform = sparse.hstack([transform[:, :count], moved], format="csc")
        matrix, projected = sparse.hstack([own, sparse.csc_array(left)], format="csc"), count


def _patterns(own: sparse.csc_array, owners: np.ndarray, table: TraitTable) -> tuple[Pattern, ...]:
    order = np.argsort(owners, kind="stable")
    bounds = np.searchsorted(owners[order], np.arange(table.shape[0] + 1))
    found: dict[tuple[bytes, bytes], tuple[np.ndarray, np.ndarray, list, list]] = {}
    for trait, recorded in enumerate(table.arrange(True)):
        columns = order[bounds[trait] : bounds[trait + 1]]
        matrix = np.zeros((table.shape[1], len(columns)))
        for slot, column in enumerate(columns):
            entries = slice(own.indptr[column], own.indptr[column + 1])
            matrix[table.rows[own.indices[entries]], slot] = own.data[entries]
        key = (recorded.tobytes(), matrix.tobytes())
        if key not in found:
            found[key] = (np.flatnonzero(recorded), matrix[recorded], [], [])
        found[key][2].append(trait)
        found[key][3].append(columns)
    return tuple(
        Pattern(rows, matrix, np.array(traits), np.array(columns))
        for rows, matrix, traits, columns in found.values()
    )
