"""How often each test rejects a true null in a small unbalanced split plot.

python -m benchmarks.small_samples [TRIALS] [SEED]
"""

import sys

import numpy as np
import pandas as pd

import gpmm


def split_plot(rng: np.random.Generator, missing: int = 5) -> pd.DataFrame:
    """Four blocks of three main plots of three subplots, with no treatment effect.

    Blocks, main plots and subplots each add a variance of one. Some subplots are lost at random.
    """
    levels = [["B1", "B2", "B3", "B4"], ["M1", "M2", "M3"], ["S1", "S2", "S3"]]
    data = pd.MultiIndex.from_product(levels, names=["block", "main", "sub"]).to_frame(index=False)
    data["y"] = sum(np.repeat(rng.normal(size=size), 36 // size) for size in (4, 12, 36))
    while True:
        kept = data.drop(rng.choice(36, missing, replace=False))
        if kept.groupby(["main", "sub"]).ngroups == 9:
            return kept


def null_p_values(trials: int, seed: int) -> dict[str, pd.DataFrame]:
    """For each test, a row per simulated trial and a column per term."""
    rng = np.random.default_rng(seed)
    found: dict[str, list[pd.Series]] = {"wald": [], "satterthwaite": [], "kenward-roger": []}
    for _ in range(trials):
        fit = gpmm.fit("y ~ main * sub", split_plot(rng), random="block + block:main", starts=1)
        for test, rows in found.items():
            rows.append(
                (fit.wald() if test == "wald" else fit.anova(test)).set_index("term").p_value
            )
    return {test: pd.DataFrame(rows) for test, rows in found.items()}


def main(trials: int = 4000, seed: int = 1) -> None:
    p_values = null_p_values(trials, seed)
    rates = pd.DataFrame({test: 100 * (own < 0.05).mean() for test, own in p_values.items()})
    print(f"Per cent of {trials:,} true nulls rejected at 5%, each within about", end=" ")
    print(f"{100 * np.sqrt(0.05 * 0.95 / trials):.2f}:\n{rates.T.round(2)}")
    print("Tests that gave no p-value:", sum(own.isna().sum().sum() for own in p_values.values()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
