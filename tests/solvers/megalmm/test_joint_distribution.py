"""Geweke's (2004) test: drawing data given the unknowns, and stepping the sampler, keeps the prior.

Many short runs start from exact prior draws, so that the runs are independent and the change of
any statistic between the start and the end has mean zero.
"""

import os

import numpy as np
import pandas as pd
import pytest

import gpmm
from gpmm.solvers.megalmm import trait_step
from gpmm.solvers.megalmm.chain import Chain
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.parameters import Parameters
from gpmm.solvers.megalmm.priors import FACTOR_PRIOR, TRAIT_PRIOR

ROWS, TRAITS, FACTORS, ROUNDS = 10, 4, 2, 8
RUNS = int(os.environ.get("GPMM_GEWEKE_RUNS", 250))
CASES = {
    "one kernel": ("y ~ env + env:x", "us(env):vm(line, K)", "us(env)", None),
    "two terms": ("y ~ env + x", "us(env):vm(line, K) + us(env):family", "us(env)", None),
    "diagonal": ("y ~ env", "us(env):snp + diag(env):family", "diag(env)", None),
    "horseshoe": ("y ~ env", "us(env):snp", "us(env)", 0),
}


def tiny_model(formula, random, residual, horseshoe):
    """One trait is complete, one has an imputed cell, and two have blocks integrated out."""
    rng = np.random.default_rng(0)
    lines = [f"L{i}" for i in range(ROWS)]
    markers = pd.DataFrame(rng.integers(0, 3, (ROWS, 6)), lines, list("abcdef"))
    root = rng.normal(0.3, 1, (ROWS, 8))
    data = pd.DataFrame({"line": lines, "x": rng.normal(size=ROWS), "family": np.arange(ROWS) % 3})
    data = data.merge(pd.DataFrame({"env": list("ABCD")}), how="cross")
    data["y"] = rng.normal(size=len(data))
    gaps = {"B": lines[:1], "C": lines[:5], "D": lines[6:]}
    data = data[
        [line not in gaps.get(env, ()) for line, env in zip(data.line, data.env, strict=True)]
    ]
    sources = {"genotypes": markers}
    if "vm" in random:
        sources = {"kernels": {"K": pd.DataFrame(root @ root.T, lines, lines)}}
    spec = gpmm.parse_model(formula, random=random, residual=residual)
    return FactorModel.of(gpmm.compile_design(spec, data, id="line", **sources), 0.7, horseshoe)


def prior_draw(model, rng):
    def variances(count, present, shape, scale):
        shares = rng.exponential(size=(count, len(present))) * present
        return (
            shares / shares.sum(axis=1, keepdims=True) * scale / rng.gamma(shape, size=(count, 1))
        )

    def parts(variances):
        return [
            np.sqrt(variances[:, [term]] * spectrum.values)
            * rng.normal(size=(len(variances), ROWS))
            for term, spectrum in enumerate(model.spectra)
        ]

    everything = np.ones(model.n_terms + 1)
    by_trait = variances(TRAITS, everything, *TRAIT_PRIOR)
    by_factor = variances(FACTORS, model.in_factors, *FACTOR_PRIOR)
    decays = 1 / rng.gamma(3, size=FACTORS - 1)
    scales = np.cumprod([(model.loading_scale * rng.standard_cauchy()) ** 2, *decays])
    local = rng.standard_cauchy((FACTORS, TRAITS)) ** 2
    spread = np.sqrt(scales[:, None] * local * by_trait.sum(axis=1))
    factor_parts = parts(by_factor)
    effects, marker_local, marker_scales = (
        np.zeros((FACTORS, 0)),
        np.zeros((FACTORS, 0)),
        np.zeros(0),
    )
    if model.markers is not None:
        marker_scales = (model.markers.scale * rng.standard_cauchy(FACTORS)) ** 2
        marker_local = rng.standard_cauchy((FACTORS, len(model.markers.dosages))) ** 2
        effects = rng.normal(0, np.sqrt(marker_scales[:, None] * marker_local))
        factor_parts[0] = effects @ model.markers.dosages
    scores = np.sqrt(by_factor[:, -1:]) * rng.normal(size=(FACTORS, ROWS)) + on_rows(
        model, factor_parts
    )
    return Parameters(
        loadings=rng.normal(0, spread),
        local_scales=local,
        scales=scales,
        trait_variances=by_trait,
        factor_variances=by_factor,
        scores=model.spectra[0].rotate(scores),
        factor_parts=factor_parts,
        trait_parts=parts(by_trait) if model.n_terms > 1 else [],
        own=[np.zeros(block.columns.shape) for block in model.blocks],
        shared=np.zeros(len(model.fixed.shared)),
        marker_effects=effects,
        marker_local_scales=marker_local,
        marker_scales=marker_scales,
    )


