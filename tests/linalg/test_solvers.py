import pickle
import sys
import types

import numpy as np
import pytest
from scipy import sparse

import vbglmm
from vbglmm.inference.sweep.layout import arrange
from vbglmm.linalg import solvers
from vbglmm.linalg.analysis import analyse
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.direct import cholmod, supernodes
from vbglmm.linalg.direct.cholesky import has_long_sparse_columns
from vbglmm.linalg.direct.dense import is_dense
from vbglmm.linalg.pattern import Pattern
from vbglmm.linalg.solvers import SOLVERS

# Each factor's (levels, effects a level), the number of fixed effects, and whether the factors are nested.
STRUCTURES = {
    "no factor": ((), 3, False),
    "arrow": (((30, 1),), 3, False),
    "slopes": (((20, 3),), 2, False),
    "no fixed effects": (((20, 2), (5, 1)), 0, False),
    "nested": (((240, 1), (80, 2), (20, 1)), 2, True),
    "crossed": (((90, 2), (60, 1), (7, 2)), 4, False),
    "crossed with a long tail": (((300, 1), (260, 1)), 2, False),
    "arrow worth threads": (((30_000, 1),), 3, False),
}


def make_problem(name):
    """A pattern, and a random sparse positive definite matrix that fits it."""
    shapes, fixed, nested = STRUCTURES[name]
    generator = np.random.default_rng(0)
    count = 4 * (shapes[0][0] if shapes else 1)
    group, columns, start = np.arange(count) // 4, [], 0
    for levels, width in shapes:
        codes = group * levels // shapes[0][0] if nested or not start else generator.integers(levels, size=count)
        columns.append(start + codes[:, None] * width + np.arange(width))
        start += levels * width
    columns = np.hstack([*columns, np.tile(start + np.arange(fixed), (count, 1))])
    width, lead = (shapes[0][1], shapes[0][0] * shapes[0][1]) if shapes else (0, 0)
    members = [np.unique(part) - lead for part in columns[:, width:].reshape(count // 4, -1)]
    starts = np.cumsum([0, *map(len, members)])
    pattern = analyse(starts, np.concatenate(members).astype(np.int32), tuple(range(len(shapes))), shapes, fixed)
    indptr = np.arange(count + 1) * columns.shape[1]
    C = sparse.csr_array((generator.normal(size=columns.size), columns.ravel(), indptr), (count, start + fixed))
    matrix = (C.T @ C + sparse.eye_array(start + fixed)).tocsr()
    places = pattern.indices, np.repeat(np.arange(pattern.size), np.diff(pattern.indptr))
    return pattern, matrix, places


@pytest.mark.parametrize("name", list(STRUCTURES)[:-1])
def test_solver_matches_dense_algebra(name, solver):
    pattern, matrix, places = make_problem(name)
    dense, factoriser = matrix.toarray(), (cholmod.Cholmod if solver == "cholmod" else SOLVERS[solver])(pattern)
    factoriser.factorize(2.0 * dense[places])  # the second factorisation is the one done in place
    cholesky, inverse = factoriser.factorize(dense[places]), np.linalg.inv(dense)
    root = np.zeros_like(dense)
    root[places] = cholesky.values
    np.testing.assert_allclose(root, np.linalg.cholesky(dense), atol=1e-9)
    np.testing.assert_allclose(cholesky.inverse(), inverse[places], atol=1e-10)
    assert cholesky.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
    vector = np.cos(np.arange(pattern.size))
    np.testing.assert_allclose(cholesky.solve(vector), inverse @ vector, atol=1e-10)
    draws, fixed = cholesky.sample(np.eye(pattern.size)), pattern.fixed_span
    step, length = cholesky.step(vector, fixed.start)
    assert length == pytest.approx(step[fixed] @ np.linalg.solve(inverse[fixed, fixed], step[fixed]))
    np.testing.assert_allclose(draws @ draws.T, inverse, atol=1e-10)
    effects = slice(fixed.start)
    np.testing.assert_allclose(cholesky.solve_given_fixed(dense[effects, effects]), np.eye(fixed.start), atol=1e-10)
    np.testing.assert_allclose(cholesky.fixed_root() @ cholesky.fixed_root().T, inverse[fixed, fixed], atol=1e-10)


@pytest.mark.parametrize("name", ["nested", "crossed", "crossed with a long tail"])
def test_supernodes_match_dense_algebra(name):
    """Here they take every column, so some are cut short and some have several strips."""
    pattern, matrix, places = make_problem(name)
    dense, starts = matrix.toarray(), supernodes.supernode_starts(pattern, pattern.size)
    root, inverse = dense[places], np.empty(pattern.entries)
    assert supernodes.eliminate(pattern.indptr, pattern.indices, root, starts)
    np.testing.assert_allclose(root, np.linalg.cholesky(dense)[places], atol=1e-9)
    supernodes.invert(pattern.indptr, pattern.indices, root, inverse, starts)
    np.testing.assert_allclose(inverse, np.linalg.inv(dense)[places], atol=1e-10)
    assert not supernodes.eliminate(pattern.indptr, pattern.indices, -dense[places], starts)


@pytest.mark.parametrize(
    ("columns", "length", "is_supernodal"),
    [(10**6, 4, False), (10**5, 16, False), (20_000, 50, True), (1000, 50, False)],
    ids=["long series", "large pedigree", "large map", "small map"],
)
def test_supernodes_take_long_columns_and_not_merely_many(columns, length, is_supernodal):
    pattern = Pattern(length * np.arange(columns + 1), np.empty(0, int), tail=columns, order=(), shapes=())
    assert has_long_sparse_columns(pattern) == is_supernodal


def test_threaded_inverse_matches_solves(solver):
    pattern, matrix, places = make_problem("arrow worth threads")
    cholesky = SOLVERS[solver](pattern).factorize(np.asarray(matrix[places]).ravel())
    inverse = cholesky.inverse()
    for column in (0, 14_999, 15_000, 29_999, 30_001):
        entries = slice(*pattern.indptr[column : column + 2])
        solution = cholesky.solve(np.arange(pattern.size) == column)
        np.testing.assert_allclose(inverse[entries], solution[pattern.indices[entries]], rtol=1e-9)


def test_nesting_causes_no_fill():
    pattern, matrix, _ = make_problem("nested")
    assert pattern.tail > 380
    assert pattern.indptr[pattern.tail] == sparse.tril(matrix).tocsc().indptr[pattern.tail]


@pytest.mark.parametrize("name", ["arrow", "crossed with a long tail"])
@pytest.mark.parametrize("fault", [-50.0, np.nan, np.inf])
@pytest.mark.parametrize("where", [0, -1])
def test_a_bad_matrix_is_refused_and_the_solver_recovers(name, fault, where, solver):
    pattern, matrix, places = make_problem(name)
    factoriser, values = SOLVERS[solver](pattern), matrix.toarray()[places]
    spoiled = values.copy()
    spoiled[where] = fault
    with pytest.raises(NotPositiveDefiniteError):
        factoriser.factorize(spoiled)
    assert factoriser.factorize(values).log_determinant() == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_a_solver_pickles(solver):
    pattern, matrix, places = make_problem("arrow")
    copy = pickle.loads(pickle.dumps(SOLVERS[solver](pattern)))
    assert copy.factorize(matrix.toarray()[places]).log_determinant() == pytest.approx(
        np.linalg.slogdet(matrix.toarray())[1]
    )


@pytest.fixture
def replace_scikit_sparse(monkeypatch):
    def replace(module):
        monkeypatch.setitem(sys.modules, "sksparse", module)
        cholmod.obstacle.cache_clear()

    yield replace
    cholmod.obstacle.cache_clear()


def test_without_scikit_sparse_auto_is_blocks(replace_scikit_sparse):
    replace_scikit_sparse(None)
    assert solvers.choose_solver("auto") == "blocks"
    with pytest.raises(vbglmm.VbglmmError, match=r"not installed.*\[cholmod\]"):
        solvers.choose_solver("cholmod")


def test_an_unknown_scikit_sparse_is_announced_and_not_used(replace_scikit_sparse):
    replace_scikit_sparse(types.SimpleNamespace(cholmod=types.SimpleNamespace(CholeskyFactor=object)))
    with pytest.warns(vbglmm.VbglmmWarning, match=r"neither 0\.4 nor 0\.5"):
        assert solvers.choose_solver("auto") == "blocks"


def test_dense_blocks_agree_with_dense_algebra(make_model, solver):
    generator = np.random.default_rng(0)
    data = {"y": generator.normal(size=2400), "x": generator.normal(size=2400)}
    data |= {"item": np.repeat(np.arange(80), 30), "subject": generator.integers(40, size=2400)}
    pattern = arrange(make_model("y ~ x + (x | item) + (x | subject)", data)).pattern
    assert is_dense(pattern)
    values = 0.05 * generator.normal(size=pattern.entries)
    values[pattern.indptr[:-1]] = 10.0
    lower = sparse.csc_array((values, pattern.indices, pattern.indptr)).toarray()
    matrix, columns = lower + np.tril(lower, -1).T, np.repeat(np.arange(pattern.size), np.diff(pattern.indptr))
    found = SOLVERS[solver](pattern).factorize(values.copy())
    np.testing.assert_allclose(found.state(), np.linalg.cholesky(matrix)[pattern.indices, columns], atol=1e-12)
    np.testing.assert_allclose(found.inverse(), np.linalg.inv(matrix)[pattern.indices, columns], atol=1e-12)
    with pytest.raises(NotPositiveDefiniteError):
        SOLVERS[solver](pattern).factorize(-values)
