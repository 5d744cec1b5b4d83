"""The update of everything that belongs to single traits, given the factors."""

import numpy as np

from gpmm.linalg.weighted_grams import inverse_variances, weighted_grams
from gpmm.solvers.megalmm import trait_kernels
from gpmm.solvers.megalmm.blocks import MANY_TRAITS, Block
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.parameters import Parameters
from gpmm.solvers.megalmm.priors import TRAIT_PRIOR
from gpmm.solvers.traits.spectrum import products

CHUNK = 128  # traits at a time, so that their cells stay in the cache; no stack is larger


def chunks(count: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, count, CHUNK)]


def update_traits(
    model: FactorModel,
    state: Parameters,
    term: int,
    responses: list[np.ndarray],
    adjusted: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draws loadings, fixed effects, variances and missing cells, with one term's ``U_R`` left out.

    Parameters
    ----------
    responses : per block, (T, n) rotated responses less the other terms and the shared columns
    adjusted : (traits, rows) array that receives those responses less the traits' own fixed
        effects too, completed and along the term's eigenvectors of all rows
    """
    regressors, partial = _regressors(model, state, term), []
    for index, block in enumerate(model.blocks):
        residuals = _update_block(
            block, state, term, responses[index], regressors[index], state.own[index], adjusted, rng
        )
        if not block.complete:
            partial.append((block, residuals))
    if partial:
        _complete(model, state, term, partial, adjusted, rng)


def _regressors(model: FactorModel, state: Parameters, term: int) -> list[np.ndarray]:
    """Each block's (B, p + k, n) rotated fixed columns and factors."""
    found: list[np.ndarray] = []
    on_rows, scores = None, state.scores.astype(model.dtype)
    for block in model.blocks:
        rotated = scores[None]
        if not block.complete:
            on_rows = model.spectra[term].restore(scores) if on_rows is None else on_rows
            vectors = block.spectra[term].vectors_like(scores)
            rotated = on_rows.take(block.rows, axis=1).swapaxes(0, 1) @ vectors
        found.append(np.concatenate([block.fixed[term], rotated], axis=1, dtype=model.dtype))
    return found


def _update_block(
    block: Block,
    state: Parameters,
    term: int,
    responses: np.ndarray,
    regressors: np.ndarray,
    own: np.ndarray,
    adjusted: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Returns an incomplete block's rotated residuals; a complete one fills ``adjusted``."""
    spectrum, fixed = block.spectra[term], own.shape[1]
    horseshoe = (state.loadings, state.local_scales, state.scales)
    many = len(regressors) == 1 and len(block.traits) >= MANY_TRAITS
    if many:
        by_curve = weighted_grams(spectrum.curves.curves, regressors[0])
        by_curve = by_curve.reshape(len(by_curve), -1)
        coordinates = spectrum.curves.coordinates(state.pairs(term, block.traits))
    kept = np.empty(
        (0 if block.complete else len(block.traits), responses.shape[1]), responses.dtype
    )
    for chunk in chunks(len(block.traits)):
        traits, values = block.traits[chunk], responses[chunk]
        pairs = state.pairs(term, traits)
        if many:
            grams = (coordinates[chunk] @ by_curve).reshape(len(traits), regressors.shape[1], -1)
        else:
            grams = weighted_grams(inverse_variances(pairs, spectrum.values), regressors)
        weighted = trait_kernels.weigh(values, spectrum.values, pairs)
        draws = products(weighted, regressors.swapaxes(1, 2)).astype(float)
        trait_kernels.draw_regressions(grams, draws, traits, *horseshoe, state.trait_variances, rng)
        own[chunk] = draws[:, :fixed]
        residuals = products(draws.astype(values.dtype), regressors)
        np.subtract(values, residuals, out=residuals)
        if len(block.gaps):
            first, last = np.searchsorted(block.gaps[:, 0], [chunk.start, chunk.stop])
            gaps = block.gaps[first:last] - [chunk.start, 0]
            trait_kernels.impute_gaps(
                residuals, values, gaps, spectrum.vectors[0], spectrum.values[0], pairs, rng
            )
        variances = (term, state.trait_variances)
        trait_kernels.draw_variances(
            residuals,
            spectrum.values,
            block.sizes,
            traits,
            *variances,
            *horseshoe,
            TRAIT_PRIOR,
            rng,
        )
        if block.complete:
            trait_kernels.store_adjusted(adjusted, traits, values, own[chunk], block.fixed[term][0])
        else:
            kept[chunk] = residuals
    return kept


def update_shared(
    model: FactorModel,
    state: Parameters,
    term: int,
    responses: list[np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Draws the fixed effects that traits share, by generalised least squares on the residuals."""
    count, regressors = len(state.shared), _regressors(model, state, term)
    precision, side = np.zeros((count, count)), np.zeros(count)
    for block, values, own, columns in zip(
        model.blocks, responses, state.own, regressors, strict=True
    ):
        coefficients = np.hstack([own, state.loadings[:, block.traits].T])
        weights = inverse_variances(state.pairs(term, block.traits), block.spectra[term].values)
        shared = block.shared[term].reshape(count, -1)
        weighted = shared * weights.ravel()
        precision += weighted @ shared.T
        side += weighted @ (values - products(coefficients, columns)).ravel()
    change = draw_normal(precision, side, rng)
    state.shared = state.shared + change
    for block, values in zip(model.blocks, responses, strict=True):
        values -= np.tensordot(change, block.shared[term], 1)


def draw_normal(precision: np.ndarray, side: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw from the density ``exp(side @ x - x @ precision @ x / 2)``, or a stack of them."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(side.shape)[..., None]
    return np.linalg.solve(precision, side[..., None] + noise)[..., 0]


def _complete(
    model: FactorModel,
    state: Parameters,
    term: int,
    partial: list[tuple[Block, np.ndarray]],
    adjusted: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draws all the missing cells of some traits at once: a prior draw, corrected by kriging."""
    spectrum = model.spectra[term]
    traits = np.concatenate([block.traits for block, _ in partial])
    pairs = state.pairs(term, traits)
    variances = (pairs[:, :1] * spectrum.values + pairs[:, 1:]).astype(model.dtype)
    prior = np.sqrt(variances) * rng.standard_normal(variances.shape, variances.dtype)
    on_rows, dual, start = spectrum.restore(prior), np.zeros_like(prior), 0
    for block, residuals in partial:
        own, mine = block.spectra[term], slice(start, start + len(residuals))
        residuals -= own.rotate(block.take(on_rows[mine]))
        solved = own.restore(trait_kernels.weigh(residuals, own.values, pairs[mine]))
        dual[np.arange(mine.start, mine.stop)[:, None], block.rows] = solved
        start = mine.stop
    prior += variances * spectrum.rotate(dual)
    adjusted[traits] = prior + state.loadings[:, traits].T @ state.scores
