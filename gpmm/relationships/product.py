"""The product of relationships: specific combining abilities, and reaction norms."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from gpmm.machine import ELEMENTS
from gpmm.relationships.relationship import Products, Relationship, SparseInverse


class Product(Relationship):
    """The Kronecker product. Levels are all combinations in C order, and so are the effects."""

    def __init__(self, parts: Sequence[Relationship]) -> None:
        self.parts = tuple(parts)
        self.shape = tuple(part.n_levels for part in self.parts)

    @property
    def n_levels(self) -> int:
        return math.prod(self.shape)

    @property
    def n_effects(self) -> int:
        return math.prod(part.n_effects for part in self.parts)

    def times(self, values: np.ndarray) -> np.ndarray:
        return _along_axes([part.times for part in self.parts], self.shape, values)

    def effects(self, weights: np.ndarray) -> np.ndarray:
        return _along_axes([part.effects for part in self.parts], self.shape, weights)

    def values(self, effects: np.ndarray) -> np.ndarray:
        shape = tuple(part.n_effects for part in self.parts)
        return _along_axes([part.values for part in self.parts], shape, effects)

    def effect_variances(self) -> np.ndarray:
        return reduce(np.kron, (part.effect_variances() for part in self.parts))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The part with most levels draws its own; the others mix its draws by their roots."""
        largest = int(np.argmax(self.shape))
        roots = [
            None if k == largest or part.has_factor or part.independent else part._root
            for k, part in enumerate(self.parts)
        ]
        shape = [
            p.n_effects if r is None else r.shape[1] for p, r in zip(self.parts, roots, strict=True)
        ]
        others = shape[:largest] + shape[largest + 1 :]
        draws = self.parts[largest].sample(rng, math.prod(others) * count)
        table = np.moveaxis(draws.reshape(len(draws), *others, count), 0, largest)
        maps = [np.asarray if root is None else root.dot for root in roots]
        return _along_axes(maps, tuple(shape), table.reshape(-1, count))

    def computed_by(self, products: Products) -> "Product":
        return Product([part.computed_by(products) for part in self.parts])

    def diagonal(self) -> np.ndarray:
        return reduce(np.kron, (part.diagonal() for part in self.parts))

    @cached_property
    def inverse(self) -> SparseInverse | None:
        inverses = [inverse for part in self.parts if (inverse := part.inverse)]
        if len(inverses) < len(self.parts):
            return None
        matrix = reduce(sparse.kron, (inverse.matrix for inverse in inverses))
        logs = (one.log_determinant / one.matrix.shape[0] for one in inverses)
        return SparseInverse(sparse.csc_array(matrix), self.n_levels * sum(logs))

    def product_seconds(self, columns: int = 1) -> float:
        cells = self.n_levels * columns
        return sum(p.product_seconds(cells // p.n_levels) + cells / ELEMENTS for p in self.parts)

    @property
    def product_bytes(self) -> float:
        return sum(part.product_bytes for part in self.parts)

    def typical_variance(self) -> float:
        return math.prod(part.typical_variance() for part in self.parts)

    def block_seconds(self, size: int) -> float:
        each = (part.block_seconds(min(size, part.n_levels)) for part in self.parts)
        return sum(each) + 2 * len(self.parts) * size**2 / ELEMENTS

    def _block(self, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        first = np.unravel_index(rows, self.shape)
        second = first if columns is None else np.unravel_index(columns, self.shape)
        result = np.ones((len(first[0]), len(second[0])))
        for part, left, right in zip(self.parts, first, second, strict=True):
            (down, row), (across, column) = (
                np.unique(a, return_inverse=True) for a in (left, right)
            )
            result *= (
                part.block(down, None if columns is None else across).take(row, 0).take(column, 1)
            )
        return result

    def _variances(self, levels: np.ndarray) -> np.ndarray:
        places = zip(self.parts, np.unravel_index(levels, self.shape), strict=True)
        return reduce(np.multiply, (part.diagonal()[place] for part, place in places))


def _along_axes(
    maps: Sequence[Callable[..., np.ndarray]], shape: tuple[int, ...], values: np.ndarray
) -> np.ndarray:
    """Applies a linear map along each axis of values whose rows form a table of some shape."""
    table = values.reshape(*shape, values.shape[1])
    for axis, apply in enumerate(maps):
        turned = np.moveaxis(table, axis, 0)
        mapped = apply(turned.reshape(len(turned), -1))
        table = np.moveaxis(mapped.reshape(len(mapped), *turned.shape[1:]), 0, axis)
    return table.reshape(math.prod(table.shape[:-1]), values.shape[1])
