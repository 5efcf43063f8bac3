"""Models that can be written with several predictors or with one, and changes that must not matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbglmm
from vbglmm.priors import Fixed, HalfNormal, Normal, Student

APPROXIMATE = vbglmm.Structured(fallback=False)
CURVE = {"top": "~ 1 + (1 | g)", "rate": "~ 1 + (1 | g)"}


def estimates(fit):
    return pd.concat([fit.fixef(), fit.varcorr()])


@pytest.mark.parametrize(
    "terms", ["(1 | g) + (1 | h)", "(x | g) + offset(t / 4)", "s(t, k = 5) + (1 | g)", "ar1(0 + factor(g) | arm)"]
)
@pytest.mark.parametrize(("other", "family"), [("event", "binomial"), ("noisy", "gaussian")])
def test_responses_that_share_nothing_are_fitted_as_alone(terms, other, family, study, assert_near):
    formulas, families = {"a": "a ~ x + (1 | g)", other: f"{other} ~ x + {terms}"}, ["gaussian", family]
    together = vbglmm.fit(list(formulas.values()), study, families)
    assert together.converged
    for (name, formula), own in zip(formulas.items(), families, strict=True):
        alone, part = vbglmm.fit(formula, study, own, method="nuts"), together.part(name)
        assert_near(part.fixef(), alone.fixef())
        assert_near(part.r2(), alone.r2(), width=0.2)
        assert_near(part.predict(study.head(9), kind="link"), alone.predict(study.head(9), kind="link"), width=0.2)


@pytest.mark.parametrize("terms", ["(1 | g) + (1 | h)", "s(t, k = 5)", "(1 | mm(g, h))"])
def test_a_hurdle_is_a_binary_model_beside_a_positive_one(terms, study, assert_near):
    whole = vbglmm.fit("amount ~ x + (1 | g)", study, "gamma", hurdle=f"~ 1 + {terms}")
    prior = vbglmm.Priors({"Intercept": Normal(0.0, 2.5)})
    zeros = vbglmm.fit(f"event ~ 1 + {terms}", study, "binomial", priors=prior, method="nuts")
    positive = vbglmm.fit("amount ~ x + (1 | g)", study.query("amount > 0"), "gamma")
    rows = study.head(9)
    assert_near(whole.predict(rows, kind="zero"), zeros.predict(rows), width=0.2)
    assert_near(whole.predict(rows, kind="link"), positive.predict(rows, kind="link"))


def test_two_categories_are_a_binary_response(study, assert_near):
    binary = vbglmm.fit("event ~ x + (1 | g)", study, "binomial")
    labelled = study.assign(event=study["event"].map({0: "no", 1: "yes"}))
    categories = vbglmm.fit("event ~ x + (1 | g)", labelled, "categorical")
    assert_near(estimates(categories), estimates(binary))


def test_counts_of_categories_are_their_cases_and_so_are_weights(study, assert_near):
    counts = study.groupby(["g", "arm"])["choice"].value_counts()
    cases = estimates(vbglmm.fit("choice ~ arm + (1 | g)", study, "categorical"))
    wide = vbglmm.fit(
        "cbind(bus, car, foot) ~ arm + (1 | g)", counts.unstack(fill_value=0).reset_index(), "multinomial"
    )
    weighted = vbglmm.fit("choice ~ arm + (1 | g)", counts.reset_index(), "categorical", weights="count")
    for fit in (wide, weighted):
        assert estimates(fit).index.equals(cases.index)
        assert_near(estimates(fit), cases)


@pytest.mark.parametrize(("response", "family"), [("a", "gaussian"), ("count", "poisson"), ("event", "binomial")])
@pytest.mark.parametrize("slope", [Student(3, 0.0, 0.1), Fixed(0.3)], ids=["student", "held"])
def test_a_straight_curve_is_a_linear_model(response, family, slope, study, assert_near):
    priors = Normal(0.0, 3.0), slope, HalfNormal(1.0)
    names = ("Intercept", "x", "sd(Intercept|g)"), ("c(Intercept)", "d(Intercept)", "sd(c(Intercept)|g)")
    plain, named = (vbglmm.Priors(dict(zip(own, priors, strict=True))) for own in names)
    line = vbglmm.fit(f"{response} ~ x + (1 | g) + offset(t / 9)", study, family, priors=plain, method="nuts")
    parts = {"c": "~ (1 | g) + offset(t / 9)", "d": "~ 1"}
    curve = vbglmm.fit(f"{response} ~ c + d * x", study, family, nonlinear=parts, priors=named)
    assert_near(curve.predict(study.head(9)), line.predict(study.head(9)))
    assert_near(curve.varcorr(), line.varcorr())


def test_the_first_level_does_not_matter(study, assert_near):
    few = study.head(90)  # so that the prior matters
    reordered = few.assign(choice=pd.Categorical(few["choice"], ["foot", "car", "bus"]))
    one, other = (vbglmm.fit("choice ~ x + arm", table, "categorical") for table in (few, reordered))
    for level in ("bus", "car", "foot"):
        assert_near(*(fit.predict(few.head(9)).xs(level, axis=1, level=1) for fit in (one, other)))


def test_thirty_categories_have_the_observed_shares():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"y": generator.choice(30, 6000, p=np.arange(10, 40) / 735).astype(str)})
    found = vbglmm.fit("y ~ 1", table, "categorical").predict(table.head(1))["mean"].iloc[0]
    np.testing.assert_allclose(found, table["y"].value_counts(normalize=True)[found.index], atol=5e-4)


def test_rich_data_need_no_sampler(make_study, assert_near):
    table = make_study(250, 40)
    fits = [
        vbglmm.fit("noisy ~ x + (1 | g)", table, dispersion="~ (1 | g)", method=method)
        for method in (APPROXIMATE, vbglmm.NUTS(draws=1000))
    ]
    assert not fits[0].diagnostics["doubts"]
    assert_near(*map(estimates, fits))
    # So many rows a group leave the intercept about as uncertain as the mean of the effects would be.
    expected = fits[0].varcorr().loc["sd(Intercept|g)", "mean"] / np.sqrt(250)
    assert fits[0].fixef().loc["Intercept", "sd"] == pytest.approx(expected, rel=0.025)
    assert_near(*(fit.predict(table.head(20), kind="dispersion") for fit in fits))


def test_sparse_data_are_doubted_and_sampled(study):
    arguments = {"formula": "choice ~ x + (1 | g)", "data": study, "family": "categorical"}
    assert vbglmm.fit(**arguments, method=APPROXIMATE).diagnostics["doubts"]
    assert vbglmm.fit(**arguments).diagnostics["method"] == "nuts"


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.integers(-4, 4), st.integers(-4, 4), st.integers(0, 99))
def test_a_curve_follows_its_units_in_any_order_of_rows(study, of_response, of_time, seed):
    size, pace = 10.0**of_response, 10.0**of_time
    changed = study.assign(decay=size * study["decay"], t=pace * study["t"]).sample(frac=1.0, random_state=seed)
    one, other = (
        vbglmm.fit("decay ~ top * exp(-rate * t)", table, nonlinear=CURVE, method=APPROXIMATE)
        for table in (study, changed)
    )
    units = np.array([size, 1 / pace, size, 1 / pace, size])[:, None]
    np.testing.assert_allclose(estimates(other)[["mean", "sd"]] / units, estimates(one)[["mean", "sd"]], rtol=0.01)


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.integers(-5, 5), st.floats(-1e3, 1e3))
def test_each_response_has_its_own_units_and_origin(study, assert_near, power, origin):
    changed = study.assign(b=10.0**power * (study["b"] + origin), x=study["x"] - origin)
    one, other = (vbglmm.fit("mvbind(a, b) ~ x + (1 | p | g)", table).varcorr() for table in (study, changed))
    other.loc[["sd(b(Intercept)|g)", "sigma(b)"]] /= 10.0**power
    assert_near(other, one)


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("amount", "tweedie", None),
        ("share", "ordbeta", None),
        ("size", "gamma", "identity"),
        ("size", "gaussian", "log"),
    ],
)
def test_a_family_with_units_takes_a_curve_and_effects_in_its_scale(
    response, family, link, study, assert_near, tmp_path
):
    table = study.assign(share=(study["a"] / 2).clip(0.0, 1.0), size=1000.0 * (8.0 + study["a"]))
    arguments = {"data": table, "family": family, "link": link, "method": APPROXIMATE}
    plain = vbglmm.fit(f"{response} ~ x + (1 | g)", **arguments)
    curve = vbglmm.fit(f"{response} ~ c + d * x", nonlinear={"c": "~ (1 | g)", "d": "~ 1"}, **arguments)
    scale = plain.varcorr().index[1]
    no_spread = vbglmm.Priors({f"sd(log_{scale}(Intercept)|h)": Fixed(1e-3)})
    varied = vbglmm.fit(plain.formula, dispersion="~ (1 | h)", priors=no_spread, **arguments | {"method": "nuts"})
    for fit in (curve, varied):
        fit.save(tmp_path / "fit")
        found = vbglmm.load(tmp_path / "fit").predict(table.head(9), kind="response")
        assert_near(found, plain.predict(table.head(9), kind="response"))
