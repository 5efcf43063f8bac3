"""Formulas for the zeros and the dispersion, whose posteriors have plateaus, against quadrature cell by cell."""

import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import Fixed, Normal

LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]
KNOWN_RATE = vbglmm.Priors({"Intercept": Normal(1.0, 1e-3), "sd(Intercept|g)": Fixed(1e-3)})


def counts(cells, rows=60):
    """Every third cell has no extra zeros."""
    generator = np.random.default_rng(cells)
    cell = np.repeat(np.arange(cells), rows)
    y = generator.poisson(np.e, len(cell)) * (generator.random(len(cell)) > 0.15 * (cell % 3))
    return pd.DataFrame(
        {"y": y, "f": pd.Categorical(cell), "g": np.arange(len(cell)) % 5, "a": cell % 2, "b": cell // 2}
    )


def exact_logits(data, argument):
    """With a known rate, the cells are independent both in the prior and in the likelihood."""
    grid, table = np.linspace(-70.0, 20.0, 18_001), {}
    at_zero = np.exp(-np.e) * (argument == "zero")
    for cell, y in data.groupby("f", observed=True)["y"]:
        zero = special.expit(grid) + special.expit(-grid) * at_zero
        values = (y == 0).sum() * np.log(zero) + (y > 0).sum() * special.log_expit(-grid)
        masses = special.softmax(values + stats.norm.logpdf(grid, 0.0, 2.5 * np.sqrt(len(data) / len(y))))
        table[cell] = np.interp(LEVELS, masses.cumsum(), grid)
    return pd.DataFrame(table, LEVELS)


@pytest.mark.parametrize(
    ("cells", "argument", "formula"),
    [
        (3, "zero", "~ f"),
        (24, "zero", "~ f"),
        (24, "zero", "~ 0 + f"),
        (8, "zero", "~ C(a) * C(b)"),
        (8, "zero", "~ C(a, contr.sum) * C(b, contr.helmert)"),
        (24, "hurdle", "~ f"),
    ],
)
def test_each_cells_logit_has_its_exact_posterior(cells, argument, formula):
    data = counts(cells)
    if argument == "hurdle":
        data["y"] += data["f"] == 4  # a cell with no zeros at all
    fit = vbglmm.fit("y ~ 1 + (1 | g)", data, "poisson", priors=KNOWN_RATE, **{argument: formula})
    matrix = formulaic.model_matrix(formula, data.drop_duplicates("f"))
    logits = fit.draws(20_000).filter(like="zero(").to_numpy() @ matrix.to_numpy().T
    # An interval's end is loose on a plateau, so compare the probabilities below the exact quantiles.
    below = (logits <= exact_logits(data, argument).to_numpy()[:, None]).mean(axis=1)
    assert fit.converged and fit.diagnostics["theta_route"] != "chains"
    assert np.abs(special.ndtri(below) - special.ndtri(LEVELS)[:, None]).max() < 0.15


def test_the_dispersions_prior_is_the_same_in_any_coding(assert_same):
    data = counts(4, 12).assign(y=lambda table: np.random.default_rng(0).normal(0.0, 1.0 + table["b"]))
    fits = [vbglmm.fit("y ~ 1 + (1 | g)", data, dispersion=formula) for formula in ("~ C(b)", "~ I(2 * b - 1)")]
    assert fits[0].elbo == pytest.approx(fits[1].elbo, abs=0.05)
    assert_same(*(fit.predict(data.drop_duplicates("f"), kind="dispersion") for fit in fits))


def test_chains_take_over_where_the_stand_ins_fail(make_panel, assert_same, monkeypatch):
    data, module = make_panel(30), sys.modules["vbglmm.inference.theta.explore"]
    usual = vbglmm.fit("count ~ x + (1 | id) + (1 | site)", data, "poisson")
    monkeypatch.setattr(module, "MAX_ERROR", 0.0)
    monkeypatch.setattr(module, "correct", lambda *_: None)
    fit = vbglmm.fit("count ~ x + (1 | id) + (1 | site)", data, "poisson")
    assert fit.converged and fit.diagnostics["theta_route"] == "chains"
    assert fit.elbo == pytest.approx(usual.elbo, abs=0.5)
    assert_same(fit, usual)


@pytest.mark.parametrize("pieces", [None, 2])
@pytest.mark.parametrize(("mean", "is_flat"), [(0.1, True), (6.0, False)])
def test_a_truncated_nbinom1_says_when_it_cannot_tell_low_means_apart(mean, is_flat, pieces, recwarn):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"y": generator.poisson(generator.gamma(mean, size=400)), "g": np.arange(400) % 4})
    priors = vbglmm.Priors({"sd(Intercept|g)": Fixed(0.05), "phi": Fixed(1.0)})
    fit = vbglmm.fit("y ~ 1 + (1 | g)", data, "nbinom1", hurdle="~ 1", priors=priors, pieces=pieces)
    assert any("one low mean from another" in str(each.message) for each in recwarn) == is_flat
    assert ("one low mean from another" in " ".join(str(fit.summary()).split())) == is_flat


@pytest.mark.parametrize(("formula", "is_doubtful"), [("~ a + C(b)", True), ("~ a * C(b)", False)])
def test_plateaus_that_share_rows_get_a_warning(formula, is_doubtful, recwarn):
    data = counts(10)
    data["y"] += data["b"] == 1  # no zeros at either level of a
    assert vbglmm.fit("y ~ 1 + (1 | g)", data, "poisson", priors=KNOWN_RATE, hurdle=formula).converged
    assert any("long ends of their intervals" in str(each.message) for each in recwarn) == is_doubtful
