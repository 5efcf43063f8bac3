"""A Dask DataFrame gives the answers and the warnings of the same rows in memory, however it was made."""

import itertools
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm.cluster.reading import keys

ORDERS = {"y": ["ill", "cured"], "dose": ["low", "medium", "high"], "ward": [f"w{k}" for k in range(40)][::-1]}
FORMULA = "y ~ x + dose + (1 | ward)"


@pytest.fixture(scope="module")
def trial():
    generator = np.random.default_rng(0)
    ward, dose, x = generator.integers(40, size=800), generator.integers(3, size=800), generator.normal(size=800)
    y = generator.logistic(size=800) < x + 0.5 * dose + generator.normal(size=40)[ward]
    codes = {"y": y.astype(int), "dose": dose, "ward": ward}
    return pd.DataFrame({name: pd.Categorical.from_codes(codes[name], ORDERS[name]) for name in codes} | {"x": x})


def lazily(parts):
    meta = dd.utils.clear_known_categories(parts[0][:0])
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=meta, verify_meta=False)


def trimmed(rows):
    return rows.assign(**{name: rows[name].cat.remove_unused_categories() for name in ORDERS})


def assert_same_effects(lazy, whole, assert_same):
    assert list(lazy.fixef().index) == list(whole.fixef().index)
    assert lazy.ranef()["level"].tolist() == whole.ranef()["level"].tolist()
    assert_same(lazy, whole)
    assert_same(lazy.ranef(), whole.ranef())


@pytest.mark.parametrize("formula", [FORMULA, "y ~ interaction(dose, x > 0) + (1 | ward)"])
def test_partitions_with_some_of_the_categories_or_none(trial, assert_same, formula):
    narrow = (trial["y"] == "cured") & (trial["dose"] == "high") & (trial["x"] > 0)
    parts = [trimmed(part) for part in (trial[:0], trial[narrow], trial[~narrow][:300], trial[~narrow][300:])]
    lazy = vbglmm.fit(formula, lazily([*parts, trial[:0].astype(object)]), "binomial", pieces=2)
    assert_same_effects(lazy, vbglmm.fit(formula, trial, "binomial"), assert_same)


def test_partitions_that_contradict_one_another_follow_the_first(trial, assert_same):
    turned = trial[400:].assign(**{name: trial[name].cat.reorder_categories(ORDERS[name][::-1]) for name in ORDERS})
    lazy = vbglmm.fit(FORMULA, lazily([trial[:400], turned]), "binomial", pieces=2)
    assert_same_effects(lazy, vbglmm.fit(FORMULA, trial, "binomial"), assert_same)


def test_thousands_of_groups_keep_their_declared_order():
    generator = np.random.default_rng(0)
    codes = np.tile(np.arange(1200), 2)
    groups = pd.Categorical.from_codes(codes, generator.permutation(1200))
    data = pd.DataFrame({"g": groups, "y": generator.normal(size=1200)[codes] + generator.normal(size=2400)})
    lazy, whole = (vbglmm.fit("y ~ (1 | g)", rows, pieces=2) for rows in (dd.from_pandas(data, npartitions=3), data))
    assert lazy.ranef()["level"].tolist() == whole.ranef()["level"].tolist()


def reordered_at_each_reading(data):
    readings = itertools.count()

    def read(start):
        return data[start : start + 400].sample(frac=1.0, random_state=next(readings), ignore_index=True)

    return dd.from_map(read, [0, 400], meta=data[:0])


def merged(data):
    keyed = dd.from_pandas(data.assign(row=np.arange(len(data))), npartitions=2)
    return keyed.drop(columns="x").merge(keyed[["row", "x"]], on="row", broadcast=False)


def grouped(data):
    keyed = dd.from_pandas(data.assign(row=np.arange(len(data))), npartitions=2)
    return keyed.groupby("row").agg(dict.fromkeys(ORDERS, "first") | {"x": "mean"}, split_out=2)


