import formulaic
import numpy as np
import pandas as pd
import pytest

from vbglmm.errors import FormulaError, VbglmmError, VbglmmWarning


@pytest.mark.parametrize(
    "right",
    [
        "x * f * h",
        "f:h",
        "0 + f:h + x",
        "x:f + h:f",
        "f:h:C(s)",
        "h + f:h:x",
        "0 + x:f + h",
        "f/x",
        "(f + h)/x",
        "f/(x + z)",
        "(x + f + h)**2 - f:h",
        "(x + z + f + h)**3",
        "poly(z, 3):f",
        "bs(z, df=5) * h",
        "scale(x) + center(z) + np.log(z + 1) + I(x**2)",
        "C(f, contr.sum) * C(s, contr.helmert)",
        "C(f, contr.poly) * x + C(s, contr.diff) + C(h, contr.SAS)",
        "C(f, Treatment(reference='b')):poly(z, 2) + poly(z, 2)",
        "C(f, contr.treatment('c')) + C(s, levels=[4, 3, 2, 1, 0])",
    ],
)
def test_names_and_values_are_those_of_formulaic(build, data, right):
    expected = formulaic.model_matrix(right, data.astype({"f": object, "h": object}))
    design = build(f"y ~ {right}")
    assert design.specification.fixed_names == tuple(expected.columns)
    np.testing.assert_allclose(design.X.toarray(), expected.to_numpy(dtype=float), atol=1e-12)
    assert design.X.indices.dtype == np.int32
    rows = np.repeat(np.arange(120), np.diff(design.X.indptr))
    assert (np.diff(rows * 1000 + design.X.indices) > 0).all()


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(x + z + k)^2", "Intercept x z k x:z x:k z:k"),
        ("(x + z)^9", "Intercept x z x:z"),
        ("f/x", "Intercept f f:x"),
        ("x %in% f", "Intercept x:f"),
        ("f + x %in% (f + h)", "Intercept f x:f:h"),
        ("x - 1", "x"),
        ("-1 + x", "x"),
        ("x + -1", "x"),
        ("0 + x + 1", "Intercept x"),
        ("(0 + x) + z", "x z"),
        ("x + z - (z + 1)", "x"),
        ("x * z - x:z", "Intercept x z"),
        ("x + (z - x)", "Intercept x z"),
        ("x + z + k - (z - k)", "Intercept x k"),
        ("x - x + z", "Intercept z"),
        ("-x + x", "Intercept x"),
        ("x:z + z:x + x:x", "Intercept x x:z"),
        ("log( z ) + log(z)", "Intercept log(z)"),
        ("x +\n  z", "Intercept x z"),
        ("(x - 1):z", "x:z"),
        ("f/(1 + x) - 1", "f f:x"),
        (". - g - s - hit - n - h + (1 | g)", "Intercept x z k f"),
        ("(. - g - s - hit - n - h - f - k)^2", "Intercept x z x:z"),
        ("(1 | g) - 1", ""),
    ],
)
def test_terms_expand_as_in_r(build, right, terms):
    assert list(build(f"y ~ {right}").specification.terms) == terms.split()


def test_a_power_of_one_variable_warns(build):
    with pytest.warns(VbglmmWarning, match=r"x\^2 is just x.*I\(x\^2\)"):
        assert build("y ~ x + x^2").specification.fixed_names == ("Intercept", "x")


def test_the_dot_leaves_out_the_response_and_the_weights(build, data):
    assert build("log(y) ~ .", data[["y", "x", "z"]], weights="z").specification.fixed_names == ("Intercept", "x")
    with pytest.warns(VbglmmWarning, match=r"\. - g"):
        build("y ~ . + (1 | g)", data[["y", "x", "g"]])


def test_a_subtracted_column_costs_no_rows(build, data):
    assert build("y ~ . - z", data[["y", "x"]].assign(z=np.nan)).dropped == 0


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("1 | g", [("g", ("Intercept",), (1,))]),
        ("(x | g)", [("g", ("Intercept", "x"), (2,))]),
        ("(x - 1 | g)", [("g", ("x",), (1,))]),
        ("((x | g))", [("g", ("Intercept", "x"), (2,))]),
        ("(x || g)", [("g", ("Intercept", "x"), (1, 1))]),
        ("(f || g)", [("g", ("Intercept", "f[T.b]", "f[T.c]"), (1, 1, 1))]),
        ("(0 + f | g)", [("g", ("f[a]", "f[b]", "f[c]"), (3,))]),
        ("(x | g) + (1 | s) + (0 + z | g)", [("g", ("Intercept", "x", "z"), (2, 1)), ("s", ("Intercept",), (1,))]),
        ("(1 | g:h) + (0 + x | h:g)", [("g:h", ("Intercept", "x"), (1, 1))]),
        ("(1 | factor(g))", [("factor(g)", ("Intercept",), (1,))]),
    ],
)
def test_bar_terms(build, right, expected):
    design = build(f"y ~ {right}")
    assert [(each.name, each.columns, each.blocks) for each in design.groupings] == expected
    assert design.specification.fixed_names == ("Intercept",)


def test_z_is_level_major(build, data):
    groups, other = np.eye(12)[data.g], np.eye(5)[data.s]
    slopes = (groups[:, :, None] * np.c_[np.ones(120), data.x][:, None, :]).reshape(120, -1)
    np.testing.assert_array_equal(build("y ~ (x | g) + (1 | s)").Z.toarray(), np.c_[slopes, other])


