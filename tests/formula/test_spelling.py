import json

import numpy as np
import pytest

import vbglmm
from vbglmm.errors import FormulaError, suggestion
from vbglmm.formula import Specification, respell

SAME = [
    ("x:z", "z:x"),
    ("I(z * x)", "x:z"),
    ("I(x^2)", "I(x**2.0)"),
    ("I(x^2)", "I( (x)*x )"),
    ("I(x^2)", "np.power(x, 2L)"),
    ("log(z)", "np.log(`z`)"),
    ("log(z)", "I(base::log(z))"),
    ("log10(z)", "log(z, base = 10)"),
    ("log(z + 1)", "log1p(z)"),
    ("factor(s)", "C(s)"),
    ("as.factor(s)", "C(s, contr.treatment)"),
    ("f", "factor(f)"),
    ("relevel(f, 'b')", "C(relevel(f, ref = 'b'))"),
    ("as.factor(f)", "f"),
    ("C(f, Sum)", "C(f, contrasts = stats::contr.sum)"),
    ("f * x", "x * C(f)"),
    ("poly(x, 2, raw = TRUE)", "poly(x, raw = T, degree = 2)"),
    ("ns(x, 3)", "splines::ns(x, df = 3)"),
    ("center(x)", "scale(x, scale = FALSE)"),
    ("I(x > 0)", "I(0 < x)"),
    ("ave(x, s)", "ave(x, s, FUN = np.mean)"),
]
DIFFERENT = [
    ("s", "factor(s)"),
    ("I(x - z)", "I(z - x)"),
    ("I(z^2)", "I(2^z)"),
    ("I((x + z) * k)", "I(x + z * k)"),
    ("x:z", "x:I(x * z)"),
    ("scale(x)", "scale(x, scale = 1)"),
    ("C(f)", "C(f, Sum)"),
    ("poly(x, 2)", "poly(x, 2, raw = TRUE)"),
    ("ave(x, s)", "ave(x, s, FUN = max)"),
]


@pytest.mark.parametrize(("first", "second"), SAME)
def test_two_spellings_are_one_term_under_the_first_name(build, assert_same, data, first, second):
    plain = build(f"y ~ {first} + ({first} || g)")
    for formula in f"y ~ ({second} || g) + {first}", f"y ~ {first} + {second} + ({first} + {second} || g)":
        design = build(formula)
        state, arrays = design.specification.to_state()
        loaded = Specification.from_state(json.loads(json.dumps(state)), arrays)
        assert sorted(loaded.groupings[0].columns) == sorted(plain.groupings[0].columns)
        assert_same(loaded.replay(data, response=True), design)
        np.testing.assert_array_equal(design.X.toarray(), plain.X.toarray())
    with pytest.raises(FormulaError, match="both give"):
        build(f"y ~ (0 + {first} | g) + (0 + {second} | g)")


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(("first", "second"), DIFFERENT)
def test_different_terms_stay_apart(build, first, second):
    design, alone = build(f"y ~ x + z + {first} + ({second} || g)"), build(f"y ~ ({second} || g)")
    assert design.groupings[0].columns == alone.groupings[0].columns


def test_the_users_own_names_are_not_spellings(build, data):
    design = build("y ~ np.log(z) + log(z) + I(x * T) + I(x * TRUE)", data.assign(T=data.k), context={"log": np.sqrt})
    assert design.X.shape[1] == 5


def test_another_spelling_removes_a_term_and_does_not_double_an_offset(build, data):
    design = build("y ~ log(z) * x - x:np.log(z) + offset(log(k)) + offset(np.log(k))")
    assert design.specification.fixed_names == ("Intercept", "log(z)", "x")
    np.testing.assert_allclose(design.offset, np.log(data.k))


@pytest.mark.parametrize("other", ["h:g", "factor(g):h", "interaction(h, g)"])
def test_two_spellings_are_one_grouping_factor(build, other):
    (grouping,) = build(f"y ~ (1 | g:h) + (0 + x | {other})").groupings
    assert (grouping.name, grouping.columns) == ("g:h", ("Intercept", "x"))


def test_coef_adds_the_two_spellings_up(data):
    fit = vbglmm.fit("y ~ x * z + (0 + z:x | g)", data)
    table = fit.coef()["g"]
    assert list(table) == list(fit.fixef().index)
    assert table["x:z"].std() > 0
    assert fit.contrast({"z:x": 1}).equals(fit.contrast({"x:z": 1}))


def test_a_fit_saved_with_two_spellings_keeps_them(build, data):
    state, arrays = build("y ~ np.log(z) + (0 + np.log(z) | g)").specification.to_state()
    del state["is_factor"]
    state["formula"] = "y ~ np.log(z) + (0 + log(z) | g)"
    state["covariates"].append(state["covariates"][0] | {"text": "log(z)"})
    state["groupings"][0]["layouts"][0]["blocks"] = [["log(z)", [["log(z)", False]]]]
    old = Specification.from_state(state, arrays)
    for each in old, Specification.from_state(*old.to_state()):
        assert each.replay(data).groupings[0].columns == ("log(z)",)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("z:x", "x:z"),
        ("I(x**2)", "I(x ^ 2)"),
        ("x:as.factor(s)[T.1]", "factor(s)[T.1]:x"),
        ("`dose mg`", "dose mg"),
        ("(Intercept)", "Intercept"),
        ("sd(z:x | b:a)", "sd(x:z|a:b)"),
        ("cor(x, Intercept|g)", "cor(Intercept,x|g)"),
        ("factor(s)[T.2]:x", "factor(s)[T.2]:x"),
    ],
)
def test_a_parameter_is_found_under_any_spelling(typed, meant):
    names = ["Intercept", "x:z", "I(x ^ 2)", "factor(s)[T.1]:x", "dose mg", "sd(x:z|a:b)", "cor(Intercept,x|g)"]
    assert respell(typed, names) == meant


@pytest.mark.parametrize(("typed", "meant"), [("dyas", "Days"), ("lgo", "log"), ("body_mass", "body.mass")])
def test_a_slip_gets_a_suggestion(typed, meant):
    assert repr(meant) in suggestion(typed, ["Days", "log", "body.mass"])


@pytest.mark.parametrize("typed", ["lag", "w", "nbinom", "multinomial", "2021", "dose"])
def test_another_word_gets_none(typed):
    assert not suggestion(typed, ["log", "x", "binomial", "2020", "Days"])
