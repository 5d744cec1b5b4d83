"""Lanczos runs that give ``v' f(A) v`` for any function ``f``, by Gauss's quadrature.

A run does not depend on ``f``, so it serves ``a A + b I`` at every ``a`` and ``b`` (Golub and
Meurant 2010, chapter 7).
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gpmm.linalg.conjugate_gradients import MOST_STEPS, Product

_EXHAUSTED = 1e-10  # a share of the size of A, below which a new vector is rounding error


class Lanczos:
    """A run from each of (n, c) starts, for a positive semi-definite ``A``, extended on demand.

    Only the first run keeps its vectors, from which `first_solution` is made.
    """

    def __init__(self, times: Product, starts: np.ndarray) -> None:
        self._times, self._norms = times, np.linalg.norm(starts, axis=0)
        self._current = starts / np.where(self._norms > 0, self._norms, np.inf)
        self._previous = np.zeros_like(self._current)
        self._diagonals: list[np.ndarray] = []
        self._beside = [np.zeros(starts.shape[1])]
        self._first: list[np.ndarray] = []
        self._step()

    def converge(self, slope: float, shift: float, accuracy: float) -> None:
        """Goes on until each start is solved for ``slope A + shift I``, to a relative error."""
        pivots, residuals, energies = np.inf, np.ones_like(self._norms), 0.0
        for step in range(MOST_STEPS):  # the recurrence of conjugate gradients
            if step == len(self._diagonals):
                self._step()
            pivots = (
                slope * self._diagonals[step] + shift - (slope * self._beside[step]) ** 2 / pivots
            )
            energies = energies + residuals**2 / pivots
            residuals = residuals * slope * self._beside[step + 1] / pivots
            if np.all(residuals**2 <= accuracy**2 * shift * energies):
                return
        raise np.linalg.LinAlgError(f"Lanczos's method did not converge in {MOST_STEPS:,} steps.")

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The (c, steps) nodes and weights: ``v' f(A) v`` is the sum of ``weights * f(nodes)``."""
        if self._rule is None:
            runs = [self._spectrum(run) for run in range(len(self._norms))]
            nodes, leads = zip(*((values, vectors[0]) for values, vectors in runs), strict=True)
            self._rule = np.array(nodes), (np.array(leads) * self._norms[:, None]) ** 2
        return self._rule

    def first_solution(self, slope: float, shift: float) -> np.ndarray:
        """The first start, solved for ``slope A + shift I``."""
        values, vectors = self._spectrum(0)
        weights = vectors @ (self._norms[0] * vectors[0] / (slope * values + shift))
        return weights @ np.array(self._first)

    def _spectrum(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        diagonal, beside = np.array(self._diagonals)[:, run], np.array(self._beside)[1:-1, run]
        values, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
        return np.maximum(values, 0), vectors

    def _step(self) -> None:
        self._rule: tuple[np.ndarray, np.ndarray] | None = None
        self._first.append(self._current[:, 0].copy())
        following = self._times(self._current) - self._beside[-1] * self._previous
        self._diagonals.append(np.einsum("ij,ij->j", self._current, following))
        following -= self._diagonals[-1] * self._current
        norms = np.sqrt(np.einsum("ij,ij->j", following, following))
        norms[norms <= _EXHAUSTED * np.max(self._diagonals)] = 0
        self._beside.append(norms)
        following /= np.where(norms > 0, norms, np.inf)
        self._previous, self._current = self._current, following
