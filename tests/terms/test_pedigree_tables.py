"""A pedigree's table as people type and save it: it gives the same relationships, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbglmm
from vbglmm import DataError, VbglmmWarning

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")

# Four founders. 5 and 6 are full sibs and 7 is their half sib, so 8 has F = 1/4 and 9 has F = 1/8.
ROWS = [(1, 0, 0), (2, 0, 0), (3, 0, 0), (4, 0, 0), (5, 1, 2), (6, 1, 2), (7, 1, 3), (8, 5, 6), (9, 5, 7), (10, 4, 0)]
INBREEDING = [0, 0, 0, 0, 0, 0, 0, 1 / 4, 1 / 8, 0]
FLOCK = pd.DataFrame(ROWS, columns=["lamb", "ram", "ewe"])
NAMED = FLOCK.set_axis(["animal", "sire", "dam"], axis=1)


def assert_is_the_flock(found):
    assert found.inbreeding.tolist() == pytest.approx(INBREEDING)
    np.testing.assert_allclose(found.precision.toarray(), vbglmm.pedigree(FLOCK).precision.toarray())


def coded(code):
    return FLOCK.astype(object).map(lambda each: each or code)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize("code", [None, "", " ", "NA", "n/a", "nan", ".", "-", "?", "*", "Unknown", "000", "0.0"])
def test_the_usual_marks_of_an_unknown_parent(code):
    found = vbglmm.pedigree(coded(code))
    assert_is_the_flock(found)
    assert found.labels.tolist() == list(range(1, 11))


@pytest.mark.parametrize("code", [-1, -999, -99.0, "-9", 99, 99999, "UNK", "none", "not recorded", "??"])
def test_a_likely_code_is_refused_with_advice_that_works(code):
    with pytest.raises(DataError, match="pass unknown=") as raised:
        vbglmm.pedigree(coded(code))
    advised = str(raised.value).split("unknown=")[1].split(". If")[0].strip("'")
    for unknown in (code, [code, "other"], advised):
        assert_is_the_flock(vbglmm.pedigree(coded(code), unknown=unknown))


def test_any_other_code_shows_by_its_use():
    with pytest.warns(VbglmmWarning, match="pass unknown='wild'"):
        vbglmm.pedigree(coded("wild"))
    ids = np.arange(1, 31)
    table = {"id": ids, "sire": np.where(ids > 10, ids - 10, 7777), "dam": np.where(ids > 10, ids - 9, 8888)}
    with pytest.warns(VbglmmWarning, match=r"unknown=\[7777, 8888\]"):
        vbglmm.pedigree(table)


def test_a_row_for_the_unknown_parent():
    table = pd.concat([pd.DataFrame({"lamb": [-9]}), coded(-9)])
    with pytest.warns(VbglmmWarning, match="unknown=-9"):
        vbglmm.pedigree(table)
    assert_is_the_flock(vbglmm.pedigree(table, unknown=-9))
    with pytest.raises(DataError, match="5, but that is an individual"):
        vbglmm.pedigree(FLOCK, unknown=5)


def test_ids_that_only_look_like_codes():
    from_zero = (FLOCK - 1).replace(-1, np.nan)
    assert_is_the_flock(vbglmm.pedigree(from_zero))
    found = vbglmm.pedigree({"id": [100, 101, 102], "sire": [99, 99, 100], "dam": [97, 97, 101]})
    assert found.inbreeding[102] == 0.25


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["{}", " {} ", "{:03}", "{}.0", '"{}"', "{}\u00a0", None]), min_size=3, max_size=3))
def test_each_column_may_spell_the_ids_in_its_own_way(spellings):
    columns = zip(FLOCK.items(), spellings, strict=True)
    assert_is_the_flock(vbglmm.pedigree({name: own.map(form.format) if form else own for (name, own), form in columns}))


def test_a_file_with_spaces_empty_rows_and_mixed_ids():
    text = "Animal ID , Sire ID, Dam ID\n01,,\n02,,\n,,\n03,01,02\n04,01,02\n , ,\nX5 ,03,04\n"
    assert vbglmm.pedigree(read(text)).inbreeding.to_dict() == {"01": 0, "02": 0, "03": 0, "04": 0, "X5": 0.25}


def test_records_with_the_same_spaces_find_their_animals():
    padded = FLOCK.map(lambda each: f"  s{each}" if each else None)
    records = pd.DataFrame({"lamb": np.repeat(padded["lamb"], 2), "kg": np.random.default_rng(0).normal(size=20)})
    context, formula = {"P": vbglmm.pedigree(padded)}, "kg ~ (1 | gr(lamb, precision = P))"
    trimmed = records.assign(lamb=records["lamb"].str.strip())
    one, two = (vbglmm.fit(formula, own, context=context).predict(own) for own in (records, trimmed))
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize(
    "table",
    [
        NAMED.assign(sex=[1, 2] * 5)[["sex", "dam", "animal", "sire"]],
        NAMED.assign(sire_breed="Texel", dam_age=3)
        .rename(columns={"sire": "FatherID", "dam": "mother.id"})
        .iloc[:, ::-1],
        NAMED.reset_index(names="Unnamed: 0"),
        NAMED.set_index("animal").assign(kg=np.arange(10) / 3),
        FLOCK.assign(kg=np.arange(10) / 3, pen=list("aabbccddee"), notes=[[]] * 10),
        FLOCK.assign(generation=[0, 0, 0, 0, 1, 1, 1, 2, 2, 1])[["lamb", "generation", "ram", "ewe"]],
        read(FLOCK.to_csv(header=False, index=False), header=None),
    ],
)
def test_other_columns_are_passed_over(table):
    assert_is_the_flock(vbglmm.pedigree(table))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FLOCK.assign(pen=list("aabbccddee"))[["lamb", "pen", "ram", "ewe"]], "sire may be in the column 'pen' or in"),
        (FLOCK.reset_index(names="row").rename(columns={"ram": "sire", "ewe": "dam"}), "'row' or in 'lamb'"),
        (NAMED.rename(columns={"animal": "lamb"}).assign(id=range(100, 110)), "'id' or in 'lamb'"),
        (NAMED.rename(columns={"dam": "sex"}), "needs columns"),
        (read(NAMED.to_csv(sep=";", index=False)), "sep=';'"),
        (read(FLOCK.to_csv(header=False, index=False)), "header=None"),
        (read("c,a,b\nd,a,b\ne,c,d\n"), "header=None"),
        (read("Flock book,,\n" + NAMED.to_csv(index=False)), "skiprows="),
        (read("id,sire,dam\na,,\nid,sire,dam\nb,a,\n"), "header again"),
        (read("id,sire,dam\n1,,\n01,,\nx,1,\n"), "may be any of '1', '01'"),
        (read("id,sire,dam\n123456789012345678,,\n123456789012345679,123456789012345678,\n"), "lost digits"),
    ],
)
def test_a_table_that_is_in_doubt_is_refused(table, message):
    with pytest.raises(DataError, match=message):
        vbglmm.pedigree(table)


def test_named_columns_settle_a_doubt():
    table = FLOCK.assign(pen=list("aabbccddee"))[["pen", "ewe", "lamb", "ram"]]
    assert_is_the_flock(vbglmm.pedigree(table, "lamb", "ram", "ewe"))


def test_ids_that_differ_only_by_case_are_reported():
    with pytest.warns(VbglmmWarning, match="differ only by case.*'Bess', 'bess'"):
        vbglmm.pedigree({"id": ["Bess", "Clover"], "sire": [None, None], "dam": [None, "bess"]})
