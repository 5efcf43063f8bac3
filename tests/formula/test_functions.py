import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from vbglmm.errors import DataError, FormulaError, VbglmmError, VbglmmWarning

CASES = {
    "I(k^2)": lambda d: d.k**2,
    "I(k**-1)": lambda d: 1 / d.k,
    "I(-k^2)": lambda d: -(d.k**2),
    "I(2^k^0.5)": lambda d: 2 ** (d.k**0.5),
    "I(k - z - 1L)": lambda d: d.k - d.z - 1,
    "I(k / n * 2)": lambda d: d.k / d.n * 2,
    "I(k %% 3 + k %/% 2)": lambda d: d.k % 3 + d.k // 2,
    "log(z)": lambda d: np.log(d.z),
    "log(z, 2)": lambda d: np.log2(d.z),
    "log(z, base = 10)": lambda d: np.log10(d.z),
    "np.log(z)": lambda d: np.log(d.z),
    "sqrt(z)": lambda d: d.z**0.5,
    "exp(-x)": lambda d: np.exp(-d.x),
    "sin(2 * pi * z)": lambda d: np.sin(2 * np.pi * d.z),
    "pmax(x, 0)": lambda d: d.x.clip(lower=0),
    "ifelse(x > 0 & f != 'a', z, -1)": lambda d: np.where((d.x > 0) & (d.f != "a"), d.z, -1),
    "ifelse(x > 0, log(x), 0)": lambda d: np.log(d.x.where(d.x > 0, 1)),
    "ifelse(!hit == TRUE | k %in% 2:3, 1, 0)": lambda d: (d.hit != 1) | d.k.isin([2, 3]),
    "as.numeric(f %in% c('a', \"c\"))": lambda d: d.f != "b",
    "I((x > 0) * z)": lambda d: (d.x > 0) * d.z,
    "dummy(f, 'b')": lambda d: d.f == "b",
    "scale(z)": lambda d: (d.z - d.z.mean()) / d.z.std(),
    "scale(z, scale = FALSE)": lambda d: d.z - d.z.mean(),
    "scale(z, center = F)": lambda d: d.z / np.sqrt((d.z**2).sum() / 119),
    "scale(z, 2, 4)": lambda d: (d.z - 2) / 4,
    "I(scale(log(z))^2)": lambda d: ((np.log(d.z) - np.log(d.z).mean()) / np.log(d.z).std()) ** 2,
    "I((z - median(z)) / sd(z) + mean(x, na.rm = TRUE))": lambda d: (d.z - d.z.median()) / d.z.std() + d.x.mean(),
}


@pytest.mark.parametrize("text", CASES)
def test_a_function_works_in_every_place_and_on_new_rows(build, data, text):
    expected = np.asarray(CASES[text](data), dtype=float)
    np.testing.assert_allclose(build(f"{text} ~ 1").y, expected)
    design = build(f"y ~ {text} + offset({text}) + ({text} | g)")
    for rows, each in (slice(None), design), (slice(7, 8), design.specification.replay(data[7:8])):
        for found in each.X.toarray()[:, 1], each.offset, each.groupings[0].values[:, 1]:
            np.testing.assert_allclose(found, expected[rows])


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("factor(s)", "1 2 3 4"),
        ("as.factor(s / 2)", "0.5 1 1.5 2"),
        ("relevel(f, ref = 'c')", "a b"),
        ("relevel(factor(s), '2')", "0 1 3 4"),
        ("factor(f, levels = c('c', 'unused', 'b', 'a'))", "b a"),
        ("factor(hit, c(1, 0), labels = c('yes', 'no'))", "no"),
        ("I(x > 0)", "True"),
        ("ifelse(x > 0, 'up', f)", "b c up"),
        ("cut(z, c(0, 1.5, 2, Inf))", "(1.5,2] (2,inf]"),
        ("interaction(h, hit)", "u:1 v:0 v:1"),
    ],
)
def test_factors(build, data, text, fields):
    design = build(f"y ~ {text}")
    assert design.specification.terms.popitem()[1].labels == tuple(fields.split())
    for row in range(6):
        assert (design.X[[row]] != design.specification.replay(data.iloc[[row]]).X).nnz == 0


def test_a_releveled_response_changes_the_success(build, data):
    design = build("relevel(h, 'v') ~ x", family="binomial")
    assert design.specification.success == "u"
    np.testing.assert_array_equal(design.y, data.h == "u")


