"""The interface of a covariance structure."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

STRUCTURES: dict[str, type["Structure"]] = {}
NEGLIGIBLE = 1e-9  # a variance, among variances of the order of one


@dataclass(frozen=True)
class Structure(ABC):
    """A family of ``size x size`` covariance matrices. Subclasses register under ``name``.

    By default the parameters are the `entries` themselves. A family that is not ``linear``
    overrides `parameters`, `matrix`, `jacobian`, `curvature` and `bounds`. The optimiser scales
    the matrices that it passes, so that their variances are of the order of one.
    """

    name: ClassVar[str]
    in_formulas: ClassVar[bool] = True  # whether a formula can call it by that name
    correlated: ClassVar[bool] = True  # whether entries off the diagonal can be non-zero
    linear: ClassVar[bool] = True
    semidefinite: ClassVar[bool] = False  # whether the bounds alone allow negative eigenvalues
    separate_variances: ClassVar[bool] = True  # whether rescaling one level stays in the family
    autocorrelations: ClassVar[tuple[int, ...]] = ()  # the parameters that are reported as such
    size: int

    def __init_subclass__(cls) -> None:
        STRUCTURES[cls.name] = cls

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The number of identifiable parameters, as counted by AIC."""

    @abstractmethod
    def project(self, matrix: np.ndarray) -> np.ndarray:
        """A member of the family near a symmetric matrix."""

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns, on and above the diagonal, that can be non-zero."""
        if self.correlated:
            rows, columns = np.triu_indices(self.size)
            return rows, columns
        return np.arange(self.size), np.arange(self.size)

    def nearest_scales(self, variances: np.ndarray) -> np.ndarray:
        """Positive (size,) variances near these, by which rescaling stays in the family."""
        return variances if self.separate_variances else np.full(self.size, np.median(variances))

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        """The (k,) parameters of a member near a positive semi-definite matrix."""
        return matrix[self.entries]

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        """The (size, size) covariance."""
        return self.from_entries(parameters)

    def from_entries(self, values: np.ndarray) -> np.ndarray:
        """The symmetric matrix with these `entries`, and zeros elsewhere."""
        rows, columns = self.entries
        result = np.zeros((self.size, self.size), values.dtype)
        result[rows, columns] = result[columns, rows] = values
        return result

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """The (entries, k) derivatives of the `entries`."""
        return np.eye(len(parameters))

    def derivatives(self, parameters: np.ndarray) -> np.ndarray:
        """The `jacobian` as (size, size, k) matrices."""
        return np.stack([self.from_entries(one) for one in self.jacobian(parameters).T], axis=2)

    def curvature(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The (k, k) second derivatives of ``sum(gradient * matrix(parameters))``."""
        return np.zeros((len(parameters), len(parameters)))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The (k,) least and greatest values of the parameters."""
        rows, columns = self.entries
        return np.where(rows == columns, 0, -np.inf), np.full(len(rows), np.inf)

    def settle(self, parameters: np.ndarray) -> np.ndarray:
        """Parameters with what is `NEGLIGIBLE` set to zero, where steps only approach zero."""
        return parameters

    def face(self, parameters: np.ndarray) -> np.ndarray:
        """A (k, f) orthonormal basis of the moves that keep what is at a bound where it is."""
        lower, upper = self.bounds()
        return np.eye(len(parameters))[:, (lower < parameters) & (parameters < upper)]

    def boundary(self, parameters: np.ndarray) -> np.ndarray:
        """Flags the `entries` of zero variances, and covariances that make the matrix singular."""
        matrix, (rows, columns) = self.matrix(parameters), self.entries
        zero = matrix.diagonal() == 0
        flags = zero[rows] | zero[columns]
        if self.correlated:
            tied = np.sum(null_space(matrix) ** 2, axis=1) > NEGLIGIBLE
            flags |= tied[rows] & tied[columns] & (rows != columns)
        return flags


def null_space(matrix: np.ndarray) -> np.ndarray:
    """The eigenvectors of a positive semi-definite matrix whose eigenvalues are rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= 1e-13 * values[-1]]
