"""Pseudo-expectation and tilde-hat updates (Xavier and Habier 2022, equations 3 to 6)."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.covariance.bending import bend, bend_product, default_floor
from gpmm.covariance.kronecker import Kronecker
from gpmm.design import RandomTerm, Residual
from gpmm.linalg.cells import Cells
from gpmm.solvers.gauss_seidel.blocks import Moments
from gpmm.solvers.gauss_seidel.priors import Estimator, Prior
from gpmm.solvers.gauss_seidel.response import Response

_LEAST_RESIDUAL = 1e-3  # as a share of a term's variance among the same records


class TermEstimator(Estimator):
    """What the updates of any random term know about its data."""

    def __init__(
        self, term: RandomTerm, moments: Moments, response: Response, residual: Residual
    ) -> None:
        self.term, self.moments = term, moments
        self.given, self.unit = term.given, response.unit
        size = term.structure.size
        self.correlated = term.structure.correlated and size > 1
        records: np.ndarray | slice = slice(None)
        if term.indicator:
            groups = term.groups
        else:
            rows, columns = term.incidence.nonzero()  # a record may have many in one group
            pairs = np.unique(rows.astype(np.intp) * term.n_groups + columns // term.n_levels)
            records, groups = np.divmod(pairs, term.n_groups)
        levels = groups % size if term.copies > 1 else groups
        variances, varies, self.trait_variances = response.variances(records, levels, size)
        self.counts = np.bincount(levels, minlength=size)
        self.independent = term.relationship.independent
        traces, squares = self.by_level(moments.absorbed), self.by_level(moments.squares)
        # The threshold allows for products in single precision.
        self.informed = varies & (traces > (1e-10 if self.independent else 1e-5) * squares)
        self._kinship_scales = np.where(self.informed, traces, squares) / np.maximum(self.counts, 1)
        self.ceilings = variances / np.where(self._kinship_scales > 0, self._kinship_scales, 1.0)
        entries = response.weights[records], (groups, residual.groups[records])
        self._exposure = sparse.csr_array(entries, (term.n_groups, residual.structure.size))
        self.group_weights = self._exposure.sum(axis=1)

    def least_residuals(self, prior: Prior) -> np.ndarray | float:
        """With relatives in several groups, a heritability of one in any stalls the steps."""
        if self.independent or self.term.n_groups == 1:
            return 0.0
        return _LEAST_RESIDUAL * (
            self._shares @ self.by_group(prior.variances * self._kinship_scales)[:, 0]
        )

    @cached_property
    def _shares(self) -> sparse.sparray:
        """(residual groups, groups) how each residual group's records divide among the term's."""
        return (self._exposure / np.maximum(self._exposure.sum(axis=0), 1e-300)).T.tocsr()

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """The (S,) totals of (groups, effects) values."""
        return values.sum(axis=1).reshape(self.term.copies, -1).sum(axis=0)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """(S,) values as a (groups, 1) column."""
        return np.tile(values, self.term.copies)[:, None]

    def group_precisions(self, precisions: np.ndarray) -> np.ndarray:
        """The (groups, 1) mean residual precision of each group's records."""
        totals = self._exposure @ precisions
        result = np.ones_like(totals)
        return np.divide(totals, self.group_weights, result, where=totals > 0)[:, None]


