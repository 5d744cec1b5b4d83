"""Prediction errors: solved for where the combinations are few, and else from simulated records."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from gpmm.machine import ELEMENTS
from gpmm.progress import tracked
from gpmm.solvers.reml.iterative.equations import Equations
from gpmm.solvers.reml.iterative.plan import Plan
from gpmm.solvers.reml.prediction import Terms

_CELLS = 1 << 23  # in the effects or values of a batch
_ACCURACY = 0.03  # of a simulated solution; prediction error variances err by its square


def solved_covariance(
    equations: Equations, plan: Plan, terms: Terms, fixed: sparse.csr_array | None, count: int
) -> np.ndarray:
    """The errors' (count, count) covariance, with no Monte Carlo error of its own.

    Weights ``t`` estimate the fixed part without bias, and ``w'u`` is the random part. The error
    is that of ``t'y - w'u``, less what the records explain of it.
    """
    model = equations.model
    result, cross = np.zeros((count, count)), np.zeros((len(model.response), count))
    for number, weights in terms.items():
        term, own = model.design.terms[number], model.terms[number]
        step = max(1, _CELLS // max(term.n_levels, term.n_effects) // term.n_groups)
        for span in (slice(start, start + step) for start in range(0, count, step)):
            table = weights[span].toarray().reshape(-1, term.n_levels).T
            used = np.flatnonzero(table.any(axis=0))
            if len(used):
                table[:, used] = own.relationship.times(table[:, used].astype(own.dtype))
            table = table.reshape(-1, term.structure.size) @ equations.covariances[number]
            related = table.reshape(term.n_levels, -1, term.n_groups).transpose(2, 0, 1)
            related = related.reshape(weights.shape[1], -1)
            result[:, span] += weights @ related
            cross[:, span] += model.scales[:, None] * (term.incidence @ related)
    if fixed is not None and fixed.nnz:
        estimators = equations.estimators(fixed)
        spread = equations.times(estimators)
        result += estimators.T @ (spread - 2 * cross)
        cross -= spread
    solved, residuals = np.empty((2, *cross.shape))
    for span in plan.batches(count):
        solved[:, span], residuals[:, span] = equations.solve(cross[:, span], plan.accuracy**0.5)
    result -= solved.T @ (cross + residuals)
    return (result + result.T) / 2


class Simulation:
    """Effects drawn from the fitted model, beside their predictions from simulated records.

    The predictions' share of the two variances is the reliability ``r``, with a Monte Carlo error
    of ``2 r (1 - r) / sqrt(samples)`` (Hickey et al. 2009). Only the solved records are kept: the
    effects are drawn again from their seeds.
    """

    def __init__(self, equations: Equations, plan: Plan, seed: int) -> None:
        self._equations, self._model, self._plan, self._seed = (
            equations,
            equations.model,
            plan,
            seed,
        )
        terms = self._model.design.terms
        tallest = max((max(t.n_effects, t.n_levels) * t.n_groups for t in terms), default=1)
        step = int(2 ** np.clip(np.floor(np.log2(_CELLS / tallest)), 2, 7))
        self._spans = [slice(start, start + step) for start in range(0, plan.samples, step)]

    def seconds(self) -> float:
        """About how long the next question takes."""
        each, plan = 0.0, self._plan
        for term in self._model.design.terms:
            each += 2 * term.relationship.product_seconds(16 * term.n_groups) / 16
            each += 10 * (term.n_effects + term.n_levels) * term.n_groups / ELEMENTS
        return plan.samples * (each + (0 if "_solved" in vars(self) else plan.solve_seconds))

    def squares(self, terms: Terms, fixed: sparse.csr_array | None, count: int) -> np.ndarray:
        """The (2, count) mean squares of some combinations' predictions, and of their errors."""
        result = np.zeros((2, count))
        for span in self._tracked("summing"):
            both = np.zeros((2, count, span.stop - span.start))
            for number, weights in terms.items():
                for total, effects in zip(both, self._effects(number, span), strict=True):
                    total += weights @ self._values(number, effects)
            if fixed is not None:
                both[1] += fixed @ self._solved[1][:, span]
            result += np.einsum("krs,krs->kr", both, both)
        return result / self._plan.samples

    def effect_squares(self, number: int) -> np.ndarray:
        """The same for a term's effects, as (2, n_effects, n_groups)."""
        batches = (np.array(self._effects(number, span)) for span in self._tracked("summing"))
        total = sum(np.einsum("kegs,kegs->keg", b, b, dtype=float) for b in batches)
        return np.divide(total, self._plan.samples)

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        """``P`` times the simulated records, and the errors of their fixed coefficients."""
        model, equations, residual = self._model, self._equations, self._model.terms[-1]
        root = residual.root(equations.covariances[-1])
        records: np.ndarray = np.empty((len(model.response), self._plan.samples), residual.dtype)
        for span in self._tracked("simulating"):
            draws = residual.draw(self._rng(len(model.terms), span), span.stop - span.start)
            records[:, span] = residual.to_records(residual.mixed(draws, root))
            for number, term in enumerate(model.design.terms):
                values = self._values(number, self._drawn(number, span))
                records[:, span] += model.scales[:, None] * (term.incidence @ values)
        coefficients = np.empty((model.fixed.shape[1], self._plan.samples))
        for span in tracked(self._plan.batches(self._plan.samples), "reliabilities", "solving"):
            solved = equations.solve(records[:, span], _ACCURACY)[0]
            coefficients[:, span] = equations.coefficients(records[:, span], solved)
            records[:, span] = solved
        return records, coefficients

    def _effects(self, number: int, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """The (n_effects, n_groups, samples) predictions, and their errors."""
        own = self._model.terms[number]
        predicted = self._equations.effects(number, self._solved[0][:, span], own.dtype)
        return predicted, predicted - self._drawn(number, span)

    def _drawn(self, number: int, span: slice) -> np.ndarray:
        term, own = self._model.design.terms[number], self._model.terms[number]
        count = span.stop - span.start
        draws = own.relationship.sample(self._rng(number, span), term.n_groups * count)
        root: np.ndarray = own.root(self._equations.covariances[number]).astype(own.dtype)
        draws = draws.astype(own.dtype, copy=False).reshape(-1, len(root), count)
        mixed = root @ draws if own.width > 1 else root.diagonal()[:, None] * draws
        return mixed.reshape(-1, term.n_groups, count)

    def _values(self, number: int, effects: np.ndarray) -> np.ndarray:
        """With a row for each column of the term's incidence."""
        values = self._model.terms[number].relationship.values(effects.reshape(len(effects), -1))
        return values.reshape(-1, *effects.shape[1:]).swapaxes(0, 1).reshape(-1, effects.shape[2])

    def _rng(self, number: int, span: slice) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1 + number, span.start])

    def _tracked(self, stage: str) -> Iterator[slice]:
        return tracked(self._spans, "reliabilities", stage)


