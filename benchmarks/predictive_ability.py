"""Cross-validated ability of each method on the real wheat and soybean data.

python -m benchmarks.predictive_ability [wheat] [soy]
"""

import sys
import warnings

import gpmm
from benchmarks.harness import shared, show

FAST = ["pegs", "thgs", "flm"]


def wheat() -> list[dict]:
    """New lines, by the ten folds that come with the data."""
    data = gpmm.read_table(shared() / "data/wheat/pheno.csv")
    genotypes = gpmm.read_genotypes(shared() / "data/wheat/markers.csv.gz")
    models = [
        ("snp + snp:env", None, ["ai-reml", "em-reml", *FAST]),
        ("us(env):snp", "diag(env)", ["ai-reml", "em-reml", "pegs", "thgs", "sem"]),
        ("us(env):snp", "us(env)", ["ai-reml", "em-reml", "megalmm"]),
    ]
    return [
        row for model in models for row in abilities("yield ~ env", data, genotypes, "fold", *model)
    ]


def soy() -> list[dict]:
    """A tenth of the families left out at a time, on line means adjusted for their sets."""
    plots = gpmm.read_table(shared() / "data/soy/plots.csv.gz").dropna(subset=["yield", "set"])
    genotypes = gpmm.read_genotypes(shared() / "data/soy/soy.bed")
    plots = plots[plots.line.isin(genotypes.ids)]
    # Each plot is compared with its own set, and a set holds one family, so no held-out yield
    # reaches another family's means.
    plots["yield"] -= plots.groupby(["env", "set", "family"])["yield"].transform("mean")
    means = plots.groupby(["line", "family"], as_index=False)["yield"].agg(["mean", "size"])
    means = means.rename(columns={"mean": "yield"})
    means["fold"] = means.family.factorize(sort=True)[0] % 10
    methods, extra = ["ai-reml", "em-reml", *FAST], {"weights": "size", "by": "family"}
    return abilities("yield ~ 1", means, genotypes, "fold", "snp", None, methods, **extra)


def abilities(formula, data, genotypes, folds, random, residual, methods, **extra) -> list[dict]:
    model = {"random": random, "residual": residual}
    result = gpmm.cross_validate(
        formula,
        data,
        **model,
        genotypes=genotypes,
        id="line",
        folds=folds,
        methods=methods,
        **extra,
    )
    return [model | row for row in result.table.to_dict("records")]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gpmm.ConvergenceWarning)  # the table has a column for it
    for name in sys.argv[1:] or ["wheat", "soy"]:
        print(name)
        show({"wheat": wheat, "soy": soy}[name]())
