"""A design's random terms and its residual in one shape, whose shares add up to ``V``."""

from collections.abc import Iterator

import numpy as np

from gpmm.design.model import Design, Residual
from gpmm.relationships import AutoregressiveGrid, Identity, Relationship
from gpmm.relationships.component import VarianceComponent
from gpmm.relationships.sparse import Sparse


def variance_components(design: Design) -> tuple[VarianceComponent, ...]:
    """The terms, then the residual. Terms with the same relationship share one kinship."""
    return (*_terms(design), _residual(design.residual))


def _terms(design: Design) -> Iterator[VarianceComponent]:
    shared: dict[int, tuple[np.ndarray, Relationship]] = {}
    for term in design.terms:
        whole, cells = term.relationship, term.incidence.tocoo()
        if id(whole) not in shared:
            seen = [own.incidence.indices for own in design.terms if own.relationship is whole]
            recorded = np.flatnonzero(np.bincount(np.concatenate(seen) % term.n_levels))
            shared[id(whole)] = recorded, whole.among(recorded)
        (recorded, kinship), place = shared[id(whole)], np.zeros(term.n_levels, np.intp)
        place[recorded] = np.arange(len(recorded))
        groups, levels = np.divmod(cells.col.astype(np.intp), term.n_levels)
        entries = cells.row.astype(np.intp), groups, place[levels], cells.data.astype(float)
        sizes, sections = (design.n_records, term.n_groups), np.zeros(term.structure.size, np.intp)
        yield VarianceComponent(
            term.structure, whole, recorded, kinship, *sizes, *entries, sections
        )


def _residual(residual: Residual) -> VarianceComponent:
    """Units are the levels, except in a field, where they are the copies and cells the levels."""
    count, size = len(residual.groups), residual.structure.size
    records, groups, copies = np.arange(count), residual.groups.astype(np.intp), 1
    values = residual.record_weights**-0.5
    units = None if residual.units is None else np.unique(residual.units, return_inverse=True)[1]
    whole: Relationship
    if residual.positions is None:
        levels = records if units is None else units
        recorded, known = np.arange(levels.max() + 1), residual.known
        whole = Identity(len(recorded)) if known is None else Sparse(known.matrix)
    else:
        shape = tuple((residual.positions.max(axis=0) + 1).tolist())
        cells = np.ravel_multi_index(tuple(residual.positions.T), shape)
        (recorded, levels), whole = np.unique(cells, return_inverse=True), AutoregressiveGrid(shape)
        if units is not None:
            groups, copies = units * size + groups, int(units.max()) + 1
    sections = np.zeros(size, np.intp) if residual.sections is None else residual.sections
    related, entries = (whole, recorded, whole.among(recorded)), (records, groups, levels, values)
    return VarianceComponent(residual.structure, *related, count, copies * size, *entries, sections)
