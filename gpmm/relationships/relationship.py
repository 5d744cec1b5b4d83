"""The interface: a covariance ``K`` among levels, known by what can be done with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gpmm.linalg.eigenbasis import NEGLIGIBLE, Eigenbasis
from gpmm.linalg.threads import blas_threads
from gpmm.machine import ELEMENTS, FLOPS, require_memory

_CELLS = 1 << 22  # in the columns that are multiplied at a time


@dataclass(frozen=True, eq=False)
class SparseInverse:
    """``K⁻¹``, with the log-determinant of ``K``."""

    matrix: sparse.csc_array
    log_determinant: float


@dataclass(frozen=True, eq=False)
class MarkerEffects:
    """Values as ``Z effects + constant + polygenic``, which score newly genotyped individuals.

    Attributes
    ----------
    effects : (markers, columns)
    constant : (columns,)
    polygenic : (levels, columns) what the markers leave out; zero for an individual of no level
    """

    effects: np.ndarray
    constant: np.ndarray
    polygenic: np.ndarray


class Factor(Protocol):
    """A (levels, effects) matrix ``Z`` such that ``K = Z Z'``: centred genotypes."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def times(self, effects: np.ndarray, /) -> np.ndarray:
        """``Z B``, in the precision of ``B``."""

    def transposed_times(self, values: np.ndarray, /) -> np.ndarray:
        """``Z' V``, in the precision of ``V``."""

    def dense(self, rows: Any = ..., columns: Any = ..., dtype: Any = ...) -> np.ndarray:
        """Some rows and columns as an array."""


Products = Callable[[Any, np.ndarray | None], Factor]  # from genotypes, and the rows wanted


