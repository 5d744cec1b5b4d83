"""A term's covariance among the rows of a table, and the way back to the term's effects."""

import numpy as np

from gpmm.design import RandomTerm
from gpmm.design.bases import GridBasis, MarkerBasis


class RowKernel:
    """The covariance ``K`` of a term among rows, scaled so that the rows' values vary by one.

    Parameters
    ----------
    crossed : (rows,) values of ``copy * n_levels + level``

    Attributes
    ----------
    spread : the scale taken out; a variance on this kernel divided by it is the term's own
    """

    def __init__(self, term: RandomTerm, crossed: np.ndarray) -> None:
        assert not isinstance(term.basis, GridBasis)
        self.term, self._basis = term, term.basis
        self.copies, levels = np.divmod(crossed, term.n_levels)
        self._seen, self._position = np.unique(levels, return_inverse=True)
        spread = 1.0 if self._basis is None else self._basis.spread(self._seen)
        self.spread = spread if spread > 0 else 1.0

    def matrix(self) -> np.ndarray:
        """The (rows, rows) covariance."""
        seen = self._seen
        among = np.eye(len(seen)) if self._basis is None else self._basis.covariance(seen)
        matrix = among[np.ix_(self._position, self._position)]
        matrix /= self.spread
        if self.term.copies > 1:
            matrix *= self.copies[:, None] == self.copies
        return matrix

    def dosages(self) -> np.ndarray:
        """The (rows, markers) matrix ``Z`` of a marker term of one copy, such that ``K = Z Z'``."""
        assert isinstance(self._basis, MarkerBasis)
        return self._basis.genotypes.centred(self._seen)[self._position] / np.sqrt(self.spread)

    def effects(self, dual: np.ndarray, copy: int) -> np.ndarray:
        """One copy's expected (n_effects, T) effects, if the rows' values are ``K dual``."""
        mine = self.copies == copy
        totals = np.zeros((len(self._seen), dual.shape[1]))
        if len(self._seen) == len(dual):
            totals[self._position[mine]] = dual[mine]
        else:
            np.add.at(totals, self._position[mine], dual[mine])
        totals /= self.spread
        if isinstance(self._basis, MarkerBasis):
            effects, start = None, 0
            for block in self._basis.blocks(self._seen):
                share = block.T @ totals[start : start + len(block)]
                effects = share if effects is None else np.add(effects, share, out=effects)
                start += len(block)
            assert effects is not None
            return effects
        effects = np.zeros((self.term.n_levels, dual.shape[1]))
        effects[self._seen] = totals
        return effects if self._basis is None else self._basis.times(effects)

    def all_effects(self, dual: np.ndarray) -> np.ndarray:
        """The (n_effects, n_groups) effects of every copy, from a (rows, traits) dual."""
        parts = [self.effects(dual, copy) for copy in range(self.term.copies)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)