class QuadraticEstimator(TermEstimator):
    """Equates ``tilde' hat`` to its expectation.

    Parameters
    ----------
    tilde_hat : weight the scores by equation 4 (THGS), or else equally (PEGS)
    bend_floor : the least eigenvalue of the correlations; None for the default
    nonlinear : the slides' non-linear factor, by which large effects are shrunk less
    """

    def __init__(
        self,
        term: RandomTerm,
        moments: Moments,
        response: Response,
        residual: Residual,
        *,
        tilde_hat: bool = False,
        bend_floor: float | None = None,
        nonlinear: float = 0.0,
    ) -> None:
        super().__init__(term, moments, response, residual)
        self._tilde_hat = tilde_hat
        self._nonlinear = nonlinear if moments.of_markers else 0.0
        self._floor = bend_floor
        self._kept = 1.0  # the share of the correlations that the last bending left
        # Equation 6 gives a level with a handful of records so little weight beside a large one
        # that their covariance drifts without settling. Such levels are left uncorrelated.
        self._linked = self.informed & (self.counts >= min(10, self.counts.max() / 10))

    def start(self, share: float) -> Prior:
        weights = np.ones_like(self.moments.scores) if self._nonlinear else None
        return Prior(super().start(share).covariance, weights)

    def update(self, solution: np.ndarray, prior: Prior, precisions: np.ndarray) -> Prior:
        weights = self._marker_weights(solution) if self._nonlinear else None
        if self.held:
            return prior if weights is None else Prior(prior.covariance, weights)
        tilde, expected = self.moments.scores, self.moments.absorbed
        damping = np.ones((len(tilde), 1))
        if self._tilde_hat:
            own = prior.precision if prior.precision.ndim == 1 else prior.precision.diagonal()
            # Dividing by the trait's variance changes nothing for one trait, and frees the
            # covariances of several from their units.
            damping = expected * self.group_precisions(precisions) + self.by_group(own)
            damping = 1 / (damping * self.by_group(self.trait_variances))
            tilde, expected = damping * tilde, damping * expected
        traces = np.where(self.informed, self.by_level(expected), np.inf)
        if not self.correlated:
            return Prior(self.bounded(self.by_level(tilde * solution) / traces, prior), weights)
        shape = self.term.copies, self.term.structure.size, -1
        forms = (tilde.reshape(shape) @ solution.reshape(shape).swapaxes(1, 2)).sum(axis=0)
        if (overlaps := self.moments.overlaps) is None:
            covariance = (forms + forms.T) / (traces[:, None] + traces)
        else:
            damping = np.broadcast_to(damping, tilde.shape).reshape(shape)
            covariance = self._untangle(forms, np.einsum("ckj,cklj->kl", damping, overlaps))
        return Prior(self._admissible(covariance, prior), weights)

    def _untangle(self, forms: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """Slopes share records with their intercepts, so the forms expect ``traces @ Sigma``."""
        result, inside = np.zeros_like(forms), np.ix_(self.informed, self.informed)
        scale = 1 / np.sqrt(traces[inside].diagonal())[:, None]
        balanced = scale * traces[inside] * scale.T
        result[inside] = scale * (np.linalg.pinv(balanced, 1e-10) @ (scale * forms[inside]))
        return (result + result.T) / 2

    def _admissible(self, covariance: np.ndarray, prior: Prior) -> np.ndarray:
        """Bounds the variances, imposes the structure on the correlations, and bends them."""
        scale = Prior(np.diag(self.bounded(covariance.diagonal(), prior))).scale
        correlation, structure = np.clip(covariance / scale, -1, 1), self.term.structure
        # Projecting in units of each trait's deviation keeps a large trait from taking the factors.
        deviations = np.sqrt(structure.nearest_scales(self.trait_variances))
        units = np.outer(deviations, deviations)
        if isinstance(structure, Kronecker):
            raw = correlation * scale / units
            product, self._kept = bend_product(structure, raw, self._linked, self._floor)
            return product * units
        # As a variance vanishes its correlations become noise, which would bend all the others.
        # They fade out once it explains less than one record's worth of the response.
        fading = np.sqrt(np.minimum(1, scale.diagonal() / self.ceilings * self.counts))
        correlation *= np.outer(fading, fading) * np.outer(self._linked, self._linked)
        np.fill_diagonal(correlation, 0)
        correlation += np.diag(self._linked)
        projected = structure.project(correlation * scale / units) * units
        correlation = np.clip(projected / scale, -1, 1)
        np.fill_diagonal(correlation, 1)
        correlation, self._kept = bend(correlation, self._floor or default_floor(len(scale)))
        return correlation * scale

    def _marker_weights(self, effects: np.ndarray) -> np.ndarray:
        sizes = np.abs(effects) - np.abs(effects).min(axis=1, keepdims=True)
        ranges = sizes.max(axis=1, keepdims=True)
        shares = self._nonlinear * sizes / np.where(ranges > 0, ranges, 1)
        return shares + 1 - shares.mean(axis=1, keepdims=True)

    @cached_property
    def _unshared(self) -> np.ndarray:
        """(S, S) whether two levels of the structure have no individual in common."""
        term = self.term
        copies, groups = np.divmod(term.groups, term.structure.size)
        levels, width = copies * term.n_levels + term.levels, term.copies * term.n_levels
        seen = Cells(groups, levels, term.structure.size, width).occupied.astype(np.float32)
        return seen @ seen.T == 0

    def boundary(self, prior: Prior) -> np.ndarray:
        levels = super().boundary(prior)
        if not self.correlated:
            return levels
        apart = levels | ~self._linked
        result = apart[:, None] | apart
        np.fill_diagonal(result, levels)
        if self._kept < 1:
            result |= ~np.eye(len(levels), dtype=bool)
        if self.independent and self.term.structure.name == "us":
            result |= self._unshared
        return result

    def notes(self) -> list[str]:
        if not self.correlated or self.held:
            return []
        result, label, product = [], self.term.label, isinstance(self.term.structure, Kronecker)
        if self._kept < 1:
            floor = self._floor or default_floor(self.term.structure.size)
            limit = "bend_floor" if product else f"bend_floor={floor:g}"
            result.append(
                f"Bending multiplied the correlations of {label!r} by {self._kept:.3f}, to bring "
                f"their least eigenvalue up to {limit}."
            )
        if few := np.count_nonzero(~self._linked):
            fate = "follow from the product" if product else "were held at zero"
            result.append(
                f"{few:,} level(s) of {label!r} have too few records, or a constant response, so "
                f"their covariances {fate}."
            )
        if pairs := int(np.triu(self._unshared, 1).sum()):
            result.append(
                f"{pairs:,} pair(s) of levels of {label!r} share no individual, so their "
                "covariances rest on relatives or on the other levels."
            )
        return result
