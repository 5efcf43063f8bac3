"""Priors by class, and Student and Fixed priors of coefficients, against integration and against offsets."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import LKJ, Fixed, HalfNormal, Normal, Student

SLEEP = vbglmm.datasets.load("sleepstudy")


def test_a_class_stands_for_its_members_and_a_name_wins():
    formula = "Reaction ~ Days + I(Days ^ 2) + (Days | Subject)"
    by_class = {"fixef": Normal(0, 20), "Days": Normal(5, 9), "sd": HalfNormal(40), "cor": LKJ(2)}
    by_name = {"Days": Normal(5, 9), "I(Days ^ 2)": Normal(0, 20), "cor(Intercept,Days|Subject)": LKJ(2)}
    by_name |= dict.fromkeys(["sd(Intercept|Subject)", "sd(Days|Subject)"], HalfNormal(40))
    one, two = (vbglmm.fit(formula, SLEEP, priors=priors) for priors in (by_class, by_name))
    assert one.priors == two.priors
    pd.testing.assert_frame_equal(one.draws(10), two.draws(10))


def test_a_column_named_like_a_class_is_that_column():
    fit = vbglmm.fit("Reaction ~ sd + (1 | Subject)", SLEEP.assign(sd=SLEEP.Days), priors={"sd": Normal(10, 5)})
    assert fit.priors["sd"] == "Normal(10, 5)" and fit.priors["sd(Intercept|Subject)"].startswith("HalfT")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"cor": LKJ(2)}}, "classes are: fixef, sd"),
        ({"priors": {"sd": Student(3, 0, 1)}}, "must be HalfT"),
        ({"priors": {"fixef": HalfNormal(1)}}, "must be Normal, Student or Fixed"),
        ({"priors": vbglmm.Priors.wishart(overrides={"Days": Student(3, 0, 1)}), "method": "meanfield"}, "Student"),
        ({"priors": vbglmm.Priors.wishart(overrides={"Days": Fixed(0)}), "method": "meanfield"}, "cannot hold Days"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit("round(Reaction) ~ Days + (1 | Subject)", SLEEP, "poisson", **arguments)


@pytest.mark.parametrize("arguments", [{}, {"method": "nuts"}, {"pieces": 3}, {"solver": "iterative"}])
@pytest.mark.parametrize(
    ("name", "value", "terms"), [("x", 0.4, "1 + offset(0.4 * x)"), ("Intercept", -1, "0 + x + offset(minus)")]
)
def test_a_fixed_coefficient_is_an_offset(make_panel, assert_same, tmp_path, arguments, name, value, terms):
    data = make_panel(60).assign(minus=-1.0, x=lambda rows: rows.x + 3)
    other = "x" if name == "Intercept" else "Intercept"
    vbglmm.fit(
        "count ~ x + (1 | id)", data, "poisson", priors={name: Fixed(value), other: Normal(0, 3)}, **arguments
    ).save(tmp_path / "fit")
    fit = vbglmm.load(tmp_path / "fit")
    expected = vbglmm.fit(f"count ~ {terms} + (1 | id)", data, "poisson", priors={other: Normal(0, 3)}, **arguments)
    assert fit.fixef().loc[name].tolist() == [value, 0, value, value] and (fit.draws()[name] == value).all()
    assert (
        fit.contrast({name: 2})["mean"].item() == pytest.approx(2 * value) and not fit.vcov()[name].abs().max() > 1e-12
    )
    assert_same(fit.fixef().loc[[other]], expected.fixef())
    assert_same(fit.varcorr(), expected.varcorr())
    assert fit.log_evidence == pytest.approx(expected.log_evidence, abs=0.1)
    assert fit.lpds().total == pytest.approx(expected.lpds().total, abs=0.3)
    if not arguments:
        assert name not in fit.against_mcmc().index


@pytest.mark.parametrize("method", ["structured", "nuts"])
def test_a_fixed_coefficient_of_a_formula_is_an_offset(assert_same, method):
    formula = "Reaction ~ Days + (1 | Subject)"
    fit = vbglmm.fit(formula, SLEEP, dispersion="~ Days", priors={"log_sigma(Days)": Fixed(0.1)}, method=method)
    expected = vbglmm.fit(formula, SLEEP, dispersion="~ offset(0.1 * Days)")
    assert fit.varcorr().loc["log_sigma(Days)"].tolist() == [0.1, 0, 0.1, 0.1]
    assert_same(fit.varcorr().drop("log_sigma(Days)"), expected.varcorr())
    assert_same(fit.predict(kind="response").head(20), expected.predict(kind="response").head(20))
    assert fit.log_evidence == pytest.approx(expected.log_evidence, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*separates", "ignore:The prior conflicts")
@pytest.mark.parametrize(("slope", "count", "method"), [(100, 30, "nuts"), (3, 60, "nuts"), (0.5, 2000, "structured")])
def test_a_student_prior_matches_integration_and_is_sampled_where_its_tails_matter(slope, count, method, tmp_path):
    generator = np.random.default_rng(0)
    x = generator.normal(size=count)
    y = generator.random(count) < special.expit(slope * x)
    fit = vbglmm.fit("y ~ 0 + x", {"x": x, "y": y}, "binomial", priors={"x": Student(3, 0, 1)})
    fit.save(tmp_path / "fit")
    assert fit.converged and fit.diagnostics["method"] == method
    assert vbglmm.load(tmp_path / "fit").prior().draws().equals(fit.prior().draws())
    grid = np.sinh(np.linspace(-1, 7, 4001))
    joint = stats.t.logpdf(grid, 3) + special.log_expit(np.outer(grid, np.where(y, x, -x))).sum(axis=1)
    joint += np.log(np.gradient(grid))
    below = np.interp(fit.draws(4000)["x"].quantile([0.025, 0.5, 0.975]), grid, np.cumsum(special.softmax(joint)))
    np.testing.assert_allclose(below, [0.025, 0.5, 0.975], atol=0.025)
    if method == "structured":
        assert fit.log_evidence == pytest.approx(special.logsumexp(joint), abs=0.05)


@pytest.mark.filterwarnings("ignore:The prior conflicts")
def test_student_priors_in_a_mixed_model_reweight_its_posterior_under_flat_ones():
    formula = "Reaction ~ Days + I(Days ^ 2) + (1 | Subject)"
    flat = {"Intercept": Normal(250, 100), "fixef": Normal(0, 1e3)}
    draws = vbglmm.fit(formula, SLEEP, priors=flat).draws(100_000)
    weights = stats.t.pdf(draws[["Days", "I(Days ^ 2)"]] / 0.5, 2).prod(axis=1)
    priors = flat | {"fixef": Student(2, 0, 0.5)}
    fit = vbglmm.fit(formula, SLEEP, priors=priors)
    table = pd.concat([fit.fixef(), fit.varcorr()])
    np.testing.assert_allclose((table["mean"] - np.average(draws, 0, weights)) / table["sd"], 0, atol=0.1)
    assert fit.ranef().shape[0] == 18 and fit.lpds(2).refitted
    with pytest.warns(vbglmm.VbglmmWarning, match="Student prior was taken as normal"):
        vbglmm.fit(formula, SLEEP, priors=priors, method=vbglmm.Structured(fallback=False))


def test_a_student_prior_of_a_hurdles_coefficient_matches_integration():
    y = np.r_[np.zeros(3), np.arange(37) % 5 + 1]
    fit = vbglmm.fit("y ~ 1", {"y": y}, "poisson", hurdle="~ 1", priors={"zero": Student(1, 0, 0.5)})
    grid = np.linspace(-12, 2, 2001)
    weights = special.softmax(stats.cauchy.logpdf(grid / 0.5) + stats.binom.logpmf(3, 40, special.expit(grid)))
    ends = np.interp([0.025, 0.975], np.cumsum(weights), grid)
    np.testing.assert_allclose(fit.varcorr().loc["zero(Intercept)", ["lower", "upper"]], ends, atol=0.08)
