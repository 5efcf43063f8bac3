import gc
import pickle
import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm.cluster.engines import OnDisk
from vbglmm.cluster.reading import keys, shuffle

FORMULA = "binary ~ x + arm + (1 | id)"


@pytest.fixture(autouse=True)
def no_client():
    with dask.config.set(scheduler="synchronous"):
        yield


def both(awkward, formula, family="binomial", **arguments):
    return vbglmm.fit(formula, awkward[1], family, pieces=3, **arguments), vbglmm.fit(
        formula, awkward[0], family, **arguments
    )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ scale(x) + (x | id)", "poisson"),
        ("nested_binary ~ poly(x, 2) + (1 | site/id)", "binomial"),
        ("real ~ bs(x, 4) + arm + (1 | id) + (1 | site)", "gaussian"),
        ("spread ~ x + offset(log(positive)) + (1 | id)", "negativebinomial"),
        ("positive ~ x + (1 | id)", "gamma"),
        ("share ~ x + (1 | id)", "beta"),
        ("binary ~ x + arm", "binomial"),
    ],
)
def test_every_family_gives_the_unsplit_answer(awkward, assert_same, formula, family):
    lazy, whole = both(awkward, formula, family)
    assert_same(lazy, whole)
    assert (lazy.nobs, lazy.priors) == (whole.nobs, whole.priors)
    assert lazy.ranef()[["group", "level", "term"]].equals(whole.ranef()[["group", "level", "term"]])


@pytest.mark.parametrize("method", ["meanfield", "stochastic"])
def test_the_papers_methods_recombine(awkward, method):
    lazy, whole = both(awkward, "count ~ x + (1 | id)", "poisson", method=method)
    assert lazy.diagnostics["pieces"] == 3
    assert "multiplied once" in str(lazy.summary())
    assert ((lazy.fixef() - whole.fixef())["mean"].abs() < whole.fixef()["sd"]).all()
    assert np.corrcoef(lazy.ranef()["mean"], whole.ranef()["mean"])[0, 1] > 0.99


def test_small_data_are_one_piece(awkward, assert_same):
    assert_same(*(vbglmm.fit(FORMULA, data, "binomial", method="meanfield") for data in reversed(awkward)))


def test_a_level_with_no_events_keeps_its_skew(awkward, assert_same):
    data = awkward[0].assign(binary=lambda rows: rows["binary"].mask(rows["arm"] == "c", 0))
    with pytest.warns(vbglmm.VbglmmWarning, match="Every outcome is a failure where 'arm' is 'c'"):
        lazy, whole = both((data, dd.from_pandas(data, npartitions=3)), FORMULA)
    assert_same(lazy, whole)
    assert lazy.fixef().loc["arm[T.c]", "upper"] < 0.0


def test_effects_and_predictions(awkward, assert_same, effects_kept):
    lazy, whole = both(awkward, FORMULA)
    new = awkward[0].iloc[[7, 5, 3, 3]].assign(id=["12", "13", "9999", None])
    assert_same(lazy.ranef(), whole.ranef())
    assert_same(lazy.ranef(lazy=True).compute().sort_values("level", ignore_index=True), whole.ranef())
    assert_same(lazy.predict().compute(), whole.predict())
    assert_same(lazy.predict(new), whole.predict(new))
    unlabelled = [data.drop(columns="id") for data in awkward]
    assert_same(lazy.predict(unlabelled[1], effects="zero").compute(), whole.predict(unlabelled[0], effects="zero"))
    assert lazy.draws(10).shape == (10, 5)
    assert "Number of obs: 3,598 (2 rows dropped), groups: id, 600" in str(lazy.summary())
    assert (lazy._stored is None) == (effects_kept == "gathered")
    with pytest.raises(vbglmm.VbglmmError, match="fitted on a Dask DataFrame"):
        lazy.residuals()


