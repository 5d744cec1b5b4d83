"""The eigenvectors of a symmetric matrix, as a rotation that need not be formed."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack


class Eigenbasis:
    """``matrix = U diag(values) U'``; the matrix is overwritten.

    ``U`` is the product of Householder's reduction and the tridiagonal matrix's eigenvectors.
    Multiplying them out takes a third of the time of a whole decomposition, which is repaid only
    if many columns are rotated.

    Parameters
    ----------
    columns : how many will be rotated in all
    """

    def __init__(self, matrix: np.ndarray, columns: float) -> None:
        size, self._reflectors = len(matrix), None
        if size < 3:
            self.values, self._vectors = np.linalg.eigh(matrix)
            return
        work = int(lapack.dsytrd_lwork(size, lower=1)[0])
        packed, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, 1, work, overwrite_a=1)
        self.values, self._vectors = eigh_tridiagonal(diagonal, beside, check_finite=False)
        self._reflectors = np.asfortranarray(packed[1:, :-1]), scales
        if columns > size:
            self._vectors, self._reflectors = self._reflect(self._vectors, "N"), None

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
