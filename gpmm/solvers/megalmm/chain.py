"""One Markov chain: a partially collapsed Gibbs sampler that takes the terms in turn.

Given the other terms' values, the model has one kernel, and rotation by its eigenvectors makes
every covariance diagonal. That term's values are integrated out of the draws of the loadings, the
variances and the factors, and are drawn last. Time and memory are linear in the number of terms.
"""

import numpy as np

from gpmm.solvers.megalmm import factor_step
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.parameters import Parameters
from gpmm.solvers.megalmm.trait_kernels import term_part
from gpmm.solvers.megalmm.trait_step import update_shared, update_traits


class Chain:
    """A state, the (traits, rows) standardised response that it explains, and a random stream.

    The response's missing cells hold starting values, and ``state.scores`` lie along the first
    term's eigenvectors.

    Attributes
    ----------
    term : the term along whose eigenvectors the scores and ``adjusted`` lie
    adjusted : the completed response less the fixed effects and the other terms' specific values
    """

    def __init__(
        self, model: FactorModel, state: Parameters, response: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.model, self.state, self.rng, self.term = model, state, rng, 0
        self.adjusted = np.empty(response.shape, model.dtype)
        self._responses: list[np.ndarray] = []
        self._on_rows = [
            spectrum.restore(part)
            for spectrum, part in zip(model.spectra, state.trait_parts, strict=False)
        ]
        for block in model.blocks:
            values = response[block.traits].astype(float)
            for part in self._on_rows[1:]:
                values -= part[block.traits]
            rotated = block.spectra[0].rotate(block.take(values))
            if len(state.shared):
                rotated -= np.tensordot(state.shared, block.shared[0], 1)
            self._responses.append(rotated.astype(model.dtype))

    def step(self) -> None:
        """One iteration."""
        model, state, rng = self.model, self.state, self.rng
        for term, spectrum in enumerate(model.spectra):
            self._turn_to(term)
            means = factor_step.prior_means(model, state, term)
            if len(state.shared):
                update_shared(model, state, term, self._responses, rng)
            factor_step.shift_factors(model, state, term, means, rng)
            update_traits(model, state, term, self._responses, self.adjusted, rng)
            factor_step.update_factors(model, state, term, means, self.adjusted, rng)
            if state.trait_parts:
                residuals = self.adjusted - state.loadings.T @ state.scores
                pairs = state.pairs(term, slice(None))
                part = term_part(residuals, spectrum.values[0], pairs, rng)
                state.trait_parts[term], self._on_rows[term] = part, spectrum.restore(part)
        factor_step.move_factors(model, state, self.term, means, rng)

    def gaussian_values(
        self, term: int, traits: np.ndarray | slice, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """A term's (T, rows) values ``U_R + U_F Λ`` along its eigenvectors, less horseshoe markers.

        A lone term's ``U_R`` is drawn here, or without ``rng`` replaced by its expectation.
        """
        state, eigenvalues = self.state, self.model.spectra[term].values[0]
        loadings = state.loadings[:, traits].T.astype(dtype := self.model.dtype)
        if state.trait_parts:
            values = state.trait_parts[term][traits].copy()
        else:
            values = loadings @ state.scores.astype(dtype)
            np.subtract(self.adjusted[traits], values, out=values)
            term_part(values, eigenvalues, state.pairs(0, traits), rng)
        if self.model.in_factors[term]:
            values += loadings @ state.factor_parts[term].astype(dtype)
        return values

    def factor_residuals(self) -> np.ndarray:
        """The (k, rows) matrix ``E_F``."""
        model, state = self.model, self.state
        parts = factor_step.prior_means(model, state, self.term)
        if model.in_factors[self.term]:
            parts += state.factor_parts[self.term]
        return model.spectra[self.term].restore((state.scores - parts).astype(model.dtype))

    def factor_variances(self) -> np.ndarray:
        """The (k, terms + 1) variances; for horseshoe markers, that of the values they give."""
        variances, markers = self.state.factor_variances.copy(), self.model.markers
        if markers is not None:
            values = self.model.spectra[markers.term].restore(self.state.factor_parts[markers.term])
            variances[:, markers.term] = values.var(axis=1, ddof=1)
        return variances

    def _turn_to(self, term: int) -> None:
        """Takes the last term's specific values out of the responses and puts this term's back."""
        last, state, spectra = self.term, self.state, self.model.spectra
        if term == last:
            return
        change = self._on_rows[term] - self._on_rows[last]
        for index, block in enumerate(self.model.blocks):
            values = block.spectra[last].restore(self._responses[index])
            values += block.take(change[block.traits])
            self._responses[index] = block.spectra[term].rotate(values)
        state.scores = spectra[term].rotate(spectra[last].restore(state.scores))
        self.term = term
