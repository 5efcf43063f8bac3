"""Marginal means, chosen random terms, and what the data cannot estimate."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbglmm


@pytest.fixture(scope="module")
def data():
    generator, count = np.random.default_rng(0), 900
    g, f = generator.integers(45, size=count), generator.choice(list("abcde"), count, p=[0.1, 0.3, 0.4, 0.1, 0.1])
    frame = pd.DataFrame({"g": g, "s": g // 3, "f": f, "h": generator.choice(list("pq"), count, p=[0.8, 0.2])})
    frame = frame.assign(x=generator.normal(size=count), parent=np.where(f < "c", "one", "two"), row=range(count))
    eta = frame["f"].map(ord) - 97 + (frame["h"] == "q") * (f == "b") + frame["x"] + generator.normal(size=45)[g]
    return frame.assign(y=generator.normal(eta), count=generator.poisson(np.exp(2 + generator.normal(size=count))))


def deficient(formula, data, *family):
    with pytest.warns(vbglmm.VbglmmWarning, match="Dropped"):
        return vbglmm.fit(formula, data, *family)


def inestimable():
    return pytest.warns(vbglmm.VbglmmWarning, match="not estimable")


def test_equal_weights_average_the_cells_at_the_mean_covariate(data):
    fit = vbglmm.fit("y ~ f * h + x + I(x^2) + (1 | g)", data)
    grid = data[["f", "h"]].drop_duplicates().assign(x=data["x"].mean())
    cells = fit.predict(grid, effects="zero")["mean"].groupby(grid["f"]).mean()
    assert fit.marginal_means("f", weights="equal")["mean"].to_numpy() == pytest.approx(cells, abs=1e-6)
    assert fit.marginal_differences("f", weights="equal").loc["b - a", "mean"] == pytest.approx(cells["b"] - cells["a"])


def test_the_link_scale_averages_the_linear_predictor(data):
    fit = vbglmm.fit("count ~ h + x + (1 | g)", data, "poisson")
    beta = fit.fixef()["mean"]
    expected = beta["Intercept"] + beta["h[T.q]"] / 2 + beta["x"] * data["x"].mean()
    assert fit.marginal_means(weights="equal", scale="link")["mean"].iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ parent + f + (1 | g)", "y ~ f + parent + (1 | g)", "y ~ parent/f + (1 | g)"])
def test_means_of_nested_factors(data, formula, tmp_path):
    fit = deficient(formula, data)
    levels = data[["f", "parent"]].drop_duplicates().sort_values("f")
    levels["mean"] = fit.predict(levels, effects="zero")["mean"]
    by_rows = data["f"].map(levels.set_index("f")["mean"]).groupby(data["parent"]).mean()
    fit.save(tmp_path / "fit", rows=False)
    for one, rows in ((fit, None), (vbglmm.load(tmp_path / "fit"), data)):
        for weights, parents in (("rows", by_rows), ("equal", levels.groupby("parent")["mean"].mean())):
            assert one.marginal_means("f", rows, weights=weights)["mean"].to_numpy() == pytest.approx(levels["mean"])
            assert one.marginal_means("parent", rows, weights=weights)["mean"].to_numpy() == pytest.approx(parents)
    with inestimable():
        assert fit.marginal_means(["parent", "f"])["mean"].notna().sum() == 5
    drawn = vbglmm.plots.curve(fit, "f").lines[0].get_ydata()
    assert drawn == pytest.approx(levels["mean"].to_numpy())


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_an_empty_cell_is_missing_everywhere(data, response, family):
    fit = deficient(f"{response} ~ f * h + x + (1 | g)", data.query("f != 'a' or h != 'q'"), family)
    new = pd.DataFrame({"f": ["a", "a", "b"], "h": ["p", "q", "q"], "x": 0.0, "g": 1})
    for call in (lambda: fit.predict(new), lambda: fit.predict(new, effects=["g"]), lambda: fit.simulate(2, new)):
        with inestimable():
            assert call().isna().all(axis=1).tolist() == [False, True, False]
    for weights in ("rows", "equal"):
        with inestimable():
            assert fit.marginal_means("f", weights=weights)["mean"].isna().tolist() == [True] + [False] * 4
        with inestimable():
            assert fit.marginal_differences("f", weights=weights).isna().all(axis=1).sum() == 4
    slope = fit.marginal_differences({"x": [0, 1]}, weights="equal", scale="link")
    assert slope["mean"].iloc[0] == pytest.approx(fit.fixef().loc["x", "mean"])


def test_a_contrast_does_not_depend_on_the_column_that_was_dropped(data):
    twice = data.assign(double=2 * data["x"])
    for formula in ("y ~ x + double + h + (1 | g)", "y ~ double + x + h + (1 | g)"):
        fit = deficient(formula, twice)
        with inestimable():
            table = fit.contrast({"x": {"x": 1}, "both": {"x": 1, "double": 2}, "h": {"h[T.q]": 1}})
        assert table["mean"].isna().tolist() == [True, False, False]
        assert table.loc["both", "mean"] == pytest.approx(1.0, abs=0.2)
        with inestimable():
            assert fit.marginal_differences({"x": [0, 1]}).isna().all(axis=None)


def test_chosen_terms_add_their_own_effects(data):
    fit = vbglmm.fit("y ~ f + (x | g) + (1 | s)", data)
    effects = fit.ranef().set_index(["group", "term", "level"])["mean"].sort_index()
    fixed = fit.predict(effects="zero")["mean"]
    school, own = data["s"].map(effects["s", "Intercept"]), data["g"].map(effects["g", "Intercept"])
    slope = data["g"].map(effects["g", "x"]) * data["x"]
    for chosen, columns, added in [
        ("~(1 | s)", ["s"], school),
        (["s"], ["s"], school),
        ("(1 | g)", ["g", "x"], own),
        ("~ (0 + x | g) + (1 | s)", ["g", "x", "s"], slope + school),
        ("~0", [], 0.0),
    ]:
        for rows in (None, data[["f", *columns]]):
            assert fit.predict(rows, effects=chosen)["mean"].to_numpy() == pytest.approx(fixed + added, abs=1e-6)
    pd.testing.assert_frame_equal(fit.predict(effects=["s", "g"]), fit.predict())
    for chosen, cause in [("~(1 | f)", "no grouping factor 'f'"), ("(x | s)", "no 'x'"), ("~ f", "only random terms")]:
        with pytest.raises(vbglmm.VbglmmError, match=cause):
            fit.predict(effects=chosen)
    with pytest.raises(vbglmm.DataError, match="give each row a label"):
        fit.simulate(1, data[["f", "x"]])


def test_a_dask_fit_chooses_terms_and_marks_empty_cells(data, monkeypatch):
    monkeypatch.setattr("vbglmm.cluster.fit.GATHERED_EFFECTS", 0)
    rows, formula = data.query("f != 'a' or h != 'q'"), "log(y + 20) ~ f * h + (1 | s) + (1 | g)"
    memory, fit = deficient(formula, rows), deficient(formula, dd.from_pandas(rows, npartitions=2))
    for group in ("s", "g"):
        new = data[["f", "h", group]].head(150)
        with inestimable():
            got = fit.predict(dd.from_pandas(new, npartitions=2), effects=[group], scale="original").compute()
        with inestimable():
            expected = memory.predict(new, effects=[group], scale="original")
        assert got["mean"].to_numpy() == pytest.approx(expected["mean"].to_numpy(), abs=0.05, nan_ok=True)


def test_means_take_an_offset(data):
    fit = vbglmm.fit("count ~ h + (1 | g)", data, "poisson", offset=data["x"] / 10)
    base = fit.marginal_means("h", offset=0)["mean"].to_numpy()
    for rows, offset in [(None, np.ones(900)), (data, np.ones(900)), (data.assign(one=1), "one"), (data, 1.0)]:
        assert fit.marginal_means("h", rows, offset=offset)["mean"].to_numpy() == pytest.approx(np.e * base)
    assert fit.marginal_differences("h", data, offset=0)["mean"].iloc[0] == pytest.approx(base[1] - base[0])


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("cbind(count, 40)", "binomial")])
def test_an_effect_for_each_row_is_noise(data, response, family):
    fit = vbglmm.fit(f"{response} ~ x + (1 | g) + (1 | row)", data, family)
    assert fit.r2().loc["conditional", "mean"] < 0.05
    assert fit.icc().index.tolist() == ["g"]
    assert fit.icc().loc["g", "mean"] < 0.05