class Relationship(ABC):
    """A positive semi-definite covariance ``K`` among the levels of a random term.

    A subclass needs only `ids` and `times`; it can then be given in ``kernels=``. The other
    methods follow from those, and are overridden where there is a faster way.

    Attributes
    ----------
    ids : the levels' labels, by which records are matched to them
    genotypes : the `Genotypes` on which it rests, if any
    notes : sentences for a fit's summary
    kind : the word for it in messages and in `Capabilities`
    independent : whether ``K`` is the identity
    n_axes : how many autocorrelations are estimated with it

    Examples
    --------
    >>> import numpy as np
    >>> from gpmm.relationships import Relationship
    >>> class HalfSibs(Relationship):
    ...     ids = ["a", "b", "c"]
    ...     def times(self, values):
    ...         return 0.75 * values + 0.25 * values.sum(axis=0)
    >>> HalfSibs().block(np.array([0, 2])).tolist()
    [[1.0, 0.25], [0.25, 1.0]]
    """

    ids: Any = None
    genotypes: Any = None
    notes: tuple[str, ...] = ()
    kind = "kernel"
    independent = False
    n_axes = 0

    @property
    def n_levels(self) -> int:
        return len(self.ids)

    @abstractmethod
    def times(self, values: np.ndarray) -> np.ndarray:
        """``K`` times some values, which it must not change.

        Parameters
        ----------
        values : (levels, columns) array, in the order of `ids`

        Returns
        -------
        (levels, columns) array

        Examples
        --------
        >>> import gpmm, numpy as np
        >>> from gpmm.relationships import Additive
        >>> A = Additive(gpmm.Pedigree(["calf"], ["bull"], ["cow"]))
        >>> A.times(np.ones((3, 1))).ravel().tolist()
        [1.5, 1.5, 2.0]
        """

    def diagonal(self) -> np.ndarray:
        """The levels' variances.

        Returns
        -------
        (levels,) array

        Examples
        --------
        >>> import gpmm, numpy as np
        >>> from gpmm.relationships import Additive
        >>> A = Additive(gpmm.Pedigree(["calf"], ["bull"], ["cow"]))
        >>> A.diagonal().tolist()
        [1.0, 1.0, 1.0]
        """
        return self._diagonal

    def block(self, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """The covariances between some levels and others, by default the same, as a new array.

        Parameters
        ----------
        rows, columns : positions in `ids`

        Returns
        -------
        (rows, columns) array

        Examples
        --------
        >>> import gpmm, numpy as np
        >>> from gpmm.relationships import Additive
        >>> A = Additive(gpmm.Pedigree(["calf"], ["bull"], ["cow"]))
        >>> A.block(np.array([0, 2])).tolist()
        [[1.0, 0.5], [0.5, 1.0]]
        """
        if self.formed:
            columns = rows if columns is None else columns
            if 4 * len(columns) < self.n_levels:
                return self.matrix[np.ix_(rows, columns)]
            return self.matrix.take(rows, 0).take(columns, 1)  # faster, if most columns are wanted
        count = len(rows if columns is None else columns)
        require_memory(8.0 * len(rows) * count, f"A kinship of {len(rows):,} by {count:,} levels")
        return self._block(rows, columns)

    @cached_property
    def matrix(self) -> np.ndarray:
        """All of ``K``. It is kept, and blocks are then cut from it, so it must not be changed."""
        return self.block(np.arange(self.n_levels))

    @property
    def formed(self) -> bool:
        """Whether `matrix` is at hand."""
        return "matrix" in vars(self)

    def among(self, levels: np.ndarray) -> "Relationship":
        """The relationship among some distinct levels, whose `effects` are those of the whole."""
        if np.array_equal(levels, np.arange(self.n_levels)):
            return self
        return self._among(np.asarray(levels))

    def scale(self, levels: np.ndarray) -> float:
        """The kinship scale: the expected variance among some levels' values, at variance one."""
        some = self.among(np.unique(levels))
        total = some.times(np.ones((some.n_levels, 1))).sum()
        return float(some.diagonal().sum() - total / some.n_levels) / max(1, some.n_levels - 1)

    @property
    def n_effects(self) -> int:
        """How many effects there are: a level's value, or a `factor`'s column, has one."""
        return self.n_levels

    def effects(self, weights: np.ndarray) -> np.ndarray:
        """The expected (effects, columns) effects, if the levels' values are ``K weights``."""
        return self.times(weights)

    def values(self, effects: np.ndarray) -> np.ndarray:
        """The (levels, columns) values of (effects, columns) effects."""
        return effects

    def effect_variances(self) -> np.ndarray:
        """The effects' prior variances."""
        return np.ones(self.n_effects) if self.has_factor else self.diagonal()

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(effects, count) effects drawn at random, whose values have the covariance ``K``."""
        return self._root @ rng.standard_normal((self._root.shape[1], count))

    @property
    def n_factorised(self) -> int:
        """The order of the dense matrix that `sample` factorises, unless it has its own way."""
        return self.n_levels * (type(self).sample is Relationship.sample)

    def computed_by(self, products: Products) -> "Relationship":
        """The same, with any products of genotypes done elsewhere, as on a cluster."""
        return self

    @property
    def inverse(self) -> SparseInverse | None:
        """The inverse, if it is sparse."""
        return None

    @property
    def factor(self) -> Factor | None:
        """The matrix that takes effects to values, if the effects are independent."""
        return None

    @property
    def has_factor(self) -> bool:
        """Whether there is a `factor`, without loading it."""
        return self.factor is not None

    def marker_effects(self, effects: np.ndarray) -> MarkerEffects | None:
        """What (levels, columns) values imply for the markers of `genotypes`, if the effects are
        not the markers' own."""
        return None

    def eigenbasis(self, columns: float = np.inf) -> Eigenbasis:
        """The eigenvalues and eigenvectors, for rotating so many columns in all."""
        return Eigenbasis(self.block(np.arange(self.n_levels)), columns)

    def at(self, autocorrelations: Sequence[float]) -> "Relationship":
        """The relationship at some values of its `n_axes` autocorrelations."""
        return self

    def derivative(self, axis: int) -> "Relationship":
        """``dK`` by one autocorrelation, for its products, blocks and effects."""
        raise IndexError(f"{type(self).__name__} has no autocorrelation.")

    def product_seconds(self, columns: int = 1) -> float:
        """About how long `times` takes."""
        return self.n_levels**2 * (2 * columns / FLOPS + 0.2 / ELEMENTS)

    @property
    def product_bytes(self) -> float:
        """What `times` allocates once and keeps, such as packed genotypes."""
        return 0.0

    def typical_variance(self) -> float:
        """About the mean of the diagonal, found cheaply, for starting values."""
        return float(self._variances(np.arange(0, self.n_levels, -(-self.n_levels // 256))).mean())

    def block_seconds(self, size: int) -> float:
        """About how long a square `block` takes."""
        return size**2 / ELEMENTS + (0 if self.formed else self.product_seconds(size))

    def fingerprint(self) -> np.ndarray:
        """Numbers that tell this relationship from another, to a few digits."""
        return self.times(np.cos(np.arange(self.n_levels, dtype=float) ** 2)[:, None])[:, 0]

    def _among(self, levels: np.ndarray) -> "Relationship":
        from gpmm.relationships.subset import Subset

        return Subset(self, levels)

    def _block(self, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        columns = rows if columns is None else columns
        result, width = np.empty((len(rows), len(columns))), max(1, _CELLS // self.n_levels)
        for start in range(0, len(columns), width):
            some = columns[start : start + width]
            selector = np.zeros((self.n_levels, len(some)))
            selector[some, np.arange(len(some))] = 1
            result[:, start : start + width] = self.times(selector)[rows]
        return result

    def _variances(self, levels: np.ndarray) -> np.ndarray:
        """The diagonal at some levels, which may cost less than all of it."""
        if type(self).diagonal is not Relationship.diagonal or "_diagonal" in vars(self):
            return self.diagonal()[levels]
        pieces = np.array_split(levels, 1 + len(levels) // 256)
        return np.concatenate([self.block(piece).diagonal() for piece in pieces])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self._variances(np.arange(self.n_levels))

    @cached_property
    def _root(self) -> np.ndarray:
        """A pivoted Cholesky factor, which a singular matrix has too."""
        matrix = self.block(np.arange(self.n_levels))
        least = NEGLIGIBLE * matrix.diagonal().max()
        with blas_threads(self.n_levels**3 / 3):
            factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=least, lower=1, overwrite_a=1)
        return np.tril(factor[:, :rank])[np.argsort(pivots)]
