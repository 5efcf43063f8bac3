"""The adapter, with whichever scikit-sparse is installed. `make test-conda` runs these with 0.5."""

import gc
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import vbglmm
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.direct import cholmod, scikit_sparse
from vbglmm.linalg.ordering import elimination_order

library = pytest.importorskip("sksparse.cholmod")
each_mode = pytest.mark.parametrize("mode", ["simplicial", "supernodal"])
only_version_05 = pytest.mark.skipif(not hasattr(library, "CholeskyFactor"), reason="scikit-sparse is older than 0.5")
pytestmark = pytest.mark.filterwarnings("error")
SIZE = 30


def lower_triangle(dense):
    """The whole lower triangle as a sparse matrix, with its zeros stored."""
    rows, columns = np.tril_indices(len(dense))
    return sparse.csc_matrix((dense[rows, columns], (rows, columns)))


def positive_definite(seed):
    columns = np.random.default_rng(seed).normal(size=(2 * SIZE, SIZE))
    return columns.T @ columns


@each_mode
def test_a_root_keeps_its_zeros_and_outlives_the_next(mode):
    matrices = [positive_definite(0), np.diag(np.arange(1.0, SIZE + 1)), positive_definite(1)]
    analysis = scikit_sparse.analyse_pattern(lower_triangle(matrices[0]), mode, "natural")
    roots = [analysis.root(lower_triangle(dense)) for dense in matrices]
    for root, dense in zip(roots, matrices, strict=True):
        assert len(root.data) == SIZE * (SIZE + 1) // 2
        np.testing.assert_allclose(root.toarray(), np.linalg.cholesky(dense), atol=1e-12)


@each_mode
@pytest.mark.parametrize("place", [0, SIZE // 2, SIZE - 1])
def test_an_indefinite_matrix_is_refused_and_the_next_is_not(mode, place, capfd):
    dense = positive_definite(0)
    indefinite = dense.copy()
    indefinite[place, place] = -1.0
    analysis = scikit_sparse.analyse_pattern(lower_triangle(dense), mode, "natural")
    with pytest.raises(NotPositiveDefiniteError):
        analysis.root(lower_triangle(indefinite))
    np.testing.assert_allclose(analysis.root(lower_triangle(dense)).toarray(), np.linalg.cholesky(dense), atol=1e-12)
    assert capfd.readouterr() == ("", "")


@each_mode
def test_scales_far_apart_are_factored_in_silence(mode):
    """An SD near zero makes such a precision, which is harmless though its condition number is huge."""
    scales = np.geomspace(1e-12, 1e12, SIZE)
    dense = positive_definite(0)
    matrix = lower_triangle(scales[:, None] * dense * scales)
    root = scikit_sparse.analyse_pattern(matrix, mode, "natural").root(matrix)
    np.testing.assert_allclose(root.toarray() / scales[:, None], np.linalg.cholesky(dense), atol=1e-12)


def grouped_rows(mode):
    """Nested factors leave a sparse root, and crossed ones a long dense tail that is worth supernodes."""
    generator = np.random.default_rng(0)
    inner = np.repeat(np.arange(500), 4)
    outer = inner // 4 if mode == "simplicial" else generator.integers(300, size=len(inner))
    x = generator.normal(size=len(inner))
    effects = generator.normal(scale=0.5, size=(2, 500))
    y = generator.poisson(np.exp(1.5 + 0.3 * x + effects[0, inner] + effects[1, outer]))
    return pd.DataFrame({"y": y, "x": x, "inner": inner, "outer": outer})


@each_mode
def test_a_fit_is_that_of_the_blocks_solver(mode, monkeypatch):
    modes = set()
    eliminate = cholmod.Cholmod._eliminate

    def eliminate_and_record(solver, values):
        modes.add("supernodal" if solver._supernodal else "simplicial")
        return eliminate(solver, values)

    monkeypatch.setattr(cholmod.Cholmod, "_eliminate", eliminate_and_record)
    formula = "y ~ x + (1 | inner) + (1 | outer)"
    found = vbglmm.fit(formula, grouped_rows(mode), "poisson", solver="cholmod")
    expected = vbglmm.fit(formula, grouped_rows(mode), "poisson", solver="blocks")
    assert found.diagnostics["solver"] == "cholmod"
    assert modes == {mode}
    assert found.elbo == pytest.approx(expected.elbo, abs=1e-6)
    for table in (vbglmm.Fit.fixef, vbglmm.Fit.varcorr, vbglmm.Fit.ranef):
        pd.testing.assert_frame_equal(table(found), table(expected), rtol=0.0, atol=1e-6)


def test_a_tree_of_related_levels_is_ordered_without_fill():
    size = 127
    children = np.arange(1, size)
    links = sparse.csr_array((np.ones(size - 1), (children, (children - 1) // 2)), (size, size))
    order = elimination_order(links + links.T)
    assert sorted(order) == list(range(size))
    precision = 4.0 * np.eye(size) - (links + links.T).toarray()
    assert np.count_nonzero(np.linalg.cholesky(precision[np.ix_(order, order)])) == 2 * size - 1


@only_version_05
def test_the_supernodes_serve_every_factorization():
    matrix = lower_triangle(positive_definite(0))
    analysis = scikit_sparse.analyse_pattern(matrix, "supernodal", "natural")
    analysis.root(matrix)
    assert analysis._symbolic.is_super


@only_version_05
@each_mode
def test_a_factorization_leaves_no_memory_behind(mode):
    matrix = lower_triangle(positive_definite(0))
    analysis = scikit_sparse.analyse_pattern(matrix, mode, "natural")

    def blocks_after(repeats):
        for _ in range(repeats):
            analysis.root(matrix)
        gc.collect()
        return sys.getallocatedblocks()

    before = blocks_after(200)
    assert blocks_after(200) - before < 200  # a factor that is kept would hold several blocks
