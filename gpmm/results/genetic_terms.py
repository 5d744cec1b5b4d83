"""Which terms are genetic, and the individuals and groups over which they are summed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpmm.design.coding import INTERCEPT
from gpmm.design.encoding import Encoding, TermEncoding
from gpmm.design.levels import Levels
from gpmm.errors import ModelError
from gpmm.genetics.labels import as_labels
from gpmm.results.frames import single
from gpmm.solvers import ValuePart

_RELATED = ("markers", "kernel", "pedigree")


@dataclass(frozen=True, eq=False)
class GeneticGrid:
    """Individuals by environments or traits, and each term's place in that grid."""

    individuals: Levels
    groups: Levels
    parts: tuple[ValuePart, ...]


def genetic_terms(encoding: Encoding) -> tuple[str | None, list[int]]:
    """The individuals' column and its terms: those with markers or a kernel, or else plain ones."""
    usable = {
        number: term
        for number, term in enumerate(encoding.terms)
        if term.kind in (*_RELATED, "factor") and not term.spline and has_intercept(term)
    }
    id = encoding.id
    if id is None and len({term.levels.names for term in usable.values()}) == 1:
        names = next(iter(usable.values())).levels.names
        id = names[0] if len(names) == 1 else None
    own = [number for number, term in usable.items() if id in term.levels.names]
    return id, [number for number in own if usable[number].kind in _RELATED] or own


def require_genetic(encoding: Encoding, term: str | None = None) -> tuple[str, list[int]]:
    """As `genetic_terms`, or for one named term; an error where there are none."""
    id, terms = genetic_terms(encoding)
    if term is not None:
        terms = [encoding.find(term)]
        labels = encoding.components[terms[0]]
        if labels is encoding.residual or not has_intercept(labels):
            raise ModelError(f"{term!r} is not a random term with a value for each level.")
        id = id if id in labels.levels.names else labels.levels.names[-1]
    if id is None or not terms:
        raise ModelError(
            "The model has no genetic term: no snp, no vm(), and no random factor named by id=."
        )
    return id, terms


def has_intercept(term: TermEncoding) -> bool:
    return term.slopes is None or term.slopes.names[0] == INTERCEPT


def varying(term: TermEncoding, id: str | None) -> Levels:
    """The combinations of factors, other than the individual, by which a term's values differ."""
    groups = term.copies if term.slopes else term.groups
    names = [name for name in term.levels.names if name != id]
    return groups.cross(_distinct(term.levels, names)) if names else groups


def union(candidates: Sequence[Levels]) -> Levels:
    """The widest candidate, crossed with the factors that it lacks."""
    result = Levels.product([], [])
    for levels in sorted(candidates, key=lambda levels: (-len(levels.names), levels.names)):
        if names := [name for name in levels.names if name not in result.names]:
            result = result.cross(_distinct(levels, names))
    return result


def locate_groups(term: TermEncoding, groups: Levels) -> np.ndarray:
    """The term's column for each group; for slopes, that of the intercept."""
    if not term.slopes:
        return term.groups.locate(groups)
    copies = term.copies.locate(groups)
    return np.where(copies < 0, -1, copies * len(term.sides))


def genetic_grid(
    encoding: Encoding, id: str, terms: Sequence[int], ids: pd.Index | None = None
) -> GeneticGrid:
    """The grid for some individuals; by default for all that any of the terms knows."""
    chosen = [encoding.terms[number] for number in terms]
    individuals = single(id, _all_ids(chosen, id) if ids is None else ids)
    groups = union([varying(term, id) for term in chosen])
    parts = []
    for number, term in zip(terms, chosen, strict=True):
        if len(term.levels.names) == 1:
            levels = term.levels.locate(individuals)
        else:
            levels = term.levels.locate(individuals.cross(groups)).reshape(-1, len(groups))
        columns = locate_groups(term, groups)
        if (columns < 0).any():
            levels = np.where(columns < 0, -1, levels.reshape(len(individuals), -1))
        parts.append(ValuePart(number, levels, np.maximum(columns, 0)))
    return GeneticGrid(individuals, groups, tuple(parts))


def gather(values: np.ndarray, part: ValuePart) -> np.ndarray:
    """The (N, G) cells of a term's (levels, groups) values, zero where it has no level."""
    levels = part.levels.reshape(len(part.levels), -1)
    result = values[levels, part.groups]
    if (levels < 0).any():
        result = np.where(levels < 0, 0.0, result)
    return result


def _all_ids(terms: Sequence[TermEncoding], id: str) -> pd.Index:
    sets = [term.levels.factor(id)[1] for term in terms]
    if terms[0].kind == "factor":
        return sets[0]
    if len({ids.dtype for ids in sets}) > 1:
        sets = [pd.Index(as_labels(ids).tolist()) for ids in sets]
    return sets[0].append(sets[1:]).unique().sort_values()


def _distinct(levels: Levels, names: Sequence[str]) -> Levels:
    factors = [levels.factor(name) for name in names]
    codes = np.column_stack([codes for codes, _ in factors])
    if len(names) < len(levels.names):
        codes = np.unique(codes, axis=0)
    return Levels(tuple(names), tuple(labels for _, labels in factors), codes)
