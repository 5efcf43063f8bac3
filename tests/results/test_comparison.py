"""`lpds` and `compare` as users call them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbglmm
from vbglmm import VbglmmError


def make_data():
    generator = np.random.default_rng(0)
    group = np.repeat(np.arange(80), 5)
    x, z = generator.normal(size=(2, 400))
    mean = np.exp(0.5 + 0.6 * x + 0.7 * generator.normal(size=80)[group])
    data = pd.DataFrame({"y": generator.poisson(mean), "x": x, "z": z, "g": [f"g{k:02}" for k in group]})
    return data.assign(
        site=group // 2, half=np.arange(400) % 2, w=generator.integers(1, 3, 400), v=generator.gamma(5, mean)
    )


DATA = make_data()


def poisson(formula, data=DATA, **arguments):
    return vbglmm.fit(formula, data, "poisson", **arguments)


@pytest.fixture(scope="module")
def fits():
    return {"glm": poisson("y ~ x"), "true": poisson("y ~ x + (1 | g)"), "empty": poisson("y ~ 1 + (1 | g)")}


def test_the_table_is_built_from_scores_on_shared_folds(fits):
    table = vbglmm.compare(fits, folds=4, seed=3)
    assert list(table.columns) == ["lpds", "total", "diff", "se_diff"]
    assert table.index[0] == "true"
    assert table["total"].is_monotonic_decreasing
    assert table.attrs["by"] == "g"
    assert table.attrs["refitted"]["true"] == {}
    scores = {name: fit.lpds(4, by=DATA["g"], seed=3) for name, fit in fits.items()}
    for name, score in scores.items():
        gaps = score.by_group["lpds"] - scores["true"].by_group["lpds"]
        expected = [score.by_fold.mean(), score.by_fold.sum(), gaps.sum(), np.sqrt(80) * gaps.std()]
        np.testing.assert_allclose(table.loc[name], expected, atol=1e-8)


def test_a_score_is_a_number_with_its_parts(fits):
    score = fits["true"].lpds()
    assert isinstance(score, float)
    assert score == score.lpds == pytest.approx(score.total / 5)
    assert score.by_group["fold"].value_counts().tolist() == [16] * 5
    assert score.by_group.index.tolist() == sorted(set(DATA["g"]))
    assert score.se == pytest.approx(np.sqrt(80) * score.by_group["lpds"].std())
    assert pickle.loads(pickle.dumps(score)).total == score.total
    assert score == fits["true"].lpds() != fits["true"].lpds(seed=1)


def test_the_method_names_models_by_formula_and_family(fits):
    assert set(fits["true"].compare(fits["glm"], folds=3).index) == {"y ~ x", "y ~ x + (1 | g)"}
    assert fits["glm"].compare(fits["glm"]).index.tolist() == ["y ~ x [1]", "y ~ x [2]"]
    table = fits["glm"].compare(vbglmm.fit("y ~ x", DATA, "negativebinomial"))
    assert table.index.tolist() == ["y ~ x, negativebinomial (log)", "y ~ x, poisson (log)"]


def test_densities_keep_their_constants():
    def totals(data):
        return vbglmm.compare({name: vbglmm.fit("v ~ x + (1 | g)", data, name) for name in ("gaussian", "gamma")})[
            "total"
        ]

    plain = totals(DATA)
    assert plain.index[0] == "gamma"
    np.testing.assert_allclose(totals(DATA.assign(v=1000.0 * DATA["v"])), plain - 400 * np.log(1000.0), atol=0.05)


def test_binomial_counts_differ_from_their_trials_by_the_coefficient():
    trials = DATA.assign(s=(DATA["y"] > 1).astype(int))
    counts = trials.groupby(["g", "site"], as_index=False)["s"].sum()
    one = vbglmm.fit("s ~ 1 + (1 | g)", trials, "binomial").lpds()
    two = vbglmm.fit("cbind(s, 5 - s) ~ 1 + (1 | g)", counts, "binomial").lpds()
    assert two.total - one.total == pytest.approx(np.log([1, 5, 10, 10, 5, 1])[counts["s"]].sum(), abs=0.02)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["y ~ x", "y ~ x + (1 | g)"]))
def test_scores_do_not_depend_on_the_order_of_the_rows(seed, formula):
    shuffled = DATA.sample(frac=1.0, random_state=seed).reset_index(drop=True)
    np.testing.assert_allclose(poisson(formula, shuffled).lpds().by_fold, poisson(formula).lpds().by_fold, atol=1e-3)


def test_scores_do_not_depend_on_a_covariates_units(fits):
    moved = poisson("y ~ x + (1 | g)", DATA.assign(x=1e9 + 1e3 * DATA["x"])).lpds()
    assert not moved.refitted
    assert moved.total == pytest.approx(fits["true"].lpds().total, abs=1e-3)


def test_the_outermost_factor_of_any_model_is_held_out(fits):
    table = vbglmm.compare({"site": poisson("y ~ x + (1 | site)"), "g": fits["true"]})
    assert table.attrs["by"] == "site"
    assert table.loc["g", "total"] == pytest.approx(fits["true"].lpds(by=DATA["site"]).total)
    assert fits["true"].lpds(DATA["site"] % 3, by=DATA["site"]).total == pytest.approx(
        fits["true"].lpds(DATA["site"] % 3).total, abs=1e-6
    )


def test_labels_line_up_with_rows_that_were_dropped_or_reordered():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 7))
    fit, labels = poisson("y ~ x + (1 | g)", data), np.array(list("abc"))[DATA["site"] % 3]
    score = fit.lpds(labels)
    assert score.by_fold.index.tolist() == list("abc")
    assert score == fit.lpds(labels[7:]) == fit.lpds(pd.Series(labels).iloc[::-1])
    assert len(fit.compare(poisson("y ~ x", data.dropna().reset_index(drop=True)))) == 2


def test_each_group_can_be_its_own_fold(fits):
    score = fits["true"].lpds("g")
    assert len(score.by_fold) == 80
    assert not score.refitted
    assert score.total == pytest.approx(fits["true"].lpds(80).total, abs=1e-6)


def test_a_loaded_fit_is_scored_only_if_it_has_its_rows(fits, tmp_path):
    fits["true"].save(tmp_path / "with")
    fits["true"].save(tmp_path / "without", rows=False)
    assert vbglmm.load(tmp_path / "with").lpds() == pytest.approx(fits["true"].lpds())
    with pytest.raises(VbglmmError, match="needs the fitted rows"):
        vbglmm.load(tmp_path / "without").lpds()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: poisson("y ~ x", DATA.iloc[1:]), "different rows"),
        (lambda: poisson("y ~ x", DATA.assign(x=DATA["x"].mask(DATA.index == 3))), "different rows"),
        (lambda: poisson("y ~ x", DATA.iloc[::-1]), "same order"),
        (lambda: poisson("w ~ x"), "responses differ"),
        (lambda: vbglmm.fit("log(y + 1) ~ x", DATA), "responses differ"),
        (lambda: vbglmm.fit("y ~ x", DATA), "probabilities of counts"),
        (lambda: poisson("y ~ x", weights="w"), "weights"),
    ],
)
def test_models_of_different_events_are_refused(fits, other, message):
    with pytest.raises(VbglmmError, match=message):
        fits["true"].compare(other())


def test_other_rows_with_the_same_responses_are_refused():
    data = DATA.sort_values("y").reset_index(drop=True)
    with pytest.raises(VbglmmError, match="different rows"):
        vbglmm.compare([poisson("y ~ x", data.assign(x=data["x"].mask(data.index == row))) for row in (0, 1)])
    with pytest.raises(VbglmmError, match="different rows"):
        vbglmm.compare([poisson("y ~ x", data.drop(row)) for row in (0, 1)])
    with pytest.raises(VbglmmError, match="trials"):
        vbglmm.compare([vbglmm.fit(f"cbind(w, {n} - w) ~ x", DATA, "binomial") for n in (2, 3)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": True}, "whole number"),
        ({"folds": 81}, "too few groups"),
        ({"folds": DATA["half"]}, "keep each group of 'g' whole"),
        ({"folds": np.zeros(400)}, "one fold"),
        ({"folds": [[1], [2, 3]] * 200}, "of one kind"),
        ({"folds": [1, 2]}, "one label for each"),
        ({"folds": DATA["site"].mask(DATA.index < 2)}, "no label for 2"),
        ({"by": "site"}, r"by=data\['site'\]"),
        ({"by": np.zeros(400)}, "too few groups"),
        ({"refit": "yes"}, "True or False"),
        ({"nodes": 0}, "at least 1"),
        ({"nodes": 500}, "at most"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(fits, arguments, message):
    with pytest.raises(VbglmmError, match=message):
        fits["true"].lpds(**arguments)


@pytest.mark.parametrize("given", [{}, [], "fit", {"one": DATA}])
def test_only_fits_are_compared(given):
    with pytest.raises(VbglmmError, match="takes fitted models"):
        vbglmm.compare(given)


def test_fits_and_refits_that_did_not_converge_are_reported():
    with pytest.warns(vbglmm.ConvergenceWarning):
        fit = poisson("y ~ x + (1 | g)", method=vbglmm.MeanField(rounds=1))
    with pytest.warns(vbglmm.ConvergenceWarning) as caught:
        fit.lpds(2, refit=True)
    assert [str(warning.message).split(" of ")[0] for warning in caught] == ["The fit", "The refits"]
