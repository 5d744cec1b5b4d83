import numpy as np
import pandas as pd
import pytest

from gpmm.solvers.traits import FixedEffects, RowKernel, TraitTable, count_rows, table_obstacle
from tests.solvers.traits.trials import compiled, trial


@pytest.mark.parametrize("residual", ["us(env)", "diag(env)"])
def test_every_record_has_its_own_cell_with_its_levels(residual):
    data, dosages, _ = trial(share=0.6)
    if residual == "diag(env)":
        data = pd.concat([data, data.iloc[::3], data.iloc[::7]], ignore_index=True)
    design = compiled("y ~ env", data, "us(env):snp + us(env):family", residual, dosages)
    table = TraitTable.of(design)
    assert table.arrange(True).sum() == design.n_records and count_rows(design) == table.shape[1]
    for term, levels in zip(design.terms, table.levels, strict=True):
        np.testing.assert_array_equal(levels[table.rows], term.levels)


@pytest.mark.parametrize(
    ("formula", "shared"),
    [("y ~ 0", 0), ("y ~ env", 0), ("y ~ env * x", 0), ("y ~ env + x", 1), ("y ~ x", 2)],
)
def test_fixed_columns_are_split_without_changing_their_span(formula, shared):
    data, dosages, _ = trial(share=0.7)
    design = compiled(formula, data, "us(env):snp", "diag(env)", dosages)
    table = TraitTable.of(design)
    fixed, matrix = FixedEffects.of(design, table), design.fixed.toarray()
    assert len(fixed.shared) == shared
    variances = np.array([1.0, 2, 5, 9])
    roots = variances[table.traits] ** -0.5
    expected = np.linalg.lstsq(matrix * roots[:, None], design.response * roots)[0]
    np.testing.assert_allclose(fixed.least_squares(fixed.centred, variances), expected, atol=1e-9)


@pytest.mark.parametrize("random", ["us(env):snp", "us(env):vm(line, K)", "us(env):family"])
def test_effects_give_back_the_values_of_the_rows(random):
    data, dosages, _ = trial(unphenotyped=5)
    design = compiled("y ~ env", data, random, "us(env)", dosages)
    term, levels = design.terms[0], TraitTable.of(design).levels[0]
    kernel, dual = RowKernel(term, levels), np.random.default_rng(0).normal(size=(60, 4))
    values = term.values(kernel.all_effects(dual))[levels]
    np.testing.assert_allclose(values, kernel.matrix() @ dual, atol=1e-9)


def test_terms_that_do_not_line_up_with_the_residual_are_named():
    data, dosages, _ = trial()
    data["block"] = np.arange(len(data)) % 3
    crossing = compiled("y ~ env", data, "us(env):block", "us(env)", dosages)
    assert "level differs" in table_obstacle(crossing)
    other = compiled("y ~ env", data, "us(family):snp", "diag(env)", dosages)
    assert "same factor" in table_obstacle(other)
