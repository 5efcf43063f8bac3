"""A fit names, in one warning, the parameters that only the prior holds, and says nothing of ordinary models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special

import vbglmm
from vbglmm import datasets
from vbglmm.driver.parts import StoredParts
from vbglmm.model.build import build_model
from vbglmm.pieces.engine import Threads
from vbglmm.priors import Fixed
from vbglmm.review.identification import Cause, find_unidentified
from vbglmm.review.identification.cone import Limits, Sides, unlimited_directions
from vbglmm.review.predictors import PosteriorMoments

ROWS = 240


@pytest.fixture(scope="module")
def data():
    generator, row = np.random.default_rng(11), np.arange(ROWS)
    effect, x = generator.normal(0, 0.5, 20)[row // 12], generator.normal(size=ROWS)
    table = pd.DataFrame({"row": row, "g": row // 12, "arm": np.array(list("pqr"))[row % 3], "x": x})
    return table.assign(
        side=generator.choice(["left", "right"], ROWS),
        z=generator.normal(size=ROWS),
        real=effect + generator.normal(size=ROWS),
        hit=generator.binomial(1, special.expit(effect + x)),
        count=generator.poisson(np.exp(1 + effect)),
        size=generator.gamma(3, np.exp(effect)),
        grade=np.digitize(effect + x + generator.logistic(size=ROWS), [-1, 0, 1]),
    )


def repeated(groups, visits):
    generator, row = np.random.default_rng(3), np.arange(groups * visits)
    table = pd.DataFrame({"id": row // visits, "t": row % visits, "visit": np.array(list("abcd"))[row % visits]})
    return table.assign(y=generator.normal(size=groups)[table["id"]] + generator.normal(size=len(row)))


def said(*arguments, **keywords):
    """The one warning about identification, which the summary must repeat, or "" if there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = vbglmm.fit(*arguments, **keywords)
    messages = [str(each.message) for each in caught if "cannot identify" in str(each.message)]
    assert len(messages) <= 1
    assert "".join("".join(messages).split()) in "".join(str(fit.summary()).split())
    return "".join(messages)


def parts_of(values):
    engine = Threads()
    return StoredParts(lambda task: engine.total(task, values), engine)


@pytest.mark.parametrize(
    ("formula", "family", "arguments", "evidence", "names"),
    [
        ("I(hit * (arm != 'q')) ~ x + arm", "binomial", {}, "a failure where 'arm' is 'q'", "arm[T.q]"),
        ("I(hit * (arm != 'p')) ~ arm", "binomial", {}, "where 'arm' is 'p'", "Intercept, arm[T.q], arm[T.r]"),
        ("cbind(count, 3 * (arm != 'r')) ~ arm", "binomial", {}, "a success where 'arm' is 'r'", "arm[T.r]"),
        ("I(x > 0.3) ~ x", "binomial", {}, "'x' separates the successes from the failures", "Intercept, x"),
        ("I(x > z) ~ x + z", "binomial", {}, "A combination of 'x', 'z' separates", "Intercept, x, z"),
        ("I(count * hit) ~ x + hit", "poisson", {}, "zero where 'hit' is '0'", "Intercept, hit"),
        ("I(count * (arm != 'r')) ~ 0 + arm", "nbinom2", {}, "zero where 'arm' is 'r'", "arm[r]"),
        (
            "I(count * ((arm != 'r') | (side == 'left'))) ~ arm * side",
            "poisson",
            {},
            "zero where 'arm:side' is 'r:right'",
            "arm[T.r]:side[T.right]",
        ),
        ("I(grade * (arm != 'q')) ~ arm", "ordinal", {}, "the lowest level where 'arm' is 'q'", "arm[T.q]"),
        (
            "I(hit + 2 * (arm == 'r')) ~ arm",
            "ordinal",
            {},
            "'arm' separates the lower levels from the higher",
            "arm[T.r], threshold(1|2), threshold(2|3)",
        ),
        ("Surv(size, arm != 'q') ~ x + arm", "weibull", {}, "censored where 'arm' is 'q'", "arm[T.q]"),
        ("Surv(real, arm != 'r', type = 'left') ~ arm", "gaussian", {}, "censored where 'arm' is 'r'", "arm[T.r]"),
        ("I(size * hit * (arm != 'q')) ~ arm", "gamma", {"hurdle": "~ 1"}, "zero where 'arm' is 'q'", "arm[T.q]"),
        (
            "I(size * hit * (arm != 'q')) ~ arm",
            "gamma",
            {"hurdle": "~ arm"},
            "Every outcome is zero where 'arm' is 'q'",
            "arm[T.q], zero(arm[T.q])",
        ),
        ("I(size * (x > 0)) ~ 1", "gamma", {"hurdle": "~ x"}, "'x' separates the zeros", "zero(Intercept), zero(x)"),
        ("I(count + 1) ~ 1", "poisson", {"zero": "~ 1"}, "No outcome is zero.", "zero(Intercept)"),
        ("hit ~ 1", "poisson", {"hurdle": "~ 1"}, "not zero is as low as it can be.", "Intercept"),
        ("I(hit * (arm != 'q')) ~ arm", "binomial", {"method": "meanfield"}, "where 'arm' is 'q'", "arm[T.q]"),
        ("I(hit * (arm != 'q')) ~ arm", "binomial", {"pieces": 2}, "where 'arm' is 'q'", "arm[T.q]"),
    ],
)
def test_coefficients_that_could_be_infinite_are_named(data, formula, family, arguments, evidence, names):
    message = said(f"{formula} + (1 | g)", data, family, **arguments)
    assert message.count(evidence) == 1
    assert f"cannot identify {names}. " in message and "the prior sets its size" in message


