"""The ordinal family."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.families import Response, get_family
from vbglmm.priors import Normal
from vbglmm.priors.thresholds import Thresholds

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
WORDS = ["poor", "fair", "good", "best"]
NAMES = ["threshold(poor|fair)", "threshold(fair|good)", "threshold(good|best)"]


def rate(groups, size, seed=0):
    generator = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), size), generator.normal(3, 1, groups * size)
    latent = 0.8 * x + generator.normal(size=groups)[group] + generator.logistic(size=len(x))
    score = np.searchsorted([1.0, 2.0, 5.5], latent)
    y = pd.Categorical.from_codes(score, WORDS, ordered=True)
    return pd.DataFrame({"y": y, "score": score + 1, "x": x, "g": group, "f": generator.choice(["a", "b"], len(x))})


@pytest.fixture(scope="module")
def ratings():
    return rate(30, 10)


@pytest.fixture(scope="module")
def fit(ratings):
    return vbglmm.fit("y ~ x + f + (1 | g)", ratings, "ordinal")


@pytest.mark.parametrize("link", LAWS)
def test_the_likelihood_is_scipys_and_its_kernel_matches_differences(link):
    block, widths = Thresholds(tuple("abcde"), np.arange(5.0), np.arange(4.0)), np.array([0.01, 1.0, 2.0])
    generator, family, step = np.random.default_rng(0), get_family("ordinal", link).bound_to([block]), 1e-4
    codes, eta = generator.integers(0, 5, 203), generator.uniform(-1, 3, 203)
    response, law = Response(codes * 1.0, None, generator.uniform(0.5, 2, 203)), LAWS[link]
    ends = np.array([-np.inf, *family.thresholds(widths), np.inf])
    low, high = ends[codes] - eta, ends[codes + 1] - eta
    expected = response.weights * np.log(np.where(high < 0, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high)))
    np.testing.assert_allclose(family.log_likelihood(response, eta, widths), expected, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(family.distribution(response.y, eta, widths), law.cdf(high))

    rows, (constant, gradient) = family.rows(response, widths), family.constant(response, widths)
    value, slope, curvature, extra = rows.at(eta + rows.shift)
    below, above = (family.log_likelihood(response, eta + move, widths) for move in (-step, step))
    np.testing.assert_allclose(value + constant, expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(curvature, (2 * expected - above - below) / step**2, rtol=1e-3, atol=1e-4)
    moved = [[family.log_likelihood(response, eta, widths + h * one).sum() for one in np.eye(3)] for h in (1e-6, -1e-6)]
    gradient = gradient + family.chain(response, widths, np.column_stack([slope, extra]))
    np.testing.assert_allclose(gradient, np.subtract(*moved) / 2e-6, rtol=1e-5)
    far = rows.at(np.resize([-1e4, -250.0, -40.0, 40.0, 250.0, 1e4], 203))
    assert np.isfinite(far).all()
    assert (far[0] < 1e-9).all()
    draws = family.sample(generator, np.full(100_000, 0.3), widths)
    np.testing.assert_allclose(np.bincount(draws.astype(int)) / 1e5, np.diff(law.cdf(ends - 0.3)), atol=0.005)


@pytest.mark.parametrize("named", [(), (0,), (0, 1)])
def test_the_posterior_and_the_evidence_match_integration_on_a_grid(named):
    counts, chosen = np.array([6, 9, 3]), [Normal(-0.2, 0.3), Normal(1.5, 0.5)]
    priors = {f"threshold({k + 1}|{k + 2})": chosen[k] for k in named}
    fit = vbglmm.fit("y ~ 1", {"y": np.repeat([1, 2, 3], counts)}, "ordinal", priors=priors)
    axis, centres = np.arange(-25, 25, 0.04), special.logit([6 / 18, 15 / 18])
    one, two = np.meshgrid(axis, axis + 0.02)
    one, two = one[one < two], two[one < two]
    first = (-0.2, 0.3) if named else (centres[0], 5)
    second = {0: (centres[1], 5), 1: (one + centres[1] - centres[0], 5), 2: (1.5, 0.5)}[len(named)]
    prior = special.log_softmax(stats.norm.logpdf(one, *first) + stats.norm.logpdf(two, *second))
    joint = prior + counts @ np.log([special.expit(one), special.expit(two) - special.expit(one), special.expit(-two)])
    means = special.softmax(joint) @ np.column_stack([one, two])
    sds = np.sqrt(special.softmax(joint) @ (np.column_stack([one, two]) - means) ** 2)
    np.testing.assert_allclose(fit.varcorr()["mean"], means, atol=0.03)
    np.testing.assert_allclose(fit.varcorr()["sd"], sds, rtol=0.05)
    assert fit.elbo == pytest.approx(special.logsumexp(joint), abs=0.05)
    assert fit.fixef().empty


def test_two_levels_are_a_binomial(ratings):
    ordinal, binary = (vbglmm.fit("I(score > 2) ~ x + (1 | g)", ratings, name) for name in ("ordinal", "binomial"))
    np.testing.assert_allclose(ordinal.fixef(), binary.fixef().iloc[1:], atol=0.01)
    assert ordinal.varcorr()["mean"].iloc[-1] == pytest.approx(-binary.fixef()["mean"].iloc[0], abs=0.02)
    np.testing.assert_allclose(ordinal.fitted(), binary.fitted(), atol=0.01)
    assert ordinal.lpds(4).total == pytest.approx(binary.lpds(4).total, abs=0.05)


def test_users_see_thresholds_and_no_intercept(fit, ratings):
    assert list(fit.draws(2)) == ["x", "f[T.b]", "sd(Intercept|g)", *NAMES] == list(fit.priors)
    assert list(fit.draws(2)) == [*fit.fixef().index, *fit.varcorr().index]
    assert list(fit.vcov()) == list(fit.ratios().index) == ["x", "f[T.b]"]
    assert "Thresholds:" in str(fit.summary())
    assert fit.contrast([1, 0])["mean"].item() == pytest.approx(fit.fixef()["mean"]["x"], abs=0.01)
    np.testing.assert_allclose(fit.coef()["g"]["Intercept"], fit.ranef()["mean"])
    assert {*NAMES, "x"} <= set(fit.to_arviz(5, 2).posterior) - {"Intercept"}
    link = fit.predict(ratings.assign(f="a"), kind="link", effects="zero")
    np.testing.assert_allclose(
        link[["mean", "sd"]].abs(), np.outer(ratings.x.abs(), fit.fixef().iloc[0, :2]), rtol=0.02
    )
    np.testing.assert_allclose(vbglmm.fit("y ~ 0 + x + f + (1 | g)", ratings, "ordinal").varcorr(), fit.varcorr())
    with pytest.raises(vbglmm.VbglmmError, match="no such parameter"):
        vbglmm.fit("y ~ x", ratings, "ordinal", priors={"Intercept": Normal(0, 1)})


@pytest.mark.parametrize(("groups", "size"), [(8, 12), (10, 110)])  # predicted by joint draws, and by moments
def test_probabilities_match_nuts(groups, size):
    data = rate(groups, size, 1)
    fit, rows = vbglmm.fit("y ~ x + (1 | g)", data, "ordinal"), data[::size]
    exact = fit.mcmc(1000, 2)
    assert (fit.against_mcmc(exact)["shift"].abs() < 0.2).all()
    draws = {name: values.to_numpy().reshape(2000, -1) for name, values in exact.posterior.items()}
    eta = draws["x"] * rows.x.to_numpy() + draws["1|g"]
    probabilities = np.diff([special.expit(draws[name] - eta) for name in NAMES], axis=0, prepend=0, append=1)
    predicted, sd = fit.predict(rows), probabilities.std(axis=1).T
    assert list(predicted["mean"]) == WORDS
    assert np.abs((predicted["mean"] - probabilities.mean(axis=1).T) / sd).max(axis=None) < 0.2
    assert np.abs((predicted["lower"] - np.quantile(probabilities, 0.025, axis=1).T) / sd).max(axis=None) < 0.5
    np.testing.assert_allclose(predicted["sd"], sd, rtol=0.15)


def test_simulations_means_and_predictions_agree(fit, ratings):
    simulated = fit.simulate(300, ratings.assign(f="b"))
    assert simulated["sim_1"].dtype == ratings.y.dtype
    means = fit.marginal_means("f")["mean"]["b"]
    np.testing.assert_allclose([(simulated == word).mean(axis=None) for word in WORDS], means[WORDS], atol=0.01)
    np.testing.assert_allclose(fit.predict(ratings.assign(f="b"), effects="marginal")["mean"].mean(), means, atol=0.005)
    assert fit.marginal_differences("f")["mean"].sum() == pytest.approx(0.0, abs=1e-12)
    difference = fit.marginal_differences("f", scale="link")["mean"].item()
    assert difference == pytest.approx(fit.fixef()["mean"]["f[T.b]"])
    np.testing.assert_allclose(fit.predict(kind="response")["mean"], fit.fitted())
    np.testing.assert_allclose(fit.residuals("response"), ratings.score - fit.fitted())
    assert np.corrcoef(fit.residuals(), fit.residuals("pearson"))[0, 1] > 0.95


def test_pieces_folds_and_files(fit, ratings, assert_same, tmp_path):
    assert_same(vbglmm.fit(fit.formula, ratings, "ordinal", pieces=2), fit)
    assert fit.lpds(4).total == pytest.approx(fit.lpds(4, refit=True).total, abs=0.3)
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert str(loaded.summary(priors=True)) == str(fit.summary(priors=True))
    pd.testing.assert_frame_equal(loaded.predict(ratings[:4]), fit.predict(ratings[:4]))
    pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())


def test_dask_takes_ordinal_and_censored_responses(fit, ratings, assert_same):
    dd = pytest.importorskip("dask.dataframe")
    data = ratings.assign(high=ratings.x.where(ratings.f == "a")).sort_values("score")  # parts lack some levels
    lazy = dd.from_pandas(data, 3, sort=False)
    on_dask = vbglmm.fit(fit.formula, lazy, "ordinal")
    assert_same(on_dask, fit)
    np.testing.assert_allclose(on_dask.predict().compute().sort_index(), fit.predict(), atol=0.06)
    np.testing.assert_allclose(on_dask.fitted().compute().sort_index(), fit.fitted(), atol=0.03)
    formula = 'Surv(x, high, type = "interval2") ~ score + (1 | g)'
    assert_same(vbglmm.fit(formula, lazy), vbglmm.fit(formula, data))


def test_plots(fit):
    from matplotlib.figure import Figure

    assert len(vbglmm.plots.curve(fit, "x", ax=Figure().subplots()).lines) == len(WORDS)
    assert len(vbglmm.plots.curve(fit, "x", "f", ax=Figure().subplots()).get_legend().texts) == 2 * len(WORDS)
    for plot in (vbglmm.plots.residuals, vbglmm.plots.predictive, vbglmm.plots.shrinkage, vbglmm.plots.coefficients):
        assert plot(fit, ax=Figure().subplots()).has_data()


def test_spellings_of_one_order_agree(ratings):
    data = ratings.assign(text=ratings.y.astype(str), tens=10.0 * ratings.score)
    expected = vbglmm.fit("y ~ x", data, "ordinal").varcorr().to_numpy()
    for left in ("score", "tens", "ordered(score / 2)", f"ordered(text, levels = c{tuple(WORDS)})"):
        np.testing.assert_allclose(vbglmm.fit(f"{left} ~ x", data, "ordinal").varcorr(), expected)


@pytest.mark.parametrize(("left", "dropped", "name"), [("y", "fair", "poor|good"), ("score", "2", "1|3")])
def test_a_level_with_no_rows_is_dropped_with_a_warning(ratings, left, dropped, name):
    with pytest.warns(UserWarning, match=f"Dropped '{dropped}' from the levels"):
        fit = vbglmm.fit(f"{left} ~ x", ratings[ratings.score != 2], "ordinal")
    assert fit.varcorr().index[0] == f"threshold({name})"


@pytest.mark.parametrize(
    ("left", "arguments", "message"),
    [
        ("text", {}, "text with no order.*lowest to highest"),
        ("unordered", {}, "text with no order"),
        ("ordered(text)", {}, "text with no order"),
        ("x", {}, "not a whole number in rows"),
        ("ordered(x)", {}, "300 levels"),
        ("I(0 * score)", {}, "constant"),
        ("cbind(score, score)", {}, "one column"),
        ("y", {"dispersion": "~ x"}, "ordinal family has none"),
        ("y", {"zero": "~ 1"}, "this one is ordinal"),
        ("y", {"method": "meanfield"}, "cannot take the ordinal family"),
    ],
)
def test_bad_input_is_named(ratings, left, arguments, message):
    data = ratings.assign(text=ratings.y.astype(str), unordered=ratings.y.cat.as_unordered())
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(f"{left} ~ f + (1 | g)", data, "ordinal", **arguments)
