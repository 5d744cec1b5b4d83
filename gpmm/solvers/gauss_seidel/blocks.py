"""Random terms as blocks of the equations: records to effects and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from gpmm.design import RandomTerm
from gpmm.linalg.cells import Cells, compress
from gpmm.linalg.features import Features
from gpmm.solvers.gauss_seidel.absorption import Absorption
from gpmm.solvers.gauss_seidel.priors import Prior
from gpmm.solvers.gauss_seidel.spectra import Rotation


@dataclass(frozen=True, eq=False)
class Moments:
    """What the variance updates need of a term, each as a (groups, effects) array.

    Attributes
    ----------
    scores : ``Z'My``
    squares : ``diag(Z'WZ)``
    absorbed : ``diag(Z'MZ)``
    totals : computes ``Z'W1``
    """

    scores: np.ndarray
    squares: np.ndarray
    absorbed: np.ndarray
    totals: Callable[[], np.ndarray]


class Block(ABC):
    """Terms whose effects are solved together, stacked as a (rows, n_effects) array."""

    def __init__(self, terms: Sequence[RandomTerm], n_effects: int) -> None:
        self.terms = terms
        starts = np.cumsum([0, *(term.n_groups for term in terms)])
        self.rows = [slice(start, stop) for start, stop in pairwise(starts)]
        self.shape = int(starts[-1]), n_effects
        self.precision = np.ones(self.shape[0])  # (rows, rows), or its diagonal
        self.scales: np.ndarray | None = None  # of the effects, before the precision applies

    @abstractmethod
    def values(self, effects: np.ndarray) -> np.ndarray:
        """``Z`` times effects, per record."""

    @abstractmethod
    def sums(self, values: np.ndarray) -> np.ndarray:
        """``Z'`` times the records' values."""

    @abstractmethod
    def moments(self, absorption: Absorption) -> list[Moments]:
        """One per term."""

    def restore(self, effects: np.ndarray) -> np.ndarray:
        """One term's (groups, n_effects) effects as the design's (effects, groups)."""
        return np.ascontiguousarray(effects.T)

    def set_priors(self, priors: Sequence[Prior]) -> None:
        """Takes a prior for each term."""
        full = any(prior.covariance.ndim == 2 for prior in priors)
        self.precision = np.zeros((self.shape[0],) * (1 + full))
        self.scales = None
        for term, rows, prior in zip(self.terms, self.rows, priors, strict=True):
            own = prior.precision
            if full:
                own = own if own.ndim == 2 else np.diag(own)
                self.precision[rows, rows] = np.kron(np.eye(term.copies), own)
            else:
                self.precision[rows] = np.tile(own, term.copies)
            if prior.weights is not None:
                self.scales = np.ones(self.shape) if self.scales is None else self.scales
                self.scales[rows] = 1 / np.sqrt(prior.weights)

    def penalty(self, effects: np.ndarray) -> np.ndarray:
        """The prior precision times effects."""
        scaled = effects if self.scales is None else effects * self.scales
        result = mix(self.precision, scaled)
        return result if self.scales is None else result * self.scales


def mix(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A square matrix, or the diagonal that stands for one, times some rows."""
    return matrix[:, None] * rows if matrix.ndim == 1 else matrix @ rows


class FactorBlock(Block):
    """One term with independent levels: a factor, random slopes or a spline."""

    def __init__(self, term: RandomTerm) -> None:
        super().__init__([term], term.n_levels)
        self.incidence = term.incidence
        self._transposed = term.incidence.T

    def values(self, effects: np.ndarray) -> np.ndarray:
        return self.incidence @ effects.ravel()

    def sums(self, values: np.ndarray) -> np.ndarray:
        return (self._transposed @ values).reshape(self.shape)

    def moments(self, absorption: Absorption) -> list[Moments]:
        squares = (self._transposed.power(2) @ absorption.weights).reshape(self.shape)
        absorbed = absorption.diagonal(self.incidence, self.incidence).reshape(self.shape)
        scores = self.sums(absorption.weights * absorption.deviations)
        return [
            Moments(
                scores, squares, np.maximum(absorbed, 0), partial(self.sums, absorption.weights)
            )
        ]


def joint_groups(terms: Sequence[RandomTerm]) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of some terms' groups: each record's, and each one's (terms,) rows."""
    groups, size = terms[0].groups, terms[0].n_groups
    rows, offset = np.arange(size)[:, None], size
    for term in terms[1:]:
        keys = groups.astype(np.intp) * term.n_groups + term.groups
        seen, groups = compress(keys, len(rows) * term.n_groups)
        rows = np.column_stack([rows[seen // term.n_groups], offset + seen % term.n_groups])
        offset += term.n_groups
    return groups, rows


class FeatureBlock(Block):
    """Terms that regress on the same markers, or on the same kernel's eigenvectors.

    Their effects add up within each joint group, so one product serves them all.

    Attributes
    ----------
    cells : each record's joint group, and its row of ``features``
    members : (joint groups, terms) the rows of the effects that add up in each joint group
    rotation : leads back to the design's effects, where the features are eigenvectors
    """

    def __init__(
        self,
        terms: Sequence[RandomTerm],
        features: Features,
        levels: np.ndarray,
        rotation: Rotation | None = None,
    ) -> None:
        super().__init__(terms, features.n_features)
        self.features, self.rotation = features, rotation
        groups, self.members = joint_groups(terms)
        self.cells = Cells(groups, levels, len(self.members), features.n_levels)

    @cached_property
    def adder(self) -> sparse.csr_array:
        """The (joint groups, rows) form of ``members``."""
        starts = np.arange(0, self.members.size + 1, len(self.terms))
        entries = np.ones(self.members.size), self.members.ravel(), starts
        return sparse.csr_array(entries, (len(self.members), self.shape[0]))

    def values(self, effects: np.ndarray) -> np.ndarray:
        totals = effects if len(self.terms) == 1 else self.adder @ effects
        return self.features.values(self.cells, totals)

    def sums(self, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        sums = self.features.sums(self.cells, values, squared=squared)
        return sums if len(self.terms) == 1 else self.adder.T @ sums

    def moments(self, absorption: Absorption) -> list[Moments]:
        scores = self.sums(absorption.weights * absorption.deviations)
        squares = self.sums(absorption.weights, squared=True)
        result = []
        for term, rows in zip(self.terms, self.rows, strict=True):
            cells = Cells(term.groups, self.cells.levels, term.n_groups, self.cells.n_levels)
            explained = absorption.explained_features(self.features, cells)
            absorbed = np.maximum(squares[rows] - explained, 0)
            if self.rotation is not None:
                absorbed = self.rotation.even_out(absorbed)
            totals = partial(self.features.sums, cells, absorption.weights)
            result.append(Moments(scores[rows], squares[rows], absorbed, totals))
        return result

    def restore(self, effects: np.ndarray) -> np.ndarray:
        if self.rotation is None:
            return super().restore(effects)
        return self.rotation.restore(effects.T)