def prior_variances(equations: Equations, terms: Terms, count: int) -> np.ndarray:
    """Of combinations that each take one level of each term; NaN for the others."""
    result = np.zeros(count)
    for number, weights in terms.items():
        term, entries = equations.model.design.terms[number], weights.tocoo()
        groups, levels = np.divmod(entries.col, term.n_levels)
        chosen = np.zeros(count, np.intp)
        chosen[entries.row] = levels
        mixtures = sparse.csr_array((entries.data, (entries.row, groups)), (count, term.n_groups))
        copies = sparse.eye_array(term.copies)
        covariance = sparse.kron(copies, sparse.csr_array(equations.covariances[number]), "csr")
        diagonal = equations.model.terms[number].relationship.diagonal()
        result += (mixtures @ covariance).multiply(mixtures).sum(axis=1) * diagonal[chosen]
        result[entries.row[levels != chosen[entries.row]]] = np.nan
    return result


def error_variances(squares: np.ndarray, priors: np.ndarray, samples: int) -> np.ndarray:
    """From the mean squares of predictions and errors, whose sum is known where priors are."""
    predicted, errors = squares
    result = np.where(np.isnan(priors) | (errors == 0), errors, priors)
    if (informed := ~np.isnan(priors) & (predicted > 0) & (errors > 0)).any():
        odds = np.log(predicted[informed] / errors[informed])
        result[informed] *= expit(-_denoised(odds, 2 / np.sqrt(samples)))
    return result


def _denoised(values: np.ndarray, deviation: float) -> np.ndarray:
    """The expected true values behind some with normal errors, by empirical Bayes.

    The true values' distribution is estimated on a grid, by EM (Laird 1978). Values that differ by
    little more than their errors are drawn together, and one that stands apart stays there.
    """
    step = deviation / 3
    cells, counts = np.unique(np.rint(values / step), return_counts=True)
    likelihoods, shares = np.exp(-(np.subtract.outer(cells, cells) ** 2) / 18), counts / len(values)
    for _ in range(100):
        shares = shares * (counts / (likelihoods @ shares) @ likelihoods) / len(values)
    shifts = likelihoods @ (shares * cells) / (likelihoods @ shares) - cells
    return values + step * np.interp(values / step, cells, shifts)
