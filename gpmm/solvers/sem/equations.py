"""One-trait mixed-model equations of many traits, solved together by conjugate gradients.

Everything lies along the eigenvectors of the kinship on all rows. There a complete trait's
covariance is diagonal, and its inverse preconditions the traits that have missing cells.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpmm.linalg.eigenbasis import Eigenbasis
from gpmm.linalg.fixed_blocks import Pattern

_CHUNK = 128

Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Covariates:
    """Each trait's k principal components of the genetic values, less its own part in them.

    Trait j's (k, n) covariates are ``smoothers * (indices - weights[:, [j]] * filled[j])``.

    Attributes
    ----------
    weights : (k, traits) principal directions
    filled : (traits, n) records, with one-trait predictions in the missing cells
    indices : (k, n) ``weights @ filled``
    smoothers : (k, n) what turns an index into its own genetic values
    variance : the prior variance of a trait's slope on a component
    """

    weights: np.ndarray
    filled: np.ndarray
    indices: np.ndarray
    smoothers: np.ndarray
    variance: float

    def slopes(self, dual: np.ndarray, traits: np.ndarray | slice) -> np.ndarray:
        """The (T, k) slopes that belong to a (T, n) solution of the equations."""
        own = (dual * self.filled[traits]) @ self.smoothers.T * self.weights[:, traits].T
        return self.variance * (dual @ (self.smoothers * self.indices).T - own)

    def values(self, slopes: np.ndarray, traits: np.ndarray | slice) -> np.ndarray:
        """The (T, n) sums of the covariates times their slopes."""
        own = (slopes * self.weights[:, traits].T) @ self.smoothers * self.filled[traits]
        return slopes @ (self.smoothers * self.indices) - own


class Equations:
    """Solves ``M V M x = M y``, where ``M`` keeps a trait's rows and removes its fixed effects.

    Attributes
    ----------
    iterations, error : the most steps, and the largest relative residual, of any solve so far
    """

    def __init__(
        self, patterns: tuple[Pattern, ...], basis: Eigenbasis, tol: float, max_iter: int
    ) -> None:
        self._patterns, self._basis, self._tol, self._max_iter = patterns, basis, tol, max_iter
        self.iterations, self.error = 0, 0.0

    def project(self, values: np.ndarray) -> np.ndarray:
        """``M`` times (traits, n) values."""
        result = np.empty_like(values)
        for traits, project in self._chunks():
            result[traits] = project(values[traits])
        return result

    def solve(
        self, values: np.ndarray, heritabilities: np.ndarray, covariates: Covariates | None = None
    ) -> np.ndarray:
        """The (traits, n) solutions for projected values, with ``V = h K + (1 - h) I``.

        Covariates add their own covariance to ``V``, since their slopes are random.
        """
        result = np.empty_like(values)
        for traits, project in self._chunks():
            variances = 1 + heritabilities[traits, None] * (self._basis.values - 1)
            result[traits] = self._iterate(values[traits], variances, project, covariates, traits)
        return result

    def _iterate(
        self,
        residuals: np.ndarray,
        variances: np.ndarray,
        project: Operator,
        covariates: Covariates | None,
        traits: np.ndarray,
    ) -> np.ndarray:
        solution, direction = np.zeros_like(residuals), project(residuals / variances)
        size = _dots(residuals, direction)
        start, steps = np.maximum(size, 1e-300), 0
        while (active := size > self._tol**2 * start).any() and steps < self._max_iter:
            image = variances * direction
            if covariates is not None:
                image += covariates.values(covariates.slopes(direction, traits), traits)
            image = project(image)
            # A trait that is done stands still, so no result depends on its neighbours.
            length = active * size / np.where(active, _dots(direction, image), 1)
            solution += length * direction
            residuals -= length * image
            preconditioned, last = project(residuals / variances), np.where(active, size, np.inf)
            size = _dots(residuals, preconditioned)
            direction *= size / last
            direction += preconditioned
            steps += 1
        self.iterations = max(self.iterations, steps)
        self.error = max(self.error, float(np.sqrt(np.abs(size / start).max())))
        return solution

    def _chunks(self) -> Iterator[tuple[np.ndarray, Operator]]:
        """Sets of traits that fit in the cache, each with its projection."""
        n, incomplete = len(self._basis.values), []
        for pattern in self._patterns:
            basis = np.linalg.qr(pattern.matrix)[0].T
            if len(pattern.rows) < n:
                incomplete += [(trait, pattern.rows, basis) for trait in pattern.groups]
                continue
            project = _without(basis @ self._basis.vectors)
            for start in range(0, len(pattern.groups), _CHUNK):
                yield pattern.groups[start : start + _CHUNK], project
        for start in range(0, len(incomplete), _CHUNK):
            members = incomplete[start : start + _CHUNK]
            yield np.array([member[0] for member in members]), self._masked(members)

    def _masked(self, members: list[tuple[int, np.ndarray, np.ndarray]]) -> Operator:
        vectors, width = self._basis.vectors, max(len(member[2]) for member in members)
        masks = np.zeros((len(members), len(vectors)))
        bases = np.zeros((len(members), width, masks.shape[1]))
        for index, (_, rows, basis) in enumerate(members):
            masks[index, rows] = 1
            bases[index][: len(basis), rows] = basis

        def project(values: np.ndarray) -> np.ndarray:
            on_rows = values @ vectors.T * masks
            on_rows -= np.einsum("tp,tpn->tn", np.einsum("tn,tpn->tp", on_rows, bases), bases)
            return on_rows @ vectors

        return project


def _without(basis: np.ndarray) -> Operator:
    return lambda values: values - np.dot(values @ basis.T, basis)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)[:, None]
