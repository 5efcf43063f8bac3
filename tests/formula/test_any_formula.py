"""On any string, the result is a usable design or a VbglmmError."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from vbglmm.errors import VbglmmError, VbglmmWarning
from vbglmm.formula import build_design
from vbglmm.formula.functions import CONSTANTS, FUNCTIONS, OPERATORS
from vbglmm.formula.syntax import parse
from vbglmm.formula.transforms import TRANSFORMS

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
    ]
]
CALLS = [name for name in (*FUNCTIONS, *TRANSFORMS) if not name.startswith("np.")] + [
    "offset",
    "I",
    "C",
    "factor",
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
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", VbglmmWarning)
        try:
            design = build_design(formula, DATA, family=family)
        except VbglmmError:
            return
        matrix = design.X.toarray()
        assert np.isfinite(matrix).all()
        assert np.isfinite(design.y).all()
        assert len(set(design.specification.fixed_names)) == matrix.shape[1]
        assert parse(parse(formula).text) == parse(formula)
        row = design.specification.replay(design.data[-1:])
        np.testing.assert_allclose(row.X.toarray(), matrix[-1:], atol=1e-12)
        np.testing.assert_allclose(row.Z.toarray(), design.Z.toarray()[-1:], atol=1e-12)


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(FORMULAS, st.sampled_from(["gaussian", "binomial"]))
def test_any_string_is_a_design_or_a_clear_error(formula, family):
    check(formula, family)
