"""``te(row, col)``: a tensor-product P-spline, written as independent effects."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpmm.design.columns import Columns
from gpmm.errors import DataError

_MOST_FUNCTIONS = 14  # per axis


@dataclass(frozen=True, eq=False)
class Spline:
    """Cubic B-splines on equally spaced knots, with a second-difference penalty on both axes.

    The penalty leaves the planes ``row``, ``col`` and ``row * col`` free. They get the variance of
    the smoothest penalised surface, so that the term needs nothing added to the fixed part. The
    constant is left to the intercept.

    Attributes
    ----------
    ranges : (2, 2) least and greatest value of each axis; the surface is flat beyond them
    transform : from the products of B-splines to effects with one common variance
    """

    names: tuple[str, ...]
    ranges: np.ndarray
    sizes: tuple[int, ...]
    transform: np.ndarray

    @classmethod
    def learn(cls, names: tuple[str, ...], columns: Columns) -> "Spline":
        names = tuple(sorted(names))
        axes = [np.unique(columns.numbers(name)) for name in names]
        for name, axis in zip(names, axes, strict=True):
            if len(axis) < 3 or not np.isfinite(axis).all():
                raise DataError(f"te() needs at least three distinct finite values of {name!r}.")
        sizes = tuple(min(max(len(axis) // 2 + 3, 5), _MOST_FUNCTIONS) for axis in axes)
        ranges = np.array([(axis[0], axis[-1]) for axis in axes])
        (first, left), (second, right) = map(_penalty_spectrum, sizes)
        penalty = np.add.outer(first, second).ravel()
        penalty = np.maximum(penalty, penalty[penalty > 0].min())
        transform = (np.kron(left, right) / np.sqrt(penalty))[:, 1:]
        values = cls(names, ranges, sizes, transform).matrix(columns).toarray()
        # Scaled so that the term's variance is the variance it adds among the records.
        return cls(names, ranges, sizes, transform / np.sqrt(values.var(axis=0).sum()))

    def matrix(self, columns: Columns) -> sparse.csr_array:
        from patsy import bs
        from patsy.mgcv_cubic_splines import te

        margins = []
        for name, (low, high), size in zip(self.names, self.ranges, self.sizes, strict=True):
            # Knots go on past both ends, as in Eilers and Marx (1996); patsy's own end knots,
            # and the six functions that touch them, lie outside the data.
            position = np.clip((columns.numbers(name) - low) / (high - low), 0, 1) * (size - 3)
            knots = np.arange(-2, size)
            basis = bs(
                position, knots=knots, include_intercept=True, lower_bound=-3, upper_bound=size
            )
            margins.append(basis[:, 3:-3])
        return sparse.csr_array(np.asarray(te(*margins)) @ self.transform)


def _penalty_spectrum(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of the penalty, the constant first and the line second."""
    differences = np.diff(np.eye(size), 2, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[:2] = 0
    vectors[:, :2] = np.linalg.qr(np.vander(np.arange(size), 2, increasing=True))[0]
    return values, vectors
