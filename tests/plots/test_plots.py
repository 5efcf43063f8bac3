import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import vbglmm
from vbglmm import plots

matplotlib.use("agg")
AWKWARD = ["$\\frac$", "<script>", "_hidden", "a$b", "long " * 40]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def sleep():
    data = vbglmm.datasets.load("sleepstudy")
    return vbglmm.fit("Reaction ~ Days + (Days | Subject)", data), data


@pytest.fixture(scope="module")
def awkward():
    generator, count = np.random.default_rng(0), 6000
    g, h = generator.integers(1500, size=count), generator.integers(5, size=count)
    data = pd.DataFrame({"$x^$": generator.normal(size=count), "f": generator.choice(AWKWARD, count), "g": g})
    data["$y_$"] = generator.poisson(np.exp(generator.normal(size=1500)[g] / 2 + h / 4))
    data["$h^$"] = np.array(AWKWARD)[h]
    return vbglmm.fit("`$y_$` ~ `$x^$` + f + (1 | g) + (1 | `$h^$`)", data, family="poisson")


def test_coefficients_shows_the_table(sleep):
    fit, given = sleep[0], pyplot.subplots()[1]
    assert plots.coefficients(fit, ["Days", "sigma"], prob=0.8, ax=given) is given
    ends = [segment[:, 0] for segment in given.collections[0].get_segments()]
    np.testing.assert_allclose(ends, [fit.fixef(0.8).loc["Days"].iloc[2:], fit.varcorr(0.8).loc["sigma"].iloc[2:]])
    assert [label.get_text() for label in given.get_yticklabels()] == ["Days", "sigma"]


def test_caterpillar_keeps_levels_with_their_effects(sleep):
    ax = plots.caterpillar(sleep[0], term="Days")
    effects = sleep[0].ranef().query("term == 'Days'").sort_values("mean", ascending=False)
    assert [int(label.get_text()) for label in ax.get_yticklabels()] == effects["level"].tolist()
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), effects["mean"])


def test_no_pooling_is_each_groups_own_regression(sleep):
    fit, data = sleep
    alone, pooled = (line.get_xydata() for line in plots.shrinkage(fit).lines[-2:])
    order = fit.coef()["Subject"].sort_values("Intercept", ascending=False)
    rows = data.set_index("Subject")
    np.testing.assert_allclose(
        alone, [np.polyfit(rows["Days"][each], rows["Reaction"][each], 1)[::-1] for each in order.index]
    )
    np.testing.assert_allclose(pooled, order)


def test_a_group_of_zero_counts_has_no_estimate_of_its_own():
    data = {"y": [0, 0, 0, 1, 2, 3, 9, 8, 7, 4, 4, 4], "g": np.repeat(np.arange(4), 3)}
    ax = plots.shrinkage(vbglmm.fit("y ~ (1 | g)", data, family="poisson"))
    np.testing.assert_allclose(ax.lines[-2].get_xdata(), np.log([8, 4, 2, np.nan]), atol=1e-3)
    assert "1 with no finite estimate" in ax.get_xlabel()


def test_curve_draws_predictions(sleep):
    fit = sleep[0]
    days, values = plots.curve(fit, "Days", "Subject", levels=[335]).lines[0].get_data()
    np.testing.assert_allclose(values, fit.predict(pd.DataFrame({"Days": days, "Subject": 335}))["mean"])
    days, values = plots.curve(fit, "Days").lines[0].get_data()
    np.testing.assert_allclose(values, fit.fixef()["mean"] @ np.array([np.ones(len(days)), days]))


def test_the_line_of_residuals_is_level_for_a_correct_model(awkward):
    line = plots.residuals(awkward).containers[0].lines[0]
    assert abs(np.corrcoef(np.arange(len(line.get_ydata())), line.get_ydata())[0, 1]) < 0.6
    assert np.abs(line.get_ydata()).max() < 0.25


def test_predictive_bars_hold_every_row_and_the_simulations_cover_them(awkward):
    ax = plots.predictive(awkward, 40)
    observed = np.array([bar.get_height() for bar in ax.patches])
    assert observed.sum() == awkward.nobs
    assert np.all(np.abs(ax.lines[0].get_ydata() - observed) < 4 * np.sqrt(observed))


def test_bound_and_comparison(sleep):
    np.testing.assert_array_equal(plots.bound(sleep[0]).lines[0].get_ydata(), sleep[0]._posterior.history)
    ax = plots.comparison(pd.DataFrame({"diff": [0.0, -5.0], "se_diff": [0.0, 2.0]}, ["a", "b"]))
    assert ax.collections[0].get_segments()[1][:, 0].tolist() == [-9.0, -1.0]


