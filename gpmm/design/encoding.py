"""The labels behind a design's arrays, and how to code new data in the same way."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from gpmm.design.coding import Coding
from gpmm.design.columns import Stack
from gpmm.design.fixed import FixedEncoding
from gpmm.design.levels import Levels
from gpmm.design.row_products import one_hot, row_product, shifted
from gpmm.design.spline import Spline
from gpmm.errors import ModelError, suggestion
from gpmm.formula import TRAIT, ModelSpec, StructureSpec, TermSpec, parse_term

RESIDUAL = "residual"
COEFFICIENT = "coefficient"


@dataclass(frozen=True, eq=False)
class TermEncoding:
    """The labels of a random term, or of the residual.

    Attributes
    ----------
    kind, structure : as `RandomTerm.kind` and `Structure.name`
    levels : the rows of the term's values; the residual's units, where they can be named
    sides : the rows of its covariance matrix
    copies : its independent copies
    """

    spec: TermSpec
    kind: str
    structure: str
    correlated: bool
    levels: Levels
    sides: Levels
    copies: Levels
    slopes: Coding | None = None
    spline: Spline | None = None

    @property
    def label(self) -> str:
        return self.spec.label

    @cached_property
    def groups(self) -> Levels:
        """The columns of the term's values."""
        return self.copies.cross(self.sides)

    def incidence(self, stack: Stack, levels: Levels | None = None) -> sparse.csr_array:
        """The incidence of any records, on other ``levels`` if given; unseen labels give zeros."""
        levels = levels or self.levels
        if self.spline:
            matrix = stack.expand(self.spline.matrix(stack.columns))
        else:
            matrix = one_hot(levels.locate(stack), len(levels))
        if self.slopes:
            matrix = row_product(stack.expand(self.slopes.matrix(stack.columns)), matrix)
        elif self.sides.names:
            matrix = shifted(matrix, self.sides.locate(stack), len(self.sides))
        if self.copies.names:
            matrix = shifted(matrix, self.copies.locate(stack), len(self.copies))
        return matrix


@dataclass(frozen=True, eq=False)
class Markers:
    """What scoring new genotypes needs to know of the training markers."""

    names: np.ndarray
    means: np.ndarray
    chromosomes: np.ndarray | None
    positions: np.ndarray | None
    counted_alleles: np.ndarray | None
    other_alleles: np.ndarray | None
    coding: tuple[float, float] | None  # the least and the greatest dosage, such as (0, 2)


@dataclass(frozen=True, eq=False)
class Encoding:
    """Everything about a compiled model that does not grow with its records."""

    spec: ModelSpec
    id: str | None
    weights: str | None
    traits: pd.Index
    fixed: FixedEncoding
    terms: tuple[TermEncoding, ...]
    residual: TermEncoding
    markers: Markers | None

    @property
    def components(self) -> tuple[TermEncoding, ...]:
        return (*self.terms, self.residual)

    @property
    def labels(self) -> list[str]:
        """How tables name the components."""
        return [*(term.label for term in self.terms), RESIDUAL]

    def find(self, term: str) -> int:
        """The position among the components of a term in any spelling, or of ``"residual"``."""
        if term in self.labels:
            return self.labels.index(term)
        wanted = parse_term(term)
        if self.spec.multivariate:
            wanted = per_trait(wanted, "us")
        for number, known in enumerate(self.terms):
            if wanted.key in (known.spec.key, replace(known.spec, slopes=None).key):
                return number
        if wanted.key == self.residual.spec.key:
            return len(self.terms)
        raise ModelError(f"The model has no term {term!r}. {suggestion(term, self.labels)}")


def per_trait(spec: TermSpec, structure: str) -> TermSpec:
    """Under ``cbind``, a term that names no structure and no trait gets one across the traits."""
    if spec.structure or TRAIT in spec.columns:
        return spec
    return replace(spec, structure=StructureSpec(structure, TRAIT))
