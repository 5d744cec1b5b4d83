import numpy as np
import pandas as pd
import pytest

from gpmm.solvers.traits.individuals import Kinship, arrange, count_individuals, misalignment
from gpmm.solvers.traits.phenotypes import Phenotypes
from tests.solvers.traits.trials import compiled, trial


@pytest.mark.parametrize("residual", ["us(env)", "diag(env)"])
def test_every_record_has_its_own_cell_with_its_levels(residual):
    data, dosages, _ = trial(share=0.6)
    if residual == "diag(env)":
        data = pd.concat([data, data.iloc[::3], data.iloc[::7]], ignore_index=True)
    design = compiled("y ~ env", data, "us(env):snp + us(env):family", residual, dosages)
    cells, records = arrange(design)
    assert cells.occupied.sum() == design.n_records and count_individuals(design) == cells.n_levels
    for term in design.terms:
        np.testing.assert_array_equal(term.levels[records][cells.levels], term.levels)


@pytest.mark.parametrize(
    ("formula", "shared"),
    [("y ~ 0", 0), ("y ~ env", 0), ("y ~ env * x", 0), ("y ~ env + x", 1), ("y ~ x", 2)],
)
def test_fixed_columns_are_split_without_changing_their_span(formula, shared):
    data, dosages, _ = trial(share=0.7)
    design = compiled(formula, data, "us(env):snp", "diag(env)", dosages)
    cells = arrange(design)[0]
    phenotypes, matrix = Phenotypes(design, cells), design.fixed.toarray()
    assert len(phenotypes.fixed.shared) == shared
    variances = np.array([1.0, 2, 5, 9])
    roots = variances[cells.groups] ** -0.5
    expected = np.linalg.lstsq(matrix * roots[:, None], design.response * roots)[0]
    deviations = phenotypes.standardised * phenotypes.scales[:, None]
    np.testing.assert_allclose(phenotypes.coefficients(deviations, variances), expected, atol=1e-9)


@pytest.mark.parametrize("random", ["us(env):snp", "us(env):vm(line, K)", "us(env):family"])
def test_effects_give_back_the_values_of_the_rows(random):
    data, dosages, _ = trial(unphenotyped=5)
    design = compiled("y ~ env", data, random, "us(env)", dosages)
    term, records = design.terms[0], arrange(design)[1]
    kernel, dual = Kinship(term, records), np.random.default_rng(0).normal(size=(60, 4))
    values = term.values(kernel.effects(dual))[term.levels[records]]
    np.testing.assert_allclose(values, kernel.matrix() @ dual, atol=1e-9)


def test_terms_that_do_not_line_up_with_the_residual_are_named():
    data, dosages, _ = trial()
    data["block"] = np.arange(len(data)) % 3
    crossing = compiled("y ~ env", data, "us(env):block", "us(env)", dosages)
    assert "level differs" in misalignment(crossing)
    other = compiled("y ~ env", data, "us(family):snp", "diag(env)", dosages)
    assert "same factor" in misalignment(other)
