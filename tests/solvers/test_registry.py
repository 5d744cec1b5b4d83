import subprocess
import sys
import textwrap
from dataclasses import dataclass

import numpy as np
import pytest

import gpmm
from gpmm import LimitError, ModelError, OptionError
from gpmm.solvers import Capabilities, Component, Options, Solution, dispatch, option, registry


@dataclass(frozen=True, kw_only=True)
class RidgeOptions(Options):
    ratio: float = option(1.0, "Residual over term variance.", above=0)


class Ridge(gpmm.Solver):
    name = "ridge"
    capabilities = Capabilities(terms=("factor",))
    options = RidgeOptions

    def solve(self, design, options, context):
        (term,), p = design.terms, design.fixed.shape[1]
        w = np.c_[design.fixed.toarray(), term.incidence.toarray()]
        penalty = np.r_[np.zeros(p), np.full(term.n_levels, options.ratio)]
        effects = np.linalg.solve(w.T @ w + np.diag(penalty), w.T @ design.response)
        context.report(change=0.0)
        part = Component(np.array([[1 / options.ratio]]), effects[p:, None])
        return Solution(effects[:p], (part,), Component(np.eye(1)), True, 1)


@pytest.fixture
def ridge(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    gpmm.register_solver(Ridge)


def test_a_solver_from_outside_fits(ridge, trial, tmp_path):
    fit = gpmm.fit("yield ~ env + (1 | line)", trial.pheno, method="ridge", ratio=2)
    held = {"line": 0.5, "residual": 1}
    exact = gpmm.fit("yield ~ env + (1 | line)", trial.pheno, fixed_variances=held)
    assert "ridge" in gpmm.list_solvers() and len(fit.history) == 1
    np.testing.assert_allclose(fit.blups("line").estimate, exact.blups("line").estimate)
    fit.save(tmp_path / "model.gpmm")
    assert gpmm.load(tmp_path / "model.gpmm").method == "ridge"
    with pytest.raises(OptionError, match="taken"):
        gpmm.register_solver(Ridge)


def test_a_refusal_names_the_term_and_the_methods_that_can(ridge, marker_model):
    with pytest.raises(
        ModelError, match="'ridge' cannot fit the term 'snp'.*ai-reml, em-reml, pegs"
    ):
        gpmm.fit(**marker_model, method="ridge")


@pytest.mark.parametrize(
    ("formula", "ending"),
    [
        ("cbind(yield, I(yield ** 2)) ~ 1 + (1 | line)", "'line', whose structure is 'us'\\."),
        ("yield ~ env + (1 | us(env):line)", r"'us\(env\):line'\."),
    ],
)
def test_a_refusal_names_a_structure_that_the_term_does_not_show(ridge, trial, formula, ending):
    with pytest.raises(ModelError, match=f"cannot fit the term {ending}"):
        gpmm.fit(formula, trial.pheno, id="line", method="ridge")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratoi": 1}, "Did you mean 'ratio'"),
        ({"ratio": "2"}, "a finite number"),
        ({"ratio": 0}, "above 0"),
    ],
)
def test_options_are_checked(ridge, trial, options, message):
    with pytest.raises(OptionError, match=message):
        gpmm.fit("yield ~ (1 | line)", trial.pheno, method="ridge", **options)


def test_an_entry_point_is_found(tmp_path):
    (tmp_path / "plugin-1.dist-info").mkdir()
    (tmp_path / "plugin-1.dist-info/METADATA").write_text("Name: plugin\nVersion: 1\n")
    (tmp_path / "plugin-1.dist-info/entry_points.txt").write_text(
        "[gpmm.solvers]\nmine = plugin:Mine\n"
    )
    (tmp_path / "plugin.py").write_text(
        textwrap.dedent("""
        import gpmm
        class Mine(gpmm.Solver):
            name, description = "mine", "From another package"
            def solve(self, design, options, context):
                return gpmm.solve(design, "ai-reml")
        """)
    )
    code = (
        "import gpmm, pandas as pd; data = pd.DataFrame({'y': [1.0, 2.0, 6.0]});"
        "print(gpmm.list_solvers()[-1], gpmm.fit('y ~ 1', data, method='mine').coef.estimate[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert (printed[0], float(printed[1])) == ("mine", pytest.approx(3))


def test_auto_says_what_it_took_and_why(marker_model, monkeypatch):
    assert "ai-reml (chosen automatically" in gpmm.fit(**marker_model).summary()
    monkeypatch.setattr(dispatch, "AFFORDABLE_SECONDS", 0)
    assert "thgs (chosen automatically: AI-REML would need" in gpmm.fit(**marker_model).summary()


def test_a_model_too_big_is_refused_with_the_estimate():
    trial = gpmm.simulate(lines=2000, markers=1500, environments=12, replicates=1)
    model = {"random": "us(env):snp", "genotypes": trial.genotypes, "id": "line"}
    with pytest.raises(LimitError, match=r"would need about [\d.,]+ GB.*can fit this model: pegs"):
        gpmm.fit("yield ~ env", trial.pheno, **model, method="ai-reml", memory="100MB")


def test_stopping_early_is_never_silent(marker_model):
    with pytest.warns(gpmm.ConvergenceWarning):
        assert "Converged: NO" in " ".join(gpmm.fit(**marker_model, max_iter=1).summary().split())


def test_progress_is_shown_only_when_wanted(marker_model, capsys):
    gpmm.fit(**marker_model)
    assert capsys.readouterr().err == ""
    gpmm.fit(**marker_model, progress=True)
    assert "ai-reml: iterating" in capsys.readouterr().err
