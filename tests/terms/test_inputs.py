"""Pedigrees, matrices and the spelling of the terms, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import vbglmm
from vbglmm import DataError, FormulaError, VbglmmError
from vbglmm.priors import LKJ, HalfNormal


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(2, 40))
def test_a_pedigree_in_any_order_inverts_the_tabular_matrix(relationship, seed, count):
    generator = np.random.default_rng(seed)
    ids = np.arange(1, count + 1)
    table = pd.DataFrame({"id": ids, "sire": generator.integers(ids), "dam": generator.integers(ids)})
    found = vbglmm.pedigree(table.sample(frac=1.0, random_state=seed))
    A = relationship(table).loc[found.labels, found.labels].to_numpy()
    np.testing.assert_allclose(found.precision @ A, np.eye(count), atol=1e-9)
    np.testing.assert_allclose(found.inbreeding, A.diagonal() - 1.0, atol=1e-12)


def test_parents_with_no_row_are_founders():
    table = {"dam": [2.0, 2.0, 4.0, np.nan], "animal": [3, 4, 5, 6], "sire": [1, 1, 3, 0]}
    assert vbglmm.pedigree(table).inbreeding.to_dict() == {1: 0.0, 2: 0.0, 3: 0.0, 4: 0.0, 5: 0.25, 6: 0.0}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": list("dabc"), "sire": list("abca"), "dam": [None] * 4}, "own ancestor: a -> b -> c -> a"),
        ({"id": [1], "sire": [0], "dam": [1]}, "own ancestor: 1 -> 1"),
        ({"id": [1, 1], "sire": [0, 0], "dam": [0, 0]}, "1 more than once"),
        ({"id": [1, None], "sire": [0, 0], "dam": [0, 0]}, "missing label"),
        ({"id": [1], "sire": [0]}, "needs columns"),
    ],
)
def test_a_bad_pedigree(table, message):
    with pytest.raises(DataError, match=message):
        vbglmm.pedigree(table)


def test_every_form_of_a_matrix_is_matched_by_label(study, context):
    A, P = context["A"], context["P"]
    expected = vbglmm.fit("y ~ (1 | gr(id, cov = A))", study, context=context)
    forms = [
        ("cov", A.sample(frac=1.0, random_state=0).sample(frac=1.0, axis=1, random_state=1)),
        ("precision", P),
        ("precision", (sparse.csr_matrix(P.precision), list(P.labels))),
        ("precision", pd.DataFrame(np.linalg.inv(A), A.index, A.columns)),
    ]
    for key, matrix in forms:
        found = vbglmm.fit(f"y ~ (1 | gr(id, {key} = M))", study, context={"M": matrix})
        assert found.priors == expected.priors
        assert found.elbo == pytest.approx(expected.elbo, abs=1e-4)
        means = [fit.ranef().set_index("level")["mean"].sort_index() for fit in (found, expected)]
        pd.testing.assert_series_equal(*means, atol=1e-4)
    scaled = vbglmm.fit("y ~ (1 | gr(id, cov = A))", study, context={"A": 100.0 * A})
    np.testing.assert_allclose(scaled.varcorr().iloc[0] * 10.0, expected.varcorr().iloc[0], rtol=1e-3)
    np.testing.assert_allclose(scaled.icc(), expected.icc(), rtol=1e-3)


def changed(A, one, two, value):
    A = A.copy()
    A.loc[one, two] = value
    return A


@pytest.mark.parametrize(
    ("key", "spoil", "message"),
    [
        ("cov", lambda A: changed(A, "a1", "a2", 0.3), "not symmetric.*'a[12]'"),
        ("cov", lambda A: changed(changed(A, "a1", "a2", 1.0), "a2", "a1", 1.0), "not positive definite.*'a2'"),
        ("precision", lambda A: changed(changed(A, "a1", "a2", 2.0), "a2", "a1", 2.0), "not positive definite"),
        ("cov", lambda A: changed(A, "a1", "a1", np.nan), "missing or infinite"),
        ("cov", lambda A: A.drop(index="a20", columns="a20"), "lacks 1 of the levels.*'a20'"),
        ("cov", lambda A: A.to_numpy(), "never matched by position"),
        ("cov", lambda A: pd.DataFrame(A.to_numpy()), "never matched by position"),
        ("cov", lambda A: A.reset_index(), "square"),
        ("cov", lambda A: A.rename(columns={"a3": "b3"}), "same labels on both axes"),
        ("cov", lambda A: vbglmm.pedigree({"id": [1], "sire": [0], "dam": [0]}), "Write precision ="),
    ],
)
def test_a_bad_matrix(key, spoil, message, study, context):
    with pytest.raises(DataError, match=message):
        vbglmm.fit(f"y ~ (1 | gr(id, {key} = M))", study, context={"M": spoil(context["A"])})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ar1(x | g)", "'x' of ar1.* is not a whole number in rows"),
        ("ar1(f | g)", "is text"),
        ("ar1(t + x | g)", "needs one time"),
        ("ar1(t || g)", "single bar"),
        ("ar1(I(2 * g) | g)", "two different times"),
        ("ar1(t | g) + ar1(0 + t | g)", "twice"),
        ("x:ar1(t)", "by itself"),
        ("cs(1 | g)", "a correlation needs two"),
        ("cs(f)", "single bar"),
        ("s(t, k = 17)", "only 16 distinct values, too few for k = 17"),
        ("s(x, k = 2)", "k must be a whole number"),
        ("s(x, t)", "takes one term"),
        ("s(x, bs = 're')", "only basis"),
        ("s(x, by = t)", "is numeric"),
        ("s(x):f", r"s\(x, by = f\)"),
        ("(s(x) | g)", "by itself"),
        ("x - s(x)", "cannot be subtracted"),
        ("(1 | gr(id))", "cov = or precision ="),
        ("(1 | gr(id, cov = B))", "needs the matrix 'B'"),
        ("gr(id, cov = A)", "follows a bar"),
        ("(1 | gr(id, cov = A)) + (0 + x | gr(id, precision = P))", "two matrices"),
    ],
)
def test_a_bad_term(terms, message, study, context):
    with pytest.raises((DataError, FormulaError), match=message):
        vbglmm.fit(f"y ~ {terms}", study, context=context)


@pytest.mark.parametrize(
    ("one", "two"),
    [
        ("us(x | g)", "(x | g)"),
        ("diag(x | g)", "(x || g)"),
        ("cs(x | g)", "(x | g)"),
        ("ar1(0 + visit | g)", "ar1(t | g)"),
        ("ar1(day | g)", "ar1(t | g)"),
        ("s(I(1000 + 50 * x))", "s(x)"),
    ],
)
def test_two_spellings_of_one_model(one, two, study):
    names = [f"week {number}" for number in range(16)]
    data = study.assign(
        visit=pd.Categorical.from_codes(study["t"], names),
        day=pd.to_datetime(study["t"], unit="D", origin="2020-02-20"),
    )
    first, second = (vbglmm.fit(f"y ~ {terms}", data) for terms in (one, two))
    assert first.elbo == pytest.approx(second.elbo, abs=0.02)
    np.testing.assert_allclose(first.fitted(), second.fitted(), atol=0.01)


def test_the_users_function_wins(study):
    fit = vbglmm.fit("y ~ s(x) + ar1(t)", study, context={"s": np.sin, "ar1": np.sqrt})
    np.testing.assert_allclose(fit.design.X.toarray()[:, 1:], np.column_stack([np.sin(study["x"]), study["t"] ** 0.5]))
    assert list(fit.varcorr().index) == ["sigma"]


@pytest.mark.parametrize("shape", [1.0, 3.0])
def test_a_common_correlation_has_the_lkj_density(shape, study, make_model):
    priors = vbglmm.Priors({"rho(cs(f|g))": LKJ(shape), "sd(f[b]|g)": HalfNormal(2)})
    block = make_model("y ~ cs(0 + f | g)", study, priors=priors).parameters.variance.blocks[0]
    theta = np.column_stack([np.zeros((2001, 3)), np.linspace(-10.0, 10.0, 2001)])
    rho, density = block.natural(theta)[:, -1], np.exp(block.parameters[-1].log_prior(theta[:, -1]))
    expected = ((1.0 - rho) ** 2 * (1.0 + 2.0 * rho)) ** (shape - 1.0) * np.gradient(rho, 0.01)
    np.testing.assert_allclose(density, expected / (0.01 * expected.sum()), atol=1e-3)
    np.testing.assert_allclose(
        block.prior_probabilities(block.natural(theta))[:, -1], 0.01 * density.cumsum(), atol=0.01
    )
    assert block.describe_priors()["sd(f[b]|g)"] == "HalfNormal(2)"


@pytest.mark.parametrize("terms", ["ar1(t | g)", "(1 | gr(id, cov = A))", "s(x) + (1 | g)"])
def test_routes_that_divide_the_rows_refuse_by_name(terms, study, context):
    formula, message = f"count ~ {terms}", r"needs independent groups, but .*(ar1\(t\|g\)|gr\(id\)|s\(x\))"
    for arguments in ({"pieces": 2}, {"pieces": "auto"}, {"method": "meanfield"}, {"method": "stochastic"}):
        with pytest.raises(VbglmmError, match=message):
            vbglmm.fit(formula, study, "poisson", context=context, **arguments)
    with pytest.raises(VbglmmError, match=message):
        vbglmm.mcmc(formula, study, "poisson", context=context, sampler="pseudo_marginal")
    frame = pytest.importorskip("dask.dataframe").from_pandas(study, 2)
    with pytest.raises(VbglmmError, match=message):
        vbglmm.fit(formula, frame, "poisson", context=context)