def test_a_covariate_that_sorts_ordered_levels_is_named(data):
    graded = data.assign(grade=np.digitize(data["x"], [-0.5, 0.5]))
    assert "'x' separates the lower levels" in said("grade ~ x", graded, "ordinal")


def test_a_narrow_gap_among_many_rows_is_found():
    generator = np.random.default_rng(5)
    table = {"x": generator.normal(size=30_000), "f": generator.choice(list("abcdefgh"), 30_000)}
    assert "'x' separates" in said("I(x > 0) ~ x + f", table, "binomial")


def test_levels_are_named_among_many_sparse_columns():
    generator, site = np.random.default_rng(2), np.arange(6000) % 60
    table = {"site": [f"s{number:02}" for number in site], "y": generator.binomial(1, 0.5 * ~np.isin(site, [7, 31]))}
    message = said("y ~ site", table, "binomial")
    assert "where 'site' is 's07', 's31'. The data cannot identify site[T.s07], site[T.s31]. " in message


@pytest.mark.parametrize(
    ("response", "family", "mean"),
    [
        ("ifelse(arm == 'q', 2, real)", "gaussian", "arm + (1 | g)"),
        ("ifelse(arm == 'q', x, real)", "gaussian", "arm * x"),
        ("ifelse(arm == 'q', 2, size)", "gamma", "arm"),
    ],
)
def test_a_level_with_no_variance_is_refused_by_name(data, response, family, mean):
    with pytest.raises(vbglmm.DataError, match=r"fitted exactly, where 'arm' is 'q'.*identify log_\w+\(arm\[T.q\]\)\."):
        vbglmm.fit(f"{response} ~ {mean}", data, family, dispersion="~ arm")


def test_a_few_rows_with_no_variance_are_named_and_a_tiny_variance_is_not(data):
    assert "where 'arm' is 'q'" in said("I(real * (arm != 'q')) ~ arm", data[:9], dispersion="~ arm")
    assert not said("I(real * ifelse(arm == 'q', 1e-4, 1)) ~ arm", data[:45], dispersion="~ arm")


def test_a_level_with_one_row_has_no_scale(data):
    table = data[:40].assign(arm=np.where(data["row"][:40] == 0, "z", "p"))
    assert "cannot identify log_sigma(arm[T.z]). " in said("real ~ arm", table, dispersion="~ arm")


@pytest.mark.parametrize(
    ("term", "visits", "names"),
    [
        ("cs(0 + visit | id)", 3, "sd(visit[a]|id), sd(visit[b]|id), sd(visit[c]|id), rho(cs(visit|id)), sigma"),
        ("us(0 + visit | id)", 2, "sd(visit[a]|id), sd(visit[b]|id), cor(visit[a],visit[b]|id), sigma"),
        ("diag(0 + visit | id)", 2, "sd(visit[a]|id), sd(visit[b]|id), sigma"),
        ("(t | id)", 2, "sd(Intercept|id), sd(t|id), cor(Intercept,t|id), sigma"),
        ("ar1(t | id)", 2, "sd(ar1(t|id)), rho(ar1(t|id)), sigma"),
    ],
)
def test_sigma_beside_a_term_with_one_row_a_cell(term, visits, names):
    message = said(f"y ~ 0 + {term}", repeated(60, visits).drop(index=5))
    assert "one row for each of its effects" in message and f"cannot identify {names}. " in message


def test_replicates_or_a_known_sigma_identify_such_a_term():
    table, formula = repeated(40, 2), "y ~ visit + us(0 + visit | id)"
    assert not said(formula, table, priors={"sigma": Fixed(0.5)})
    assert not said(formula, table, se=np.full(len(table), 0.5))
    assert not said(formula, pd.concat([table, table.assign(y=table["y"] + np.sin(table.index))[:30]]))
    assert not said("y ~ t + (t | id)", repeated(40, 3))


