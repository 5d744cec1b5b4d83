import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from gpmm.linalg import features as module
from gpmm.linalg.cells import Cells
from gpmm.linalg.features import CompactFeatures, DenseFeatures, Features
from gpmm.linalg.sketch import leading_spectrum
from gpmm.linalg.threads import Threads, borrowed_threads

KINDS = pytest.mark.parametrize("kind", [Features, DenseFeatures, CompactFeatures])


@pytest.fixture(params=[1, 3])
def threads(request):
    return Threads(request.param)


def test_borrowed_threads_are_given_back():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with borrowed_threads() as threads:
            assert list(threads.map(abs, range(-5, 0))) == [5, 4, 3, 2, 1]
        assert threadpool_info() == before


@KINDS
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(("n_groups", "n_records"), [(1, 50), (7, 400), (14, 500), (90, 40)])
def test_products_match_the_expanded_matrix(kind, whole, n_groups, n_records, threads, monkeypatch):
    monkeypatch.setattr(module, "_THREADED_FROM", 0)
    monkeypatch.setattr(module, "_LONGEST_SUM", 7)
    rng = np.random.default_rng(0)
    calls, means = rng.integers(3, size=(31, 37)), rng.random(37).astype("f4")
    absent = rng.random(calls.shape) < 0.1
    stored = np.where(absent, -127 if whole else np.nan, calls).astype("i1" if whole else "f4")
    groups, levels = rng.integers(n_groups, size=n_records), rng.integers(31, size=n_records)
    rows, cells = np.where(absent, 0, calls - means)[levels], Cells(groups, levels, n_groups, 31)
    effects, values = rng.normal(size=(n_groups, 37)), rng.normal(size=n_records)
    features, spread = kind(stored, means, threads), np.eye(n_groups)[groups].T * values
    assert_allclose(features.values(cells, effects), (rows * effects[groups]).sum(1), atol=1e-4)
    assert_allclose(features.sums(cells, values), spread @ rows, atol=1e-4)
    assert_allclose(features.sums(cells, values, squared=True), spread @ rows**2, atol=1e-4)
    centred, weights = np.where(absent, 0, calls - means), rng.random(31)
    wanted = effects[:2] @ centred.T * weights @ centred
    assert_allclose(features.gram_times(weights, effects[:2]), wanted, atol=1e-4)


@KINDS
def test_sketch_is_exact_for_a_low_rank(kind):
    rng = np.random.default_rng(1)
    matrix, weights = rng.normal(size=(80, 5)) @ rng.normal(size=(5, 30)), rng.random(80)
    values, vectors = leading_spectrum(kind(matrix, np.zeros(30), Threads()), weights, 10, rng)
    assert_allclose(vectors.T * values @ vectors, matrix.T * weights @ matrix, atol=1e-8)
    assert_allclose(vectors @ vectors.T, np.eye(5), atol=1e-10)


def test_a_sketch_of_many_rows_samples_them_by_weight():
    rng = np.random.default_rng(2)
    matrix, weights = rng.normal(size=(3000, 3)) @ rng.normal(size=(3, 30)), rng.random(3000)
    weights[7] = 1000
    values, _ = leading_spectrum(Features(matrix, np.zeros(30), Threads()), weights, 10, rng)
    assert_allclose(values, np.linalg.eigvalsh(matrix.T * weights @ matrix)[:-4:-1], rtol=0.15)
