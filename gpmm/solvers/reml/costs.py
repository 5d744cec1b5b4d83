"""The pieces from which the forms estimate their cost."""

from collections.abc import Sequence

from gpmm.design import Design
from gpmm.solvers.base import Cost
from gpmm.solvers.reml.components import VarianceComponent
from gpmm.solvers.reml.relations import Known, Markers

# Speeds on two cores.
FLOPS = 5e10  # in large matrix products and factorisations
ELEMENTS = 4e8  # array elements that NumPy reads and writes in a second


def expected_evaluations(design: Design) -> int:
    """How many evaluations AI-REML typically takes."""
    free = [
        component.structure
        for component in design.components
        if not (component.given and component.given.held)
    ]
    if not all(structure.linear for structure in free):
        return 30
    if any(structure.correlated for structure in free):
        return 12
    return 7 if free else 1


def count_parameters(design: Design) -> float:
    free = [
        component
        for component in design.components
        if not (component.given and component.given.held)
    ]
    return float(sum(component.structure.n_parameters for component in free))


def optimiser_cost(design: Design) -> Cost:
    """Of the work on the parameters alone, which decides for ``us`` over hundreds of levels."""
    count, structures = (
        count_parameters(design),
        [component.structure for component in design.components],
    )
    # A step that meets the semidefinite boundary takes some twenty factorisations.
    correlated = any(structure.correlated for structure in structures)
    flops, overhead = (30 if correlated else 2) * count**3, 1e-2 if correlated else 4e-3
    cells = sum(float(structure.size) ** 2 for structure in structures)
    jacobians = count * sum(
        float(component.size) ** 2 / 2 for component in structures if component.correlated
    )
    each = flops / FLOPS + (10 * cells + 4 * jacobians) / ELEMENTS + overhead
    return Cost(
        expected_evaluations(design) * each, 8 * (10 * count**2 + 6 * cells + 2 * jacobians)
    )


def kernel_cost(components: Sequence[VarianceComponent]) -> Cost:
    """Of making each known covariance among the recorded levels a dense matrix."""
    seconds = memory = 0.0
    for relation in {component.relation for component in components}:
        size = float(len(relation.recorded))
        if isinstance(relation, Markers):
            seconds += size * relation.basis.n_markers * (size / FLOPS + 4 / ELEMENTS)
            memory += 16 * size**2 + min(3e8, 16 * size * relation.basis.n_markers)
        elif isinstance(relation, Known):
            seconds += size * relation.n_levels * 4 / ELEMENTS
            memory += 16 * size**2
    return Cost(seconds, memory)


def whole_fit(design: Design, setup: Cost, evaluation: Cost, seconds_per_column: float) -> Cost:
    """Adds the working variates, of which there is one for each parameter."""
    count, n = count_parameters(design) + 1, design.n_records
    structures = [component.structure for component in design.components]
    widths = sum(structure.size if structure.correlated else 1 for structure in structures)
    variates = count * (seconds_per_column + n * count / FLOPS) + 10 * n * widths / ELEMENTS
    return Cost(
        setup.seconds + expected_evaluations(design) * (evaluation.seconds + variates),
        setup.memory + evaluation.memory + 8 * n * (5 * count + 10 * widths),
    )
