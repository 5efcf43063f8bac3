"""Fits with unknown parameters: against NUTS, under changes that must not matter, and through what follows a fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbglmm
from vbglmm import plots
from vbglmm.priors import Beta, Fixed

FIELD, SERIES, MAP, MEMBERS = "gp(u, v)", "ou(u | f)", "bym2(area, graph = W)", "(1 | mm(a, b))"


def estimates(fit):
    return pd.concat([fit.fixef(), fit.varcorr()])


def assert_near(found, expected, gap=0.2, width=0.15):
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0.0, atol=gap)
    np.testing.assert_allclose(found["upper"] - found["lower"], expected["upper"] - expected["lower"], rtol=width)


@pytest.mark.parametrize(
    ("terms", "response", "family"),
    [
        (FIELD, "real", "gaussian"),
        (FIELD, "count", "poisson"),
        (FIELD, "grade", "ordinal"),
        (SERIES, "binary", "binomial"),
        (SERIES, "share", "beta"),
        (MAP, "count", "poisson"),
        (MAP, "positive", "gamma"),
        (MEMBERS, "real", "student"),
        (MEMBERS, "binary", "binomial"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*range", "ignore:.*may swamp")
def test_terms_agree_with_nuts(terms, response, family, region, neighbours):
    fit = vbglmm.fit(f"{response} ~ x + {terms}", region, family, context={"W": neighbours})
    sampled = vbglmm.fit(fit.formula, region, family, context={"W": neighbours}, method="nuts", seed=1)
    assert fit.converged and sampled.converged
    assert_near(estimates(fit), estimates(sampled), width=0.25)
    new = region.iloc[::9].assign(u=lambda table: table["u"] + 0.4)
    assert_near(fit.predict(new, kind="link"), sampled.predict(new, kind="link"))


@pytest.mark.parametrize(
    ("terms", "residual", "dispersion"),
    [
        ("", "us(visit | id)", None),
        ("+ (1 | site)", "ar1(week | id, by = arm)", None),
        ("", "ou(day | id)", "~ week"),
        ("+ (0 + x | id)", "cs(visit | id)", None),
        ("", "toep(week | id)", "~ arm"),
    ],
)
def test_errors_agree_with_nuts(terms, residual, dispersion, clinic):
    arguments = {"data": clinic, "residual": residual, "dispersion": dispersion}
    fit, sampled = (
        vbglmm.fit(f"y ~ x + arm:week {terms}", **arguments, method=each) for each in ("structured", "nuts")
    )
    assert fit.converged and sampled.converged
    assert_near(estimates(fit), estimates(sampled))


@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), unit=st.floats(1e-3, 1e4), origin=st.floats(-1e5, 1e5))
@pytest.mark.parametrize("kind", ["field", "errors"])
def test_order_units_and_origins_change_only_the_range(kind, region, clinic, seed, unit, origin):
    if kind == "field":
        table, columns, arguments = region, ["u", "v"], {"formula": f"real ~ x + {FIELD}"}
    else:
        table, columns, arguments = clinic, ["day"], {"formula": "y ~ x", "residual": "ou(day | id)"}
    moved = table.assign(**{name: unit * (table[name] + origin) for name in columns}).sample(frac=1, random_state=seed)
    expected, found = (estimates(vbglmm.fit(data=data, **arguments)) for data in (table, moved))
    found.loc[found.index.str.startswith("range")] /= unit
    assert_near(found, expected, 0.05, 0.05)


def test_the_order_of_visits_and_of_members_changes_nothing(clinic, region):
    forwards = vbglmm.fit("y ~ x", clinic, residual="us(week | id)")
    backwards = vbglmm.fit("y ~ x", clinic.assign(week=3 - clinic["week"]), residual="us(week | id)")
    assert_near(backwards.fixef(), forwards.fixef(), 0.05, 0.03)
    assert_near(backwards.varcorr().loc["rescor(2,3)"], forwards.varcorr().loc["rescor(0,1)"], 0.1, 0.1)
    one, two = (vbglmm.fit(f"real ~ (1 | mm({members}))", region).predict() for members in ("a, b", "b, a"))
    assert_near(one, two, 0.01, 0.01)


def test_a_member_listed_twice_is_an_ordinary_factor(region):
    found = vbglmm.fit("count ~ x + (x | mm(a, b))", region.assign(b=region["a"]), "poisson")
    assert_near(found.predict(), vbglmm.fit("count ~ x + (x | a)", region, "poisson").predict(), 0.1, 0.1)


def test_dates_count_in_days(clinic):
    dated = clinic.assign(day=pd.Timestamp("2020-03-01", tz="UTC") + pd.to_timedelta(clinic["day"], unit="D"))
    found, expected = (estimates(vbglmm.fit("y ~ x", data, residual="ou(day | id)")) for data in (dated, clinic))
    assert_near(found, expected, 0.02, 0.02)


@pytest.mark.filterwarnings("ignore:The prior conflicts")
def test_a_prior_on_the_mix(region, neighbours):
    priors = vbglmm.Priors({"mix(bym2(area))": Beta(200, 600)})
    fit = vbglmm.fit(f"real ~ x + {MAP}", region, context={"W": neighbours}, priors=priors)
    assert fit.priors["mix(bym2(area))"] == "Beta(200, 600)"
    assert fit.varcorr().loc["mix(bym2(area))", "mean"] == pytest.approx(0.25, abs=0.03)


@pytest.fixture(scope="module", params=[FIELD, SERIES, MAP, MEMBERS, "us(visit | id)", "ou(day | id, by = arm)"])
def case(request, region, clinic, neighbours):
    """A fit with the covariate x and the factor f, its rows, and all that made it."""
    if "| id" in request.param:
        data = clinic.assign(f=clinic["arm"], real=clinic["y"])
        arguments = {"formula": "real ~ x + f + (1 | site)", "residual": request.param}
    else:
        data, arguments = region, {"formula": f"real ~ x + f + {request.param}", "context": {"W": neighbours}}
    return vbglmm.fit(data=data, **arguments), data, arguments


def test_a_saved_fit_needs_no_context(case, tmp_path):
    fit, data, _ = case
    new = data.iloc[::20].assign(u=3.3, v=2.2, day=50.0 + np.arange(len(data[::20])), b=77)
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert repr(loaded.summary(priors=True)) == repr(fit.summary(priors=True))
    pd.testing.assert_frame_equal(loaded.predict(new, kind="response"), fit.predict(new, kind="response"))
    pd.testing.assert_frame_equal(loaded.simulate(3), fit.simulate(3))
    pd.testing.assert_frame_equal(loaded.ranef(), fit.ranef())


def test_means_and_tests_follow_the_coefficients(case):
    fit, *_ = case
    slope, contrast = fit.fixef().loc["x"], fit.fixef().iloc[-1]
    assert np.diff(fit.marginal_means("f")["mean"]).item() == pytest.approx(contrast["mean"], abs=0.02 * contrast["sd"])
    assert fit.anova().loc["x", "statistic"] == pytest.approx((slope["mean"] / slope["sd"]) ** 2, rel=0.02)


def test_the_structure_is_preferred_and_passes_the_checks(case):
    fit, data, arguments = case
    plain = vbglmm.fit("real ~ x + f" + " + (1 | site)" * ("residual" in arguments), data)
    by = "site" if "residual" in arguments else data.index.to_series() % 8
    assert vbglmm.compare({"plain": plain, "structured": fit}, by=by).index[0] == "structured"
    assert not fit.check().table["flagged"].any()
    assert 0.0 < fit.r2().loc["marginal", "mean"] <= fit.r2().loc["conditional", "mean"] < 1.0


def test_refits_and_pools(case):
    fit, data, arguments = case
    doubled = fit.refit(2.0 * data["real"])
    assert_near(doubled.fixef() / 2.0, fit.fixef(), 0.1, 0.1)
    pooled = vbglmm.pool([fit, vbglmm.fit(data=data.sample(frac=1, random_state=0), **arguments)])
    assert_near(estimates(pooled), estimates(fit), 0.1, 0.1)


def test_arviz_has_every_parameter(case):
    fit, data, _ = case
    exported = fit.to_arviz(draws=20, chains=1)
    assert exported.log_likelihood["real"].shape == (1, 20, len(data))
    assert all(np.isfinite(values).all() for values in exported.posterior.data_vars.values())


def test_a_plot_of_a_field_shows_its_predictions(region, neighbours):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = vbglmm.fit(f"real ~ 0 + {FIELD}", region)
    meshes = [ax.collections[0] for ax in plots.field(fit)]
    grid = pd.DataFrame(meshes[0].get_coordinates().reshape(-1, 2), columns=["u", "v"])
    predicted = fit.predict(grid.iloc[::50], kind="link")
    for mesh, column in zip(meshes, ("mean", "sd"), strict=True):
        np.testing.assert_allclose(mesh.get_array().ravel()[::50], predicted[column], atol=0.015)

    fit = vbglmm.fit(f"real ~ 0 + {SERIES}", region)
    u, drawn = plots.field(fit, group="q")[0].lines[1].get_data()
    np.testing.assert_allclose(drawn, fit.predict(pd.DataFrame({"u": u, "f": "q"}))["mean"], atol=0.01)

    fit = vbglmm.fit(f"real ~ {MAP}", region, context={"W": neighbours})
    means = plots.field(fit, coordinates=region.groupby("area")[["u", "v"]].mean())[0].collections[0]
    np.testing.assert_allclose(means.get_array(), fit.ranef()["mean"])
    with pytest.raises(vbglmm.VbglmmError, match="coordinates="):
        plots.field(fit)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::vbglmm.VbglmmWarning")
@pytest.mark.parametrize("seed", [0, 2])
def test_a_vanishing_sigma_cannot_take_all_the_weight(seed):
    """The errors can do all that the term does, so each sigma may be near zero, where the cross-products cancel."""
    trial = vbglmm.datasets.load("depression")
    trial["month"] = trial["visit"].str[1:].astype(int)
    formula = "bdi ~ baseline + treatment * visit"
    fit = vbglmm.fit(f"{formula} + (month | id)", trial, residual="us(visit | id)", seed=seed)
    assert_near(fit.fixef(), vbglmm.fit(formula, trial, residual="us(visit | id)").fixef(), 0.3, 0.2)


def test_a_new_site_draws_on_every_cluster_round_it():
    generator = np.random.default_rng(0)
    fitted = generator.uniform(0, 10, (20, 2)).repeat(30, axis=0) + generator.normal(0, 0.05, (600, 2))
    sites = np.vstack([fitted, generator.uniform(0, 10, (60, 2))])
    scaled = np.sqrt(12.0) * np.linalg.norm(sites[:, None] - sites, axis=2) / 6.0
    covariance = (1.0 + scaled) * np.exp(-scaled)
    of_rows = covariance[:600, :600] + 0.09 * np.eye(600)
    y = np.linalg.cholesky(of_rows) @ generator.normal(size=600)
    kriging = np.linalg.solve(of_rows, covariance[:600, 600:]).T
    sd = np.sqrt(1.0 - np.sum(kriging * covariance[600:, :600], axis=1))

    table = pd.DataFrame(sites, columns=["u", "v"])
    priors = {"sigma": Fixed(0.3), "sd": Fixed(1.0), "range": Fixed(6.0)}
    found = vbglmm.fit(f"y ~ 0 + {FIELD}", table[:600].assign(y=y), priors=priors).predict(table[600:])
    assert np.sqrt(np.mean(((found["mean"] - kriging @ y) / sd) ** 2)) < 0.12
    np.testing.assert_allclose(found["sd"], sd, rtol=0.1)
