"""Prediction error variances, ``var(u) - cov(u, y) P cov(y, u)``, for any levels or markers."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gpmm.solvers.reml.relations import Markers
from gpmm.solvers.solution import ValuePart

if TYPE_CHECKING:
    from gpmm.solvers.reml.projection import ProjectedState

PATIENCE = 60  # seconds of work that are done without being forced
_BATCH_CELLS = 2**23
_KEPT_CELLS = 2**25


def batches(count: int, height: int) -> Iterator[tuple[int, int]]:
    """The starts and stops of runs of columns that are small enough to hold."""
    width = max(16, _BATCH_CELLS // max(1, height))
    return ((start, min(start + width, count)) for start in range(0, count, width))


def levels_in(value: ValuePart, column: int) -> np.ndarray:
    return value.levels if value.levels.ndim == 1 else value.levels[:, column]


def value_variances(
    state: "ProjectedState", values: Sequence[ValuePart], force: bool
) -> np.ndarray | None:
    count, n_groups = len(values[0].levels), len(values[0].groups)
    merged = _by_relation(state, values)
    height = sum(state.components[same[0].term].n_recorded for same in merged)
    if not force and _seconds(state, height, count) * n_groups > PATIENCE:
        return None

    def cross(start: int, stop: int, column: int) -> np.ndarray:
        pieces = []
        for first, *_ in merged:
            levels, rhos = levels_in(first, column)[start:stop], state.parameters.autocorrelations
            relation = state.components[first.term].relation
            pieces.append(relation.cross(np.maximum(levels, 0), rhos[first.term]) * (levels >= 0))
        return np.vstack(pieces)

    alike = all(value.levels.ndim == 1 for value in values)
    crossed = cache(cross) if alike and height * count <= _KEPT_CELLS else cross
    longest = max(state.components[value.term].relation.n_levels for value in values)
    result = np.zeros((count, n_groups))
    for column in range(n_groups):
        loads = [sum(_loads(state, value, column) for value in same) for same in merged]
        explained = _explainer(state, sparse.hstack(loads, format="csr"), count)
        for value in values:
            levels, relation = levels_in(value, column), state.components[value.term].relation
            own = group_variance(state, value, column) * relation.diagonal()[levels]
            result[:, column] += np.where(levels >= 0, own, 0)
        for start, stop in batches(count, max(longest, state.design.n_records)):
            result[start:stop, column] -= explained(crossed(start, stop, 0 if alike else column))
    return np.maximum(result, 0)


def marker_variances(state: "ProjectedState", term: int, force: bool) -> np.ndarray | None:
    component, covariance = state.components[term], state.parameters.covariances[term]
    assert isinstance(component.relation, Markers)
    genotypes, count = component.relation.basis.genotypes, component.relation.basis.n_markers
    if not force and _seconds(state, component.n_recorded, count) * component.n_groups > PATIENCE:
        return None
    result = np.tile(covariance.diagonal(), (count, component.n_groups // len(covariance)))
    for group in range(component.n_groups):
        explained = _explainer(state, component.loads(covariance, group), count)
        for start, stop in batches(count, component.n_records):
            dosages = genotypes.centred(component.relation.recorded, slice(start, stop))
            result[start:stop, group] -= explained(dosages)
    return np.maximum(result, 0)


def total_variances(state: "ProjectedState", values: Sequence[ValuePart]) -> np.ndarray:
    n_groups = len(values[0].groups)
    prior, cross = np.zeros(n_groups), np.zeros((state.design.n_records, n_groups))
    for value in values:
        relation = state.components[value.term].relation
        table = value.levels.reshape(len(value.levels), -1)
        counts = np.column_stack(
            [np.bincount(levels[levels >= 0], minlength=relation.n_levels) for levels in table.T]
        ).astype(float)
        related = relation.full_times(counts, state.parameters.autocorrelations[value.term])
        for column in range(n_groups):
            own = column % table.shape[1]
            prior[column] += group_variance(state, value, column) * counts[:, own] @ related[:, own]
            cross[:, column] += _loads(state, value, column) @ related[relation.recorded, own]
    return np.maximum(prior - state.quadratics(cross), 0)


def _by_relation(state: "ProjectedState", values: Sequence[ValuePart]) -> list[list[ValuePart]]:
    """Terms such as ``snp`` and ``snp:env`` share their covariances with the recorded levels."""
    merged: dict[tuple[int, bytes], list[ValuePart]] = {}
    for value in values:
        relation = state.components[value.term].relation
        key = (value.term if relation.n_axes else id(relation), value.levels.tobytes())
        merged.setdefault(key, []).append(value)
    return list(merged.values())


def _loads(state: "ProjectedState", value: ValuePart, column: int) -> sparse.csr_array:
    covariance = state.parameters.covariances[value.term]
    return state.components[value.term].loads(covariance, int(value.groups[column]))


def group_variance(state: "ProjectedState", value: ValuePart, column: int) -> float:
    covariance = state.parameters.covariances[value.term]
    return covariance.diagonal()[value.groups[column] % len(covariance)]


def _worth_reducing(state: "ProjectedState", height: int, count: int) -> bool:
    return count > 2 * height and height * state.design.n_records <= 4 * _KEPT_CELLS


def _seconds(state: "ProjectedState", height: int, count: int) -> float:
    if _worth_reducing(state, height, count):
        return 2 * height * state.seconds_per_column + count * height**2 / 2e10
    return count * state.seconds_per_column


def _explainer(
    state: "ProjectedState", loads: sparse.csr_array, count: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The diagonal of ``B' loads' P loads B``, for batches ``B`` of ``count`` columns in all."""
    if not _worth_reducing(state, loads.shape[1], count):
        return lambda cross: state.quadratics(loads @ cross)
    reduced = state.gram(loads.toarray())
    return lambda cross: np.einsum("ij,ij->j", cross, reduced @ cross)
