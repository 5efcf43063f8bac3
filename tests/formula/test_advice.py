"""Spellings that could be read as something else, and advice that must work when it is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm import DataError, FormulaError
from vbglmm.errors import collected_warnings, each_warning_once, warn
from vbglmm.formula import build_design

STEP = np.arange(60)
TABLE = pd.DataFrame({"t": STEP % 5, "g": STEP // 5, "y": np.exp(np.sin(STEP)), "a": STEP % 2, "b": STEP % 3 == 0})
TABLE["site"] = "s" + TABLE["g"].astype(str)


@pytest.mark.parametrize(
    "term",
    [
        "exp(t + 0 | g)",
        "exp(0 + a | b)",
        "exp(t | site)",
        "exp(factor(t) - 1 | g)",
        "exp(1 | g)",
        "scale(t || g)",
        "I(t | g)",
        "log(1 + (t | g))",
        "t:sqrt(t | g)",
        "(exp(t + 0 | g) | site)",
        "offset(t | g)",
        "gau(numFactor(t) + 0 | g)",
        "homdiag(t | g)",
    ],
)
def test_a_bar_in_any_other_function_is_refused(term):
    with pytest.raises(FormulaError, match=r"The structures are us\(\)"):
        build_design(f"y ~ {term}", TABLE, family="gaussian")


def test_a_bar_is_refused_in_the_response_and_in_other_formulas():
    with pytest.raises(FormulaError, match=r"In exp\(t \+ 0 \| g\)"):
        build_design("y ~ t", TABLE, family="gaussian", dispersion="~ exp(t + 0 | g)")
    with pytest.raises(FormulaError, match="condition on each side"):
        build_design("(a | t) ~ y", TABLE, family="binomial")


@pytest.mark.parametrize("term", ["I(a | b)", "ifelse(a > 0 | b, 1, 0)", "as.numeric(!(a == 0) || (b & t >= min(t)))"])
def test_a_bar_between_conditions_means_or(term):
    found = build_design(f"y ~ {term}", TABLE, family="gaussian").X.toarray()[:, 1]
    np.testing.assert_array_equal(found, TABLE["a"].astype(bool) | TABLE["b"])


@pytest.mark.parametrize(
    ("event", "other", "is_named"),
    [
        ("relapse", "censored", True),
        ("Dead", "Alive", True),
        ("uncensored", "Censored", True),
        ("no", "yes", False),
        ("failed", "working", False),
    ],
)
def test_the_advice_for_a_text_status_names_the_event_or_no_label(event, other, is_named):
    table = TABLE.assign(status=np.where(TABLE["b"], event, other))
    with pytest.raises(DataError, match="Say which label") as raised:
        build_design("Surv(y, status) ~ t", table, family="weibull")
    advised = re.search(r"status == '.*'", str(raised.value))[0]
    assert advised == f"status == {event if is_named else '...'!r}"
    design = build_design(f"Surv(y, {advised.replace('...', event)}) ~ t", table, family="weibull")
    np.testing.assert_array_equal(np.isfinite(design.columns["bounds"][:, 1]), TABLE["b"])


@pytest.mark.parametrize(
    ("formula", "family", "useless"),
    [
        ("Surv(t, a) ~ y", "weibull", "hurdle"),
        ("I(t - 1) ~ y", "gamma", "hurdle"),
        ("I(t / 4) ~ y", "beta", "hurdle"),
        ("y ~ (1 | t:g)", "lognormal", "se="),
    ],
)
def test_no_advice_leads_to_another_refusal(formula, family, useless):
    with pytest.raises(DataError) as raised:
        build_design(formula, TABLE, family=family)
    assert useless not in str(raised.value)


def test_a_fit_says_each_thing_once():
    generator = np.random.default_rng(7)
    dose = generator.lognormal(0.0, 2.5, 300)
    table = {"dose": dose, "y": np.log(dose) + generator.normal(0.0, 0.2, 300)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = str(vbglmm.fit("y ~ s(dose)", table).summary())
    said, notes = [str(each.message) for each in caught], [each.strip() for each in summary.split("Note:")[1:]]
    assert len(said) == len(set(said))
    assert len(notes) == len(set(notes))


def test_a_warning_that_is_held_back_is_still_given_and_so_is_the_next_fits():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            with each_warning_once():
                with collected_warnings() as later:
                    warn("first")
                    warn("first")
                assert len(later) == 1
                for message in (later[0][0], "second", "first"):
                    warn(message)
    assert [str(each.message) for each in caught] == ["first", "second"] * 2
