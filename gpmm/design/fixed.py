"""The fixed part: coded, centred, repeated for each trait, and rid of aliased columns."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpmm.design.aliasing import find_aliases
from gpmm.design.coding import INTERCEPT, Coding
from gpmm.design.columns import Stack
from gpmm.design.row_products import shifted
from gpmm.formula import FixedSpec


@dataclass(frozen=True, eq=False)
class FixedEncoding:
    """How data become the fixed matrix. "Full" rows have a column for every trait and name.

    Attributes
    ----------
    centres : what is subtracted from each coded column. Beside an intercept, covariates are
        centred, so that one such as 20240415 is not mistaken for a copy of the intercept.
    kept : which full columns the design has
    recipe : how the kept columns give the others
    """

    coding: Coding
    centres: np.ndarray
    n_traits: int
    kept: np.ndarray
    recipe: sparse.csr_array

    def full_rows(self, coded: sparse.csr_array, traits: np.ndarray | None) -> sparse.csr_array:
        """Coded rows, centred and moved to their trait's columns."""
        return _full_rows(coded, self.centres, traits, self.n_traits)

    def estimable(self, full: sparse.csr_array) -> np.ndarray:
        """Whether each row's value is the same whichever aliased columns are dropped."""
        if self.kept.all():
            return np.ones(full.shape[0], dtype=bool)
        kept, dropped = full[:, self.kept], full[:, ~self.kept]
        slack = 1e-6 * (abs(kept) @ abs(self.recipe) + abs(dropped))
        excess = sparse.csr_array(abs(kept @ self.recipe - dropped) - slack)
        return excess.max(axis=1).toarray().ravel() <= 1e-9

    def coefficient_rows(self) -> sparse.csr_array:
        """The (full, kept) matrix from the design's coefficients to those of uncentred columns."""
        size = len(self.centres)
        centred = np.flatnonzero(self.centres)
        shift = sparse.csr_array((self.centres[centred], (0 * centred, centred)), (size, size))
        block = sparse.eye_array(size) - shift
        return sparse.csr_array(sparse.kron(sparse.eye_array(self.n_traits), block))[:, self.kept]


def compile_fixed(spec: FixedSpec, stack: Stack) -> tuple[sparse.csr_array, FixedEncoding]:
    coding = Coding.learn(spec, stack.columns)
    coded = coding.matrix(stack.columns)
    centres = np.zeros(coded.shape[1])
    if coding.names[:1] == [INTERCEPT] and any(v.levels is None for v in coding.variables):
        dense = np.bincount(coded.indices, minlength=coded.shape[1]) == coded.shape[0]
        for column in np.flatnonzero(dense)[1:]:
            values = coded[:, [column]].data
            centres[column] = np.clip(values.mean(), values.min(), values.max())
    n_traits = 1 if stack.traits is None else len(stack.traits)
    full = _full_rows(stack.expand(coded), centres, stack.trait_codes, n_traits)
    kept, recipe = find_aliases(full)
    matrix = full if kept.all() else full[:, kept]
    matrix.sort_indices()
    return matrix, FixedEncoding(coding, centres, n_traits, kept, recipe)


def _full_rows(
    coded: sparse.csr_array, centres: np.ndarray, traits: np.ndarray | None, n_traits: int
) -> sparse.csr_array:
    if centres.any():
        coded = coded - coded[:, [0]] @ sparse.csr_array(centres[None])
    return coded if traits is None else shifted(coded, traits, n_traits)
