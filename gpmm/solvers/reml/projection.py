"""What follows from the projection ``P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹``, whatever its form."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, solve_triangular

from gpmm.solvers.reml import prediction
from gpmm.solvers.reml.form import Direction, Form, State, VarianceParameters
from gpmm.solvers.solution import ValuePart

# ``tr(P Z_a K Z_b')`` for the sides of a part, as a matrix or its diagonal, and ``tr(P dV)`` for
# each of its axes.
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
    def gram(self, values: np.ndarray) -> np.ndarray:
        """``values' P values`` for a (records, c) array."""

    @abstractmethod
    def quadratics(self, values: np.ndarray) -> np.ndarray:
        """The diagonal of `gram`."""

    @abstractmethod
    def traces(self) -> list[Traces]:
        """Those of each part."""

    def set_loglik(self, log_determinant: float, quadratic: float) -> None:
        """From ``log|V|``, plus ``log|X'V⁻¹X|`` under REML, and ``y'P y``."""
        freedom = self.design.n_records - self.design.fixed.shape[1] * self.reml
        self.loglik = float(-(freedom * np.log(2 * np.pi) + log_determinant + quadratic) / 2)

    def derivatives(self, directions: Sequence[Direction]) -> tuple[np.ndarray, np.ndarray]:
        return self.chained_derivatives(directions, sparse.eye_array(len(directions), format="csr"))

    def chained_derivatives(
        self, directions: Sequence[Direction], jacobian: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information is ``Q'P Q / 2`` for working variates ``Q`` (De Coninck, section 4.3)."""
        chosen, traces = self._positions(directions), self._entry_traces
        picker = sparse.eye_array(len(traces), format="csc")[:, chosen]
        quadratics, gram = self.variate_products(picker @ jacobian)
        return (quadratics - traces)[chosen] / 2, gram / 2

    def variate_products(self, mixtures: sparse.sparray) -> tuple[np.ndarray, np.ndarray]:
        """``y'P dV P y`` along every entry and axis, and ``Q'P Q`` for some mixtures of them."""
        parameters = self.parameters
        settings = zip(
            self.components, parameters.covariances, parameters.autocorrelations, strict=True
        )
        blocks = [
            component.variates(self.projected, own, rhos) for component, own, rhos in settings
        ]
        variates = sparse.hstack(blocks, format="csr")
        return variates.T @ self.projected, self.gram((variates @ mixtures).toarray())

    def effects(self) -> tuple[np.ndarray, list[np.ndarray]]:
        parameters = self.parameters
        settings = zip(
            self.components[:-1], parameters.covariances, parameters.autocorrelations, strict=False
        )
        return self.fixed, [
            component.effects(self.projected, own, rhos) for component, own, rhos in settings
        ]

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray:
        result = np.zeros(combinations.shape[0])
        for start in range(0, len(result), 128):
            covariance = self.fixed_covariance(combinations[start : start + 128])
            assert covariance is not None
            result[start : start + 128] = covariance.diagonal()
        return result

    def effect_variances(self, term: int, force: bool) -> np.ndarray | None:
        own = self.design.terms[term]
        if own.kind == "markers":
            return prediction.marker_variances(self, term, force)
        every = ValuePart(term, np.arange(own.n_levels), np.arange(own.n_groups))
        return self.value_variances([every], force)

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        return prediction.value_variances(self, parts, force)

    def total_variances(self, parts: Sequence[ValuePart]) -> np.ndarray | None:
        return prediction.total_variances(self, parts)

    @cached_property
    def _entry_traces(self) -> np.ndarray:
        return self._by_entry(self.traces())

    def _by_entry(self, traces: Sequence[Traces]) -> np.ndarray:
        pieces = []
        for component, (structure_levels, axes) in zip(self.components, traces, strict=True):
            rows, columns = component.structure.entries
            doubled = np.where(rows == columns, 1, 2)
            pieces += [
                structure_levels
                if structure_levels.ndim == 1
                else structure_levels[rows, columns] * doubled,
                axes,
            ]
        return np.concatenate(pieces)

    def _positions(self, directions: Sequence[Direction]) -> np.ndarray:
        """Where some directions stand among all the parts' entries and axes."""
        counts = [len(component.structure.entries[0]) for component in self.components]
        starts = np.cumsum(
            [0, *np.add(counts, [component.relation.n_axes for component in self.components])]
        )
        result = np.zeros(len(directions), np.intp)
        for number, direction in enumerate(directions):
            structure = self.components[direction.component].structure
            if direction.entry is None:
                place = counts[direction.component] + (direction.axis or 0)
            else:
                place, column = sorted(direction.entry)
                if structure.correlated:
                    place = place * structure.size - place * (place + 1) // 2 + column
            result[number] = starts[direction.component] + place
        return result


class WhitenedState(ProjectedState):
    """A state that has a matrix ``W`` with ``W'W = V⁻¹``, and so works by least squares."""

    @abstractmethod
    def whiten(self, values: np.ndarray) -> np.ndarray:
        """``W values`` for a (records, c) array."""

    @abstractmethod
    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        """``W' values``, likewise."""

    def regress(self, fixed: np.ndarray, response: np.ndarray, log_determinant: float) -> None:
        """Fits whitened fixed effects, which it overwrites, to the whitened response.

        The design's own come last. The likelihood is restricted by any before them.
        """
        self._first = fixed.shape[1] - self.design.fixed.shape[1]
        self._root = cholesky(fixed.T @ fixed, lower=True, check_finite=False)
        self.orthonormal = fixed  # a basis of the whitened fixed effects
        if fixed.size:
            self.orthonormal = blas.dtrsm(1.0, self._root, fixed.T, lower=1, overwrite_b=1).T
        self._coordinates = response @ self.orthonormal
        self._remainder = response - self.orthonormal @ self._coordinates
        self.restricting = self.orthonormal[:, : None if self.reml else self._first]
        log_determinant += 2 * np.log(self._root.diagonal()[: self.restricting.shape[1]]).sum()
        self.set_loglik(log_determinant, self._remainder @ self._remainder)

    @cached_property
    def fixed(self) -> np.ndarray:  # type: ignore[override]
        return self._solve(self._coordinates, "T")[self._first :]

    @cached_property
    def projected(self) -> np.ndarray:  # type: ignore[override]
        return self.whiten_transposed(self._remainder[:, None])[:, 0]

    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitened = self.whiten(values)
        fixed = self._solve(self.orthonormal.T @ whitened, "T")[self._first :]
        return fixed, self.whiten_transposed(self._remainders(whitened))

    def gram(self, values: np.ndarray) -> np.ndarray:
        remainders = self._remainders(self.whiten(values))
        return remainders.T @ remainders

    def quadratics(self, values: np.ndarray) -> np.ndarray:
        remainders = self._remainders(self.whiten(values))
        return np.einsum("ij,ij->j", remainders, remainders)

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray:
        padded = np.zeros((len(self._root), combinations.shape[0]))
        padded[self._first :] = combinations.T.toarray()
        whitened = self._solve(padded, "N")
        return whitened.T @ whitened

    def _remainders(self, whitened: np.ndarray) -> np.ndarray:
        whitened -= self.orthonormal @ (self.orthonormal.T @ whitened)
        return whitened

    def _solve(self, right: np.ndarray, trans: str) -> np.ndarray:
        return solve_triangular(self._root, right, trans, lower=True) if right.size else right
