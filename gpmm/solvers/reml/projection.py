"""What follows from the projection ``P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹``, whatever its form."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.linalg import dense_cholesky as dense
from gpmm.solvers.reml import prediction
from gpmm.solvers.reml.form import Direction, Form, State, VarianceParameters
from gpmm.solvers.reml.prediction import Kept, Terms
from gpmm.solvers.solution import ValuePart

# ``tr(P Z_a K Z_b')`` for a component's structure levels, as a matrix or its diagonal, and
# ``tr(P dV)`` for each autocorrelation. Under the full likelihood, ``V⁻¹`` stands for ``P``.
Traces = tuple[np.ndarray, np.ndarray]


class ProjectedState(State):
    """A state that can multiply by ``P``, from which come derivatives, effects and errors."""

    seconds_per_column: float  # to multiply one vector by P
    fixed: np.ndarray
    projected: np.ndarray  # P y

    def __init__(self, form: Form, parameters: VarianceParameters) -> None:
        self.design, self.reml, self.parameters = form.design, form.reml, parameters
        self.components = form.components

    @abstractmethod
    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray: ...

    @abstractmethod
    def gram(self, values: np.ndarray) -> np.ndarray:
        """``values' P values`` for a (records, c) array."""

    @abstractmethod
    def quadratics(self, values: np.ndarray) -> np.ndarray:
        """The diagonal of `gram`."""

    @abstractmethod
    def traces(self) -> list[Traces]:
        """Those of each component."""

    def summed(self, pieces: Iterable[dict[int, Traces]]) -> list[Traces]:
        """The sums of traces over some sets of records, each given by component number."""
        sizes = [(own.structure.size, own.n_autocorrelations) for own in self.components]
        result = [(np.zeros((size, size)), np.zeros(count)) for size, count in sizes]
        for number, (matrix, axes) in (item for piece in pieces for item in piece.items()):
            result[number] = result[number][0] + matrix, result[number][1] + axes
        return result

    def set_loglik(self, log_determinant: float, quadratic: float) -> None:
        """From ``log|V|``, plus ``log|X'V⁻¹X|`` under REML, and ``y'P y``."""
        freedom = self.design.n_records - self.design.fixed.shape[1] * self.reml
        self.loglik = float(-(freedom * np.log(2 * np.pi) + log_determinant + quadratic) / 2)

    def chained_derivatives(
        self, directions: Sequence[Direction], jacobian: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information is ``Q'P Q / 2`` for working variates ``Q`` (De Coninck, section 4.3)."""
        quadratics, gram = self.variate_products(jacobian)
        return (quadratics - self._by_entry(self.traces())) / 2, gram / 2

    def variate_products(self, mixtures: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """``y'P dV P y`` along every direction, and ``Q'P Q`` for some mixtures of them."""
        numbered, projected = enumerate(self.components), self.projected
        blocks = [own.variates(projected, *self.parameters[number]) for number, own in numbered]
        variates = sparse.hstack(blocks, format="csr")
        crowded = mixtures.shape[1] < 32 or mixtures.nnz > 4 * mixtures.shape[0]
        mixed = variates @ mixtures.toarray() if crowded else (variates @ mixtures).toarray()
        return projected @ variates, self.gram(mixed)

    def effects(self) -> tuple[np.ndarray, list[np.ndarray]]:
        terms = enumerate(self.components[:-1])
        return self.fixed, [own.effects(self.projected, *self.parameters[k]) for k, own in terms]

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray:
        starts = range(0, combinations.shape[0], 128)
        blocks = (self.fixed_covariance(combinations[start : start + 128]) for start in starts)
        return np.concatenate([np.zeros(0), *(block.diagonal() for block in blocks)])

    def combination_variances(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        if not terms:
            return None if fixed is None else self.fixed_variances(fixed)
        return self._variances(terms, force, fixed, 1, {})

    def combination_covariance(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        if not terms:
            return None if fixed is None else self.fixed_covariance(fixed)
        return prediction.covariance(self, terms, force, fixed)

    def effect_variances(self, term: int, force: bool) -> np.ndarray | None:
        own, whole = self.components[term], self.components[term].relationship
        if whole.factor is not None or whole.n_effects != whole.n_levels:
            return prediction.marker_variances(self, term, force)
        every = ValuePart(term, np.arange(whole.n_levels), np.arange(own.n_groups))
        return self.value_variances([every], force)

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        result, count = np.zeros((len(parts[0].levels), len(parts[0].groups))), len(parts[0].groups)
        kept: Kept = {}
        for column in range(count):
            found = self._variances(self._picked(parts, column), force, None, count - column, kept)
            if found is None:
                return None
            result[:, column] = found
        return result

    def _variances(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None, repeats: int, kept: Kept
    ) -> np.ndarray | None:
        return prediction.variances(self, terms, force, fixed, repeats, kept)

    def _positions(self, directions: Sequence[Direction]) -> np.ndarray:
        return np.arange(len(directions))

    def _by_entry(self, traces: Sequence[Traces]) -> np.ndarray:
        pieces = []
        for component, (levels, axes) in zip(self.components, traces, strict=True):
            rows, columns = component.structure.entries
            doubled = np.where(rows == columns, 1, 2)
            pieces += [levels if levels.ndim == 1 else levels[rows, columns] * doubled, axes]
        return np.concatenate(pieces)


class WhitenedState(ProjectedState):
    """A state that has a matrix ``W`` with ``W'W = V⁻¹``, and so works by least squares.

    Attributes
    ----------
    restricting : an orthonormal basis of the whitened effects that restrict the likelihood
    """

    @abstractmethod
    def whiten(self, values: np.ndarray) -> np.ndarray:
        """``W values`` for a (records, c) array."""

    @abstractmethod
    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        """``W' values``, likewise."""

    def regress(self, fixed: np.ndarray, response: np.ndarray, log_determinant: float) -> None:
        """Fits whitened fixed effects to a column of whitened responses.

        The design's own come last. Any before them restrict even the full likelihood.
        """
        self._first = fixed.shape[1] - self.design.fixed.shape[1]
        self._root = dense.factorise(dense.product(fixed.T, fixed))
        self._basis = dense.substitute(self._root, fixed.T).T
        self.fixed, self._remainder = self._coefficients(response)[:, 0], self._remainders(response)
        count = fixed.shape[1] if self.reml else self._first
        self.restricting = self._basis[:, :count]
        log_determinant += dense.log_determinant(self._root[:count, :count])
        self.set_loglik(log_determinant, float(np.sum(self._remainder**2)))

    @cached_property
    def projected(self) -> np.ndarray:  # type: ignore[override]
        return self.whiten_transposed(self._remainder)[:, 0]

    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitened = self.whiten(values)
        return self._coefficients(whitened), self.whiten_transposed(self._remainders(whitened))

    def gram(self, values: np.ndarray) -> np.ndarray:
        remainders = self._remainders(self.whiten(values))
        return dense.product(remainders.T, remainders)

    def quadratics(self, values: np.ndarray) -> np.ndarray:
        remainders = self._remainders(self.whiten(values))
        return np.einsum("ij,ij->j", remainders, remainders)

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray:
        padded = np.pad(combinations.T.toarray().astype(float), ((self._first, 0), (0, 0)))
        whitened = dense.substitute(self._root, padded)
        return dense.product(whitened.T, whitened)

    def _coefficients(self, whitened: np.ndarray) -> np.ndarray:
        coordinates = dense.product(self._basis.T, whitened)
        return dense.substitute(self._root, coordinates, transposed=True)[self._first :]

    def _remainders(self, whitened: np.ndarray) -> np.ndarray:
        return whitened - dense.product(self._basis, dense.product(self._basis.T, whitened))