def test_a_fit_saves_and_pickles_with_its_effects(awkward, assert_same, effects_kept, tmp_path):
    lazy, whole = both(awkward, "nested_binary ~ x + (1 | site/id)")
    lazy.save(tmp_path / "fit")
    for copy in (vbglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(lazy))):
        assert str(copy.summary()) == str(lazy.summary())
        assert_same(copy.predict(awkward[0]), whole.predict())


@pytest.mark.parametrize("arguments", [{}, {"folds": 2, "refit": True}])
def test_models_compare_as_they_do_in_memory(awkward, arguments):
    lazy, whole = zip(*(both(awkward, formula) for formula in ("binary ~ x", FORMULA)), strict=True)
    found, expected = vbglmm.compare(lazy, **arguments), vbglmm.compare(whole, **arguments)
    pd.testing.assert_frame_equal(found, expected, atol=0.1, rtol=0.0)


def test_scores_by_group_and_of_a_model_without_groups(awkward):
    lazy, whole = both(awkward, FORMULA)
    pd.testing.assert_frame_equal(lazy.lpds(seed=3).by_group, whole.lpds(seed=3).by_group, atol=0.02, rtol=0.0)
    lazy, whole = both(awkward, "binary ~ x")
    assert lazy.lpds().total == pytest.approx(whole.lpds().total, abs=4.0)  # their folds differ


def test_comparisons_that_are_refused(awkward):
    def with_day(rows):
        return rows.assign(day=rows.index % 200)

    lazy, whole = both(awkward, FORMULA)
    other_response = vbglmm.fit("nested_binary ~ x + (1 | id)", awkward[1], "binomial")
    crossed = vbglmm.fit("binary ~ x + (1 | day)", awkward[1].map_partitions(with_day), "binomial")
    for other, message in [(whole, "only with other fits"), (other_response, "responses"), (crossed, "not nested")]:
        with pytest.raises(vbglmm.VbglmmError, match=message):
            lazy.compare(other)


def test_across_pieces(awkward):
    assert vbglmm.fit("binary ~ x + (1 | id)", awkward[1], "binomial").across_pieces([1, 4])["shift"].abs().max() < 0.1


def test_files_that_changed_are_noticed(awkward, tmp_path):
    awkward[0].to_parquet(path := tmp_path / "rows.parquet")
    fit = vbglmm.fit(FORMULA, dd.from_map(pd.read_parquet, [path]), "binomial")
    awkward[0].assign(x=lambda rows: -rows["x"]).to_parquet(path)
    with pytest.raises(vbglmm.VbglmmError, match="no longer gives the rows"):
        fit.lpds()


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("count ~ x + (1 | id)", {"family": "binomial"}),
        ("real ~ x + (1 | id)", {"family": "poisson"}),
        ("real ~ log(count) + (1 | id)", {}),
        ("real ~ x + (1 | id)", {"missing": "raise"}),
        ("real ~ xx + (1 | id)", {}),
        ("real ~ x + (1 | I(id > -1))", {}),
        ("real ~ x + (1 | arm)", {"pieces": 4}),
        ("real ~ x + (1 | id)", {"priors": {"z": vbglmm.priors.Normal(0, 1)}}),
    ],
)
def test_errors_read_as_they_do_in_memory_and_leave_no_files(awkward, scratch, formula, arguments):
    errors = []
    for data in awkward:
        with pytest.raises(vbglmm.VbglmmError) as caught:
            vbglmm.fit(formula, data, **arguments)
        errors.append((caught.type, str(caught.value)))
    assert errors[1] == errors[0]
    assert not list(scratch.iterdir())


def test_warnings_come_from_the_whole_data(awkward):
    with pytest.warns(vbglmm.VbglmmWarning, match=r"Dropped 'I\(2 \* x\)'"):
        fit = vbglmm.fit("real ~ x + I(2 * x) + arm + (1 | id)", awkward[1], pieces=2)
    assert list(fit.fixef().index) == ["Intercept", "x", "arm[T.b]", "arm[T.c]"]


