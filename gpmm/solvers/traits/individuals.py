"""The individuals of a table of traits, and each term's kinship among them.

A trait is a level of the residual's structure. An individual's records have the same levels of
every term, and one residual unit if there are units. Replicates count as further individuals.
"""

import operator
from functools import reduce

import numpy as np
from scipy import sparse

from gpmm.design import Design, RandomTerm
from gpmm.linalg.cells import Cells
from gpmm.linalg.eigenbasis import Eigenbasis


class Kinship:
    """A term's covariance ``K`` among individuals, scaled so that their values vary by one.

    Parameters
    ----------
    records : (individuals,) one record of each

    Attributes
    ----------
    levels, recorded : the levels that have records, and the relationship among them
    incidences : for each copy of the term, a sparse (individuals, those levels) array
    scale : the kinship scale taken out; a variance on ``K`` divided by it is the term's own
    """

    def __init__(self, term: RandomTerm, records: np.ndarray) -> None:
        self.term, rows = term, _across_traits(term, term.incidence[records])
        self.levels = np.unique(rows.indices % term.n_levels)
        self.incidences = [
            rows[:, copy * term.n_levels + self.levels] for copy in range(term.copies)
        ]
        self.recorded = term.relationship.among(self.levels)
        scale = term.relationship.scale(self.levels) * (rows.data @ rows.data) / len(records)
        self.scale = scale if scale > 0 else 1.0

    def matrix(self) -> np.ndarray:
        block = self.recorded.block(np.arange(len(self.levels)))
        block /= self.scale
        return reduce(operator.iadd, (rows @ (rows @ block).T for rows in self.incidences))

    def effects(self, weights: np.ndarray) -> np.ndarray:
        """The (effects, copies * T) expected effects, if the values are ``K`` times weights."""
        parts = [self.recorded.effects(rows.T / self.scale @ weights) for rows in self.incidences]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def effects_of(self, values: np.ndarray, basis: Eigenbasis) -> np.ndarray:
        """The `effects` that give (T, individuals) values along the eigenvectors of ``K``."""
        positive = basis.positive
        return self.effects(
            basis.vectors[:, positive] @ (values[:, positive] / basis.values[positive]).T
        )


def is_flat(eigenvalues: np.ndarray) -> bool:
    """Whether a kinship, but for one direction, is a multiple of the identity, so that no data can
    tell its variance from the residual's."""
    return len(eigenvalues) < 3 or min(np.ptp(eigenvalues[1:]), np.ptp(eigenvalues[:-1])) < 1e-9


def arrange(design: Design) -> tuple[Cells, np.ndarray]:
    """The (traits, individuals) table of a design without `misalignment`, and a record of each.

    Individuals are sorted by their levels, whatever the order of the data.
    """
    residual, codes = design.residual, _individual_codes(design)
    used = np.flatnonzero(np.bincount(codes))
    records = _by_code(codes, np.arange(len(codes), dtype=np.int32))[used]
    order = np.lexsort([used, *(_level_codes(term)[records] for term in reversed(design.terms))])
    places = np.zeros(used[-1] + 1, dtype=np.int32)
    places[used[order]] = np.arange(len(used))
    return Cells(residual.groups, places[codes], residual.structure.size, len(used)), records[order]


def misalignment(design: Design) -> str | None:
    """Completes "cannot fit ..." for a design whose terms do not line up with the residual."""
    residual = design.residual
    for term in design.terms:
        size = term.structure.size
        traits = np.repeat(residual.groups, np.diff(term.incidence.indptr))
        if size != residual.structure.size or np.any(
            term.incidence.indices // term.n_levels % size != traits
        ):
            return (
                f"the term {term.label!r} with the residual {residual.label!r}: their structures "
                "must be over the same factor"
            )
        if residual.units is not None:
            levels = _level_codes(term)
            if not np.array_equal(_by_code(residual.units, levels)[residual.units], levels):
                return (
                    f"the term {term.label!r}, whose level differs between records that share "
                    f"a residual in {residual.label!r}"
                )
    return None


def count_individuals(design: Design) -> int:
    return int(np.count_nonzero(np.bincount(_individual_codes(design))))


def _across_traits(term: RandomTerm, rows: sparse.csr_array) -> sparse.csr_array:
    """Rows of a term's incidence, with the columns ``copy * n_levels + level``."""
    columns = rows.indices % term.n_levels
    if term.copies > 1:
        columns += rows.indices // (term.n_levels * term.structure.size) * term.n_levels
    shape = rows.shape[0], term.copies * term.n_levels
    return sparse.csr_array((rows.data, columns, rows.indptr), shape)


def _level_codes(term: RandomTerm) -> np.ndarray:
    """An integer per record, equal for records of the same levels, such as a cross's parents."""
    rows = _across_traits(term, term.incidence)
    if term.indicator:
        return rows.indices
    return np.unique(rows @ np.random.default_rng(0).random(rows.shape[1]), return_inverse=True)[1]


def _by_code(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each code, the value of one of its records."""
    result = np.zeros(codes.max() + 1, dtype=values.dtype)
    result[codes] = values
    return result


def _individual_codes(design: Design) -> np.ndarray:
    """A small integer per record, equal for the records of one individual."""
    residual = design.residual
    if residual.units is not None:
        return residual.units
    codes = _level_codes(design.terms[0])
    for term in design.terms[1:]:
        pairs = _level_codes(term).astype(np.int64) * (int(codes.max()) + 1) + codes
        codes = np.unique(pairs, return_inverse=True)[1]
    cells = Cells(residual.groups, codes, residual.structure.size, int(codes.max()) + 1)
    if not cells.replicates.any():
        return codes
    counts = np.zeros(cells.n_levels, dtype=np.int64)
    np.maximum.at(counts, codes, cells.replicates + 1)
    return (np.cumsum(counts) - counts)[codes] + cells.replicates
