import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpmm
from gpmm.solvers.base import Context
from tests.solvers.reml.cases import design_of, inputs, records, variant_of


class Interrupted(Exception):
    pass


def interrupt(design, method, path, after):
    def stop(stage, done, total, figures):
        if done == after:
            raise Interrupted

    with pytest.raises(Interrupted):
        gpmm.solve(
            design, method, checkpoint=path, context=Context(on_progress=stop), form="records"
        )


@pytest.mark.parametrize("method", ["ai-reml", "em-reml"])
@pytest.mark.parametrize("name", ["markers", "fa kernel"])
def test_a_resumed_fit_takes_the_same_steps(tmp_path, method, name):
    design, path, whole, resumed = (
        design_of(name),
        tmp_path / "new" / "fit.json",
        Context(),
        Context(),
    )
    wanted = gpmm.solve(design, method, context=whole, form="records", starts=1)
    interrupt(design, method, path, 3)
    assert json.loads(path.read_text())["progress"]["iterations"] == 3
    for _ in range(2):  # the second time, from a finished fit
        found = gpmm.solve(
            design, method, checkpoint=path, context=resumed, form="records", starts=1
        )
        assert resumed.history == whole.history and found.converged
        assert np.array_equal(found.terms[0].effects, wanted.terms[0].effects)
    assert any("Resumed" in note for note in found.notes)
    assert [file.name for file in path.parent.iterdir()] == ["fit.json"]


def test_another_fit_is_refused(tmp_path):
    path, data, markers = tmp_path / "fit.json", records("full"), inputs()[1]
    interrupt(design_of("markers"), "ai-reml", path, 2)
    before = path.read_bytes()
    others = [
        design_of("crossed"),
        variant_of("markers", data.assign(y=data.y + (data.index == 7))),
        variant_of("markers", genotypes=markers.set_axis(markers.index[::-1]).sort_index()),
        variant_of("markers", fixed_variances={"line": 1}),
    ]
    for design in others:
        with pytest.raises(gpmm.OptionError, match="another model or other data"):
            gpmm.solve(design, "ai-reml", checkpoint=path)
    with pytest.raises(gpmm.OptionError, match="the method 'ai-reml'"):
        gpmm.solve(design_of("markers"), "em-reml", checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage", ["foreign", "cut", "short vector", "text for a number"])
def test_a_damaged_file_is_refused_and_kept(tmp_path, damage):
    interrupt(design_of("markers"), "ai-reml", path := tmp_path / "fit.json", 2)
    saved = json.loads(path.read_text())
    change = {"vector": [1.0]} if damage == "short vector" else {"damping": "none"}
    texts = {"foreign": "line,yield\n", "cut": path.read_text()[:200]}
    path.write_text(
        text := texts.get(damage, json.dumps(saved | {"progress": saved["progress"] | change}))
    )
    with pytest.raises(gpmm.FileFormatError, match="not a REML checkpoint, or is damaged"):
        gpmm.solve(design_of("markers"), "ai-reml", checkpoint=path)
    assert path.read_text() == text


def test_a_path_that_cannot_be_used(tmp_path):
    (tmp_path / "file").write_text("")
    for path, words in [
        (tmp_path, "not an ordinary file"),
        (tmp_path / "file" / "x", "Cannot write"),
    ]:
        with pytest.raises(gpmm.FileFormatError, match=words):
            gpmm.solve(design_of("markers"), "ai-reml", checkpoint=path)


# The example trial after two iterations, as gpmm 0.1.0 wrote it. Never rewrite those files.
RELEASED = {
    "markers": {"random": "us(env):snp + env:rep", "residual": "diag(env)"},
    "pedigree": {"random": "vm(line, A)"},
    "kernel": {"random": "vm(line, K)"},
    "field": {"random": "line + diag(env):ar1(row)", "residual": "env:ar1(row):ar1(col)"},
    "fa": {"random": "fa(env, 1):snp"},
    "slopes": {"random": "(row | family)"},
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_checkpoint_of_the_first_release_resumes(tmp_path, name):
    folder, model = Path(__file__).parents[3] / "data", RELEASED[name] | {"starts": 1}
    data, calls = (
        gpmm.read_table(folder / "pheno.csv"),
        gpmm.read_genotypes(folder / "genotypes.bed"),
    )
    if "snp" in model["random"]:
        model |= {"genotypes": calls, "id": "line"}
    elif name == "pedigree":
        model["kernels"] = {"A": gpmm.read_pedigree(folder / "pedigree.csv")}
    elif name == "kernel":
        model["kernels"] = {"K": gpmm.vanraden_kinship(calls)}
    path = Path(shutil.copy(Path(__file__).parent / "checkpoints" / f"{name}.json", tmp_path))
    before = path.read_text()
    with pytest.raises(gpmm.OptionError, match="another model or other data"):
        gpmm.fit("yield ~ env", data[1:], **model, checkpoint=path)
    assert path.read_text() == before
    found = gpmm.fit("yield ~ env", data, **model, checkpoint=path)
    assert found.converged and "Resumed from the checkpoint at iteration 2" in found.summary()
    assert found.history.loglik[:2].tolist() == [r["loglik"] for r in json.loads(before)["history"]]
    assert found.loglik == pytest.approx(gpmm.fit("yield ~ env", data, **model).loglik, abs=1e-6)
