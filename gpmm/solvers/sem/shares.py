"""Each trait's genetic share of variance by one-trait REML, for thousands of traits at once."""

import numpy as np
from scipy import special

from gpmm.solvers.traits import Pattern, Spectrum

_LOGITS = np.linspace(-6, 6, 121)
LEAST_SHARE, MOST_SHARE = special.expit(_LOGITS[[0, -1]])
EXACT_WORK = 4e9  # the sum of cubed sizes that may always be decomposed: a few seconds


def best_shares(
    rotated: np.ndarray, eigenvalues: np.ndarray, share_of_rows: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The (T,) shares ``h`` and totals that best give (T, n) values variances ``h d + 1 - h``.

    The likelihood is profiled on a grid, in one matrix product, and refined by a parabola. With
    only ``share_of_rows`` of the cells recorded and the others zero, about that share of the
    genetic variance stays on the eigenvectors and the rest looks like noise.
    """
    if not len(eigenvalues):
        return np.full(len(rotated), LEAST_SHARE), np.zeros(len(rotated))
    grid, squares, each = special.expit(_LOGITS)[:, None], rotated**2, np.arange(len(rotated))
    variances = grid * eigenvalues + 1 - grid
    deviances = len(eigenvalues) * np.log(np.maximum(squares @ (1 / variances).T, 1e-300))
    deviances += np.log(variances).sum(axis=1)
    # Where the data cannot tell the shares apart, a faint pull to one half decides, not rounding.
    deviances += 1e-6 * _LOGITS**2
    best = deviances.argmin(axis=1)
    inner = np.clip(best, 1, len(_LOGITS) - 2)
    left, middle, right = (deviances[each, inner + step] for step in (-1, 0, 1))
    bend = np.where(best == inner, 2 * (left - 2 * middle + right), np.inf)
    shares = special.expit(_LOGITS[best] + (left - right) / bend * (_LOGITS[1] - _LOGITS[0]))
    totals = np.mean(squares / (1 + shares[:, None] * (eigenvalues - 1)), axis=1) / share_of_rows
    return np.minimum(shares / share_of_rows, MOST_SHARE), totals


class ShareEstimator:
    """REML on the eigenvectors of each pattern's own rows, as far as those are affordable.

    Attributes
    ----------
    approximate : the traits of the larger patterns, which use the eigenvectors of all rows
    """

    def __init__(self, patterns: tuple[Pattern, ...], kernel: np.ndarray, whole: Spectrum) -> None:
        sizes = np.array([len(pattern.rows) for pattern in patterns])
        distinct, counts = np.unique(sizes, return_counts=True)
        affordable = np.cumsum(counts * distinct**3.0) <= max(EXACT_WORK, len(kernel) ** 3 / 2)
        largest = distinct[affordable].max(initial=0)
        self._whole, self._exact = whole, []
        self._freedom = np.zeros(sum(len(pattern.traits) for pattern in patterns))
        self.approximate = np.ones(len(self._freedom), dtype=bool)
        for pattern in patterns:
            self._freedom[pattern.traits] = len(pattern.rows) - pattern.matrix.shape[1]
            if len(pattern.rows) <= largest:
                self._exact.append((pattern, *_contrasts(pattern, kernel)))
                self.approximate[pattern.traits] = False

    def estimate(self, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shares and totals of rotated (traits, rows) values that are zero where not recorded,
        and orthogonal to each trait's fixed columns."""
        shares, totals = np.empty((2, len(rotated)))
        on_rows = self._whole.restore(rotated) if self._exact else rotated
        for pattern, values, vectors in self._exact:
            own = on_rows[pattern.traits].take(pattern.rows, axis=1) @ vectors
            shares[pattern.traits], totals[pattern.traits] = best_shares(own, values)
        rest = self.approximate
        recorded = np.maximum(self._freedom[rest], 1) / rotated.shape[1]
        shares[rest], totals[rest] = best_shares(rotated[rest], self._whole.values[0], recorded)
        return shares, totals


def _contrasts(pattern: Pattern, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's eigenvalues and eigenvectors in the space that the fixed columns leave."""
    basis = np.linalg.qr(pattern.matrix)[0]
    matrix = kernel[np.ix_(pattern.rows, pattern.rows)]
    matrix -= basis @ (basis.T @ matrix)
    matrix -= (matrix @ basis + basis) @ basis.T  # gives those columns the eigenvalue -1
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values[basis.shape[1] :], 0), vectors[:, basis.shape[1] :]
