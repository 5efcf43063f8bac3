import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import vbglmm
from vbglmm.linalg.direct import row_variances
from vbglmm.results.predict.moments import PredictorMoments
from vbglmm.results.predict.predictor import Predictor

FAMILIES = ["gaussian", "binomial", "poisson", "negativebinomial", "gamma", "beta"]


def joint_predictor(fit, data, count):
    """Draws of η for known groups, (count, rows), and of θ, straight from the posterior and the matrices."""
    posterior, generator, design = fit._posterior, np.random.default_rng(5), fit._specification.replay(data)
    draws = posterior.draw_joint(count, generator)
    effects = np.hstack([each.reshape(count, -1) for each in draws.effects(slice(None))])
    return (design.X @ draws.beta.T + design.Z @ effects.T).T, draws.theta


@pytest.mark.parametrize("kind", ["link", "mean", "response"])
def test_gaussian_predictions_match_dense_algebra(exact, kind):
    fit, summarise, groups = exact
    new, noise = pd.DataFrame({"x": [2.0, -1.0, 0.5], "g": [0, 1, 999]}), kind == "response"
    fixed = [np.r_[1.0, x, np.zeros(groups)] for x in new["x"]]
    own = np.eye(groups + 2)[2:]
    expected = {
        "conditional": [
            summarise(fixed[0] + own[0], False, noise),
            summarise(fixed[1] + own[1], False, noise),
            summarise(fixed[2], True, noise),
        ],
        "marginal": [summarise(row, True, noise) for row in fixed],
        "zero": [summarise(row, False, noise) for row in fixed],
    }
    for effects, rows in expected.items():
        error = np.abs(fit.predict(new, kind=kind, effects=effects).to_numpy() - rows) / np.array(rows)[:, 1:2]
        assert error[:, :2].max() < 0.04 and error.max() < 0.12, effects


@pytest.mark.parametrize("family", FAMILIES)
def test_moments_match_joint_draws_even_for_new_pairs_of_groups(simulated, family):
    fit, data = simulated(family)
    new = data.head(30).assign(h=data["h"].tail(30).to_numpy())
    eta, theta = joint_predictor(fit, new, 12_000)
    model, scale = (
        fit._posterior.parameters.family,
        fit._posterior.parameters.variance.auxiliary_values(theta)[:, :, None],
    )
    observations = model.sample(np.random.default_rng(0), eta, scale, trials=new["n"].to_numpy())
    for kind, sample in (("link", eta), ("mean", model.mean(eta)), ("response", observations)):
        table = fit.predict(new, kind=kind, prob=0.9)
        assert np.abs((table["mean"] - sample.mean(0)) / sample.std(0)).max() < 0.05
        assert np.abs(table["sd"] / sample.std(0) - 1).max() < 0.05
        for end, tail in ((table["lower"].to_numpy(), 0.05), (table["upper"].to_numpy(), 0.95)):
            assert np.all((sample < end).mean(0) < tail + 0.02) and np.all((sample <= end).mean(0) > tail - 0.02)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_new_observations_of_unseen_groups_match_simulation(simulated, family):
    fit, data = simulated(family)
    new = data.head(8).assign(g=-1, h=lambda frame: frame["h"].where(frame.index < 4, -1))
    sample, table = fit.simulate(20_000, new, effects="conditional").to_numpy(), fit.predict(new, kind="response")
    np.testing.assert_allclose(table["mean"], sample.mean(1), rtol=0.03)
    np.testing.assert_allclose(
        table[["lower", "upper"]], np.quantile(sample, [0.025, 0.975], axis=1).T, rtol=0.07, atol=family == "poisson"
    )


def test_the_skew_that_comes_from_uncertain_variances(classic):
    fit, data = classic("cbpp")
    eta = joint_predictor(fit, data, 60_000)[0]
    table = Predictor(fit._posterior, PredictorMoments(fit._posterior), 0).predict(
        fit.design, "link", "conditional", np.array([0.025, 0.975])
    )
    assert (
        np.abs((table[["lower", "upper"]].to_numpy().T - np.quantile(eta, [0.025, 0.975], axis=0)) / eta.std(0)).max()
        < 0.075
    )


