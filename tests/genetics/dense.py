"""Random pedigrees, and their relationships by the tabular method."""

import numpy as np
import pandas as pd


def random_pedigree(seed, size=60):
    """Overlapping generations, with selfing and unknown parents."""
    rng = np.random.default_rng(seed)
    rows = []
    for k in range(size):
        sire, dam = (f"A{rng.integers(k)}" if k > 3 and rng.random() < 0.9 else "0" for _ in "sd")
        rows.append((f"A{k}", sire, sire if rng.random() < 0.2 else dam))
    return pd.DataFrame(rows, columns=["id", "sire", "dam"])


def tabular(frame):
    place = {name: k for k, name in enumerate(frame.id)} | {"0": -1}
    matrix = np.zeros((len(frame) + 1, len(frame) + 1))
    for k, (sire, dam) in enumerate(zip(frame.sire.map(place), frame.dam.map(place), strict=True)):
        matrix[k, :k] = matrix[:k, k] = (matrix[sire, :k] + matrix[dam, :k]) / 2
        matrix[k, k] = 1 + matrix[sire, dam] / 2
    return pd.DataFrame(matrix[:-1, :-1], list(frame.id), list(frame.id))
