import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


@pytest.fixture(scope="session")
def scores(trial):
    """A record for each of 30 lines in three environments, with a response for each family."""
    rng, data = np.random.default_rng(3), trial.pheno.drop_duplicates(["line", "env"])
    data = data[data.line.isin(data.line.unique()[:30])].reset_index(drop=True)
    lines = pd.Series(rng.normal(0, 0.8, 30), data.line.unique())
    x, area = rng.normal(size=len(data)), rng.uniform(1, 2, len(data))
    eta = 0.5 * x + data.line.map(lines) + 0.5 * (data["yield"] - data["yield"].mean())
    return data.assign(
        x=x,
        area=area,
        n=8,
        k=rng.binomial(8, expit(eta)),
        sick=rng.binomial(1, expit(eta)),
        count=rng.poisson(3 * area * np.exp(eta / 2)),
        wild=rng.negative_binomial(2, 2 / (2 + 4 * np.exp(eta))),
        grade=1 + np.searchsorted([-1, 0, 1.2], eta + rng.logistic(size=len(data)) / 2),
    )
