"""A small trial, and the papers' formulas on explicit matrices."""

import numpy as np
import pandas as pd

import gpmm


def trial(seed=0, lines=60, markers=40, envs=3, missing_calls=0.05):
    """Unbalanced, replicated records, with some genotyped lines that have none."""
    rng = np.random.default_rng(seed)
    ids = [f"L{i:03d}" for i in range(lines)]
    dosages = rng.binomial(2, rng.uniform(0.2, 0.8, markers), (lines, markers)).astype(float)
    line, env, rep = np.nonzero(rng.random((lines - 4, envs, 2)) < 0.75)

    def trait():
        effects = rng.normal(size=(markers, 1)) + rng.normal(size=(markers, envs))
        return (dosages @ effects)[line, env] / np.sqrt(markers) + rng.normal(size=len(line))

    block, x = rng.integers(8, size=len(line)), rng.normal(3, 1, len(line))
    y = trait() + env + rng.normal(size=8)[block] + 0.5 * x + rng.normal(0, 0.5, lines)[line]
    data = pd.DataFrame({"line": np.array(ids)[line], "env": [f"E{k}" for k in env], "x": x})
    data = data.assign(block=[f"B{b}" for b in block], rep=rep, y=y, z=0.3 * y + trait())
    data["w"] = rng.uniform(0.5, 2, len(data))
    dosages[rng.random(dosages.shape) < missing_calls] = np.nan
    return data, pd.DataFrame(dosages, index=ids, columns=[f"M{j}" for j in range(markers)])


def compile_model(formula, data, genotypes, random, residual=None, **arguments):
    spec = gpmm.parse_model(formula, random=random, residual=residual)
    if "snp" in formula + (random or ""):
        arguments["genotypes"] = genotypes
    if "kernels" in arguments:
        kernels = arguments["kernels"].items()
        arguments["kernels"] = {k: v for k, v in kernels if f", {k})" in formula + str(random)}
    return gpmm.compile_design(spec, data, id="line", **arguments)


def fitted(design, solution):
    pairs = zip(design.terms, solution.terms, strict=True)
    values = (term.to_records(term.values(part.effects)) for term, part in pairs)
    return design.fixed @ solution.fixed + sum(values)


def columns(term):
    """The term's (groups, records, effects) design; a kernel's effects are its eigenvectors'."""
    incidence = term.incidence.toarray().reshape(-1, term.n_groups, term.n_levels).swapaxes(0, 1)
    if term.kind == "factor":
        return incidence
    if term.kind == "markers":
        return incidence @ term.basis.genotypes.centred()
    seen = np.unique(term.levels)
    values, vectors = np.linalg.eigh(term.relationship.block(seen))
    return incidence[:, :, seen] @ (vectors * np.sqrt(np.maximum(values, 0)))


class Dense:
    """Generalised least squares and BLUP at a solution's variances."""

    def __init__(self, design, solution, effect_weights=None):
        self.design, self.y, X = design, design.response, design.fixed.toarray()
        self.w = design.residual.weights
        self.w = np.ones(len(self.y)) if self.w is None else self.w
        self.residual = solution.residual.covariance.diagonal()[design.residual.groups]
        self.Z = [columns(term) for term in design.terms]
        self.G = [
            np.kron(np.eye(term.copies), part.covariance)
            for term, part in zip(design.terms, solution.terms, strict=True)
        ]
        roots = [np.sqrt(w)[:, None] for w in effect_weights or [np.ones((1, 1))] * len(self.Z)]
        scaled = [Z * root for Z, root in zip(self.Z, roots, strict=True)]
        V = np.diag(self.residual / self.w)
        for Z, G in zip(scaled, self.G, strict=True):
            V = V + np.tensordot(Z, np.tensordot(G, Z, 1), ([0, 2], [0, 2]))
        VX = np.linalg.solve(V, X)
        self.fixed = np.linalg.solve(X.T @ VX, VX.T @ self.y)
        duals = np.linalg.solve(V, self.y - X @ self.fixed)
        triples = zip(scaled, self.G, roots, strict=True)
        self.effects = [G @ (duals @ Z) * root[:, 0] for Z, G, root in triples]
        self.errors = duals * self.residual / self.w
        WX = self.w[:, None] * X
        self.M = np.diag(self.w) - WX @ np.linalg.solve(X.T @ WX, WX.T)

    def residual_update(self):
        """Equation 7."""
        groups = self.design.residual.groups
        sums = np.bincount(groups, self.M @ self.y * self.errors)
        return sums / np.bincount(groups, self.M.diagonal() / self.w)

    def term_update(self, index, method):
        """Equations 3 to 6, before any structure is imposed."""
        term, Z = self.design.terms[index], self.Z[index]
        d, size = (Z * (self.M @ Z)).sum(axis=1), term.structure.size
        damping = np.ones_like(d)
        if method == "thgs":
            inside = np.abs(Z).sum(axis=2) > 0
            precision = inside @ (self.w / self.residual) / (inside @ self.w)
            damping = 1 / (
                d * precision[:, None] + np.linalg.inv(self.G[index]).diagonal()[:, None]
            )
        forms = (damping * (self.M @ self.y @ Z)) @ self.effects[index].T
        forms = sum(forms[c : c + size, c : c + size] for c in range(0, len(forms), size))
        if term.structure.correlated and not term.indicator:  # the groups share records
            solved = np.linalg.solve(np.einsum("kj,knj,lnj->kl", damping, Z, self.M @ Z), forms)
            return (solved + solved.T) / 2
        traces = (damping * d).sum(axis=1).reshape(-1, size).sum(axis=0)
        return (forms + forms.T) / (traces[:, None] + traces)
