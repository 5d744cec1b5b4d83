"""Records arranged as traits by rows. A trait is a level of the residual's structure."""

from dataclasses import dataclass

import numpy as np

from gpmm.design import Design, RandomTerm


@dataclass(frozen=True, eq=False)
class TraitTable:
    """Where each record lies in a (traits, rows) table.

    The records of a row have the same level of every term, and belong to one unit if the residual
    has units. Rows are sorted by their levels, whatever the order of the data.

    Attributes
    ----------
    traits, rows : (records,) positions in the table
    levels : for each term, (rows,) values of ``copy * n_levels + level``
    units : (rows,) units of the residual, or None
    """

    traits: np.ndarray
    rows: np.ndarray
    shape: tuple[int, int]
    levels: tuple[np.ndarray, ...]
    units: np.ndarray | None

    @classmethod
    def of(cls, design: Design) -> "TraitTable":
        """The table of a design that has no `table_obstacle`."""
        codes = _row_codes(design)
        used = np.flatnonzero(np.bincount(codes))
        levels = [_by_code(codes, _crossed_levels(term))[used] for term in design.terms]
        order = np.lexsort([used, *reversed(levels)])
        position = np.zeros(used[-1] + 1, dtype=np.int32)
        position[used[order]] = np.arange(len(used))
        return cls(
            traits=design.residual.groups,
            rows=position[codes],
            shape=(design.residual.structure.size, len(used)),
            levels=tuple(column[order] for column in levels),
            units=None if design.residual.units is None else used[order],
        )

    def arrange(self, values: np.ndarray | bool) -> np.ndarray:
        """The (traits, rows) table of (records,) values, with zero in the cells that have none."""
        table = np.zeros(self.shape, dtype=np.asarray(values).dtype)
        table[self.traits, self.rows] = values
        return table


def table_obstacle(design: Design) -> str | None:
    """Completes "cannot fit ..." for a design whose terms do not line up with the residual."""
    residual = design.residual
    for term in design.terms:
        size = term.structure.size
        if size != residual.structure.size or not np.array_equal(
            term.incidence.indices // term.n_levels % size, residual.groups
        ):
            return (
                f"the term {term.label!r} with the residual {residual.label!r}: their structures "
                "must be over the same factor"
            )
        if residual.units is not None:
            levels = _crossed_levels(term)
            if not np.array_equal(_by_code(residual.units, levels)[residual.units], levels):
                return (
                    f"the term {term.label!r}, whose level differs between records that share "
                    f"a residual in {residual.label!r}"
                )
    return None


def count_rows(design: Design) -> int:
    """The number of rows of a design's table."""
    return int(np.count_nonzero(np.bincount(_row_codes(design))))


def _crossed_levels(term: RandomTerm) -> np.ndarray:
    columns = term.incidence.indices
    levels = columns % term.n_levels
    if term.copies > 1:
        levels += columns // (term.n_levels * term.structure.size) * term.n_levels
    return levels


def _by_code(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each code, the value of one of its records."""
    result = np.zeros(codes.max() + 1, dtype=values.dtype)
    result[codes] = values
    return result


def _row_codes(design: Design) -> np.ndarray:
    """A small integer per record, equal for the records of one row."""
    if design.residual.units is not None:
        return design.residual.units
    codes = _crossed_levels(design.terms[0])
    for term in design.terms[1:]:
        pairs = codes.astype(np.int64) * (term.copies * term.n_levels) + _crossed_levels(term)
        codes = np.unique(pairs, return_inverse=True)[1]
    cells = design.residual.groups.astype(np.int64) * (int(codes.max()) + 1) + codes
    if cells.max() < 100 * len(cells):  # marking the cells is far quicker than sorting them
        taken = np.zeros(cells.max() + 1, dtype=bool)
        taken[cells] = True
        if np.count_nonzero(taken) == len(cells):
            return codes
    # Independent residuals allow replicates, which go to rows of their own.
    order = np.argsort(cells, kind="stable")
    repeated = np.r_[False, np.diff(cells[order]) == 0]
    steps = np.arange(len(cells))
    replicate = np.empty_like(steps)
    replicate[order] = steps - np.maximum.accumulate(np.where(repeated, 0, steps))
    counts = np.zeros(codes.max() + 1, dtype=np.int64)
    np.maximum.at(counts, codes, replicate + 1)
    return (np.cumsum(counts) - counts)[codes] + replicate