def test_nesting_is_the_observed_combinations(build, data, assert_same):
    table = data[(data.g > 0) | (data.h == "u")]
    nested = build("y ~ (1 | g/h/f)", table)
    assert_same(nested, build("y ~ (1 | g) + (1 | g:h) + (1 | g:h:f)", table))
    assert [len(each.levels) for each in nested.groupings] == [12, 23, 69]
    inner = nested.groupings[2]
    assert list(inner.levels[inner.codes]) == [f"{row.g}:{row.h}:{row.f}" for row in table.itertuples()]


def test_labels_with_colons_stay_apart(build, data):
    table = data.assign(a=["x:y", "x", '"x', "x"] * 30, b=["z", "y:z", 'y":z', "z"] * 30)
    design = build("y ~ (1 | a:b)", table)
    assert design.groupings[0].levels.nunique() == 4
    assert design.specification.replay(table[1:2]).groupings[0].codes[0] == design.groupings[0].codes[1]


def test_an_unbracketed_slope_warns(build):
    with pytest.warns(VbglmmWarning, match="x has no fixed effect"):
        assert build("y ~ x | g").groupings[0].columns == ("Intercept", "x")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (x | g) + (z | g)", r"intercept.*\(0 \+ z \| g\)"),
        ("y ~ (x | g) + (1 | g)", r"intercept.*\(0 \+ x \| g\)"),
        ("y ~ (1 | g/h) + (1 | g)", "intercept"),
        ("y ~ (x | g) + (0 + x | g)", "the effect 'x'"),
        ("y ~ (g | x)", r"continuous.*\(x \| g\)"),
        ("y ~ (f | x)", r"continuous.*\(x \| f\)"),
        ("y ~ (1 | x)", "continuous"),
        ("y ~ (factor(n * 100 + g) | f)", "goes after the bar"),
        ("y ~ (g | 1)", r"\(1 \| g\)"),
        ("y ~ x + 1 | g", r"y ~ x \+ \(1 \| g\)"),
        ("y ~ (x + 1 | g)  + 1 | s", r"\+ \(1 \| s\)"),
        ("y ~ 1 | g + x", "own brackets"),
        ("y ~ (1 | g + s)", r"\(1 \| g\) \+ \(1 \| s\)"),
        ("y ~ (1 | p | g | s)", "more than one bar"),
        ("y ~ x * (1 | g)", "by itself"),
        ("y ~ x - (1 | g)", "subtracted"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ x:offset(z)", "by itself"),
        ("y ~ (offset(z) | g)", "by itself"),
        ("y ~ x / 10", r"I\("),
        ("y ~ x^0.5", r"I\(x \^ 0.5\)"),
        ("y ~ x > 2", r"I\(x > 2\)"),
        ("y ~ 'x'", "backticks"),
        ("y ~ 0", "nothing to estimate"),
        ("y ~ x + y", "also on the right"),
        ("y ~ x ~ z", "one ~"),
        ("x + z", "one ~"),
        ("~ x", "response"),
        ("y ~ x +", "missing"),
        ("y ~ (1 | g", "brackets do not match"),
        ("y ~ dose mg", "backticks"),
        ("y ~ x \u2212 1", "ASCII"),
        ("y ~ data$x", "column alone"),
        ("y ~ xx", "Did you mean 'x'"),
        ("y ~ x - zz", "Did you mean 'z'"),
        ("y ~ sqr(z)", "Did you mean 'sqrt'"),
        ("y ~ ofset(z)", "Did you mean 'offset'"),
        ("y ~ poly(z, degre=2)", "'degree'"),
        ("y ~ log(2)", "constant"),
        (None, "string"),
    ],
)
def test_mistakes_are_named(build, formula, message):
    with pytest.raises(VbglmmError, match=message):
        build(formula)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os')",
        "I(__import__('os').getcwd())",
        "I(x.__class__)",
        "log(z.T)",
        "I(x.mean())",
        "I((lambda: 1)())",
        "I([v for v in x])",
        "I(x[0])",
        "{x + 1}",
        "eval('1')",
        "np.load('file')",
        "np.ctypeslib.os.getcwd()",
        "I(data)",
    ],
)
def test_python_is_refused(build, term):
    with pytest.raises(VbglmmError):
        build(f"y ~ {term}")


NAMES = [f"v{number}" for number in range(40)]


@pytest.mark.parametrize(
    "right",
    [
        "x + " * 30_000 + "x",
        "(" * 51 + "x" + ")" * 51,
        "(" * 40_000 + "x" + ")" * 40_000,
        "log(" * 5_000 + "x" + ")" * 5_000,
        "I(" + "-" * 5_000 + "x)",
        "I(" + "x^" * 5_000 + "x)",
        "*".join(NAMES),
        f"({'+'.join(NAMES)})^30",
        ":".join(f"factor({name} > 0)" for name in NAMES),
        "factor(v0) * factor(v1)",
        "poly(v0, 1e9)",
        "bs(v0, df=1e9)",
        "(factor(v0) | v1 > 0)",
        "(factor(v0) | I(v1 > 0))",
    ],
    ids=range(14),
)
def test_a_huge_model_is_refused_before_it_is_built(build, right):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 42)), columns=["y", "x", *NAMES])
    with pytest.raises(FormulaError):
        build(f"y ~ {right}", table)


def test_long_and_deep_formulas_within_the_limits_work(build):
    assert build("y ~ " + "x + " * 20_000 + "z").specification.fixed_names == ("Intercept", "x", "z")
    assert build("y ~ " + "abs(" * 50 + "x" + ")" * 50).X.shape == (120, 2)
    assert build("y ~ I(" + "x + " * 3_000 + "z)").X.shape == (120, 2)


def test_a_matrix_beyond_the_memory_is_refused(build, monkeypatch):
    monkeypatch.setattr("vbglmm.formula.data.memory._installed", lambda: 2_000)
    with pytest.raises(VbglmmError, match=r"model matrix.*GB of memory"):
        build("y ~ x + z")
