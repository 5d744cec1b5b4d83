"""REML by textbook formulas on dense matrices, sharing no code with the solver."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag


class Direction(NamedTuple):
    """An entry of a component's covariance, or else one of its autocorrelations."""

    component: int
    entry: tuple | None = None
    axis: int | None = None


def all_directions(design, autocorrelations):
    """In the order of a state's derivatives."""
    result = []
    for number, (part, rhos) in enumerate(zip(design.components, autocorrelations, strict=True)):
        result += [Direction(number, entry) for entry in zip(*part.structure.entries, strict=True)]
        result += [Direction(number, axis=axis) for axis in range(len(rhos))]
    return result


def derivatives_of(state):
    """The score and the information along all directions."""
    count = len(all_directions(state.design, state.parameters.autocorrelations))
    return state.derivatives(sparse.eye_array(count, format="csr"))


def level_covariance(term, rhos):
    if term.kind == "factor":
        return np.eye(term.n_levels)
    if term.kind == "kernel":
        return term.basis.matrix
    if term.kind == "pedigree":
        return np.linalg.inv(term.basis.precision.toarray())
    if term.kind == "markers":
        return dosages(term) @ dosages(term).T
    lags = [np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in term.basis.shape]
    return reduce(np.kron, [rho**lag for rho, lag in zip(rhos, lags, strict=True)])


def dosages(term):
    calls = term.basis.genotypes.to_frame().to_numpy(float)
    return np.nan_to_num(calls - np.nanmean(calls, axis=0))


def value_covariance(term, covariance, rhos):
    return np.kron(np.kron(np.eye(term.copies), covariance), level_covariance(term, rhos))


def residual_covariance(residual, covariance, rhos):
    count = len(residual.groups)
    units = np.arange(count) if residual.units is None else residual.units
    result = covariance[np.ix_(residual.groups, residual.groups)] * np.equal.outer(units, units)
    if residual.known is not None:
        return covariance[0, 0] * residual.known.matrix.toarray()
    sections = (
        0 * residual.groups if residual.sections is None else residual.sections[residual.groups]
    )
    for axis, rho in enumerate(np.reshape(rhos, (sections.max() + 1, -1))[sections].T):
        result = result * rho[:, None] ** np.abs(
            np.subtract.outer(*[residual.positions[:, axis]] * 2)
        )
    weights = np.ones(count) if residual.weights is None else residual.weights
    return result / np.sqrt(np.outer(weights, weights))


def share(component, covariance, rhos):
    """What a term or the residual adds to V."""
    if not hasattr(component, "incidence"):
        return residual_covariance(component, covariance, rhos)
    values = value_covariance(component, covariance, rhos)
    return component.incidence @ (component.incidence @ values).T


def record_covariance(design, covariances, autocorrelations):
    return sum(map(share, design.components, covariances, autocorrelations))


class Dense:
    """Everything about a design at given variances."""

    def __init__(self, design, covariances, autocorrelations, V=None, reml=True):
        self.design, self.covariances, self.autocorrelations = design, covariances, autocorrelations
        X, y = design.fixed.toarray(), design.response
        V = record_covariance(design, covariances, autocorrelations) if V is None else V
        inverse = np.linalg.inv(V)
        self.fixed_covariance = np.linalg.inv(X.T @ inverse @ X)
        self.fixed = self.fixed_covariance @ X.T @ inverse @ y
        self.P = inverse - inverse @ X @ self.fixed_covariance @ X.T @ inverse
        self.V, self.traced = V, self.P if reml else inverse
        determinant = np.linalg.slogdet(V)[1] - reml * np.linalg.slogdet(self.fixed_covariance)[1]
        constant = (len(y) - reml * X.shape[1]) * np.log(2 * np.pi)
        self.loglik = -(constant + determinant + y @ self.P @ y) / 2

    @classmethod
    def at(cls, design, solution):
        axes = [
            part.autocorrelations if own.kind in ("grid", "spatial", "sections") else ()
            for own, part in zip(design.components, solution.components, strict=True)
        ]
        return cls(
            design,
            [part.covariance for part in solution.components],
            axes,
            reml=solution.restricted,
        )

    def derivatives(self, directions=None):
        directions = directions or all_directions(self.design, self.autocorrelations)
        slopes, projected = [self.slope(d) for d in directions], self.P @ self.design.response
        variates = np.column_stack([slope @ projected for slope in slopes])
        traces = np.array([np.vdot(self.traced, slope) for slope in slopes])
        return (projected @ variates - traces) / 2, variates.T @ self.P @ variates / 2

    def slope(self, direction):
        """The derivative of V, by a complex step."""
        covariances = [matrix.astype(complex) for matrix in self.covariances]
        rhos = [list(own) for own in self.autocorrelations]
        if direction.entry is None:
            rhos[direction.component][direction.axis] += 1e-30j
        else:
            for entry in {direction.entry, direction.entry[::-1]}:
                covariances[direction.component][entry] += 1e-30j
        return record_covariance(self.design, covariances, rhos).imag * 1e30

    def effects(self, number):
        """A term's (n_effects, n_groups) effects and their prediction error variances."""
        term, covariance = self.design.terms[number], self.covariances[number]
        incidence = term.incidence.toarray()
        if term.kind == "markers":
            incidence = incidence @ np.kron(np.eye(term.n_groups), dosages(term))
            prior = np.kron(np.kron(np.eye(term.copies), covariance), np.eye(term.n_effects))
        else:
            prior = value_covariance(term, covariance, self.autocorrelations[number])
        cross = incidence @ prior
        errors = prior.diagonal() - np.sum(cross * (self.P @ cross), axis=0)
        effects = cross.T @ self.P @ self.design.response
        return effects.reshape(term.n_groups, -1).T, errors.reshape(term.n_groups, -1).T

    def value_errors(self, parts, column):
        """The (N, N) prediction error covariance of a sum of values in one group."""
        priors, incidences, pickers = [], [], []
        for part in parts:
            term, number = self.design.terms[part.term], part.term
            priors.append(
                value_covariance(term, self.covariances[number], self.autocorrelations[number])
            )
            incidences.append(term.incidence.toarray())
            levels = part.levels if part.levels.ndim == 1 else part.levels[:, column]
            picker = np.eye(len(priors[-1]))[part.groups[column] * term.n_levels + levels]
            pickers.append(picker * (levels >= 0)[:, None])
        prior, picker = block_diag(*priors), np.hstack(pickers)
        cross = np.hstack(incidences) @ prior @ picker.T
        return picker @ prior @ picker.T - cross.T @ self.P @ cross

    def combination_errors(self, terms, fixed):
        """The covariance of ``weights @ y`` less what it predicts."""
        X, prior, cross = self.design.fixed.toarray(), 0, 0
        for number, rows in terms.items():
            term = self.design.terms[number]
            own = value_covariance(term, self.covariances[number], self.autocorrelations[number])
            prior, cross = prior + rows @ own @ rows.T, cross + term.incidence @ own @ rows.T
        weights = fixed @ self.fixed_covariance @ np.linalg.solve(self.V, X).T + cross.T @ self.P
        return weights @ self.V @ weights.T - weights @ cross - (weights @ cross).T + prior
