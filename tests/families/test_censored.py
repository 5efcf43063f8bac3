"""Student's, the lognormal and the Weibull family, and censoring."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.families import Response, get_family, with_arguments
from vbglmm.priors import Fixed, Normal

SCIPY = {
    "gaussian": ([1.3], lambda eta, sigma: stats.norm(eta, sigma)),
    "student": ([1.3, 2.5], lambda eta, sigma, nu: stats.t(nu, eta, sigma)),
    "lognormal": ([0.8], lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta))),
    "weibull": ([1.4], lambda eta, alpha: stats.weibull_min(alpha, scale=np.exp(eta))),
}


@pytest.fixture(scope="module")
def times():
    generator = np.random.default_rng(0)
    group, x = np.repeat(np.arange(40), 6), generator.normal(size=240)
    y = np.exp(1.0 + 0.5 * x + generator.normal(0, 0.6, 40)[group] + generator.normal(0, 0.6, 240))
    limit = generator.uniform(2, 10, 240)
    data = pd.DataFrame({"y": y, "x": x, "g": group, "time": np.minimum(y, limit), "event": y < limit})
    return data.assign(high=data.time.where(data.event), w=generator.integers(1, 4, 240))


@pytest.mark.parametrize(
    ("name", "own"), [*((name, own) for name, (own, _) in SCIPY.items()), ("student", [1.0, 400.0])]
)
def test_the_censored_likelihood_is_scipys_and_its_kernel_matches_differences(name, own):
    generator, family = np.random.default_rng(0), with_arguments(get_family(name), ["Surv"])
    y, eta, weights = generator.uniform(0.5, 4, 203), generator.uniform(-0.5, 3, 203), generator.uniform(0.5, 2, 203)
    ends = np.array([[0.0, 0.0], [0.0, np.inf], [-np.inf, 0.0], [-0.3, 0.3]])
    bounds = y[:, None] + ends[generator.integers(0, 4, 203)]
    response, (low, high), law = Response(y, None, weights, {"bounds": bounds}), bounds.T, SCIPY[name][1](eta, *own)
    mass = np.where(law.cdf(y) < 0.5, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))
    expected = weights * np.log(np.where(low == high, law.pdf(y), mass))
    np.testing.assert_allclose(family.log_likelihood(response, eta, own), expected, rtol=1e-8, atol=1e-13)

    rows, (constant, gradient), step = family.rows(response, own), family.constant(response, own), 1e-4
    value, slope, curvature, *extras = rows.at(eta + rows.shift)
    below, above = (family.log_likelihood(response, eta + move, own) for move in (-step, step))
    np.testing.assert_allclose(value + constant, expected, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(curvature, (2 * expected - above - below) / step**2, rtol=1e-3, atol=1e-4)
    gradient = np.add(gradient, family.chain(response, own, np.column_stack([slope, *extras])))
    for place, one in enumerate(family.parameters(1.0)):
        moved = ([*own[:place], one.natural(one.unconstrain(own[place]) + h), *own[place + 1 :]] for h in (step, -step))
        ahead, behind = (family.log_likelihood(response, eta, each) for each in moved)
        np.testing.assert_allclose(gradient[place], (ahead - behind).sum() / (2 * step), rtol=1e-6)
    assert np.isfinite(rows.at(np.resize([-1e4, -250.0, -40.0, 40.0, 250.0, 1e4], 203))).all()


def test_a_lognormal_is_a_gaussian_on_the_log(times, assert_same):
    fit, logged = vbglmm.fit("y ~ x + (1 | g)", times, "lognormal"), vbglmm.fit("log(y) ~ x + (1 | g)", times)
    np.testing.assert_allclose(fit.draws(50), logged.draws(50), rtol=1e-4)
    assert fit.diagnostics["sweeps"] == logged.diagnostics["sweeps"]
    assert fit.elbo == pytest.approx(logged.elbo - np.log(times.y).sum())
    assert fit.lpds(4).total == pytest.approx(logged.lpds(4).total - np.log(times.y).sum(), abs=0.01)
    for kind in ("mean", "response"):
        ratios = fit.predict(times[:9], kind=kind) / logged.predict(times[:9], kind=kind, scale="original")
        np.testing.assert_allclose(ratios, 1.0, atol=0.12)
        np.testing.assert_allclose(ratios["mean"], 1.0, atol=0.01)
    np.testing.assert_allclose(fit.marginal_means(), logged.marginal_means(scale="original"), rtol=1e-4)
    assert_same(vbglmm.fit("y ~ x + (1 | g)", times, "lognormal", pieces=2), fit)


@pytest.mark.parametrize(("left", "family"), [("y", "lognormal"), ("Surv(time, event)", "gaussian")])
def test_weights_repeat_rows(times, assert_same, left, family):
    weighted = vbglmm.fit(f"{left} ~ x + (1 | g)", times, family, weights="w")
    assert_same(weighted, vbglmm.fit(f"{left} ~ x + (1 | g)", times.loc[times.index.repeat(times.w)], family))


@pytest.mark.parametrize(("left", "family"), [("{} * y", "student"), ("Surv({} * time, event)", "gaussian")])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_results_do_not_depend_on_the_units_of_y(times, left, family, unit):
    method = vbglmm.Structured(fallback=False)  # chains would part at the first rounding error
    plain, scaled = (
        vbglmm.fit(f"{left.format(each)} ~ x + (1 | g)", times, family, method=method) for each in (1, unit)
    )
    one, two = (pd.concat([each.fixef(), each.varcorr()]) for each in (plain, scaled))
    two = two.div(np.where(two.index == "nu", 1.0, unit), axis=0)
    assert (one - two).div(one["sd"], axis=0).abs().max(axis=None) < 1e-3
    np.testing.assert_allclose(scaled.ranef()["sd"] / unit, plain.ranef()["sd"], rtol=0.01)
    exact = len(times) if family == "student" else times.event.sum()
    assert scaled.lpds(4).total + exact * np.log(unit) == pytest.approx(plain.lpds(4).total, abs=0.05)


@pytest.mark.parametrize("apart", [4.0, 8.0, 16.0])
def test_a_student_group_with_two_modes_matches_integration(apart):
    generator = np.random.default_rng(0)
    y = generator.normal(0, 5, (30, 1)) + generator.standard_t(3, (30, 2))
    y[0] = 0.3 + apart / 2, 0.3 - apart / 2
    priors = {"Intercept": Normal(0, 1e-3), "sd(Intercept|g)": Fixed(5), "sigma": Fixed(1), "nu": Fixed(3)}
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(30), 2)})
    fit, grid = vbglmm.fit("y ~ 1 + (1 | g)", data, "student", priors=priors), np.arange(-40, 40, 0.01)
    joint = stats.t.logpdf(y[:, :, None] - grid, 3).sum(axis=1) + stats.norm.logpdf(grid, 0, 5)
    weights = special.softmax(joint, axis=1)
    sd = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    assert fit.converged
    assert fit.elbo == pytest.approx(special.logsumexp(joint, axis=1).sum() + 30 * np.log(0.01), abs=0.1)
    assert np.abs((fit.ranef()["mean"] - weights @ grid) / sd).max() < 0.1
    np.testing.assert_allclose(fit.ranef()["sd"], sd, rtol=0.1)


def test_spellings_of_one_censoring_agree(times):
    right = vbglmm.fit("Surv(time, event) ~ x + (1 | g)", times, "weibull")
    for left in ('Surv(time, high, type = "interval2")', "survival::Surv(event = event == 1, time = time)"):
        other = vbglmm.fit(f"{left} ~ x + (1 | g)", times, "weibull", missing="raise")
        np.testing.assert_allclose(other.fixef(), right.fixef())
    mirrored = vbglmm.fit('Surv(-log(time), event, type = "left") ~ x + (1 | g)', times)
    logged = vbglmm.fit("Surv(time, event) ~ x + (1 | g)", times, "lognormal")
    np.testing.assert_allclose(-mirrored.fixef()["mean"], logged.fixef()["mean"], atol=2e-3)
    np.testing.assert_allclose(mirrored.predict(scale="original")["mean"], logged.fitted(), rtol=0.03)
    lacking = times.assign(time=times.time.where(times.index > 2), high=times.high.where(times.index > 2))
    assert vbglmm.fit('Surv(time, high, type = "interval2") ~ x', lacking, "weibull").nobs == 237


@pytest.mark.parametrize("family", SCIPY)
def test_a_censored_fit_is_a_whole_feature(times, assert_same, family, tmp_path):
    fit = vbglmm.fit("Surv(time, event) ~ x + (1 | g)", times, family)
    assert (fit.against_mcmc(fit.mcmc(400, 2, effects=False))["shift"].abs() < 0.3).all()
    assert_same(vbglmm.fit(fit.formula, times, family, pieces=2), fit)
    simulated, predicted = fit.simulate(4000, times[:5], effects="conditional"), fit.predict(times[:5], kind="response")
    np.testing.assert_allclose(simulated.mean(axis=1), predicted["mean"], rtol=0.06, atol=0.1)
    np.testing.assert_allclose(simulated.lt(predicted["upper"], axis=0).mean(axis=1), 0.975, atol=0.015)
    assert (fit.residuals()[~times.event] > 0.0).all()
    assert fit.to_arviz(10, 2).log_likelihood[fit._specification.response].shape == (2, 10, 240)
    assert fit.lpds(4).total == pytest.approx(fit.lpds(4, refit=True).total, abs=0.5)
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert str(loaded.summary(priors=True)) == str(fit.summary(priors=True))
    pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())


def test_compare_finds_the_family_that_made_the_data(times):
    generator, group = np.random.default_rng(1), np.repeat(np.arange(60), 10)
    data = {"y": generator.lognormal(generator.normal(0, 0.5, 60)[group], 1.2), "g": group}
    fits = {name: vbglmm.fit("y ~ 1 + (1 | g)", data, name) for name in ("gaussian", "student", "lognormal", "gamma")}
    assert list(vbglmm.compare(fits).index) == ["lognormal", "gamma", "student", "gaussian"]
    with pytest.raises(vbglmm.VbglmmError, match="censored in different ways"):
        vbglmm.fit("time ~ x", times).compare(vbglmm.fit("Surv(time, event) ~ x", times))


def test_wrappers_take_these_families(times):
    data = times.assign(y=times.y.where(times.index % 4 > 0, 0.0))
    hurdle = vbglmm.fit("y ~ x + (1 | g)", data, "lognormal", hurdle="~ 1")
    positive = vbglmm.fit("y ~ x + (1 | g)", data[data.y > 0], "lognormal")
    np.testing.assert_allclose(hurdle.fitted(), 0.75 * positive.predict(data)["mean"], rtol=0.03)
    modelled = vbglmm.fit("Surv(time, event) ~ x + (1 | g)", times, "student", dispersion="~ x")
    assert (modelled.against_mcmc(modelled.mcmc(400, 2, effects=False))["shift"].abs() < 0.3).all()


@pytest.mark.parametrize(
    ("left", "arguments", "message"),
    [
        ("x", {"family": "lognormal"}, "'x' is zero or negative in rows"),
        ("Surv(x, event)", {"family": "weibull"}, "time 'x' is zero or negative in rows"),
        ("Surv(time, event + 1)", {}, r"is not 0 or 1 in rows.*== 2"),
        ("Surv(time, ifelse(event, 'dead', 'alive'))", {}, "is text"),
        ("Surv(time, 0 * event)", {}, "censored on the right"),
        ("Surv(y, time, type = 'interval2')", {}, "wrong order: 'y' is above 'time' in rows"),
        ("Surv(log(x), y, type = 'interval2')", {}, "undefined in rows"),
        ("Surv(time, y, event)", {}, "delayed entry"),
        ("Surv(time, y, event, type = 'interval')", {}, "does not have the Surv type"),
        ("log(Surv(time, event))", {}, "whole response"),
        ("Surv(time, event)", {"family": "gamma"}, "not gamma"),
        ("y", {"family": "lognormal", "se": "w"}, "se= needs the gaussian"),
        ("y", {"family": "student", "priors": {"nu": Fixed(1)}}, "not inside its range"),
        ("y", {"family": "weibull", "method": "meanfield"}, "cannot take the weibull family"),
        ("Surv(time, event)", {"method": "stochastic"}, r"cannot take a Surv\(\) response"),
    ],
)
def test_bad_input_is_named(times, left, arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(f"{left} ~ 1 + (1 | g)", times, **arguments)
