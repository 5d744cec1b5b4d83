"""One draw of the model's unknowns, and the draw from which a chain starts."""

from dataclasses import dataclass

import numpy as np

from gpmm.solvers.megalmm.model import FactorModel


@dataclass(eq=False)
class Parameters:
    """The unknowns for k factors, t traits and n rows. Horseshoe scales are kept squared.

    Attributes
    ----------
    loadings, local_scales : (k, t)
    scales : (k,) global scales of the loadings
    trait_variances, factor_variances : (t or k, terms + 1), with the residual last
    scores : (k, n) factors, along the eigenvectors of the term that is being updated
    factor_parts : per term, its (k, n) part of the factors, along its own eigenvectors
    trait_parts : per term, the (t, n) specific values, likewise. A lone term's are always
        integrated out, and the list is empty.
    own : per block, (T, p) fixed effects; ``shared`` is (s,)
    marker_effects, marker_local_scales : (k, markers), with no columns unless they are horseshoe
    marker_scales : (k,) or empty
    """

    loadings: np.ndarray
    local_scales: np.ndarray
    scales: np.ndarray
    trait_variances: np.ndarray
    factor_variances: np.ndarray
    scores: np.ndarray
    factor_parts: list[np.ndarray]
    trait_parts: list[np.ndarray]
    own: list[np.ndarray]
    shared: np.ndarray
    marker_effects: np.ndarray
    marker_local_scales: np.ndarray
    marker_scales: np.ndarray

    def pairs(self, term: int, traits: np.ndarray | slice) -> np.ndarray:
        """Some traits' (T, 2) specific variances of one term and of the residual."""
        return self.trait_variances[traits].take([term, -1], axis=1)

    def mix_factors(self, transform: np.ndarray) -> None:
        """Multiplies the factors and all their parts by a (k, k) matrix."""
        self.scores = transform @ self.scores
        self.factor_parts = [transform @ part for part in self.factor_parts]
        self.marker_effects = transform @ self.marker_effects


def starting_point(
    model: FactorModel, response: np.ndarray, factors: int, rng: np.random.Generator
) -> Parameters:
    """Principal components, disturbed so that chains differ, with random variance shares.

    Every factor starts switched on, since the prior removes one far sooner than it finds one.
    """
    t, n, terms = model.n_traits, model.n_rows, model.n_terms
    scores = _principal_scores(response, factors, rng)
    scores = 0.95 * scores + 0.3 * rng.standard_normal(scores.shape)
    loadings = (scores.astype(response.dtype) @ response.T).astype(float) * (0.7 / n)
    shares = rng.dirichlet(np.full(terms + 1, 3.0), t + factors)
    left = np.clip(1 - 2 * np.sum(loadings**2, axis=0), 0.2, 1)
    scales = np.maximum(np.mean(loadings**2 / left, axis=1), 1e-4) / 2
    markers = 0 if model.markers is None else len(model.markers.dosages)
    return Parameters(
        loadings=loadings,
        local_scales=1 + loadings**2 / left / scales[:, None],
        scales=scales,
        trait_variances=shares[:t] * left[:, None],
        factor_variances=shares[t:] * model.in_factors,
        scores=model.spectra[0].rotate(scores),
        factor_parts=[np.zeros((factors, n)) for _ in range(terms)],
        trait_parts=[np.zeros((t, n)) for _ in range(terms if terms > 1 else 0)],
        own=[np.zeros(block.columns.shape) for block in model.blocks],
        shared=np.zeros(len(model.fixed.shared)),
        marker_effects=np.zeros((factors, markers)),
        marker_local_scales=np.ones((factors, markers)),
        marker_scales=np.full(factors if markers else 0, 0.05),
    )


def _principal_scores(response: np.ndarray, factors: int, rng: np.random.Generator) -> np.ndarray:
    """(factors, rows) scores of unit variance; beyond the data's rank they are noise."""
    t, n = response.shape
    basis = rng.standard_normal((n, min(factors + 10, t, n)), dtype=response.dtype)
    for _ in range(4):
        basis = np.linalg.qr(response.T @ (response @ basis))[0]
    left, lengths, right = np.linalg.svd(response @ basis, full_matrices=False)
    found = min(factors, len(lengths))
    scores = rng.standard_normal((factors, n))
    scores[:found] = right[:found] @ basis.T * np.sqrt(n)
    # Components above the edge of pure noise (Marchenko and Pastur) are turned towards sparsity.
    strong = int(np.count_nonzero(lengths[:found] > np.sqrt(t) + np.sqrt(n)))
    if strong > 1:
        scores[:strong] = _varimax(left[:, :strong] * lengths[:strong]).T @ scores[:strong]
    return scores


def _varimax(loadings: np.ndarray) -> np.ndarray:
    """The rotation that maximises the variance of the squared (traits, k) loadings."""
    rotation = np.eye(loadings.shape[1])
    for _ in range(50):
        rotated = loadings @ rotation
        squares = rotated**2
        left, _, right = np.linalg.svd(loadings.T @ (rotated * (squares - squares.mean(axis=0))))
        rotation = left @ right
    return rotation[:, np.argsort(-np.sum((loadings @ rotation) ** 2, axis=0))]