@pytest.mark.parametrize(
    "name",
    [
        "total.fruits",
        "dose mg",
        "yield",
        "class",
        "lambda",
        "C",
        "I",
        "âge",
        "pi",
        "T",
        "log",
        "a:b",
        "2nd",
        "v0",
        "आयु",
        "%",
    ],
)
def test_any_name_works_everywhere(build, data, name):
    typed = name if name not in ("dose mg", "a:b", "2nd", "%") else f"`{name}`"
    table = data.rename(columns={"z": name})
    design = build(f"y ~ {typed} + I(log({typed})) + C(f) + (0 + {typed} | g)", table)
    assert design.specification.fixed_names[1] == design.groupings[0].columns[0] == name
    np.testing.assert_allclose(design.specification.replay(table).X.toarray()[:, 1:3], np.c_[data.z, np.log(data.z)])
    assert build(f"{typed} ~ x", table).specification.response == name
    assert build(f"y ~ (1 | {typed})", data.rename(columns={"g": name})).groupings[0].name == name


def test_accents_match_in_either_unicode_form(build, data):
    assert build("y ~ \u00e2ge", data.rename(columns={"z": "a\u0302ge"})).X.shape == (120, 2)


def test_poly_is_orthonormal_at_any_origin(build, data):
    near, far = (build("y ~ 0 + poly(k, 4)", data.assign(k=data.k + origin)).X.toarray() for origin in (0, 1e9))
    np.testing.assert_allclose(far.T @ far, np.eye(4), atol=1e-10)
    np.testing.assert_allclose(far, near, atol=1e-10)
    np.testing.assert_allclose(build("y ~ 0 + poly(k, 2, raw = TRUE)").X.toarray(), np.c_[data.k, data.k**2])


def test_ns_is_the_natural_spline_with_knots_at_quantiles(build, data):
    design = build("y ~ 0 + ns(z, df = 4)")
    spline = CubicSpline(data.z.quantile([0, 0.25, 0.5, 0.75, 1]), np.eye(5)[:, 1:], bc_type="natural")
    np.testing.assert_allclose(design.X.toarray(), spline(data.z), atol=1e-10)
    top = data.z.max()
    np.testing.assert_allclose(
        design.specification.replay({"z": [top + 2]}).X.toarray()[0], spline(top) + 2 * spline(top, 1), atol=1e-9
    )


@pytest.mark.parametrize(
    "text", ["bs(z)", "bs(z, knots = c(1.5, 2), degree = 2)", "ns(z)", "ns(z, 3, Boundary.knots = c(1.2, 2.8))"]
)
def test_splines_keep_their_knots(build, data, text):
    design = build(f"y ~ {text}")
    np.testing.assert_allclose(design.specification.replay(data[:3]).X.toarray(), design.X[:3].toarray())
    assert np.isfinite(design.specification.replay({"z": [-5.0, 9.0]}).X.data).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(hit)", r"'log\(hit\)' is infinite or undefined in rows \d"),
        ("sqrt(x)", "undefined in rows"),
        ("I(log(x) > 0)", "not a number"),
        ("factor(log(x))", "undefined in some rows"),
        ("log(f)", "'f' must be numeric"),
        ("poly(hit, 2)", "distinct values, which is 2"),
        ("scale(0 * x)", "cannot be scaled"),
        ("ns(hit, 4)", "ties"),
        ("relevel(f, 'bb')", "Did you mean 'b'"),
        ("factor(f, levels = c('a', 'b'))", "'c', which levels= leaves out"),
        ("cut(z, c(2, 2.5, 3))", "breaks leave out 1"),
        ("I(0 < x < 1)", "chained"),
        ("max(x, z)", "pmax"),
        ("I(x + c(1, 2))", "Expected a number"),
    ],
)
def test_a_function_that_cannot_be_computed_says_why(build, text, message):
    with pytest.raises(VbglmmError, match=message):
        build(f"y ~ {text}")


def test_context_gives_functions_constants_and_columns(build, data):
    context = {"shift": lambda v, by: v + by, "degree": np.int64(2), "knots": [1.5, 2.0], "extra": data.k.to_numpy()}
    design = build("y ~ shift(x, by = degree) + extra + ns(z, knots = knots)", context=context)
    np.testing.assert_allclose(design.X.toarray()[:, 1:3], np.c_[data.x + 2, data.k])
    assert (design.specification.replay(design.data).X != design.X).nnz == 0
    with pytest.raises(DataError, match="extra"):
        design.specification.replay(data)


def test_a_users_function_cannot_change_the_data(build, data):
    def double(values):
        values *= 2
        return values

    before = data.copy()
    np.testing.assert_allclose(
        build("y ~ double(x) + x:z", context={"double": double}).X.toarray()[:, 2], before.x * before.z
    )
    assert data.equals(before)


def test_a_users_function_of_all_rows_warns(build):
    with pytest.warns(VbglmmWarning, match="depends on the other rows"):
        build("y ~ centred(x)", context={"centred": lambda v: v - v.mean()})


def test_a_users_function_that_fails_is_named(build):
    with pytest.raises(FormulaError, match=r"In broken\(x\).*ZeroDivisionError"):
        build("y ~ broken(x)", context={"broken": lambda v: 1 / 0})