def test_densities_against_a_sampler(sleep):
    fit = sleep[0]
    axes = plots.against_mcmc(fit, fit.draws(2000, seed=1))
    assert [ax.get_title() for ax in axes] == list(fit.draws(1).columns)
    x, density = axes[1].lines[0].get_data()
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.01)
    assert np.average(x, weights=density) == pytest.approx(fit.fixef().loc["Days", "mean"], abs=0.1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "draw",
    [
        plots.coefficients,
        plots.caterpillar,
        plots.shrinkage,
        lambda fit: plots.caterpillar(fit, fit.design.groupings[1].name),
        lambda fit: plots.curve(fit, "$x^$", "f"),
        lambda fit: plots.curve(fit, "f", "$h^$"),
        lambda fit: plots.against_mcmc(fit, fit.draws(500))[0],
    ],
)
def test_awkward_names_and_many_groups_render_as_text(awkward, draw):
    ax = draw(awkward)
    ax.figure.canvas.draw()  # mathtext would refuse these names, and a collapsed layout would warn
    assert ax.get_position().width > 0.15 and len(ax.get_yticklabels()) <= 50
    if ax.get_legend() and ax.get_legend().get_title().get_text():
        assert "_hidden" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.coefficients(fit, ["days"]), "Did you mean 'Days'"),
        (lambda fit: plots.caterpillar(fit, "subject"), "Did you mean 'Subject'"),
        (lambda fit: plots.curve(fit, "Reaction"), "covariate"),
        (lambda fit: plots.shrinkage(fit, terms=[]), "one term or two"),
        (lambda fit: plots.bound(fit.summary()), "takes a Fit"),
        (plots.comparison, "compare"),
    ],
)
def test_bad_arguments(sleep, draw, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        draw(sleep[0])


def test_the_quantile_plot_shows_the_residuals_of_its_seed(sleep, awkward):
    uniform, ranked = plots.quantile_residuals(sleep[0], seed=3)
    residuals = np.sort(sleep[0].residuals("quantile", seed=3))
    np.testing.assert_array_equal(uniform.lines[-1].get_ydata(), residuals)
    np.testing.assert_array_equal(np.sort(ranked.lines[0].get_ydata()), residuals)
    medians = plots.quantile_residuals(awkward)[1].lines[4].get_ydata()
    np.testing.assert_allclose(medians, 0.5, atol=0.1)  # level, though the groups have four rows each
    with pytest.raises(vbglmm.VbglmmError, match="two axes"):
        plots.quantile_residuals(sleep[0], axes=uniform)


def test_a_curve_says_what_it_holds_fixed():
    generator = np.random.default_rng(0)
    g = np.repeat(np.arange(5), 9)
    data = pd.DataFrame({"g": g, "x": generator.normal(size=45), "age": 30 + g, "arm": np.resize(list("ppq"), 45)})
    fit = vbglmm.fit("y ~ x + age + arm + (1 | g)", data.assign(y=generator.normal(data["x"] + g % 2)))

    def notes(fit, *arguments, **options):
        return [text.get_text() for text in plots.curve(fit, *arguments, **options).texts]

    assert notes(fit, "x") == ["Held fixed: age = 32, arm = p"]
    assert notes(fit, "x", "arm", at={"age": 40.5, "g": 2}) == ["Held fixed: age = 40.5, g = 2"]
    assert notes(fit, "x", "g") == ["Held fixed: age typical of each g, arm = p"]
    assert notes(vbglmm.fit("x ~ age", data), "age") == []


@pytest.fixture(scope="module")
def factorial():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(
        {name: generator.choice(list(levels), 600) for name, levels in (("f", "abc"), ("h", "uv"), ("k", "pq"))}
    )
    data = data.assign(x=generator.normal(size=600), g=np.arange(600) % 20)
    data["y"] = generator.random(600) < 1 / (1 + np.exp(-data.x - (data.f == "b") * (data.k == "q")))
    return vbglmm.fit("y ~ f * h * k + x + (1 | g)", data, "binomial")


def test_each_facet_is_the_curve_at_its_value_with_a_factors_means_joined(factorial):
    axes = plots.curve(factorial, "f", "h", facets="k")
    assert [ax.get_title() for ax in axes] == ["k = p", "k = q"]
    for ax, level in zip(axes, "pq", strict=True):
        alone = plots.curve(factorial, "f", "h", at={"k": level}, join=False)
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [line.get_ydata() for line in alone.lines])
        assert (ax.lines[0].get_linestyle(), alone.lines[0].get_linestyle()) == ("-", "None")
    given = pyplot.subplots(1, 2)[1]
    assert list(plots.curve(factorial, "x", facets={"g": [3, 4]}, ax=given)) == list(given)
    assert len(given[0].lines[-1].get_xdata()) == 30
    with pytest.raises(vbglmm.VbglmmError, match="3 panels to draw, but only 2"):
        plots.curve(factorial, "x", facets="f", ax=given)
    with pytest.raises(vbglmm.VbglmmError, match="column for facets"):
        plots.curve(factorial, "x", "f", facets="f")


@pytest.mark.parametrize(("average", "weights"), [(True, "rows"), ("equal", "equal")])
def test_an_averaged_curve_shows_the_marginal_means(factorial, average, weights):
    ax = plots.curve(factorial, "f", "h", average=average)
    expected = factorial.marginal_means(["h", "f"], weights=weights)["mean"]
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), expected, atol=0.002)
    assert "Averaged" in ax.texts[0].get_text()


def test_long_names_are_wrapped_whole_and_do_not_overlap():
    generator = np.random.default_rng(0)
    names = ["condition_of_the_presentation_in_the_first_block", "frequency_of_the_word_in_the_reference_corpus"]
    data = pd.DataFrame({name: generator.choice(["congruent", "incongruent"], 99) for name in names})
    fit = vbglmm.fit(f"y ~ {' * '.join(names)}", data.assign(y=generator.normal(size=99)))
    ax = plots.coefficients(fit)
    ax.figure.canvas.draw()
    labels = ax.get_yticklabels()
    assert [label.get_text().replace("\n", "") for label in labels] == fit.fixef().index[1:].tolist()
    assert not labels[1].get_window_extent().overlaps(labels[2].get_window_extent())