def on_rows(model, parts):
    return sum(part @ one.vectors[0].T for part, one in zip(parts, model.spectra, strict=False))


def fixed_part(model, state):
    values = np.tensordot(state.shared, model.fixed.shared, 1) / model.fixed.scales[:, None]
    for block, own in zip(model.blocks, state.own, strict=True):
        basis = block.fixed[0] @ block.spectra[0].vectors.swapaxes(1, 2)
        values[block.traits[:, None], block.rows] += (own[:, None] @ basis)[:, 0]
    return values


def expectation(model, state):
    common = state.loadings.T @ model.spectra[0].restore(state.scores)
    return fixed_part(model, state) + common + on_rows(model, state.trait_parts)


def covariances(model, state):
    """Each trait's covariance about `expectation`."""
    spectrum = model.spectra[0]
    kernel = (spectrum.vectors[0] * spectrum.values) @ spectrum.vectors[0].T
    kernel *= not state.trait_parts
    return [row[0] * kernel + row[-1] * np.eye(ROWS) for row in state.trait_variances]


def simulate(model, state, rng):
    roots = np.linalg.cholesky(covariances(model, state))
    return expectation(model, state) + (roots @ rng.normal(size=(TRAITS, ROWS, 1)))[:, :, 0]


def statistics(model, state, response):
    misfit = [
        left[seen] @ np.linalg.solve(matrix[np.ix_(seen, seen)], left[seen])
        for left, seen, matrix in zip(
            response - expectation(model, state),
            model.recorded,
            covariances(model, state),
            strict=True,
        )
    ]
    scores = model.spectra[0].restore(state.scores)
    residuals = scores - on_rows(model, state.factor_parts)
    priors_of_loadings = (
        state.local_scales * state.scales[:, None] * state.trait_variances.sum(axis=1)
    )
    positive = [
        misfit,
        state.trait_variances,
        state.factor_variances[:, model.in_factors],
        state.scales,
        state.local_scales.prod(axis=1),
        state.loadings**2,
        np.sum(state.loadings**2 / priors_of_loadings, axis=1),
        scores.mean(axis=1) ** 2,
        (scores[0] @ scores[1]) ** 2 / np.prod(np.sum(scores**2, axis=1)),
        np.sum(residuals**2, axis=1) / state.factor_variances[:, -1]
        if model.in_factors[-1]
        else [],
        *(np.sum(part**2, axis=1) for part in state.factor_parts + state.trait_parts),
        state.marker_scales,
        np.sum(state.marker_effects**2 / state.marker_local_scales, axis=1),
    ]
    return np.log(np.concatenate([np.ravel(values) for values in positive]) + 1e-100)


def z_scores(model, runs):
    rng, changes = np.random.default_rng(1), []
    for _ in range(runs):
        state = prior_draw(model, rng)
        response = simulate(model, state, rng)
        before = statistics(model, state, response)
        for number in range(ROUNDS):
            response = simulate(model, state, rng) if number else response
            chain = Chain(model, state, response, rng)
            chain.step()
            state.scores = model.spectra[0].rotate(model.spectra[chain.term].restore(state.scores))
        changes.append(statistics(model, state, response) - before)
    changes = np.array(changes)
    changes = changes[:, changes.std(axis=0) > 0]
    return changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(runs)


@pytest.mark.parametrize("case", CASES)
def test_the_sampler_keeps_the_joint_distribution(case):
    model = tiny_model(*CASES[case])
    assert any(len(block.gaps) for block in model.blocks) and not model.blocks[-1].complete
    scores = z_scores(model, RUNS)
    assert len(scores) > 30 and np.abs(scores).max() < 4, np.round(scores, 1)


def test_a_wrong_prior_is_noticed(monkeypatch):
    model = tiny_model(*CASES["one kernel"])
    monkeypatch.setattr(trait_step, "TRAIT_PRIOR", (4.0, 3.0))
    assert np.abs(z_scores(model, 120)).max() > 4
