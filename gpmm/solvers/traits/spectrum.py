"""A kernel's eigenvectors, along which a one-kernel model's covariance is diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from gpmm.linalg.weighted_grams import WeightCurves


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A kernel's (B, n) eigenvalues and (B, n, n) eigenvectors, for B sets of rows."""

    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, kernel: np.ndarray, row_sets: list[np.ndarray]) -> "Spectrum":
        """Shorter sets are padded with zeros, which drop out of every product."""
        width = max(map(len, row_sets))
        values, vectors = np.zeros((len(row_sets), width)), np.zeros((len(row_sets), width, width))
        for index, rows in enumerate(row_sets):
            found, directions = linalg.eigh(
                kernel[np.ix_(rows, rows)], overwrite_a=True, check_finite=False, driver="evd"
            )
            values[index, : len(rows)] = np.where(found > 1e-10 * found[-1], found, 0)
            vectors[index, : len(rows), : len(rows)] = directions
        return cls(values, vectors)

    @cached_property
    def curves(self) -> WeightCurves:
        return WeightCurves(self.values[0])

    @cached_property
    def positive(self) -> slice:
        """The eigenvalues of a lone set that are above zero."""
        return slice(int(np.count_nonzero(self.values[0] == 0)), None)

    @property
    def flat(self) -> bool:
        """Whether a lone kernel, but for one direction, is a multiple of the identity, so that no
        data can tell its variance from the residual's."""
        values = self.values[0]
        return len(values) < 3 or bool(min(np.ptp(values[1:]), np.ptp(values[:-1])) < 1e-9)

    @property
    def whitener(self) -> np.ndarray:
        """The (n, rank) matrix ``W`` such that ``W @ W.T`` is a lone kernel's pseudo-inverse."""
        return self.vectors[0, :, self.positive] / np.sqrt(self.values[0, self.positive])

    @cached_property
    def _single(self) -> np.ndarray:
        return self.vectors.astype(np.float32)

    def vectors_like(self, values: np.ndarray) -> np.ndarray:
        """The eigenvectors in the precision of some values."""
        return self._single if values.dtype == np.float32 else self.vectors

    def rotate(self, values: np.ndarray) -> np.ndarray:
        """(T, n) values in the eigenvectors' coordinates; B is one or T."""
        return products(values, self.vectors_like(values))

    def restore(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `rotate`."""
        return products(values, self.vectors_like(values).swapaxes(1, 2))


def products(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(T, a) vectors times one (1, a, b) matrix, or each times its own of (T, a, b)."""
    return vectors @ matrices[0] if len(matrices) == 1 else (vectors[:, None] @ matrices)[:, 0]
