"""Prediction error variances of sums of random effects, a batch of sums at a time."""

from collections.abc import Sequence

import numpy as np

from gpmm.linalg.tiles import length, split
from gpmm.solvers.reml.markers.layout import Layout
from gpmm.solvers.reml.markers.rotated import RotatedEquations
from gpmm.solvers.reml.markers.system import System
from gpmm.solvers.solution import ValuePart

_PATIENCE = 40.0  # seconds of work that need no forcing
_BATCH_CELLS = 1 << 22


def batches(count: int, size: int) -> list[slice]:
    """Splits sums that each have ``size`` coefficients."""
    return split(0, count, min(1024, max(64, _BATCH_CELLS // max(1, size))))


def absorbed_variances(system: System, variances: np.ndarray, force: bool) -> np.ndarray | None:
    """For the (markers, groups) effects of the absorbed term."""
    layout = system.layout
    assert layout.absorbed is not None
    n_markers, n_groups = layout.basis.n_markers, len(layout.parameters(layout.absorbed))
    if not force and _too_slow(system, variances, n_markers, n_groups, absorbed=True):
        return None
    result = np.empty((n_markers, n_groups))
    for span in batches(n_markers, layout.size + n_markers):
        outer = np.zeros((layout.size, length(span)))
        inner = np.eye(n_markers, length(span), -span.start, order="F")
        for group in range(n_groups):
            result[span, group] = _variances(system, variances, outer, inner, group)
    return result


def value_variances(
    system: System, variances: np.ndarray, parts: Sequence[ValuePart], force: bool
) -> np.ndarray | None:
    """For the (N, G) sums of some terms' values."""
    layout, shape = system.layout, (len(parts[0].levels), len(parts[0].groups))
    absorbed = any(part.term == layout.absorbed for part in parts)
    alike = all(part.levels.ndim == 1 and np.ptp(part.groups) == 0 for part in parts)
    n_columns = 1 if alike else shape[1]
    if not force and _too_slow(system, variances, shape[0], n_columns, absorbed):
        return None
    result = np.empty((shape[0], n_columns))
    for span in batches(shape[0], layout.size + layout.basis.n_markers):
        batch = _Batch(layout, parts, span)
        for column in range(n_columns):
            result[span, column] = _variances(system, variances, *batch.coefficients(column))
    return np.broadcast_to(result, shape).copy()


def total_variances(
    system: System, variances: np.ndarray, parts: Sequence[ValuePart]
) -> np.ndarray | None:
    """For the (G,) totals of those sums."""
    if system.seconds_until_factor(variances) > _PATIENCE:
        return None
    batch = _Batch(system.layout, parts, slice(None), totalled=True)
    columns = range(len(parts[0].groups))
    return np.concatenate([_variances(system, variances, *batch.coefficients(c)) for c in columns])


class _Batch:
    """The sums of some individuals, or their total, as coefficients of the effects."""

    def __init__(
        self, layout: Layout, parts: Sequence[ValuePart], span: slice, *, totalled: bool = False
    ) -> None:
        self.layout, self.parts, self.span, self.totalled = layout, parts, span, totalled
        self._read: tuple[np.ndarray, np.ndarray] | None = None

    def coefficients(self, column: int) -> tuple[np.ndarray, np.ndarray | None, int]:
        """Those of the unknowns (N, c), those of an absorbed group (markers, c), and that group."""
        layout, inner, absorbed_group = self.layout, None, 0
        count = 1 if self.totalled else length(self.span)
        outer = np.zeros((layout.size, count))
        for part in self.parts:
            levels, group = part.levels[self.span], int(part.groups[column])
            levels = levels if levels.ndim == 1 else levels[:, column]
            if group < 0:
                continue
            if part.term == layout.absorbed:
                inner, absorbed_group = self._dosages(levels), group
            elif part.term == layout.main:
                outer[: layout.n_main] += self._dosages(levels)
            else:
                start = layout.columns[part.term].start
                start += group * layout.design.terms[part.term].n_levels
                known = np.flatnonzero(levels >= 0)
                np.add.at(outer, (start + levels[known], known % count), 1)
        return outer, inner, absorbed_group

    def _dosages(self, levels: np.ndarray) -> np.ndarray:
        """Reads them once for all terms and environments that have the same individuals."""
        if self._read is None or not np.array_equal(self._read[0], levels):
            basis, known = self.layout.basis, levels >= 0
            dosages = np.zeros((1 if self.totalled else len(levels), basis.n_markers))
            if self.totalled:
                for block in basis.blocks(levels[known]):
                    dosages += block.sum(axis=0)
            elif known.any():
                dosages[known] = basis.genotypes.centred(levels[known])
            self._read = levels, dosages.T
        return self._read[1]


def _variances(
    system: System, variances: np.ndarray, outer: np.ndarray, inner: np.ndarray | None, group: int
) -> np.ndarray:
    layout, factor, equations = system.layout, system.factor(variances), system.equations
    stratum = np.flatnonzero(layout.groups == group)
    if inner is not None and len(stratum) and isinstance(equations, RotatedEquations):
        restated, beyond = equations.eliminate(int(stratum[0]), variances, outer, inner)
        return beyond + factor.quadratics(restated)
    beyond = np.zeros(outer.shape[1])
    if inner is not None and layout.absorbed is not None:  # an environment without records
        beyond = variances[layout.parameters(layout.absorbed)[group]] * (inner**2).sum(axis=0)
    return beyond + factor.quadratics(equations.runner.share(outer))


def _too_slow(
    system: System, variances: np.ndarray, count: int, n_groups: int, absorbed: bool
) -> bool:
    each, sent = float(system.layout.size) ** 2, system.layout.size
    if absorbed:
        each += system.planner.elimination_operations.mean()
        sent += system.layout.basis.n_markers
    seconds = system.seconds_for(count * n_groups * each, count * n_groups * sent)
    return seconds + system.seconds_until_factor(variances) > _PATIENCE
