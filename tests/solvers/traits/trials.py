"""Small simulated trials for the factor methods, and dense formulas to check them against."""

import numpy as np
import pandas as pd

import gpmm


def trial(lines=60, envs=4, markers=80, share=1.0, unphenotyped=0, common_noise=0.5):
    """Long data (line, env, x, family, y), the markers, and the (lines, envs) true values."""
    rng = np.random.default_rng(0)
    names = [f"L{i:04d}" for i in range(lines + unphenotyped)]
    dosages = pd.DataFrame(rng.integers(0, 3, (len(names), markers)), names).add_prefix("m")
    effects = rng.normal(size=(markers, 1)) + 0.6 * rng.normal(size=(markers, envs))
    values = (dosages - dosages.mean()).to_numpy() @ effects / np.sqrt(markers * 2 / 3)
    noise = common_noise * rng.normal(size=(lines, 1)) + 0.7 * rng.normal(size=(lines, envs))
    x = rng.normal(size=lines)
    line, env = np.nonzero(rng.random((lines, envs)) < share)
    data = pd.DataFrame({"line": np.array(names)[line], "env": [f"E{k:03d}" for k in env]})
    data["x"], data["family"] = x[line], [f"F{i % 8}" for i in line]
    data["y"] = 10 + env + 0.5 * x[line] + values[line, env] + noise[line, env]
    return data, dosages, values


def kinship(dosages):
    centred = dosages - dosages.mean()
    return centred @ centred.T


def compiled(formula, data, random, residual, dosages):
    sources = {"genotypes": dosages} if "snp" in random else {}
    if "vm(" in random:
        sources["kernels"] = {"K": kinship(dosages)}
    model = gpmm.parse_model(formula, random=random, residual=residual)
    return gpmm.compile_design(model, data, id="line", **sources)


def wide(frame, column):
    """A long result table as a (first column, second column) array."""
    first, second = frame.columns[:2]
    return frame.pivot(index=first, columns=second, values=column).to_numpy()
