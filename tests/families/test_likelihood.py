"""A fit is the maximum of Laplace's likelihood, as a dense formula has it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from tests.families.dense import laplace, log_probabilities

FAMILIES = [
    *(("binomial", link, "k") for link in ("logit", "probit", "cloglog")),
    ("binomial", "logit", "sick"),
    ("poisson", "log", "count"),
    ("negative-binomial", "log", "wild"),
    *(("ordinal", link, "grade") for link in ("logit", "probit", "cloglog")),
]


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def dense_likelihood(fit, data, family, link, response, kernels):
    """A function of the coefficients, the family's parameters and the variances; and the fit's."""
    own = (
        fit.table("family").estimate.to_numpy()
        if family in ("ordinal", "negative-binomial")
        else []
    )
    held, trials = [0.0] * (family == "ordinal"), 8 if response == "k" else 1
    found = np.r_[fit.coef.estimate, own[len(held) :], fit.varcomp.estimate[:-1]]

    def likelihood(vector):
        fixed, own, variances = np.split(vector, [2, len(vector) - len(kernels)])
        known = (fixed[0] + fixed[1] * data.x + np.log(data.area)).to_numpy()
        y, own = data[response].to_numpy(), np.r_[held, own]
        covariance = sum(
            (v * kernel for v, kernel in zip(variances, kernels, strict=True)), 0 * same(data.x)
        )
        return laplace(
            lambda eta: log_probabilities(family, link, y, trials, eta, own), known, covariance
        )

    return likelihood, found


def check_maximum(fit, data, likelihood, found, skip=()):
    value, eta = likelihood(found)
    assert fit.converged and fit.loglik == pytest.approx(value, abs=1e-5)
    assert_allclose(fit.predict(data, scale="link"), eta, atol=1e-5)
    for step in np.delete(1e-3 * np.diag(np.abs(found)), skip, axis=0):
        above, below = likelihood(found + step)[0], likelihood(found - step)[0]
        assert abs(above - below) < 2e-6 and above + below <= 2 * value + 1e-8


def formula_of(response):
    return f"{'cbind(k, n - k)' if response == 'k' else response} ~ x + offset(log(area))"


@pytest.mark.parametrize("form", ["sparse", "records"])
@pytest.mark.parametrize("family, link, response", FAMILIES)
def test_each_family_and_link(scores, family, link, response, form):
    fit = gpmm.fit(formula_of(response), scores, random="line", family=family, link=link, form=form)
    dense = dense_likelihood(fit, scores, family, link, response, [same(scores.line)])
    check_maximum(fit, scores, *dense)
    assert fit.aic == pytest.approx(2 * len(dense[1]) - 2 * fit.loglik)


@pytest.mark.parametrize("form", ["sparse", "records"])
@pytest.mark.parametrize("random", ["", "snp", "vm(line, A)", "(x | line)", "line + diag(env):snp"])
def test_each_kind_of_term(trial, scores, random, form):
    markers = trial.genotypes.select(ids=scores.line.unique()).ids
    rows = trial.genotypes.centred()[pd.Index(trial.genotypes.ids).get_indexer(scores.line)]
    x, line, genomic = scores.x.to_numpy(), same(scores.line), rows @ rows.T
    given = {"genotypes": trial.genotypes, "id": "line"} if "snp" in random else {}
    given |= {"kernels": {"A": trial.pedigree}} if "vm" in random else {}
    kernels = {
        "": [],
        "snp": [genomic],
        "vm(line, A)": [
            trial.pedigree.relationship(markers).loc[scores.line, scores.line].to_numpy()
        ],
        "(x | line)": [line, line * np.add.outer(x, x), line * np.outer(x, x)],
        "line + diag(env):snp": [
            line,
            *(genomic * np.outer(*[scores.env == e] * 2) for e in sorted(set(scores.env))),
        ],
    }[random]
    fit = gpmm.fit(
        formula_of("k"), scores, random=random or None, family="binomial", form=form, **given
    )
    likelihood, found = dense_likelihood(fit, scores, "binomial", "logit", "k", kernels)
    bound = 2 + np.flatnonzero(fit.varcomp.boundary[:-1])
    check_maximum(
        fit, scores, likelihood, found, range(2, 5) if "|" in random and len(bound) else bound
    )


@pytest.mark.parametrize("family, link, response", [FAMILIES[k] for k in (0, 5, 6)])
def test_standard_errors_are_those_of_the_whole_hessian(scores, family, link, response):
    fit = gpmm.fit(formula_of(response), scores, random="line", family=family, link=link)
    likelihood, found = dense_likelihood(fit, scores, family, link, response, [same(scores.line)])
    steps, hessian = 0.01 * np.eye(len(found)), np.zeros((len(found),) * 2)
    for i, j in zip(*np.triu_indices(len(found)), strict=True):
        corners = [
            a * b * likelihood(found + a * steps[i] + b * steps[j])[0]
            for a in (1, -1)
            for b in (1, -1)
        ]
        hessian[i, j] = hessian[j, i] = -sum(corners) / 4e-4
    own = fit.table("family").std_error.dropna() if len(found) > 3 else []
    errors = np.r_[fit.coef.std_error, own, fit.varcomp.std_error[0]]
    assert_allclose(errors, np.linalg.inv(hessian).diagonal() ** 0.5, rtol=0.01)


@pytest.mark.parametrize(
    "family, response", [("binomial", "sick"), ("negative-binomial", "wild"), ("ordinal", "grade")]
)
def test_the_order_of_rows_and_the_units_of_a_covariate_do_not_matter(scores, family, response):
    changed = scores.assign(x=1e4 * scores.x + 2e7, line="z" + scores.line.str[::-1]).sample(
        frac=1, random_state=0
    )
    first, second = (
        gpmm.fit(f"{response} ~ x + (1 | line)", data, family=family) for data in (scores, changed)
    )
    assert first.loglik == pytest.approx(second.loglik, abs=1e-6)
    assert_allclose(first.fitted, second.fitted.sort_index(), rtol=1e-4)


def test_every_spelling_of_a_binomial_response_is_one_model(scores):
    single = scores.loc[scores.index.repeat(8)]
    single = single.assign(y=single.groupby(level=0).cumcount() < single.k).reset_index(drop=True)
    single = single.assign(word=np.where(single.y, "sick", "healthy"), code=1 + single.y)
    cases = [("cbind(k, n - k)", scores, None), ("I(k / n)", scores, "n")]
    cases += [(name, single, None) for name in ("y", "word", "code")]
    fits = [
        gpmm.fit(f"{y} ~ x + (1 | line)", data, family="binomial", weights=w)
        for y, data, w in cases
    ]
    fits.append(gpmm.fit("code ~ x + (1 | line)", single, family="ordinal"))
    for fit in fits:
        assert_allclose(fit.coef.estimate, fits[0].coef.estimate, rtol=1e-4)
        assert_allclose(fit.varcomp.estimate, fits[0].varcomp.estimate, rtol=1e-4)
    assert fits[0].loglik == pytest.approx(fits[1].loglik)


def test_counts_without_overdispersion_are_poissons(scores):
    data = scores.assign(y=np.random.default_rng(0).binomial(10, 0.5, len(scores)))
    plain, wide = (
        gpmm.fit("y ~ x + (1 | line)", data, family=f) for f in ("poisson", "negative-binomial")
    )
    assert wide.converged and wide.loglik == pytest.approx(plain.loglik, abs=1e-3)
    assert "theta is at its upper bound" in wide.summary()
