"""The eigenvectors of a covariance matrix, as a rotation that need not be formed."""

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal, lapack

from gpmm.linalg.threads import blas_threads

NEGLIGIBLE = 1e-10  # an eigenvalue below this share of the largest is rounding, and becomes zero


def positive_eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues that are not negligible, and their vectors as columns.

    Unlike `Eigenbasis`, this copies the matrix, and lets other threads run meanwhile.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = _positive(values)
    return values[kept], vectors[:, kept]


def _positive(values: np.ndarray) -> slice:
    return slice(int(np.count_nonzero(values <= NEGLIGIBLE * values.max(initial=0))), None)


class Eigenbasis:
    """``matrix = U diag(values) U'``, positive semi-definite; the matrix is overwritten.

    ``U`` is the product of Householder's reduction and the tridiagonal matrix's eigenvectors.
    Multiplying them out takes a third of the time of a whole decomposition, which is repaid only
    if many columns are rotated.

    Parameters
    ----------
    columns : how many will be rotated in all

    Attributes
    ----------
    values : the eigenvalues, ascending
    positive : the slice of those above zero
    """

    def __init__(self, matrix: np.ndarray, columns: float = np.inf) -> None:
        size, self._reflectors = len(matrix), None
        with blas_threads(4.0 * size**3):
            if size < 3 or columns > size:
                values, self._vectors = eigh(
                    matrix.T, overwrite_a=True, check_finite=False, driver="evd"
                )
            else:
                work = int(lapack.dsytrd_lwork(size, lower=1)[0])
                packed, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, 1, work, 1)
                values, self._vectors = eigh_tridiagonal(diagonal, beside, check_finite=False)
                self._reflectors = np.asfortranarray(packed[1:, :-1]), scales
        self.values, self.positive = values, _positive(values)
        values[: self.positive.start] = 0

    @property
    def vectors(self) -> np.ndarray:
        """``U``, a column for each eigenvalue."""
        self._vectors, self._reflectors = self._reflect(self._vectors, "N"), None
        return self._vectors

    def rotate(self, values: np.ndarray) -> np.ndarray:
        """``U' values`` for an (N, c) array."""
        return self._vectors.T @ self._reflect(values, "T")

    def restore(self, values: np.ndarray) -> np.ndarray:
        """``U values``."""
        return self._reflect(self._vectors @ values, "N")

    def _reflect(self, values: np.ndarray, trans: str) -> np.ndarray:
        if self._reflectors is None or not values.size:
            return values
        width = values.shape[1]  # with no room to spare, LAPACK skips blocks that would not pay
        work = width if width < 8 else 64 * (width + 65)
        return np.r_[values[:1], lapack.dormqr("L", trans, *self._reflectors, values[1:], work)[0]]
