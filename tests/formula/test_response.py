import numpy as np
import pandas as pd
import pytest

from vbglmm.errors import VbglmmError, VbglmmWarning


@pytest.mark.parametrize(
    ("encode", "success"),
    [
        (lambda hit: hit.astype("float32"), None),
        (lambda hit: hit.astype(bool), "True"),
        (lambda hit: hit.astype("boolean"), "True"),
        (lambda hit: hit.map({0: "no", 1: "yes"}), "yes"),
        (lambda hit: hit.map({0: "no", 1: " yes"}), " yes"),
        (lambda hit: hit.astype(str), "1"),
        (lambda hit: pd.Categorical(hit.map({0: "well", 1: "ill"}), ["well", "unused", "ill"]), "ill"),
        (lambda hit: pd.Categorical(hit + 1), "2"),
    ],
)
def test_binary_encodings(build, data, encode, success):
    design = build("r ~ x", data.assign(r=encode(data.hit)), "binomial")
    np.testing.assert_array_equal(design.y, data.hit)
    assert design.trials is None
    assert design.specification.success == success


def test_counts_and_proportions_are_one_model(build, data, assert_same):
    counts = build("cbind(k, n - k) ~ x", family="binomial")
    np.testing.assert_array_equal(np.c_[counts.y, counts.trials], data[["k", "n"]])
    assert_same(counts, build("k / n ~ x", family="binomial", weights="n"))
    assert_same(counts, build("p ~ x", data.assign(p=(data.k / data.n).round(3)), "binomial", weights=data.n))


def test_fractional_weights_on_binary_rows_multiply(build, data):
    with pytest.warns(VbglmmWarning, match="like a survey"):  # their mean is 2
        design = build("hit ~ x", family="binomial", weights="z")
    assert design.trials is None
    np.testing.assert_array_equal(design.weights, data.z)


def test_rows_without_weight_or_trials_are_dropped(build, data, assert_same):
    table = data.assign(n=data.n.mask(data.g == 0, 0), k=data.k.mask(data.g == 0, 0))
    for formula, options in ("cbind(k, n - k)", {"family": "binomial"}), ("y", {"weights": "n"}):
        with pytest.warns(VbglmmWarning, match="zero weight or no trials"):
            design = build(f"{formula} ~ scale(x) + (1 | g)", table, **options)
        assert design.dropped == 10
        assert_same(design, build(f"{formula} ~ scale(x) + (1 | g)", data[10:], **options))


@pytest.mark.parametrize(
    ("left", "family", "column", "value", "message"),
    [
        ("cbind(k, n - k)", "binomial", "k", 99, "exceed the trials"),
        ("cbind(k, n - k)", "binomial", "k", -1, "negative"),
        ("cbind(k, n - k)", "binomial", "k", 0.5, "whole"),
        ("hit", "binomial", "hit", 0.5, "no trials"),
        ("hit", "binomial", "hit", 2, "outside 0 to 1"),
        ("k", "poisson", "k", -1, "negative"),
        ("k", "negativebinomial", "k", 1.5, "whole"),
        ("z", "gamma", "z", 0, "zero or negative"),
        ("I(z / 4)", "beta", "z", 0, "0 or 1"),
        ("I(z / 4)", "beta", "z", 4, "0 or 1"),
        ("y", "gaussian", "y", -np.inf, "infinite"),
        ("y", "gaussian", "x", np.inf, "infinite"),
        ("log(z)", "gaussian", "z", 0, "infinite"),
    ],
)
def test_a_value_outside_the_support_names_its_row(build, data, left, family, column, value, message):
    table = data.astype({column: float}).set_axis([f"r{row}" for row in range(120)])
    table.loc["r3", "x"], table.loc["r17", column] = np.nan, value
    with pytest.raises(VbglmmError, match=f"{message}.* in row r17"):
        build(f"{left} ~ x", table, family)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * y + 3) ~ x", {}, "constant"),
        ("I(y > 100) ~ x", {"family": "binomial"}, "constant"),
        ("cbind(n, 0) ~ x", {"family": "binomial"}, "constant"),
        ("I(0 * k) ~ x", {"family": "poisson"}, "constant"),
        ("y ~ x", {"offset": "y"}, "less the offset is constant"),
        ("f ~ x", {"family": "binomial"}, "3 levels"),
        ("f ~ x", {}, "must be numeric"),
        ("cbind(k, n) ~ x", {"family": "poisson"}, "family='binomial'"),
        ("k / n ~ x", {"family": "binomial", "weights": "z"}, "whole"),
        ("k / n ~ x", {"family": "binomial", "weights": np.full(120, 7)}, "whole number of successes"),
        ("y ~ z", {"weights": "x"}, "negative in rows"),
        ("y ~ x", {"weights": "zz"}, "Did you mean 'z'"),
        ("y ~ x", {"weights": [1, 2]}, "2 values"),
        ("y ~ x", {"offset": 3.0}, "one-dimensional"),
        ("y ~ x", {"offset": pd.Series(np.arange(120), np.arange(120)[::-1])}, "index differs"),
        ("y ~ x + offset(z)", {"offset": "z"}, "twice"),
        ("y ~ x", {"missing": "rase"}, "Did you mean 'raise'"),
    ],
)
def test_an_unusable_response_weight_or_offset(build, formula, options, message):
    with pytest.raises(VbglmmError, match=message):
        build(formula, **options)


def test_offsets_add_up(build, data):
    design = build("y ~ offset(log(z)) + x + offset(k)", offset=data.n.to_numpy())
    np.testing.assert_allclose(design.offset, np.log(data.z) + data.k + data.n)
