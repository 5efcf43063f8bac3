"""On any string, the result is a usable design or a clear error, and on a valid formula it is a design."""

import re
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from vbglmm.errors import DataError, FormulaError, VbglmmWarning
from vbglmm.formula import build_design
from vbglmm.formula.functions.rowwise import CONSTANTS, FUNCTIONS, OPERATORS
from vbglmm.formula.functions.transforms import TRANSFORMS
from vbglmm.formula.syntax import parse

ROWS = np.arange(36)
DATA = pd.DataFrame(
    {"y": ROWS % 7, "x": np.sin(ROWS), "z": 1 + ROWS / 9, "f": list("abc") * 12, "g": ROWS // 6, "b": ROWS % 5 < 2}
).assign(d=pd.to_datetime(ROWS % 4, unit="D"))

ATOMS = [*DATA.columns] * 4 + [
    "0",
    "1",
    "2",
    "3",
    "0.5",
    "1e999",
    "'a'",
    "''",
    ".",
    "`x`",
    "c(1, 2)",
    "[]",
    "T",
    "NULL",
    "Inf",
    "Sum",
]
KEYWORDS = [""] * 16 + [
    f"{key}="
    for key in [
        "df",
        "knots",
        "levels",
        "labels",
        "ref",
        "base",
        "center",
        "scale",
        "raw",
        "degree",
        "Boundary.knots",
        "x",
        "FUN",
        "sep",
    ]
]
CALLS = [name for name in (*FUNCTIONS, *TRANSFORMS) if not name.startswith("np.")] + [
    "offset",
    "I",
    "C",
    "factor",
    "ave",
    *TRANSFORMS,
] * 2


def grow(inner):
    arguments = st.lists(st.builds(str.__add__, st.sampled_from(KEYWORDS), inner), max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from([*OPERATORS, "+", "+", "-", ":", "*"]), inner),
        st.builds("{}({})".format, st.sampled_from(CALLS), arguments),
        st.builds("{}({}, {})".format, st.sampled_from(CALLS), st.sampled_from(DATA.columns.tolist()), arguments),
        st.builds("{}({})".format, st.sampled_from(["", "", "-", "!", "I"]), inner),
        st.builds("({} {} {})".format, inner, st.sampled_from(["|", "||"]), inner),
    )


EXPRESSIONS = st.recursive(st.sampled_from(ATOMS), grow, max_leaves=6)
FRAGMENTS = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *CONSTANTS, *"~()[]`'\",= \\\n"])).map("".join)
FORMULAS = st.one_of(
    st.text(),
    st.text().map("y ~ {}".format),
    FRAGMENTS.map("y ~ {}".format),
    EXPRESSIONS.map("y ~ {}".format),
    EXPRESSIONS.map("y ~ I({})".format),
    EXPRESSIONS.map("{} ~ x".format),
)


def check(formula, family):
    """Whether the formula gave a design. A refusal must be a sentence that shows nothing of Python's own errors."""
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", VbglmmWarning)
        try:
            design = build_design(formula, DATA, family=family)
        except (DataError, FormulaError) as error:
            message = str(error)
            design = None
        if design is None:
            assert message.endswith((".", "?"))
            assert not re.search(r"Error|object at 0x|Node\(|Labels\(", message.replace(formula, ""))
            return False
        matrix = design.X.toarray()
        assert np.isfinite(matrix).all()
        assert np.isfinite(design.y).all()
        assert len(set(design.specification.fixed_names)) == matrix.shape[1]
        assert parse(parse(formula).text) == parse(formula)
        row = design.specification.replay(design.data[-1:])
        np.testing.assert_allclose(row.X.toarray(), matrix[-1:], atol=1e-12)
        np.testing.assert_allclose(row.Z.toarray(), design.Z.toarray()[-1:], atol=1e-12)
    return True


def test_any_string_is_a_design_or_a_clear_error():
    built = []

    @settings(max_examples=600, deadline=None, derandomize=True, database=None)
    @given(FORMULAS, st.sampled_from(["gaussian", "binomial"]))
    def run(formula, family):
        built.append(check(formula, family))

    run()
    assert 0 < sum(built) < len(built)


def combine(template, *parts):
    return st.builds(template.format, *parts)


NUMBERS = st.recursive(
    st.sampled_from(["x", "z"]),
    lambda inner: (
        combine("{}({})", st.sampled_from(["sin", "abs", "np.tanh", "center", "base::atan"]), inner)
        | combine("I({} {} 2 * {})", inner, st.sampled_from("+-*"), inner)
        | combine("ave({}, f)", inner)
    ),
    max_leaves=3,
)
VARIABLES = NUMBERS | st.sampled_from(["f", "b", "factor(d)", "as.Date(d)", "paste(f, b)", "poly(z, 2)", "ns(x, 3)"])
TERMS = VARIABLES | combine("{} {} {}", VARIABLES, st.sampled_from(":*/"), VARIABLES)
BARS = combine("({} {} {})", st.just("1") | NUMBERS, st.sampled_from(["|", "||"]), st.sampled_from(["g", "d", "g/b"]))


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(combine("y ~ {} + {} + {}", TERMS, TERMS, BARS))
def test_every_valid_formula_is_a_design(formula):
    assert check(formula, "gaussian")
