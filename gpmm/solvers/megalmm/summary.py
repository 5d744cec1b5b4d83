"""What is kept of a chain: running sums, the traces for diagnostics, and a few whole draws."""

from dataclasses import dataclass

import numpy as np

from gpmm.solvers.megalmm.chain import Chain
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.trait_step import chunks

MONITORED_TRAITS = 40


@dataclass(frozen=True, eq=False)
class Draw:
    """One draw, on standardised traits and scaled kernels.

    Attributes
    ----------
    loadings : (k, t)
    factor_variances, trait_variances : (k or t, terms + 1)
    values : per term, (t, rank) Gaussian values along the eigenvectors, each divided by the root
        of its eigenvalue. They are then of order one, and half precision is ample. A lone term's
        specific part is its expectation, about which the variance is known.
    marker_effects : (k, markers) horseshoe effects on the factors
    fixed : (p,) working coefficients
    """

    loadings: np.ndarray
    factor_variances: np.ndarray
    trait_variances: np.ndarray
    values: tuple[np.ndarray, ...]
    marker_effects: np.ndarray
    fixed: np.ndarray

    def variances(self) -> np.ndarray:
        """The (t, terms + 1) variances of the traits."""
        return self.loadings.T**2 @ self.factor_variances + self.trait_variances


class Summary:
    """Sums over the recorded iterations of one chain.

    Parameters
    ----------
    sketch : (t, r) orthonormal directions. The factors' part of each covariance is averaged along
        these only, so no traits-by-traits matrix is formed.
    capacity, stride : the most draws kept, and the records between them, which doubles as needed

    Attributes
    ----------
    sums : arrays by name, which add up over chains
    traces : a vector per record, in the order of `monitored`
    """

    def __init__(
        self, sketch: np.ndarray, capacity: int, stride: int, rng: np.random.Generator
    ) -> None:
        self.sketch, self.capacity, self.stride, self.rng = sketch, capacity, stride, rng
        self.sums: dict[str, np.ndarray] = {}
        self.traces: list[np.ndarray] = []
        self.draws: list[Draw] = []

    def record(self, chain: Chain) -> None:
        model, state = chain.model, chain.state
        loadings, factor_variances = state.loadings, chain.factor_variances()
        variances = loadings.T**2 @ factor_variances + state.trait_variances
        shares = variances / variances.sum(axis=1, keepdims=True)
        fixed = model.working_coefficients(state.own, state.shared)
        self._add("variances", variances)
        self._add("variances squared", variances**2)
        self._add("shares", shares)
        self._add("share products", shares[:, :, None] * shares[:, None, :])
        self._add("fixed", fixed)
        projected = loadings @ self.sketch
        for component, column in enumerate(factor_variances.T):
            self._add(f"sketch {component}", loadings.T @ (column[:, None] * projected))
        for term in range(model.n_terms):
            if f"values {term}" not in self.sums:
                self.sums[f"values {term}"] = np.zeros(model.recorded.shape, model.dtype)
            for chunk in chunks(model.n_traits):
                self.sums[f"values {term}"][chunk] += chain.gaussian_values(term, chunk)
        if model.markers is not None:
            self._add("marker effects", state.marker_effects.T @ loadings)
        if model.in_factors[-1] and len(model.incomplete):
            self._add("carried", loadings[:, model.incomplete].T @ chain.factor_residuals())
        self.traces.append(self._trace(chain, factor_variances, variances))
        if len(self.traces) % self.stride == 0:
            if len(self.draws) < self.capacity:
                self.draws.append(self._draw(chain, factor_variances, fixed))
                return
            self.draws, self.stride = self.draws[1::2], 2 * self.stride
            if len(self.traces) % self.stride == 0:
                self.draws.append(self._draw(chain, factor_variances, fixed))

    def _add(self, name: str, values: np.ndarray) -> None:
        if name in self.sums:
            self.sums[name] += values
        else:
            self.sums[name] = values.copy()

    def _trace(self, chain: Chain, by_factor: np.ndarray, variances: np.ndarray) -> np.ndarray:
        model, state = chain.model, chain.state
        traits = _monitored_traits(model)
        loadings, variances = state.loadings[:, traits], variances[traits]
        totals = variances.sum(axis=1)
        covariances = (loadings[:, 1:] * loadings[:, :-1]).T @ by_factor
        rows = np.linspace(0, model.n_rows - 1, len(traits)).astype(int)
        pieces = [totals]
        for term, spectrum in enumerate(model.spectra):
            # The diagnostics draw from a stream of their own, so thinning never alters the chain.
            values = chain.gaussian_values(term, traits, self.rng)
            if model.markers is not None and model.markers.term == term:
                values += loadings.T @ state.factor_parts[term]
            pieces.append(variances[:, term] / totals)
            pieces.append(np.einsum("ij,ij->i", values, spectrum.vectors[0, rows]))
            pieces.append(covariances[:, term])
        return np.concatenate([*pieces, covariances[:, -1], state.shared])

    def _draw(self, chain: Chain, factor_variances: np.ndarray, fixed: np.ndarray) -> Draw:
        model, state, values = chain.model, chain.state, []
        for term, spectrum in enumerate(model.spectra):
            roots = np.sqrt(spectrum.values[0, spectrum.positive])
            whitened = np.empty((model.n_traits, len(roots)), dtype=np.float16)
            for chunk in chunks(model.n_traits):
                whitened[chunk] = chain.gaussian_values(term, chunk)[:, spectrum.positive] / roots
            values.append(whitened)
        return Draw(
            state.loadings.astype(np.float32),
            factor_variances,
            state.trait_variances.copy(),
            tuple(values),
            state.marker_effects.astype(np.float32),
            fixed,
        )


def monitored(model: FactorModel, labels: list[str]) -> dict[str, np.ndarray]:
    """The columns that name each traced quantity; ``labels`` are the terms' and the residual's."""
    traits = _monitored_traits(model)
    pieces = [("variance", "total", traits)]
    for label in labels[:-1]:
        pieces += [("share", label, traits), ("value", label, traits)]
        pieces.append(("covariance", label, traits[1:]))
    pieces.append(("covariance", labels[-1], traits[1:]))
    pieces.append(("shared effect", "fixed", np.full(len(model.fixed.shared), -1)))
    counts = [len(groups) for _, _, groups in pieces]
    return {
        "quantity": np.repeat([piece[0] for piece in pieces], counts),
        "term": np.repeat([piece[1] for piece in pieces], counts),
        "group": np.concatenate([piece[2] for piece in pieces]),
    }


def _monitored_traits(model: FactorModel) -> np.ndarray:
    """All traits, or the few with the fewest records, which mix worst, and others evenly spaced."""
    if model.n_traits <= MONITORED_TRAITS:
        return np.arange(model.n_traits)
    spaced = np.linspace(0, model.n_traits - 1, MONITORED_TRAITS - 5).astype(int)
    return np.union1d(spaced, model.incomplete[:5])