def test_a_skewed_coefficient_skews_its_rows(warped):
    fit, data = warped
    new = data.head(12)
    fixed = fit.draws(40_000).iloc[:, :4] @ fit._specification.replay(new).X.toarray().T
    for effects, sample in (("zero", fixed.to_numpy()), ("conditional", joint_predictor(fit, new, 10_000)[0])):
        ends = fit.predict(new, kind="link", effects=effects)[["lower", "upper"]].to_numpy().T
        assert np.abs((ends - np.quantile(sample, [0.025, 0.975], axis=0)) / sample.std(0)).max() < 0.2
        np.testing.assert_allclose(fit.predict(new, effects=effects)["mean"], np.exp(sample).mean(0), rtol=0.06)


def test_kernels_match_the_dense_inverse_on_a_sparse_factor():
    generator = np.random.default_rng(0)
    a = np.arange(900) // 3
    y = generator.normal(size=300)[a] + generator.normal(size=100)[a // 3] + generator.normal(size=900)
    effects = vbglmm.fit("y ~ (1 | a) + (1 | b)", {"y": y, "a": a, "b": a // 3})._posterior.effects
    pattern, factorization = effects.pattern, effects.factorizations[0]
    assert pattern.lead_size < pattern.tail
    lower = sparse.csc_array((factorization.values, pattern.indices, pattern.indptr)).toarray()
    rows = sparse.csr_array(
        generator.normal(size=(200, pattern.size)) * (generator.random((200, pattern.size)) < 0.006)
    )
    expected = np.sum(np.linalg.solve(lower, rows.toarray().T) ** 2, axis=0)
    inverse = factorization.inverse()
    on = row_variances.on_pattern(pattern, inverse, rows)
    assert 20 < np.isnan(on).sum() < 180
    np.testing.assert_allclose(on[~np.isnan(on)], expected[~np.isnan(on)], rtol=1e-8)
    np.testing.assert_allclose(factorization.row_variances(rows, inverse), expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["dyestuff", "cbpp", "epilepsy", "gamma"])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    rows=st.lists(st.integers(0, 29), min_size=1, max_size=8),
    kind=st.sampled_from(["link", "mean", "response"]),
    effects=st.sampled_from(["conditional", "marginal", "zero"]),
)
def test_any_subset_of_rows_gets_the_same_values(classic, simulated, name, rows, kind, effects):
    fit, data = simulated(name) if name == "gamma" else classic(name)
    subset = data.iloc[rows].drop(columns=["Yield", "incidence", "seizures", "y"], errors="ignore")
    whole = fit.predict(kind=kind, effects=effects)
    pd.testing.assert_frame_equal(fit.predict(subset, kind=kind, effects=effects), whole.iloc[rows], rtol=1e-9)


def test_other_encodings_of_new_data(classic):
    fit, data = classic("epilepsy")
    other = {
        "time": data["time"].astype("int8"),
        "treatment": data["treatment"].astype("category"),
        "weeks": data["weeks"].astype("Float32"),
        "id": data["id"].astype(str),
    }
    pd.testing.assert_frame_equal(fit.predict(other), fit.predict())


@pytest.mark.parametrize("how", ["formula", "column", "array"])
def test_doubled_exposure_doubles_the_mean(classic, how):
    data = classic("epilepsy")[1].assign(log_t=lambda data: np.log(data["weeks"]))
    formula = "seizures ~ time + (1 | id)" + " + offset(log(weeks))" * (how == "formula")
    fit = vbglmm.fit(
        formula, data, family="poisson", offset={"formula": None, "column": "log_t", "array": data["log_t"]}[how]
    )
    new = data.assign(weeks=2 * data["weeks"], log_t=data["log_t"] + np.log(2))
    pd.testing.assert_frame_equal(fit.predict(new, offset=new["log_t"] if how == "array" else None), 2 * fit.predict())
    with pytest.raises(vbglmm.DataError, match="offset"):
        fit.predict(data[["time", "id"]])


def test_an_unseen_level_of_a_fixed_factor_is_named(simulated):
    fit, data = simulated("gaussian")
    with pytest.raises(vbglmm.DataError, match="zebra"):
        fit.predict(data.head(2).assign(f="zebra"))


def test_an_unseen_group_is_integrated_over(classic):
    fit = classic("epilepsy")[0]
    new, draws = pd.DataFrame({"time": 0, "treatment": 0, "weeks": 1, "id": [-1, -2]}), fit.draws(100_000)
    table = fit.predict(new)
    assert table["mean"].tolist() == pytest.approx(
        [np.exp(draws["Intercept"] + draws["sd(Intercept|id)"] ** 2 / 2).mean()] * 2, rel=0.01
    )
    pd.testing.assert_frame_equal(table, fit.predict(new.drop(columns="id"), effects="marginal"))
    assert table.equals(fit.predict(new))


def test_rows_of_one_group_share_its_new_effect(classic):
    fit = classic("sleepstudy")[0]
    new = pd.DataFrame({"Days": 9, "Subject": [1, 1, 2, 308, 308]})
    given_groups, all_new = (np.corrcoef(fit.simulate(3000, new, effects=each)) for each in ("conditional", "marginal"))
    assert given_groups[0, 1] > 0.8 and abs(given_groups[0, 2]) < 0.15 and given_groups[3, 4] < 0.4
    assert all_new[3, 4] > 0.8 and abs(all_new[0, 3]) < 0.15


def test_a_small_group_has_the_wider_interval():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(12), [3, 200] + [10] * 10)
    fit = vbglmm.fit("y ~ (1 | g)", {"y": generator.normal(size=12)[g] + generator.normal(size=len(g)), "g": g})
    small, large, unseen = fit.predict({"g": [0, 1, 99]}).eval("upper - lower")
    assert 4 * large < small < unseen


@pytest.mark.parametrize("column", ["period", "herd", "size"])
def test_a_missing_value_spoils_only_its_row(classic, column):
    fit, data = classic("cbpp")
    new = data.head(6).set_axis(list("aabbcc"))
    table = fit.predict(new.assign(**{column: new[column].mask(np.arange(6) == 2)}), kind="response")
    assert table.iloc[2].isna().all()
    pd.testing.assert_frame_equal(table.dropna(), fit.predict(new, kind="response").iloc[[0, 1, 3, 4, 5]])


@pytest.mark.parametrize("name", ["dyestuff", "epilepsy"])
def test_no_usable_rows(classic, name):
    fit, data = classic(name)
    assert fit.predict(data.head(0), kind="response").shape == (0, 4)
    assert fit.predict(data.head(2).mask(lambda frame: frame.notna())).isna().to_numpy().all()
    assert fit.simulate(3, data.head(0)).shape == (0, 3)


def test_results_line_up_with_the_input(classic):
    data = classic("sleepstudy")[1].sample(frac=1, random_state=0).rename(index=str)
    data.iloc[0, 0] = data.iloc[1, 1] = np.nan
    fit = vbglmm.fit("Reaction ~ Days + (1 | Subject)", data)
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(data))
    assert fit.predict()["mean"].isna().tolist()[:3] == [False, True, False]
    assert fit.fitted().isna().tolist()[:3] == [True, True, False]
    pd.testing.assert_series_equal(fit.residuals(), data["Reaction"] - fit.fitted(), check_names=False)
    assert fit.simulate().index.equals(data.index)


