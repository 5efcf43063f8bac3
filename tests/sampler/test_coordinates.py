"""The coordinates follow the posterior where it is far from normal: to vanishing noise, and along a latent ridge."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from vbglmm.sampler.axes import CellAxes
from vbglmm.sampler.beginning import begin
from vbglmm.sampler.interruption import StopSignal
from vbglmm.sampler.latent import variance_left
from vbglmm.sampler.row_groups import group_rows
from vbglmm.sampler.run import sample_until_mixed
from vbglmm.sampler.settings import Plan
from vbglmm.sampler.warp import fit_warp, unwarp


@pytest.fixture
def series():
    """Short series with an effect for each row, and responses of several kinds."""
    generator = np.random.default_rng(0)
    g, t = np.divmod(np.arange(120), 6)
    x = generator.normal(size=120)
    eta = 0.5 * x + generator.normal(size=120)
    data = pd.DataFrame({"g": g, "t": t, "x": x, "f": np.array(list("abc"))[g % 3], "seen": t < 4})
    data["real"] = eta
    data["positive"] = np.exp(eta)
    data["share"] = 1 / (1 + np.exp(-eta))
    data["grade"] = 1 + np.searchsorted([-0.8, 0.0, 0.5], eta)
    return data


@pytest.mark.parametrize(
    ("response", "family"), [("positive", "gamma"), ("positive", "weibull"), ("share", "beta"), ("real", "student")]
)
def test_the_whitening_holds_when_the_noise_is_far_smaller_than_in_any_draw(response, family, series, make_model):
    model = make_model(f"{response} ~ x + ar1(t | g)", series, family)
    generator = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        joint, target, *_ = begin(model, None, Plan(), generator, StopSignal())
    metric = target.metric
    noise_power = 2.0 if family == "weibull" else 1.0  # its noise is exp(2 θ)

    def steepness(depth):
        """The mean square of the gradient in y, where the log of the noise is so far below its centre."""
        theta = metric.centre - depth / noise_power * (np.arange(joint.count) == 2)
        x = np.linalg.solve(metric.root, unwarp(metric.warp, theta)[0] - metric.centre)
        position = np.append(x, 0.5 * np.random.default_rng(1).standard_normal(joint.size))
        return np.mean(joint.at_positions(target, position[None]).gradients[0, joint.count :] ** 2)

    assert steepness(15.0) == pytest.approx(steepness(12.0), rel=0.1)  # a row on a flat tail may settle as late as 10
    assert max(map(steepness, (6.0, 9.0, 12.0))) < 20.0


def test_rows_are_grouped_by_how_they_sharpen(series, make_model):
    model = make_model("Surv(positive, seen) ~ x + ar1(t | g)", series, "weibull", dispersion="~ f")
    groups = group_rows(model, model.parameters.variance.typical(), np.ones(120), is_latent=False)
    np.testing.assert_array_equal(groups.is_sharp[groups.codes], series["seen"])
    np.testing.assert_allclose(groups.peaks, np.where(series["seen"], series["real"], 0.0), atol=1e-12)
    seen = series.assign(code=groups.codes).query("seen")
    assert seen["code"].nunique() == 3 and (seen.groupby("code")["f"].nunique() == 1).all()


@pytest.mark.parametrize("formula", ["~ f", "~ 0 + f", "~ C(f, contr.helmert)"])
def test_the_samplers_axes_are_the_cells_logits_in_any_coding(formula, series, make_model):
    model = make_model("I(grade - 1) ~ x + (1 | g)", series, "poisson", zero=formula)
    axes = CellAxes(model, set())
    [(block, part)] = model.parameters.variance.family_blocks
    theta = np.random.default_rng(0).normal(size=(2, 4))
    logits = block.natural(theta[:, part]) @ np.unique(model.response.columns["zero"][:, :-1], axis=0).T
    np.testing.assert_allclose(np.sort(axes.to_cells(theta)[:, part]), np.sort(logits))
    np.testing.assert_allclose(axes.from_cells(axes.to_cells(theta)), theta)
    assert not CellAxes(make_model("I(grade - 1) ~ x", series, "poisson", zero="~ x"), set()).is_cell.any()


def test_the_variance_left_has_the_entropy_of_a_slice_of_a_normal():
    counts = np.array([70, 5, 20, 5])
    cuts = stats.norm.ppf(np.r_[1e-15, np.cumsum(counts)[:-1] / 100, 1 - 1e-15])
    entropies = stats.truncnorm.entropy(cuts[:-1], cuts[1:])
    expected = np.exp(2 * (entropies - stats.norm.entropy()))
    np.testing.assert_allclose(variance_left(np.repeat(np.arange(4), counts)), np.repeat(expected, counts), rtol=1e-6)


def test_a_warp_takes_out_skewness_and_leaves_a_straight_ridge_alone():
    generator = np.random.default_rng(0)
    log_sd = np.log(np.abs(generator.normal(size=240)))
    skewed = generator.exponential(size=240)
    theta = np.column_stack([log_sd, generator.normal(size=240), skewed, skewed + 0.01 * generator.normal(size=240)])
    warp = fit_warp(theta)
    assert stats.skew(log_sd) < -1.0 and abs(stats.skew(unwarp(warp, theta)[0][:, 0])) < 0.4
    assert not warp.tilt[1:].any()


@pytest.mark.parametrize(("response", "family"), [("positive", "gamma"), ("grade", "ordinal")])
def test_an_effect_for_every_row_takes_few_gradients_for_each_effective_draw(response, family, series, make_model):
    model = make_model(f"{response} ~ x + ar1(t | g)", series, family)
    chains = sample_until_mixed(model, None, Plan(draws=500), np.random.default_rng(0))
    assert chains.mixing.divergences == 0
    assert chains.statistics["n_steps"].sum() < 300 * min(chains.mixing.bulk_effective_size.values())