@pytest.mark.parametrize(
    ("response", "family", "names"),
    [("size", "gamma", "sd(Intercept|row), alpha"), ("hit", "binomial", "sd(Intercept|row)")],
)
def test_an_effect_for_each_row_is_like_the_noise(data, response, family, names):
    assert f"cannot identify {names}. " in said(f"{response} ~ x + (1 | row)", data, family)


def test_effects_that_other_effects_stand_in_for(data):
    assert "cannot identify sd(Intercept|arm). " in said("real ~ arm + (1 | arm)", data)
    message = said("real ~ odd + (odd | g)", data.assign(odd=data["g"] % 2))
    assert "does not vary within its groups" in message and "sd(odd|g)" in message


def test_two_causes_share_one_warning(data):
    message = said("I(hit * (arm != 'q')) ~ arm + (1 | row)", data, "binomial")
    assert "where 'arm' is 'q'" in message and "sd(Intercept|row)" in message


def test_dask_finds_the_same():
    table = repeated(40, 2)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    formula = "y ~ visit + diag(0 + visit | id)"
    assert said(formula, lazy, pieces=2) == said(formula, table) != ""
    with pytest.raises(vbglmm.DataError, match="where 'visit' is 'a'"):
        vbglmm.fit("I(y * t) ~ visit + (1 | id)", lazy, dispersion="~ visit", pieces=2)


@pytest.mark.parametrize(
    ("formula", "family", "rows", "arguments"),
    [
        ("real ~ x + (x | g)", "gaussian", 36, {}),
        ("z ~ x + (1 | g)", "gaussian", 24, {}),
        ("hit ~ x + arm + (1 | g)", "binomial", 48, {}),
        ("I(hit * (g > 1)) ~ x + (1 | g)", "binomial", ROWS, {}),
        ("count ~ x + (1 | row)", "poisson", ROWS, {}),
        ("cbind(count, 4) ~ x + (1 | row)", "binomial", 60, {}),
        ("count ~ x + (1 | g)", "nbinom2", ROWS, {"dispersion": "~ side"}),
        ("ifelse(arm == 'q', 1, grade) ~ arm + (1 | g)", "ordinal", 60, {}),
        ("Surv(size, hit) ~ arm + (1 | g)", "weibull", 36, {}),
    ],
)
def test_ordinary_models_raise_no_alarm(data, formula, family, rows, arguments):
    assert not said(formula, data[:rows], family, **arguments)


def test_a_series_with_next_to_no_noise_is_ordinary():
    assert not said("Reaction ~ Days + ar1(Days | Subject)", datasets.load("sleepstudy"))


@pytest.mark.filterwarnings("ignore:Every outcome")
def test_findings_are_data(data):
    fit = vbglmm.fit("I(count * (arm != 'r')) ~ x + arm + (1 | g)", data, "poisson")
    rows = parts_of([build_model(fit.design, fit._posterior.parameters)])
    (finding,) = find_unidentified(PosteriorMoments.of(fit._posterior), rows, fit.design.specification, ROWS, 1.0)
    assert (finding.names, finding.cause) == (("arm[T.r]",), Cause.SEPARATION)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(0, 6))
def test_the_cone_is_that_of_a_linear_programme_in_any_coordinates(seed, size, log_unit):
    generator, count = np.random.default_rng(seed), 3 * size + seed % 7
    columns = np.vstack([np.eye(size), generator.integers(-1, 2, (count - size, size))])
    moves = columns @ generator.integers(-1, 2, size)
    is_wild = generator.random(count) < 0.1
    falls, rises = (
        np.where(is_wild | (moves == 0), generator.random(count) < 0.5, sign * moves > 0) for sign in (-1, 1)
    )
    signed, is_closed, is_one_sided = Limits.of(columns, Sides(falls, rises))
    # Maximising the sum of min(movement, 1) moves every row that any direction in the cone moves.
    sided, closed = signed[is_one_sided], signed[is_closed]
    best = optimize.linprog(
        np.append(np.zeros(size), -np.ones(len(sided))),
        np.hstack([-sided, np.eye(len(sided))]),
        np.zeros(len(sided)),
        np.hstack([closed, np.zeros((len(closed), len(sided)))]),
        np.zeros(len(closed)),
        [(None, None)] * size + [(0, 1)] * len(sided),
    )
    held = np.vstack([closed, sided[best.x[size:] < 0.5], np.zeros(size)])
    mixing = generator.normal(size=(size, size)) * 10.0 ** generator.uniform(0, log_unit, size)
    halves = np.array_split(np.arange(count), 2)
    found = unlimited_directions(
        parts_of([Limits(signed[own] @ mixing, is_closed[own], is_one_sided[own]) for own in halves])
    )
    assert found.shape == linalg.null_space(held).shape
    np.testing.assert_allclose(held @ mixing @ found, 0.0, atol=1e-7)
