"""Known standard errors, and parameters that are held at known values."""

import pytest

import vbglmm
from vbglmm.priors import Fixed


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
        ({"priors": {"sigma": Fixed(0)}}, "not inside its range"),
        ({"priors": {"Intercept": Fixed(0)}}, "must be Normal"),
        ({"priors": {"cor(Intercept,x|id)": Fixed(0)}}, "shares its prior"),
        ({"priors": {"sigma": Fixed(1)}, "method": "meanfield"}, "cannot hold sigma"),
    ],
)
def test_refusals(make_panel, arguments, message):
    data = make_panel(20).assign(se=1.0, zero=lambda frame: 1.0 * (frame.index != 3))
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit("real ~ x + (x + arm | id)", data, **arguments)
