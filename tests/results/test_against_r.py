"""Tables that have a counterpart in R, whose figures are given here."""

import numpy as np
import pandas as pd
import pytest

import vbglmm

STUDIES = pd.DataFrame(
    {
        "study": range(12),
        "y": [0.62, -0.11, 0.35, 0.9, 0.18, -0.4, 0.51, 1.2, 0.05, 0.77, 0.3, -0.25],
        "se": [0.1, 0.25, 0.15, 0.3, 0.12, 2.5, 0.2, 0.35, 0.08, 0.18, 0.4, 0.22],
        "year": [1991, 1994, 1995, 1999, 2002, 2003, 2007, 2010, 2011, 2015, 2018, 2020],
    }
)


def ratings(cuts=(-2.0, -1.2, 0.0, 2.5)):
    generator = np.random.default_rng(8)
    data = pd.DataFrame({"judge": np.arange(900) // 30, "f": np.resize(list("abc"), 900)})
    data["x"] = generator.normal(3.0, 1.0, 900)
    eta = 0.5 * (data["x"] - 3.0) + 0.8 * (data["f"] == "b") + generator.normal(0.0, 0.7, 30)[data["judge"]]
    return data.assign(y=np.digitize(generator.logistic(eta), cuts))


@pytest.mark.parametrize(
    ("link", "means", "errors"),
    [
        ("logit", [0.3161, 0.9987, 0.3382], [0.1691, 0.1732, 0.17]),
        ("probit", [0.1938, 0.5691, 0.2135], [0.0965, 0.0979, 0.0965]),
    ],
)
def test_ordinal_latent_means_are_emmeans(link, means, errors):
    """emmeans(clmm(y ~ x + f + (1 | judge), link = link), "f")"""
    fit = vbglmm.fit("y ~ x + f + (1 | judge)", ratings(), "ordinal", link=link)
    found = fit.marginal_means("f", weights="equal", scale="link")
    np.testing.assert_allclose(found["mean"], means, atol=0.02)
    np.testing.assert_allclose(found["sd"], errors, rtol=0.1)


@pytest.mark.parametrize("cuts", [(0.0,), (-1.0, 0.0, 2.0)])
def test_ordinal_latent_means_are_measured_from_the_plain_mean_of_the_thresholds(cuts):
    """A prior on one threshold changes how they are centred inside the fit."""
    priors = vbglmm.Priors({"threshold(0|1)": vbglmm.priors.Normal(0.0, 2.0)})
    fit = vbglmm.fit("y ~ f", ratings(cuts), "ordinal", priors=priors)
    draws = fit.draws(20_000)
    expected = draws["f[T.b]"] - draws.filter(like="threshold").mean(axis=1)
    found = fit.marginal_means("f", scale="link").loc["b"]
    assert found[["mean", "sd"]].tolist() == pytest.approx([expected.mean(), expected.std()], abs=0.006)


@pytest.mark.parametrize(
    ("terms", "typical_variance", "i_squared"),
    [("1", 0.02757859, 0.8050416), ("year", 0.03150651, 0.8028074), ("I(year + 1e7)", 0.03150651, 0.8028074)],
)
def test_the_icc_under_known_errors_is_metafors_i_squared(terms, typical_variance, i_squared):
    """The elements vt and I2 of rma(y, sei = se, mods = ~ terms). One of the studies is very vague."""
    fit = vbglmm.fit(f"y ~ {terms} + (1 | study)", STUDIES, se="se")
    found = fit.icc().loc["study"]
    between = fit.draws(20_000)["sd(Intercept|study)"] ** 2
    assert found["mean"] == pytest.approx(np.mean(between / (between + typical_variance)), abs=0.002)
    assert found["mean"] == pytest.approx(i_squared, abs=0.03)
