"""Known standard errors, and parameters that are held at known values."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import Fixed, HalfNormal, Normal


@pytest.fixture(scope="module")
def studies():
    generator = np.random.default_rng(0)
    se = generator.uniform(0.1, 0.5, 24)
    return pd.DataFrame({"y": generator.normal(0.3, np.hypot(se, 0.3)), "se": se, "study": np.arange(24)})


def test_a_meta_analysis_matches_integration_on_a_grid(studies, solver):
    priors = {"Intercept": Normal(0, 2), "sd(Intercept|study)": HalfNormal(1)}
    fit = vbglmm.fit("y ~ 1 + (1 | study)", studies, se="se", priors=priors, solver=solver)
    mean, sd = np.meshgrid(np.arange(-0.5, 1.2, 0.004), np.arange(0.001, 1.2, 0.002))
    joint = stats.norm.logpdf(mean, 0, 2) + stats.halfnorm.logpdf(sd)
    joint += sum(stats.norm.logpdf(y, mean, np.hypot(sd, se)) for y, se in zip(studies.y, studies.se, strict=True))
    assert list(fit.varcorr().index) == ["sd(Intercept|study)"]
    assert fit.elbo == pytest.approx(special.logsumexp(joint) + np.log(0.004 * 0.002), abs=0.02)
    assert fit.varcorr()["mean"].item() == pytest.approx(np.sum(special.softmax(joint) * sd), abs=0.003)
    assert fit.fixef()["mean"].item() == pytest.approx(np.sum(special.softmax(joint) * mean), abs=0.002)


@pytest.mark.parametrize("held", [None, 0.4])
def test_with_every_variance_known_the_posterior_is_the_weighted_mean(studies, held):
    priors = {"Intercept": Normal(0, 2)} | ({"sd(Intercept|study)": Fixed(held)} if held else {})
    fit = vbglmm.fit("y ~ 1" + " + (1 | study)" * bool(held), studies, se=studies.se.to_numpy(), priors=priors)
    variances = studies.se**2 + (held or 0.0) ** 2
    precision = np.sum(1 / variances) + 0.25
    assert fit.converged
    assert fit.fixef().iloc[0, :2].tolist() == pytest.approx(
        [np.sum(studies.y / variances) / precision, precision**-0.5]
    )
    assert fit.elbo == pytest.approx(stats.multivariate_normal(cov=np.diag(variances) + 4).logpdf(studies.y), abs=0.01)


def test_known_errors_are_weights_with_sigma_held_at_one(make_panel, assert_same, tmp_path):
    data = make_panel(40).assign(se=lambda frame: np.exp(0.3 * frame.x))
    known = vbglmm.fit("real ~ x + (1 | id)", data, se="se")
    held = vbglmm.fit("real ~ x + (1 | id)", data, weights=data.se**-2, priors={"sigma": Fixed(1)})
    assert_same(held.varcorr().iloc[:1], known.varcorr())
    assert_same(held.predict(kind="response"), known.predict(kind="response"))
    assert_same(vbglmm.fit("real ~ x + (1 | id)", data, se="se", pieces=2), known)
    assert held.lpds(4).total == pytest.approx(known.lpds(4).total, abs=0.1)
    assert (held.draws(50)["sigma"] == 1.0).all()
    assert "Fixed(1)" in str(held.summary(priors=True))
    assert (known.against_mcmc()["shift"].abs() < 0.2).all()
    for fit in (known, held):
        fit.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(vbglmm.load(tmp_path / "fit").simulate(2), fit.simulate(2))
    with pytest.raises(vbglmm.VbglmmError, match=r"depends on the standard errors.*'se'"):
        known.predict(data.drop(columns="se"), kind="response")


@pytest.mark.parametrize(("name", "value"), [("alpha", 2.0), ("sd(x|id)", 0.3), ("cor(Intercept,x|id)", -0.5)])
def test_a_held_parameter_agrees_with_nuts_and_in_pieces(make_panel, assert_same, name, value):
    arguments = {"formula": "spread ~ x + (x | id)", "data": make_panel(80), "priors": {name: Fixed(value)}}
    fit = vbglmm.fit(family="negativebinomial", **arguments)
    assert fit.converged
    assert fit.varcorr().loc[name].tolist() == pytest.approx([value, 0, value, value])
    assert (fit.against_mcmc(fit.mcmc(400, 2))["shift"].abs() < 0.3).all()
    assert_same(vbglmm.fit(family="negativebinomial", pieces=2, **arguments).fixef(), fit.fixef())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"se": "zero"}, r"standard error is zero or negative in row 3 \(0\)"),
        ({"se": "se", "weights": "se"}, "not both"),
        ({"se": "se", "family": "gamma"}, "se= needs the gaussian"),
        ({"se": "se", "method": "meanfield"}, "cannot take se="),
        ({"priors": {"sigma": Fixed(0)}}, "not inside its range"),
        ({"priors": {"cor(Intercept,x|id)": Fixed(0)}}, "shares its prior"),
        ({"priors": {"sigma": Fixed(1)}, "method": "meanfield"}, "cannot hold sigma"),
    ],
)
def test_refusals(make_panel, arguments, message):
    data = make_panel(20).assign(se=1.0, zero=lambda frame: 1.0 * (frame.index != 3))
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit("real ~ x + (x + arm | id)", data, **arguments)
