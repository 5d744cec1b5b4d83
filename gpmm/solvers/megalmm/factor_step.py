"""The update of the factors and of their priors, given completed traits."""

import numpy as np

from gpmm.linalg.weighted_grams import inverse_variances
from gpmm.solvers.megalmm import factor_kernels, moves
from gpmm.solvers.megalmm.blocks import MANY_TRAITS
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.parameters import Parameters
from gpmm.solvers.megalmm.priors import FACTOR_PRIOR
from gpmm.solvers.megalmm.trait_kernels import term_part, weigh
from gpmm.solvers.megalmm.trait_step import chunks, draw_normal


def prior_means(model: FactorModel, state: Parameters, term: int) -> np.ndarray:
    """The (k, n) parts of the factors that stay put while a term is updated, rotated."""
    others = [
        spectrum.restore(part)
        for index, (spectrum, part) in enumerate(
            zip(model.spectra, state.factor_parts, strict=True)
        )
        if index != term
    ]
    means = np.zeros_like(state.scores)
    if others:
        means = model.spectra[term].rotate(np.sum(others, axis=0))
    if model.markers is not None and model.markers.term == term:
        means += state.factor_parts[term]
    return means


def prior_variances(model: FactorModel, state: Parameters, term: int) -> np.ndarray:
    """The (k, n) variances of the rest: the term's Gaussian part and the residual part."""
    variances = state.factor_variances
    return variances[:, term, None] * model.spectra[term].values + variances[:, -1:]


def shift_factors(
    model: FactorModel, state: Parameters, term: int, means: np.ndarray, rng: np.random.Generator
) -> None:
    """Redraws the part of the factors that the traits' fixed effects can take over."""
    directions, variances = model.directions[term], prior_variances(model, state, term)
    if not len(directions):
        return
    weighted = directions / np.maximum(variances, 1e-12)[:, None]
    side = (weighted @ (means - state.scores)[:, :, None])[:, :, 0]
    shifts = draw_normal(weighted @ directions.T, side, rng)
    state.scores = state.scores + shifts @ directions
    # The traits' own fixed effects are drawn afresh before anything is conditioned on them.


def update_factors(
    model: FactorModel,
    state: Parameters,
    term: int,
    means: np.ndarray,
    adjusted: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draws the factors jointly, then each with its variances, and then the term's part of them."""
    eigenvalues, markers = model.spectra[term].values[0], model.markers
    precisions, sides = _likelihood(model, state, term, adjusted)
    centres, spreads = means.T.copy(), prior_variances(model, state, term).T.copy()
    scores = factor_kernels.draw_scores(precisions, sides, centres, spreads, rng)
    for k, variances in enumerate(state.factor_variances):
        score, information = factor_kernels.likelihood_of_one(precisions, sides, scores, centres, k)
        if markers is not None and markers.term == term:
            effects = (state.marker_effects[k], state.marker_local_scales[k])
            scales = (state.marker_scales[k], markers.scale)
            change, state.marker_scales[k] = factor_kernels.draw_marker_effects(
                score, information, variances[-1], markers.dosages, *effects, *scales, rng
            )
            score -= information * change
            centres[:, k] += change
        rest = factor_kernels.redraw_one(
            score, information, eigenvalues, variances, term, FACTOR_PRIOR, rng
        )
        scores[:, k] = centres[:, k] + rest
    state.scores, means[:] = scores.T.copy(), centres.T
    if model.in_factors[term]:
        pairs = state.factor_variances.take([term, -1], axis=1)
        state.factor_parts[term] = term_part(state.scores - means, eigenvalues, pairs, rng)
    elif markers is not None and markers.term == term:
        state.factor_parts[term] = state.marker_effects @ markers.dosages


def _likelihood(
    model: FactorModel, state: Parameters, term: int, adjusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, k, k) precisions and (n, k) sides that the traits give the factors."""
    spectrum, factors = model.spectra[term], len(state.scales)
    pairs, many = state.pairs(term, slice(None)), model.n_traits >= MANY_TRAITS
    weights = (
        spectrum.curves.coordinates(pairs) if many else inverse_variances(pairs, spectrum.values)
    )
    first, second = np.triu_indices(factors)
    packed, sides = np.zeros((len(first), weights.shape[1])), np.zeros((factors, model.n_rows))
    for chunk in chunks(model.n_traits):
        loadings = state.loadings[:, chunk]
        weighted = weigh(adjusted[chunk], spectrum.values, pairs[chunk])
        sides += loadings.astype(model.dtype) @ weighted
        packed += (loadings[first] * loadings[second]) @ weights[chunk]
    positions = np.zeros((factors, factors), dtype=int)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    if many:
        precisions = spectrum.curves.curves.T @ packed[positions.ravel()].T
    else:
        precisions = packed.T.take(positions.ravel(), axis=1)
    return precisions.reshape(-1, factors, factors), sides.T.copy()


def move_factors(
    model: FactorModel, state: Parameters, term: int, means: np.ndarray, rng: np.random.Generator
) -> None:
    """Shears, stretches and reorders the factors, and draws the loadings' global scales."""
    parts = [state.scores - means, state.marker_effects]
    variances = [prior_variances(model, state, term), state.marker_local_scales]
    if model.markers is not None:
        variances[1] = variances[1] * state.marker_scales[:, None]
    for other, spectrum in enumerate(model.spectra):
        if other != term and model.in_factors[other]:
            parts.append(state.factor_parts[other])
            variances.append(state.factor_variances[:, other, None] * spectrum.values)
    spread = np.hstack(variances)
    precisions = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    penalties = 1 / (state.local_scales * state.scales[:, None] * state.trait_variances.sum(axis=1))
    transform = moves.shear(np.hstack(parts), precisions, state.loadings, penalties, rng)

    squares = np.einsum("kj,kj,kj->k", state.loadings, state.loadings, penalties)
    moves.draw_scales(state.scales, state.local_scales, squares, model.loading_scale, rng)
    marker_scale = 1.0 if model.markers is None else model.markers.scale
    totals = state.factor_variances.sum(axis=1)
    stretches, order = moves.stretch_and_reorder(
        state.scales,
        totals,
        state.marker_scales,
        model.loading_scale,
        marker_scale,
        FACTOR_PRIOR,
        rng,
    )
    roots = np.sqrt(stretches)[:, None]
    state.mix_factors((roots * transform)[order])
    state.loadings, state.local_scales = (state.loadings / roots)[order], state.local_scales[order]
    state.scales = (state.scales / stretches)[order]
    state.factor_variances = (state.factor_variances * stretches[:, None])[order]
    if model.markers is not None:
        state.marker_scales = (state.marker_scales * stretches)[order]
        state.marker_local_scales = state.marker_local_scales[order]
