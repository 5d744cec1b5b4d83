"""FLM against ridge regression as the number of QTL grows, after Figure 5 of Xavier (2019).

python -m benchmarks.flm_qtl [RECORDS ...]

Each replicate draws its QTL among the markers, with effects of plus or minus one.
"""

import itertools
import sys

import numpy as np
import pandas as pd

import gpmm
from benchmarks.harness import show
from benchmarks.simulation import as_genotypes

LINES, CHROMOSOMES, PER_CHROMOSOME, REPLICATES = 1000, 10, 50, 20
MARKERS = CHROMOSOMES * PER_CHROMOSOME


def population(rng: np.random.Generator) -> np.ndarray:
    """An F2, then five rounds of random mating among 250; a marker every 2 cM."""
    switch = np.where(np.arange(MARKERS) % PER_CHROMOSOME, 0.02, 0.5)
    haplotypes = np.broadcast_to(np.array([0, 1], np.int8)[:, None], (LINES, 2, MARKERS))
    for _ in range(6):
        parents = rng.choice(rng.choice(LINES, 250, replace=False), (LINES, 2, 1))
        strands = np.cumsum(rng.random((LINES, 2, MARKERS)) < switch, axis=2) % 2
        haplotypes = haplotypes[parents, strands, np.arange(MARKERS)]
    return haplotypes.sum(axis=1, dtype=np.int8)


def records(rng: np.random.Generator, values: np.ndarray, count: int) -> pd.DataFrame:
    """Lines drawn with replacement into 4 to 10 environments of heritability 0.25 to 0.75."""
    size = rng.integers(4, 11)
    line, env = rng.integers(LINES, size=count), rng.integers(size, size=count)
    noise = values.std() * np.sqrt(1 / rng.uniform(0.25, 0.75, size) - 1)
    y = rng.normal(100, 20, size)[env] + values[line] + rng.normal(0, noise[env])
    return pd.DataFrame({"line": line, "env": pd.Categorical(env), "y": y})


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    dosages = population(rng)
    genotypes = as_genotypes(dosages)
    for qtl, count in itertools.product((10, 50, 100), map(int, sys.argv[1:] or (250, 1000, 5000))):
        scores, converged = np.zeros((REPLICATES, 2)), True
        for replicate in range(REPLICATES):
            values = dosages[:, rng.choice(MARKERS, qtl, replace=False)] @ rng.choice(
                [-1.0, 1], qtl
            )
            data = records(rng, values, count)
            for column, method in enumerate(("flm", "pegs")):
                fit = gpmm.fit(
                    "y ~ env", data, random="snp", genotypes=genotypes, id="line", method=method
                )
                estimates = fit.gebv().astype({"line": int}).sort_values("line").gebv
                scores[replicate, column] = np.corrcoef(estimates, values)[0, 1]
                converged &= fit.converged
        gaps, (flm, ridge) = scores[:, 0] - scores[:, 1], scores.mean(axis=0).round(3)
        error = gaps.std(ddof=1) / np.sqrt(REPLICATES)
        row = {"qtl": qtl, "records": count, "flm": flm, "ridge": ridge}
        rows.append(
            row | {"gap": gaps.mean().round(3), "se": error.round(3), "converged": converged}
        )
    show(rows)


if __name__ == "__main__":
    main()
