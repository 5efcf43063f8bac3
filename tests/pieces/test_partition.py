import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbglmm
from vbglmm.pieces.partition import partition


@pytest.fixture(scope="module")
def schools():
    generator = np.random.default_rng(0)
    pupil = np.repeat(np.arange(600), 2)
    return pd.DataFrame({"school": pupil // 10, "pupil": pupil, "item": np.arange(1200) % 7}).assign(
        y=generator.normal(size=1200)
    )


def test_pieces_hold_whole_outermost_groups_in_equal_numbers(make_model, schools):
    parts = partition(make_model("y ~ (1 | pupil) + (1 | school)", schools), 7, 0)
    assert sorted(np.concatenate(parts)) == list(range(len(schools)))
    assert sorted(schools["school"].iloc[rows].nunique() for rows in parts) == [8, 8, 8, 9, 9, 9, 9]


def test_the_seed_sets_the_pieces_and_the_order_of_rows_does_not(make_model, schools):
    def groups(data, seed):
        return [set(data["pupil"].iloc[rows]) for rows in partition(make_model("y ~ (1 | pupil)", data), 4, seed)]

    @settings(max_examples=5, deadline=None, derandomize=True)
    @given(st.integers(0, 2**31))
    def check(seed):
        assert groups(schools.sample(frac=1.0, random_state=seed), seed) == groups(schools, seed)
        assert groups(schools, seed + 1) != groups(schools, seed)

    check()


def test_auto_gives_about_200_groups_a_piece(make_model, schools):
    assert len(partition(make_model("y ~ (1 | pupil)", schools), "auto", 0)) == 3
    assert len(partition(make_model("y ~ (1 | school)", schools), "auto", 0)) == 1


@pytest.mark.parametrize(
    ("formula", "pieces", "message"),
    [
        ("y ~ (1 | school) + (1 | item)", 2, "'school' is crossed with 'item'.*Leave out pieces="),
        ("y ~ (1 | school) + (1 | item)", "auto", "crossed"),
        ("y ~ (1 | school)", 61, "more than the 60 groups"),
        ("y ~ (1 | school)", 0, "pieces"),
    ],
)
def test_refusals(schools, formula, pieces, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(formula, schools, pieces=pieces)
