"""Small unbalanced models with awkward truths, and a slow dense optimiser to judge fits by."""

import warnings
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import gpmm
from tests.solvers.reml.dense import Dense, record_covariance, share

# Formula, random terms, residual, and whether a line has a single record in an environment.
MODELS = [
    ("y ~ 1", "line", None, False),
    ("y ~ env", "line + env:line + env:rep", None, False),
    ("y ~ x + (x | line)", None, None, False),
    ("y ~ env", "us(env):line", None, False),
    ("y ~ env", "us(env):line", "diag(env)", False),
    ("y ~ env", "snp + snp:env", None, True),
    ("y ~ env", "us(env):snp", "diag(env)", True),
    ("y ~ env", "diag(env):vm(line, K) + line", None, False),
    ("y ~ env", "corh(env):line", None, False),
    ("y ~ env", "fa(env, 1):line", "diag(env)", False),
    ("y ~ env", "vm(line, K)", "us(env)", True),
    ("y ~ env", "line", "env:ar1(row):ar1(col)", False),
    ("y ~ env", "ar1(year):snp + env:rep", None, False),
    ("y ~ 1", "line + ar1(row):ar1(col) + env", None, False),
    ("y ~ env", "fa(env, 2):vm(line, K)", None, False),
]


def simulate(seed):
    """A design whose true variances are often zero, and whose correlations are near one."""
    rng = np.random.default_rng(seed)
    formula, random, residual, single = MODELS[seed % len(MODELS)]
    n_lines, n_envs = rng.integers(8, 16) * (1 + single), rng.integers(3, 5) + ("2)" in str(random))
    env, rep, line = np.indices((n_envs, 2 - single, n_lines)).reshape(3, -1)
    plot = np.concatenate([rng.permutation(len(env) // n_envs) for _ in range(n_envs)])
    names = np.array([f"L{number}" for number in range(n_lines)])
    data = pd.DataFrame({"line": names[line], "env": np.char.add("E", env.astype(str))})
    data = data.assign(rep=rep, year=env, row=plot // 4, col=plot % 4, x=rng.normal(size=len(env)))
    data = data[rng.random(len(data)) < rng.uniform(0.55, 0.95)]
    calls = rng.integers(0, 3, (n_lines, rng.choice([6, 60]))).astype(float)
    centred, more = calls - calls.mean(axis=0), {}
    if "snp" in str(random):
        more["genotypes"] = pd.DataFrame(calls, names).add_prefix("m")
    if "K" in str(random):
        more["kernels"] = {"K": pd.DataFrame(centred @ centred.T / calls.shape[1], names, names)}
    spec = gpmm.parse_model(formula, random=random, residual=residual)

    def compiled(response):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gpmm.GpmmWarning)
            return gpmm.compile_design(spec, data.assign(y=response), id="line", **more)

    design = compiled(rng.normal(size=len(data)))
    covariances = [_truth(rng, part, part is design.residual) for part in design.components]
    rhos = [rng.choice([-0.5, 0, 0.5, 0.95], _n_axes(part)) for part in design.components]
    root = np.linalg.cholesky(record_covariance(design, covariances, rhos))
    return compiled(5 + root @ rng.normal(size=len(data)))


def _truth(rng, component, residual):
    size = component.structure.size
    variances = rng.choice([0.05, 1, 1] if residual else [0, 0, 0.01, 1, 1, 20], size)
    if not component.structure.separate_variances:
        variances[:] = variances[0]
    correlation = rng.choice([0, 0.5, 0.99] if residual else [0, 0.9, 0.999, 1])
    correlation *= component.structure.correlated
    matrix = np.sqrt(np.outer(variances, variances)) * np.where(np.eye(size), 1, correlation)
    return matrix / (component.n_effects if component.kind == "markers" else 1)


def _n_axes(component):
    return 2 if component.kind in ("grid", "spatial") else 0


def _family(structure):
    """The number of unconstrained parameters, and the matrix that they give."""
    size, unit = structure.size, np.eye(structure.size)
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))

    def gram(root):
        return root @ root.T

    if structure.name == "us":
        return size**2, lambda x: gram(x.reshape(size, size))
    if structure.name == "fa":
        count = size * (structure.rank + 1)
        return count, lambda x: gram(x[size:].reshape(size, -1)) + np.diag(x[:size] ** 2)
    if structure.name == "corh":

        def common(x):
            correlation = 1 - np.sin(x[0]) ** 2 * size / (size - 1)
            return np.outer(x[1:] ** 2, x[1:] ** 2) * (unit + correlation * (1 - unit))

        return size + 1, common
    if structure.name == "ar1":
        return 2, lambda x: x[0] ** 2 * np.sin(x[1]) ** lags
    return size, lambda x: np.diag(x**2)


def best_loglik(design, starts=10):
    """The highest likelihood that BFGS finds from some random starts."""
    families = [_family(part.structure) for part in design.components]
    counts = [(f[0], _n_axes(part)) for f, part in zip(families, design.components, strict=True)]
    spans = [slice(*ends) for ends in pairwise([0, *np.cumsum(counts)])]
    variance = design.response.var()
    units = [variance / (c.n_effects if c.kind == "markers" else 1) for c in design.components]

    def point(x):
        pieces = [x[span] for span in spans]
        matrices = [u * f[1](own) for u, f, own in zip(units, families, pieces[::2], strict=True)]
        matrices[-1] = matrices[-1] + 1e-8 * variance * np.eye(len(matrices[-1]))
        return matrices, [0.999 * np.sin(own) for own in pieces[1::2]]

    @lru_cache(32)
    def basis(number, rhos):
        """A component's share of V for each entry of its covariance: (S * S, n * n)."""
        component = design.components[number]
        size = component.structure.size
        entries = np.eye(size**2).reshape(-1, size, size)
        return np.array([share(component, entry, rhos).ravel() for entry in entries])

    def objective(x):
        covariances, rhos = point(x)
        bases = [basis(number, tuple(own)) for number, own in enumerate(rhos)]
        V = sum(matrix.ravel() @ own for matrix, own in zip(covariances, bases, strict=True))
        dense = Dense(design, covariances, rhos, V.reshape(design.n_records, -1))
        projected = dense.P @ design.response
        weights = (dense.P - np.outer(projected, projected)).ravel() / 2
        slopes = []
        for number, (own, axes) in enumerate(np.reshape(spans, (-1, 2))):  # by complex steps
            gradient = units[number] * bases[number] @ weights
            slopes += [gradient @ families[number][1](z).ravel() for z in _nudged(x[own])]
            for z in _nudged(x[axes]):
                moved = share(design.components[number], covariances[number], 0.999 * np.sin(z))
                slopes.append(weights @ moved.ravel())
        return -dense.loglik, np.imag(slopes) * 1e30

    rng, options = np.random.default_rng(0), {"gtol": 1e-3, "maxiter": 300}
    firsts = rng.normal(scale=0.6, size=(starts, np.sum(counts)))
    return max(
        -minimize(objective, x, jac=True, method="BFGS", options=options).fun for x in firsts
    )


def _nudged(x):
    return x + 1e-30j * np.eye(len(x))
