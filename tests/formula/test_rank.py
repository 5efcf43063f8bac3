import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbglmm.errors import VbglmmWarning
from vbglmm.formula import build_design


@pytest.mark.parametrize(
    "column",
    [
        lambda d: 0 * d.x,
        lambda d: 0 * d.x + 0.1,
        lambda d: d.x,
        lambda d: 1e9 + d.x,
        lambda d: 1e-12 * (0.3 * d.x - 1.7 * d.z + 4),
        lambda d: (d.x * 2.54).round(9),
        lambda d: 3.3 * (d.f == "a"),
    ],
)
def test_a_redundant_column_is_dropped_and_names_stay(build, data, column):
    table = data.assign(v=column(data))
    with pytest.warns(VbglmmWarning, match="Dropped 'v' from the fixed"):
        design = build("y ~ x + z + f + v + k", table)
    assert design.specification.fixed_names == ("Intercept", "x", "z", "f[T.b]", "f[T.c]", "k")
    assert design.specification.terms["k"].columns == (5,)
    for each in design, design.specification.replay(table):
        np.testing.assert_array_equal(each.X.toarray()[:, 5], data.k)
        assert each.X.indices.dtype == np.int32


def test_an_empty_cell_is_dropped(build, data):
    with pytest.warns(VbglmmWarning, match=r"Dropped 'f\[T.b\]:h\[T.v\]'"):
        assert build("y ~ f * h", data[data.f + data.h != "bv"]).X.shape[1] == 5
    with pytest.warns(VbglmmWarning, match="Dropped"):
        design = build("y ~ f * h", data[data.f + data.h != "au"])
    assert np.linalg.matrix_rank(design.X.toarray()) == design.X.shape[1] == 5


def test_a_redundant_random_effect_is_dropped(build, data):
    with pytest.warns(VbglmmWarning, match="Dropped 'v' from the effects of 'g'"):
        assert build("y ~ (x + v + z | g)", data.assign(v=-data.x)).groupings[0].columns == ("Intercept", "x", "z")


@pytest.mark.parametrize(
    ("right", "origin", "unit"),
    [
        ("x * f", 1e9, 1),
        ("x + z", 1e12, 1),
        ("x * z * h", 1e7, 1),
        ("x + I(x^2) + I(x^3)", 2000, 5),
        ("x * f", 0, 1e-100),
        ("x * f", 0, 1e100),
    ],
)
def test_no_origin_or_unit_looks_redundant(build, data, right, origin, unit):
    assert not build(f"y ~ {right}", data.assign(x=origin + unit * data.x)).specification.warnings


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(5, 60))
def test_the_columns_kept_are_those_that_raise_the_rank(seed, rows):
    generator = np.random.default_rng(seed)
    exact = generator.integers(-9, 10, (rows, 6)) @ (
        generator.integers(-2, 3, (6, 9)) * (generator.random((6, 9)) < 0.3)
    )
    ranks = [np.linalg.matrix_rank(np.c_[np.ones(rows), exact[:, :stop]]) for stop in range(10)]
    moved = (exact + generator.choice([0, 1e3, 1e9], 9)) * 10.0 ** generator.integers(-20, 20, 9)
    table = {"y": generator.normal(size=rows), **{f"v{number}": moved[:, number] for number in range(9)}}
    with warnings.catch_warnings(action="ignore", category=VbglmmWarning):
        names = build_design("y ~ .", table, family="gaussian").specification.fixed_names
    assert names[1:] == tuple(f"v{number}" for number in np.flatnonzero(np.diff(ranks)))
