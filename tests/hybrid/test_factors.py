import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from vbglmm.errors import VbglmmError
from vbglmm.hybrid import Gaussian, Wishart, recombine


def random_precision(size, generator):
    links = sparse.random_array((size, size), density=0.08, rng=generator)
    return sparse.csc_array(links @ links.T + sparse.diags_array(generator.uniform(0.5, 2, size)))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 50), st.integers(0, 1000))
def test_sparse_moments_match_dense_algebra(size, seed):
    precision = random_precision(size, np.random.default_rng(seed))
    factor, dense = Gaussian(np.zeros(size), precision), precision.toarray()
    covariance = np.linalg.inv(dense)
    np.testing.assert_allclose(factor.covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(factor.selected_covariance.toarray(), covariance * (dense != 0), atol=1e-12)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(factor)).sd, np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize("storage", [sparse.csr_matrix, sparse.csc_array.toarray])
def test_gaussian_draws_have_its_moments(storage):
    precision = random_precision(25, np.random.default_rng(0))
    draws = Gaussian(np.arange(25), storage(precision)).sample(100_000)
    np.testing.assert_allclose(draws.mean(axis=0), np.arange(25), atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(precision.toarray()), atol=0.03)


def test_wishart_matches_scipy():
    scale = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.5]])
    factor, exact = Wishart(5.5, scale), stats.wishart(5.5, scale)
    draws = factor.sample(40_000)
    np.testing.assert_allclose(factor.sd**2, exact.var())
    np.testing.assert_allclose(draws.mean(axis=0), exact.mean(), atol=0.1)
    np.testing.assert_allclose(draws.var(axis=0), exact.var(), rtol=0.06)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 8), st.integers(0, 1000))
def test_recombination_is_exact_for_conjugate_models(pieces, seed):
    generator = np.random.default_rng(seed)
    X, y = generator.normal(size=(40, 3)), generator.normal(size=40)
    normal, wishart = Gaussian([1, -2, 0], sparse.eye_array(3) * 0.7), Wishart(4, 2 * np.eye(3))

    def regression(rows):
        precision = 0.7 * np.eye(3) + X[rows].T @ X[rows]
        return Gaussian(np.linalg.solve(precision, 0.7 * normal.mean + X[rows].T @ y[rows]), precision)

    parts, whole = np.array_split(generator.permutation(40), pieces), regression(slice(None))
    joined = recombine(map(regression, parts), normal)
    np.testing.assert_allclose(joined.mean, whole.mean)
    np.testing.assert_allclose(joined.covariance, whole.covariance)
    joined = recombine([wishart.updated(len(rows), X[rows].T @ X[rows]) for rows in parts], wishart)
    assert joined.df == 44
    np.testing.assert_allclose(joined.scale, np.linalg.inv(np.eye(3) / 2 + X.T @ X))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: Gaussian([0, 0], sparse.csc_array([[0.0, 1], [1, 0]])), "not positive definite"),
        (lambda: Gaussian([0, 0], sparse.csc_array((2, 2))), "not positive definite"),
        (lambda: Gaussian([0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: Gaussian([0, 0], np.eye(3)), "shape"),
        (lambda: Gaussian([np.nan], 1), "NaN"),
        (lambda: Gaussian("a", 1), "numbers"),
        (lambda: Wishart(1, np.eye(2)), "df above 1"),
        (lambda: recombine([], Gaussian(0, 1)), "one or more"),
        (lambda: recombine([Wishart(2, 1)], Gaussian(0, 1)), "all Gaussian or all Wishart"),
        (lambda: recombine([Wishart(3, np.eye(2))], Wishart(2, 1)), "size of the prior"),
        (lambda: recombine([Gaussian(0, 0.1)] * 2, Gaussian(0, 1)), "wider than the prior"),
        (lambda: recombine([Wishart(3, 10)] * 2, Wishart(2, 1)), "wider than the prior"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(VbglmmError, match=message):
        make()