def indexed(data):
    return dd.from_pandas(data, npartitions=2).set_index("x")


@pytest.mark.parametrize("make", [reordered_at_each_reading, merged, grouped, indexed])
def test_rows_may_come_in_another_order_at_each_reading(trial, make):
    formulas, frame = ("y ~ x", FORMULA), make(trial)
    lazy, whole = ([vbglmm.fit(formula, data, "binomial") for formula in formulas] for data in (frame, trial))
    pd.testing.assert_frame_equal(vbglmm.compare(lazy), vbglmm.compare(whole), atol=0.01, rtol=0.0)
    np.testing.assert_allclose(np.sort(lazy[1].fitted().compute()), np.sort(whole[1].fitted()), atol=1e-3)


def test_models_without_groups_are_paired_by_row_in_any_order(trial):
    frame = reordered_at_each_reading(trial)
    fits = [vbglmm.fit(formula, frame, "binomial") for formula in ("y ~ x", "y ~ I(2 * x)")]
    assert vbglmm.compare(fits)["se_diff"].max() < 1e-3


def test_the_same_responses_in_other_groups_are_not_comparable(trial):
    tables = trial, trial.assign(y=trial["y"].array[::-1])
    fits = [vbglmm.fit(FORMULA, dd.from_pandas(rows, npartitions=2), "binomial") for rows in tables]
    with pytest.raises(vbglmm.VbglmmError, match="responses, trials or weights differ"):
        vbglmm.compare(fits)


def messages(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vbglmm.fit(*arguments, **keywords)
    return [str(each.message) for each in caught if issubclass(each.category, vbglmm.VbglmmWarning)]


@pytest.mark.parametrize(
    ("formula", "arguments", "expected"),
    [
        ("y ~ x + offset(exposure) + (1 | id)", {}, "The offset has an SD"),
        ("y ~ x + (1 | name)", {}, "differ only by case"),
        ("y ~ x + (1 | id) + (1 | twin)", {}, "make the same groups"),
        ("y ~ x + (1 + I(1000 * x) || id)", {"method": "meanfield"}, "Wishart prior conflicts"),
    ],
)
def test_warnings_are_those_in_memory(formula, arguments, expected):
    data = vbglmm.datasets.simulate_poisson(60).eval("twin = id + 100").eval("exposure = 15 * x / x.std()")
    data["name"] = data["id"].map("n{}".format).replace("n59", "N0")
    lazy = dd.from_pandas(data, npartitions=4)
    found, wanted = (messages(formula, rows, "poisson", pieces=2, **arguments) for rows in (lazy, data))
    assert any(expected in message for message in wanted)
    assert found == wanted


def test_unlike_pieces_are_reported_with_the_shift_found_in_memory():
    data = vbglmm.datasets.simulate_poisson(150, seed=2)
    pieces = keys.spread(keys.level_keys(pd.RangeIndex(150)), 3, 0)
    data.loc[pieces[data["id"]] == 0, "y"] = 0

    def diagnose(rows):
        with pytest.warns(vbglmm.VbglmmWarning, match="pieces are too small or too unlike"):
            return vbglmm.fit("y ~ x + (1 | id)", rows, "poisson", method="meanfield", pieces=3).diagnostics

    lazy = diagnose(dd.from_pandas(data, npartitions=2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vbglmm.pieces.partition.assign", lambda *_: pieces)
        assert lazy["recombination_shift"] == pytest.approx(diagnose(data)["recombination_shift"], rel=0.1)


def test_a_filter_that_a_task_leaves_behind_is_removed(trial):
    def read(rows):
        warnings.filterwarnings("always", "as two overlapping calls to pandas leave it", DeprecationWarning)
        return rows

    before = list(warnings.filters)
    vbglmm.fit(FORMULA, dd.from_map(read, [trial], meta=trial[:0]), "binomial")
    assert warnings.filters == before
