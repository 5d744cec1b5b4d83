"""Invented lines, and the textbook BLUPs of any sum of their effects."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import gpmm

IDS = [f"L{i:02d}" for i in range(40)]
DOSAGES = pd.DataFrame(
    np.random.default_rng(0).binomial(2, 0.35, (40, 60)), pd.Index(IDS, name="line")
).add_prefix("m")
CENTRED = (DOSAGES - DOSAGES.mean()).to_numpy()
G = gpmm.vanraden_kinship(DOSAGES)
GENOTYPES = {"genotypes": DOSAGES, "id": "line"}


def heritable(rng, size=1.0):
    """A value for each line."""
    values = CENTRED @ rng.normal(size=60)
    return pd.Series(size * values / values.std(), IDS)


def picks(column, levels=IDS):
    return np.equal.outer(np.asarray(column, object), np.asarray(levels, object)).astype(float)


def by_row(outer, inner):
    return (outer[:, :, None] * inner[:, None, :]).reshape(len(outer), -1)


def unmarked(kinship):
    return pd.DataFrame(kinship.to_numpy(), kinship.index, kinship.columns)


class Blup:
    """``terms`` holds each one's incidence and covariance; ``residual`` is a number or a matrix."""

    def __init__(self, y, x, terms, residual):
        z, self.g = np.hstack([t[0] for t in terms]), block_diag(*(t[1] for t in terms))
        inverse = np.linalg.inv(z @ self.g @ z.T + np.dot(residual, np.eye(len(y))))
        regression = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        p = inverse - inverse @ x @ regression
        self.fixed, self.effects = regression @ np.asarray(y), self.g @ z.T @ p @ np.asarray(y)
        self.errors = self.g - self.g @ z.T @ p @ z @ self.g

    def figures(self, rows):
        """The estimate, standard error and reliability of each row's sum of effects."""
        errors, prior = (np.diag(rows @ matrix @ rows.T) for matrix in (self.errors, self.g))
        return np.c_[rows @ self.effects, np.sqrt(errors), 1 - errors / prior]


def figures(table, value="gebv", suffix=""):
    return table[[name + suffix for name in (value, "std_error", "reliability")]].to_numpy()


def environments(seed=1, share=0.8):
    """Lines in three environments with two plots each; the last four lines have none."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([IDS[:36], ["E1", "E2", "E3"]], names=["line", "env"])
    data = cells.to_frame(index=False).sample(frac=share, random_state=seed)
    data = pd.concat([data, data], ignore_index=True)
    main, own = heritable(rng), {env: heritable(rng, 0.7) for env in ("E1", "E2", "E3")}
    values = np.array([main[i] + own[e][i] for i, e in zip(data.line, data.env, strict=True)])
    noise = rng.normal(size=(2, len(data)))
    second = data.line.map(heritable(rng)) - 0.5 * values + noise[1] + 0.4 * noise[0]
    return data.assign(y=10 + values + noise[0], z=second)


def growth(seed=2):
    """Six records a line, with a heritable level and slope."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame([(i, t) for i in IDS for t in range(6)], columns=["line", "x"])
    level, slope = (data.line.map(heritable(rng, size)) for size in (1, 0.4))
    return data.assign(y=level + slope * (data.x - 2.5) + rng.normal(size=len(data)))


def hybrids(seed=3):
    """Half of the crosses between two pools of 12 and 10 lines, twice; one of each has none."""
    rng = np.random.default_rng(seed)
    pairs = [(d, f) for d in IDS[:11] for f in IDS[12:21]]
    data = pd.DataFrame(pairs, columns=["dent", "flint"]).sample(frac=0.6, random_state=seed)
    values = data.dent.map(heritable(rng)) + data.flint.map(heritable(rng, 1.5))
    data["y"] = values + rng.normal(0, 0.7, len(data))
    data = pd.concat([data, data], ignore_index=True)
    kernels = {"D": unmarked(G.iloc[:12, :12]), "F": unmarked(G.iloc[12:22, 12:22])}
    return data.assign(y=data.y + rng.normal(0, 0.7, len(data))), kernels