def test_trials_are_needed_only_for_a_new_observation(classic):
    fit, data = classic("cbpp")
    assert fit.predict(data[["period", "herd"]]).equals(fit.predict())
    with pytest.raises(vbglmm.DataError, match=r"trials.*'size'"):
        fit.predict(data[["period", "herd"]], kind="response")


def test_a_proportion_is_predicted_as_a_proportion(classic):
    counts, data = classic("cbpp")
    fit = vbglmm.fit(
        "p ~ factor(period) + (1 | herd)", data.eval("p = incidence / size"), family="binomial", weights="size"
    )
    np.testing.assert_allclose(fit.predict(kind="response").mul(data["size"], axis=0), counts.predict(kind="response"))
    np.testing.assert_allclose(fit.simulate(2).mul(data["size"], axis=0), counts.simulate(2))


def test_gaussian_weights_narrow_a_new_observation(classic):
    fit = vbglmm.fit("Reaction ~ Days + (1 | Subject)", classic("sleepstudy")[1].assign(w=1.0), weights="w")
    new = pd.DataFrame({"Days": 1, "Subject": 308, "w": [1.0, 4.0]})
    noise = fit.predict(new, kind="response")["sd"] ** 2 - fit.predict(new)["sd"] ** 2
    assert noise[0] == pytest.approx(4 * noise[1])
    assert fit.simulate(4000, new, effects="conditional").std(axis=1).tolist() == pytest.approx(
        fit.predict(new, kind="response")["sd"].tolist(), rel=0.05
    )