def test_crossed_factors_are_refused_even_when_no_partition_shows_it(awkward):
    first = awkward[0].dropna().sort_values("site")
    second = first.assign(site=lambda rows: rows["site"] + 1)
    hidden = dd.concat([dd.from_pandas(part, npartitions=1) for part in (first, second)])
    for formula, data in [("real ~ (1 | id) + (1 | arm)", awkward[1]), ("real ~ (1 | id) + (1 | site)", hidden)]:
        with pytest.raises(vbglmm.VbglmmError, match=r"'id' is crossed with .* Fit it in memory.* need about 0.5 GB"):
            vbglmm.fit(formula, data)


def test_arguments_that_are_refused(awkward):
    with pytest.raises(vbglmm.VbglmmError, match="names of columns"):
        vbglmm.fit("real ~ x", awkward[1], weights=np.ones(3600))
    with pytest.raises(vbglmm.VbglmmError, match=r"must be a dask\.distributed\.Client"):
        vbglmm.fit("real ~ x", awkward[1], client="cluster")


def test_partitions_may_disagree_on_a_groups_dtype(awkward, assert_same):
    data = awkward[0].astype({"id": float})
    data.loc[3599, "id"] = np.nan
    parts = [
        data[:1200].astype({"id": int}),
        data[1200:2400].astype({"id": int}).astype({"id": "category"}),
        data[2400:],
    ]
    mixed = dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0], verify_meta=False)
    lazy, whole = both((data, mixed), FORMULA)
    assert_same(lazy, whole)
    assert_same(lazy.ranef(), whole.ranef())


def test_keys_do_not_depend_on_how_a_label_is_stored():
    found = [keys.level_keys(pd.Index(labels)) for labels in ([7, -2], [7.0, -2.0], ["7", "-2"], ["07", "x"])]
    assert found[0].tolist() == found[1].tolist() == found[2].tolist()
    assert not set(found[3]) & set(found[0])


@pytest.mark.parametrize("count", [1, 3, 8, 11])
def test_a_shuffle_in_stages_keeps_every_row_in_order(monkeypatch, count):
    monkeypatch.setattr(shuffle, "_WIDEST", 3)
    rows = pd.DataFrame({shuffle.PIECE: np.random.default_rng(0).integers(count, size=50), "value": np.arange(50)})
    engine = OnDisk()
    found = engine.fetch(shuffle.shuffle(engine, engine.put([rows[:9], rows[9:9], rows[9:30], rows[30:]]), count))
    assert [list(own["value"]) for own in found] == [
        list(rows["value"][rows[shuffle.PIECE] == k]) for k in range(count)
    ]


def test_memory_does_not_grow_with_the_rows_and_files_go_with_the_fit(scratch):
    def partition(number):
        generator = np.random.default_rng(number)
        return pd.DataFrame({"id": generator.integers(500, size=40_000), "y": generator.normal(size=40_000)})

    def peak(count):
        data = dd.from_map(lambda number: partition(number).eval("y = y + id % 2"), range(count))
        tracemalloc.start()
        try:
            vbglmm.fit("y ~ 1 + (1 | id)", data, pieces=count)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(3)  # loads the kernels
    assert peak(8) < 1.5 * peak(3)
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("terms", "residual"), [("x", "us(t | id)"), ("x + (1 | site)", "ar1(t | id)"), ("(1 | id:half)", "ou(t | id)")]
)
def test_correlated_errors_give_the_unsplit_answer(make_panel, assert_same, effects_kept, terms, residual):
    data = make_panel(200, 4).assign(t=lambda table: 7 * table.groupby("id").cumcount())
    data["half"] = data["t"] // 14
    lazy, whole = both((data, dd.from_pandas(data, 4)), f"real ~ {terms}", "gaussian", residual=residual)
    assert_same(lazy, whole)
    assert lazy.priors == whole.priors
    assert_same(lazy.predict().compute(), whole.predict())
