"""Variables whose order matters: the time of a series, an ordinal response, and a factor's trend."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbglmm import DataError, VbglmmWarning
from vbglmm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")


def rated(labels, **options):
    """Three series over the labels, as a categorical of pandas' making. `k` has each label's place."""
    table = pd.DataFrame({"g": np.repeat([1, 2, 3], len(labels)), "k": np.tile(np.arange(len(labels)), 3)})
    column = pd.Categorical(np.array(labels)[table["k"]], **options)
    return table.assign(f=column, y=np.random.default_rng(0).normal(size=len(table)))


def times(table, time="f", fixed="1"):
    """Each row's step."""
    design = build_design(f"y ~ {fixed} + ar1(0 + {time} | g)", table, family="gaussian")
    return design.specification.groupings[0].sites[design.groupings[0].codes, 1].tolist()


def ranked(table, response="f"):
    return build_design(f"{response} ~ y", table, family="ordinal").specification.encoding.levels.tolist()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(["{}", "V{}", "week {}", "{} days", "T_{}b"]), st.integers(2, 9))
def test_alphabetical_order_gives_way_to_the_labels_numbers(pattern, first):
    labels = [pattern.format(number) for number in range(first, 13)]
    table = rated(labels, ordered=True)
    for time in ("f", "factor(as.character(f))"):
        with pytest.warns(VbglmmWarning, match="order of their numbers"):
            assert times(table, time) == table["k"].tolist()
    with pytest.warns(VbglmmWarning, match="order of their numbers"):
        assert ranked(table) == labels


@pytest.mark.parametrize("labels", [["-2", "-1", "0", "1"], ["0.5", "2.5", "10"], ["1 none", *"23456789", "10 worst"]])
def test_signs_fractions_and_codes(labels):
    with pytest.warns(VbglmmWarning, match="order of their numbers"):
        assert ranked(rated(labels, ordered=True)) == labels


@pytest.mark.parametrize("labels", [["baseline", "week 2", "week 12"], ["2 weeks", "6 months", "12 months"]])
def test_an_order_that_the_numbers_contradict_is_refused(labels):
    for read in (times, ranked):
        with pytest.raises(DataError, match=r"against that of their numbers.*levels = "):
            read(rated(labels, ordered=True))


@pytest.mark.parametrize(
    "labels", [["low", "medium", "high"], ["Jan", "Feb", "Mar"], ["day 3", "week 1", "month 1"], ["pre", "mid", "post"]]
)
def test_words_in_alphabetical_order_are_reported_until_they_are_listed(labels):
    table = rated(labels, ordered=True)
    for read in (times, ranked, lambda own: build_design("y ~ C(f, contr.poly)", own, family="gaussian")):
        with pytest.warns(VbglmmWarning, match="alphabetical order.*accident"):
            read(table)
    assert ranked(table, f"ordered(f, levels = c{tuple(sorted(labels))})") == sorted(labels)
    assert times(table, f"ordered(f, levels = c{tuple(labels)})") == table["k"].tolist()
    assert ranked(rated(labels, categories=labels, ordered=True)) == labels


@pytest.mark.parametrize(
    "labels",
    [
        ["A", "B", "C"],
        ["V01", "V02", "V03"],
        ["mild", "moderate", "severe"],
        ["I", "II", "III", "IV"],
        ["baseline", "month 1", "month 3"],
        ["2023-12-01", "2024-01-01", "2024-02-01"],
        ["18-29", "30-49", "50+"],
        ["week 0", "week 2", "week 4", "week 8"],
        ["no", "yes"],
    ],
)
def test_an_alphabetical_order_that_is_right_passes_in_silence(labels):
    table = rated(labels, ordered=True)
    assert ranked(table) == labels
    assert times(table) == table["k"].tolist()


def test_the_advice_for_a_text_response_has_the_right_order():
    table = rated(["8", "9", "10"]).astype({"f": str})
    with pytest.raises(DataError, match="text with no order") as raised:
        ranked(table)
    assert ranked(table, re.search(r"ordered\(.*\)\)", str(raised.value))[0]) == ["8", "9", "10"]


def test_a_categorical_of_numbers_keeps_its_order():
    assert ranked(rated([1, 2, 3], categories=[3, 2, 1])) == [3, 2, 1]
    with pytest.warns(VbglmmWarning, match=r"out of order.*as.numeric\(f\)"):
        assert ranked(table := rated([1, 2, 3], categories=[2, 3, 1])) == [2, 3, 1]
    assert ranked(table, "as.numeric(f)") == [1, 2, 3]


def test_a_polars_enum_has_an_order():
    polars = pytest.importorskip("polars")
    labels = ["never", "sometimes", "always"]
    table = polars.DataFrame({"f": polars.Series(labels * 4, dtype=polars.Enum(labels)), "y": np.sin(np.arange(12))})
    assert ranked(table) == labels


@pytest.mark.parametrize("time", ["factor(k)", "as.factor(k)", "factor(f)", "droplevels(f)", "f"])
def test_a_time_with_no_response_is_still_a_step(time):
    table = rated(list("abcdef"))
    table.loc[table["k"].isin([1, 2]), "y"] = np.nan
    assert times(table, time) == [0, 3, 4, 5] * 3


@pytest.mark.parametrize("labels", [[1, 2, 5, 9], ["V1", "V2", "V3", "V6"]])
def test_times_that_no_row_has_are_reported(labels):
    table = rated(labels)
    with pytest.warns(VbglmmWarning, match="each level is one step, even from"):
        assert times(table) == table["k"].tolist()
    assert times(table, f"factor(f, levels = c{tuple(labels)})") == table["k"].tolist()


@pytest.mark.parametrize("fixed", ["1", "f", "factor(f)"])
def test_unused_levels_are_dropped_where_r_drops_them(fixed):
    table = rated(list("adf"), categories=list("abcdef"))
    for time in ("factor(f)", "droplevels(f)", "ordered(f)"):
        assert times(table, time, fixed) == [0, 1, 2] * 3
    for time in ("f", "as.factor(f)"):
        assert times(table, time, fixed) == [0, 3, 5] * 3