def test_a_mean_ruled_by_the_far_tail_is_tamed_with_a_warning():
    g = np.repeat(np.arange(3), 10)
    fit = vbglmm.fit(
        "y ~ (1 | g)", {"y": np.random.default_rng(0).poisson(np.array([1, 8, 60])[g]), "g": g}, family="poisson"
    )
    with pytest.warns(vbglmm.VbglmmWarning, match="For 1 of 2 rows"):
        table = fit.predict({"g": [1, 99]}, prob=0.99)
    assert np.isfinite(table.to_numpy()).all() and table["mean"].between(table["lower"], table["upper"]).all()
    with pytest.warns(vbglmm.VbglmmWarning, match="far tail"):
        assert np.isfinite(fit.marginal_means().to_numpy()).all()


def test_residuals_follow_rs_definitions(classic, simulated):
    fit, data = classic("cbpp")
    mean, share, size = fit.fitted(), data["incidence"] / data["size"], data["size"]
    np.testing.assert_allclose(fit.residuals("pearson"), (share - mean) / np.sqrt(mean * (1 - mean) / size))
    loss = stats.binom.logpmf(data["incidence"], size, share) - stats.binom.logpmf(data["incidence"], size, mean)
    np.testing.assert_allclose(fit.residuals(), np.sign(share - mean) * np.sqrt(2 * loss), atol=1e-7)
    fit, data = simulated("gamma")
    ratio = data["y"] / fit.fitted()
    np.testing.assert_allclose(fit.residuals() ** 2, 2 * (ratio - 1 - np.log(ratio)), atol=1e-9)


def test_a_covariate_far_from_zero_costs_no_digits(classic):
    data = classic("epilepsy")[1]
    near, far = (
        vbglmm.fit("seizures ~ time + (1 | id)", data.assign(time=data["time"] + shift), family="poisson")
        for shift in (100, 1e9)
    )
    for effects in ("conditional", "zero"):
        pd.testing.assert_frame_equal(near.predict(effects=effects), far.predict(effects=effects), rtol=0.005)


def test_no_array_of_rows_by_levels_is_made():
    generator, count = np.random.default_rng(0), 40_000
    g, f = generator.integers(6000, size=count), generator.integers(500, size=count)
    data = pd.DataFrame({"y": generator.normal(size=6000)[g] + generator.normal(size=count), "g": g, "f": f})
    fit = vbglmm.fit("y ~ factor(f) + (1 | g)", data)
    fit.predict(data.head().assign(g=g[0]))
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
        for call in (fit.summary, fit.ranef, fit.predict, fit.residuals, fit.simulate, fit.r2, fit.marginal_means):
            call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * count * 500 * 8
