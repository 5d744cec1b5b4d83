"""Correlated environments on real genotypes, as in section 2.6 of Xavier and Habier (2022)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import gpmm


def as_genotypes(dosages: np.ndarray) -> gpmm.Genotypes:
    """Lines and markers named by their numbers."""
    return gpmm.Genotypes(dosages, range(len(dosages)), range(dosages.shape[1]))


@dataclass(frozen=True)
class Trial:
    """Records, with the (lines, environments) true values and which of them were observed."""

    genotypes: gpmm.Genotypes
    records: pd.DataFrame
    values: np.ndarray
    observed: np.ndarray

    @classmethod
    def simulate(
        cls,
        rng: np.random.Generator,
        genotypes: gpmm.Genotypes,
        correlation: np.ndarray,
        heritability: float,
        per_environment: int,
    ) -> "Trial":
        """Every marker is a QTL, and each environment samples its lines afresh."""
        dosages, size = genotypes.centred(dtype=np.float32), len(correlation)
        effects = rng.normal(size=(dosages.shape[1], size)) @ np.linalg.cholesky(correlation).T
        spread = np.einsum("ij,ij->i", dosages, dosages).mean()
        values = (dosages @ effects.astype(np.float32)).astype(float) / np.sqrt(spread)
        observed = rng.random(values.shape).argsort(axis=0) < per_environment
        line, env = np.nonzero(observed)
        y = values[line, env] + rng.normal(0, np.sqrt(1 / heritability - 1), len(line))
        records = pd.DataFrame({"line": line, "env": pd.Categorical(env), "y": y})
        return cls(genotypes, records, values, observed)

    def fit(self, structure: str, method: str, **options: Any) -> tuple[Any, np.ndarray]:
        """A fit of ``structure(env):snp``, and its (lines, environments) genetic values."""
        fit = gpmm.fit(
            "y ~ env",
            self.records,
            random=f"{structure}(env):snp",
            residual="diag(env)",
            genotypes=self.genotypes,
            id="line",
            method=method,
            progress=False,
            **options,
        )
        table = fit.gebv().astype({"line": int}).pivot(index="line", columns="env", values="gebv")
        return fit, table.to_numpy()
